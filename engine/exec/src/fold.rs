//! The merge rules. This one implementation serves inserts, merges, OPTIMIZE and FINAL.
//!
//! Blocks hold the columns of `layout` and then the sorting key, sorted, with older rows first among equal keys.

pub mod age;
mod collapse;
mod key;

use std::ops::{Range, RangeInclusive};

use collapse::Collapser;
pub use collapse::OtherRows;
pub use key::{final_key, folds_by_partition, follows_from, holds_floats, keys_span_partitions};
use tally_aggregates::{AggregateFunction, resolve};
use tally_functions::{cast_exactly, checked_cast, truth};
use tally_plan::{ColumnFold, ColumnId, FoldRule, MergeRule, TableSchema};
use tally_types::sort::{SortOrder, run_starts, sorted_rows};
use tally_types::{AggregateSignature, Block, Code, Column, DataType, Error, Result, TimeZone, selected_rows};

use crate::{Stream, map_blocks, stream_from};

enum Rule {
    KeepAll,
    Replacing { version: Option<usize>, is_deleted: Option<usize> },
    Collapsing { sign: usize, collapser: Collapser },
    Fold(Folds),
}

struct Folds {
    /// The position of each column, its type, and what folds it.
    functions: Vec<(usize, DataType, AggregateFunction)>,
    maps: Vec<MapFold>,
    /// The columns that keep the last row's value.
    last_valued: Vec<usize>,
    /// The columns that say which row that is, where the order of the rows does not.
    last_age: Vec<usize>,
    /// Summed columns that must not overflow, and the values that they hold.
    narrow: Vec<(usize, RangeInclusive<i128>)>,
    /// A row goes if all of these are zero or empty.
    zero_tested: Vec<usize>,
    wrap: bool,
}

struct MapFold {
    keys: Vec<usize>,
    values: Vec<(usize, DataType)>,
    sum_map: AggregateFunction,
}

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
        MergeRule::Collapsing { sign } => vec![*sign],
        MergeRule::Fold(rule) => {
            let sums = rule.columns.iter().filter(|(_, fold)| *fold == ColumnFold::Sum).map(|(id, _)| id);
            sums.chain(rule.maps.iter().flat_map(|map| map.keys.iter().chain(&map.values))).copied().collect()
        }
    }
}

fn function(name: &str, arguments: Vec<DataType>) -> Result<AggregateFunction> {
    resolve(&AggregateSignature { name: name.into(), parameters: Vec::new(), arguments })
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
        if let Rule::Collapsing { collapser, .. } = &mut self.rule {
            return collapser.push(block);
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
            Rule::Fold(folds) if !folds.zero_tested.is_empty() => {
                let mut keep = vec![0; block.rows];
                for column in folds.zero_tested.iter().map(|&index| block.columns[index].flatten()) {
                    let filled =
                        column.arrays().map(|array| array.ranges().map(|range| u8::from(!range.is_empty())).collect());
                    keep.iter_mut()
                        .zip(filled.or_else(|_| truth(&column))?.iter())
                        .for_each(|(keep, mark)| *keep |= mark);
                }
                keep
            }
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

impl Folds {
    fn new(rule: &FoldRule, schema: &TableSchema, at: &dyn Fn(&ColumnId) -> Result<usize>) -> Result<Folds> {
        let mut folds = Folds {
            functions: Vec::new(),
            maps: Vec::new(),
            last_valued: Vec::new(),
            last_age: [age::LAST_BLOCK, age::LAST_ROW].iter().filter_map(|id| at(id).ok()).collect(),
            narrow: Vec::new(),
            zero_tested: Vec::new(),
            wrap: rule.wrap_on_overflow,
        };
        for &position in &folds.last_age {
            folds.functions.push((position, DataType::UInt64, function("anyLast", vec![DataType::UInt64])?));
            folds.last_valued.push(position);
        }

        for (id, fold) in &rule.columns {
            let (Ok(position), data_type) = (at(id), schema.type_of(*id)) else { continue };
            let function = match (fold, &data_type) {
                (ColumnFold::Function(signature), _) => resolve(signature)?,
                (ColumnFold::MergeStates, DataType::AggregateFunction(stored)) => {
                    function(&format!("{}MergeState", stored.name), vec![data_type.clone()])?
                }
                _ => function("sumWithOverflow", vec![data_type.clone()])?,
            };
            folds.functions.push((position, data_type.clone(), function));
            if age::takes_last(fold, &data_type) {
                folds.last_valued.push(position);
            }
            if *fold == ColumnFold::Sum {
                // The widest integers wrap as their `sum()` does, but a sum of decimals never wraps.
                let sum_type = self::function("sum", vec![data_type.base().clone()])?.result_type;
                let is_narrow = !folds.wrap && (sum_type != *data_type.base() || sum_type.is_decimal());
                folds
                    .narrow
                    .extend(data_type.base().integer_range().filter(|_| is_narrow).map(|range| (position, range)));
                folds.zero_tested.push(position);
            }
        }
        for map in &rule.maps {
            let key_type = DataType::tuple(map.keys.iter().filter_map(|&id| schema.type_of(id).element()));
            let values = map.values.iter().map(|id| Ok((at(id)?, schema.type_of(*id)))).collect::<Result<Vec<_>>>()?;
            let sum_map = function(
                "sumMap",
                [DataType::array(key_type)].into_iter().chain(values.iter().map(|value| value.1.clone())).collect(),
            )?;
            folds.zero_tested.extend(values.first().map(|value| value.0));
            folds.maps.push(MapFold { keys: map.keys.iter().map(at).collect::<Result<_>>()?, values, sum_map });
        }
        if !rule.drop_zero_rows || rule.columns.iter().any(|(_, fold)| *fold != ColumnFold::Sum) {
            folds.zero_tested.clear();
        }
        Ok(folds)
    }

    /// Folds each key, except those for which a sum of decimals does not fit its column. Their rows stay apart.
    fn fold_what_fits(&self, block: &Block, starts: Vec<u8>) -> Result<Block> {
        match self.fold(block, starts.clone()) {
            Err(error) if [Code::DECIMAL_OVERFLOW, Code::VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE].contains(&error.code) => {}
            folded => return folded,
        }

        // Such keys are rare, so they are found by halving the block.
        let firsts = selected_rows(&starts);
        if firsts.len() < 2 {
            return Ok(block.clone());
        }
        let middle = firsts[firsts.len() / 2] as usize;
        let half = |rows: Range<usize>| self.fold_what_fits(&block.slice(rows.clone()), starts[rows].to_vec());
        Block::concat(&[half(0..middle)?, half(middle..block.rows)?])
    }

    fn fold(&self, block: &Block, mut starts: Vec<u8>) -> Result<Block> {
        if self.maps.is_empty() && !starts.contains(&0) {
            return Ok(block.clone());
        }
        self.part_overflows(block, &mut starts)?;
        loop {
            let (firsts, mut count) = (selected_rows(&starts), 0);
            let number = |&start: &u8| {
                count += u32::from(start);
                count - 1
            };
            let groups: Vec<u32> = starts.iter().map(number).collect();
            let mut folded: Vec<Option<Column>> = vec![None; block.columns.len()];
            let mut overflowed = vec![0; firsts.len()];
            for map in &self.maps {
                map.fold(block, &groups, &mut folded, &mut overflowed)?;
            }
            // The rows of a key whose map would overflow stay apart.
            let apart: Vec<u8> =
                starts.iter().zip(&groups).map(|(start, &group)| start | overflowed[group as usize]).collect();
            if !self.wrap && apart != starts {
                starts = apart;
                continue;
            }

            let by_last_age = self.by_last_age(block, &groups);
            for (index, data_type, function) in &self.functions {
                let values = match &by_last_age {
                    Some(order) if self.last_valued.contains(index) => block.columns[*index].take(order),
                    _ => block.columns[*index].clone(),
                };
                let states = function.accumulate(&groups, firsts.len(), &[values])?;
                let mut results = function.finish(&states)?;
                // sumMap gives wider decimals than its column may have.
                if function.name.is_narrowed_in_merges() {
                    results = checked_cast(&results, &function.result_type, data_type, &TimeZone::UTC)?;
                }
                folded[*index] = Some(results);
            }
            let columns = folded
                .into_iter()
                .zip(&block.columns)
                .map(|(folded, column)| folded.unwrap_or_else(|| column.take(&firsts)));
            return Ok(Block::new(columns.collect(), firsts.len()));
        }
    }

    /// The rows, with those of each group in the order of their last inserts, if the block tells that.
    fn by_last_age(&self, block: &Block, groups: &[u32]) -> Option<Vec<u32>> {
        if self.last_age.is_empty() {
            return None;
        }
        let mut keys = vec![Column::from(groups.to_vec())];
        keys.extend(self.last_age.iter().map(|&index| block.columns[index].clone()));
        Some(sorted_rows(&keys, &vec![SortOrder::default(); keys.len()], block.rows))
    }

    /// Starts a new row wherever adding one more would overflow a narrow column.
    fn part_overflows(&self, block: &Block, starts: &mut [u8]) -> Result<()> {
        if self.narrow.is_empty() {
            return Ok(());
        }
        let values = |(index, _): &(usize, _)| {
            let column = block.columns[*index].flatten();
            let numbers = column.split_nulls().1.to_numbers::<i128>()?;
            Ok(numbers.iter().enumerate().map(|(row, &number)| if column.is_null(row) { 0 } else { number }).collect())
        };
        let (columns, mut sums) =
            (self.narrow.iter().map(values).collect::<Result<Vec<Vec<i128>>>>()?, vec![0i128; self.narrow.len()]);
        for (row, start) in starts.iter_mut().enumerate() {
            *start |= u8::from(
                (0..sums.len())
                    .any(|index| !self.narrow[index].1.contains(&sums[index].saturating_add(columns[index][row]))),
            );
            sums.iter_mut()
                .zip(&columns)
                .for_each(|(sum, column)| *sum = column[row] + if *start == 0 { *sum } else { 0 });
        }
        Ok(())
    }
}

impl MapFold {
    fn fold(&self, block: &Block, groups: &[u32], folded: &mut [Option<Column>], overflowed: &mut [u8]) -> Result<()> {
        let keys = self
            .keys
            .iter()
            .map(|&index| block.columns[index].flatten().arrays().cloned())
            .collect::<Result<Vec<_>>>()?;
        let tuples = Column::tuple(keys.iter().map(|key| (*key.values).clone()).collect(), keys[0].values.len());
        let args = [Column::array(keys[0].offsets.clone(), tuples)]
            .into_iter()
            .chain(self.values.iter().map(|value| block.columns[value.0].clone()));
        let sums =
            self.sum_map.finish(&self.sum_map.accumulate(groups, overflowed.len(), &args.collect::<Vec<_>>())?)?;
        let (keys, wide_types) = (sums.fields()?[0].arrays()?, self.sum_map.result_type.members());
        for (&index, key) in self.keys.iter().zip(keys.values.fields()?) {
            folded[index] = Some(Column::array(keys.offsets.clone(), key.clone()));
        }
        for (((index, data_type), wide), wide_type) in
            self.values.iter().zip(&sums.fields()?[1..]).zip(&wide_types[1..])
        {
            let (narrow, unfit) = cast_exactly(wide, wide_type, data_type, &TimeZone::UTC)?;
            if !data_type.element().is_some_and(|element| element.is_float()) {
                overflowed.iter_mut().zip(unfit).for_each(|(overflowed, unfit)| *overflowed |= unfit);
            }
            folded[*index] = Some(narrow);
        }
        Ok(())
    }
}
