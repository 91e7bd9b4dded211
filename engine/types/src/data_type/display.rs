//! Types as ClickHouse names them.

use std::fmt::{self, Display, Formatter};

use super::{AggregateSignature, DataType, EnumValues};
use crate::Value;

/// A SQL string literal.
pub fn quote_string(text: &str) -> String {
    quote(text, '\'')
}

/// An identifier, in backquotes if it is not a plain word.
pub fn quote_name(name: &str) -> String {
    let word = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if word { name.to_string() } else { quote(name, '`') }
}

fn quote(text: &str, mark: char) -> String {
    let mut out = String::from(mark);
    for c in text.chars() {
        match c {
            '\n' => out.push_str("\\n"),
            '\t' => out.push_str("\\t"),
            '\r' => out.push_str("\\r"),
            '\0' => out.push_str("\\0"),
            _ if c == mark || c == '\\' => out.extend(['\\', c]),
            _ => out.push(c),
        }
    }
    out.push(mark);
    out
}

fn join(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

fn parameter(value: &Value) -> String {
    match value {
        Value::Null => "NULL".into(),
        Value::Int(number) => number.to_string(),
        Value::Float(number) if number.fract() == 0.0 => format!("{number}."),
        Value::Float(number) => number.to_string().to_lowercase(),
        Value::Str(bytes) => quote_string(&String::from_utf8_lossy(bytes)),
        Value::Array(items) => format!("[{}]", join(items.iter().map(parameter))),
        Value::Tuple(items) => format!("({})", join(items.iter().map(parameter))),
    }
}

impl Display for AggregateSignature {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        if !self.parameters.is_empty() {
            write!(f, "({})", join(self.parameters.iter().map(parameter)))?;
        }
        self.arguments.iter().try_for_each(|argument| write!(f, ", {argument}"))
    }
}

impl Display for EnumValues {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&join(self.0.iter().map(|(name, number)| format!("{} = {number}", quote_string(name)))))
    }
}

impl Display for DataType {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        use DataType::*;
        match self {
            Nothing => f.write_str("Nothing"),
            Bool => f.write_str("Bool"),
            UInt8 => f.write_str("UInt8"),
            UInt16 => f.write_str("UInt16"),
            UInt32 => f.write_str("UInt32"),
            UInt64 => f.write_str("UInt64"),
            UInt128 => f.write_str("UInt128"),
            Int8 => f.write_str("Int8"),
            Int16 => f.write_str("Int16"),
            Int32 => f.write_str("Int32"),
            Int64 => f.write_str("Int64"),
            Int128 => f.write_str("Int128"),
            Int256 => f.write_str("Int256"),
            Float32 => f.write_str("Float32"),
            Float64 => f.write_str("Float64"),
            Decimal { precision, scale } => write!(f, "Decimal({precision}, {scale})"),
            String => f.write_str("String"),
            FixedString(width) => write!(f, "FixedString({width})"),
            Date => f.write_str("Date"),
            Date32 => f.write_str("Date32"),
            DateTime(None) => f.write_str("DateTime"),
            DateTime(Some(zone)) => write!(f, "DateTime('{}')", zone.name()),
            DateTime64(scale, None) => write!(f, "DateTime64({scale})"),
            DateTime64(scale, Some(zone)) => write!(f, "DateTime64({scale}, '{}')", zone.name()),
            Uuid => f.write_str("UUID"),
            Ipv4 => f.write_str("IPv4"),
            Ipv6 => f.write_str("IPv6"),
            Enum8(values) => write!(f, "Enum8({values})"),
            Enum16(values) => write!(f, "Enum16({values})"),
            Interval(unit) => write!(f, "Interval{unit:?}"),
            Array(element) => write!(f, "Array({element})"),
            Tuple(fields) => {
                let members = fields.iter().map(|field| match &field.name {
                    Some(name) => format!("{} {}", quote_name(name), field.data_type),
                    None => field.data_type.to_string(),
                });
                write!(f, "Tuple({})", join(members))
            }
            Map(key, value) => write!(f, "Map({key}, {value})"),
            Json(json) => json.fmt(f),
            Dynamic => f.write_str("DynamicValue"),
            Nullable(inner) if **inner == Dynamic => f.write_str("Dynamic"),
            Nullable(inner) => write!(f, "Nullable({inner})"),
            LowCardinality(inner) => write!(f, "LowCardinality({inner})"),
            AggregateFunction(signature) => write!(f, "AggregateFunction({signature})"),
            SimpleAggregateFunction(signature) => write!(f, "SimpleAggregateFunction({signature})"),
        }
    }
}

impl fmt::Debug for DataType {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}
