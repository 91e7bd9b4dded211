//! A batch of rows, and the names and types that describe it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Column, DataType, Error, Result, Value, selected_rows};

/// The name and the type of a column.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Field {
    pub name: String,
    pub data_type: DataType,
}

impl Field {
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Field { name: name.into(), data_type }
    }
}

pub type Schema = Vec<Field>;

/// Columns of one length. A block may have rows and no columns, as under `count()`. It serialises as [`crate::wire`] says.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Block {
    pub columns: Vec<Column>,
    pub rows: usize,
}

impl Block {
    pub fn new(columns: Vec<Column>, rows: usize) -> Self {
        debug_assert!(columns.iter().all(|column| column.len() == rows), "columns differ in length");
        Block { columns, rows }
    }

    /// A block as long as its first column.
    pub fn from_columns(columns: Vec<Column>) -> Self {
        let rows = columns.first().map_or(0, Column::len);
        Block::new(columns, rows)
    }

    pub fn empty(schema: &[Field]) -> Self {
        Block::new(schema.iter().map(|field| Column::empty(&field.data_type)).collect(), 0)
    }

    /// For small tables, such as system tables. A short row is filled with NULLs, or zeros.
    pub fn from_rows(schema: &[Field], rows: &[Vec<Value>]) -> Self {
        let column = |(index, field): (usize, &Field)| {
            Column::from_values(&field.data_type, rows.iter().map(|row| row.get(index).unwrap_or(&Value::Null)))
        };
        Block::new(schema.iter().enumerate().map(column).collect(), rows.len())
    }

    pub fn row(&self, row: usize) -> Vec<Value> {
        self.columns.iter().map(|column| column.value(row)).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.rows == 0
    }

    pub fn byte_size(&self) -> usize {
        self.columns.iter().map(Column::byte_size).sum()
    }

    /// How many rows like these make a batch, if each is to be copied: `most`, or fewer if they are large.
    pub fn batch_rows(&self, most: usize) -> usize {
        const BATCH_BYTES: usize = 64 << 20;
        let row_bytes = self.columns.iter().map(|column| column.flat_byte_size() / self.rows.max(1)).sum::<usize>();
        (BATCH_BYTES / row_bytes.max(1)).clamp(1, most.max(1))
    }

    pub fn column(&self, index: usize) -> Result<&Column> {
        self.columns.get(index).ok_or_else(|| Error::internal(format!("no column {index} in a block")))
    }

    /// The given columns, in the given order.
    pub fn project(&self, indexes: &[usize]) -> Result<Block> {
        let columns = indexes.iter().map(|&index| self.column(index).cloned()).collect::<Result<_>>()?;
        Ok(Block::new(columns, self.rows))
    }

    pub fn slice(&self, rows: Range<usize>) -> Block {
        Block::new(self.columns.iter().map(|column| column.slice(rows.clone())).collect(), rows.len())
    }

    pub fn take(&self, rows: &[u32]) -> Block {
        Block::new(self.columns.iter().map(|column| column.take(rows)).collect(), rows.len())
    }

    /// The rows whose mark is not zero.
    pub fn filter(&self, mask: &[u8]) -> Block {
        if mask.contains(&0) { self.take(&selected_rows(mask)) } else { self.clone() }
    }

    pub fn flatten(&self) -> Block {
        Block::new(self.columns.iter().map(Column::flatten).collect(), self.rows)
    }

    /// Joins one or more blocks of one schema.
    pub fn concat(blocks: &[Block]) -> Result<Block> {
        let first = blocks.first().ok_or_else(|| Error::internal("no blocks to concatenate"))?;
        let column = |index| {
            Column::concat(&blocks.iter().map(|block| block.column(index).cloned()).collect::<Result<Vec<_>>>()?)
        };
        let columns = (0..first.columns.len()).map(column).collect::<Result<_>>()?;
        Ok(Block::new(columns, blocks.iter().map(|block| block.rows).sum()))
    }
}

impl Serialize for Block {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&crate::wire::encode_block(self))
    }
}

impl<'de> Deserialize<'de> for Block {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
        crate::wire::decode_block(&bytes).map_err(serde::de::Error::custom)
    }
}
