//! ClickHouse's binary formats: Native by columns, and RowBinary by rows. Numbers are little-endian, as ours are.

mod json;
pub(crate) mod native;
pub(crate) mod packet;
pub(crate) mod row_binary;
mod wire;

use tally_types::{Column, DataType, Field, Result, Settings, bail};

use crate::InputBlock;
use crate::input::conform::{assemble, conform_field};

const _: () = assert!(cfg!(target_endian = "little"));

/// Aggregate states have an encoding of our own, which ClickHouse's clients would misread.
fn check_type(data_type: &DataType) -> Result<()> {
    if matches!(data_type.base(), DataType::AggregateFunction(_)) {
        bail!(NOT_IMPLEMENTED, "Native and RowBinary cannot carry {data_type}: finish the states, or use Parquet");
    }
    data_type.base().members().into_iter().try_for_each(check_type)
}

/// Refuses numbers that their type has no meaning for, such as one that is no member of its enum.
fn check_values(column: &Column, data_type: &DataType) -> Result<()> {
    let (nulls, values) = column.split_nulls();
    let base = data_type.base();
    match (values, base.element()) {
        (Column::Array(array), Some(element)) => return check_values(&array.values, &element),
        (Column::Tuple(tuple), _) => {
            for (field, member) in tuple.fields.iter().zip(base.members()) {
                check_values(field, member)?;
            }
            return Ok(());
        }
        _ => {}
    }

    let Some(range) = base.integer_range() else { return Ok(()) };
    let invalid_rows = match base.enum_values() {
        Some(members) => {
            let numbers = values.to_numbers::<i16>()?;
            (0..numbers.len()).filter(|&row| members.name_of(numbers[row]).is_none()).collect()
        }
        None => values.rows_outside(&range)?,
    };
    let is_present = |row: &usize| nulls.is_none_or(|nulls| nulls[*row] == 0);
    if let Some(number) = invalid_rows.into_iter().find(is_present).and_then(|row| values.value(row).as_int()) {
        bail!(INCORRECT_DATA, "{number} is not a value of {base}");
    }
    Ok(())
}

/// Columns as the data typed them, each with its place in `schema`, as a block of that schema.
fn into_block(
    columns: Vec<(Option<usize>, DataType, Column)>,
    rows: usize,
    schema: &[Field],
    settings: &Settings,
) -> Result<InputBlock> {
    let mut given = Vec::new();
    for (place, data_type, column) in columns {
        let Some(place) = place else { continue };

        // A dictionary's entries stand for its rows, but an unused entry need not be a member of an enum.
        let stored = if let Column::Dict(dict) = &column { &dict.values } else { &column };
        let checked = if data_type.base().enum_values().is_some() { &column.flatten() } else { stored };
        check_values(checked, &data_type).map_err(|error| error.context(format!("Column {}", schema[place].name)))?;
        given.push((place, conform_field(&column, &data_type, &schema[place], settings)?));
    }
    Ok(assemble(schema, rows, given))
}
