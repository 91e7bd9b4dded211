//! Reading values from text that may be malformed.

use tally_types::{Column, DataType};

use crate::call::{Bound, Call, bound};
use crate::cast::cast_leniently;
use crate::declaration::{Declaration, Nulls, declare};
use crate::operands::choose;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toUInt8OrZero", |call| parse(call, DataType::UInt8, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt8, or gives zero if it does not parse.")
        .example("[toUInt8OrZero('42'), toUInt8OrZero('x')]", "[42,0]"),
    declare("toUInt16OrZero", |call| parse(call, DataType::UInt16, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt16, or gives zero if it does not parse.")
        .example("[toUInt16OrZero('42'), toUInt16OrZero('x')]", "[42,0]"),
    declare("toUInt32OrZero", |call| parse(call, DataType::UInt32, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt32, or gives zero if it does not parse.")
        .example("[toUInt32OrZero('42'), toUInt32OrZero('x')]", "[42,0]"),
    declare("toUInt64OrZero", |call| parse(call, DataType::UInt64, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt64, or gives zero if it does not parse.")
        .example("[toUInt64OrZero('42'), toUInt64OrZero('x')]", "[42,0]"),
    declare("toInt8OrZero", |call| parse(call, DataType::Int8, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int8, or gives zero if it does not parse.")
        .example("[toInt8OrZero('-42'), toInt8OrZero('x')]", "[-42,0]"),
    declare("toInt16OrZero", |call| parse(call, DataType::Int16, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int16, or gives zero if it does not parse.")
        .example("[toInt16OrZero('-42'), toInt16OrZero('x')]", "[-42,0]"),
    declare("toInt32OrZero", |call| parse(call, DataType::Int32, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int32, or gives zero if it does not parse.")
        .example("[toInt32OrZero('-42'), toInt32OrZero('x')]", "[-42,0]"),
    declare("toInt64OrZero", |call| parse(call, DataType::Int64, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int64, or gives zero if it does not parse.")
        .example("[toInt64OrZero('-42'), toInt64OrZero('x')]", "[-42,0]"),
    declare("toFloat32OrZero", |call| parse(call, DataType::Float32, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Float32, or gives zero if it does not parse.")
        .example("[toFloat32OrZero('1.5'), toFloat32OrZero('x')]", "[1.5,0]"),
    declare("toFloat64OrZero", |call| parse(call, DataType::Float64, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Float64, or gives zero if it does not parse.")
        .example("[toFloat64OrZero('1.5'), toFloat64OrZero('x')]", "[1.5,0]"),
    declare("toDateOrZero", |call| parse(call, DataType::Date, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Date, or gives zero if it does not parse.")
        .example("[toDateOrZero('2024-05-17'), toDateOrZero('x')]", "['2024-05-17','1970-01-01']"),
    declare("toDate32OrZero", |call| parse(call, DataType::Date32, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Date32, or gives zero if it does not parse.")
        .example("[toDate32OrZero('1955-11-05'), toDate32OrZero('x')]", "['1955-11-05','1970-01-01']"),
    declare("toDateTimeOrZero", |call| parse_time(call, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as DateTime, or gives zero if it does not parse.")
        .example(
            "[toDateTimeOrZero('2024-05-17 13:47:29'), toDateTimeOrZero('x')]",
            "['2024-05-17 13:47:29','1970-01-01 00:00:00']",
        ),
    declare("toUUIDOrZero", |call| parse(call, DataType::Uuid, Fallback::Zero))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UUID, or gives zero if it does not parse.")
        .example(
            "[toUUIDOrZero('61f0c404-5cb3-11e7-907b-a6006ad3dba0'), toUUIDOrZero('x')]",
            "['61f0c404-5cb3-11e7-907b-a6006ad3dba0','00000000-0000-0000-0000-000000000000']",
        ),
    declare("toUInt8OrNull", |call| parse(call, DataType::UInt8, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt8, or gives NULL if it does not parse.")
        .example("[toUInt8OrNull('42'), toUInt8OrNull('x')]", "[42,NULL]"),
    declare("toUInt16OrNull", |call| parse(call, DataType::UInt16, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt16, or gives NULL if it does not parse.")
        .example("[toUInt16OrNull('42'), toUInt16OrNull('x')]", "[42,NULL]"),
    declare("toUInt32OrNull", |call| parse(call, DataType::UInt32, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt32, or gives NULL if it does not parse.")
        .example("[toUInt32OrNull('42'), toUInt32OrNull('x')]", "[42,NULL]"),
    declare("toUInt64OrNull", |call| parse(call, DataType::UInt64, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt64, or gives NULL if it does not parse.")
        .example("[toUInt64OrNull('42'), toUInt64OrNull('x')]", "[42,NULL]"),
    declare("toInt8OrNull", |call| parse(call, DataType::Int8, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int8, or gives NULL if it does not parse.")
        .example("[toInt8OrNull('-42'), toInt8OrNull('x')]", "[-42,NULL]"),
    declare("toInt16OrNull", |call| parse(call, DataType::Int16, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int16, or gives NULL if it does not parse.")
        .example("[toInt16OrNull('-42'), toInt16OrNull('x')]", "[-42,NULL]"),
    declare("toInt32OrNull", |call| parse(call, DataType::Int32, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int32, or gives NULL if it does not parse.")
        .example("[toInt32OrNull('-42'), toInt32OrNull('x')]", "[-42,NULL]"),
    declare("toInt64OrNull", |call| parse(call, DataType::Int64, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int64, or gives NULL if it does not parse.")
        .example("[toInt64OrNull('-42'), toInt64OrNull('x')]", "[-42,NULL]"),
    declare("toFloat32OrNull", |call| parse(call, DataType::Float32, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Float32, or gives NULL if it does not parse.")
        .example("[toFloat32OrNull('1.5'), toFloat32OrNull('x')]", "[1.5,NULL]"),
    declare("toFloat64OrNull", |call| parse(call, DataType::Float64, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Float64, or gives NULL if it does not parse.")
        .example("[toFloat64OrNull('1.5'), toFloat64OrNull('x')]", "[1.5,NULL]"),
    declare("toDateOrNull", |call| parse(call, DataType::Date, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Date, or gives NULL if it does not parse.")
        .example("[toDateOrNull('2024-05-17'), toDateOrNull('x')]", "['2024-05-17',NULL]"),
    declare("toDate32OrNull", |call| parse(call, DataType::Date32, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Date32, or gives NULL if it does not parse.")
        .example("[toDate32OrNull('1955-11-05'), toDate32OrNull('x')]", "['1955-11-05',NULL]"),
    declare("toDateTimeOrNull", |call| parse_time(call, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as DateTime, or gives NULL if it does not parse.")
        .example("[toDateTimeOrNull('2024-05-17 13:47:29'), toDateTimeOrNull('x')]", "['2024-05-17 13:47:29',NULL]"),
    declare("toUUIDOrNull", |call| parse(call, DataType::Uuid, Fallback::Null))
        .takes("(text[, zone])", 1..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UUID, or gives NULL if it does not parse.")
        .example(
            "[toUUIDOrNull('61f0c404-5cb3-11e7-907b-a6006ad3dba0'), toUUIDOrNull('x')]",
            "['61f0c404-5cb3-11e7-907b-a6006ad3dba0',NULL]",
        ),
];

/// What text that does not parse gives.
#[derive(Clone, Copy)]
pub(crate) enum Fallback {
    Zero,
    Null,
}

pub(crate) fn parse(call: &Call, to: DataType, fallback: Fallback) -> Bound {
    call.expect("s")?;
    parse_first(call, to, fallback)
}

/// Reads the first argument, whatever the others are.
pub(super) fn parse_first(call: &Call, to: DataType, fallback: Fallback) -> Bound {
    call.expect("s_")?;
    let from = call.type_of(0).clone();
    let zone = call.settings.session_timezone.clone();
    let result = match fallback {
        Fallback::Zero => to.clone(),
        Fallback::Null => to.nullable(),
    };

    bound(result, move |args, rows| {
        let (values, failed) = cast_leniently(&args[0], &from, &to, &zone)?;
        match fallback {
            Fallback::Zero => choose(&[values, Column::defaults(&to, rows)], failed.into_iter().map(usize::from)),
            Fallback::Null => Ok(Column::nullable(failed, values)),
        }
    })
}

fn parse_time(call: &Call, fallback: Fallback) -> Bound {
    call.expect("s")?;
    parse(call, DataType::DateTime(call.named_zone(0)?), fallback)
}
