//! Printing.

use std::io::Write;

use super::PrintOptions;
use super::addresses::{ipv6_of, print_ipv4, print_ipv6};
use crate::json::{Node, ObjectPrinter, print_dynamic};
use crate::time::{Clock, SECONDS_PER_DAY, civil_from_days};
use crate::{Column, DataType, DateTimeOutputFormat, Exact, Native, TimeZone, TypeKind, Value, i256, match_number};

/// The quotes and escapes that a value gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    /// As `toString` gives it.
    Plain,
    /// TabSeparated.
    Escaped,
    /// A SQL literal, as in Values and inside arrays.
    Quoted,
    Csv,
    Json,
}

/// Prints the values of one type.
#[derive(Clone)]
pub struct Printer {
    base: DataType,
    clock: Clock,
    members: Vec<Printer>,
    /// For the type JSON.
    object: Option<ObjectPrinter>,
    options: PrintOptions,
}

/// One value as text, for messages and names.
pub fn print_value(value: &Value, data_type: &DataType, style: Style) -> String {
    let mut out = Vec::new();
    Printer::new(data_type, &TimeZone::UTC).print(&Column::from_values(data_type, [value]), 0, style, &mut out);
    String::from_utf8_lossy(&out).into_owned()
}

impl Printer {
    /// `zone` applies to times whose type names none.
    pub fn new(data_type: &DataType, zone: &TimeZone) -> Self {
        let members = data_type.base().members().into_iter().map(|member| Printer::new(member, zone)).collect();
        let clock = Clock::new(data_type.zone_or(zone));
        let object =
            if let DataType::Json(json) = data_type.base() { Some(ObjectPrinter::new(json, zone)) } else { None };
        Printer { base: data_type.base().clone(), clock, members, object, options: PrintOptions::default() }
    }

    /// The same printer under other options.
    #[must_use]
    pub fn with(self, options: PrintOptions) -> Self {
        let members = self.members.into_iter().map(|member| member.with(options)).collect();
        let object = self.object.map(|object| object.with(options));
        Printer { members, object, options, ..self }
    }

    /// Appends one row of a column in any encoding.
    pub fn print(&self, column: &Column, row: usize, style: Style, out: &mut Vec<u8>) {
        let (column, row) = column.locate(row);
        let (nulls, column) = column.split_nulls();
        if nulls.is_some_and(|nulls| nulls[row] != 0) || self.base == DataType::Nothing {
            return out.extend_from_slice(match style {
                Style::Plain => "ᴺᵁᴸᴸ".as_bytes(),
                Style::Escaped | Style::Csv => b"\\N",
                Style::Quoted => b"NULL",
                Style::Json => b"null",
            });
        }

        match column {
            Column::F32(values) => self.print_float(values[row], false, style, out),
            Column::F64(values) => self.print_float(values[row], true, style, out),
            Column::Str(strings) => self.print_bytes(strings.get(row), style, out),
            Column::Tuple(tuple) if style == Style::Csv => {
                for (index, (member, field)) in self.members.iter().zip(&tuple.fields).enumerate() {
                    out.extend((index > 0).then_some(self.options.csv_delimiter));
                    member.print(field, row, style, out);
                }
            }
            Column::Array(_) if style == Style::Csv => {
                let mut text = Vec::new();
                self.print(column, row, Style::Quoted, &mut text);
                escape(&text, style, out);
            }
            Column::Array(_) | Column::Tuple(_) => self.print_composite(column, row, style == Style::Json, out),
            _ => match_number!(column, values => self.print_native(values[row], style, out), _ => {}),
        }
    }

    fn print_composite(&self, column: &Column, row: usize, json: bool, out: &mut Vec<u8>) {
        let style = if json { Style::Json } else { Style::Quoted };
        let has_names =
            matches!(&self.base, DataType::Tuple(fields) if fields.iter().any(|field| field.name.is_some()));
        let is_object = json && has_names && !self.options.named_tuples_as_arrays;
        let brackets = match &self.base {
            DataType::Map(..) if !(json && self.options.maps_as_arrays) => b"{}",
            DataType::Tuple(_) if is_object => b"{}",
            DataType::Tuple(_) if !json => b"()",
            _ => b"[]",
        };

        out.push(brackets[0]);
        match (column, &self.base, self.members.as_slice()) {
            (Column::Array(array), DataType::Array(_), [element]) => {
                separated(array.range(row), out, |at, out| element.print(&array.values, at, style, out));
            }
            (Column::Array(array), _, [key, value]) => separated(array.range(row), out, |at, out| {
                let Ok([keys, values]) = array.values.fields() else { return };
                if json && self.options.maps_as_arrays {
                    return self.print_pair([(key, keys), (value, values)], at, out);
                }

                let mut name = Vec::new();
                key.print(keys, at, if json { Style::Plain } else { style }, &mut name);
                self.options.escape(&name, if json { style } else { Style::Plain }, out);
                out.push(b':');
                value.print(values, at, style, out);
            }),
            (Column::Tuple(tuple), DataType::Tuple(fields), members) => {
                let skips_nulls = is_object && self.options.skips_null_members;
                let shown = fields.iter().zip(members).zip(&tuple.fields);
                let shown = shown.filter(|(_, column)| !(skips_nulls && column.is_null(row)));
                separated(shown, out, |((field, member), column), out| {
                    if let (Some(name), true) = (&field.name, is_object) {
                        self.options.escape(name.as_bytes(), style, out);
                        out.push(b':');
                    }
                    member.print(column, row, style, out);
                });
            }
            _ => {}
        }
        out.push(brackets[1]);
    }

    /// One entry of a map, as a JSON tuple.
    fn print_pair(&self, pair: [(&Printer, &Column); 2], row: usize, out: &mut Vec<u8>) {
        let marks =
            if self.options.named_tuples_as_arrays { ["[", ",", "]"] } else { [r#"{"keys":"#, r#","values":"#, "}"] };
        for ((printer, column), mark) in pair.into_iter().zip(marks) {
            out.extend(mark.bytes());
            printer.print(column, row, Style::Json, out);
        }
        out.extend(marks[2].bytes());
    }

    fn print_float<T: Real>(&self, number: T, is_wide: bool, style: Style, out: &mut Vec<u8>) {
        let is_finite = number.into().is_finite();
        let is_string =
            if is_finite { is_wide && self.options.quotes_wide_floats } else { self.options.quotes_denormals };
        if style == Style::Json && is_string {
            enclosed(style, out, |out| print_float(number, Style::Plain, out));
        } else {
            print_float(number, style, out);
        }
    }

    /// For the types that are held as bytes.
    #[inline]
    fn print_bytes(&self, bytes: &[u8], style: Style, out: &mut Vec<u8>) {
        use TypeKind::*;
        match self.base.kind() {
            String | FixedString { .. } | State => self.options.escape(bytes, style, out),
            Json => self.print_object(bytes, style, out),
            Dynamic => print_dynamic(Node(bytes), style, &self.options, out),
            Uuid => enclosed(style, out, |out| print_uuid(bytes, out)),
            Ipv6 => enclosed(style, out, |out| print_ipv6(ipv6_of(bytes), out)),
            // A column that is not laid out as its type says is shown as it is.
            Nothing
            | Bool
            | Unsigned
            | Signed
            | Float
            | Decimal { .. }
            | Ipv4
            | Date
            | DateTime
            | DateTime64 { .. }
            | Enum(_)
            | Interval
            | Composite
            | Wrapper => escape(bytes, style, out),
        }
    }

    fn print_object(&self, stored: &[u8], style: Style, out: &mut Vec<u8>) {
        let object = self.object.as_ref().expect("a printer of the type JSON has one for objects");
        if matches!(style, Style::Json | Style::Plain) {
            return object.print(stored, out);
        }

        let mut text = Vec::new();
        object.print(stored, &mut text);
        escape(&text, style, out);
    }

    #[inline]
    fn print_native<T: Native>(&self, number: T, style: Style, out: &mut Vec<u8>) {
        if T::EXCEEDS_I128 {
            self.print_integer::<i256>(number.convert(), style, out);
        } else {
            self.print_integer::<i128>(number.convert(), style, out);
        }
    }

    /// For the types that are held as integers.
    fn print_integer<E: Exact>(&self, number: E, style: Style, out: &mut Vec<u8>) {
        use TypeKind::*;
        match self.base.kind() {
            Bool => out.extend_from_slice(if number == E::ZERO { b"false" } else { b"true" }),
            Unsigned | Signed
                if self.options.quotes_wide_integers && style == Style::Json && self.base.fixed_width() >= Some(8) =>
            {
                enclosed(style, out, |out| print_digits(number, out))
            }
            Unsigned | Signed | Interval => print_digits(number, out),
            Decimal { scale } if self.options.quotes_decimals && style == Style::Json => {
                enclosed(style, out, |out| print_decimal(number, scale, self.options.keeps_decimal_zeros, out))
            }
            Decimal { scale } => print_decimal(number, scale, self.options.keeps_decimal_zeros, out),
            Ipv4 => enclosed(style, out, |out| print_ipv4(number.convert(), out)),
            Date => enclosed(style, out, |out| print_date(number.convert(), out)),
            DateTime => enclosed(style, out, |out| self.print_time(number.convert(), 0, out)),
            DateTime64 { scale } => enclosed(style, out, |out| self.print_time(number.convert(), scale, out)),
            Enum(values) => match values.name_of(number.convert()) {
                Some(name) => self.options.escape(name.as_bytes(), style, out),
                None => print_digits(number, out),
            },
            // A column that is not laid out as its type says is shown as it is.
            Nothing
            | Float
            | String
            | FixedString { .. }
            | Uuid
            | Ipv6
            | Composite
            | Json
            | Dynamic
            | State
            | Wrapper => print_digits(number, out),
        }
    }

    fn print_time(&self, ticks: i64, scale: u8, out: &mut Vec<u8>) {
        let per_second = 10i64.pow(scale.into());
        let instant = ticks.div_euclid(per_second);
        let (wall, mark, suffix) = match self.options.time_format {
            DateTimeOutputFormat::Simple => (self.clock.wall(instant), b' ', None),
            DateTimeOutputFormat::Iso => (instant, b'T', Some(b'Z')),
            DateTimeOutputFormat::UnixTimestamp => return print_decimal(i128::from(ticks), scale, true, out),
        };

        print_date(wall.div_euclid(SECONDS_PER_DAY), out);
        let second = wall.rem_euclid(SECONDS_PER_DAY);
        out.extend(
            [marked(mark, second / 3600), marked(b':', second / 60 % 60), marked(b':', second % 60)].as_flattened(),
        );
        if scale > 0 {
            _ = write!(out, ".{:01$}", ticks.rem_euclid(per_second), scale as usize);
            if self.options.cuts_time_zeros && suffix.is_none() {
                align_fraction(scale.into(), out);
            }
        }
        out.extend(suffix);
    }
}

/// Gives the fraction that ends `out` the fewest groups of three digits that hold it.
fn align_fraction(scale: usize, out: &mut Vec<u8>) {
    let start = out.len() - scale;
    match out[start..].iter().rposition(|&digit| digit != b'0') {
        Some(last) => out.resize(start + (last + 1).next_multiple_of(3), b'0'),
        None => out.truncate(start - ".".len()),
    }
}

impl PrintOptions {
    /// As [`escape`], but for `keeps_slashes`.
    #[inline]
    pub fn escape(&self, text: &[u8], style: Style, out: &mut Vec<u8>) {
        escape_with(text, style, self.keeps_slashes, out);
    }
}

fn separated<T>(items: impl Iterator<Item = T>, out: &mut Vec<u8>, mut print: impl FnMut(T, &mut Vec<u8>)) {
    for (index, item) in items.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        print(item, out);
    }
}

fn enclosed(style: Style, out: &mut Vec<u8>, print: impl FnOnce(&mut Vec<u8>)) {
    let mark = match style {
        Style::Plain | Style::Escaped => None,
        Style::Quoted => Some(b'\''),
        Style::Csv | Style::Json => Some(b'"'),
    };
    out.extend(mark);
    print(out);
    out.extend(mark);
}

/// Appends a string with the quotes and escapes of a style.
pub fn escape(text: &[u8], style: Style, out: &mut Vec<u8>) {
    escape_with(text, style, false, out);
}

fn escape_with(text: &[u8], style: Style, keeps_slashes: bool, out: &mut Vec<u8>) {
    if style == Style::Plain {
        return out.extend_from_slice(text);
    }
    enclosed(style, out, |out| {
        let plain =
            text.iter().take_while(|&&byte| byte >= b' ' && !matches!(byte, b'"' | b'\'' | b'/' | b'\\')).count();
        out.extend_from_slice(&text[..plain]);
        for &byte in &text[plain..] {
            match (byte, style) {
                (b'"', Style::Csv) => out.extend(b"\"\""),
                (_, Style::Csv) => out.push(byte),
                (b'/', _) if keeps_slashes => out.push(byte),
                (b'\n', _) => out.extend(b"\\n"),
                (b'\t', _) => out.extend(b"\\t"),
                (b'\r', _) => out.extend(b"\\r"),
                (8, _) => out.extend(b"\\b"),
                (12, _) => out.extend(b"\\f"),
                (..=31, Style::Json) => _ = write!(out, "\\u{byte:04X}"),
                (0, _) => out.extend(b"\\0"),
                (b'\\', _) | (b'"' | b'/', Style::Json) | (b'\'', Style::Escaped | Style::Quoted) => {
                    out.extend([b'\\', byte])
                }
                _ => out.push(byte),
            }
        }
    });
}

trait Real: Into<f64> + Copy + std::fmt::Display + std::fmt::LowerExp + ryu::Float {}
impl Real for f32 {}
impl Real for f64 {}

/// The shortest digits that read back the same, with an exponent only below 1e-6 and from 1e21.
fn print_float<T: Real>(number: T, style: Style, out: &mut Vec<u8>) {
    let size = number.into().abs();
    if !size.is_finite() && style == Style::Json {
        out.extend_from_slice(b"null");
    } else if size.is_nan() {
        out.extend_from_slice(b"nan");
    } else if (1e-4..1e12).contains(&size) {
        // Here the faster library writes no exponent, for either width.
        let mut buffer = ryu::Buffer::new();
        let digits = buffer.format_finite(number);
        out.extend_from_slice(digits.strip_suffix(".0").unwrap_or(digits).as_bytes());
    } else if size == 0.0 || (1e-6..1e21).contains(&size) {
        _ = write!(out, "{number}");
    } else {
        _ = write!(out, "{number:e}");
    }
}

pub(crate) fn print_f64(number: f64, style: Style, out: &mut Vec<u8>) {
    print_float(number, style, out);
}

fn print_digits<E: Exact>(number: E, out: &mut Vec<u8>) {
    let number = number.to_integer();
    if let Some(word) = number.narrow::<u64>() {
        out.extend_from_slice(itoa::Buffer::new().format(word).as_bytes());
    } else if let Some(signed) = number.narrow::<i128>() {
        out.extend_from_slice(itoa::Buffer::new().format(signed).as_bytes());
    } else {
        _ = write!(out, "{number}");
    }
}

/// Without the zeros that end its fraction, unless it is to keep them.
fn print_decimal<E: Exact>(unscaled: E, scale: u8, keeps_zeros: bool, out: &mut Vec<u8>) {
    let scale = usize::from(scale);
    let first_digit = out.len() + usize::from(unscaled < E::ZERO);
    print_digits(unscaled, out);

    // At least one digit comes before the point.
    let padding = (scale + 1).saturating_sub(out.len() - first_digit);
    out.splice(first_digit..first_digit, std::iter::repeat_n(b'0', padding));

    let point = out.len() - scale;
    let kept = out[point..].iter().rposition(|&digit| keeps_zeros || digit != b'0').map_or(0, |last| last + 1);
    out.truncate(point + kept);
    if kept > 0 {
        out.insert(point, b'.');
    }
}

fn print_date(days: i64, out: &mut Vec<u8>) {
    let (year, month, day) = civil_from_days(days);
    match year {
        1000..=9999 => out.extend_from_slice(itoa::Buffer::new().format(year).as_bytes()),
        _ => _ = write!(out, "{year:04}"),
    }
    out.extend([marked(b'-', month), marked(b'-', day)].as_flattened());
}

/// A mark and two digits, without the cost of `write!`.
fn marked(mark: u8, number: i64) -> [u8; 3] {
    [mark, b'0' + (number / 10) as u8, b'0' + (number % 10) as u8]
}

fn print_uuid(bytes: &[u8], out: &mut Vec<u8>) {
    for (index, byte) in bytes.iter().enumerate() {
        _ = write!(out, "{}{byte:02x}", if matches!(index, 4 | 6 | 8 | 10) { "-" } else { "" });
    }
}
