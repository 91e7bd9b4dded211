//! Making tuples and maps, and taking them apart. A map's column is an array of tuples of a key and a value.

use tally_types::{Column, DataType, Result, Value, error};

use crate::arrays::columns::{of_columns, zip};
use crate::call::{Bound, Call, bound, constant, flat};
use crate::declaration::{Declaration, Literals, MANY, Nulls, declare};
use crate::logic::conditional::common_type;
use crate::predicate::Derivation;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("tuple", tuple)
        .takes("([x, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .literals(Literals::TupleMembers)
        .about("`(a, b)`.")
        .example("tuple(1, 'a')", "(1,'a')"),
    declare("tupleElement", tuple_element)
        .takes("(t, member[, otherwise])", 2..=3)
        .nulls(Nulls::Seen)
        .about("`t.1` or `t.name`, also of each tuple in an array.")
        .example("tupleElement((1, 'a'), 2)", "a"),
    declare("map", map)
        .takes("([key, value, ...])", 0..=MANY)
        .nulls(Nulls::Seen)
        .literals(Literals::MapEntries)
        .about("A Map of the pairs.")
        .example("map('a', 1, 'b', 2)", "{'a':1,'b':2}"),
    declare("mapKeys", |call| map_side(call, 0))
        .aliases(&["map_keys"])
        .takes("(m)", 1..=1)
        .derives(Derivation::MapKeys)
        .about("A map's keys, as an array.")
        .example("mapKeys(map('a', 1, 'b', 2))", "['a','b']"),
    declare("mapValues", |call| map_side(call, 1))
        .aliases(&["map_values"])
        .takes("(m)", 1..=1)
        .derives(Derivation::MapValues)
        .about("A map's values, as an array.")
        .example("mapValues(map('a', 1, 'b', 2))", "[1,2]"),
];

fn tuple(call: &Call) -> Bound {
    let result = DataType::tuple(call.declared.iter().map(|arg| arg.data_type.clone()));
    bound(result, |args, rows| Ok(Column::tuple(args.to_vec(), rows)))
}

/// One member of the tuples, under however many arrays.
fn member(column: &Column, index: usize) -> Result<Column> {
    match column {
        Column::Array(array) => Ok(Column::array(array.offsets.clone(), member(&array.values, index)?)),
        tuples => Ok(tuples.fields()?[index].clone()),
    }
}

fn tuple_element(call: &Call) -> Bound {
    if call.types()[..2].contains(&DataType::null()) {
        return constant(DataType::null(), None::<u8>);
    }

    let mut tuple = call.declared[0].data_type.plain();
    let mut array_depth = 0;
    while let DataType::Array(element) = tuple {
        tuple = element;
        array_depth += 1;
    }
    if *tuple == DataType::Nothing {
        return bound(call.type_of(0).clone(), |args, _| Ok(args[0].clone()));
    }
    if matches!(tuple.base(), DataType::Json(_)) {
        return crate::json::objects::subcolumn(call);
    }
    let DataType::Tuple(fields) = tuple else { return Err(call.refusal()) };

    // A number counts from 1, or from the end if it is negative.
    let index = match call.constant(1)? {
        Value::Int(number) => {
            let number: i64 = number.saturate();
            let from_zero = if number < 0 { fields.len() as i64 + number } else { number - 1 };
            usize::try_from(from_zero).ok().filter(|index| *index < fields.len())
        }
        name => fields.iter().position(|field| field.name.is_some() && field.name.as_deref() == name.as_str()),
    };
    let Some(index) = index else {
        let otherwise =
            call.args.get(2).ok_or_else(|| error!(NOT_FOUND_COLUMN_IN_BLOCK, "{tuple} has no such member"))?;
        return bound(otherwise.data_type.clone(), |args, _| Ok(args[2].clone()));
    };

    let mut result = fields[index].data_type.clone();
    for _ in 0..array_depth {
        result = DataType::array(result);
    }
    flat(result, move |args, _| member(&args[0], index))
}

fn map(call: &Call) -> Bound {
    let common_from = |first: usize| common_type(&call.args.iter().skip(first).step_by(2).collect::<Vec<_>>());
    let key_type = common_from(0)?;
    let value_type = common_from(1)?;
    call.require(call.args.len().is_multiple_of(2) && !key_type.is_nullable())?;

    let declared_key = call.declared_like(&key_type, 0, 2);
    let declared_value = call.declared_like(&value_type, 1, 2);
    let result = DataType::Map(Box::new(declared_key), Box::new(declared_value));
    let targets = [&key_type, &value_type].into_iter().cycle().take(call.args.len()).cloned().collect();

    let kernel = flat(result, move |args, rows| {
        let keys: Vec<Column> = args.iter().step_by(2).cloned().collect();
        let values: Vec<Column> = args.iter().skip(1).step_by(2).cloned().collect();
        zip(&[of_columns(&keys, &key_type, rows)?, of_columns(&values, &value_type, rows)?])
    });
    call.with_casts(targets, kernel)
}

/// Member 0 of a map's pairs is the key, and member 1 the value.
fn map_side(call: &Call, index: usize) -> Bound {
    call.require(matches!(call.type_of(0), DataType::Map(..)))?;
    let result = DataType::array(call.type_of(0).members()[index].clone());
    flat(result, move |args, _| member(&args[0], index))
}
