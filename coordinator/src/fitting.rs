//! Expressions that bring a computed value to a column's type, and fail rather than wrap.

use tally_functions::{
    PassedOn, ShortCircuit, always_fits, holds_exact_numbers, is_wrapping_arithmetic, short_circuit,
};
use tally_plan::{Cast, Expr};
use tally_types::{DataType, TimeZone};

/// A computed value in a column's type. It fails on the rows where that cannot hold it.
pub(crate) fn checked_cast(value: Expr, data_type: &DataType, zone: &TimeZone) -> Expr {
    cast_with(Cast::Checked, value, data_type, zone)
}

/// The same for a stored value, which must keep its fraction even if it is a float.
pub(crate) fn lossless_cast(value: Expr, data_type: &DataType, zone: &TimeZone) -> Expr {
    cast_with(Cast::Lossless, value, data_type, zone)
}

fn cast_with(cast: Cast, value: Expr, data_type: &DataType, zone: &TimeZone) -> Expr {
    if always_fits(&value.data_type, data_type) {
        return value.cast_in(data_type, zone);
    }
    value.cast_by(cast, data_type).in_zone(zone)
}

/// The value that a checked cast is given, or else the expression itself.
pub(crate) fn before_check(value: Expr) -> Expr {
    value.as_cast(Cast::Checked).cloned().unwrap_or(value)
}

/// A decimal without the digits that a column has no place for. Its whole part may still be too large.
pub(crate) fn without_surplus_fraction(value: Expr, data_type: &DataType) -> Expr {
    let to = data_type.base();
    if !value.data_type.base().is_decimal() {
        return value;
    }

    let own_type = value.data_type.clone();
    if to.is_decimal() {
        let decimal = if own_type.is_nullable() { to.nullable() } else { to.clone() };
        return value.cast(&decimal);
    }
    if to.is_integer() { Expr::call("trunc", vec![value], own_type) } else { value }
}

/// An assigned value whose integer arithmetic cannot wrap before the column sees the result, as `n * 1000` would at
/// 64 bits.
pub(crate) fn without_wrapping(value: Expr, zone: &TimeZone) -> Expr {
    let given = match value.as_cast(Cast::Plain) {
        Some(given) if always_fits(&given.data_type, &value.data_type) => given.clone(),
        _ => before_check(value.clone()),
    };

    if !holds_exact_numbers(value.data_type.base()) || !given.data_type.base().is_integer() || !may_wrap(&given) {
        return value;
    }
    let is_wide = given.data_type.base().is_wide_integer() || value.data_type.base().is_wide_integer();
    let precision = if is_wide { DataType::DECIMAL256_PRECISION } else { DataType::DECIMAL128_PRECISION };
    checked_cast(in_decimals(&given, precision), &value.data_type, zone)
}

/// The positions of the integers that a call adds, subtracts, multiplies or chooses between.
fn terms(value: &Expr) -> Vec<usize> {
    let Some((name, args)) = value.as_call() else { return Vec::new() };
    let terms = if is_wrapping_arithmetic(name) {
        PassedOn::All
    } else if short_circuit(name) == Some(ShortCircuit::Branches) {
        PassedOn::IfBranches
    } else {
        PassedOn::Nothing
    };

    let positions: Vec<usize> = (0..args.len()).filter(|&position| terms.includes(position, args.len())).collect();
    if positions.iter().all(|&position| args[position].data_type.base().is_integer()) { positions } else { Vec::new() }
}

/// Arithmetic widens its result, unless a term has 64 bits or more.
fn may_wrap(value: &Expr) -> bool {
    let Some((name, args)) = value.as_call() else { return false };
    let is_arithmetic = is_wrapping_arithmetic(name);
    let is_widest = |term: &Expr| term.data_type.base().fixed_width() >= Some(8);
    terms(value).into_iter().any(|position| is_arithmetic && is_widest(&args[position]) || may_wrap(&args[position]))
}

/// The same integer, computed in so many digits.
fn in_decimals(value: &Expr, precision: u8) -> Expr {
    let whole = DataType::Decimal { precision, scale: 0 };
    let data_type = if value.data_type.is_nullable() { whole.nullable() } else { whole };
    match (value.as_call(), terms(value)) {
        (Some((name, args)), positions) if !positions.is_empty() => {
            let mut args = args.to_vec();
            for position in positions {
                args[position] = in_decimals(&args[position], precision);
            }
            Expr::call(name, args, data_type)
        }
        _ => value.clone().cast(&data_type),
    }
}
