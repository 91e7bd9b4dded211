//! CAST and the `toType` functions.

use std::sync::Arc;

use tally_types::{Column, DataType, Result, TimeZone};

use crate::call::{Bound, Call, bound, constant};
use crate::cast::{cast, cast_exactly, checked_cast, lossless_cast};
use crate::declaration::{Constants, Declaration, Literals, Nulls, declare};
use crate::monotonic::Monotonic;
use crate::revision::Revised;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("CAST", cast_to_named_type)
        .aliases(&["_CAST"])
        .takes("(x, type)", 2..=2)
        .nulls(Nulls::Seen)
        .monotonic(Monotonic::when(0, keeps_order).without_zone_argument())
        .revised(Revised::ConvertsToDate)
        .literals(Literals::CastToType)
        .about("`CAST(x AS type)` and `x::type`. Integers wrap.")
        .example("CAST(300, 'UInt8')", "44"),
    declare("checkedCast", |call| refusing(call, checked_cast))
        .takes("(x, type)", 2..=2)
        .nulls(Nulls::Seen)
        .literals(Literals::StoredAsType)
        .about("CAST that fails rather than wrap a number or cut a decimal, as a table's column does.")
        .example("checkedCast(200, 'UInt8')", "200"),
    declare("losslessCast", |call| refusing(call, lossless_cast))
        .takes("(x, type)", 2..=2)
        .nulls(Nulls::Seen)
        .about("`checkedCast` that also fails rather than cut a float's fraction, as MODIFY COLUMN does.")
        .example("losslessCast(5 / 2, 'Decimal(9, 1)')", "2.5"),
    declare("accurateCastOrNull", accurate_or_null)
        .takes("(x, type)", 2..=2)
        .nulls(Nulls::Seen)
        .literals(Literals::CastToType)
        .about("CAST, or NULL if the type cannot hold the value.")
        .example("accurateCastOrNull(300, 'UInt8')", "\\N"),
    declare("toUInt8", |call| convert(call, DataType::UInt8))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to UInt8.")
        .example("toUInt8('42')", "42"),
    declare("toUInt16", |call| convert(call, DataType::UInt16))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to UInt16.")
        .example("toUInt16('42')", "42"),
    declare("toUInt32", |call| convert(call, DataType::UInt32))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to UInt32.")
        .example("toUInt32('42')", "42"),
    declare("toUInt64", |call| convert(call, DataType::UInt64))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to UInt64.")
        .example("toUInt64('42')", "42"),
    declare("toInt8", |call| convert(call, DataType::Int8))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to Int8.")
        .example("toInt8(-42.9)", "-42"),
    declare("toInt16", |call| convert(call, DataType::Int16))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to Int16.")
        .example("toInt16(-42.9)", "-42"),
    declare("toInt32", |call| convert(call, DataType::Int32))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to Int32.")
        .example("toInt32(-42.9)", "-42"),
    declare("toInt64", |call| convert(call, DataType::Int64))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to Int64.")
        .example("toInt64(-42.9)", "-42"),
    declare("toFloat32", |call| convert(call, DataType::Float32))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to Float32.")
        .example("toFloat32('1.5')", "1.5"),
    declare("toFloat64", |call| convert(call, DataType::Float64))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to Float64.")
        .example("toFloat64('1e3')", "1000"),
    declare("toBool", |call| convert(call, DataType::Bool))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to Bool.")
        .example("toBool(1)", "true"),
    declare("toUUID", |call| convert(call, DataType::Uuid))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to UUID.")
        .example("toUUID('61f0c404-5cb3-11e7-907b-a6006ad3dba0')", "61f0c404-5cb3-11e7-907b-a6006ad3dba0"),
    declare("toString", |call| convert(call, DataType::String))
        .takes("(x[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to String. A time is written as the zone's clocks show it.")
        .example("toString(toDateTime('2024-05-17 13:47:29'), 'Asia/Tokyo')", "2024-05-17 22:47:29"),
    declare("toDate", |call| convert(call, DataType::Date))
        .aliases(&["date"])
        .takes("(x[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, takes_date_or_time))
        .revised(Revised::ConvertsToDate)
        .harmless()
        .about("CAST to Date, in a time zone.")
        .example("toDate(toDateTime('2024-05-17 13:47:29'))", "2024-05-17"),
    declare("toDate32", |call| convert(call, DataType::Date32))
        .takes("(x[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, takes_date_or_time))
        .about("CAST to Date32, in a time zone.")
        .example("toDate32('1955-11-05')", "1955-11-05"),
    declare("toDateTime", to_date_time)
        .aliases(&["toDateTime32"])
        .takes("(x[, scale, zone])", 1..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, takes_date_or_time))
        .about("CAST to DateTime, or with a scale to DateTime64, in a time zone.")
        .example("toDateTime(86400, 'UTC')", "1970-01-02 00:00:00"),
    declare("toUnixTimestamp", to_unix_timestamp)
        .takes("(x[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, takes_date_or_time))
        .reads_zone()
        .revised(Revised::GivesInstant)
        .about("The seconds since 1970 began in UTC.")
        .example("toUnixTimestamp('1970-01-02 00:00:00', 'UTC')", "86400"),
    declare("toDateTime64", to_date_time64)
        .takes("(x, scale[, zone])", 2..=3)
        .nulls(Nulls::PropagateAtAnyArity)
        .monotonic(Monotonic::when(0, takes_date_or_time))
        .about("CAST to DateTime64.")
        .example("toDateTime64('2024-05-17 13:47:29.5', 3)", "2024-05-17 13:47:29.500"),
    declare("toDecimal32", |call| to_sized(call, "Decimal32"))
        .takes("(x, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToScale)
        .about("CAST to Decimal32, with `size` digits after the point.")
        .example("toDecimal32('12.345', 2)", "12.34"),
    declare("toDecimal64", |call| to_sized(call, "Decimal64"))
        .takes("(x, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToScale)
        .about("CAST to Decimal64, with `size` digits after the point.")
        .example("toDecimal64('12.345', 2)", "12.34"),
    declare("toDecimal128", |call| to_sized(call, "Decimal128"))
        .takes("(x, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToScale)
        .about("CAST to Decimal128, with `size` digits after the point.")
        .example("toDecimal128('12.345', 2)", "12.34"),
    declare("toFixedString", |call| to_sized(call, "FixedString"))
        .takes("(x, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to FixedString, padded with zero bytes.")
        .example("hex(toFixedString('ab', 3))", "616200"),
    declare("toLowCardinality", to_low_cardinality)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .about("The value with a LowCardinality type.")
        .example("toTypeName(toLowCardinality('a'))", "LowCardinality(String)"),
    declare("toTypeName", type_name)
        .takes("(x)", 1..=1)
        .nulls(Nulls::Seen)
        .constants(Constants::OnlyTypesMatter)
        .about("The name of the value's type.")
        .example("toTypeName(1 + 1)", "UInt16"),
];

fn cast_to_named_type(call: &Call) -> Bound {
    let target = DataType::parse(call.text(1)?)?;
    call.with_casts(vec![target.clone()], bound(target, |args, _| Ok(args[0].clone())))
}

fn refusing(call: &Call, convert: fn(&Column, &DataType, &DataType, &TimeZone) -> Result<Column>) -> Bound {
    let from = call.type_of(0).clone();
    let to = DataType::parse(call.text(1)?)?;
    let zone = call.settings.session_timezone.clone();
    bound(to.clone(), move |args, _| convert(&args[0], &from, &to, &zone))
}

fn accurate_or_null(call: &Call) -> Bound {
    let from = call.type_of(0).clone();
    let to = DataType::parse(call.text(1)?)?.nullable();
    call.require(to.is_nullable())?;

    let zone = call.settings.session_timezone.clone();
    bound(to.clone(), move |args, _| {
        let (values, unfit) = cast_exactly(&args[0], &from, &to, &zone)?;
        Ok(Column::nullable(unfit, values))
    })
}

/// Casts the first argument, in the zone that the call names.
pub(super) fn convert(call: &Call, to: DataType) -> Bound {
    convert_as(call, to.clone(), to)
}

/// Casts to `to`, and calls the values a `result`, which has the same layout.
fn convert_as(call: &Call, to: DataType, result: DataType) -> Bound {
    // The zone that the call names wins over that of the argument's type.
    let zone = call.named_zone(0)?.unwrap_or(call.settings.session_timezone.clone());
    let from = match call.type_of(0) {
        DataType::DateTime(_) => DataType::DateTime(None),
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, None),
        other => other.clone(),
    };

    // A cast that cannot be made is refused before any row is read.
    cast(&Column::empty(&from), &from, &to, &zone)?;

    // Text that does not parse becomes NULL where there is a NULL to become.
    let forgives = call.declared[0].data_type.is_nullable() && from.is_string() && !to.is_string();
    let (result, to) = if forgives { (result.nullable(), to.nullable()) } else { (result, to) };
    bound(result, move |args, _| cast(&args[0], &from, &to, &zone))
}

fn to_date_time(call: &Call) -> Bound {
    let has_scale = call.args.get(1).is_some_and(|arg| arg.data_type.is_integer());
    call.require(has_scale || call.args.len() < 3)?;
    if has_scale && call.integer_or(1, 0)? != 0 {
        return to_date_time64(call);
    }
    convert(call, DataType::DateTime(call.named_zone(0)?))
}

fn to_unix_timestamp(call: &Call) -> Bound {
    convert_as(call, DataType::DateTime(call.named_zone(0)?), DataType::UInt32)
}

fn to_date_time64(call: &Call) -> Bound {
    // The parser of types knows which scales there are.
    let scale = DataType::parse(&format!("DateTime64({})", call.integer_or(1, 3)?))?.scale();
    convert(call, DataType::DateTime64(scale, call.named_zone(0)?))
}

/// Casts to a type whose one parameter is the second argument.
fn to_sized(call: &Call, type_name: &str) -> Bound {
    let size = call.integer_or(1, 0)?;
    convert(call, DataType::parse(&format!("{type_name}({size})"))?)
}

fn to_low_cardinality(call: &Call) -> Bound {
    call.require(call.type_of(0).can_be_nullable())?;
    bound(DataType::LowCardinality(Box::new(call.type_of(0).clone())), |args, _| Ok(args[0].clone()))
}

fn type_name(call: &Call) -> Bound {
    let mut shown = call.declared[0].data_type.clone();

    // A column's definition keeps the alias that was written, but its type is shown with the function's own name.
    if let DataType::SimpleAggregateFunction(signature) = &mut shown
        && let Some(name) = tally_aggregates::Name::parse(&signature.name)
    {
        Arc::make_mut(signature).name = name.to_string();
    }
    constant(DataType::String, shown.to_string())
}

fn takes_date_or_time(call: &Call, _result: &DataType) -> bool {
    call.type_of(0).is_date_or_time()
}

/// Whether a cast widens an integer, or goes between dates and times.
pub(super) fn keeps_order(call: &Call, to: &DataType) -> bool {
    let from = call.type_of(0);
    widens(from, to) || from.is_date_or_time() && to.is_date_or_time()
}

fn widens(from: &DataType, to: &DataType) -> bool {
    let Some((own, wider)) = from.integer_range().zip(to.integer_range()) else { return false };
    from.is_integer() && to.is_integer() && wider.contains(own.start()) && wider.contains(own.end())
}
