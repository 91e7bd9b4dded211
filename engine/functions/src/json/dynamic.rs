//! Functions of the type Dynamic. Any ordinary function takes it too, and runs once for each type among the rows.

use std::collections::HashMap;

use tally_types::json::{Extractor, Kind, Node, type_of};
use tally_types::{Column, ColumnBuilder, DataType, Error, Result, Settings, TimeZone};

use crate::call::{Arg, Bound, Call, bound};
use crate::declaration::{Declaration, Nulls, declare};
use crate::operands::strings;
use crate::{cast, resolve};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("dynamicType", type_name)
        .takes("(dynamic)", 1..=1)
        .nulls(Nulls::Seen)
        .about("The name of a Dynamic value's own type, or `None` for NULL.")
        .example(r#"dynamicType(getSubcolumn('{"a":{"b":1},"c":"x"}'::JSON, 'c'))"#, "String"),
    declare("dynamicElement", element)
        .takes("(dynamic, type)", 2..=2)
        .nulls(Nulls::Seen)
        .reads_zone()
        .about("`dynamic.:Type`: the value if it is of that type, and otherwise NULL or an empty array.")
        .example(r#"dynamicElement(getSubcolumn('{"a":{"b":1},"c":"x"}'::JSON, 'a.b'), 'Int64')"#, "1"),
];

/// One row of a Dynamic column in any encoding.
fn value_at(column: &Column, row: usize) -> Result<Node<'_>> {
    let (column, row) = column.locate(row);
    Ok(Node(if column.is_null(row) { &[] } else { column.split_nulls().1.strings()?.get(row) }))
}

fn type_name(call: &Call) -> Bound {
    call.require(call.type_of(0).is_dynamic())?;
    bound(DataType::String, |args, rows| {
        strings(rows, |row, out| {
            match type_of(value_at(&args[0], row)?) {
                DataType::Nothing => out.extend(b"None"),
                own => out.extend(own.to_string().bytes()),
            }
            Ok(())
        })
    })
}

/// Whether a value counts as one of the `wanted` type. A string may also be a date or a time, if it reads as one.
fn is_of_type(value: Node, wanted: &DataType) -> bool {
    fn is_alike(own: &DataType, wanted: &DataType) -> bool {
        match (own.base(), wanted.base()) {
            (DataType::Array(own), DataType::Array(wanted)) => is_alike(own, wanted),
            (DataType::Json(_), DataType::Json(_)) => true,
            (own, wanted) => own == wanted,
        }
    }
    if wanted.is_date_or_time() { value.kind() == Kind::String } else { is_alike(&type_of(value), wanted) }
}

fn element(call: &Call) -> Bound {
    let wanted = DataType::parse(call.text(1)?)?;
    let mut from = call.type_of(0);
    let mut result = wanted.nullable();
    let extractor = Extractor::strict(&result, &call.settings.session_timezone);
    let empty = ColumnBuilder::new(&result);

    // The paths of an array of objects are arrays of Dynamic.
    while let DataType::Array(element) = from {
        from = element;
        result = DataType::array(result);
    }
    call.require(from.is_dynamic())?;

    bound(result, move |args, _| {
        under_arrays(&args[0].flatten(), &|values| {
            let mut out = empty.clone();
            for row in 0..values.len() {
                extractor.push(Some(value_at(values, row)?).filter(|value| is_of_type(*value, &wanted)), &mut out);
            }
            Ok(out.finish())
        })
    })
}

fn under_arrays(column: &Column, convert: &dyn Fn(&Column) -> Result<Column>) -> Result<Column> {
    match column {
        Column::Array(arrays) => Ok(Column::array(arrays.offsets.clone(), under_arrays(&arrays.values, convert)?)),
        values => convert(values),
    }
}

/// The rows in which each of some Dynamic columns has one type.
pub(crate) struct TypedRows {
    pub rows: Vec<u32>,
    /// For each column, that type and the values as it.
    pub columns: Vec<(DataType, Column)>,
}

/// Computes a column of `result` a group of rows at a time. A row with a NULL gets the result's default.
pub(crate) fn by_own_types(
    columns: &[&Column],
    result: &DataType,
    compute: &mut dyn FnMut(TypedRows) -> Result<Column>,
) -> Result<Column> {
    let row_count = columns[0].len();
    let mut groups: Vec<(Vec<DataType>, Vec<u32>)> = Vec::new();
    #[expect(clippy::mutable_key_type, reason = "the caches inside a type have no say in its hash")]
    let mut group_of: HashMap<Vec<DataType>, usize> = HashMap::new();
    let mut types = Vec::new();
    let mut group = 0;
    for row in 0..row_count {
        types.clear();
        for column in columns {
            types.push(type_of(value_at(column, row)?));
        }
        if types.contains(&DataType::Nothing) {
            continue;
        }

        // A row usually has the types of the one before it, which spares a lookup.
        if groups.get(group).is_none_or(|(known, _)| *known != types) {
            group = *group_of.entry(types.clone()).or_insert(groups.len());
            if group == groups.len() {
                groups.push((types.clone(), Vec::new()));
            }
        }
        groups[group].1.push(row as u32);
    }

    // The groups' results are laid end to end, after one default.
    let mut results = ColumnBuilder::new(result);
    results.push_value(&result.default_value());
    let mut sources = vec![0; row_count];
    for (types, rows) in groups {
        for (&row, source) in rows.iter().zip(results.len() as u32..) {
            sources[row as usize] = source;
        }

        let mut typed = Vec::new();
        for (column, data_type) in columns.iter().zip(types) {
            let values = read_as(column, &rows, &data_type)?;
            typed.push((data_type, values));
        }
        let count = rows.len();
        results.extend(&compute(TypedRows { rows, columns: typed })?, 0..count)?;
    }
    Ok(results.finish().take(&sources))
}

fn read_as(column: &Column, rows: &[u32], own_type: &DataType) -> Result<Column> {
    let extractor = Extractor::lenient(own_type, &TimeZone::UTC);
    let mut out = ColumnBuilder::new(own_type);
    for &row in rows {
        extractor.push(Some(value_at(column, row as usize)?), &mut out);
    }
    Ok(out.finish())
}

/// The arguments, with the next of `types` in place of each Dynamic.
fn with_types(args: &[Arg], mut types: impl Iterator<Item = DataType>) -> Vec<Arg> {
    let replaced = |arg: &Arg| if arg.data_type.is_dynamic() { types.next().map(Arg::from) } else { Some(arg.clone()) };
    args.iter().filter_map(replaced).collect()
}

/// The one type that a function gives for every type that it takes, or else Dynamic.
fn result_over_dynamic(declaration: &Declaration, args: &[Arg], settings: &Settings) -> Result<DataType> {
    use DataType::{Float64, Int64, String};
    let arrays = [Int64, String].map(|element| DataType::array(element.nullable()));

    let mut results = Vec::new();
    let mut refusal = Error::internal("no type was tried");
    for own in [Int64, Float64, String].into_iter().chain(arrays) {
        match resolve(declaration.name, &with_types(args, std::iter::repeat(own)), settings) {
            Ok(function) => results.push(function.result_type().deeply_plain()),
            Err(error) => refusal = error,
        }
    }

    let first = results.first().ok_or(refusal)?;
    let is_conversion = declaration.nulls == Nulls::PropagateAtAnyArity;
    Ok(if results.iter().any(|other| other.base() != first.base()) {
        DataType::dynamic()
    } else if is_conversion && !results.iter().any(DataType::is_nullable) {
        // As in ClickHouse, `toString` and `toInt64` turn NULL into their default.
        first.clone()
    } else {
        first.nullable()
    })
}

/// Binds a function that does not see NULLs to arguments of which some are Dynamic.
pub(crate) fn bind_over_dynamic(declaration: &'static Declaration, args: &[Arg], settings: &Settings) -> Bound {
    let result = result_over_dynamic(declaration, args, settings)?;
    let args = args.to_vec();
    let settings = settings.clone();

    bound(result.clone(), move |columns, _| {
        let paired = || args.iter().map(|arg| arg.data_type.is_dynamic()).zip(columns);
        let dynamic: Vec<&Column> = paired().filter(|(is_dynamic, _)| *is_dynamic).map(|(_, column)| column).collect();

        by_own_types(&dynamic, &result, &mut |group| {
            let (types, typed): (Vec<DataType>, Vec<Column>) = group.columns.into_iter().unzip();
            let function = resolve(declaration.name, &with_types(&args, types.into_iter()), &settings)?;

            let mut typed = typed.into_iter();
            let mut given = Vec::new();
            for (is_dynamic, column) in paired() {
                given.extend(if is_dynamic { typed.next() } else { Some(column.take(&group.rows)) });
            }
            let computed = function.call(&given, group.rows.len())?;
            cast(&computed, function.result_type(), &result, &settings.session_timezone)
        })
    })
}
