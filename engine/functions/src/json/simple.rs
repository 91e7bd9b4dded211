//! The `simpleJSON` functions, which search for `"key":` and read what follows it.

use memchr::memmem::Finder;
use tally_types::json::{decode_string, string_end};
use tally_types::{DataType, Native, Result};

use crate::call::{Bound, Call, bound};
use crate::declaration::{Declaration, declare};
use crate::operands::{Strings, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("simpleJSONHas", has)
        .aliases(&["visitParamHas"])
        .takes("(json, key)", 2..=2)
        .about(r#"Whether the text has `"key":` anywhere, at any depth. These functions do not check the text."#)
        .example(r#"simpleJSONHas('{"a":1}', 'a')"#, "1"),
    declare("simpleJSONExtractString", string)
        .aliases(&["visitParamExtractString"])
        .takes("(json, key)", 2..=2)
        .about(r#"The string straight after the first `"key":`, or an empty one."#)
        .example(r#"simpleJSONExtractString('{"a":"x"}', 'a')"#, "x"),
    declare("simpleJSONExtractInt", int)
        .aliases(&["visitParamExtractInt"])
        .takes("(json, key)", 2..=2)
        .about("The integer that starts the value, quoted or not, or else 0.")
        .example(r#"simpleJSONExtractInt('{"a":"-12px"}', 'a')"#, "-12"),
    declare("simpleJSONExtractUInt", uint)
        .aliases(&["visitParamExtractUInt"])
        .takes("(json, key)", 2..=2)
        .about("The same, as UInt64.")
        .example(r#"simpleJSONExtractUInt('{"a":12}', 'a')"#, "12"),
    declare("simpleJSONExtractFloat", float)
        .aliases(&["visitParamExtractFloat"])
        .takes("(json, key)", 2..=2)
        .about("The same, as Float64.")
        .example(r#"simpleJSONExtractFloat('{"a":1.5}', 'a')"#, "1.5"),
    declare("simpleJSONExtractBool", boolean)
        .aliases(&["visitParamExtractBool"])
        .takes("(json, key)", 2..=2)
        .about("Whether the value starts with `true`.")
        .example(r#"simpleJSONExtractBool('{"a":true}', 'a')"#, "1"),
    declare("simpleJSONExtractRaw", raw)
        .aliases(&["visitParamExtractRaw"])
        .takes("(json, key)", 2..=2)
        .about("The value as it is written.")
        .example(r#"simpleJSONExtractRaw('{"a":[1, 2]}', 'a')"#, "[1, 2]"),
];

struct KeySearch(Finder<'static>);

impl KeySearch {
    fn of(call: &Call) -> Result<KeySearch> {
        call.expect("s")?;
        Ok(KeySearch(Finder::new(&format!("\"{}\":", call.text(1)?)).into_owned()))
    }

    /// The rest of the text after the key's colon.
    fn after<'a>(&self, text: &'a [u8]) -> Option<&'a [u8]> {
        self.0.find(text).map(|at| &text[at + self.0.needle().len()..])
    }
}

fn number_function<T: Native>(call: &Call, result: DataType, read: fn(&[u8]) -> T) -> Bound {
    let search = KeySearch::of(call)?;
    bound(result, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        numbers(rows, |row| search.after(texts.get(row)).map(read).unwrap_or_default())
    })
}

fn string_function(call: &Call, write: fn(&[u8], &mut Vec<u8>) -> Option<()>) -> Bound {
    let search = KeySearch::of(call)?;
    bound(DataType::String, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        strings(rows, |row, out| {
            if let Some(rest) = search.after(texts.get(row)) {
                write(rest, out);
            }
            Ok(())
        })
    })
}

fn has(call: &Call) -> Bound {
    number_function(call, DataType::UInt8, |_| 1u8)
}

fn boolean(call: &Call) -> Bound {
    number_function(call, DataType::UInt8, |rest| u8::from(rest.starts_with(b"true")))
}

fn unquoted(rest: &[u8]) -> &[u8] {
    rest.strip_prefix(b"\"").unwrap_or(rest)
}

/// As in ClickHouse, too many digits wrap.
fn leading_digits(text: &[u8]) -> u64 {
    let digits = text.strip_prefix(b"+").unwrap_or(text).iter().take_while(|byte| byte.is_ascii_digit());
    digits.fold(0u64, |number, digit| number.wrapping_mul(10).wrapping_add((digit - b'0').into()))
}

fn uint(call: &Call) -> Bound {
    number_function(call, DataType::UInt64, |rest| leading_digits(unquoted(rest)))
}

fn int(call: &Call) -> Bound {
    number_function(call, DataType::Int64, |rest| match unquoted(rest) {
        [b'-', digits @ ..] => leading_digits(digits).wrapping_neg() as i64,
        digits => leading_digits(digits) as i64,
    })
}

fn float(call: &Call) -> Bound {
    number_function(call, DataType::Float64, |rest| {
        fast_float2::parse_partial::<f64, _>(unquoted(rest)).map_or(0.0, |(number, _)| number)
    })
}

fn string(call: &Call) -> Bound {
    string_function(call, |rest, out| {
        let end = rest.starts_with(b"\"").then(|| string_end(rest, 0))??;
        decode_string(&rest[1..end - 1]).map(|text| out.extend(text))
    })
}

/// The value ends at a comma or a closing brace outside its own brackets. Without one, there is no value.
fn raw(call: &Call) -> Bound {
    string_function(call, |rest, out| {
        let mut at = 0;
        let mut depth = 0usize;
        loop {
            match rest.get(at)? {
                b',' | b'}' if depth == 0 => break,
                b'"' => at = string_end(rest, at)? - 1,
                b'[' | b'{' => depth += 1,
                b']' | b'}' => depth = depth.saturating_sub(1),
                _ => {}
            }
            at += 1;
        }
        out.extend_from_slice(&rest[..at]);
        Some(())
    })
}
