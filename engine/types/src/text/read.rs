//! Reading text into columns. A value that does not fit its type is refused, never wrapped.

use std::ops::RangeInclusive;

use super::addresses::{read_ipv4, read_ipv6};
use super::scalars::{is_day_number, read_date, read_integer, read_time, read_unscaled, read_uuid};
use super::{Style, escape, read_best_effort, unescape_one};
use crate::json::{Node, ObjectReader, write_untyped};
use crate::time::Clock;
use crate::{
    Code, ColumnBuilder, DataType, DateOrder, Error, Exact, Integer, Native, Result, StrBuilder, TimeZone, TypeKind,
    Value, i256, match_number_builder, range_within,
};

/// Reads the values of one type. After a failure the builder may hold part of a row: truncate it or drop it.
#[derive(Clone)]
pub struct Reader {
    base: DataType,
    default: Value,
    /// For the types that are held as integers.
    range: RangeInclusive<i256>,
    /// The same range, for those that need no more bits.
    narrow_range: RangeInclusive<i128>,
    clock: Clock,
    members: Vec<Reader>,
    /// For the type JSON.
    object: Option<ObjectReader>,
    is_strict: bool,
    /// How to read a time that is not in the usual spelling, if at all.
    best_effort: Option<DateOrder>,
}

/// One value from its plain text.
pub fn read_value(text: &[u8], data_type: &DataType, zone: &TimeZone) -> Result<Value> {
    let (reader, mut builder) = (Reader::new(data_type, zone), ColumnBuilder::new(data_type));
    reader.read(text, &mut builder).ok_or_else(|| reader.refusal(text))?;
    Ok(builder.finish().value(0))
}

impl Reader {
    /// `zone` applies to times whose type names none.
    pub fn new(data_type: &DataType, zone: &TimeZone) -> Self {
        let base = data_type.base().clone();
        let range = base.integer_range().unwrap_or(Integer::ZERO..=Integer::ZERO);
        Reader {
            members: base.members().into_iter().map(|member| Reader::new(member, zone)).collect(),
            object: if let DataType::Json(json) = &base { Some(ObjectReader::new(json, zone)) } else { None },
            default: data_type.default_value(),
            range: range_within(&range),
            narrow_range: range_within(&range),
            clock: Clock::new(base.zone_or(zone)),
            base,
            is_strict: false,
            best_effort: None,
        }
    }

    /// For data that is to be stored. Unlike a cast, it also refuses a time that the zone's clocks skip, a
    /// spreadsheet's day number, and digits that would become an infinity.
    pub fn strict(self) -> Self {
        Reader { is_strict: true, members: self.members.into_iter().map(Reader::strict).collect(), ..self }
    }

    /// With an order, times may also be in any spelling that [`read_best_effort`] reads.
    pub fn best_effort(self, order: Option<DateOrder>) -> Self {
        let members = self.members.into_iter().map(|member| member.best_effort(order)).collect();
        Reader { best_effort: order, members, ..self }
    }

    /// The error for text that [`read`](Self::read) has refused.
    pub fn refusal(&self, text: &[u8]) -> Error {
        const DAY_NUMBER: &str =
            ": it looks like a spreadsheet's day number. Format the column as YYYY-MM-DD before saving";
        if let Some(Err(error)) = self.object.as_ref().map(|object| object.read(text, &mut Vec::new())) {
            return error;
        }

        let (code, hint) = match self.base.kind() {
            TypeKind::Date => {
                let usual = ": write a real day within the type's range, as YYYY-MM-DD";
                (Code::CANNOT_PARSE_DATE, if is_day_number(text) { DAY_NUMBER } else { usual })
            }
            TypeKind::DateTime | TypeKind::DateTime64 { .. } => {
                let hint = if is_day_number(text) {
                    DAY_NUMBER
                } else if read_time(text, 0, &self.clock, false) != read_time(text, 0, &self.clock, true) {
                    ": the zone's clocks skip that time. Add its offset, such as +01:00"
                } else {
                    ": write a real time within the type's range, as YYYY-MM-DD hh:mm:ss"
                };
                (Code::CANNOT_PARSE_DATETIME, hint)
            }
            TypeKind::Ipv4 => (Code::CANNOT_PARSE_IPV4, ": write an address such as 192.0.2.1"),
            TypeKind::Ipv6 => (Code::CANNOT_PARSE_IPV6, ": write an address such as 2001:db8::1"),
            TypeKind::Enum(_) => (Code::UNKNOWN_ELEMENT_OF_ENUM, ""),
            TypeKind::FixedString { .. } => (Code::TOO_LARGE_STRING_SIZE, ": it is too long"),
            _ if self.base.is_number() && fast_float2::parse::<f64, _>(text).is_ok() => {
                (Code::CANNOT_PARSE_TEXT, ": it does not fit the type")
            }
            TypeKind::Bool | TypeKind::Unsigned | TypeKind::Signed => {
                (Code::CANNOT_PARSE_TEXT, ": write a whole number, with no grouping or unit")
            }
            TypeKind::Float | TypeKind::Decimal { .. } => {
                (Code::CANNOT_PARSE_TEXT, ": write digits with a decimal point, and no grouping or unit")
            }
            TypeKind::Nothing
            | TypeKind::String
            | TypeKind::Uuid
            | TypeKind::Interval
            | TypeKind::Composite
            | TypeKind::Json
            | TypeKind::Dynamic
            | TypeKind::State
            | TypeKind::Wrapper => (Code::CANNOT_PARSE_TEXT, ""),
        };

        let shown = String::from_utf8_lossy(&text[..text.len().min(100)]);
        Error::new(code, format!("Cannot read {} as {}{hint}", crate::quote_string(&shown), self.base))
    }

    /// Pushes NULL, or the type's default if it has no NULL.
    pub fn push_default(&self, out: &mut ColumnBuilder) {
        out.push_value(&self.default);
    }

    /// Reads a whole text that has no quotes or escapes of its own.
    pub fn read(&self, text: &[u8], out: &mut ColumnBuilder) -> Option<()> {
        match out {
            ColumnBuilder::Nullable { nulls, values, .. } => self.read(text, values).map(|()| nulls.push(0)),
            ColumnBuilder::Str(strings) => self.push_bytes(text, strings),
            ColumnBuilder::F32(values) => self.float(text).map(|number| values.push(number)),
            ColumnBuilder::F64(values) => self.float(text).map(|number| values.push(number)),
            ColumnBuilder::Array { .. } | ColumnBuilder::Tuple { .. } => {
                let mut rest = text;
                self.read_quoted(&mut rest, out).filter(|()| rest.trim_ascii().is_empty())
            }
            integers => match_number_builder!(integers, values => self.push_integer(text, values), _ => None),
        }
    }

    /// For the types that are held as bytes.
    #[inline]
    fn push_bytes(&self, text: &[u8], strings: &mut StrBuilder) -> Option<()> {
        use TypeKind::*;
        match self.base.kind() {
            String | State => strings.bytes.extend_from_slice(text),
            FixedString { width } => {
                let padding = width.checked_sub(text.len())?;
                strings.bytes.extend_from_slice(text);
                strings.bytes.extend(std::iter::repeat_n(0, padding));
            }
            Json => self.object.as_ref()?.read(text, &mut strings.bytes).ok()?,
            // Text that is no JSON is a string.
            Dynamic => match Node::parse(text) {
                Some(value) => write_untyped(value, 0, &mut strings.bytes).ok()?,
                None => escape(text, Style::Json, &mut strings.bytes),
            },
            Uuid => strings.bytes.extend(read_uuid(text)?),
            Ipv6 => strings.bytes.extend(read_ipv6(text)?),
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
            | Wrapper => return None,
        }
        strings.end_row();
        Some(())
    }

    #[inline]
    fn push_integer<T: Native>(&self, text: &[u8], values: &mut Vec<T>) -> Option<()> {
        let number: T = if T::EXCEEDS_I128 {
            self.integer::<i256>(text).filter(|number| self.range.contains(number))?.convert()
        } else {
            self.integer::<i128>(text).filter(|number| self.narrow_range.contains(number))?.convert()
        };
        values.push(number);
        Some(())
    }

    #[inline]
    fn float<T: fast_float2::FastFloat + Into<f64>>(&self, text: &[u8]) -> Option<T> {
        let number: T = fast_float2::parse(text).ok()?;
        let overflows = number.into().is_infinite() && text.iter().any(u8::is_ascii_digit);
        (!(overflows && self.is_strict)).then_some(number)
    }

    /// For the types that are held as integers. The number may be outside the type's range.
    fn integer<E: Exact>(&self, text: &[u8]) -> Option<E> {
        use TypeKind::*;
        match self.base.kind() {
            Nothing | Unsigned | Signed | Interval => read_integer(text),
            Bool => match text.to_ascii_lowercase().as_slice() {
                b"1" | b"true" | b"t" | b"yes" | b"y" | b"on" | b"enable" | b"enabled" => Some(E::ONE),
                b"0" | b"false" | b"f" | b"no" | b"n" | b"off" | b"disable" | b"disabled" => Some(E::ZERO),
                _ => None,
            },
            Decimal { scale } => read_unscaled(text, scale),
            Ipv4 => read_ipv4(text).map(Native::convert),
            Date => read_date(text).or_else(|| read_date_of_time(text)).map(E::from),
            DateTime => self.time(text, 0).map(E::from),
            DateTime64 { scale } => self.time(text, scale).map(E::from),
            Enum(values) => {
                let by_number = || {
                    let number = i16::try_from(read_integer::<i128>(text)?).ok()?;
                    values.name_of(number).map(|_| number)
                };
                values.number_of(text).or_else(by_number).map(Native::convert)
            }
            Float | String | FixedString { .. } | Uuid | Ipv6 | Composite | Json | Dynamic | State | Wrapper => None,
        }
    }

    fn time(&self, text: &[u8], scale: u8) -> Option<i64> {
        read_time(text, scale, &self.clock, self.is_strict).or_else(|| {
            let time = read_best_effort(text, self.best_effort?, None)?;
            if self.is_strict && time.is_skipped_by(&self.clock) { None } else { time.ticks(scale, &self.clock) }
        })
    }

    /// Whether a literal of the type may come without quotes.
    fn may_be_bare(&self) -> bool {
        use TypeKind::*;
        match self.base.kind() {
            Bool | Unsigned | Signed | Float | Decimal { .. } | DateTime | DateTime64 { .. } | Enum(_) => true,
            Dynamic => true,
            Nothing
            | String
            | FixedString { .. }
            | Uuid
            | Ipv4
            | Ipv6
            | Date
            | Interval
            | Composite
            | Json
            | State
            | Wrapper => false,
        }
    }

    /// Reads one SQL or JSON literal off the front of `input`.
    pub fn read_quoted(&self, input: &mut &[u8], out: &mut ColumnBuilder) -> Option<()> {
        *input = input.trim_ascii_start();
        if let Some(&mark @ (b'\'' | b'"')) = input.first() {
            return self.read(&take_string(input, mark)?, out);
        }

        if !matches!(input.first()?, b'[' | b'(' | b'{') {
            let length = input.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-._".contains(byte)).count();
            let word = input.split_off(..length)?;
            if word.eq_ignore_ascii_case(b"null") {
                self.push_default(out);
                return Some(());
            }
            return if self.may_be_bare() { self.read(word, out) } else { None };
        }

        match (out, self.members.as_slice()) {
            (ColumnBuilder::Array { offsets, values }, [element]) => {
                take_list(input, |input, _| element.read_quoted(input, values))?;
                offsets.push(values.len() as u64);
            }
            (ColumnBuilder::Array { offsets, values }, [key, value]) => {
                let ColumnBuilder::Tuple { fields, rows } = &mut **values else { return None };
                *rows += take_list(input, |input, _| {
                    key.read_quoted(input, fields.first_mut()?)?;
                    *input = input.trim_ascii_start().strip_prefix(b":")?;
                    value.read_quoted(input, fields.last_mut()?)
                })?;
                offsets.push(*rows as u64);
            }
            (ColumnBuilder::Tuple { fields, rows }, members) => {
                let count = take_list(input, |input, at| members.get(at)?.read_quoted(input, fields.get_mut(at)?))?;
                *rows += (count == members.len()).then_some(1)?;
            }
            _ => return None,
        }
        Some(())
    }
}

/// The day of a whole `YYYY-MM-DD hh:mm:ss`, as it is written.
fn read_date_of_time(text: &[u8]) -> Option<i64> {
    if text.len() < "YYYY-MM-DD hh:mm:ss".len() {
        return None;
    }
    read_time(text, 0, &Clock::new(&TimeZone::UTC), false)?;
    read_date(&text[.."YYYY-MM-DD".len()])
}

/// Reads bracketed items, and gives their number.
fn take_list(input: &mut &[u8], mut item: impl FnMut(&mut &[u8], usize) -> Option<()>) -> Option<usize> {
    let close = match input.split_off_first()? {
        b'(' => b")",
        b'[' => b"]",
        _ => b"}",
    };
    for count in 0.. {
        *input = input.trim_ascii_start();
        if let Some(rest) = input.strip_prefix(close) {
            *input = rest;
            return Some(count);
        }
        if count > 0 {
            *input = input.strip_prefix(b",")?;
        }
        item(input, count)?;
    }
    None
}

fn take_string(input: &mut &[u8], mark: u8) -> Option<Vec<u8>> {
    let (mut rest, mut text) = (&input[1..], Vec::new());
    loop {
        let at = memchr::memchr2(mark, b'\\', rest)?;
        text.extend_from_slice(&rest[..at]);
        rest = match &rest[at..] {
            [b'\\', after @ ..] => &after[unescape_one(after, &mut text)..],
            [_, next, after @ ..] if *next == mark => {
                text.push(mark);
                after
            }
            _ => {
                *input = &rest[at + 1..];
                return Some(text);
            }
        };
    }
}
