//! Functions that keep their groups' rows, or their distinct rows, and compute from all of them at the end.

use tally_types::key_index::KeyIndex;
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{Block, Column, ColumnBuilder, DataType, Result, selected_rows};

use crate::accumulator::{element_groups, fed};
use crate::extremes::{Pick, pick};
use crate::registry::Call;
use crate::sums::{sum_as, sum_type};
use crate::{Accumulator, AggregateFunction, Groups};

/// All groups' rows in one column, in the order of their arrival.
struct Bag {
    element: DataType,
    rows: ColumnBuilder,
    owners: Vec<u32>,
    sizes: Vec<u64>,
    most: u64,
    /// The (group, row) pairs met, if repeats are dropped.
    distinct: Option<KeyIndex>,
}

/// The function that gives each group's first `most` rows as an array; of tuples, if there are several arguments.
pub(crate) fn bag(types: &[DataType], distinct: bool, most: u64) -> AggregateFunction {
    let element = if let [only] = types { only.clone() } else { DataType::tuple(types.to_vec()) };
    AggregateFunction::new(DataType::array(element.clone()), move || Bag {
        rows: ColumnBuilder::new(&element),
        distinct: distinct.then(|| KeyIndex::new(&[DataType::UInt32, element.clone()])),
        element: element.clone(),
        owners: Vec::new(),
        sizes: Vec::new(),
        most,
    })
}

impl Bag {
    fn add(&mut self, groups: &[u32], rows: &Column) -> Result<()> {
        let mut keep = vec![1; groups.len()];
        if let Some(index) = &mut self.distinct {
            let mut next = index.len() as u32;
            for (mark, number) in
                keep.iter_mut().zip(index.insert(&[groups.to_vec().into(), rows.clone()], groups.len())?)
            {
                *mark = u8::from(number == next);
                next += u32::from(*mark);
            }
        }
        for (mark, &group) in keep.iter_mut().zip(groups) {
            *mark &= u8::from(self.sizes[group as usize] < self.most);
            self.sizes[group as usize] += u64::from(*mark);
        }
        let kept = selected_rows(&keep);
        self.owners.extend(kept.iter().map(|&row| groups[row as usize]));
        self.rows.extend(&rows.take(&kept), 0..kept.len())
    }
}

impl Accumulator for Bag {
    fn resize(&mut self, groups: usize) {
        self.sizes.resize(groups, 0);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let groups = groups.numbers();
        self.add(&groups, &if let [only] = args { only.clone() } else { Column::tuple(args.to_vec(), groups.len()) })
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        self.add(&element_groups(groups, states.arrays()?), &states.arrays()?.values)
    }

    fn take_states(&mut self) -> Result<Column> {
        let rows = std::mem::replace(&mut self.rows, ColumnBuilder::new(&self.element)).finish();
        let order = sorted_rows(&[std::mem::take(&mut self.owners).into()], &[SortOrder::default()], rows.len());
        self.distinct = self.distinct.take().map(|_| KeyIndex::new(&[DataType::UInt32, self.element.clone()]));
        Ok(Column::array(offsets(std::mem::take(&mut self.sizes)), rows.take(&order)))
    }

    fn byte_size(&self) -> usize {
        let index = self.distinct.as_ref().map_or(0, KeyIndex::byte_size);
        self.rows.byte_size() + 4 * self.owners.capacity() + 8 * self.sizes.capacity() + index
    }
}

pub(crate) fn offsets(sizes: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut total = 0;
    let ends = sizes.into_iter().map(|size| {
        total += size;
        total
    });
    [0].into_iter().chain(ends).collect()
}

pub(crate) fn group_array(call: &Call, distinct: bool) -> Option<AggregateFunction> {
    Some(bag(std::slice::from_ref(call.only()?), distinct, call.size(u64::MAX)?).never_null())
}

/// Counts distinct rows, and stops one past `exact_up_to`.
pub(crate) fn uniq_exact(call: &Call, exact_up_to: u64) -> Option<AggregateFunction> {
    let sizes = |sets: &Column| Ok(sets.arrays()?.ranges().map(|set| set.len() as u64).collect::<Vec<_>>().into());
    call.arguments.first()?;
    Some(bag(call.arguments, true, exact_up_to.saturating_add(1)).then(DataType::UInt64, sizes).never_null())
}

/// The distinct keys in each array of `keys`, in order.
struct Distinct {
    /// For each element, the number of its (array, key) pair.
    numbers: Vec<u32>,
    /// For each pair, the first element that has it.
    firsts: Vec<u32>,
    /// For each pair, its array.
    owners: Vec<u32>,
}

impl Distinct {
    fn of(owners: Vec<u32>, keys: &Column) -> Distinct {
        let mut result = Distinct { numbers: vec![0; owners.len()], firsts: Vec::new(), owners: Vec::new() };
        for row in sorted_rows(&[owners.clone().into(), keys.clone()], &[SortOrder::default(); 2], owners.len()) {
            let same = |&last: &u32| {
                owners[last as usize] == owners[row as usize] && keys.compare(last as usize, keys, row as usize).is_eq()
            };
            if !result.firsts.last().is_some_and(same) {
                result.firsts.push(row);
                result.owners.push(owners[row as usize]);
            }
            result.numbers[row as usize] = result.firsts.len() as u32 - 1;
        }
        result
    }
}

fn offsets_of_owners(owners: &[u32], arrays: usize) -> Vec<u64> {
    let mut sizes = vec![0; arrays];
    owners.iter().for_each(|&owner| sizes[owner as usize] += 1);
    offsets(sizes)
}

pub(crate) fn top_k(call: &Call) -> Option<AggregateFunction> {
    let (element, most) = (call.only()?.clone(), call.size(10)? as usize);
    let commonest = move |bags: &Column| {
        let bags = bags.arrays()?;
        let distinct = Distinct::of(bags.element_rows(), &bags.values);
        let mut counts = vec![0u64; distinct.firsts.len()];
        distinct.numbers.iter().for_each(|&number| counts[number as usize] += 1);
        let mut pairs: Vec<usize> = (0..counts.len()).collect();
        pairs.sort_by_key(|&pair| (distinct.owners[pair], std::cmp::Reverse(counts[pair])));
        let top =
            pairs.chunk_by(|&a, &b| distinct.owners[a] == distinct.owners[b]).flat_map(|run| run.iter().take(most));
        let (owners, rows): (Vec<u32>, Vec<u32>) =
            top.map(|&pair| (distinct.owners[pair], distinct.firsts[pair])).unzip();
        Ok(Column::array(offsets_of_owners(&owners, bags.len()), bags.values.take(&rows)))
    };
    Some(bag(call.arguments, false, u64::MAX).then(DataType::array(element), commonest).never_null())
}

/// sumMap, minMap and maxMap, over parallel arrays, a tuple of them, or a Map.
pub(crate) fn by_key(call: &Call, extreme: Option<Pick>) -> Option<AggregateFunction> {
    let whole = call.only().filter(|only| matches!(only, DataType::Tuple(_) | DataType::Map(..)));
    let is_map = matches!(whole, Some(DataType::Map(..)));
    let members = whole.map_or(call.arguments.iter().collect(), DataType::members);
    let element = |member: &&DataType| if is_map { Some((*member).clone()) } else { member.element() };
    let elements = members.iter().map(element).collect::<Option<Vec<_>>>().filter(|types| types.len() > 1)?;
    let function = |value: &DataType| match extreme {
        Some(extreme) => pick(&Call { parameters: &[], arguments: std::slice::from_ref(value) }, extreme, 1),
        None => sum_as(sum_type(value)?),
    };
    let functions = elements[1..].iter().map(function).collect::<Option<Vec<_>>>()?;
    let types: Vec<DataType> =
        [&elements[0]].into_iter().chain(functions.iter().map(|f| &f.result_type)).cloned().collect();
    let result_type = match is_map {
        true => DataType::Map(Box::new(types[0].clone()), Box::new(types[1].clone())),
        false => DataType::tuple(types.into_iter().map(DataType::array)),
    };
    let pairs = fed(bag(&elements, false, u64::MAX), |bag, groups, args| match args {
        [Column::Array(_)] => bag.merge(groups, &args[0]),
        [Column::Tuple(arrays)] => crate::combinators::update_elements(bag, groups, &arrays.fields),
        arrays => crate::combinators::update_elements(bag, groups, arrays),
    });
    let drop_zeros = extreme.is_none() && !is_map;
    Some(
        pairs
            .then(result_type, move |bags| {
                let (bags, rows) = (bags.arrays()?, bags.len());
                let fields = bags.values.fields()?;
                let Distinct { numbers, firsts, owners } = Distinct::of(bags.element_rows(), &fields[0]);
                let (mut columns, mut keep) =
                    (vec![fields[0].take(&firsts)], vec![u8::from(!drop_zeros); firsts.len()]);
                for (function, values) in functions.iter().zip(&fields[1..]) {
                    let results = function.finish(&function.accumulate(
                        &numbers,
                        firsts.len(),
                        std::slice::from_ref(values),
                    )?)?;
                    if drop_zeros {
                        keep.iter_mut()
                            .zip(results.to_numbers::<f64>()?.iter())
                            .for_each(|(keep, sum)| *keep |= u8::from(*sum != 0.0));
                    }
                    columns.push(results);
                }
                let offsets = offsets_of_owners(Column::from(owners).filter(&keep).numbers()?, rows);
                let kept = Block::from_columns(columns).filter(&keep);
                Ok(match is_map {
                    true => Column::array(offsets, Column::tuple(kept.columns, kept.rows)),
                    false => Column::tuple(
                        kept.columns.into_iter().map(|column| Column::array(offsets.clone(), column)).collect(),
                        rows,
                    ),
                })
            })
            .never_null(),
    )
}
