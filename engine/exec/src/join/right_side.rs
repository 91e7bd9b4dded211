//! The side of a join that is held in memory.

use std::sync::Arc;

use tally_grouping::{ABSENT, Lookup};
use tally_plan::{Expr, Join, JoinKind, Plan, Strictness};
use tally_types::{Block, Buffer, Code, Column, DataType, DictColumn, Integer, Reservation, Result, bail};

use super::asof::Times;
use crate::context::within;
use crate::null_policy::{NullPolicy, strike};
use crate::sources::{concat, default_row, hold};
use crate::{Evaluator, Pipeline, QueryContext};

/// About what building the index takes at its peak.
const INDEX_BYTES_PER_ROW: usize = 40;

/// All the right rows of a join, indexed by key.
pub struct RightSide {
    /// The rows, and after them one of defaults that stands in for a miss.
    pub block: Block,
    /// The same columns, as dictionaries.
    entries: Vec<Arc<Column>>,
    pub totals: Option<Block>,
    index: Lookup,
    nulls: NullPolicy,
    /// The rows with key number `k` are `rows[starts[k]..starts[k + 1]]`, in their original order.
    starts: Vec<u32>,
    rows: Vec<u32>,
    /// For ASOF, under which the rows of a key are sorted by these.
    times: Option<Times>,
    /// Rows that ANY leaves out of the join altogether, because an earlier row has their key.
    pub repeats: Vec<u32>,
    /// The lowest and highest value of each integer key.
    key_ranges: Vec<Option<(Integer, Integer)>>,
    _held: Reservation,
}

impl RightSide {
    /// Reads the whole input, whose columns have `types`, within the limits on joins.
    pub fn build(spec: &Join, input: Pipeline, types: &[DataType], ctx: &Arc<QueryContext>) -> Result<Self> {
        let settings = &ctx.settings;
        let mut held = ctx.memory.reserve();
        let mut collected = hold(input, ctx, &mut held, |rows, bytes| {
            if rows >= u64::from(ABSENT) {
                bail!(SET_SIZE_LIMIT_EXCEEDED, "The right side of a join can hold at most {ABSENT} rows");
            }
            within(rows, settings.max_rows_in_join, "max_rows_in_join", Code::SET_SIZE_LIMIT_EXCEEDED)?;
            within(bytes, settings.max_bytes_in_join, "max_bytes_in_join", Code::SET_SIZE_LIMIT_EXCEEDED)
        })?;

        // Compute the keys of all rows.
        let mut key_exprs: Vec<Expr> = spec.keys.iter().map(|key| key.right.clone()).collect();
        let mut nulls = NullPolicy { null_is_value: spec.keys.iter().map(|key| key.null_is_value).collect() };
        let mut evaluator = Evaluator::new(&key_exprs, settings)?;
        let rows_bytes = held.bytes();
        let keys = collected.blocks.iter().map(|block| ctx.check().and_then(|()| evaluator.project(block)));
        let keys: Vec<Block> = keys.collect::<Result<_>>()?;
        held.grow(keys.iter().map(|keys| keys.byte_size() + INDEX_BYTES_PER_ROW * keys.rows).sum())?;
        let mut keys = concat(&key_exprs.iter().map(|key| key.data_type.clone()).collect::<Vec<_>>(), &keys)?;

        // The last key of ASOF is not looked up.
        let mut times = None;
        if let Strictness::Asof(nearest) = spec.strictness {
            key_exprs.pop();
            nulls.null_is_value.pop();
            times = keys.columns.pop().map(|column| (column, nearest));
        }

        // Number the distinct keys. A row that can match nothing gets no number.
        let (columns, unmatchable) = nulls.apply(&keys.columns, keys.rows);
        let key_ranges = columns.iter().map(range_of).collect();
        let key_types = nulls.types(key_exprs.iter().map(|key| &key.data_type));
        let (index, mut numbers) = Lookup::new(&key_types, &Block::new(columns, keys.rows))?;
        strike(&mut numbers, unmatchable.as_deref());
        let time_bytes = times.as_ref().map_or(0, |(column, _)| column.flat_byte_size());
        held.resize(rows_bytes + index.byte_size() + time_bytes + 8 * numbers.len())?;
        let times = times.map(|(column, nearest)| Times::new(&column, nearest, &mut numbers));

        // List the rows of each key.
        let keeps_first_only = spec.strictness == Strictness::Any && spec.residual.is_none();
        let repeats = if keeps_first_only { strike_repeats(&mut numbers, index.len()) } else { Vec::new() };
        let is_unique = index.len() == numbers.len() && !numbers.contains(&ABSENT);
        let (starts, rows) = match &times {
            Some(times) => (group_rows(&numbers, index.len()).0, times.sorted_rows(&numbers)),
            None if is_unique => ((0..=numbers.len() as u32).collect(), numbers),
            None => group_rows(&numbers, index.len()),
        };
        debug_assert_eq!(starts.len(), index.len() + 1);

        collected.blocks.push(default_row(types));
        let block = Block::concat(&collected.blocks)?;
        let entries = block.columns.iter().map(|column| Arc::new(column.clone())).collect();
        Ok(RightSide {
            block,
            entries,
            totals: collected.totals,
            index,
            nulls,
            starts,
            rows,
            times,
            repeats,
            key_ranges,
            _held: held,
        })
    }

    /// The row of defaults.
    pub fn miss(&self) -> u32 {
        self.block.rows as u32 - 1
    }

    /// The given rows as codes, so that a column is copied only if something reads it, and functions and grouping
    /// work on a small right side once.
    pub fn take(&self, rows: Vec<u32>) -> Block {
        let codes = Buffer::from(rows);
        let column = |values: &Arc<Column>| match **values {
            Column::Dict(_) | Column::Const(_) => values.take(&codes),
            _ => Column::Dict(DictColumn { codes: codes.clone(), values: values.clone() }),
        };
        Block::new(self.entries.iter().map(column).collect(), codes.len())
    }

    /// The key number of each left row, or [`ABSENT`]. Under ASOF it is the number of the nearest row instead.
    pub fn find(&self, keys: &[Column], rows: usize) -> Result<Vec<u32>> {
        let (Some(times), Some((left_times, keys))) = (&self.times, keys.split_last()) else {
            return self.key_numbers(keys, rows);
        };

        let left_times = left_times.flatten();
        let mut found = self.key_numbers(keys, rows)?;
        for (row, number) in found.iter_mut().enumerate() {
            *number = times.nearest(self.rows_with(*number), &left_times, row);
        }
        Ok(found)
    }

    fn key_numbers(&self, keys: &[Column], rows: usize) -> Result<Vec<u32>> {
        let (keys, unmatchable) = self.nulls.apply(keys, rows);
        let mut numbers = self.index.find(&keys, rows)?;
        strike(&mut numbers, unmatchable.as_deref());
        Ok(numbers)
    }

    /// The rows with this key number. [`ABSENT`] has none.
    #[inline]
    pub fn rows_with(&self, number: u32) -> &[u32] {
        match self.starts.get(number as usize..number as usize + 2) {
            Some(&[start, end]) => &self.rows[start as usize..end as usize],
            _ => &[],
        }
    }

    /// Whether [`find`](Self::find) gives row numbers: under ASOF, or where every row has a key, and a different one.
    pub fn finds_rows(&self) -> bool {
        self.times.is_some() || (self.rows.len() == self.index.len() && self.rows.len() == self.miss() as usize)
    }

    /// Where left rows without a match are dropped anyway, has a scan skip keys beyond this side's range.
    ///
    /// Only the first column of the sorting key is worth it: there the index does the skipping.
    pub fn narrow_scan(&self, spec: &Join, left: &mut Plan) {
        let Plan::Scan(scan) = left else { return };
        if spec.kind != JoinKind::Inner {
            return;
        }

        let Some(column) = scan.table.order_by.first() else { return };
        for (key, range) in spec.keys.iter().zip(&self.key_ranges) {
            let Some((low, high)) = range else { continue };
            let id = key.left.as_column().and_then(|position| scan.columns.get(position).copied());
            let is_leading_column = id.is_some() && column.as_column() == id;
            if !is_leading_column || !column.data_type.is_integer() {
                continue;
            }

            let bound = |name: &str, value: Integer| {
                Expr::call(name, vec![column.clone(), Expr::literal(value, column.data_type.clone())], DataType::UInt8)
            };
            let bounds = [bound("greaterOrEquals", *low), bound("lessOrEquals", *high)];
            scan.filter = Expr::conjunction(scan.filter.take().into_iter().chain(bounds).collect());
        }
    }
}

/// The lowest and highest value of a flat column of integers.
fn range_of(key: &Column) -> Option<(Integer, Integer)> {
    fn ends<T: tally_types::Native>(values: &[T]) -> Option<(Integer, Integer)> {
        let (low, high) = tally_types::cpu::extremes(values)?;
        low.to_value().as_int().zip(high.to_value().as_int())
    }
    tally_types::match_number!(key, values => ends(values), _ => None)
}

/// Takes the number from each row whose key an earlier row has, and lists those rows.
fn strike_repeats(numbers: &mut [u32], keys: usize) -> Vec<u32> {
    let mut seen = vec![false; keys];
    let mut repeats = Vec::new();
    for (number, row) in numbers.iter_mut().zip(0..) {
        let Some(seen) = seen.get_mut(*number as usize) else { continue };
        if std::mem::replace(seen, true) {
            *number = ABSENT;
            repeats.push(row);
        }
    }
    repeats
}

/// A counting sort of the rows by key number. Gives where each key's rows start, and the rows.
fn group_rows(numbers: &[u32], keys: usize) -> (Vec<u32>, Vec<u32>) {
    let keyed = || numbers.iter().zip(0..numbers.len() as u32).filter(|(number, _)| **number != ABSENT);

    // First find where each key's rows end.
    let mut starts = vec![0; keys + 1];
    for (&number, _) in keyed() {
        starts[number as usize] += 1;
    }
    for key in 0..keys {
        starts[key + 1] += starts[key];
    }

    // Filling each key's rows from the back leaves its start.
    let mut rows = vec![0; starts[keys] as usize];
    for (&number, row) in keyed().rev() {
        starts[number as usize] -= 1;
        rows[starts[number as usize] as usize] = row;
    }
    (starts, rows)
}
