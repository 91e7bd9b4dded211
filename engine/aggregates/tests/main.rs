use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tally_aggregates::{AccumulatorSet, AggregateFunction, Bitmap, Feed, Groups, declarations, resolve, write_bitmaps};
use tally_types::key::mix;
use tally_types::{AggregateSignature, Code, Column, DataType, StrColumn, Value};

fn function(name: &str, parameters: &[Value], types: &[&str]) -> tally_types::Result<AggregateFunction> {
    let arguments = types.iter().map(|text| DataType::parse(text).unwrap()).collect();
    resolve(&AggregateSignature { name: name.into(), parameters: parameters.to_vec(), arguments })
}

fn result_of(name: &str, parameters: &[Value], types: &[&str], args: &[Column]) -> Value {
    let function = function(name, parameters, types).unwrap();
    let mut accumulator = function.accumulator();
    accumulator.resize(1);
    for start in (0..args[0].len()).step_by(5000) {
        let batch: Vec<Column> = args.iter().map(|arg| arg.slice(start..arg.len().min(start + 5000))).collect();
        accumulator.update(Groups::One(batch[0].len()), &batch).unwrap();
    }
    let states = accumulator.take_states().unwrap();
    assert!(states.byte_size() < 1 << 20, "the state of {name} is not bounded");
    function.finish(&states).unwrap().value(0)
}

/// Arrays in one row have equal lengths, whatever the `salt`.
fn value(data_type: &DataType, seed: u64, salt: u64) -> Value {
    let number = mix(seed ^ salt << 32) % 7;
    match data_type {
        DataType::Nullable(_) if number == 0 => Value::Null,
        DataType::Nullable(inner) => value(inner, seed, salt + 1),
        DataType::Array(inner) => Value::Array((0..seed % 3).map(|at| value(inner, seed, salt + 10 + at)).collect()),
        DataType::Map(..) => value(&DataType::array(data_type.element().unwrap()), seed, salt),
        DataType::Tuple(fields) => {
            Value::Tuple(fields.iter().map(|field| value(&field.data_type, seed, salt)).collect())
        }
        DataType::AggregateFunction(_) => {
            write_bitmaps([Ok(Bitmap::from_iter([number, 9]))].into_iter()).unwrap().value(0)
        }
        DataType::String => "ab".repeat(number as usize).into(),
        _ => number.into(),
    }
}

const ARGUMENTS: &[&[&str]] = &[
    &["Int32"],
    &["Nullable(Float64)"],
    &["Decimal(20, 0)"],
    &["String"],
    &["String", "UInt8"],
    &["Int64", "Nullable(UInt8)"],
    &["UInt16", "String"],
    &["Array(Nullable(Int8))"],
    &["Array(String)", "Array(UInt32)"],
    &["UInt8", "UInt8"],
    &["Map(String, Int32)"],
    &["AggregateFunction(groupBitmap, UInt8)"],
];

/// Every function, bare and under each combinator, with each list of arguments that it takes.
fn catalogue() -> Vec<AggregateFunction> {
    let mut all = Vec::new();
    for declaration in declarations() {
        let stem = declaration.name;
        let usage = declaration.signature;
        let before = all.len();
        let parameters = match usage {
            _ if usage.contains("level") => vec![0.3.into()],
            _ if usage.contains("(n)") => vec![3.into()],
            _ if usage.contains("window") => vec![3.into()],
            _ if usage.contains("pattern") => vec!["(?1).*(?1)".into()],
            _ if usage.contains("wanted_keys") => vec![Value::Array(vec!["ab".into(), "".into()])],
            _ => Vec::new(),
        };
        for suffix in ["", "If", "Array", "Distinct", "OrNull", "OrDefault", "ForEach"] {
            all.extend(ARGUMENTS.iter().flat_map(|types| function(&format!("{stem}{suffix}"), &parameters, types)));
        }
        assert!(all.len() > before, "{stem} is not tested");
    }

    // The combinators that keep a state for each key treat every function alike.
    for stem in ["count", "avg", "uniqExact", "groupArray"] {
        for (suffix, parameters) in
            [("Map", vec![]), ("ArgMax", vec![]), ("Resample", vec![1.into(), 6.into(), 2.into()])]
        {
            let before = all.len();
            all.extend(ARGUMENTS.iter().flat_map(|types| function(&format!("{stem}{suffix}"), &parameters, types)));
            assert!(all.len() > before, "{stem}{suffix} is not tested");
        }
    }
    all
}

/// Equal, except that the running means of the `Stable` functions round differently for each split.
fn alike(function: &AggregateFunction, a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::Float(a), Value::Float(b)) if function.signature.name.contains("Stable") && a.is_finite() => {
            (a - b).abs() < 1e-9
        }
        (Value::Array(a), Value::Array(b)) => a.len() == b.len() && a.iter().zip(b).all(|(a, b)| alike(function, a, b)),
        _ => a == b,
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 6, rng_seed: RngSeed::Fixed(3), ..ProptestConfig::default() })]

    #[test]
    fn any_split_into_states_merges_to_the_same_result(
        parts in prop::collection::vec(prop::collection::vec((0..3u32, 0..1000u64), 0..12), 1..5),
    ) {
        for function in catalogue() {
            let states = |rows: &[(u32, u64)]| {
                let column = |(data_type, salt): (&DataType, u64)| {
                    Column::from_values(data_type, &rows.iter().map(|row| value(data_type, row.1, salt)).collect::<Vec<_>>())
                };
                let args: Vec<Column> = function.signature.arguments.iter().zip(0..).map(column).collect();
                function.accumulate(&rows.iter().map(|row| row.0).collect::<Vec<_>>(), 4, &args).unwrap()
            };
            let mut merged = function.accumulator();
            merged.resize(4);
            for part in &parts {
                let stored = function.deserialize(&function.serialize(&states(part))).unwrap();
                merged.merge(Groups::Each(&[0, 1, 2, 3]), &stored).unwrap();
            }
            let results = |states: Column| Value::Array(function.finish(&states).unwrap().values().collect());
            let of_parts = results(merged.take_states().unwrap());
            let of_whole = results(states(&parts.concat()));
            prop_assert!(alike(&function, &of_parts, &of_whole), "{}: {:?} {:?}", function.signature, of_parts, of_whole);
        }
    }
}

#[test]
fn long_batches_fold_alike_however_their_groups_are_given() {
    let (bounds, run_groups) = ([0, 3, 1500, 1501, 5003], [2, 0, 1, 2]);
    let runs = Groups::Runs { bounds: &bounds, groups: &run_groups };
    let (each, values) = (runs.numbers(), (0..5003).map(|row| mix(row) as i32).collect::<Vec<_>>());
    for name in ["count", "sum", "min", "max", "groupBitXor", "anyLast"] {
        let function = function(name, &[], &["Int32"]).unwrap();
        let results = |count: usize, batches: &[(Groups, &[i32])]| {
            let mut accumulator = function.accumulator();
            accumulator.resize(count);
            batches.iter().for_each(|(groups, values)| accumulator.update(*groups, &[values.to_vec().into()]).unwrap());
            function.finish(&accumulator.take_states().unwrap()).unwrap().slice(0..4)
        };
        let small: Vec<_> = each.chunks(10).map(Groups::Each).zip(values.chunks(10)).collect();
        for (count, groups) in [(4, runs), (4, Groups::Each(&each)), (1000, Groups::Each(&each))] {
            assert_eq!(results(count, &[(groups, &values)]), results(4, &small), "{name}");
        }
    }
}

#[test]
fn an_accumulator_set_gives_what_its_functions_give_alone() {
    let names = ["sum", "count", "avg", "max", "sumOrNull", "sumWithOverflow", "avgOrNull", "sumDistinct"];
    let types = ["Int8", "Float32", "Int32", "UInt32", "Int64", "Float64", "Nullable(UInt64)", "Decimal(9, 0)"];
    let all: Vec<_> = types.iter().flat_map(|of| names.map(|name| function(name, &[], &[of]).unwrap())).collect();
    let each: Vec<u32> = (0..1500).map(|row| mix(row) as u32 % 5).collect();
    let values: Vec<Value> = (0..1500).map(|row| Value::from(mix(row) as i8)).collect();
    let args = |function: &AggregateFunction| vec![Column::from_values(&function.signature.arguments[0], &values)];
    for groups in [Groups::Each(&each), Groups::One(1500), Groups::Runs { bounds: &[0, 9, 1500], groups: &[4, 1] }] {
        for functions in (1..6).map(|count| &all[..count]).chain([&all[8..11], &all]) {
            let (mut set, count) = (AccumulatorSet::new(functions), if functions.len() == 3 { 20_000 } else { 5 });
            set.resize(count);
            set.add(groups, &Vec::from_iter(functions.iter().map(args).map(Feed::Arguments))).unwrap();
            let states = Vec::from_iter(set.take_states().unwrap().into_iter().map(Feed::States));
            set.resize(count);
            set.add(Groups::Each(&Vec::from_iter(0..count as u32)), &states).unwrap();
            for (function, states) in functions.iter().zip(set.take_states().unwrap()) {
                let alone = function.accumulate(&groups.numbers(), count, &args(function)).unwrap();
                assert!(states == alone, "{}", function.signature);
            }
        }
    }
}

#[test]
fn damaged_states_are_refused_or_read_but_never_panic() {
    for function in catalogue() {
        let column = |data_type| Column::from_values(data_type, &[1, 2, 5].map(|seed| value(data_type, seed, 0)));
        let args: Vec<Column> = function.signature.arguments.iter().map(column).collect();
        let stored = function.serialize(&function.accumulate(&[0; 3], 1, &args).unwrap());
        let bytes = stored.strings().unwrap().get(0);
        let read = |bytes: &[u8]| {
            let (states, mut merged) =
                (function.deserialize(&StrColumn::from_iter([bytes; 2]).into())?, function.accumulator());
            merged.resize(1);
            merged.merge(Groups::One(2), &states)?;
            function.finish(&states).and(function.finish(&merged.take_states()?))
        };
        assert_eq!(read(&[&[3], &bytes[1..]].concat()).unwrap_err().code, Code::UNKNOWN_FORMAT_VERSION);
        assert_eq!(read(&bytes[..bytes.len() - 1]).unwrap_err().code, Code::INCORRECT_DATA);
        assert!(read(&[]).is_ok());
        for at in (1..bytes.len()).filter(|at| *at < 4 || at % 8 == 1) {
            let _ = read(&[&bytes[..at], &[0xff], &bytes[at + 1..]].concat());
        }
    }
}

#[test]
fn uniq_is_exact_and_then_close() {
    let uniq = |count: u64| result_of("uniq", &[], &["UInt64"], &[Vec::from_iter(0..count).into()]).as_f64().unwrap();
    assert_eq!(uniq(65_536), 65_536.0);
    for count in [65_537, 300_000] {
        assert!((uniq(count) / count as f64 - 1.0).abs() < 0.02);
    }
}

fn stored_state(name: &str, numbers: std::ops::Range<u64>) -> Column {
    let function = function(name, &[], &["UInt64"]).unwrap();
    let rows = Vec::from_iter(numbers);
    function.serialize(&function.accumulate(&vec![0; rows.len()], 1, &[rows.into()]).unwrap())
}

fn merged_count(name: &str, states: &[Column]) -> f64 {
    let state_type = format!("AggregateFunction({name}, UInt64)");
    result_of(&format!("{name}Merge"), &[], &[&state_type], &[Column::concat(states).unwrap()]).as_f64().unwrap()
}

#[test]
fn sketches_are_small_and_close() {
    for (name, bytes, error) in [("uniqHLL12", 1 << 12, 0.05), ("uniqCombined", 1 << 17, 0.01)] {
        assert_eq!(merged_count(name, &[stored_state(name, 0..bytes / 8)]), (bytes / 8) as f64);
        for count in [600, 20_000, 400_000] {
            let halves = [stored_state(name, 0..count * 2 / 3), stored_state(name, count / 3..count)];
            assert!(halves[0].strings().unwrap().get(0).len() as u64 <= bytes + 16, "{name} of {count}");
            assert!((merged_count(name, &halves) / count as f64 - 1.0).abs() < error, "{name} of {count}");
        }
    }
}

/// In version 1, both had the states of `uniq`.
#[test]
fn sketches_merge_their_states_of_version_1() {
    for name in ["uniqHLL12", "uniqCombined"] {
        assert_eq!(merged_count(name, &[stored_state("uniq", 0..200), stored_state(name, 100..300)]), 300.0);
        let mixed = [stored_state(name, 200_000..400_000), stored_state("uniq", 0..300_000)];
        assert!((merged_count(name, &mixed) / 400_000.0 - 1.0).abs() < 0.05, "{name}");
    }
}

#[test]
fn a_rising_counter_is_summed_exactly_in_any_order() {
    let mut times = Vec::from_iter(0..100_000u64);
    times.sort_by_key(|&time| mix(time));
    let readings: Vec<u64> = times.iter().map(|time| 3 * time).collect();
    assert_eq!(result_of("deltaSumTimestamp", &[], &["UInt64"; 2], &[readings.into(), times.into()]), 299_997.into());
}

#[test]
fn estimated_quantiles_are_close() {
    let values: Column = (0..200_000u32).collect::<Vec<_>>().into();
    for (name, level, error) in
        [("quantile", 0.9, 0.01), ("quantileTDigest", 0.5, 0.005), ("quantileTDigest", 0.999, 1e-4)]
    {
        let found = result_of(name, &[level.into()], &["UInt32"], std::slice::from_ref(&values)).as_f64().unwrap();
        assert!((found / 200_000.0 - level).abs() < error, "{name}({level}) is {found}");
    }
}

#[test]
fn top_k_finds_the_common_among_the_unique() {
    let values: Vec<u64> = (0..150_000).map(|row| if row % 100 < 3 { row % 100 / 2 } else { row + 2 }).collect();
    assert_eq!(result_of("topK", &[2.into()], &["UInt64"], &[values.into()]), Value::Array(vec![0.into(), 1.into()]));
}

#[test]
fn the_compensated_sum_keeps_what_rounding_drops() {
    assert_eq!(result_of("sumKahan", &[], &["Float64"], &[vec![1.0, 1e100, 1.0, -1e100].into()]), 2.0.into());
}

#[test]
fn nan_loses_to_any_number() {
    let values: Column = vec![f64::NAN, 2.0, f64::NAN, -1.0, f64::NAN].into();
    let rows: Column = vec![0u8, 1, 2, 3, 4].into();
    for (name, extreme, row) in [("Min", -1.0, 3), ("Max", 2.0, 1)] {
        assert_eq!(result_of(name, &[], &["Float64"], std::slice::from_ref(&values)), extreme.into());
        assert_eq!(
            result_of(&format!("arg{name}"), &[], &["UInt8", "Float64"], &[rows.clone(), values.clone()]),
            row.into()
        );
    }
}

#[test]
fn a_map_state_grows_with_its_keys_and_not_its_rows() {
    let arrays = |values: Vec<u32>| Column::array(Vec::from_iter(0..=200_000u64), values.into());
    let args = [arrays((0..200_000).map(|row| 1 - row % 2).collect()), arrays(vec![1; 200_000])];
    let pair = |a: u32, b: u32| Value::Array(vec![a.into(), b.into()]);
    assert_eq!(
        result_of("sumMap", &[], &["Array(UInt32)"; 2], &args),
        Value::Tuple(vec![pair(0, 1), pair(100_000, 100_000)])
    );
}
