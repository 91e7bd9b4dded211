//! RowBinary: the values of each row, end to end.

use tally_types::json::Node;
use tally_types::{
    Block, Column, ColumnBuilder, DataType, Field, Native, Result, Schema, Settings, TimeZone, bail, match_number,
    match_number_builder,
};

use super::json::{read_object, write_dynamic, write_object};
use super::wire::{Wire, put_string, put_text, put_varint};
use super::{check_type, into_block};
use crate::Input;
use crate::format::Header;
use crate::input::Blocks;
use crate::input::conform::{Conformed, among_defaults, assemble};
use crate::input::names::Names;
use crate::input::rows::{BLOCK_BYTES, block_rows};
use crate::json_text::{is_json, with_strings};
use crate::output::Output;

fn read_number<T: Native>(wire: &mut Wire) -> Result<T> {
    let bytes = &mut [0; size_of::<tally_types::i256>()][..size_of::<T>()];
    wire.fill(bytes)?;
    Ok(T::from_bytes(bytes))
}

/// The type of a member of an Array, a Map or a Tuple. A Map stands for its own pairs.
fn member(base: &DataType, index: usize) -> &DataType {
    match base {
        DataType::Array(element) => element.base(),
        DataType::Map(key, value) => [key, value][index.min(1)].base(),
        DataType::Tuple(members) => members.get(index).map_or(base, |member| member.data_type.base()),
        _ => base,
    }
}

fn element(base: &DataType) -> &DataType {
    if matches!(base, DataType::Map(..)) { base } else { member(base, 0) }
}

pub(super) fn read_value(wire: &mut Wire, base: &DataType, out: &mut ColumnBuilder) -> Result<()> {
    if matches!(base, DataType::Dynamic) {
        bail!(NOT_IMPLEMENTED, "RowBinary cannot bring Dynamic values outside JSON: cast them to one type");
    }

    match_number_builder!(out, numbers => numbers.push(read_number(wire)?),
        ColumnBuilder::Str(strings) => {
            match base {
                DataType::Json(json) => read_object(wire, json, &mut strings.bytes)?,
                _ => wire.string(base, &mut strings.bytes)?,
            }
            strings.end_row();
        }
        ColumnBuilder::Nullable { nulls, values, filler } => {
            match wire.array()? {
                [0] => read_value(wire, base, values).map(|()| nulls.push(0))?,
                [1] => {
                    wire.claim(1, base.fixed_width().unwrap_or(size_of::<u64>()))?;
                    values.push_value(filler);
                    nulls.push(1);
                }
                [other] => bail!(INCORRECT_DATA, "{other} is neither the mark of NULL nor that of a value"),
            }
        }
        ColumnBuilder::Array { offsets, values } => {
            let length = wire.varint()?;
            wire.claim(length.saturating_add(8), 1)?;
            (0..length).try_for_each(|_| read_value(wire, element(base), values))?;
            offsets.push(values.len() as u64);
        }
        ColumnBuilder::Tuple { fields, rows } => {
            fields.iter_mut().enumerate().try_for_each(|(index, field)| read_value(wire, member(base, index), field))?;
            *rows += 1;
        }
    );
    Ok(())
}

/// The names, and the types if the header has them.
fn read_header(wire: &mut Wire, header: Header) -> Result<(Vec<String>, Vec<DataType>)> {
    let count = wire.varint()?;
    wire.claim(count, size_of::<Field>())?;
    let names = (0..count).map(|_| wire.text()).collect::<Result<_>>()?;
    let typed = if header == Header::NamesAndTypes { count } else { 0 };
    Ok((names, (0..typed).map(|_| DataType::parse(&wire.text()?)).collect::<Result<_>>()?))
}

pub(crate) fn schema(input: Input, header: Header) -> Result<Schema> {
    if header != Header::NamesAndTypes {
        bail!(BAD_ARGUMENTS, "RowBinary without types does not tell its columns: give its structure");
    }
    let (names, types) = read_header(&mut Wire::new(input), header)?;
    Ok(names.into_iter().zip(types).map(|(name, data_type)| Field::new(name, data_type)).collect())
}

/// Reads the byte that says whether a value is left out, and then the value if it is not. True if it is.
fn read_value_or_default(wire: &mut Wire, data_type: &DataType, out: &mut ColumnBuilder) -> Result<bool> {
    match wire.array()? {
        [0] => read_value(wire, data_type.base(), out).map(|()| false),
        [1] => {
            wire.claim(1, data_type.fixed_width().unwrap_or(size_of::<u64>()))?;
            out.push_value(&data_type.default_value());
            Ok(true)
        }
        [other] => bail!(INCORRECT_DATA, "{other} is neither the mark of a default nor that of a value"),
    }
}

/// Converts one column of the data to its place's type, and marks the rows that `is_omitted` leaves to the default.
fn conform_given(
    column: &Column,
    is_omitted: &[u8],
    from: &DataType,
    to: &Field,
    settings: &Settings,
) -> Result<Conformed> {
    // What stands in for an omitted value need not convert, so only the others are converted.
    let given: Vec<u32> = (0..column.len() as u32).filter(|&row| is_omitted[row as usize] == 0).collect();
    let columns = vec![(Some(0), from.clone(), column.take(&given))];
    let converted = into_block(columns, given.len(), std::slice::from_ref(to), settings)?;

    let mut omitted = is_omitted.to_vec();
    if let Some(were_null) = &converted.omitted[0] {
        for (&row, &was_null) in given.iter().zip(were_null) {
            omitted[row as usize] = was_null;
        }
    }
    let column = among_defaults(&converted.block.columns[0], &given, column.len(), &to.data_type)?;
    Ok((column, omitted.contains(&1).then_some(omitted)))
}

/// With `has_defaults`, each value comes after a byte that says whether it is left out.
pub(crate) fn read(
    input: Input,
    header: Header,
    has_defaults: bool,
    schema: &[Field],
    settings: &Settings,
) -> Result<Blocks<'static>> {
    let mut wire = Wire::new(input);

    // The columns of the data, and the place of each in the schema. Without a header they are the schema's own.
    let mut places: Vec<_> = (0..schema.len()).map(Some).collect();
    let mut fields = schema.to_vec();
    if header != Header::None && !wire.at_end()? {
        let (names, types) = read_header(&mut wire, header)?;
        places = Names::new(schema, settings).resolve_all(&names)?;
        fields.clear();
        for (index, name) in names.into_iter().enumerate() {
            let Some(data_type) = types.get(index).or(places[index].map(|place| &schema[place].data_type)) else {
                bail!(INCORRECT_DATA, "The unknown column {name} cannot be skipped without its type");
            };
            fields.push(Field::new(name, data_type.clone()));
        }
    }
    for field in &mut fields {
        check_type(&field.data_type)?;
        if settings.input_format_binary_read_json_as_string {
            field.data_type = with_strings(&field.data_type, is_json);
        }
    }

    let schema = schema.to_vec();
    let settings = settings.clone();
    let mut earlier_rows = 0;
    let mut next = move || {
        let mut builders: Vec<_> = fields.iter().map(|field| ColumnBuilder::new(&field.data_type)).collect();
        let mut omitted: Vec<Vec<u8>> = vec![Vec::new(); fields.len()];
        let mut rows = 0;
        wire.taken_bytes = 0;
        while rows < block_rows(&settings) && wire.taken_bytes < BLOCK_BYTES && !wire.at_end()? {
            rows += 1;
            for ((field, builder), omitted) in fields.iter().zip(&mut builders).zip(&mut omitted) {
                let outcome = if has_defaults {
                    read_value_or_default(&mut wire, &field.data_type, builder).map(|mark| omitted.push(mark.into()))
                } else {
                    read_value(&mut wire, field.data_type.base(), builder)
                };
                outcome
                    .map_err(|error| error.context(format!("Row {}, column {}", earlier_rows + rows, field.name)))?;
            }
            if wire.taken_bytes == 0 {
                bail!(INCORRECT_DATA, "The rows take no bytes, yet there is data");
            }
        }

        earlier_rows += rows;
        if rows == 0 {
            return Ok(None);
        }
        let columns = places.iter().zip(&fields).zip(builders);
        let columns = columns.map(|((place, field), builder)| (*place, field.data_type.clone(), builder.finish()));
        if !has_defaults {
            return into_block(columns.collect(), rows, &schema, &settings).map(Some);
        }

        let mut given = Vec::new();
        for ((place, data_type, column), omitted) in columns.zip(&omitted) {
            if let Some(place) = place {
                given.push((place, conform_given(&column, omitted, &data_type, &schema[place], &settings)?));
            }
        }
        Ok(Some(assemble(&schema, rows, given)))
    };
    Ok(Box::new(std::iter::from_fn(move || next().transpose())))
}

pub(super) fn write_value(column: &Column, row: usize, base: &DataType, out: &mut Vec<u8>) -> Result<()> {
    let (column, row) = column.locate(row);
    match_number!(column, numbers => out.extend(numbers[row].to_le_bytes()),
        Column::Str(strings) => match base {
            DataType::Json(json) => write_object(strings.get(row), json, 0, out)?,
            DataType::Dynamic => write_dynamic(Node(strings.get(row)), 0, out)?,
            _ => put_string(base, strings.get(row), out),
        },
        // A Dynamic has no mark: its NULL is a value of the type Nothing.
        Column::Nullable(nullable) if matches!(base, DataType::Dynamic) => {
            let text = if nullable.nulls[row] == 0 { nullable.values.strings()?.get(row) } else { &[] };
            write_dynamic(Node(text), 0, out)?;
        }
        Column::Nullable(nullable) => {
            out.push(nullable.nulls[row]);
            if nullable.nulls[row] == 0 {
                write_value(&nullable.values, row, base, out)?;
            }
        }
        Column::Array(array) => {
            put_varint(array.range(row).len(), out);
            for at in array.range(row) {
                write_value(&array.values, at, element(base), out)?;
            }
        }
        Column::Tuple(tuple) => {
            for (index, field) in tuple.fields.iter().enumerate() {
                write_value(field, row, member(base, index), out)?;
            }
        }
        Column::Const(_) | Column::Dict(_) => {}
    );
    Ok(())
}

pub(crate) struct RowBinaryOutput {
    header: Header,
    schema: Schema,
    /// The type in which each column travels.
    sent_types: Vec<DataType>,
    zone: TimeZone,
}

impl RowBinaryOutput {
    pub fn new(header: Header, schema: &[Field], settings: &Settings) -> Result<Self> {
        let mut sent_types = Vec::new();
        for Field { data_type, .. } in schema {
            check_type(data_type)?;
            let as_string = settings.output_format_binary_write_json_as_string;
            sent_types.push(if as_string { with_strings(data_type, is_json) } else { data_type.clone() });
        }
        Ok(RowBinaryOutput { header, schema: schema.to_vec(), sent_types, zone: settings.session_timezone.clone() })
    }
}

impl Output for RowBinaryOutput {
    fn header(&mut self, out: &mut Vec<u8>) -> Result<()> {
        if self.header >= Header::Names {
            put_varint(self.schema.len(), out);
            for field in &self.schema {
                put_text(&field.name, out);
            }
        }
        if self.header == Header::NamesAndTypes {
            for field in &self.schema {
                put_text(&field.data_type.to_string(), out);
            }
        }
        Ok(())
    }

    fn block(&mut self, block: &Block, out: &mut Vec<u8>) -> Result<()> {
        let mut columns = Vec::new();
        for ((field, sent_type), column) in self.schema.iter().zip(&self.sent_types).zip(&block.columns) {
            columns.push(tally_functions::cast(column, &field.data_type, sent_type, &self.zone)?);
        }

        for row in 0..block.rows {
            for (sent_type, column) in self.sent_types.iter().zip(&columns) {
                write_value(column, row, sent_type.base(), out)?;
            }
        }
        Ok(())
    }
}
