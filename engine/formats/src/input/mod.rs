//! Bytes into blocks.

pub(crate) mod conform;
pub(crate) mod csv;
pub(crate) mod decode;
mod delimited;
mod header;
mod infer;
mod json;
mod json_rows;
mod json_scan;
pub(crate) mod names;
mod quoting;
pub(crate) mod rows;
pub(crate) mod source;
mod spelling;
pub(crate) mod spool;
mod values;

use std::io::Read;

use tally_types::{Block, DataType, Field, Result, Schema, Settings, TimeZone, Value};

use crate::format::Format;
use crate::{binary, columnar};
pub use decode::decompressed;
pub use infer::{Inferred, Layout, infer_type};
use rows::Batches;
use source::Source;

/// A stream of data in some format, perhaps compressed.
pub type Input = Box<dyn Read + Send>;

/// Gives the value and the type of an expression in Values that is no plain literal, given its column's type.
pub type Evaluate<'a> = dyn Fn(&[u8], &DataType) -> Result<(Value, DataType)> + 'a;

/// Rows in the types and the order of the schema that was asked for.
#[derive(Clone, Debug)]
pub struct InputBlock {
    pub block: Block,
    /// For each column, marks of the rows in which the data gave no value, if there are any. Those hold the type's
    /// default, for the caller to replace with the column's own.
    pub omitted: Vec<Option<Vec<u8>>>,
}

pub(crate) type Blocks<'a> = Box<dyn Iterator<Item = Result<InputBlock>> + 'a>;

/// The blocks of one input. None is empty, and none follows an error.
pub struct Reader<'a> {
    blocks: Option<Blocks<'a>>,
    schema: Schema,
}

/// Reads `input` as rows of `schema`. Compression and text encodings are recognised by their first bytes.
pub fn read<'a>(
    format: &str,
    input: Input,
    schema: &[Field],
    settings: &Settings,
    evaluate: &'a Evaluate<'a>,
) -> Result<Reader<'a>> {
    read_as(format, Layout::default(), input, schema, settings, evaluate)
}

/// As [`read`], for data whose columns were inferred.
pub fn read_as<'a>(
    format: &str,
    layout: Layout,
    input: Input,
    schema: &[Field],
    settings: &Settings,
    evaluate: &'a Evaluate<'a>,
) -> Result<Reader<'a>> {
    let blocks: Blocks<'a> = match Format::for_input(format)? {
        Format::Delimited(dialect, header) => {
            let source = Source::text(input, settings)?;
            let parser = delimited::Delimited::open(source, dialect, header, layout, schema, settings)?;
            Box::new(Batches::new(parser, schema, settings))
        }
        Format::Values => {
            let parser = values::Values::new(Source::text(input, settings)?, evaluate, settings);
            Box::new(Batches::new(parser, schema, settings))
        }
        // Any bytes may start a row, so these are never taken for a compressed stream's.
        Format::RowBinary(header) => binary::row_binary::read(input, header, false, schema, settings)?,
        Format::RowBinaryWithDefaults(header) => binary::row_binary::read(input, header, true, schema, settings)?,
        Format::Native => binary::native::read(input, schema, settings),
        Format::Arrow | Format::ArrowStream => columnar::ipc::read(decode::decompressed(input)?, schema, settings)?,
        Format::Parquet => columnar::parquet::read(decode::decompressed(input)?, schema, settings)?,
        json => {
            let parser = json::Json::open(Source::text(input, settings)?, json, layout, schema, settings)?;
            Box::new(Batches::new(parser, schema, settings))
        }
    };
    Ok(Reader { blocks: Some(blocks), schema: schema.to_vec() })
}

/// The whole of a text file as UTF-8, by the rules for data. Bytes that are not UTF-8 and bear no mark stay as they are.
pub fn read_text(input: Input) -> Result<Vec<u8>> {
    let mut text = Vec::new();
    decode::in_utf8(decode::decompressed(input)?, "")?.read_to_end(&mut text)?;
    Ok(text)
}

/// The columns of some data: those that it declares, or else those that its first rows suggest.
pub fn infer_schema(format: &str, input: Input, settings: &Settings) -> Result<Schema> {
    infer(format, input, settings).map(|inferred| inferred.schema())
}

/// As [`infer_schema`], with what [`read_as`] needs to read the data in the same way.
pub fn infer(format: &str, input: Input, settings: &Settings) -> Result<Inferred> {
    let declared = match Format::for_input(format)? {
        Format::Delimited(dialect, header) => {
            return infer::delimited::infer(Source::text(input, settings)?, dialect, header, settings);
        }
        Format::Values => return infer::exact::values(Source::text(input, settings)?, settings),
        Format::RowBinary(header) | Format::RowBinaryWithDefaults(header) => binary::row_binary::schema(input, header)?,
        Format::Native => binary::native::schema(input)?,
        Format::Arrow | Format::ArrowStream => columnar::ipc::schema(decode::decompressed(input)?)?,
        Format::Parquet => columnar::parquet::schema(decode::decompressed(input)?)?,
        json => return infer::json::infer(Source::text(input, settings)?, json, settings),
    };
    Ok(Inferred::declared(declared))
}

/// As [`infer`], by ClickHouse's rules: nothing is guessed about the format, and text may hold composite values.
pub fn infer_exact(format: &str, input: Input, settings: &Settings) -> Result<Inferred> {
    match Format::for_input(format)? {
        Format::Delimited(dialect, header) => {
            infer::exact::delimited(Source::text(input, settings)?, dialect, header, settings)
        }
        json @ (Format::Json | Format::JsonCompact | Format::JsonEachRow | Format::JsonCompactEachRow(_)) => {
            infer::exact::json(Source::text(input, settings)?, json, settings)
        }
        _ => infer(format, input, settings),
    }
}

impl Reader<'_> {
    /// A damaged state must not reach a part, where it would fail every later merge.
    fn check_states(&self, input: InputBlock) -> Result<InputBlock> {
        for (field, column) in self.schema.iter().zip(&input.block.columns) {
            if matches!(field.data_type, DataType::AggregateFunction(_)) {
                tally_functions::cast(column, &DataType::String, &field.data_type, &TimeZone::UTC)
                    .map_err(|error| error.context(format!("Column {}", field.name)))?;
            }
        }
        Ok(input)
    }
}

impl Iterator for Reader<'_> {
    type Item = Result<InputBlock>;

    fn next(&mut self) -> Option<Self::Item> {
        let is_empty = |next: &Result<InputBlock>| next.as_ref().is_ok_and(|input| input.block.is_empty());
        let next = self.blocks.as_mut()?.find(|next| !is_empty(next));
        let next = next.map(|input| self.check_states(input?));

        // Nothing more is read after an error, or after the end.
        if !matches!(next, Some(Ok(_))) {
            self.blocks = None;
        }
        next
    }
}
