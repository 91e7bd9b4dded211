//! One Native block as the native protocol's packets carry it: in a revision's layout, and perhaps compressed.
//!
//! No length goes before a block, so only reading it tells where the next packet starts.

use tally_types::{Block, DataType, Field, Result, Schema, Settings, bail};

use super::wire::Wire;
use super::{check_type, native};
use crate::compression::blocks::{BlockMethod, write_blocks};
use crate::input::names::Names;
use crate::{Codec, Input, InputBlock};

/// Older clients know no `DateTime('zone')`.
const REVISION_OF_ZONES_IN_TYPES: u64 = 54_337;
/// Older clients lack SimpleAggregateFunction, and the oldest LowCardinality too.
const REVISION_OF_WRAPPED_TYPES: u64 = 54_420;

/// How the blocks of one statement travel, in both directions.
#[derive(Clone, Copy, Debug)]
pub struct BlockEncoding {
    /// The revision of the protocol that both sides agreed on.
    pub revision: u64,
    /// What we compress with, if blocks are compressed. The client may use any method.
    pub compression: Option<BlockMethod>,
    /// Whether the client wants types without LowCardinality and SimpleAggregateFunction.
    pub has_plain_types: bool,
}

/// A block in the types that its sender gave it. Its values have not been checked.
pub struct ReceivedBlock {
    pub schema: Schema,
    block: Block,
}

impl ReceivedBlock {
    /// Checks the values, and converts the columns to their namesakes in `schema`.
    pub fn conform(self, schema: &[Field], settings: &Settings) -> Result<InputBlock> {
        native::conform_by_name(self.schema, self.block, &Names::new(schema, settings), schema, settings)
    }
}

impl BlockEncoding {
    /// Reads one block, and waits for no byte beyond it.
    ///
    /// Also gives how many bytes at the end of the last read from `input` belong to whatever follows the block.
    pub fn read(self, input: Input) -> Result<(ReceivedBlock, usize)> {
        let is_compressed = self.compression.is_some();
        let mut wire = Wire::new(if is_compressed { Codec::Blocks.decompress(input)? } else { input });
        let (schema, block) = native::read_block(&mut wire, self.revision)?;

        // A compressed block states its size, so nothing beyond it has been taken.
        if is_compressed && wire.unread_bytes() > 0 {
            bail!(INCORRECT_DATA, "The compressed data goes on after its block has ended");
        }
        Ok((ReceivedBlock { schema, block }, wire.unread_bytes()))
    }

    pub fn write(self, schema: &[Field], block: &Block, out: &mut Vec<u8>) -> Result<()> {
        let mut known = Schema::new();
        for field in schema {
            check_type(&field.data_type)?;
            known.push(Field::new(&field.name, self.type_for_client(&field.data_type)));
        }

        let Some(method) = self.compression else { return native::write_block(&known, block, self.revision, out) };
        let mut contents = Vec::new();
        native::write_block(&known, block, self.revision, &mut contents)?;
        Ok(write_blocks(&contents, method, out)?)
    }

    /// The nearest type that the client knows. Its values are held in the same way.
    fn type_for_client(self, data_type: &DataType) -> DataType {
        if !self.has_plain_types && self.revision >= REVISION_OF_WRAPPED_TYPES {
            return data_type.clone();
        }

        match data_type.deeply_plain() {
            DataType::DateTime(_) if self.revision < REVISION_OF_ZONES_IN_TYPES => DataType::DateTime(None),
            plain => plain,
        }
    }
}
