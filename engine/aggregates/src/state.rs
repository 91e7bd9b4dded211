//! States as the values of an `AggregateFunction` column: a version byte, then the state's row.

use tally_types::key::{decode_value, encode_value};
use tally_types::{Column, ColumnBuilder, Result, StrBuilder, bail};

use crate::AggregateFunction;

const STATE_VERSION: u8 = 1;

impl AggregateFunction {
    pub fn serialize(&self, states: &Column) -> Column {
        let mut out = StrBuilder::with_capacity(states.len(), states.byte_size());
        for row in 0..states.len() {
            out.bytes.push(STATE_VERSION);
            encode_value(states, row, &mut out.bytes);
            out.end_row();
        }
        out.finish().into()
    }

    /// The empty string, which is the column's default, is the state of no rows.
    pub fn deserialize(&self, stored: &Column) -> Result<Column> {
        let (mut states, mut fresh) = (ColumnBuilder::new(&self.state_type), self.accumulator());
        fresh.resize(1);
        let empty = fresh.take_states()?;
        for bytes in stored.flatten().strings()?.iter() {
            match bytes.split_first() {
                None => states.push_from(&empty, 0)?,
                Some((&STATE_VERSION, mut rest)) => {
                    if decode_value(&mut rest, &mut states).is_err() || !rest.is_empty() {
                        bail!(INCORRECT_DATA, "A value is not a state of {}", self.signature);
                    }
                }
                Some((version, _)) => {
                    bail!(
                        UNKNOWN_FORMAT_VERSION,
                        "An aggregate state has version {version}; this build reads {STATE_VERSION}"
                    )
                }
            }
        }
        Ok(states.finish())
    }
}
