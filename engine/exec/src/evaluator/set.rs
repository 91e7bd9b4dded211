//! The right side of IN.

use tally_grouping::{ABSENT, Lookup};
use tally_plan::Expr;
use tally_types::{Block, Column, DataType, Result};

use crate::null_policy::{NullPolicy, strike};

/// A set of rows, indexed for lookups.
pub(super) struct Membership {
    index: Lookup,
    nulls: NullPolicy,
    negated: bool,
    nullable_result: bool,
}

impl Membership {
    pub fn new(keys: &[Expr], members: &Block, negated: bool, null_is_value: bool, result: &DataType) -> Result<Self> {
        let nulls = NullPolicy { null_is_value: vec![null_is_value; keys.len()] };
        let types = nulls.types(keys.iter().map(|key| &key.data_type));

        // A member with a NULL that matches nothing is left out.
        let (columns, unmatchable) = nulls.apply(&members.columns, members.rows);
        let mut members = Block::new(columns, members.rows);
        if let Some(marks) = unmatchable {
            members = members.filter(&marks.iter().map(|mark| mark ^ 1).collect::<Vec<_>>());
        }
        if members.is_empty() {
            members = crate::concat(&types, &[])?;
        }

        let (index, _) = Lookup::new(&types, &members)?;
        Ok(Membership { index, nulls, negated, nullable_result: result.is_nullable() })
    }

    /// Whether each row of `keys` is a member, or with `negated` is none.
    pub fn test(&self, keys: &[Column], rows: usize) -> Result<Column> {
        let (keys, unmatchable) = self.nulls.apply(keys, rows);
        let mut numbers = self.index.find(&keys, rows)?;
        strike(&mut numbers, unmatchable.as_deref());

        let found: Column = numbers.iter().map(|&n| u8::from((n != ABSENT) != self.negated)).collect::<Vec<_>>().into();
        Ok(if self.nullable_result {
            Column::nullable(unmatchable.unwrap_or_else(|| vec![0; rows]), found)
        } else {
            found
        })
    }
}
