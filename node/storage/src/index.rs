//! Where a part's pages are, and the range of values in each granule.
//!
//! A granule is `index_granularity` rows, and one page of each column. The index lies in the data file just before
//! the Parquet footer, where other readers pass over it.

use std::cmp::Ordering;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tally_exec::stored_keys::{REVISION, is_revised};
use tally_plan::{Expr, TableSchema};
use tally_types::cpu::extremes;
use tally_types::{Block, Column, DataType, Native, match_number};

use crate::part::Span;
use crate::projection::StoredRollup;
use crate::skip_index::StoredSummary;

#[derive(Serialize, Deserialize)]
pub struct Index {
    pub groups: Vec<RowGroup>,
    /// The expressions, over column ids, whose ranges are kept.
    pub ranged: Vec<Expr>,
    /// One row for each granule, and one column for each of `ranged`.
    pub lows: Block,
    pub highs: Block,
    /// The revision of the functions that computed the keys, both for these ranges and for the order of the rows.
    #[serde(default)]
    revision: u32,
    /// Where the notes of the skip indexes are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub summaries: Vec<StoredSummary>,
    /// Where the groups of the projections are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rollups: Vec<StoredRollup>,
}

impl Index {
    /// The index of a part that has no rows yet.
    pub fn new(schema: &TableSchema) -> Index {
        let ranged = ranged_exprs(schema);
        Index {
            groups: Vec::new(),
            ranged,
            lows: Block::default(),
            highs: Block::default(),
            revision: REVISION,
            summaries: Vec::new(),
            rollups: Vec::new(),
        }
    }

    /// Whether a key has the values today that it had when the part was written.
    pub fn agrees_on(&self, key: &Expr) -> bool {
        match self.revision.cmp(&REVISION) {
            Ordering::Equal => true,
            Ordering::Less => !is_revised(key),
            // A later release wrote it, during an upgrade.
            Ordering::Greater => key.as_column().is_some(),
        }
    }

    /// The lows and the highs of an expression, if they are kept and still true.
    pub fn ends(&self, ranged: &Expr) -> Option<Block> {
        let at = self.ranged.iter().position(|known| known == ranged).filter(|_| self.agrees_on(ranged))?;
        Some(Block::from_columns(vec![self.lows.columns.get(at)?.clone(), self.highs.columns.get(at)?.clone()]))
    }
}

#[derive(Serialize, Deserialize)]
pub struct RowGroup {
    pub granule_rows: Vec<u32>,
    pub chunks: Vec<Chunk>,
}

/// One column of one row group. Its spans are the pages' bodies, without their Parquet headers.
#[derive(Serialize, Deserialize)]
pub struct Chunk {
    pub dictionary: Option<Page>,
    pub pages: Vec<Page>,
}

/// Its bytes, its Parquet encoding, its number of values that are not NULL, and its size if it is compressed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Page(pub Span, pub u8, pub u32, pub Option<u32>);

/// The keys, and every column of integers, dates or decimals. Types in which NULL or NaN may lie have no range.
pub fn ranged_exprs(schema: &TableSchema) -> Vec<Expr> {
    fn is_ordered(data_type: &DataType) -> bool {
        !data_type.is_nullable() && !data_type.base().is_float() && data_type.base().members().is_empty()
    }

    let columns = schema.columns.iter().filter(|column| column.data_type.base().integer_range().is_some());
    let columns = columns.map(|column| Expr::column(column.id, column.data_type.clone()));
    let mut ranged = Vec::new();
    for expr in schema.order_by.iter().chain(&schema.partition_by).cloned().chain(columns) {
        if is_ordered(&expr.data_type) && !ranged.contains(&expr) {
            ranged.push(expr);
        }
    }
    ranged
}

/// The least and the greatest value in each granule.
pub fn ranges(column: &Column, granules: &[Range<usize>]) -> (Column, Column) {
    fn of_numbers<T: Native>(values: &[T], granules: &[Range<usize>]) -> (Column, Column) {
        let ends = |granule: &Range<usize>| extremes(&values[granule.clone()]).unwrap_or_default();
        let (lows, highs): (Vec<T>, Vec<T>) = granules.iter().map(ends).unzip();
        (lows.into(), highs.into())
    }

    match_number!(column, values => of_numbers(values, granules), _ => {
        let (lows, highs): (Vec<u32>, Vec<u32>) = granules.iter().map(|granule| extreme_rows(column, granule)).unzip();
        (column.take(&lows).flatten(), column.take(&highs).flatten())
    })
}

/// The rows that hold the least and the greatest value of a granule.
fn extreme_rows(column: &Column, granule: &Range<usize>) -> (u32, u32) {
    // Of the rows that share an entry of a dictionary, one is enough.
    let mut rows: Vec<usize> = granule.clone().collect();
    if let Column::Dict(dict) = column
        && dict.values.len() <= rows.len()
    {
        let mut seen = vec![false; dict.values.len()];
        rows.retain(|&row| !std::mem::replace(&mut seen[dict.codes[row] as usize], true));
    }

    let by_value = |a: &usize, b: &usize| column.compare(*a, column, *b);
    let least = rows.iter().copied().min_by(by_value).unwrap_or(granule.start);
    let greatest = rows.iter().copied().max_by(by_value).unwrap_or(granule.start);
    (least as u32, greatest as u32)
}
