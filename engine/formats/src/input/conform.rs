//! Brings typed columns to the types of a table. Unlike CAST, it refuses a value that would wrap.

use tally_functions::{cast, cast_exactly};
use tally_types::text::{Reader, Style, print_value};
use tally_types::time::SECONDS_PER_DAY;
use tally_types::{
    Block, Column, ColumnBuilder, DataType, Error, Field, Integer, Native, Result, Settings, TimeZone, error,
    match_native_type,
};

use super::InputBlock;
use super::rows::null_refusal;

/// A column in its final type, and the marks of the rows that were left to its default.
pub(crate) type Conformed = (Column, Option<Vec<u8>>);

/// Puts each column in its place in the schema. Those that the data lacks are omitted.
pub(crate) fn assemble(schema: &[Field], rows: usize, given: Vec<(usize, Conformed)>) -> InputBlock {
    let mut places = vec![None; schema.len()];
    for (place, conformed) in given {
        places[place] = Some(conformed);
    }

    let fill = |(place, field): (Option<Conformed>, &Field)| {
        place.unwrap_or_else(|| (Column::defaults(&field.data_type, rows), Some(vec![1; rows])))
    };
    let (columns, omitted) = places.into_iter().zip(schema).map(fill).unzip();
    InputBlock { block: Block::new(columns, rows), omitted }
}

/// Converts a whole column of a table.
pub(crate) fn conform_field(column: &Column, from: &DataType, to: &Field, settings: &Settings) -> Result<Conformed> {
    let converted = || {
        // A NULL for a column that cannot hold one stands for the column's default.
        let mut omitted = None;
        if from.is_nullable() && !to.data_type.is_nullable() {
            omitted = column.flatten().split_nulls().0.filter(|nulls| nulls.contains(&1)).map(|nulls| nulls.to_vec());
        }
        if omitted.is_some() && !settings.input_format_null_as_default {
            return Err(null_refusal(&to.data_type));
        }
        Ok((conform(column, from, &to.data_type, &settings.session_timezone)?, omitted))
    };
    converted().map_err(|error| error.context(format!("Column {}", to.name)))
}

/// A column of `rows` rows that has `values` in the rows `present`, and the type's default in the others.
pub(crate) fn among_defaults(values: &Column, present: &[u32], rows: usize, data_type: &DataType) -> Result<Column> {
    // Each row takes its own value, or the one default that follows them all.
    let mut sources = vec![present.len() as u32; rows];
    for (source, &row) in present.iter().enumerate() {
        sources[row as usize] = source as u32;
    }
    Ok(Column::concat(&[values.flatten(), Column::defaults(data_type, 1).flatten()])?.take(&sources))
}

/// Converts a column between types. A NULL that `to` cannot hold becomes the type's default value.
pub(super) fn conform(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    let rows = column.len();
    if from.deeply_plain() == to.deeply_plain() {
        return Ok(column.clone());
    }
    if from.base() == to.base() && to.is_nullable() {
        return cast(column, from, to, zone);
    }

    let flat = column.flatten();
    let (nulls, values) = flat.split_nulls();
    if let Some(nulls) = nulls.filter(|nulls| nulls.contains(&1)) {
        // What lies under a NULL is arbitrary, so it must not be converted.
        let present: Vec<u32> = (0..rows as u32).filter(|&row| nulls[row as usize] == 0).collect();
        let converted = conform(&values.take(&present), from.base(), to, zone)?;
        return among_defaults(&converted, &present, rows, to);
    }

    let converted = match (from.base(), to.base()) {
        (DataType::Nothing, _) => return Ok(Column::defaults(to, rows)),
        (from, to) if let Some((from, to)) = from.element().zip(to.element()) => {
            let array = values.arrays()?;
            Column::array(array.offsets.clone(), conform(&array.values, &from, &to, zone)?)
        }
        (DataType::Tuple(sources), DataType::Tuple(targets)) if sources.len() == targets.len() => {
            // Members are matched by name if every target has a namesake, and otherwise by position.
            let by_name =
                |name: &Option<String>| sources.iter().position(|source| name.is_some() && source.name == *name);
            let order: Option<Vec<usize>> = targets.iter().map(|target| by_name(&target.name)).collect();
            let order = order.unwrap_or_else(|| (0..targets.len()).collect());
            let fields = values.fields()?;

            let members = order.into_iter().zip(targets);
            let members =
                members.map(|(at, target)| conform(&fields[at], &sources[at].data_type, &target.data_type, zone));
            Column::tuple(members.collect::<Result<_>>()?, rows)
        }
        (from, to) if from.is_number() && to.is_date_or_time() => numbers_as_times(values, from, to, zone)?,
        (from, to) => scalars(values, from, to, zone)?,
    };
    Ok(if to.is_nullable() { Column::nullable(vec![0; rows], converted) } else { converted })
}

/// Numbers count days or seconds, but those of 8 or 14 digits are read as they are in text, where `20240102` is a date.
fn numbers_as_times(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    let as_floats = cast(column, from, &DataType::Float64, zone)?;
    let numbers = as_floats.numbers::<f64>()?;
    let may_be_spelt =
        |number: &f64| ((1e7..1e8).contains(number) || (1e13..1e14).contains(number)) && number.fract() == 0.0;
    if !numbers.iter().any(may_be_spelt) {
        return scalars(column, from, to, zone);
    }

    // Convert each kind in its own way, and then put the rows back in their order.
    let (spelt, counted): (Vec<u32>, Vec<u32>) =
        (0..numbers.len() as u32).partition(|&row| may_be_spelt(&numbers[row as usize]));
    let digits = Column::Str(spelt.iter().map(|&row| (numbers[row as usize] as u64).to_string()).collect());
    let converted = [scalars(&digits, &DataType::String, to, zone)?, scalars(&column.take(&counted), from, to, zone)?];

    let mut sources = vec![0; numbers.len()];
    for (source, &row) in spelt.iter().chain(&counted).enumerate() {
        sources[row as usize] = source as u32;
    }
    Ok(Column::concat(&converted)?.take(&sources))
}

/// Converts values that are neither NULL nor made of other values.
fn scalars(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<Column> {
    use DataType::*;
    match (from, to) {
        _ if from == to => Ok(column.clone()),
        (Uuid, FixedString(16)) => Ok(column.clone()),
        (FixedString(16), Uuid | Ipv6) | (String | FixedString(_), String | AggregateFunction(_)) => Ok(column.clone()),
        // Arrow and Parquet carry these as their little-endian bytes.
        (FixedString(width), _) if to.is_wide_integer() && to.fixed_width() == Some(*width) => {
            let bytes = column.strings()?;
            match_native_type!(to, T => Ok(bytes.iter().map(T::from_bytes).collect::<Vec<T>>().into()),
                _ => Err(column.mismatch("numbers")))
        }

        (String, _) => {
            let reader = Reader::new(to, zone).strict();
            let mut out = ColumnBuilder::new(to);
            for text in column.strings()?.iter() {
                reader.read(text, &mut out).ok_or_else(|| reader.refusal(text))?;
            }
            Ok(out.finish())
        }

        // Days and times go by way of a wider type, so that one out of range is refused.
        (Date32, Date) => narrow(column, from, to),
        (_, Date) if from.is_date_or_time() => narrow(&cast(column, from, &Date32, zone)?, &Date32, to),
        (DateTime64(scale, _), DateTime(_)) => {
            let per_second = 10i64.pow((*scale).into());
            let seconds: Vec<i64> = column.numbers::<i64>()?.iter().map(|ticks| ticks.div_euclid(per_second)).collect();
            narrow(&seconds.into(), &DateTime64(0, None), to)
        }
        (Date | Date32, DateTime(own)) => {
            let seconds = DateTime64(0, own.clone());
            narrow(&cast(column, from, &seconds, zone)?, &seconds, to)
        }

        (_, Date | Date32 | DateTime(_) | Ipv4) if from.is_integer() => narrow(column, from, to),
        _ if from.is_integer() && to.is_integer() => narrow(column, from, to),
        _ if to.is_integer() || (from.is_number() && matches!(to, Date | Date32 | DateTime(_))) => {
            let (converted, failed) = cast_exactly(column, from, to, zone)?;
            match failed.iter().position(|&mark| mark != 0) {
                Some(row) => Err(misfit(column, row, from, to)),
                None => Ok(converted),
            }
        }

        // A cast allows more digits than the type declares.
        (_, Decimal { .. }) => narrow(&cast(column, from, to, zone)?, to, to),
        (Float64, Float32) => {
            let overflows = |number: &f64| number.is_finite() && (*number as f32).is_infinite();
            match column.numbers::<f64>()?.iter().position(overflows) {
                Some(row) => Err(misfit(column, row, from, to)),
                None => cast(column, from, to, zone),
            }
        }
        // Milliseconds, taken for seconds, would be a time beyond the year 9999.
        (_, DateTime64(..)) if from.is_number() => {
            let days = Date32.integer_range().ok_or_else(|| Error::internal("Date32 has no range"))?;
            let is_outside =
                |seconds: &f64| !days.contains(&Integer::from_f64((seconds / SECONDS_PER_DAY as f64).floor()));
            let first_outside = cast(column, from, &Float64, zone)?.numbers::<f64>()?.iter().position(is_outside);
            match first_outside {
                Some(row) => Err(misfit(column, row, from, to)),
                None => cast(column, from, to, zone),
            }
        }
        _ => cast(column, from, to, zone),
    }
}

/// Changes the width of integers, all of which must be in the range of `to`.
fn narrow(column: &Column, from: &DataType, to: &DataType) -> Result<Column> {
    let range = to.integer_range().ok_or_else(|| column.mismatch("integers"))?;
    if let Some(&row) = column.rows_outside(&range)?.first() {
        return Err(misfit(column, row, from, to));
    }
    match_native_type!(to, T => column.to_numbers::<T>().map(T::into_column), _ => Err(column.mismatch("numbers")))
}

fn misfit(column: &Column, row: usize, from: &DataType, to: &DataType) -> Error {
    let value = print_value(&column.value(row), from, Style::Quoted);
    error!(VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE, "{value} does not fit {to}")
}
