//! The formats through their public interface.

mod bad_rows;
mod damage;
mod inference;
mod other_tools;
mod output;
mod round_trip;
mod saved_files;
mod stored_parts;

use std::io::Cursor;

use tally_formats::{InputBlock, Summary, Writer};
use tally_types::{Block, DataType, Field, Result, Schema, Settings, Value, error};

fn schema(columns: &str) -> Schema {
    let DataType::Tuple(members) = DataType::parse(&format!("Tuple({columns})")).unwrap() else { unreachable!() };
    members.into_iter().map(|member| Field::new(member.name.unwrap(), member.data_type)).collect()
}

fn settings(changes: &[(&str, &str)]) -> Settings {
    let mut settings = Settings::default();
    changes.iter().for_each(|(name, value)| settings.set(name, value).unwrap());
    settings
}

fn read(format: &str, data: &[u8], schema: &[Field], settings: &Settings) -> Result<Vec<InputBlock>> {
    let evaluate = |text: &[u8], _: &DataType| match text {
        b"1 + (2)" => Ok((Value::from(3), DataType::UInt16)),
        _ => Err(error!(SYNTAX_ERROR, "not an expression")),
    };
    tally_formats::read(format, Box::new(Cursor::new(data.to_vec())), schema, settings, &evaluate)?.collect()
}

fn read_block(format: &str, data: &[u8], schema: &[Field], settings: &Settings) -> Result<Block> {
    let blocks = read(format, data, schema, settings)?.into_iter().map(|input| input.block.flatten());
    Block::concat(&std::iter::once(Block::empty(schema)).chain(blocks).collect::<Vec<_>>())
}

fn write(format: &str, schema: &[Field], blocks: &[Block], settings: &Settings) -> Vec<u8> {
    let (mut writer, mut out) = (Writer::new(format, schema, settings).unwrap(), Vec::new());
    writer.header(&mut out).unwrap();
    blocks.iter().for_each(|block| writer.block(block, &mut out).unwrap());
    writer.finish(&Summary::default(), &mut out).unwrap();
    out
}

/// The rows of some data as Values, or the message that refuses it.
fn load(format: &str, data: impl AsRef<[u8]>, columns: &str, changes: &[(&str, &str)]) -> String {
    let schema = schema(columns);
    match read_block(format, data.as_ref(), &schema, &settings(changes)) {
        Ok(block) => String::from_utf8_lossy(&write("Values", &schema, &[block], &Settings::default())).into(),
        Err(error) => error.message,
    }
}

/// The columns that are inferred for some data, and its rows as Values. Or else the message that refuses it.
fn load_inferred(format: &str, data: impl AsRef<[u8]>, changes: &[(&str, &str)]) -> String {
    let settings = settings(changes);
    let input = || Box::new(Cursor::new(data.as_ref().to_vec()));
    let no_expressions = |_: &[u8], _: &DataType| Err(error!(SYNTAX_ERROR, "not an expression"));

    let loaded = || -> Result<String> {
        let inferred = tally_formats::infer(format, input(), &settings)?;
        let schema = inferred.schema();
        let reader = tally_formats::read_as(format, inferred.layout, input(), &schema, &settings, &no_expressions)?;
        let blocks = reader.map(|read| Ok(read?.block)).collect::<Result<Vec<_>>>()?;

        let columns: Vec<_> = schema.iter().map(|field| format!("{} {}", field.name, field.data_type.base())).collect();
        let rows = write("Values", &schema, &blocks, &Settings::default());
        Ok(format!("{}: {}", columns.join(", "), String::from_utf8_lossy(&rows)))
    };
    loaded().unwrap_or_else(|error| error.message)
}

fn block(schema: &[Field], values: &str) -> Block {
    read_block("Values", values.as_bytes(), schema, &Settings::default()).unwrap()
}

const EVERY_TYPE: &str = "u UInt64, i Int8, f Float64, b Bool, m Decimal(18, 4), s String, x FixedString(3), d Date, \
    d32 Date32, t DateTime('Asia/Tokyo'), t64 DateTime64(4), id UUID, e Enum8('a' = 1, 'b' = -2), n Nullable(Int32), \
    l LowCardinality(Nullable(String)), a Array(Array(LowCardinality(String))), p Tuple(k UInt8, v Nullable(String)), \
    h Map(String, Array(Nullable(Date))), u128 UInt128, i128 Nullable(Int128), i256 Int256, m256 Decimal(60, 10), \
    v4 IPv4, v6 Nullable(IPv6), j JSON(t DateTime('Asia/Tokyo'), u.v Decimal(9, 2))";

const EVERY_VALUE: &str = r#"
    (18446744073709551615, -128, 0.1, true, -12.3456, 'é "q", \'r\' \\ /', 'abc', '2149-06-06', '1900-01-01',
     '2024-02-29 23:59:59', '1969-12-31 23:59:59.0001', '00112233-4455-6677-8899-aabbccddeeff', 'b', NULL, 'x',
     [['a', '\t'], []], (1, NULL), {'k': ['2020-01-01', NULL]}, 340282366920938463463374607431768211455, NULL,
     -1000000000000000000000000000000000000000001, -1000000000000000000000000000000000000000.0000000001, '192.0.2.1',
     '2001:db8::1', '{"a": [1, "x,/", {"b": 1.5}], "t": "2024-02-29 23:59:59", "u": {"v": 0.25, "w": true}}'),
    (0, 127, -1e300, false, 0, '', 'xyz', '1970-01-01', '2299-12-31', '1970-01-01 09:00:00', '2100-01-01 00:00:00',
     '00000000-0000-0000-0000-000000000000', 'a', -5, NULL, [], (2, 'a,"b'), {}, 0,
     -170141183460469231731687303715884105728, 1, 0.5, '0.0.0.0', NULL, '{}')"#;

/// The formats that can be both written and read.
fn input_formats() -> impl Iterator<Item = &'static str> {
    tally_formats::formats().filter(|format| format.is_input && format.is_output).map(|format| format.name)
}

fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(7);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
