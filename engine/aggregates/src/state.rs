//! States as the values of an `AggregateFunction` column: a version byte, then the state's row.

use tally_types::key::{decode_value, encode_value};
use tally_types::{Column, ColumnBuilder, Result, StrBuilder, bail};

use crate::AggregateFunction;

const FIRST_VERSION: u8 = 1;
/// In this version sumMap's decimals have 128 bits, and `uniqCombined` and `uniqHLL12` have registers.
/// States that it does not change are still written as the first.
const LATEST_VERSION: u8 = 2;

impl AggregateFunction {
    fn state_version(&self) -> u8 {
        if self.state_type == self.first_state_type { FIRST_VERSION } else { LATEST_VERSION }
    }

    /// The stored form of each state.
    pub fn serialize(&self, states: &Column) -> Column {
        let version = self.state_version();
        let mut out = StrBuilder::with_capacity(states.len(), states.byte_size());
        for row in 0..states.len() {
            out.bytes.push(version);
            encode_value(states, row, &mut out.bytes);
            out.end_row();
        }
        out.finish().into()
    }

    /// The empty string, which is the column's default, is the state of no rows.
    pub fn deserialize(&self, stored: &Column) -> Result<Column> {
        let empty = self.empty_state()?;
        let own_version = self.state_version();
        let mut states = ColumnBuilder::new(&self.state_type);
        for bytes in stored.flatten().strings()?.iter() {
            match bytes.split_first() {
                None => states.push_from(&empty, 0)?,
                Some((&FIRST_VERSION, fields)) if own_version != FIRST_VERSION => {
                    // A number keeps its value whatever its width, and a field that was added is left empty.
                    let mut narrow = ColumnBuilder::new(&self.first_state_type);
                    self.decode(fields, &mut narrow)?;
                    states.push_value(&narrow.finish().value(0));
                }
                Some((&(FIRST_VERSION | LATEST_VERSION), fields)) => self.decode(fields, &mut states)?,
                Some((version, _)) => bail!(
                    UNKNOWN_FORMAT_VERSION,
                    "An aggregate state has version {version}; this build reads up to {LATEST_VERSION}"
                ),
            }
        }
        Ok(states.finish())
    }

    fn decode(&self, mut fields: &[u8], states: &mut ColumnBuilder) -> Result<()> {
        if decode_value(&mut fields, states).is_err() || !fields.is_empty() {
            bail!(INCORRECT_DATA, "A value is not a state of {}", self.signature);
        }
        Ok(())
    }
}
