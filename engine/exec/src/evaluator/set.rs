//! The right side of IN.

use tally_plan::Expr;
use tally_types::{Block, Column, DataType, Result};

use tally_types::key_index::{ABSENT, KeyIndex, NullPolicy, strike};

pub(super) struct Membership {
    index: KeyIndex,
    nulls: NullPolicy,
    negated: bool,
    nullable_result: bool,
}

impl Membership {
    pub fn new(keys: &[Expr], members: &Block, negated: bool, null_is_value: bool, result: &DataType) -> Result<Self> {
        let nulls = NullPolicy { null_is_value: vec![null_is_value; keys.len()] };
        let mut index = nulls.index(keys.iter().map(|key| &key.data_type));
        let (columns, unmatchable) = nulls.apply(&members.columns, members.rows);
        let mut members = Block::new(columns, members.rows);
        if let Some(marks) = unmatchable {
            members = members.filter(&marks.iter().map(|mark| mark ^ 1).collect::<Vec<_>>());
        }
        if !members.is_empty() {
            index.insert(&members.columns, members.rows)?;
        }
        index.freeze();
        Ok(Membership { index, nulls, negated, nullable_result: result.is_nullable() })
    }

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
