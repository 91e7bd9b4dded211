use std::collections::HashMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tally_types::{Block, Column, DataType, StrColumn, Value};

use crate::hashed::HashIndex;
use crate::{ABSENT, Grouper, Interner, Lookup, long_runs};

const TYPES: [&str; 9] =
    ["UInt8", "Int32", "Int64", "UInt64", "Float64", "String", "Nullable(Int16)", "Nullable(String)", "Decimal(38, 0)"];

fn column(data_type: &DataType, numbers: &[i64], as_dictionary: bool) -> Column {
    let value = |&number: &i64| match data_type.base() {
        _ if data_type.is_nullable() && number % 3 == 0 => Value::Null,
        DataType::String => Value::from(number.to_string().repeat(number.unsigned_abs() as usize % 23)),
        _ => Value::from(number),
    };
    let flat = Column::from_values(data_type, &numbers.iter().map(value).collect::<Vec<_>>());
    if as_dictionary { Column::dict((0..numbers.len() as u32).rev().collect::<Vec<_>>(), flat) } else { flat }
}

/// Batches whose ranges drift and jump, so that every change of layout and index happens.
fn batch() -> impl Strategy<Value = (Vec<i64>, bool, bool)> {
    let centre = prop_oneof![Just(0), -300i64..300, -70_000i64..70_000, Just(i64::MIN), Just(i64::MAX), any::<i64>()];
    let numbers = (centre, prop::collection::vec(-4i64..4, 0..60));
    let numbers = numbers.prop_map(|(centre, steps)| steps.iter().map(|&step| centre.wrapping_add(step)).collect());
    (numbers, any::<bool>(), prop::bool::weighted(0.15))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 200, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn numbers_keys_in_order_of_appearance(
        names in prop::collection::vec(prop::sample::select(&TYPES[..]), 1..5),
        batches in prop::collection::vec(batch(), 1..14),
    ) {
        let types: Vec<DataType> = names.iter().map(|name| DataType::parse(name).unwrap()).collect();
        let (mut grouper, mut model, mut out) = (Grouper::new(&types), HashMap::new(), Vec::new());
        for (mut numbers, as_dictionary, then_take) in batches {
            let mut next = |data_type| {
                let by = numbers.len().min(1);
                numbers.rotate_left(by);
                column(data_type, &numbers, as_dictionary)
            };
            let keys = Block::from_columns(types.iter().map(&mut next).collect());
            grouper.number(&keys.columns, keys.rows, &mut out).unwrap();
            let expected = (0..keys.rows).map(|row| {
                let next = model.len() as u32;
                *model.entry(keys.row(row)).or_insert(next)
            });
            prop_assert_eq!(&out, &expected.collect::<Vec<_>>());
            prop_assert_eq!(grouper.len(), model.len());
            if then_take {
                let taken = Block::from_columns(grouper.take_keys().unwrap());
                let taken: HashMap<_, _> = (0..taken.rows).map(|row| (taken.row(row), row as u32)).collect();
                prop_assert_eq!(taken, std::mem::take(&mut model));
            }
        }
    }

    #[test]
    fn finds_exactly_the_keys_given(
        names in prop::collection::vec(prop::sample::select(&TYPES[..]), 0..4),
        (known, other) in (prop::collection::vec(batch(), 0..3), batch()),
    ) {
        let types: Vec<DataType> = names.iter().map(|name| DataType::parse(name).unwrap()).collect();
        let block = |numbers: &[i64]| {
            let columns = types.iter().zip(1..).map(|(data_type, step)| {
                column(data_type, &numbers.iter().map(|number| number / step).collect::<Vec<_>>(), other.1)
            });
            Block::new(columns.collect(), numbers.len())
        };
        let known: Vec<i64> = known.into_iter().flat_map(|batch| batch.0).collect();
        let (keys, asked, mut model) = (block(&known), block(&[&known[..], &other.0].concat()), HashMap::new());
        let (lookup, numbers) = Lookup::new(&types, &keys).unwrap();
        for (row, number) in numbers.into_iter().enumerate() {
            let next = model.len() as u32;
            prop_assert_eq!(number, *model.entry(keys.row(row)).or_insert(next));
        }
        let expected: Vec<u32> = (0..asked.rows).map(|row| model.get(&asked.row(row)).copied().unwrap_or(ABSENT)).collect();
        prop_assert_eq!((lookup.len(), lookup.find(&asked.columns, asked.rows).unwrap()), (model.len(), expected));
    }
}

#[test]
fn keys_whose_hashes_collide_stay_apart() {
    let (mut groups, mut out) = (vec![Vec::new(); 2], Vec::new());
    let mut index = HashIndex::new(&groups);
    index.seed = 0;
    index.number(&vec![vec![0, 9], vec![0, 9]], &mut groups, &mut out);
    assert_eq!(index.find(&vec![vec![1, 9], vec![0, 9]], &groups), [ABSENT, 1]);
    index.number(&vec![vec![1, 0, 2, 1], vec![0; 4]], &mut groups, &mut out);
    assert_ne!(index.seed, 0);
    assert_eq!(out, [2, 0, 3, 2]);

    let mut interner = Interner::new(&DataType::String);
    interner.seed = 0;
    interner.number(&StrColumn::from_iter([""]).into(), &mut out);
    interner.number(&StrColumn::from_iter(["\0", "", "\0\0", "\0"]).into(), &mut out);
    assert_ne!(interner.seed, 0);
    assert_eq!(out, [1, 0, 2, 1]);
}

#[test]
fn finds_only_long_runs() {
    let steps = |length: u32| Column::from((0..400).map(|row| row / length).collect::<Vec<u32>>());
    assert_eq!(long_runs(&[steps(100), steps(150)], 400), Some(vec![0, 100, 150, 200, 300]));
    assert_eq!(long_runs(&[steps(100), steps(3)], 400), None);
}
