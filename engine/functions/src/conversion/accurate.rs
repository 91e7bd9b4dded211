//! Conversions that fail, or give a default, where CAST would change a number.

use tally_types::text::{Style, print_value};
use tally_types::{Column, DataType, Result, TimeZone, bail};

use super::scaled::{date_time64, decimal};
use crate::call::{Bound, Call, bound, constant};
use crate::cast::{cast, cast_exactly, cast_leniently};
use crate::declaration::{Constants, Declaration, Literals, Nulls, declare};
use crate::operands::choose;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("accurateCast", accurate_cast)
        .takes("(x, type)", 2..=2)
        .nulls(Nulls::Seen)
        .literals(Literals::CastToType)
        .about("CAST that fails if the type cannot hold the value. A decimal may still lose digits of its fraction.")
        .example("accurateCast(200, 'UInt8')", "200"),
    declare("accurateCastOrDefault", |call| or_default(call, DataType::parse(call.text(1)?)?, 2))
        .takes("(x, type[, default])", 2..=3)
        .nulls(Nulls::Seen)
        .literals(Literals::CastToType)
        .about("`accurateCast`, or the default where that would fail.")
        .example("accurateCastOrDefault(300, 'UInt8', 7)", "7"),
    declare("toUInt8OrDefault", |call| or_default(call, DataType::UInt8, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to UInt8, or the default if that cannot hold the value.")
        .example("toUInt8OrDefault('x', toUInt8(7))", "7"),
    declare("toUInt16OrDefault", |call| or_default(call, DataType::UInt16, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to UInt16, or the default if that cannot hold the value.")
        .example("toUInt16OrDefault('x', toUInt16(7))", "7"),
    declare("toUInt32OrDefault", |call| or_default(call, DataType::UInt32, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to UInt32, or the default if that cannot hold the value.")
        .example("toUInt32OrDefault('x', toUInt32(7))", "7"),
    declare("toUInt64OrDefault", |call| or_default(call, DataType::UInt64, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to UInt64, or the default if that cannot hold the value.")
        .example("toUInt64OrDefault('x', toUInt64(7))", "7"),
    declare("toInt8OrDefault", |call| or_default(call, DataType::Int8, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Int8, or the default if that cannot hold the value.")
        .example("toInt8OrDefault('x', toInt8(7))", "7"),
    declare("toInt16OrDefault", |call| or_default(call, DataType::Int16, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Int16, or the default if that cannot hold the value.")
        .example("toInt16OrDefault('x', toInt16(7))", "7"),
    declare("toInt32OrDefault", |call| or_default(call, DataType::Int32, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Int32, or the default if that cannot hold the value.")
        .example("toInt32OrDefault('x', toInt32(7))", "7"),
    declare("toInt64OrDefault", |call| or_default(call, DataType::Int64, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Int64, or the default if that cannot hold the value.")
        .example("toInt64OrDefault('x', toInt64(7))", "7"),
    declare("toFloat32OrDefault", |call| or_default(call, DataType::Float32, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Float32, or the default if that cannot hold the value.")
        .example("toFloat32OrDefault('x', toFloat32(7))", "7"),
    declare("toFloat64OrDefault", |call| or_default(call, DataType::Float64, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Float64, or the default if that cannot hold the value.")
        .example("toFloat64OrDefault('x', toFloat64(7))", "7"),
    declare("toDateOrDefault", |call| or_default(call, DataType::Date, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Date, or the default if that cannot hold the value.")
        .example("toDateOrDefault('x', toDate('2024-05-17'))", "2024-05-17"),
    declare("toDate32OrDefault", |call| or_default(call, DataType::Date32, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Date32, or the default if that cannot hold the value.")
        .example("toDate32OrDefault('x', toDate32('2024-05-17'))", "2024-05-17"),
    declare("toDateTimeOrDefault", |call| or_default(call, DataType::DateTime(call.zone_at(1)?), 2))
        .takes("(x[, zone, default])", 1..=3)
        .nulls(Nulls::Seen)
        .about("CAST to DateTime, or the default if that cannot hold the value.")
        .example("toDateTimeOrDefault('x', 'UTC', toDateTime(60, 'UTC'))", "1970-01-01 00:01:00"),
    declare("toDateTime64OrDefault", |call| or_default(call, date_time64(call, 1)?, 3))
        .takes("(x, scale[, zone, default])", 2..=4)
        .nulls(Nulls::Seen)
        .about("CAST to DateTime64, or the default if that cannot hold the value.")
        .example("toDateTime64OrDefault('x', 3)", "1970-01-01 00:00:00.000"),
    declare("toDecimal32OrDefault", |call| or_default(call, decimal(call, "Decimal32")?, 2))
        .takes("(x, size[, default])", 2..=3)
        .nulls(Nulls::Seen)
        .about("CAST to Decimal32, or the default if that cannot hold the value.")
        .example("toDecimal32OrDefault('x', 2, toDecimal32(7, 2))", "7"),
    declare("toDecimal64OrDefault", |call| or_default(call, decimal(call, "Decimal64")?, 2))
        .takes("(x, size[, default])", 2..=3)
        .nulls(Nulls::Seen)
        .about("CAST to Decimal64, or the default if that cannot hold the value.")
        .example("toDecimal64OrDefault('x', 2, toDecimal64(7, 2))", "7"),
    declare("toDecimal128OrDefault", |call| or_default(call, decimal(call, "Decimal128")?, 2))
        .takes("(x, size[, default])", 2..=3)
        .nulls(Nulls::Seen)
        .about("CAST to Decimal128, or the default if that cannot hold the value.")
        .example("toDecimal128OrDefault('x', 2, toDecimal128(7, 2))", "7"),
    declare("toUUIDOrDefault", |call| or_default(call, DataType::Uuid, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to UUID, or the default if the text is not one.")
        .example("toUUIDOrDefault('x')", "00000000-0000-0000-0000-000000000000"),
    declare("defaultValueOfArgumentType", |call| default_of(call.declared[0].data_type.clone()))
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .constants(Constants::OnlyTypesMatter)
        .about("What a column of the value's type holds where nothing was given.")
        .example("defaultValueOfArgumentType([1, 2])", "[]"),
    declare("defaultValueOfTypeName", |call| default_of(DataType::parse(call.text(0)?)?))
        .takes("(type)", 1..=1)
        .about("The default value of the type with this name.")
        .example("defaultValueOfTypeName('Date')", "1970-01-01"),
];

fn default_of(data_type: DataType) -> Bound {
    let value = data_type.default_value();
    constant(data_type, value)
}

/// Converts, and marks the rows that the new type cannot hold.
fn cast_accurately(column: &Column, from: &DataType, to: &DataType, zone: &TimeZone) -> Result<(Column, Vec<u8>)> {
    let (source, target) = (from.base(), to.base());

    // A number stands for a day or for a Unix time, so it need not come back from a Date as it was.
    if source.is_number() && *target == DataType::Date {
        let (_, failed) = cast_exactly(column, from, &DataType::UInt32, zone)?;
        return Ok((cast_leniently(column, from, to, zone)?.0, failed));
    }

    // These drop a fraction or a time of day on purpose.
    let may_cut = source.is_decimal()
        || target.is_decimal()
        || *target == DataType::Bool
        || matches!(target, DataType::DateTime64(..))
        || (source.is_date_or_time() && target.is_date_or_time());
    if may_cut { cast_leniently(column, from, to, zone) } else { cast_exactly(column, from, to, zone) }
}

fn accurate_cast(call: &Call) -> Bound {
    let from = call.type_of(0).clone();
    let to = DataType::parse(call.text(1)?)?;
    let zone = call.settings.session_timezone.clone();

    bound(to.clone(), move |args, _| {
        let (values, failed) = cast_accurately(&args[0], &from, &to, &zone)?;
        let Some(row) = (0..failed.len()).find(|&row| failed[row] != 0 && !(to.is_nullable() && args[0].is_null(row)))
        else {
            return Ok(values);
        };

        // Where CAST fails too, its error says more.
        if !args[0].is_null(row) {
            cast(&args[0].slice(row..row + 1), &from, &to, &zone)?;
        }
        let value = print_value(&args[0].value(row), &from, Style::Quoted);
        bail!(CANNOT_CONVERT_TYPE, "{value} does not fit {to}: use a wider type, or accurateCastOrNull")
    })
}

/// Casts the first argument. Where it is NULL or does not fit, gives the argument at `default_index`, or else zero.
pub(super) fn or_default(call: &Call, to: DataType, default_index: usize) -> Bound {
    if let Some(default) =
        call.args.get(default_index).filter(|default| !is_same_apart_from_zone(&default.data_type, &to))
    {
        bail!(BAD_ARGUMENTS, "The default of {} must be of type {to}, not {}", call.name(), default.data_type);
    }

    let from = call.type_of(0).clone();
    let zone = call.settings.session_timezone.clone();
    bound(to.clone(), move |args, rows| {
        let (values, failed) = cast_accurately(&args[0], &from, &to, &zone)?;
        let defaults = args.get(default_index).cloned().unwrap_or_else(|| Column::defaults(&to, rows));
        choose(&[values, defaults], failed.into_iter().map(usize::from))
    })
}

fn is_same_apart_from_zone(a: &DataType, b: &DataType) -> bool {
    match (a, b) {
        (DataType::DateTime(_), DataType::DateTime(_)) => true,
        (DataType::DateTime64(..), DataType::DateTime64(..)) => a.scale() == b.scale(),
        _ => a.deeply_plain() == b.deeply_plain(),
    }
}
