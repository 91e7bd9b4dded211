//! Questions about JSON text, and `toJSONString`.

use tally_types::json::{Kind, Member};
use tally_types::text::{PrintOptions, Printer, Style};
use tally_types::{DataType, Value};

use super::lookup::{Keys, of_member};
use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, MANY, declare};
use crate::operands::strings;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("isValidJSON", is_valid)
        .takes("(json)", 1..=1)
        .about("Whether the text is one JSON value, nested at most 1024 levels deep.")
        .example(r#"isValidJSON('{"a":1}')"#, "1"),
    declare("JSONHas", has)
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("Whether the value is there. A position counts from 1, or from the end if it is negative.")
        .example(r#"JSONHas('{"a":[1,2]}', 'a', 3)"#, "0"),
    declare("JSONLength", length)
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("The number of an array's elements or an object's members, or else 0.")
        .example(r#"JSONLength('{"a":[1,2]}', 'a')"#, "2"),
    declare("JSONArrayLength", array_length)
        .aliases(&["JSON_ARRAY_LENGTH"])
        .takes("(json)", 1..=1)
        .about("The number of an array's elements, or NULL if the text is no array.")
        .example("JSONArrayLength('[1,[2,3]]')", "2"),
    declare("JSONType", type_name)
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("What kind of value it is, as an enum. A missing one is `Null`.")
        .example(r#"JSONType('{"a":1.5}', 'a')"#, "Double"),
    declare("JSONKey", key)
        .takes("(json[, key or position, ...])", 1..=MANY)
        .about("The key of the member that the last position picks.")
        .example(r#"JSONKey('{"a":1,"b":2}', 2)"#, "b"),
    declare("toJSONString", to_json)
        .takes("(x)", 1..=1)
        .about("Any value as JSON.")
        .example("toJSONString(map('a', [1, 2]))", r#"{"a":[1,2]}"#),
];

/// A function that gives `answer` of the value, or the result's default if there is none.
fn asking(call: &Call, result: DataType, answer: fn(Member) -> Value) -> Bound {
    let default = result.default_value();
    of_member(call, Keys::Exact, 0, result, move |found, out| {
        out.push_value(found.map(answer).as_ref().unwrap_or(&default))
    })
}

fn is_valid(call: &Call) -> Bound {
    call.expect("s")?;
    has(call)
}

fn has(call: &Call) -> Bound {
    asking(call, DataType::UInt8, |_| true.into())
}

fn count_members(found: Member) -> Value {
    (found.value.members().count() as u64).into()
}

fn length(call: &Call) -> Bound {
    asking(call, DataType::UInt64, count_members)
}

fn array_length(call: &Call) -> Bound {
    asking(
        call,
        DataType::UInt64.nullable(),
        |found| if found.value.is_array() { count_members(found) } else { Value::Null },
    )
}

fn type_name(call: &Call) -> Bound {
    const KINDS: &str = "Enum8('Null' = 0, 'String' = 34, 'Array' = 91, 'Bool' = 98, 'Double' = 100, 'Int64' = 105, \
                         'UInt64' = 117, 'Object' = 123)";
    asking(call, DataType::parse(KINDS)?, |found| {
        let number: u8 = match found.value.kind() {
            Kind::Null => 0,
            Kind::String => 34,
            Kind::Array => 91,
            Kind::Bool => 98,
            Kind::Float64 => 100,
            Kind::Int64 => 105,
            Kind::UInt64 => 117,
            Kind::Object => 123,
        };
        number.into()
    })
}

fn key(call: &Call) -> Bound {
    asking(call, DataType::String, |found| Value::Str(found.key.text().into()))
}

fn to_json(call: &Call) -> Bound {
    let printer = Printer::new(call.type_of(0), &call.settings.session_timezone).with(PrintOptions::new(call.settings));
    bound(DataType::String, move |args, rows| {
        strings(rows, |row, out| {
            printer.print(&args[0], row, Style::Json, out);
            Ok(())
        })
    })
}
