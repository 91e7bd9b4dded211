//! Functions that match the elements of arrays with each other. Here NULL equals NULL.

use tally_types::key_index::{ABSENT, KeyIndex};
use tally_types::{ArrayColumn, Column, DataType, Result, Value};

use super::columns::zip;
use crate::call::{Bound, Call, constant, flat};
use crate::cast::cast;
use crate::common_supertype;
use crate::declaration::{Declaration, Literals, MANY, declare};
use crate::operands::{arrays, numbers};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("arrayIntersect", intersect)
        .takes("(a, ...)", 1..=MANY)
        .about("The elements that all the arrays have, once each, in the order of the first.")
        .example("arrayIntersect([1, 2, 3], [3, 1])", "[1,3]"),
    declare("arrayUnion", union)
        .takes("(a, ...)", 1..=MANY)
        .about("The elements that any of the arrays has, once each, in the order of first appearance.")
        .example("arraySort(arrayUnion([1, 2], [2, 3]))", "[1,2,3]"),
    declare("arrayEnumerateDense", enumerate_dense)
        .takes("(a, ...)", 1..=MANY)
        .about("For each element, the number of its value in the order of first appearance.")
        .example("arrayEnumerateDense([7, 9, 7, 8])", "[1,2,1,3]"),
    declare("hasSubstr", has_run)
        .takes("(a, b)", 2..=2)
        .literals(Literals::Compared)
        .about("Whether the elements of `b` are in `a`, in order and side by side.")
        .example("hasSubstr([1, 2, 3], [2, 3])", "1"),
];

/// Each element together with its row, so that one index serves all the arrays of a batch.
fn keys_of(array: &ArrayColumn) -> [Column; 2] {
    [array.element_rows().into(), (*array.values).clone()]
}

/// A type that holds whatever is a value of all the given types.
fn shared_type(types: &[DataType], common: &DataType) -> DataType {
    let narrowest = types.iter().map(DataType::base).filter(|given| given.is_integer() || given.is_float());
    let narrowest = narrowest.min_by_key(|given| (given.is_float(), !given.is_unsigned(), given.fixed_width()));
    let shared = narrowest.unwrap_or(common.base());
    if types.iter().all(DataType::is_nullable) { shared.nullable() } else { shared.clone() }
}

fn intersect(call: &Call) -> Bound {
    call.expect("a")?;
    let elements = call.elements(0..call.args.len())?;
    if elements.contains(&DataType::Nothing) {
        return constant(DataType::array(DataType::Nothing), Value::Array(Vec::new()));
    }

    let common = common_supertype(&elements)?;
    let result = DataType::array(shared_type(&elements, &common));
    let given = DataType::array(common.clone());
    let targets = vec![given.clone(); call.args.len()];
    let zone = call.settings.session_timezone.clone();

    let kernel =
        flat(result.clone(), move |args, rows| cast(&shared_elements(args, rows, &common)?, &given, &result, &zone));
    call.with_casts(targets, kernel)
}

fn shared_elements(args: &[Column], rows: usize, element: &DataType) -> Result<Column> {
    let first = args[0].arrays()?;
    let mut index = KeyIndex::new(&[DataType::UInt32, element.clone()]);
    let key_numbers = index.insert(&keys_of(first), first.values.len())?;

    // For each key, how many of the other arrays have had it without a gap.
    let mut streaks = vec![0; index.len()];
    for (earlier, other) in args[1..].iter().enumerate() {
        let other = other.arrays()?;
        for number in index.find(&keys_of(other), other.values.len())? {
            if number != ABSENT && streaks[number as usize] == earlier {
                streaks[number as usize] += 1;
            }
        }
    }

    let mut is_wanted: Vec<bool> = streaks.into_iter().map(|streak| streak == args.len() - 1).collect();
    arrays(&first.values, rows, |row, picks| {
        for at in first.range(row) {
            if std::mem::take(&mut is_wanted[key_numbers[at] as usize]) {
                picks.push(at as u32);
            }
        }
        Ok(())
    })
}

fn union(call: &Call) -> Bound {
    call.expect("a")?;
    let element = common_supertype(&call.elements(0..call.args.len())?)?;
    let result = DataType::array(element.clone());
    if element == DataType::Nothing {
        return constant(result, Value::Array(Vec::new()));
    }

    let concat = call.other("arrayConcat", &vec![&result; call.args.len()])?;
    let kernel = flat(result.clone(), move |args, rows| {
        let joined = concat.call(args, rows)?.flatten();
        let all = joined.arrays()?;
        let mut index = KeyIndex::new(&[DataType::UInt32, element.clone()]);
        let key_numbers = index.insert(&keys_of(all), all.values.len())?;

        let mut is_new = vec![true; index.len()];
        arrays(&all.values, rows, |row, picks| {
            let firsts = all.range(row).filter(|&at| std::mem::take(&mut is_new[key_numbers[at] as usize]));
            picks.extend(firsts.map(|at| at as u32));
            Ok(())
        })
    });
    call.with_casts(vec![result; call.args.len()], kernel)
}

fn enumerate_dense(call: &Call) -> Bound {
    let element = DataType::tuple(call.elements(0..call.args.len())?);
    flat(DataType::array(DataType::UInt32), move |args, _| {
        let zipped = zip(args)?;
        let array = zipped.arrays()?;
        let mut index = KeyIndex::new(&[DataType::UInt32, element.clone()]);
        let key_numbers = index.insert(&keys_of(array), array.values.len())?;

        // Keys are numbered as they appear, so those of one row follow on from that of its first element.
        let mut dense = Vec::with_capacity(key_numbers.len());
        for range in array.ranges() {
            dense.extend(range.clone().map(|at| key_numbers[at] - key_numbers[range.start] + 1));
        }
        Ok(Column::array(array.offsets.clone(), dense.into()))
    })
}

fn has_run(call: &Call) -> Bound {
    call.expect("a")?;
    let common = common_supertype(&call.types())?;
    let kernel = flat(DataType::UInt8, |args, rows| {
        let whole = args[0].arrays()?;
        let run = args[1].arrays()?;
        numbers(rows, |row| {
            let within = whole.range(row);
            let Some(spare) = within.len().checked_sub(run.range(row).len()) else { return 0 };
            let starts_at = |start: usize| {
                (start..).zip(run.range(row)).all(|(a, b)| whole.values.compare(a, &run.values, b).is_eq())
            };
            u8::from((within.start..=within.start + spare).any(starts_at))
        })
    });
    call.with_casts(vec![common; 2], kernel)
}
