//! The merge rules. This one implementation serves inserts, merges, OPTIMIZE and FINAL.
//!
//! Blocks hold the columns of `layout` and then the sorting key, sorted, with older rows first among equal keys.

pub mod age;
mod collapse;
mod columns;
mod key;
mod maps;
mod roll_up;
mod versioned;

use collapse::Collapser;
pub use collapse::OtherRows;
use columns::Folds;
pub use key::{final_key, folds_by_partition, follows_from, holds_floats, keys_span_partitions};
pub use roll_up::Roller;
use tally_plan::{ColumnFold, ColumnId, MergeRule, TableSchema};
use tally_types::sort::run_starts;
use tally_types::{Block, Column, Error, Result, selected_rows};
use versioned::Canceller;

use crate::{Stream, map_blocks, stream_from};

enum Rule {
    KeepAll,
    Replacing { version: Option<usize>, is_deleted: Option<usize> },
    Collapsing { sign: usize, collapser: Collapser },
    Versioned(Canceller),
    Fold(Folds),
}

/// Applies a table's merge rule to sorted rows.
pub struct Folder {
    rule: Rule,
    first_key: usize,
    is_final: bool,
    /// The last folded row of a stream, to which the next block may add.
    open: Option<Block>,
}

/// The columns that decide which rows a rule leaves, whatever a query selects.
pub fn deciding_columns(rule: &MergeRule) -> Vec<ColumnId> {
    match rule {
        MergeRule::KeepAll => Vec::new(),
        MergeRule::Replacing { version, is_deleted } => version.iter().chain(is_deleted).copied().collect(),
        MergeRule::Collapsing { sign } | MergeRule::VersionedCollapsing { sign, .. } => vec![*sign],
        MergeRule::Fold(rule) => {
            let sums = rule.columns.iter().filter(|(_, fold)| *fold == ColumnFold::Sum).map(|(id, _)| id);
            sums.chain(rule.maps.iter().flat_map(|map| map.keys.iter().chain(&map.values))).copied().collect()
        }
    }
}

impl Folder {
    /// `layout` holds at least the [`deciding_columns`]. `is_final` also hides the rows that only cancel others.
    pub fn new(schema: &TableSchema, layout: &[ColumnId], is_final: bool) -> Result<Folder> {
        let at = |id: &ColumnId| {
            layout.iter().position(|known| known == id).ok_or_else(|| Error::internal("a merge lacks a column"))
        };
        let rule = match &schema.merge_rule {
            MergeRule::KeepAll => Rule::KeepAll,
            MergeRule::Replacing { version, is_deleted } => Rule::Replacing {
                version: version.as_ref().map(at).transpose()?,
                is_deleted: is_deleted.as_ref().map(at).transpose()?,
            },
            MergeRule::Collapsing { sign } => {
                let sign = at(sign)?;
                let age = at(&age::BLOCK).ok().zip(at(&age::ROW).ok());
                Rule::Collapsing { sign, collapser: Collapser::new(sign, age, layout.len()) }
            }
            MergeRule::VersionedCollapsing { sign, .. } => Rule::Versioned(Canceller::new(at(sign)?, layout.len())),
            MergeRule::Fold(rule) => Rule::Fold(Folds::new(rule, schema, &at)?),
        };
        Ok(Folder { rule, first_key: layout.len(), is_final, open: None })
    }

    /// For an input that is not all of its table. Only collapsing depends on the rows that are left out.
    pub fn among(mut self, others: OtherRows) -> Folder {
        if let Rule::Collapsing { collapser, .. } = &mut self.rule {
            collapser.others = others;
        }
        self
    }

    /// Keeps the sum of each key's signs, so that rows which come later collapse as if nothing had been merged.
    pub fn keeping_balance(mut self) -> Folder {
        if let Rule::Collapsing { collapser, .. } = &mut self.rule {
            collapser.settles = false;
        }
        self
    }

    /// Folds a block that is the whole input.
    pub fn fold_whole(mut self, block: &Block) -> Result<Block> {
        let folded = self.fold(block)?;
        self.drop_void(&folded)
    }

    /// Folds a stream. The result does not depend on where its blocks end.
    pub fn fold_stream(mut self, input: Stream) -> Stream {
        if matches!(self.rule, Rule::KeepAll) {
            return input;
        }
        let mut input = map_blocks(input, Ok).fuse();
        let folded = stream_from(move || {
            let complete = match input.next().transpose()? {
                Some(block) => Some(self.push(block)?),
                None => self.finish()?,
            };
            complete.map(|block| self.drop_void(&block)).transpose()
        });
        map_blocks(folded, Ok)
    }

    /// Takes the next rows, and gives the folded rows to which nothing more can be added.
    fn push(&mut self, mut block: Block) -> Result<Block> {
        match &mut self.rule {
            Rule::Collapsing { collapser, .. } => return collapser.push(block),
            Rule::Versioned(canceller) => return canceller.push(block),
            _ => {}
        }

        let mut complete = Vec::new();
        if let Some(open) = self.open.take() {
            let mut keys = open.columns.iter().zip(&block.columns).skip(self.first_key);
            if keys.all(|(open, next)| open.compare(0, next, 0).is_eq()) {
                block = Block::concat(&[open, block])?;
            } else {
                complete.push(open);
            }
        }

        // These rules leave a row of every key, so there is a last one.
        let folded = self.fold(&block)?;
        self.open = Some(folded.slice(folded.rows - 1..folded.rows));
        complete.push(folded.slice(0..folded.rows - 1));
        Block::concat(&complete)
    }

    fn finish(&mut self) -> Result<Option<Block>> {
        match &mut self.rule {
            Rule::Collapsing { collapser, .. } => collapser.finish(),
            Rule::Versioned(canceller) => Ok(canceller.finish()),
            _ => Ok(self.open.take()),
        }
    }

    fn fold(&mut self, block: &Block) -> Result<Block> {
        let starts = || run_starts(&block.columns[self.first_key..], block.rows);
        match &mut self.rule {
            Rule::KeepAll => Ok(block.clone()),
            Rule::Fold(folds) => folds.fold_what_fits(block, starts()),
            Rule::Replacing { version, .. } => {
                let version = version.map(|version| &block.columns[version]);
                Ok(block.take(&latest_rows(&starts(), version)))
            }
            Rule::Collapsing { collapser, .. } => collapser.whole(block),
            Rule::Versioned(canceller) => canceller.whole(block),
        }
    }

    /// Drops the folded rows that stand for nothing.
    fn drop_void(&self, block: &Block) -> Result<Block> {
        let marks = |index: usize, keep: fn(i8) -> bool| -> Result<Vec<u8>> {
            Ok(block.columns[index].to_numbers::<i8>()?.iter().map(|&value| keep(value).into()).collect())
        };
        let keep = match &self.rule {
            Rule::Replacing { is_deleted: Some(is_deleted), .. } if self.is_final => {
                marks(*is_deleted, |deleted| deleted == 0)?
            }
            Rule::Collapsing { sign, .. } if self.is_final => marks(*sign, |sign| sign > 0)?,
            Rule::Fold(folds) if folds.drops_zero_rows() => folds.nonzero_rows(block)?,
            _ => return Ok(block.clone()),
        };
        Ok(block.filter(&keep))
    }
}

/// Of each key, the row with the highest version, and among equals the last. `starts` marks each key's first row.
fn latest_rows(starts: &[u8], version: Option<&Column>) -> Vec<u32> {
    let firsts = selected_rows(starts);
    let ends = firsts.iter().skip(1).copied().chain([starts.len() as u32]);
    let by_version = |a: &u32, b: &u32| match version {
        Some(version) => version.compare(*a as usize, version, *b as usize),
        None => a.cmp(b),
    };
    firsts.iter().zip(ends).filter_map(|(&first, end)| (first..end).max_by(by_version)).collect()
}
