//! Conversion to wide integers, Decimal256 and IP addresses.

use tally_types::{DataType, Result};

use super::accurate::or_default;
use super::casts::{convert, keeps_order};
use super::parsing::{Fallback, parse, parse_first};
use crate::call::Call;
use crate::declaration::{Declaration, Literals, Nulls, declare};
use crate::monotonic::Monotonic;

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("toInt128", |call| convert(call, DataType::Int128))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToWideInteger)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to Int128.")
        .example("toInt128('-170141183460469231731687303715884105728')", "-170141183460469231731687303715884105728"),
    declare("toInt128OrZero", |call| parse(call, DataType::Int128, Fallback::Zero))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int128, or gives zero if it does not parse.")
        .example("[toInt128OrZero('-42'), toInt128OrZero('x')]", "[-42,0]"),
    declare("toInt128OrNull", |call| parse(call, DataType::Int128, Fallback::Null))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int128, or gives NULL if it does not parse.")
        .example("[toInt128OrNull('-42'), toInt128OrNull('x')]", "[-42,NULL]"),
    declare("toInt128OrDefault", |call| or_default(call, DataType::Int128, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Int128, or the default if that cannot hold the value.")
        .example("toInt128OrDefault('x', toInt128('7'))", "7"),
    declare("toUInt128", |call| convert(call, DataType::UInt128))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToWideInteger)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to UInt128.")
        .example("toUInt128('340282366920938463463374607431768211455')", "340282366920938463463374607431768211455"),
    declare("toUInt128OrZero", |call| parse(call, DataType::UInt128, Fallback::Zero))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt128, or gives zero if it does not parse.")
        .example("[toUInt128OrZero('42'), toUInt128OrZero('x')]", "[42,0]"),
    declare("toUInt128OrNull", |call| parse(call, DataType::UInt128, Fallback::Null))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as UInt128, or gives NULL if it does not parse.")
        .example("[toUInt128OrNull('42'), toUInt128OrNull('x')]", "[42,NULL]"),
    declare("toUInt128OrDefault", |call| or_default(call, DataType::UInt128, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to UInt128, or the default if that cannot hold the value.")
        .example("toUInt128OrDefault('x', toUInt128('7'))", "7"),
    declare("toInt256", |call| convert(call, DataType::Int256))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToWideInteger)
        .monotonic(Monotonic::when(0, keeps_order))
        .about("CAST to Int256.")
        .example(
            "toInt256('-10000000000000000000000000000000000000000')",
            "-10000000000000000000000000000000000000000",
        ),
    declare("toInt256OrZero", |call| parse(call, DataType::Int256, Fallback::Zero))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int256, or gives zero if it does not parse.")
        .example("[toInt256OrZero('-42'), toInt256OrZero('x')]", "[-42,0]"),
    declare("toInt256OrNull", |call| parse(call, DataType::Int256, Fallback::Null))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Int256, or gives NULL if it does not parse.")
        .example("[toInt256OrNull('-42'), toInt256OrNull('x')]", "[-42,NULL]"),
    declare("toInt256OrDefault", |call| or_default(call, DataType::Int256, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to Int256, or the default if that cannot hold the value.")
        .example("toInt256OrDefault('x', toInt256('7'))", "7"),
    declare("toIPv4", |call| convert(call, DataType::Ipv4))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to IPv4.")
        .example("toIPv4('192.0.2.1')", "192.0.2.1"),
    declare("toIPv4OrZero", |call| parse(call, DataType::Ipv4, Fallback::Zero))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as IPv4, or gives zero if it does not parse.")
        .example("[toIPv4OrZero('192.0.2.1'), toIPv4OrZero('x')]", "['192.0.2.1','0.0.0.0']"),
    declare("toIPv4OrNull", |call| parse(call, DataType::Ipv4, Fallback::Null))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as IPv4, or gives NULL if it does not parse.")
        .example("[toIPv4OrNull('192.0.2.1'), toIPv4OrNull('x')]", "['192.0.2.1',NULL]"),
    declare("toIPv4OrDefault", |call| or_default(call, DataType::Ipv4, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to IPv4, or the default if that cannot hold the value.")
        .example("toIPv4OrDefault('x', toIPv4('10.0.0.1'))", "10.0.0.1"),
    declare("toIPv6", |call| convert(call, DataType::Ipv6))
        .takes("(x)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("CAST to IPv6.")
        .example("toIPv6('2001:db8::1')", "2001:db8::1"),
    declare("toIPv6OrZero", |call| parse(call, DataType::Ipv6, Fallback::Zero))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as IPv6, or gives zero if it does not parse.")
        .example("[toIPv6OrZero('2001:db8::1'), toIPv6OrZero('x')]", "['2001:db8::1','::']"),
    declare("toIPv6OrNull", |call| parse(call, DataType::Ipv6, Fallback::Null))
        .takes("(text)", 1..=1)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as IPv6, or gives NULL if it does not parse.")
        .example("[toIPv6OrNull('2001:db8::1'), toIPv6OrNull('x')]", "['2001:db8::1',NULL]"),
    declare("toIPv6OrDefault", |call| or_default(call, DataType::Ipv6, 1))
        .takes("(x[, default])", 1..=2)
        .nulls(Nulls::Seen)
        .about("CAST to IPv6, or the default if that cannot hold the value.")
        .example("toIPv6OrDefault('x', toIPv6('::1'))", "::1"),
    declare("toDecimal256", |call| convert(call, decimal256(call)?))
        .takes("(x, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .literals(Literals::CastToWideScale)
        .about("CAST to Decimal256, with `size` digits after the point.")
        .example("toDecimal256('12.345', 2)", "12.34"),
    declare("toDecimal256OrZero", |call| parse_first(call, decimal256(call)?, Fallback::Zero))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal256, or gives zero if it does not parse.")
        .example("toDecimal256OrZero('x', 2)", "0"),
    declare("toDecimal256OrNull", |call| parse_first(call, decimal256(call)?, Fallback::Null))
        .takes("(text, size)", 2..=2)
        .nulls(Nulls::PropagateAtAnyArity)
        .about("Reads text as Decimal256, or gives NULL if it does not parse.")
        .example("toDecimal256OrNull('x', 2)", "\\N"),
    declare("toDecimal256OrDefault", |call| or_default(call, decimal256(call)?, 2))
        .takes("(x, size[, default])", 2..=3)
        .nulls(Nulls::Seen)
        .about("CAST to Decimal256, or the default if that cannot hold the value.")
        .example("toDecimal256OrDefault('x', 2, toDecimal256(7, 2))", "7"),
];

/// The Decimal256 whose scale is the second argument.
fn decimal256(call: &Call) -> Result<DataType> {
    let scale = i64::try_from(call.integer_or(1, 0)?).unwrap_or(i64::MAX);
    DataType::decimal(DataType::DECIMAL256_PRECISION.into(), scale)
}
