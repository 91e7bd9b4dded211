//! Walks up and down a dictionary in which each row names its parent.

use std::collections::HashSet;

use tally_grouping::{ABSENT, Lookup};
use tally_types::{Column, Result, bail};

/// Where a walk up ends, since parents may form a circle.
const MOST_LEVELS: usize = 1000;
/// A batch is not reserved against the memory budget, so its size has a fixed bound.
const MOST_BATCH_KEYS: usize = 1 << 26;

pub(crate) struct Hierarchy {
    keys: Vec<u64>,
    /// None for a NULL.
    parents: Vec<Option<u64>>,
    parent_rows: Vec<u32>,
    /// The attribute's default, which a root has for its parent.
    no_parent: Option<u64>,
    /// The rows in the order of their parents.
    by_parent: Vec<u32>,
}

impl Hierarchy {
    /// Both columns end with the row of defaults.
    pub fn new(lookup: &Lookup, keys: &Column, parents: &Column) -> Result<Hierarchy> {
        let keys = keys.flatten().numbers::<u64>()?.to_vec();
        let mut parents: Vec<Option<u64>> = parents.values().map(|parent| parent.as_u64()).collect();
        let no_parent = parents.pop().flatten();

        let parent_keys: Vec<u64> = parents.iter().map(|parent| parent.unwrap_or_default()).collect();
        let parent_rows = lookup.find(&[parent_keys.into()], parents.len())?;

        let mut by_parent = Vec::from_iter(0..parents.len() as u32);
        by_parent.sort_by_key(|&row| parents[row as usize]);
        Ok(Hierarchy { keys, parents, parent_rows, no_parent, by_parent })
    }

    /// For each row, its key and those above it. A parent that the dictionary lacks is the last.
    pub fn ancestors(&self, rows: &[u32]) -> Result<Column> {
        let mut lists = Lists::new();
        for &row in rows {
            let start = lists.keys.len();
            let mut row = row;
            if row != ABSENT {
                lists.keys.push(self.keys[row as usize]);
            }

            while row != ABSENT && lists.keys.len() - start < MOST_LEVELS {
                let parent = self.parents[row as usize].filter(|&parent| Some(parent) != self.no_parent);
                let Some(parent) = parent.filter(|parent| !lists.keys[start..].contains(parent)) else { break };
                lists.keys.push(parent);
                row = self.parent_rows[row as usize];
            }
            lists.end_row()?;
        }
        Ok(lists.finish())
    }

    /// For each key, those that lie `levels` below it, or for zero all below it.
    pub fn descendants(&self, keys: &[u64], levels: u64) -> Result<Column> {
        let mut lists = Lists::new();
        for &key in keys {
            let mut seen = HashSet::new();
            let mut level = vec![key];
            for depth in 0..if levels == 0 { u64::MAX } else { levels } {
                let children = level.iter().flat_map(|&parent| self.children(parent));
                level = children.filter(|&child| seen.insert(child)).collect();
                if level.is_empty() {
                    break;
                }
                if levels == 0 || depth + 1 == levels {
                    lists.keys.extend(&level);
                }
            }
            lists.end_row()?;
        }
        Ok(lists.finish())
    }

    fn children(&self, parent: u64) -> impl Iterator<Item = u64> {
        let first = self.by_parent.partition_point(|&row| self.parents[row as usize] < Some(parent));
        let rows = self.by_parent[first..].iter().take_while(move |&&row| self.parents[row as usize] == Some(parent));
        rows.map(|&row| self.keys[row as usize])
    }

    pub fn byte_size(&self) -> usize {
        self.keys.len() * (size_of::<u64>() + size_of::<Option<u64>>() + 2 * size_of::<u32>())
    }
}

/// A column of arrays of keys, as it is built.
struct Lists {
    offsets: Vec<u64>,
    keys: Vec<u64>,
}

impl Lists {
    fn new() -> Lists {
        Lists { offsets: vec![0], keys: Vec::new() }
    }

    fn end_row(&mut self) -> Result<()> {
        if self.keys.len() > MOST_BATCH_KEYS {
            bail!(
                TOO_LARGE_ARRAY_SIZE,
                "The hierarchies of a batch may hold {MOST_BATCH_KEYS} keys: lower max_block_size"
            );
        }
        self.offsets.push(self.keys.len() as u64);
        Ok(())
    }

    fn finish(self) -> Column {
        Column::array(self.offsets, self.keys.into())
    }
}
