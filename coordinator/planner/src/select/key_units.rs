//! Constants as a sort key holds them: the offsets of RANGE frames, and the bounds and steps of WITH FILL.

use tally_types::{DataType, Integer, IntervalUnit, TypeKind, Value, i256};

/// Whether there are distances between its values.
pub fn is_measurable(key: &DataType) -> bool {
    key.is_number() || key.is_date_or_time()
}

/// A number, a date or a time in the units of `key`, if it has such a form. A plain number counts days beside a date,
/// and seconds beside a time.
pub fn in_key_units(value: &Value, given: &DataType, key: &DataType) -> Option<Value> {
    let is_date = |data_type: &DataType| data_type.kind() == TypeKind::Date;
    if !is_measurable(given) || (given.is_date_or_time() && key.is_date_or_time() && is_date(given) != is_date(key)) {
        return None;
    }

    let unit = |data_type: &DataType| Integer::power_of_ten(data_type.scale());
    if key.is_float() {
        return Some(Value::Float(value.as_f64()? / unit(given).as_f64()));
    }

    // A key with a scale drops further digits, as a cast would. Any other takes only whole numbers.
    if let Value::Float(number) = value {
        let scaled = number * unit(key).as_f64();
        let fits = scaled.is_finite() && (key.scale() > 0 || scaled.fract() == 0.0);
        return fits.then(|| Integer::from_f64(scaled.round()).into());
    }
    let scaled = i256::from(value.as_int()?).checked_mul(unit(key).into())?;
    let divisor = i256::from(unit(given));
    (key.scale() > 0 || scaled % divisor == i256::ZERO).then(|| (scaled / divisor).into())
}

/// The length of `count` units in the days or ticks of a date or time key, if that is fixed and whole.
pub fn interval_in_key_units(count: &Value, unit: IntervalUnit, key: &DataType) -> Option<Value> {
    let tick_nanoseconds = match key.kind() {
        TypeKind::Date => IntervalUnit::Day.nanoseconds()?,
        TypeKind::DateTime | TypeKind::DateTime64 { .. } => 10i64.pow(9u32.checked_sub(key.scale().into())?),
        _ => return None,
    };
    let nanoseconds = i128::from(count.as_i64()?) * i128::from(unit.nanoseconds()?);
    let tick_nanoseconds = i128::from(tick_nanoseconds);
    (nanoseconds % tick_nanoseconds == 0).then(|| (nanoseconds / tick_nanoseconds).into())
}
