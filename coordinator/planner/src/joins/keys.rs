//! The keys of a hash join, whose two sides must have one type.

use tally_functions::comparison_type;
use tally_plan::{Expr, JoinKey};
use tally_types::{DataType, TimeZone};

/// Two expressions as a join key, if one type holds both.
pub fn join_key(left: Expr, right: Expr, null_is_value: bool, zone: &TimeZone) -> Option<JoinKey> {
    let integers = (left.data_type.base().is_integer() && right.data_type.base().is_integer())
        .then_some(DataType::Decimal { precision: 38, scale: 0 });
    let common = comparison_type(left.data_type.base(), right.data_type.base()).ok().or(integers)?;

    let cast = |side: Expr| {
        if *side.data_type.base() == common {
            return side;
        }
        // A value beyond the common type equals nothing on the other side, and neither does NULL.
        if !null_is_value && may_overflow(side.data_type.base(), &common) {
            let type_name = Expr::literal(common.to_string(), DataType::String);
            return Expr::call("accurateCastOrNull", vec![side, type_name], common.nullable()).in_zone(zone);
        }
        let data_type = if side.data_type.is_nullable() { common.nullable() } else { common.clone() };
        side.cast_in(&data_type, zone)
    };
    Some(JoinKey { left: cast(left), right: cast(right), null_is_value })
}

/// Whether the digits that a key gains after its point may leave no room for those before it.
fn may_overflow(own: &DataType, common: &DataType) -> bool {
    let gained = common.scale().saturating_sub(own.scale());
    match own {
        DataType::Decimal { precision, .. } => precision + gained > DataType::DECIMAL128_PRECISION,
        DataType::UInt64 => gained >= 19,
        DataType::Date32 => gained >= 8,
        _ => false,
    }
}

/// The key that a condition over a join's output comes to, if it equates something of each side.
pub fn as_key(condition: &Expr, left_width: usize) -> Option<JoinKey> {
    let (name @ ("equals" | "isNotDistinctFrom"), [a, b]) = condition.as_call()? else { return None };
    let key = |left, right| key_of_sides(left, right, name != "equals", left_width, condition.zone());
    key(a, b).or_else(|| key(b, a))
}

/// Two expressions over a join's output as a key, if each reads its own side and only that.
pub fn key_of_sides(
    left: &Expr,
    right: &Expr,
    null_is_value: bool,
    left_width: usize,
    zone: &TimeZone,
) -> Option<JoinKey> {
    let is_left = left.columns().last().is_some_and(|last| *last < left_width);
    let is_right = right.columns().first().is_some_and(|first| *first >= left_width);
    if !is_left || !is_right {
        return None;
    }

    let mut right = right.clone();
    right.renumber(&|column| column - left_width);
    join_key(left.clone(), right, null_is_value, zone)
}
