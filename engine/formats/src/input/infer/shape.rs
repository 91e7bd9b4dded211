//! What single values say of their type, by ClickHouse's rules, and how the evidence of many is joined.

use std::collections::BTreeMap;

use tally_types::text::{Reader, unescape};
use tally_types::{ColumnBuilder, DataType, Result, Settings, TupleField, bail};

use crate::input::json_scan::{is_number, members, text_of};
use crate::input::source::{MAX_ROW_CELLS, too_many_cells};
use crate::input::values::quoted_length;

/// Values that are nested more deeply are kept as text.
const MAX_DEPTH: usize = 16;

/// A type that may still be incomplete.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Shape {
    /// Only NULL has been seen, or nothing at all.
    #[default]
    Unknown,
    Bool,
    /// An integer that fits both Int64 and UInt64.
    Natural,
    Negative,
    /// An integer that fits only UInt64.
    Large,
    Float,
    Date,
    DateTime,
    DateTime64,
    Text,
    Array(Box<Shape>),
    Tuple(Vec<Shape>),
    Map(Box<Shape>, Box<Shape>),
    Object(BTreeMap<String, Shape>),
}

impl Shape {
    /// The shape that holds the values of both. What has no other is text.
    pub fn join(self, other: Shape) -> Shape {
        use Shape::*;
        match (self, other) {
            (Unknown, shape) | (shape, Unknown) => shape,
            (Array(first), Array(second)) => Array(first.join(*second).into()),
            (Map(key, value), Map(other_key, other_value)) => {
                Map(key.join(*other_key).into(), value.join(*other_value).into())
            }
            (Tuple(first), Tuple(second)) if first.len() == second.len() => {
                Tuple(first.into_iter().zip(second).map(|(first, second)| first.join(second)).collect())
            }
            (Object(mut known), Object(more)) => {
                for (name, shape) in more {
                    known.entry(name).or_default().absorb(shape, Shape::join_json);
                }
                Object(known)
            }
            (first, second) if first == second => first,
            (Natural, wider @ (Negative | Large)) | (wider @ (Negative | Large), Natural) => wider,
            (Float, Natural | Negative | Large) | (Natural | Negative | Large, Float) => Float,
            (Date, DateTime) | (DateTime, Date) => DateTime,
            (DateTime64, Date | DateTime) | (Date | DateTime, DateTime64) => DateTime64,
            _ => Text,
        }
    }

    /// As [`join`](Self::join), but in JSON `true` and `false` may stand among numbers.
    pub fn join_json(self, other: Shape) -> Shape {
        use Shape::*;
        match (self, other) {
            (Bool, number @ (Natural | Negative | Large | Float))
            | (number @ (Natural | Negative | Large | Float), Bool) => number,
            (Array(first), Array(second)) => Array(first.join_json(*second).into()),
            (first, second) => first.join(second),
        }
    }

    pub fn absorb(&mut self, other: Shape, join: fn(Shape, Shape) -> Shape) {
        *self = join(std::mem::take(self), other);
    }

    /// Whether a value has been seen for each of its parts.
    pub fn is_complete(&self) -> bool {
        match self {
            Shape::Unknown => false,
            Shape::Array(element) => element.is_complete(),
            Shape::Tuple(members) => members.iter().all(Shape::is_complete),
            Shape::Map(key, value) => key.is_complete() && value.is_complete(),
            _ => true,
        }
    }

    /// The type to read it as, which is Nullable wherever it can be.
    pub fn data_type(&self) -> DataType {
        let plain = match self {
            Shape::Unknown | Shape::Text => DataType::String,
            Shape::Bool => DataType::Bool,
            Shape::Natural | Shape::Negative => DataType::Int64,
            Shape::Large => DataType::UInt64,
            Shape::Float => DataType::Float64,
            Shape::Date => DataType::Date,
            Shape::DateTime => DataType::DateTime(None),
            Shape::DateTime64 => DataType::DateTime64(9, None),
            Shape::Array(element) => DataType::array(element.data_type()),
            Shape::Tuple(members) => DataType::tuple(members.iter().map(Shape::data_type)),
            Shape::Map(key, value) => DataType::Map(key.data_type().base().clone().into(), value.data_type().into()),
            Shape::Object(members) if members.is_empty() => DataType::String,
            Shape::Object(members) => {
                let field = |(name, shape): (&String, &Shape)| TupleField {
                    name: Some(name.clone()),
                    data_type: shape.data_type(),
                };
                DataType::Tuple(members.iter().map(field).collect())
            }
        };
        plain.nullable()
    }
}

/// The shape of a number or a truth value. Digits beyond 64 bits are text, which loses none of them.
fn scalar(text: &[u8], allows_exponent: bool) -> Option<Shape> {
    let text = std::str::from_utf8(text).ok()?;
    if text.eq_ignore_ascii_case("true") || text.eq_ignore_ascii_case("false") {
        return Some(Shape::Bool);
    }
    if let Ok(number) = text.parse::<i64>() {
        return Some(if number < 0 { Shape::Negative } else { Shape::Natural });
    }
    if text.parse::<u64>().is_ok() {
        return Some(Shape::Large);
    }

    let is_whole = text.trim_start_matches(['-', '+']).bytes().all(|byte| byte.is_ascii_digit());
    let is_float = !is_whole && text.parse::<f64>().is_ok() && (allows_exponent || !text.contains(['e', 'E']));
    is_float.then_some(Shape::Float)
}

/// Finds the shapes of values under some settings.
pub(super) struct Judge {
    /// The kinds of times, narrowest first.
    times: [(Shape, DataType, Reader); 3],
    /// Whether times may be in other spellings than `YYYY-MM-DD hh:mm:ss.fff`.
    is_best_effort: bool,
}

impl Judge {
    pub fn new(settings: &Settings) -> Self {
        let order = settings.best_effort_order();
        let time = |shape: Shape| {
            let data_type = shape.data_type();
            let order = order.filter(|_| shape != Shape::Date);
            let reader = Reader::new(&data_type, &settings.session_timezone).strict().best_effort(order);
            (shape, data_type, reader)
        };
        Judge { times: [Shape::Date, Shape::DateTime, Shape::DateTime64].map(time), is_best_effort: order.is_some() }
    }

    /// A string, which may be a date or a time.
    pub fn string(&self, text: &[u8]) -> Shape {
        const DATE_BYTES: std::ops::RangeInclusive<usize> = 8..=10;
        const SECONDS_END: usize = "YYYY-MM-DD hh:mm:ss".len();

        // A bare number could be read as a time, but is no evidence of one.
        let has_year = text.windows(4).any(|run| run.iter().all(u8::is_ascii_digit));
        let has_zone = text.iter().skip(SECONDS_END).any(|byte| *byte != b'.' && !byte.is_ascii_digit());
        if text.len() < *DATE_BYTES.start() || !has_year || is_number(text) || (has_zone && !self.is_best_effort) {
            return Shape::Text;
        }

        let has_fraction = text.iter().skip_while(|byte| **byte != b':').any(|byte| *byte == b'.');
        for (shape, data_type, reader) in &self.times {
            let keeps_all = match shape {
                Shape::Date => DATE_BYTES.contains(&text.len()),
                Shape::DateTime => !has_fraction,
                _ => true,
            };
            if keeps_all && reader.read(text, &mut ColumnBuilder::new(data_type)).is_some() {
                return shape.clone();
            }
        }
        Shape::Text
    }

    /// A cell of CSV or TabSeparated text that is in no quotes.
    pub fn bare_cell(&self, text: &[u8]) -> Shape {
        scalar(text, false).or_else(|| self.composite(text)).unwrap_or_else(|| self.string(text))
    }

    /// An array, a tuple or a map, written as in SQL.
    pub fn composite(&self, text: &[u8]) -> Option<Shape> {
        self.literal(text).filter(|_| matches!(text, [b'[' | b'(' | b'{', ..]))
    }

    /// `None` unless the whole text is one SQL literal.
    pub fn literal(&self, mut text: &[u8]) -> Option<Shape> {
        self.take_literal(&mut text, 0).filter(|_| text.is_empty())
    }

    /// Takes the literal that starts `rest`, and the spaces around it.
    fn take_literal(&self, rest: &mut &[u8], depth: usize) -> Option<Shape> {
        let text = rest.trim_ascii_start();
        let (shape, after) = match *text.first()? {
            b'[' | b'(' | b'{' if depth < MAX_DEPTH => {
                let mut inside = &text[1..];
                (self.take_items(text[0], &mut inside, depth + 1)?, inside)
            }
            b'\'' => {
                let (quoted, after) = text.split_at(quoted_length(text)?);
                let mut string = Vec::new();
                unescape(&quoted[1..quoted.len() - 1], &mut string);
                (self.string(&string), after)
            }
            _ => {
                let end = text.iter().position(|byte| b",:)]} ".contains(byte)).unwrap_or(text.len());
                let (word, after) = text.split_at(end);
                (if word.eq_ignore_ascii_case(b"null") { Shape::Unknown } else { scalar(word, true)? }, after)
            }
        };
        *rest = after.trim_ascii_start();
        Some(shape)
    }

    /// Takes what follows the bracket `opening`, up to and with the one that closes it.
    fn take_items(&self, opening: u8, rest: &mut &[u8], depth: usize) -> Option<Shape> {
        let (closing, mut shape) = match opening {
            b'[' => (b']', Shape::Array(Box::default())),
            b'{' => (b'}', Shape::Map(Box::default(), Box::default())),
            _ => (b')', Shape::Tuple(Vec::new())),
        };

        // Items that are text only for want of a common type could not be read: they are in no quotes.
        let add = |known: &mut Shape, item: Shape| {
            let is_string =
                |shape: &Shape| matches!(shape, Shape::Text | Shape::Date | Shape::DateTime | Shape::DateTime64);
            let may_be_text = [&*known, &item].iter().all(|shape| is_string(shape) || **shape == Shape::Unknown);
            known.absorb(item, Shape::join);
            (may_be_text || *known != Shape::Text).then_some(())
        };

        *rest = rest.trim_ascii_start();
        while *rest.first()? != closing {
            let item = self.take_literal(rest, depth)?;
            match &mut shape {
                Shape::Array(element) => add(element, item)?,
                Shape::Map(key, value) if item.data_type().can_be_nullable() => {
                    add(key, item)?;
                    *rest = rest.strip_prefix(b":")?;
                    add(value, self.take_literal(rest, depth)?)?;
                }
                Shape::Tuple(members) if members.len() < MAX_ROW_CELLS => members.push(item),
                _ => return None,
            }
            if *rest.first()? != closing {
                *rest = rest.strip_prefix(b",").filter(|after| after.first() != Some(&closing))?;
            }
        }
        *rest = &rest[1..];
        Some(shape).filter(|shape| *shape != Shape::Tuple(Vec::new()))
    }

    /// A JSON value, `depth` levels inside its row's member.
    pub fn json(&self, raw: &[u8], depth: usize) -> Result<Shape> {
        Ok(match raw {
            b"null" => Shape::Unknown,
            [b'"', ..] => self.string(&text_of(raw)?),
            [b'[' | b'{', ..] if depth >= MAX_DEPTH => Shape::Text,
            [b'[', ..] => {
                let mut element = Shape::Unknown;
                for member in members(raw)? {
                    element.absorb(self.json(member?.raw, depth + 1)?, Shape::join_json);
                }
                Shape::Array(element.into())
            }
            [b'{', ..] => {
                let mut shapes = BTreeMap::new();
                for member in members(raw)? {
                    let member = member?;
                    let name = String::from_utf8_lossy(&member.key).into_owned();
                    if shapes.insert(name.clone(), self.json(member.raw, depth + 1)?).is_some() {
                        bail!(INCORRECT_DATA, "An object has the member {name} twice");
                    }
                    if shapes.len() > MAX_ROW_CELLS {
                        return Err(too_many_cells());
                    }
                }
                Shape::Object(shapes)
            }
            _ => scalar(raw, true).unwrap_or(Shape::Text),
        })
    }
}
