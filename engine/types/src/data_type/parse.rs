//! Reads a type's name, wherever it comes from: DDL, a CAST, a file's header or a stored schema.

mod json;

use std::sync::Arc;

use super::{AggregateSignature, DataType, EnumValues, IntervalUnit, TupleField};
use crate::{Code, Error, Integer, Result, TimeZone, Value, bail, error, suggestion};

const MAX_FIXED_STRING_BYTES: i64 = 0xFF_FFFF;

/// Types without arguments: the ClickHouse name, then its aliases from other SQL dialects.
const SIMPLE: &[(DataType, &[&str])] = &[
    (DataType::Nothing, &["Nothing"]),
    (DataType::Bool, &["Bool", "BOOLEAN"]),
    (DataType::UInt8, &["UInt8"]),
    (DataType::UInt16, &["UInt16", "YEAR"]),
    (DataType::UInt32, &["UInt32"]),
    (DataType::UInt64, &["UInt64", "UNSIGNED", "BIT", "SET"]),
    (DataType::UInt128, &["UInt128"]),
    (DataType::Int8, &["Int8", "TINYINT", "BYTE", "INT1"]),
    (DataType::Int16, &["Int16", "SMALLINT"]),
    (DataType::Int32, &["Int32", "INT", "INTEGER", "MEDIUMINT"]),
    (DataType::Int64, &["Int64", "BIGINT", "SIGNED"]),
    (DataType::Int128, &["Int128"]),
    (DataType::Int256, &["Int256"]),
    (DataType::Float32, &["Float32", "FLOAT", "REAL", "SINGLE"]),
    (DataType::Float64, &["Float64", "DOUBLE"]),
    (
        DataType::String,
        &[
            "String",
            "TEXT",
            "CHAR",
            "VARCHAR",
            "NVARCHAR",
            "BLOB",
            "BYTEA",
            "CLOB",
            "LONGTEXT",
            "MEDIUMTEXT",
            "TINYTEXT",
            "LONGBLOB",
            "MEDIUMBLOB",
            "TINYBLOB",
            "CHARACTER",
            "NCHAR",
            "VARCHAR2",
            "VARBINARY",
        ],
    ),
    (DataType::Date, &["Date"]),
    (DataType::Date32, &["Date32"]),
    (DataType::Uuid, &["UUID"]),
    (DataType::Ipv4, &["IPv4", "INET4"]),
    (DataType::Ipv6, &["IPv6", "INET6"]),
];

const WITH_ARGUMENTS: &[&str] = &[
    "Decimal",
    "FixedString",
    "DateTime",
    "DateTime64",
    "Enum8",
    "Enum16",
    "Array",
    "Tuple",
    "Map",
    "JSON",
    "Dynamic",
    "Nullable",
    "LowCardinality",
    "AggregateFunction",
    "SimpleAggregateFunction",
];

/// Other spellings of types with arguments, each with the type that it gives.
const WITH_ARGUMENTS_ALIASES: &[(&str, &str)] = &[
    ("DEC", "Decimal"),
    ("NUMERIC", "Decimal"),
    ("FIXED", "Decimal"),
    ("BINARY", "FixedString"),
    ("TIMESTAMP", "DateTime"),
];

/// A name that a type may start with.
pub struct TypeFamily {
    pub name: String,
    pub is_case_insensitive: bool,
    /// ClickHouse's own name, if this one comes from another dialect.
    pub alias_to: Option<&'static str>,
}

impl DataType {
    /// Every name that [`parse`](Self::parse) knows.
    pub fn families() -> Vec<TypeFamily> {
        const SHORTHANDS: [&str; 7] =
            ["Decimal32", "Decimal64", "Decimal128", "Decimal256", "DateTime32", "Enum", "Nested"];
        let mut names: Vec<(String, Option<&str>)> = Vec::new();
        for (_, spellings) in SIMPLE {
            names.push((spellings[0].into(), None));
            names.extend(spellings[1..].iter().map(|&alias| (alias.into(), Some(spellings[0]))));
        }
        names.extend(WITH_ARGUMENTS.iter().chain(&SHORTHANDS).map(|&name| (name.into(), None)));
        names.extend(WITH_ARGUMENTS_ALIASES.iter().map(|&(alias, name)| (alias.into(), Some(name))));
        names.extend(IntervalUnit::ALL.map(|unit| (DataType::Interval(unit).to_string(), None)));

        let family = |(name, alias_to): (String, Option<&'static str>)| {
            let in_upper_case = DataType::parse(&name.to_uppercase());
            let is_case_insensitive = !in_upper_case.is_err_and(|error| error.code == Code::UNKNOWN_TYPE);
            TypeFamily { name, is_case_insensitive: is_case_insensitive || alias_to.is_some(), alias_to }
        };
        names.into_iter().map(family).collect()
    }

    /// `Nested(a T, b U)` reads as `Array(Tuple(a T, b U))`; DDL flattens it into columns first.
    pub fn parse(text: &str) -> Result<DataType> {
        let mut parser = Parser { whole: text, rest: text };
        let data_type = parser.data_type(0)?;
        if !parser.rest.trim().is_empty() {
            return Err(parser.expected("the end"));
        }
        Ok(data_type)
    }

    /// A Decimal, if the precision and the scale are within bounds.
    pub fn decimal(precision: i64, scale: i64) -> Result<DataType> {
        let most = DataType::DECIMAL256_PRECISION;
        if !(1..=most.into()).contains(&precision) || !(0..=precision).contains(&scale) {
            bail!(
                ARGUMENT_OUT_OF_BOUND,
                "Decimal({precision}, {scale}) needs a precision from 1 to {most} and a scale from 0 to the precision"
            );
        }
        Ok(DataType::Decimal { precision: precision as u8, scale: scale as u8 })
    }
}

struct Parser<'a> {
    whole: &'a str,
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn expected(&self, what: &str) -> Error {
        error!(
            SYNTAX_ERROR,
            "Expected {what} at position {} of type '{}'",
            self.whole.len() - self.rest.len() + 1,
            self.whole
        )
    }

    fn peek(&mut self) -> Option<char> {
        self.rest = self.rest.trim_start();
        self.rest.chars().next()
    }

    fn eat(&mut self, mark: char) -> bool {
        let found = self.peek() == Some(mark);
        if found {
            self.rest = &self.rest[mark.len_utf8()..];
        }
        found
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        self.peek();
        let (taken, rest) = self.rest.split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn word(&mut self) -> &'a str {
        self.take_while(|c| c.is_alphanumeric() || c == '_')
    }

    fn quoted(&mut self, mark: char) -> Result<String> {
        if !self.eat(mark) {
            return Err(self.expected("a quoted name"));
        }
        let mut out = String::new();
        let mut chars = self.rest.chars();
        while let Some(c) = chars.next() {
            match c {
                '\\' => out.extend(chars.next().map(|escaped| match escaped {
                    'n' => '\n',
                    't' => '\t',
                    'r' => '\r',
                    '0' => '\0',
                    other => other,
                })),
                _ if c != mark => out.push(c),
                _ if chars.as_str().starts_with(mark) => out.extend(chars.next()),
                _ => {
                    self.rest = chars.as_str();
                    return Ok(out);
                }
            }
        }
        Err(self.expected("a closing quote"))
    }

    /// The items up to `close`, the opening bracket being already taken.
    fn items<T>(&mut self, close: char, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = Vec::new();
        while !self.eat(close) {
            items.push(item(self)?);
            if !self.eat(',') && self.peek() != Some(close) {
                return Err(self.expected(&format!("',' or '{close}'")));
            }
        }
        Ok(items)
    }

    fn arguments<T>(&mut self, item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        if self.eat('(') { self.items(')', item) } else { Ok(Vec::new()) }
    }

    fn literal(&mut self, depth: usize) -> Result<Value> {
        check_depth(depth)?;
        if self.peek() == Some('\'') {
            return self.quoted('\'').map(Value::from);
        }
        if self.eat('[') {
            return self.items(']', |parser| parser.literal(depth + 1)).map(Value::Array);
        }
        if self.eat('(') {
            return self.items(')', |parser| parser.literal(depth + 1)).map(Value::Tuple);
        }
        match self.take_while(|c| c.is_ascii_alphanumeric() || "+-.".contains(c)) {
            "NULL" => Ok(Value::Null),
            // As in a query, a parameter with more digits than this is a float.
            text if let Ok(number) = text.parse::<i128>() => Ok(number.into()),
            text => text.parse().map(Value::Float).map_err(|_| self.expected("a number or a string")),
        }
    }

    fn data_type(&mut self, depth: usize) -> Result<DataType> {
        check_depth(depth)?;
        let name = self.word();
        if name.is_empty() {
            return Err(self.expected("a type name"));
        }
        match name {
            "Array" | "Nullable" | "LowCardinality" | "Map" => {
                wrapper(name, self.arguments(|parser| parser.data_type(depth + 1))?)
            }
            "Dynamic" => self.dynamic(),
            "DynamicValue" => Ok(DataType::Dynamic),
            "Tuple" => self.tuple(depth),
            "Nested" => self.tuple(depth).map(DataType::array),
            "AggregateFunction" => Ok(DataType::AggregateFunction(self.signature(depth)?)),
            "SimpleAggregateFunction" => match self.signature(depth)? {
                signature if signature.arguments.len() == 1 => Ok(DataType::SimpleAggregateFunction(signature)),
                _ => bail!(BAD_ARGUMENTS, "SimpleAggregateFunction takes a function and one type"),
            },
            _ => match name.to_ascii_lowercase().as_str() {
                "json" => self.json(depth),
                "enum" => self.enumeration(None),
                "enum8" => self.enumeration(Some(8)),
                "enum16" => self.enumeration(Some(16)),
                _ => scalar(name, &self.arguments(|parser| parser.literal(depth + 1))?),
            },
        }
    }

    fn tuple(&mut self, depth: usize) -> Result<DataType> {
        let fields = self.arguments(|parser| {
            let start = parser.rest;
            let name = match parser.peek() {
                Some(mark @ ('`' | '"')) => Some(parser.quoted(mark)?),
                _ => Some(parser.word().to_string()).filter(|_| parser.peek().is_some_and(char::is_alphabetic)),
            };
            if name.is_none() {
                parser.rest = start;
            }
            Ok(TupleField { name, data_type: parser.data_type(depth + 1)? })
        })?;

        let names: std::collections::HashSet<_> = fields.iter().filter_map(|field| field.name.as_ref()).collect();
        if !names.is_empty() && names.len() != fields.len() {
            bail!(BAD_ARGUMENTS, "Name every member of a Tuple, each differently, or none");
        }
        Ok(DataType::Tuple(fields))
    }

    fn signature(&mut self, depth: usize) -> Result<Arc<AggregateSignature>> {
        let name = if self.eat('(') { self.word().to_string() } else { String::new() };
        if name.is_empty() {
            return Err(self.expected("an aggregate function"));
        }
        let parameters = self.arguments(|parser| parser.literal(depth + 1))?;
        self.eat(',');
        let arguments = self.items(')', |parser| parser.data_type(depth + 1))?;
        Ok(Arc::new(AggregateSignature { name, parameters, arguments }))
    }

    fn enumeration(&mut self, bits: Option<u8>) -> Result<DataType> {
        let mut previous = 0i16;
        let mut numbered = Vec::new();
        let members = self.arguments(|parser| {
            let name = parser.quoted('\'')?;
            numbered.push(parser.peek() == Some('='));
            let number = if parser.eat('=') {
                parser.literal(0)?.as_int().ok_or_else(|| parser.expected("an integer"))?
            } else {
                Integer::from(i32::from(previous) + 1)
            };
            previous = number.narrow().ok_or_else(|| error!(ARGUMENT_OUT_OF_BOUND, "{number} is beyond Enum16"))?;
            Ok((name, previous))
        })?;

        if numbered.contains(&false) && numbered[1..].contains(&true) {
            bail!(BAD_ARGUMENTS, "Number every member of an Enum, only the first, or none");
        }

        let narrow = members.iter().all(|(_, number)| i8::try_from(*number).is_ok());
        let values = Arc::new(EnumValues::new(members)?);
        match (bits, narrow) {
            (Some(8), false) => bail!(ARGUMENT_OUT_OF_BOUND, "Enum8 holds numbers from -128 to 127; use Enum16"),
            (Some(8) | None, true) => Ok(DataType::Enum8(values)),
            _ => Ok(DataType::Enum16(values)),
        }
    }
}

fn check_depth(depth: usize) -> Result<()> {
    if depth > DataType::MAX_DEPTH {
        bail!(TOO_DEEP_RECURSION, "A type may nest at most {} levels deep", DataType::MAX_DEPTH);
    }
    Ok(())
}

fn wrapper(name: &str, arguments: Vec<DataType>) -> Result<DataType> {
    let boxed = |inner: &DataType| Box::new(inner.clone());
    match (name, arguments.as_slice()) {
        ("Array", [element]) => Ok(DataType::Array(boxed(element))),
        ("Map", [key, _]) if key.is_nullable() => bail!(BAD_ARGUMENTS, "A Map's key cannot be {key}"),
        ("Map", [key, value]) => Ok(DataType::Map(boxed(key), boxed(value))),
        ("Nullable" | "LowCardinality", [inner])
            if !inner.can_be_nullable()
                || matches!((name, inner), (_, DataType::LowCardinality(_)) | ("Nullable", DataType::Nullable(_))) =>
        {
            bail!(ILLEGAL_TYPE_OF_ARGUMENT, "{inner} cannot be inside {name}")
        }
        ("Nullable", [inner]) => Ok(DataType::Nullable(boxed(inner))),
        ("LowCardinality", [inner]) => Ok(DataType::LowCardinality(boxed(inner))),
        _ => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Type {name} cannot take {} types", arguments.len()),
    }
}

/// An argument of a type that holds no other type.
enum Argument<'a> {
    /// Saturated: a number that large is out of range for every type.
    Int(i64),
    Str(&'a [u8]),
    Other,
}

fn argument(value: &Value) -> Argument<'_> {
    match value {
        Value::Int(number) => Argument::Int(number.saturate()),
        Value::Str(bytes) => Argument::Str(bytes),
        Value::Null | Value::Float(_) | Value::Array(_) | Value::Tuple(_) => Argument::Other,
    }
}

fn scalar(name: &str, arguments: &[Value]) -> Result<DataType> {
    use Argument::{Int, Str};
    let arguments: Vec<Argument> = arguments.iter().map(argument).collect();
    let zone = |name: &[u8]| match name {
        b"" => Ok(None),
        _ => TimeZone::named(&String::from_utf8_lossy(name)).map(Some),
    };

    match (name.to_ascii_lowercase().as_str(), arguments.as_slice()) {
        ("decimal" | "dec" | "numeric" | "fixed", []) => DataType::decimal(10, 0),
        ("decimal" | "dec" | "numeric" | "fixed", [Int(precision)]) => DataType::decimal(*precision, 0),
        ("decimal" | "dec" | "numeric" | "fixed", [Int(precision), Int(scale)]) => {
            DataType::decimal(*precision, *scale)
        }
        ("decimal32", [Int(scale)]) => DataType::decimal(9, *scale),
        ("decimal64", [Int(scale)]) => DataType::decimal(18, *scale),
        ("decimal128", [Int(scale)]) => DataType::decimal(38, *scale),
        ("decimal256", [Int(scale)]) => DataType::decimal(76, *scale),
        ("fixedstring" | "binary", [Int(width @ 1..=MAX_FIXED_STRING_BYTES)]) => {
            Ok(DataType::FixedString(*width as usize))
        }
        ("datetime" | "datetime32" | "timestamp", [] | [Int(0)]) => Ok(DataType::DateTime(None)),
        ("datetime" | "datetime32" | "timestamp", [Str(name)]) => Ok(DataType::DateTime(zone(name)?)),
        ("datetime64", []) => Ok(DataType::DateTime64(3, None)),
        ("datetime64" | "datetime", [Int(scale @ 0..=9)]) => Ok(DataType::DateTime64(*scale as u8, None)),
        ("datetime64" | "datetime", [Int(scale @ 0..=9), Str(name)]) => {
            Ok(DataType::DateTime64(*scale as u8, zone(name)?))
        }
        (
            "decimal" | "decimal32" | "decimal64" | "decimal128" | "decimal256" | "fixedstring" | "datetime"
            | "datetime32" | "datetime64",
            _,
        ) => {
            bail!(BAD_ARGUMENTS, "The arguments of type {name} are missing or out of range")
        }
        _ => simple(name),
    }
}

/// Any arguments are other dialects' display widths, as in `VARCHAR(255)`, and mean nothing here.
fn simple(name: &str) -> Result<DataType> {
    let named = SIMPLE.iter().find(|(_, names)| names.iter().any(|known| known.eq_ignore_ascii_case(name)));
    let interval = || IntervalUnit::ALL.into_iter().map(DataType::Interval).find(|known| known.to_string() == name);
    named.map(|(data_type, _)| data_type.clone()).or_else(interval).ok_or_else(|| {
        let known = SIMPLE.iter().map(|(_, names)| names[0]).chain(WITH_ARGUMENTS.iter().copied());
        error!(UNKNOWN_TYPE, "Type {name} is unknown or not supported{}", suggestion(name, known))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_print_as_they_parse() {
        for name in [
            "Array(Nullable(Decimal(18, 4)))",
            "Map(LowCardinality(String), Tuple(a UInt8, `b c` DateTime64(3, 'Asia/Tokyo')))",
            "Enum16('it\\'s' = -300, 'b' = 2)",
            "AggregateFunction(quantiles(0.5, 1.), Float64)",
            "AggregateFunction(count)",
            "Tuple()",
            "IntervalDay",
        ] {
            assert_eq!(DataType::parse(name).unwrap().to_string(), name);
        }
    }

    #[test]
    fn aliases_resolve() {
        for (alias, name) in [("varchar(9)", "String"), ("Enum('a', 'b')", "Enum8('a' = 1, 'b' = 2)"), ("INT", "Int32")]
        {
            assert_eq!(DataType::parse(alias).unwrap().to_string(), name);
        }
    }

    #[test]
    fn bad_names_are_refused() {
        let deep = format!("{}UInt8{}", "Array(".repeat(9999), ")".repeat(9999));
        for name in
            ["", "Nullable(Array(UInt8))", "Decimal(77, 0)", "Enum8('a' = 200)", "Array(", "FixedString(0)", &deep]
        {
            assert!(DataType::parse(name).is_err(), "{name}");
        }
        assert!(DataType::parse("Strng").unwrap_err().message.contains("Did you mean 'String'?"));
    }
}
