//! The merge rules. This one implementation serves inserts, merges, OPTIMIZE and FINAL.
//!
//! Blocks hold the columns of `layout` and then the sorting key, sorted, with older rows first among equal keys.

use std::ops::{Range, RangeInclusive};

use tally_aggregates::{AggregateFunction, resolve};
use tally_functions::{cast_exactly, truth};
use tally_plan::{ColumnFold, ColumnId, FoldRule, MergeRule, TableSchema};
use tally_types::sort::run_starts;
use tally_types::{AggregateSignature, Block, Column, DataType, Error, Result, TimeZone, selected_rows};

use crate::{Stream, map_blocks, stream_from};

enum Rule {
    KeepAll,
    Replacing { version: Option<usize>, is_deleted: Option<usize> },
    Collapsing { sign: usize },
    Fold(Folds),
}

struct Folds {
    /// The position of each column, and what folds it.
    functions: Vec<(usize, AggregateFunction)>,
    maps: Vec<MapFold>,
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
            MergeRule::Collapsing { sign } => Rule::Collapsing { sign: at(sign)? },
            MergeRule::Fold(rule) => Rule::Fold(Folds::new(rule, schema, &at)?),
        };
        Ok(Folder { rule, first_key: layout.len(), is_final })
    }

    /// Folds a block that holds all the rows of its keys.
    pub fn fold_whole(&self, block: &Block) -> Result<Block> {
        self.drop_void(&self.fold(block)?)
    }

    /// Folds a stream. What the last key of a block has come to so far goes in front of the next.
    pub fn fold_stream(self, mut input: Stream) -> Stream {
        if matches!(self.rule, Rule::KeepAll) {
            return input;
        }
        let mut carried: Option<Block> = None;
        let folded = stream_from(move || {
            let Some(block) = input.next().transpose()? else {
                return carried.take().map(|last| self.drop_void(&last)).transpose();
            };
            let same_key = |last: &Block, row: usize, block: &Block| {
                (self.first_key..block.columns.len())
                    .all(|key| last.columns[key].compare(0, &block.columns[key], row).is_eq())
            };
            let mut done = Vec::new();
            let block = match carried.take() {
                Some(last) if same_key(&last, 0, &block) => Block::concat(&[last, block])?,
                other => {
                    done.extend(other);
                    block
                }
            };
            let (last, folded) = (block.slice(block.rows - 1..block.rows), self.fold(&block)?);
            let end = folded.rows - (0..folded.rows).rev().take_while(|&row| same_key(&last, row, &folded)).count();
            carried = (end < folded.rows).then(|| folded.slice(end..folded.rows));
            done.push(folded.slice(0..end));
            self.drop_void(&Block::concat(&done)?).map(Some)
        });
        map_blocks(folded, Ok)
    }

    fn fold(&self, block: &Block) -> Result<Block> {
        let starts = || run_starts(&block.columns[self.first_key..], block.rows);
        let runs = || {
            let firsts = selected_rows(&starts());
            let ends: Vec<u32> = firsts.iter().skip(1).copied().chain([block.rows as u32]).collect();
            firsts.into_iter().zip(ends).map(|(start, end)| start..end)
        };
        Ok(match &self.rule {
            Rule::KeepAll => block.clone(),
            Rule::Fold(folds) => folds.fold(block, starts())?,
            Rule::Replacing { version, .. } => {
                let version = version.map(|version| &block.columns[version]);
                let by_version = |a: &u32, b: &u32| {
                    version.map_or(a.cmp(b), |version| version.compare(*a as usize, version, *b as usize))
                };
                block.take(&runs().filter_map(|run| run.max_by(by_version)).collect::<Vec<_>>())
            }
            Rule::Collapsing { sign } => {
                let signs = block.columns[*sign].to_numbers::<i8>()?;
                if let Some(other) = signs.iter().find(|sign| sign.unsigned_abs() != 1) {
                    tally_types::bail!(
                        INCORRECT_DATA,
                        "The sign of a CollapsingMergeTree row must be 1 or -1, not {other}"
                    );
                }
                block.take(&runs().flat_map(|run| collapse(run, &signs)).collect::<Vec<_>>())
            }
        })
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
            Rule::Collapsing { sign } if self.is_final => marks(*sign, |sign| sign > 0)?,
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

/// The first cancel row and the last state row of a key, as far as they do not cancel out.
fn collapse(run: Range<u32>, signs: &[i8]) -> impl Iterator<Item = u32> + use<> {
    let balance: i64 = run.clone().map(|row| i64::from(signs[row as usize])).sum();
    let keeps_both = balance == 0 && signs[run.end as usize - 1] > 0;
    let cancel = run.clone().find(|&row| signs[row as usize] < 0).filter(|_| balance < 0 || keeps_both);
    cancel.into_iter().chain(run.rev().find(|&row| signs[row as usize] > 0).filter(|_| balance > 0 || keeps_both))
}

impl Folds {
    fn new(rule: &FoldRule, schema: &TableSchema, at: &dyn Fn(&ColumnId) -> Result<usize>) -> Result<Folds> {
        let mut folds =
            Folds { functions: vec![], maps: vec![], narrow: vec![], zero_tested: vec![], wrap: rule.wrap_on_overflow };
        for (id, fold) in &rule.columns {
            let (Ok(position), data_type) = (at(id), schema.type_of(*id)) else { continue };
            let function = match (fold, &data_type) {
                (ColumnFold::Function(signature), _) => resolve(signature)?,
                (ColumnFold::MergeStates, DataType::AggregateFunction(stored)) => {
                    function(&format!("{}MergeState", stored.name), vec![data_type.clone()])?
                }
                _ => function("sumWithOverflow", vec![data_type.clone()])?,
            };
            folds.functions.push((position, function));
            if *fold == ColumnFold::Sum {
                let is_narrow = !folds.wrap
                    && self::function("sum", vec![data_type.base().clone()])?.result_type != *data_type.base();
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
            for (index, function) in &self.functions {
                folded[*index] = Some(function.finish(&function.accumulate(
                    &groups,
                    firsts.len(),
                    &block.columns[*index..=*index],
                )?)?);
            }
            let columns = folded
                .into_iter()
                .zip(&block.columns)
                .map(|(folded, column)| folded.unwrap_or_else(|| column.take(&firsts)));
            return Ok(Block::new(columns.collect(), firsts.len()));
        }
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
