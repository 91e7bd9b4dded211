//! Functions of the type JSON: its paths, and the values at them.

use tally_types::json::{Extractor, Leaf, Node, find_leaf, find_object, leaves, type_of};
use tally_types::{Column, ColumnBuilder, DataType, JsonType, Result, StrBuilder, TimeZone};

use crate::call::{Bound, Call, bound, check_size, flat};
use crate::declaration::{Declaration, Nulls, declare};
use crate::operands::{numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("getSubcolumn", subcolumn)
        .takes("(json, path)", 2..=2)
        .nulls(Nulls::Seen)
        .about("`json.path`: the value at a path, or with `^` before it the object below that path.")
        .example(r#"getSubcolumn('{"a":{"b":1},"c":"x"}'::JSON, 'a.b')"#, "1"),
    declare("JSONAllPaths", all_paths)
        .takes("(json)", 1..=1)
        .about("The paths of a value of the type JSON, in order.")
        .example(r#"JSONAllPaths('{"a":{"b":1},"c":"x"}'::JSON)"#, "['a.b','c']"),
    declare("JSONAllPathsWithTypes", all_paths_with_types)
        .takes("(json)", 1..=1)
        .about("A Map from each path to the name of its type.")
        .example(r#"JSONAllPathsWithTypes('{"a":{"b":1},"c":"x"}'::JSON)"#, "{'a.b':'Int64','c':'String'}"),
];

/// Takes a subcolumn out of a flat column of objects.
type Picker = Box<dyn Fn(&Column) -> Result<Column> + Send + Sync>;

/// Of one object, or of each in an array.
pub(crate) fn subcolumn(call: &Call) -> Bound {
    let (result, pick) = picker(call, call.type_of(0), call.text(1)?)?;
    bound(result, move |args, _| pick(&args[0].flatten()))
}

fn picker(call: &Call, from: &DataType, path: &str) -> Result<(DataType, Picker)> {
    match from {
        DataType::Json(json) => match path.strip_prefix('^') {
            Some(prefix) => object_picker(json, prefix.trim_matches('`')),
            None => Ok(leaf_picker(json, path)),
        },
        DataType::Array(element) => {
            let (result, pick) = picker(call, element, path)?;
            let of_elements = move |column: &Column| {
                let arrays = column.arrays()?;
                Ok(Column::array(arrays.offsets.clone(), pick(&arrays.values)?))
            };
            Ok((DataType::array(result), Box::new(of_elements)))
        }
        DataType::Nullable(inner) => {
            let (result, pick) = picker(call, inner, path)?;
            let keeps_nulls = result.can_be_nullable();
            let of_values = move |column: &Column| match column.split_nulls() {
                (Some(nulls), values) if keeps_nulls => Ok(Column::nullable(nulls.clone(), pick(values)?)),
                (_, values) => pick(values),
            };
            Ok((result.nullable(), Box::new(of_values)))
        }
        _ => Err(call.refusal()),
    }
}

fn leaf_picker(json: &JsonType, path: &str) -> (DataType, Picker) {
    let json = json.clone();
    let path = path.as_bytes().to_vec();

    let Some(index) = json.position(&path) else {
        // The text of an untyped value is that of a Dynamic already.
        let pick = move |objects: &Column| {
            let mut nulls = Vec::with_capacity(objects.len());
            let mut values = StrBuilder::default();
            for object in objects.strings()?.iter() {
                let found = find_leaf(Node(object), &json, &path);
                nulls.push(u8::from(found.is_none()));
                values.push(found.map_or(&[], |value| value.0));
            }
            Ok(Column::nullable(nulls, values.finish().into()))
        };
        return (DataType::dynamic(), Box::new(pick));
    };

    // Stored times are numbers, so the zone does not matter.
    let data_type = json.typed_paths()[index].1.clone();
    let extractor = Extractor::strict(&data_type, &TimeZone::UTC);
    let empty = ColumnBuilder::new(&data_type);
    let pick = move |objects: &Column| {
        let mut out = empty.clone();
        for object in objects.strings()?.iter() {
            extractor.push(find_leaf(Node(object), &json, &path), &mut out);
        }
        Ok(out.finish())
    };
    (data_type, Box::new(pick))
}

fn object_picker(json: &JsonType, path: &str) -> Result<(DataType, Picker)> {
    let below = json.below(path)?;
    let result = DataType::Json(below.clone());
    let json = json.clone();
    let path = path.as_bytes().to_vec();

    let pick = move |objects: &Column| {
        let objects = objects.strings()?;
        strings(objects.len(), |row, out| {
            let found = find_object(Node(objects.get(row)), &json, &path);
            out.extend_from_slice(found.map_or(below.default_text(), |object| object.0));
            Ok(())
        })
    };
    Ok((result, Box::new(pick)))
}

/// `empty`, or with `wanted` false `notEmpty`.
pub(crate) fn has_no_paths(wanted: bool) -> Bound {
    flat(DataType::UInt8, move |args, rows| {
        let objects = args[0].strings()?;
        numbers(rows, |row| u8::from(Node(objects.get(row)).members().next().is_none() == wanted))
    })
}

fn json_argument(call: &Call) -> Result<JsonType> {
    let DataType::Json(json) = call.type_of(0) else { return Err(call.refusal()) };
    Ok(json.clone())
}

/// An array of strings for each object, with one for each of its paths.
fn describe_paths(objects: &Column, json: &JsonType, describe: impl Fn(Leaf) -> Vec<u8>) -> Result<Column> {
    let mut offsets = vec![0];
    let mut texts = StrBuilder::default();
    for object in objects.strings()?.iter() {
        for leaf in leaves(Node(object), json)? {
            texts.push(&describe(leaf));
        }
        check_size(texts.bytes.len() as u128)?;
        offsets.push(texts.len() as u64);
    }
    Ok(Column::array(offsets, texts.finish().into()))
}

fn all_paths(call: &Call) -> Bound {
    let json = json_argument(call)?;
    flat(DataType::array(DataType::String), move |args, _| describe_paths(&args[0], &json, |leaf| leaf.path))
}

fn all_paths_with_types(call: &Call) -> Bound {
    let json = json_argument(call)?;
    flat(DataType::Map(Box::new(DataType::String), Box::new(DataType::String)), move |args, _| {
        let paths = describe_paths(&args[0], &json, |leaf| leaf.path)?;
        let types = describe_paths(&args[0], &json, |leaf| match leaf.typed {
            Some(index) => json.typed_paths()[index].1.to_string().into(),
            None => type_of(leaf.value).to_string().into(),
        })?;
        crate::arrays::columns::zip(&[paths, types])
    })
}
