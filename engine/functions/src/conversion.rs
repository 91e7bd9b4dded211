//! CAST and the `toType` functions.

use tally_types::{Column, DataType, Result};

use crate::call::{Bound, Call, Entry, bound, constant, entry};
use crate::cast::{cast, cast_exactly, cast_leniently, checked_cast};
use crate::operands::choose;

pub const FUNCTIONS: &[Entry] = &[
    entry("CAST", "(x, type)", "`CAST(x AS type)` and `x::type`. Integers wrap.", |c| {
        let target = DataType::parse(c.text(1)?)?;
        c.with_casts(vec![target.clone()], bound(target, |args, _| Ok(args[0].clone())))
    })
    .sees_nulls(),
    entry(
        "checkedCast",
        "(x, type)",
        "CAST that fails rather than wrap or cut a number, as a table's column does.",
        |c| {
            let (from, to) = (c.type_of(0).clone(), DataType::parse(c.text(1)?)?);
            let zone = c.settings.session_timezone.clone();
            bound(to.clone(), move |args, _| checked_cast(&args[0], &from, &to, &zone))
        },
    )
    .sees_nulls(),
    entry("accurateCastOrNull", "(x, type)", "CAST, or NULL if the type cannot hold the value.", |c| {
        let (from, to, zone) =
            (c.type_of(0).clone(), DataType::parse(c.text(1)?)?.nullable(), c.settings.session_timezone.clone());
        c.require(to.is_nullable())?;
        bound(to.clone(), move |args, _| {
            cast_exactly(&args[0], &from, &to, &zone).map(|(values, unfit)| Column::nullable(unfit, values))
        })
    })
    .sees_nulls(),
    entry(
        "toUInt8 toUInt16 toUInt32 toUInt64 toInt8 toInt16 toInt32 toInt64 toFloat32 toFloat64 toBool toUUID",
        "(x)",
        "CAST to that type.",
        to_type,
    ),
    entry(
        "toString toDate toDate32 toDateTime toUnixTimestamp",
        "(x[, zone])",
        "CAST to that type, in a time zone.",
        to_type,
    ),
    entry("toDateTime64", "(x, scale[, zone])", "CAST to DateTime64.", to_type),
    entry(
        "toDecimal32 toDecimal64 toDecimal128 toFixedString",
        "(x, size)",
        "CAST to that type, with its scale or length.",
        to_type,
    ),
    entry(
        "toUInt8OrZero toUInt16OrZero toUInt32OrZero toUInt64OrZero toInt8OrZero toInt16OrZero toInt32OrZero toInt64OrZero \
         toFloat32OrZero toFloat64OrZero toDateOrZero toDate32OrZero toDateTimeOrZero toUUIDOrZero \
         toUInt8OrNull toUInt16OrNull toUInt32OrNull toUInt64OrNull toInt8OrNull toInt16OrNull toInt32OrNull toInt64OrNull \
         toFloat32OrNull toFloat64OrNull toDateOrNull toDate32OrNull toDateTimeOrNull toUUIDOrNull",
        "(text[, zone])",
        "Reads text, giving zero or NULL where it does not parse.",
        parse_or,
    ),
    entry(
        "toIntervalSecond toIntervalMinute toIntervalHour toIntervalDay toIntervalWeek toIntervalMonth toIntervalQuarter toIntervalYear",
        "(count)",
        "`INTERVAL count unit`.",
        to_type,
    ),
    entry("toLowCardinality", "(x)", "The value with a LowCardinality type.", |c| {
        c.require(c.type_of(0).can_be_nullable())?;
        bound(DataType::LowCardinality(Box::new(c.type_of(0).clone())), |args, _| Ok(args[0].clone()))
    })
    .sees_nulls(),
    entry("toTypeName", "(x)", "The name of the value's type.", |c| {
        constant(DataType::String, c.declared[0].data_type.to_string())
    })
    .sees_nulls(),
];

/// The type that a function's name and its constant arguments spell.
fn named_type(c: &Call, name: &str) -> Result<DataType> {
    match name.trim_start_matches("to") {
        "DateTime" | "UnixTimestamp" => Ok(DataType::DateTime(c.named_zone(0)?)),
        "DateTime64" => DataType::parse(&format!("DateTime64({})", c.integer_or(1, 3)?))
            .and_then(|t| Ok(DataType::DateTime64(t.scale(), c.named_zone(0)?))),
        sized @ ("Decimal32" | "Decimal64" | "Decimal128" | "FixedString") => {
            DataType::parse(&format!("{sized}({})", c.integer_or(1, 0)?))
        }
        simple => DataType::parse(simple),
    }
}

fn to_type(c: &Call) -> Bound {
    let (to, zone) = (named_type(c, c.name)?, c.named_zone(0)?.unwrap_or(c.settings.session_timezone.clone()));
    let from = match c.type_of(0) {
        DataType::DateTime(_) => DataType::DateTime(None),
        DataType::DateTime64(scale, _) => DataType::DateTime64(*scale, None),
        other => other.clone(),
    };
    cast(&Column::empty(&from), &from, &to, &zone)?;
    let result = if c.name == "toUnixTimestamp" { DataType::UInt32 } else { to.clone() };
    // Text that does not parse becomes NULL where there is a NULL to become.
    let forgives = c.declared[0].data_type.is_nullable() && from.is_string() && !to.is_string();
    let (result, to) = if forgives { (result.nullable(), to.nullable()) } else { (result, to) };
    bound(result, move |args, _| cast(&args[0], &from, &to, &zone))
}

fn parse_or(c: &Call) -> Bound {
    c.expect("s")?;
    let (from, to, or_null) =
        (c.type_of(0).clone(), named_type(c, &c.name[..c.name.len() - "OrNull".len()])?, c.name.ends_with("OrNull"));
    let zone = c.settings.session_timezone.clone();
    bound(if or_null { to.nullable() } else { to.clone() }, move |args, rows| {
        let (values, failed) = cast_leniently(&args[0], &from, &to, &zone)?;
        if or_null {
            Ok(Column::nullable(failed, values))
        } else {
            choose(&[values, Column::defaults(&to, rows)], failed.into_iter().map(usize::from))
        }
    })
}
