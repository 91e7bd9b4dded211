//! A dictionary: rows held in memory, and found by a key, by a key and a point in a range, or by an address.
//!
//! One load never changes, so any number of queries share it. Its rows are all that travels between processes, and each
//! builds its own index. This crate knows nothing of where the rows come from, or of when they are read again.

mod hierarchy;
mod networks;
mod ranges;

use std::fmt;
use std::sync::{Arc, OnceLock};

use hierarchy::Hierarchy;
use networks::Networks;
use ranges::Ranges;
pub use ranges::can_bound_range;
use serde::{Deserialize, Serialize};
use tally_grouping::{ABSENT, Lookup};
use tally_types::{Block, Column, DataType, Error, Field, MemoryBudget, Reservation, Result};

/// What an index may take for each row while it is built, beside a copy of the keys.
const BUILDING_BYTES_PER_ROW: usize = 96;

/// How a row is found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Layout {
    /// By its key. Of the rows with one key, the first stays, or the last.
    Keyed { keeps_last: bool },
    /// By its key and a point between its two bounds. Of several such ranges the lowest is taken, or the highest.
    Ranges { takes_highest: bool },
    /// By an address in its network, which the key gives in CIDR notation. The longest prefix is taken.
    Networks,
}

/// All that is known of a dictionary without its rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// The keys, then the bounds of a range, then the attributes.
    pub fields: Vec<Field>,
    pub key_count: usize,
    pub layout: Layout,
    /// The column that holds the key of a row's parent. The one key is then a UInt64.
    pub parent: Option<usize>,
}

/// Names one load among all those of a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LoadId {
    /// The process that loaded it.
    pub loader: u128,
    /// A later load by the same process has a higher number.
    pub number: u64,
}

/// What a lookup gives for each row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Wanted {
    /// 1 or 0.
    Presence,
    /// The value in this column, or else its default.
    Attribute(usize),
    /// The key, its parent, and so on up to the root.
    Ancestors,
    /// The keys that lie this many levels below the key, or for zero all below it.
    Descendants(u64),
}

enum Index {
    /// A key's number is its row.
    Keyed(Lookup),
    Ranges(Ranges),
    Networks(Networks),
}

/// What is derived from the rows.
struct Indexed {
    index: Index,
    hierarchy: Option<Hierarchy>,
    /// The columns, in encodings that can be repeated for many rows.
    columns: Vec<Column>,
}

/// One load of a dictionary.
#[derive(Serialize, Deserialize)]
pub struct Dictionary {
    pub load: LoadId,
    pub shape: Shape,
    /// The last row holds the defaults, and has no key.
    rows: Block,
    /// One that arrives inside a plan or a log entry is indexed when it is first used.
    #[serde(skip)]
    indexed: OnceLock<Result<Indexed>>,
    #[serde(skip)]
    memory: Option<Reservation>,
}

impl Dictionary {
    /// Indexes some blocks, the very last row of which holds the defaults. `budget` is charged for as long as it lives.
    pub fn new(load: LoadId, shape: Shape, blocks: Vec<Block>, budget: &Arc<MemoryBudget>) -> Result<Dictionary> {
        let row_count: usize = blocks.iter().map(|block| block.rows).sum();
        let bytes: usize = blocks.iter().flat_map(|block| &block.columns).map(Column::flat_byte_size).sum();
        let mut memory = budget.reserve();
        memory.resize(2 * bytes + BUILDING_BYTES_PER_ROW * row_count)?;

        let mut rows = Block::concat(&blocks)?.flatten();
        drop(blocks);
        let indexed = Indexed::new(&shape, &mut rows)?;

        memory.resize(rows.byte_size() + indexed.byte_size())?;
        Ok(Dictionary { load, shape, rows, indexed: OnceLock::from(Ok(indexed)), memory: Some(memory) })
    }

    /// What [`new`](Self::new) builds it from again.
    pub fn rows_and_defaults(&self) -> &Block {
        &self.rows
    }

    pub fn rows(&self) -> Block {
        self.rows.slice(0..self.rows.rows.saturating_sub(1))
    }

    /// The memory that it is charged for.
    pub fn held_bytes(&self) -> usize {
        self.memory.as_ref().map_or(0, Reservation::bytes)
    }

    /// Whether it is what its [`LoadId`] names, and so may be cached by that. A narrowed copy is not.
    pub fn is_whole_load(&self) -> bool {
        self.memory.is_some()
    }

    /// A copy without the attributes that one lookup does not read.
    pub fn narrowed(&self, wanted: Wanted) -> Dictionary {
        let mut shape = self.shape.clone();
        let mut rows = self.rows.clone();
        for position in shape.indexed_count()..rows.columns.len() {
            if wanted != Wanted::Attribute(position) && shape.parent != Some(position) {
                shape.fields[position].data_type = DataType::UInt8;
                rows.columns[position] = Column::defaults(&DataType::UInt8, rows.rows);
            }
        }
        Dictionary { load: self.load, shape, rows, indexed: OnceLock::new(), memory: None }
    }

    /// `args` are the keys in their own types and then any point, or one address.
    pub fn look_up(&self, wanted: Wanted, args: &[Column], rows: usize) -> Result<Column> {
        let indexed = self.indexed.get_or_init(|| Indexed::new(&self.shape, &mut self.rows.clone()));
        let indexed = indexed.as_ref().map_err(Error::clone)?;
        let first = args.first().ok_or_else(|| Error::internal("a lookup without a key"))?;

        let mut found = match &indexed.index {
            Index::Keyed(keys) => keys.find(args, rows)?,
            Index::Ranges(ranges) => ranges.find(args, rows)?,
            Index::Networks(networks) => networks.find(first)?,
        };

        let hierarchy = || indexed.hierarchy.as_ref().ok_or_else(|| Error::internal("a dictionary without parents"));
        match wanted {
            Wanted::Presence => Ok(found.iter().map(|&row| u8::from(row != ABSENT)).collect::<Vec<_>>().into()),
            Wanted::Attribute(position) => {
                let column = indexed.columns.get(position).ok_or_else(|| Error::internal("no such attribute"))?;
                let default_row = column.len() as u32 - 1;
                for row in &mut found {
                    *row = if *row == ABSENT { default_row } else { *row };
                }
                Ok(column.take(&found))
            }
            Wanted::Ancestors => hierarchy()?.ancestors(&found),
            Wanted::Descendants(levels) => hierarchy()?.descendants(first.flatten().numbers()?, levels),
        }
    }
}

impl Shape {
    /// How many of the first columns are keys or bounds.
    pub fn indexed_count(&self) -> usize {
        self.key_count + if matches!(self.layout, Layout::Ranges { .. }) { 2 } else { 0 }
    }

    pub fn keys(&self) -> &[Field] {
        &self.fields[..self.key_count.min(self.fields.len())]
    }
}

impl Indexed {
    /// Also drops the rows that another of the same key hides.
    fn new(shape: &Shape, rows: &mut Block) -> Result<Indexed> {
        let count = rows.rows.checked_sub(1).ok_or_else(|| Error::internal("a dictionary without defaults"))?;
        let types: Vec<DataType> = shape.keys().iter().map(|key| key.data_type.deeply_plain()).collect();
        let keyed = rows.slice(0..count);
        let keys = keyed.project(&Vec::from_iter(0..types.len()))?;

        let index = match shape.layout {
            Layout::Keyed { keeps_last } => {
                let (lookup, numbers) = Lookup::new(&types, &keys)?;
                if lookup.len() < count {
                    *rows = rows.take(&kept_rows(&numbers, lookup.len(), keeps_last));
                }
                Index::Keyed(lookup)
            }
            Layout::Ranges { takes_highest } => {
                let bounds = [keyed.column(types.len())?, keyed.column(types.len() + 1)?];
                Index::Ranges(Ranges::new(&types, &keys, bounds, takes_highest)?)
            }
            Layout::Networks => Index::Networks(Networks::new(keys.column(0)?)?),
        };

        let hierarchy = match (&index, shape.parent) {
            (Index::Keyed(lookup), Some(parent)) => {
                Some(Hierarchy::new(lookup, rows.column(0)?, rows.column(parent)?)?)
            }
            _ => None,
        };
        Ok(Indexed { index, hierarchy, columns: rows.columns.iter().map(Column::for_repeating).collect() })
    }

    fn byte_size(&self) -> usize {
        let index = match &self.index {
            Index::Keyed(lookup) => lookup.byte_size(),
            Index::Ranges(ranges) => ranges.byte_size(),
            Index::Networks(networks) => networks.byte_size(),
        };
        index + self.hierarchy.as_ref().map_or(0, Hierarchy::byte_size)
    }
}

/// One row for each key, in the order of the keys' numbers, and then the row of defaults.
fn kept_rows(numbers: &[u32], key_count: usize, keeps_last: bool) -> Vec<u32> {
    let mut kept = vec![ABSENT; key_count];
    for (&number, row) in numbers.iter().zip(0..) {
        if keeps_last || kept[number as usize] == ABSENT {
            kept[number as usize] = row;
        }
    }
    kept.push(numbers.len() as u32);
    kept
}

/// A load never changes, so its rows need no comparing.
impl PartialEq for Dictionary {
    fn eq(&self, other: &Self) -> bool {
        self.load == other.load && self.shape == other.shape
    }
}

impl fmt::Debug for Dictionary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dictionary").field("load", &self.load).finish_non_exhaustive()
    }
}
