//! Summing and aggregating: the rows of a key become one, column by column.
//!
//! A sum is never wrapped or cut unless its table asks for that. Rows whose sum would not fit stay apart.

use std::ops::{Range, RangeInclusive};

use tally_aggregates::{AggregateFunction, resolve};
use tally_functions::{checked_cast, truth};
use tally_plan::{ColumnFold, ColumnId, FoldRule, TableSchema};
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{
    AggregateSignature, Block, Code, Column, DataType, Error, Exact, Integer, Result, TimeZone, match_exact_type,
    range_within, selected_rows,
};

use super::age;
use super::maps::MapFold;

/// What a [`FoldRule`] does to the columns of a block, which are known by their positions.
pub(super) struct Folds {
    functions: Vec<FunctionFold>,
    maps: Vec<MapFold>,
    /// The columns that say which row is the last, where the order of the rows does not.
    last_age: Vec<usize>,
    bounded_sums: Vec<BoundedSum>,
    /// A row goes if all of these are zero or empty.
    zero_tested: Vec<usize>,
    wraps: bool,
}

/// A column that an aggregate function folds.
struct FunctionFold {
    position: usize,
    data_type: DataType,
    function: AggregateFunction,
    /// Whether it keeps the last row's value.
    takes_last: bool,
}

/// A summed column that must not overflow.
struct BoundedSum {
    position: usize,
    data_type: DataType,
    range: RangeInclusive<Integer>,
}

/// An aggregate function that takes no parameters.
pub(super) fn aggregate(name: &str, arguments: Vec<DataType>) -> Result<AggregateFunction> {
    resolve(&AggregateSignature { name: name.into(), parameters: Vec::new(), arguments })
}

/// Whether an error says that a result does not fit its type.
pub(super) fn is_overflow(error: &Error) -> bool {
    [Code::DECIMAL_OVERFLOW, Code::VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE].contains(&error.code)
}

impl Folds {
    /// `position_of` fails for a column that the blocks lack.
    pub fn new(
        rule: &FoldRule,
        schema: &TableSchema,
        position_of: &dyn Fn(&ColumnId) -> Result<usize>,
    ) -> Result<Folds> {
        let mut folds = Folds {
            functions: Vec::new(),
            maps: Vec::new(),
            last_age: [age::LAST_BLOCK, age::LAST_ROW].iter().filter_map(|id| position_of(id).ok()).collect(),
            bounded_sums: Vec::new(),
            zero_tested: Vec::new(),
            wraps: rule.wrap_on_overflow,
        };
        for &position in &folds.last_age {
            let function = aggregate("anyLast", vec![DataType::UInt64])?;
            folds.functions.push(FunctionFold { position, data_type: DataType::UInt64, function, takes_last: true });
        }

        for (id, fold) in &rule.columns {
            if let Ok(position) = position_of(id) {
                folds.add_column(position, schema.type_of(*id), fold)?;
            }
        }
        for map in &rule.maps {
            let map = MapFold::new(&map.keys, &map.values, schema, position_of)?;
            folds.zero_tested.extend(map.first_value());
            folds.maps.push(map);
        }

        if !rule.drop_zero_rows || rule.columns.iter().any(|(_, fold)| *fold != ColumnFold::Sum) {
            folds.zero_tested.clear();
        }
        Ok(folds)
    }

    fn add_column(&mut self, position: usize, data_type: DataType, fold: &ColumnFold) -> Result<()> {
        let function = match (fold, &data_type) {
            (ColumnFold::Function(signature), _) => resolve(signature)?,
            (ColumnFold::MergeStates, DataType::AggregateFunction(stored)) => {
                aggregate(&format!("{}MergeState", stored.name), vec![data_type.clone()])?
            }
            _ => aggregate("sumWithOverflow", vec![data_type.clone()])?,
        };

        if *fold == ColumnFold::Sum {
            // The widest integers wrap as their `sum()` does, but a sum of decimals never wraps.
            let base = data_type.base();
            let sum_type = aggregate("sum", vec![base.clone()])?.result_type;
            let is_bounded = !self.wraps && (sum_type != *base || sum_type.is_decimal());
            if is_bounded && let Some(range) = base.integer_range() {
                self.bounded_sums.push(BoundedSum { position, data_type: base.clone(), range });
            }
            self.zero_tested.push(position);
        }

        let takes_last = age::takes_last(fold, &data_type);
        self.functions.push(FunctionFold { position, data_type, function, takes_last });
        Ok(())
    }

    pub fn drops_zero_rows(&self) -> bool {
        !self.zero_tested.is_empty()
    }

    /// Marks the rows in which some sum is not zero, or some map not empty.
    pub fn nonzero_rows(&self, block: &Block) -> Result<Vec<u8>> {
        let mut keep = vec![0; block.rows];
        for &position in &self.zero_tested {
            let marks = match block.columns[position].flatten() {
                Column::Array(array) => array.ranges().map(|range| u8::from(!range.is_empty())).collect(),
                numbers => truth(&numbers)?,
            };
            for (keep, mark) in keep.iter_mut().zip(marks.iter()) {
                *keep |= mark;
            }
        }
        Ok(keep)
    }

    /// Folds each key, except those for which a sum of decimals does not fit its column. Their rows stay apart.
    ///
    /// `starts` marks each key's first row.
    pub fn fold_what_fits(&self, block: &Block, starts: Vec<u8>) -> Result<Block> {
        match self.fold(block, starts.clone()) {
            Err(error) if is_overflow(&error) => {}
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
        if !self.bounded_sums.is_empty() {
            let types = self.bounded_sums.iter().map(|sum| &sum.data_type);
            match_exact_type!(types, E => self.split_at_overflows::<E>(block, &mut starts))?;
        }

        // Maps go first, since they may split the groups further.
        let mut folded: Vec<Option<Column>> = vec![None; block.columns.len()];
        let groups = self.fold_maps(block, &mut starts, &mut folded)?;
        let firsts = selected_rows(&starts);

        let by_last_age = self.by_last_age(block, &groups);
        for FunctionFold { position, data_type, function, takes_last } in &self.functions {
            let values = match &by_last_age {
                Some(order) if *takes_last => block.columns[*position].take(order),
                _ => block.columns[*position].clone(),
            };
            let states = function.accumulate(&groups, firsts.len(), &[values])?;
            let mut results = function.finish(&states)?;
            // sumMap gives wider decimals than its column may have.
            if function.name.is_narrowed_in_merges() {
                results = checked_cast(&results, &function.result_type, data_type, &TimeZone::UTC)?;
            }
            folded[*position] = Some(results);
        }

        // Any other column keeps the value of the group's first row.
        let columns = folded.into_iter().zip(&block.columns);
        let columns = columns.map(|(folded, column)| folded.unwrap_or_else(|| column.take(&firsts)));
        Ok(Block::new(columns.collect(), firsts.len()))
    }

    /// Puts the summed maps into `folded`, and gives each row's group. The rows of a key whose map would overflow
    /// each become a start.
    fn fold_maps(&self, block: &Block, starts: &mut Vec<u8>, folded: &mut [Option<Column>]) -> Result<Vec<u32>> {
        loop {
            let (groups, count) = number_groups(starts);
            let mut overflowed = vec![0; count];
            for map in &self.maps {
                map.fold(block, &groups, folded, &mut overflowed)?;
            }
            if self.wraps || !overflowed.contains(&1) {
                return Ok(groups);
            }

            let apart: Vec<u8> =
                starts.iter().zip(&groups).map(|(start, &group)| start | overflowed[group as usize]).collect();
            if apart == *starts {
                return Ok(groups);
            }
            *starts = apart;
        }
    }

    /// The rows, with those of each group in the order of their last inserts, if the block tells that.
    fn by_last_age(&self, block: &Block, groups: &[u32]) -> Option<Vec<u32>> {
        if self.last_age.is_empty() {
            return None;
        }
        let mut keys = vec![Column::from(groups.to_vec())];
        keys.extend(self.last_age.iter().map(|&position| block.columns[position].clone()));
        Some(sorted_rows(&keys, &vec![SortOrder::default(); keys.len()], block.rows))
    }

    /// Starts a new row wherever adding one more would overflow a bounded sum.
    fn split_at_overflows<E: Exact>(&self, block: &Block, starts: &mut [u8]) -> Result<()> {
        let mut sums = Vec::new();
        for bounded in &self.bounded_sums {
            let terms = terms::<E>(&block.columns[bounded.position])?;
            sums.push(RunningSum { terms, range: range_within(&bounded.range), total: E::ZERO });
        }

        for (row, start) in starts.iter_mut().enumerate() {
            let overflows = |sum: &RunningSum<E>| !sum.range.contains(&sum.total.saturating_plus(sum.terms[row]));
            *start |= u8::from(sums.iter().any(overflows));
            for sum in &mut sums {
                sum.total = if *start == 0 { sum.total + sum.terms[row] } else { sum.terms[row] };
            }
        }
        Ok(())
    }
}

/// A [`BoundedSum`] on its way through a block.
struct RunningSum<E> {
    terms: Vec<E>,
    range: RangeInclusive<E>,
    total: E,
}

/// What each row adds to a sum. A NULL adds nothing.
fn terms<E: Exact>(column: &Column) -> Result<Vec<E>> {
    let column = column.flatten();
    let numbers = column.split_nulls().1.to_numbers::<E>()?;
    Ok(numbers.iter().enumerate().map(|(row, &number)| if column.is_null(row) { E::ZERO } else { number }).collect())
}

/// Each row's group, counted from zero, and the number of groups.
pub(super) fn number_groups(starts: &[u8]) -> (Vec<u32>, usize) {
    let mut count = 0;
    let number = |&start: &u8| {
        count += u32::from(start);
        count - 1
    };
    let groups = starts.iter().map(number).collect();
    (groups, count as usize)
}
