//! `JSONExtract` and its relatives, which take a value out of JSON text.

use tally_types::json::{Extractor, Kind, Member, Node, write_compact};
use tally_types::text::PrintOptions;
use tally_types::{ColumnBuilder, DataType, Result, bail};

use super::lookup::{Keys, of_member};
use crate::call::{Bound, Call};
use crate::declaration::{Declaration, MANY, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("JSONExtract", |call| typed(call, Keys::Exact))
        .takes("(json[, key or position, ...], type)", 2..=MANY)
        .reads_zone()
        .about("The value as the named type, or that type's default if it is missing or does not fit.")
        .example(r#"JSONExtract('{"a":[1,2]}', 'a', 'Array(UInt8)')"#, "[1,2]"),
    declare("JSONExtractString", |call| string(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("A string without its quotes, or another value as JSON. NULL gives an empty string.")
        .example(r#"JSONExtractString('{"a":"x"}', 'a')"#, "x"),
    declare("JSONExtractInt", |call| int(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("A number, or a string of one, as Int64, or else 0.")
        .example(r#"JSONExtractInt('{"a":[1,-2]}', 'a', 2)"#, "-2"),
    declare("JSONExtractUInt", |call| uint(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("A number, or a string of one, as UInt64, or else 0.")
        .example(r#"JSONExtractUInt('{"a":[1,2]}', 'a', -1)"#, "2"),
    declare("JSONExtractFloat", |call| float(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("A number, or a string of one, as Float64, or else 0.")
        .example(r#"JSONExtractFloat('{"a":1.5}', 'a')"#, "1.5"),
    declare("JSONExtractBool", |call| boolean(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("1 for `true` or an integer other than zero, and otherwise 0.")
        .example(r#"JSONExtractBool('{"a":true}', 'a')"#, "1"),
    declare("JSONExtractRaw", |call| raw(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("The value as JSON without blanks, or an empty string.")
        .example(r#"JSONExtractRaw('{"a": [1, 2]}', 'a')"#, "[1,2]"),
    declare("JSONExtractArrayRaw", |call| raw_elements(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("An array's elements, each as JSON.")
        .example(r#"JSONExtractArrayRaw('{"a":[1,"x"]}', 'a')"#, r#"['1','"x"']"#),
    declare("JSONExtractKeys", |call| keys_of(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("An object's keys.")
        .example(r#"JSONExtractKeys('{"a":{"x":1,"y":2}}', 'a')"#, "['x','y']"),
    declare("JSONExtractKeysAndValues", |call| typed_pairs(call, Keys::Exact))
        .takes("(json[, key or position, ...], type)", 2..=MANY)
        .reads_zone()
        .about("An object's keys and values, for the values that fit the named type.")
        .example(r#"JSONExtractKeysAndValues('{"a":{"x":1,"y":"z"}}', 'a', 'Int8')"#, "[('x',1)]"),
    declare("JSONExtractKeysAndValuesRaw", |call| raw_pairs(call, Keys::Exact))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("An object's keys, each with its value as JSON.")
        .example(r#"JSONExtractKeysAndValuesRaw('{"a":{"x":[1]}}', 'a')"#, "[('x','[1]')]"),
    declare("JSONExtractCaseInsensitive", |call| typed(call, Keys::AnyCase))
        .takes("(json[, key or position, ...], type)", 2..=MANY)
        .reads_zone()
        .about("`JSONExtract`, with keys in any case.")
        .example(r#"JSONExtractCaseInsensitive('{"a":[1,2]}', 'A', 'Array(UInt8)')"#, "[1,2]"),
    declare("JSONExtractStringCaseInsensitive", |call| string(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractString`, with keys in any case.")
        .example(r#"JSONExtractStringCaseInsensitive('{"a":"x"}', 'A')"#, "x"),
    declare("JSONExtractIntCaseInsensitive", |call| int(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractInt`, with keys in any case.")
        .example(r#"JSONExtractIntCaseInsensitive('{"a":[1,-2]}', 'A', 2)"#, "-2"),
    declare("JSONExtractUIntCaseInsensitive", |call| uint(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractUInt`, with keys in any case.")
        .example(r#"JSONExtractUIntCaseInsensitive('{"a":[1,2]}', 'A', -1)"#, "2"),
    declare("JSONExtractFloatCaseInsensitive", |call| float(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractFloat`, with keys in any case.")
        .example(r#"JSONExtractFloatCaseInsensitive('{"a":1.5}', 'A')"#, "1.5"),
    declare("JSONExtractBoolCaseInsensitive", |call| boolean(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractBool`, with keys in any case.")
        .example(r#"JSONExtractBoolCaseInsensitive('{"a":true}', 'A')"#, "1"),
    declare("JSONExtractRawCaseInsensitive", |call| raw(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractRaw`, with keys in any case.")
        .example(r#"JSONExtractRawCaseInsensitive('{"a": [1, 2]}', 'A')"#, "[1,2]"),
    declare("JSONExtractArrayRawCaseInsensitive", |call| raw_elements(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractArrayRaw`, with keys in any case.")
        .example(r#"JSONExtractArrayRawCaseInsensitive('{"a":[1,"x"]}', 'A')"#, r#"['1','"x"']"#),
    declare("JSONExtractKeysCaseInsensitive", |call| keys_of(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractKeys`, with keys in any case.")
        .example(r#"JSONExtractKeysCaseInsensitive('{"a":{"x":1,"y":2}}', 'A')"#, "['x','y']"),
    declare("JSONExtractKeysAndValuesCaseInsensitive", |call| typed_pairs(call, Keys::AnyCase))
        .takes("(json[, key or position, ...], type)", 2..=MANY)
        .reads_zone()
        .about("`JSONExtractKeysAndValues`, with keys in any case.")
        .example(r#"JSONExtractKeysAndValuesCaseInsensitive('{"a":{"x":1,"y":"z"}}', 'A', 'Int8')"#, "[('x',1)]"),
    declare("JSONExtractKeysAndValuesRawCaseInsensitive", |call| raw_pairs(call, Keys::AnyCase))
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("`JSONExtractKeysAndValuesRaw`, with keys in any case.")
        .example(r#"JSONExtractKeysAndValuesRawCaseInsensitive('{"a":{"x":[1]}}', 'A')"#, "[('x','[1]')]"),
];

/// The type that the last argument names.
fn named_type(call: &Call) -> Result<DataType> {
    let named = DataType::parse(call.text(call.args.len() - 1)?)?;
    let is_unreadable = |inner: &DataType| match inner {
        DataType::Map(key, _) => *key.plain() != DataType::String,
        other => matches!(other, DataType::AggregateFunction(_) | DataType::Interval(_)),
    };
    if named.contains(&is_unreadable) {
        bail!(ILLEGAL_TYPE_OF_ARGUMENT, "{} cannot give {named}: JSON has no such values or keys", call.name());
    }
    Ok(named)
}

fn extractor(call: &Call, data_type: &DataType) -> Extractor {
    Extractor::lenient(data_type, &call.settings.session_timezone)
}

fn typed(call: &Call, keys: Keys) -> Bound {
    let result = named_type(call)?;
    let extractor = extractor(call, &result);
    of_member(call, keys, 1, result, move |found, out| _ = extractor.push(found.map(|member| member.value), out))
}

/// Extracts the values that `is_taken` accepts as `result`.
fn scalar(call: &Call, keys: Keys, result: DataType, is_taken: fn(Node) -> bool) -> Bound {
    let extractor = extractor(call, &result);
    of_member(call, keys, 0, result, move |found, out| {
        extractor.push(found.map(|member| member.value).filter(|value| is_taken(*value)), out);
    })
}

fn is_no_bool(value: Node) -> bool {
    !matches!(value.0, b"true" | b"false")
}

fn string(call: &Call, keys: Keys) -> Bound {
    scalar(call, keys, DataType::String, |_| true)
}

fn int(call: &Call, keys: Keys) -> Bound {
    scalar(call, keys, DataType::Int64, is_no_bool)
}

fn uint(call: &Call, keys: Keys) -> Bound {
    scalar(call, keys, DataType::UInt64, is_no_bool)
}

fn float(call: &Call, keys: Keys) -> Bound {
    scalar(call, keys, DataType::Float64, is_no_bool)
}

fn boolean(call: &Call, keys: Keys) -> Bound {
    let is_true = |value: Node| match value.kind() {
        Kind::Int64 | Kind::UInt64 => value.float() != Some(0.0),
        _ => value.0 == b"true",
    };
    of_member(call, keys, 0, DataType::UInt8, move |found, out| {
        out.push_value(&found.is_some_and(|member| is_true(member.value)).into());
    })
}

/// Appends a value as JSON, with its slashes as they are.
pub(super) fn write_raw(value: Node, out: &mut Vec<u8>) {
    write_compact(value, &PrintOptions { keeps_slashes: true, ..PrintOptions::default() }, out);
}

fn as_strings(out: &mut ColumnBuilder) -> &mut tally_types::StrBuilder {
    let ColumnBuilder::Str(strings) = out else { unreachable!("the result's type has a String here") };
    strings
}

fn push_raw(value: Node, out: &mut ColumnBuilder) {
    let strings = as_strings(out);
    write_raw(value, &mut strings.bytes);
    strings.end_row();
}

fn raw(call: &Call, keys: Keys) -> Bound {
    of_member(call, keys, 0, DataType::String, |found, out| {
        push_raw(found.map_or(Node(&[]), |member| member.value), out)
    })
}

/// An array that `push` adds to for each member of the value, if that is of the `wanted` kind.
fn listing(
    call: &Call,
    keys: Keys,
    trailing: usize,
    wanted: Kind,
    element: DataType,
    push: impl Fn(Member, &mut ColumnBuilder) + Send + Sync + 'static,
) -> Bound {
    of_member(call, keys, trailing, DataType::array(element), move |found, out| {
        let ColumnBuilder::Array { offsets, values } = out else { unreachable!("the result is an Array") };
        if let Some(Member { value, .. }) = found.filter(|member| member.value.kind() == wanted) {
            for member in value.members() {
                push(member, values);
            }
        }
        offsets.push(values.len() as u64);
    })
}

fn raw_elements(call: &Call, keys: Keys) -> Bound {
    listing(call, keys, 0, Kind::Array, DataType::String, |member, out| push_raw(member.value, out))
}

fn keys_of(call: &Call, keys: Keys) -> Bound {
    listing(call, keys, 0, Kind::Object, DataType::String, |member, out| as_strings(out).push(&member.key.text()))
}

/// Adds a key and its value, unless `push_value` declines the value.
fn push_pair(member: Member, out: &mut ColumnBuilder, push_value: impl FnOnce(&mut ColumnBuilder) -> bool) {
    let ColumnBuilder::Tuple { fields, rows } = out else { unreachable!("the result's elements are pairs") };
    if push_value(&mut fields[1]) {
        as_strings(&mut fields[0]).push(&member.key.text());
        *rows += 1;
    }
}

fn typed_pairs(call: &Call, keys: Keys) -> Bound {
    let value_type = named_type(call)?;
    let extractor = extractor(call, &value_type);
    listing(call, keys, 1, Kind::Object, DataType::tuple([DataType::String, value_type]), move |member, out| {
        push_pair(member, out, |values| extractor.push_if_fits(member.value, values));
    })
}

fn raw_pairs(call: &Call, keys: Keys) -> Bound {
    listing(call, keys, 0, Kind::Object, DataType::tuple([DataType::String, DataType::String]), |member, out| {
        push_pair(member, out, |values| {
            push_raw(member.value, values);
            true
        });
    })
}
