//! Reading JSON values into a column of any type.

use std::ops::RangeInclusive;

use super::object::{ObjectReader, write_untyped};
use super::scan::{Kind, Node};
use super::write::write_compact;
use crate::text::{PrintOptions, Reader, read_unscaled};
use crate::{ColumnBuilder, DataType, DateOrder, TimeZone, TypeKind, Value};

/// From 0000-01-01 to 9999-12-31.
const DATE_TIME64_SECONDS: RangeInclusive<i128> = -62_167_219_200..=253_402_300_799;

/// A short value can stand for a large one, as `{}` does for a wide tuple. An array ends with its column at this size.
const MAX_COLUMN_BYTES: usize = 1 << 30;

/// Reads JSON values as one type.
#[derive(Clone)]
pub struct Extractor {
    base: DataType,
    shape: Shape,
    default: Value,
    is_strict: bool,
}

#[derive(Clone)]
enum Shape {
    Scalar(Box<Reader>),
    Array(Box<Extractor>),
    /// The key's and the value's.
    Map(Box<[Extractor; 2]>),
    Tuple(Vec<(Option<String>, Extractor)>),
    Object(ObjectReader),
    Dynamic,
}

impl Extractor {
    /// As `JSONExtract` reads: a member that does not fit becomes its type's default, and an integer drops a fraction.
    pub fn lenient(data_type: &DataType, zone: &TimeZone) -> Self {
        Extractor::new(data_type, zone, false)
    }

    /// For data that is to be stored: every member must fit, and only NULL becomes a default.
    pub fn strict(data_type: &DataType, zone: &TimeZone) -> Self {
        Extractor::new(data_type, zone, true)
    }

    fn new(data_type: &DataType, zone: &TimeZone, is_strict: bool) -> Self {
        let of = |member: &DataType| Extractor::new(member, zone, is_strict);
        let base = data_type.base();
        let shape = match base {
            DataType::Array(element) => Shape::Array(Box::new(of(element))),
            DataType::Map(key, value) => Shape::Map(Box::new([of(key), of(value)])),
            DataType::Tuple(fields) => {
                Shape::Tuple(fields.iter().map(|field| (field.name.clone(), of(&field.data_type))).collect())
            }
            DataType::Json(json) => Shape::Object(ObjectReader::new(json, zone)),
            DataType::Dynamic => Shape::Dynamic,
            _ => {
                let reader = Reader::new(base, zone).best_effort(Some(DateOrder::DayFirst));
                Shape::Scalar(Box::new(if is_strict { reader.strict() } else { reader }))
            }
        };
        Extractor { base: base.clone(), shape, default: data_type.default_value(), is_strict }
    }

    /// Pushes one row: the value, or the type's default if there is none or it does not fit. True if it fits.
    #[inline]
    pub fn push(&self, value: Option<Node>, out: &mut ColumnBuilder) -> bool {
        let fits = value.is_some_and(|value| self.push_if_fits(value, out));
        if !fits {
            out.push_value(&self.default);
        }
        fits
    }

    /// Pushes the value and gives true, or pushes nothing.
    pub fn push_if_fits(&self, value: Node, out: &mut ColumnBuilder) -> bool {
        if value.is_null() {
            let fits = self.is_strict || self.default.is_null();
            if fits {
                out.push_value(&self.default);
            }
            return fits;
        }

        let rows = out.len();
        let fits = self.read(value, out).is_some();
        if !fits {
            out.truncate(rows);
        }
        fits
    }

    fn read(&self, value: Node, out: &mut ColumnBuilder) -> Option<()> {
        match (&self.shape, out) {
            (_, ColumnBuilder::Nullable { nulls, values, .. }) => self.read(value, values).map(|()| nulls.push(0)),
            (Shape::Scalar(reader), out) => self.read_scalar(reader, value, out),
            (Shape::Object(reader), ColumnBuilder::Str(strings)) => {
                reader.read_node(value, &mut strings.bytes).ok().map(|()| strings.end_row())
            }
            (Shape::Dynamic, ColumnBuilder::Str(strings)) => {
                write_untyped(value, 0, &mut strings.bytes).ok().map(|()| strings.end_row())
            }
            (Shape::Array(element), ColumnBuilder::Array { offsets, values }) if value.is_array() => {
                self.read_elements(element, value, values).map(|()| offsets.push(values.len() as u64))
            }
            (Shape::Map(entry), ColumnBuilder::Array { offsets, values }) if value.is_object() => {
                self.read_entries(entry, value, values).map(|()| offsets.push(values.len() as u64))
            }
            (Shape::Tuple(members), ColumnBuilder::Tuple { fields, rows }) => {
                self.read_members(members, value, fields).map(|()| *rows += 1)
            }
            _ => None,
        }
    }

    /// Whether a value with these members fits. A lenient reading asks only that one of them does.
    fn accepts(&self, fitting: usize, given: usize) -> Option<()> {
        (fitting == given || (fitting > 0 && !self.is_strict)).then_some(())
    }

    fn read_elements(&self, element: &Extractor, array: Node, out: &mut ColumnBuilder) -> Option<()> {
        let mut given = 0;
        let mut fitting = 0;
        for member in array.members() {
            given += 1;
            fitting += usize::from(element.push(Some(member.value), out));
            if out.byte_size() > MAX_COLUMN_BYTES {
                return None;
            }
        }
        self.accepts(fitting, given)
    }

    fn read_entries(&self, [key, value]: &[Extractor; 2], object: Node, out: &mut ColumnBuilder) -> Option<()> {
        let ColumnBuilder::Tuple { fields, rows } = out else { return None };
        let [keys, values] = fields.as_mut_slice() else { return None };

        for member in object.members() {
            let key_fits = key.push(Some(member.key), keys);
            let value_fits = value.push(Some(member.value), values);
            *rows += 1;
            if (self.is_strict && !(key_fits && value_fits)) || values.byte_size() > MAX_COLUMN_BYTES {
                return None;
            }
        }
        Some(())
    }

    /// A tuple with names takes an object's members by name. Otherwise members go by position.
    fn read_members(
        &self,
        members: &[(Option<String>, Extractor)],
        value: Node,
        fields: &mut [ColumnBuilder],
    ) -> Option<()> {
        if !value.is_object() && !value.is_array() {
            return None;
        }

        let mut in_order = value.members();
        let mut given = 0;
        let mut fitting = 0;
        for ((name, extractor), field) in members.iter().zip(fields) {
            let member = match name {
                Some(name) if value.is_object() => value.member(name.as_bytes()),
                _ => in_order.next(),
            };
            given += usize::from(member.is_some());
            fitting += usize::from(extractor.push(member.map(|member| member.value), field));
        }
        self.accepts(fitting, given)
    }

    fn read_scalar(&self, reader: &Reader, value: Node, out: &mut ColumnBuilder) -> Option<()> {
        use TypeKind::*;
        match (self.base.kind(), value.kind()) {
            (Bool, Kind::String) if !self.is_strict => None,
            (Unsigned | Signed, Kind::String) => self.read_integer(reader, &value.text(), out),
            (_, Kind::String) => reader.read(&value.text(), out),
            (String | FixedString { .. }, _) => {
                let mut text = Vec::new();
                write_compact(value, &PrintOptions { keeps_slashes: true, ..PrintOptions::default() }, &mut text);
                reader.read(&text, out)
            }
            (_, Kind::Null | Kind::Array | Kind::Object) => None,

            (Bool | Unsigned | Signed | Float, Kind::Bool) => {
                reader.read(if value.0 == b"true" { b"1" } else { b"0" }, out)
            }
            (_, Kind::Bool) => None,

            // What is left is a number.
            (Bool, _) => reader.read(if value.float()? == 0.0 { b"0" } else { b"1" }, out),
            (Unsigned | Signed, _) => self.read_integer(reader, value.0, out),
            (Float | Decimal { .. } | Enum(_), _) => reader.read(value.0, out),
            (DateTime | DateTime64 { .. }, _) => self.read_seconds(value.0, out),
            _ => None,
        }
    }

    fn read_integer(&self, reader: &Reader, text: &[u8], out: &mut ColumnBuilder) -> Option<()> {
        if reader.read(text, out).is_some() {
            return Some(());
        }

        // It may have a point or an exponent.
        let whole: i128 = read_unscaled(text, 0)?;
        if self.is_strict && Node(text).float()?.fract() != 0.0 {
            return None;
        }
        reader.read(itoa::Buffer::new().format(whole).as_bytes(), out)
    }

    /// A time that is given as seconds since 1970.
    fn read_seconds(&self, text: &[u8], out: &mut ColumnBuilder) -> Option<()> {
        let scale = self.base.scale();
        let per_second = 10i128.pow(scale.into());
        let mut ticks: i128 = read_unscaled(text, scale)?;

        let seconds = ticks.div_euclid(per_second);
        if !DATE_TIME64_SECONDS.contains(&seconds) {
            if self.is_strict {
                return None;
            }
            ticks = seconds.clamp(*DATE_TIME64_SECONDS.start(), *DATE_TIME64_SECONDS.end()) * per_second;
        }
        self.base.integer_range()?.contains(&ticks.into()).then(|| out.push_value(&ticks.into()))
    }
}
