//! Native: blocks, each with its columns' names and types, and then their values a column at a time.

use std::collections::HashMap;

use tally_types::{
    Block, Column, DataType, Field, Layout, Native, Result, Schema, Settings, StrBuilder, bail, error, match_number,
    match_number_layout,
};

use super::wire::{Wire, put_string, put_text, put_varint};
use super::{check_type, into_block, row_binary};
use crate::input::Blocks;
use crate::input::names::Names;
use crate::json_text::{is_json, printed, with_strings};
use crate::output::Output;
use crate::{Input, InputBlock, Summary};

/// That of a dictionary, and also that of JSON which travels as strings.
const COLUMN_VERSION: u64 = 1;
/// Beside the width of its codes: a block brings its own dictionary, and shares none.
const OWN_DICTIONARY: u64 = 0x600;
const SHARED_DICTIONARY: u64 = 0x100;
const MAX_COLUMNS: u64 = 100_000;
/// Stands for each value of a type that has none.
const NO_VALUE: u8 = b'0';

/// LowCardinality matters here, so only SimpleAggregateFunction is looked through.
fn on_the_wire(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::SimpleAggregateFunction(signature) => signature.arguments.first().unwrap_or(data_type),
        _ => data_type,
    }
}

/// Each LowCardinality or JSON inside a type puts a version before the column.
fn version_count(data_type: &DataType) -> usize {
    match on_the_wire(data_type) {
        DataType::LowCardinality(_) | DataType::Json(_) => 1,
        DataType::Nullable(inner) => version_count(inner),
        other => other.members().into_iter().map(version_count).sum(),
    }
}

fn read_numbers<T: Native>(wire: &mut Wire, rows: u64) -> Result<Vec<T>> {
    let mut bytes = Vec::new();
    wire.append(rows, size_of::<T>(), &mut bytes)?;
    Ok(bytes.chunks_exact(size_of::<T>()).map(T::from_bytes).collect())
}

fn read_column(wire: &mut Wire, data_type: &DataType, rows: u64) -> Result<Column> {
    let data_type = on_the_wire(data_type);
    Ok(match data_type {
        _ if rows == 0 => Column::empty(data_type),
        DataType::LowCardinality(inner) => read_dictionary(wire, inner, rows)?,
        DataType::Nothing => Column::defaults(data_type, read_numbers::<u8>(wire, rows)?.len()).flatten(),
        DataType::Dynamic => bail!(NOT_IMPLEMENTED, "Native cannot bring Dynamic values: cast them to one type"),
        _ => read_flat(wire, data_type, rows)?,
    })
}

/// A column that travels as it is laid out.
fn read_flat(wire: &mut Wire, data_type: &DataType, rows: u64) -> Result<Column> {
    Ok(match data_type.layout() {
        Layout::Number(number) => match_number_layout!(number, T => read_numbers::<T>(wire, rows)?.into()),
        Layout::Bytes | Layout::FixedBytes(_) => {
            let mut strings = StrBuilder::default();
            for _ in 0..rows {
                wire.string(data_type, &mut strings.bytes)?;
                strings.end_row();
            }
            strings.finish().into()
        }
        Layout::Array(element) => read_arrays(wire, element, rows)?,
        Layout::Pairs(key, value) => read_arrays(wire, &DataType::tuple([key.clone(), value.clone()]), rows)?,
        Layout::Tuple([]) => Column::tuple(Vec::new(), read_numbers::<u8>(wire, rows)?.len()),
        Layout::Tuple(members) => {
            let fields = members.iter().map(|member| read_column(wire, &member.data_type, rows));
            Column::tuple(fields.collect::<Result<_>>()?, rows as usize)
        }
        Layout::Nullable(inner) => {
            let nulls: Vec<u8> = read_numbers::<u8>(wire, rows)?.into_iter().map(|mark| mark.min(1)).collect();
            Column::nullable(nulls, read_column(wire, inner, rows)?)
        }
    })
}

fn read_arrays(wire: &mut Wire, element: &DataType, rows: u64) -> Result<Column> {
    let offsets = [vec![0], read_numbers::<u64>(wire, rows)?].concat();
    if !offsets.is_sorted() {
        bail!(INCORRECT_DATA, "The offsets of an array go backwards");
    }
    let values = read_column(wire, element, offsets[offsets.len() - 1])?;
    Ok(Column::array(offsets, values))
}

/// A LowCardinality column: flags, the entries, and then a code for each row.
fn read_dictionary(wire: &mut Wire, inner: &DataType, rows: u64) -> Result<Column> {
    let flags = u64::from_le_bytes(wire.array()?);
    let entries = u64::from_le_bytes(wire.array()?);
    if flags & SHARED_DICTIONARY != 0 {
        bail!(INCORRECT_DATA, "A LowCardinality column refers to a shared dictionary");
    }

    // In a Nullable dictionary, code zero is NULL.
    let mut values = read_column(wire, inner.base(), entries)?;
    if inner.is_nullable() {
        values = Column::nullable((0..entries).map(|code| u8::from(code == 0)).collect::<Vec<_>>(), values);
    }

    // The low byte of the flags gives the width of the codes.
    let code_types = [DataType::UInt8, DataType::UInt16, DataType::UInt32, DataType::UInt64];
    let malformed = || error!(INCORRECT_DATA, "The codes of a LowCardinality column are malformed");
    let code_type = code_types.get(flags as usize & 0xff).ok_or_else(malformed)?;
    if u64::from_le_bytes(wire.array()?) != rows {
        return Err(malformed());
    }
    let codes = read_column(wire, code_type, rows)?;

    // The rows may be flattened, and then take what their entries do.
    let widths: Vec<u64> = match values.split_nulls().1 {
        Column::Str(strings) => strings.iter().map(|entry| entry.len() as u64).collect(),
        _ => vec![0; values.len()],
    };
    let flat_bytes: Option<u64> = codes.to_numbers::<u64>()?.iter().map(|&code| widths.get(code as usize)).sum();
    wire.claim(flat_bytes.ok_or_else(malformed)?, 1)?;
    Ok(Column::dict(codes.to_numbers::<u32>()?, values))
}

/// Passes over the numbered fields that a block starts with after revision 0. Only a server has a use for them.
fn skip_block_info(wire: &mut Wire) -> Result<()> {
    loop {
        match wire.varint()? {
            0 => return Ok(()),
            1 => wire.fill(&mut [0; 1])?,
            2 => wire.fill(&mut [0; 4])?,
            field => bail!(INCORRECT_DATA, "A block starts with the unknown field {field}"),
        }
    }
}

/// Reads one block as the protocol's `revision` lays it out. Files are of revision 0.
pub(super) fn read_block(wire: &mut Wire, revision: u64) -> Result<(Schema, Block)> {
    wire.taken_bytes = 0;
    if revision > 0 {
        skip_block_info(wire)?;
    }

    let count = wire.varint()?;
    let rows = wire.varint()?;
    if count > MAX_COLUMNS || (count == 0 && rows > 0) {
        bail!(INCORRECT_DATA, "A block cannot have {count} columns");
    }

    let mut schema = Vec::new();
    let mut columns = Vec::new();
    for _ in 0..count {
        let field = Field::new(wire.text()?, DataType::parse(&wire.text()?)?);
        let mut read = || {
            check_type(&field.data_type)?;
            if revision >= REVISION_OF_COLUMN_MARKS && wire.array()? != [0] {
                bail!(INCORRECT_DATA, "It is sparse, or written in another special way");
            }

            let versions = if rows == 0 { 0 } else { version_count(&field.data_type) };
            for _ in 0..versions {
                if u64::from_le_bytes(wire.array()?) != COLUMN_VERSION {
                    bail!(
                        INCORRECT_DATA,
                        "It is of an unknown version. JSON must come as strings, as output_format_native_write_json_as_string writes it"
                    );
                }
            }
            read_column(wire, &field.data_type, rows)
        };
        columns.push(read().map_err(|error| error.context(format!("Column {}", field.name)))?);
        schema.push(field);
    }
    Ok((schema, Block::new(columns, rows as usize)))
}

pub(crate) fn schema(input: Input) -> Result<Schema> {
    Ok(read_block(&mut Wire::new(input), 0)?.0)
}

pub(crate) fn read(input: Input, schema: &[Field], settings: &Settings) -> Blocks<'static> {
    let mut wire = Wire::new(input);
    let names = Names::new(schema, settings);
    let schema = schema.to_vec();
    let settings = settings.clone();
    let mut next = move || {
        if wire.at_end()? {
            return Ok(None);
        }

        let (given, block) = read_block(&mut wire, 0)?;
        conform_by_name(given, block, &names, &schema, &settings).map(Some)
    };

    Box::new(std::iter::from_fn(move || next().transpose()))
}

/// Brings a block with the columns `given` to `schema`, whose columns `names` finds.
pub(super) fn conform_by_name(
    given: Schema,
    block: Block,
    names: &Names,
    schema: &[Field],
    settings: &Settings,
) -> Result<InputBlock> {
    let places = names.resolve_all(&given.iter().map(|field| &field.name).collect::<Vec<_>>())?;
    let columns = places.into_iter().zip(given).zip(block.columns);
    // JSON arrives as any text, which has yet to be checked and put in order.
    let columns =
        columns.map(|((place, field), column)| (place, with_strings(&field.data_type, is_json), column)).collect();
    into_block(columns, block.rows, schema, settings)
}

fn write_column(column: &Column, data_type: &DataType, out: &mut Vec<u8>) -> Result<()> {
    let data_type = on_the_wire(data_type);
    let rows = column.len();
    if let DataType::LowCardinality(inner) = data_type {
        return write_dictionary(column, inner, out);
    }

    match &column.flatten() {
        Column::Nullable(nullable) => {
            out.extend_from_slice(&nullable.nulls);
            write_column(&nullable.values, data_type.base(), out)?;
        }
        Column::Array(array) => {
            out.extend(array.offsets[1..].iter().flat_map(|offset| offset.to_le_bytes()));
            write_column(&array.values, &data_type.element().ok_or_else(|| column.mismatch("scalars"))?, out)?;
        }
        Column::Tuple(tuple) if !tuple.fields.is_empty() => {
            for (field, member) in tuple.fields.iter().zip(data_type.members()) {
                write_column(field, member, out)?;
            }
        }
        stored if matches!(data_type, DataType::Json(_) | DataType::Dynamic) => {
            write_column(&printed(stored, data_type)?, &DataType::String, out)?;
        }
        Column::Str(strings) => strings.iter().for_each(|string| put_string(data_type, string, out)),
        _ if *data_type == DataType::Nothing => out.resize(out.len() + rows, NO_VALUE),
        flat => match_number!(flat, numbers => out.extend_from_slice(numbers.inner()), _ => {
            out.resize(out.len() + rows, NO_VALUE)
        }),
    }
    Ok(())
}

/// Clients take the entries to be distinct, which those of a [`Column::Dict`] need not be.
fn write_dictionary(column: &Column, inner: &DataType, out: &mut Vec<u8>) -> Result<()> {
    if column.is_empty() {
        return Ok(());
    }

    // Code zero is kept for NULL, with a default value as its entry.
    let mut entries = Vec::new();
    let mut entry = Vec::new();
    let first_code = u32::from(inner.is_nullable());
    write_column(&Column::defaults(inner.base(), first_code as usize), inner.base(), &mut entries)?;

    // Each distinct value gets the next code, and its entry, when it is first met.
    let mut known = HashMap::<Vec<u8>, u32>::new();
    let mut codes = Vec::with_capacity(column.len());
    for row in 0..column.len() {
        if column.is_null(row) {
            codes.push(0);
            continue;
        }
        let (flat, row) = column.locate(row);
        entry.clear();
        row_binary::write_value(flat.split_nulls().1, row, inner.base(), &mut entry)?;
        codes.push(known.get(&entry).copied().unwrap_or_else(|| {
            let code = first_code + known.len() as u32;
            entries.extend_from_slice(&entry);
            known.insert(entry.clone(), code);
            code
        }));
    }

    // Codes take 1, 2 or 4 bytes: two to the power that the flags state.
    let count = u64::from(first_code) + known.len() as u64;
    let width_power = u64::from(count > 1 << 8) + u64::from(count > 1 << 16);
    out.extend([OWN_DICTIONARY | width_power, count].map(u64::to_le_bytes).as_flattened());
    out.extend(entries);
    out.extend((codes.len() as u64).to_le_bytes());
    codes.iter().for_each(|code| out.extend_from_slice(&code.to_le_bytes()[..1 << width_power]));
    Ok(())
}

/// What a block starts with after revision 0, as numbered fields: it is no overflow row, it is of no bucket, the end.
const BLOCK_INFO: [u8; 8] = [1, 0, 2, 0xff, 0xff, 0xff, 0xff, 0];
/// From this revision on, each column says whether it is written in a special way. None is here.
const REVISION_OF_COLUMN_MARKS: u64 = 54_454;

/// Writes one block as the protocol's `revision` lays it out. Its types must have passed `check_type`.
pub(super) fn write_block(schema: &[Field], block: &Block, revision: u64, out: &mut Vec<u8>) -> Result<()> {
    if revision > 0 {
        out.extend(BLOCK_INFO);
    }
    put_varint(schema.len(), out);
    put_varint(block.rows, out);

    for (field, column) in schema.iter().zip(&block.columns) {
        put_text(&field.name, out);
        put_text(&with_strings(&field.data_type, DataType::is_dynamic).to_string(), out);
        if revision >= REVISION_OF_COLUMN_MARKS {
            out.push(0);
        }
        if !block.is_empty() {
            out.extend(COLUMN_VERSION.to_le_bytes().repeat(version_count(&field.data_type)));
            write_column(column, &field.data_type, out)?;
        }
    }
    Ok(())
}

pub(crate) struct NativeOutput {
    schema: Schema,
    revision: u64,
    has_blocks: bool,
}

impl NativeOutput {
    pub fn new(schema: &[Field], settings: &Settings) -> Result<Self> {
        schema.iter().try_for_each(|field| check_type(&field.data_type))?;
        Ok(NativeOutput { schema: schema.to_vec(), revision: settings.client_protocol_version, has_blocks: false })
    }
}

impl Output for NativeOutput {
    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        self.has_blocks = true;
        write_block(&self.schema, block, self.revision, out)
    }

    /// A result with no rows still tells its columns.
    fn finish(&mut self, _summary: &Summary, out: &mut Vec<u8>) -> Result<()> {
        if self.has_blocks { Ok(()) } else { self.block(&Block::empty(&self.schema), out) }
    }
}
