//! The narrowest type that holds every value of several types.

use tally_types::{DataType, JsonType, Result, TupleField, TypeKind, error};

/// The integer type of a size in bytes, which is rounded up to one that exists. The widest always has a sign.
pub(crate) fn integer_type(signed: bool, bytes: usize) -> DataType {
    use DataType::*;
    match (signed, bytes) {
        (true, ..=1) => Int8,
        (true, 2) => Int16,
        (true, ..=4) => Int32,
        (true, ..=8) => Int64,
        (true, ..=16) => Int128,
        (false, ..=1) => UInt8,
        (false, 2) => UInt16,
        (false, ..=4) => UInt32,
        (false, ..=8) => UInt64,
        (false, ..=16) => UInt128,
        _ => Int256,
    }
}

/// The size that arithmetic widens an integer to. As in ClickHouse, none of 64 bits or more is widened.
pub(crate) fn next_width(bytes: usize) -> usize {
    if bytes < 8 { 2 * bytes } else { bytes }
}

/// The bytes that one value takes, or zero if that varies.
pub(crate) fn width(data_type: &DataType) -> usize {
    data_type.fixed_width().unwrap_or(0)
}

/// The type that ClickHouse gives to values of all these types, as the branches of `if` or the sides of a UNION.
pub fn common_supertype(types: &[DataType]) -> Result<DataType> {
    supertype(&types.iter().collect::<Vec<_>>()).ok_or_else(|| {
        let names: Vec<String> = types.iter().map(DataType::to_string).collect();
        error!(NO_COMMON_TYPE, "No type holds all of {}; cast them to one", names.join(", "))
    })
}

/// A type in which values of two types compare as they do in their own.
///
/// It is wider than their [`common_supertype`] where that follows ClickHouse in not holding them all: a DateTime ends
/// before a Date does, and a decimal or a DateTime64 loses range as it gains digits.
pub fn comparison_type(a: &DataType, b: &DataType) -> Result<DataType> {
    Ok(widened(&common_supertype(&[a.clone(), b.clone()])?, a.base(), b.base()))
}

fn widened(common: &DataType, a: &DataType, b: &DataType) -> DataType {
    use DataType::*;
    if a == b || *a == Nothing || *b == Nothing {
        return common.clone();
    }

    let members = common.base().members();
    let member = |index: usize| widened(members[index], a.members()[index].base(), b.members()[index].base());
    let gains_digits = a.scale() != b.scale();

    let wide = match (common.base(), a, b) {
        (Array(_), ..) => DataType::array(member(0)),
        (Map(..), ..) => Map(Box::new(member(0)), Box::new(member(1))),
        (Tuple(_), ..) => DataType::tuple((0..members.len()).map(member)),
        (DateTime(zone), Date, _) | (DateTime(zone), _, Date) => DateTime64(0, zone.clone()),
        (&DateTime64(scale @ 8.., _), DateTime64(..), DateTime64(..))
        | (&Decimal { scale, .. }, Decimal { .. }, Decimal { .. })
            if gains_digits =>
        {
            let is_widest = common.base().exceeds_i128();
            Decimal {
                precision: if is_widest { DataType::DECIMAL256_PRECISION } else { DataType::DECIMAL128_PRECISION },
                scale,
            }
        }
        _ => return common.clone(),
    };
    if common.is_nullable() { wide.nullable() } else { wide }
}

fn supertype(types: &[&DataType]) -> Option<DataType> {
    use DataType::*;
    let types: Vec<&DataType> = types.iter().copied().filter(|data_type| **data_type != Nothing).collect();
    let Some(&first) = types.first() else { return Some(Nothing) };
    let all = |test: &dyn Fn(&DataType) -> bool| types.iter().all(|data_type| test(data_type));
    if all(&|other| other == first) {
        return Some(first.clone());
    }

    if types.iter().any(|data_type| data_type.is_dynamic()) {
        return Some(if all(&|other| !other.is_nullable()) { Dynamic } else { DataType::dynamic() });
    }

    // Nullable stays if any type has it, and LowCardinality if all do.
    if !all(&|other| other.base() == other) {
        let inner = supertype(&types.iter().map(|data_type| data_type.base()).collect::<Vec<_>>())?;
        let is_low = all(&|other| matches!(other, LowCardinality(_)));
        let inner = if is_low { LowCardinality(Box::new(inner)) } else { inner };
        return if all(&|other| !other.is_nullable()) {
            Some(inner)
        } else {
            inner.can_be_nullable().then(|| inner.nullable())
        };
    }

    if types.iter().any(|data_type| data_type.is_address()) {
        return address_supertype(&types);
    }

    let is_text = |other: &DataType| other.is_string() || other.enum_values().is_some();
    let is_number = |other: &DataType| other.is_number() || other.enum_values().is_some();
    match first.kind() {
        // Beside a string an enum is its name, and otherwise its number.
        TypeKind::String | TypeKind::FixedString { .. } => all(&is_text).then_some(String),
        TypeKind::Enum(_) if !all(&is_number) => all(&is_text).then_some(String),
        TypeKind::Bool
        | TypeKind::Unsigned
        | TypeKind::Signed
        | TypeKind::Float
        | TypeKind::Decimal { .. }
        | TypeKind::Enum(_) => {
            if all(&is_number) {
                number_supertype(&types)
            } else {
                None
            }
        }
        TypeKind::Date | TypeKind::DateTime | TypeKind::DateTime64 { .. } => {
            all(&DataType::is_date_or_time).then(|| time_supertype(&types))
        }
        TypeKind::Composite => composite_supertype(first, &types),
        TypeKind::State => {
            let layout = state_layout(first)?;
            all(&|other| state_layout(other).as_ref() == Some(&layout)).then(|| first.clone())
        }
        TypeKind::Json => all(&|other| matches!(other, Json(_))).then(|| Json(JsonType::untyped().clone())),
        TypeKind::Dynamic => Some(Dynamic),
        TypeKind::Interval => interval_supertype(&types),
        // These go only with their equals, or have been dealt with.
        TypeKind::Nothing | TypeKind::Uuid | TypeKind::Ipv4 | TypeKind::Ipv6 | TypeKind::Wrapper => None,
    }
}

/// An IPv6 holds an IPv4 or its own 16 bytes, and beside unsigned integers an IPv4 is its number.
fn address_supertype(types: &[&DataType]) -> Option<DataType> {
    use DataType::{FixedString, Ipv4, Ipv6};
    if types.contains(&&Ipv6) {
        return types.iter().all(|data_type| matches!(data_type, Ipv4 | Ipv6 | FixedString(16))).then_some(Ipv6);
    }
    let bytes = types.iter().map(|data_type| width(data_type)).max()?;
    types.iter().all(|data_type| **data_type == Ipv4 || data_type.is_unsigned()).then(|| integer_type(false, bytes))
}

/// The shortest unit, if it divides the others: a month is no whole number of days.
fn interval_supertype(types: &[&DataType]) -> Option<DataType> {
    let mut units = Vec::new();
    for data_type in types {
        let DataType::Interval(unit) = data_type else { return None };
        units.push(*unit);
    }
    let (shortest, longest) = (*units.iter().min()?, *units.iter().max()?);
    ((shortest.months() > 0) == (longest.months() > 0)).then_some(DataType::Interval(shortest))
}

/// Of arrays, of maps, or of tuples of one length.
fn composite_supertype(first: &DataType, types: &[&DataType]) -> Option<DataType> {
    let has_same_shape = |other: &&DataType| {
        std::mem::discriminant(*other) == std::mem::discriminant(first)
            && other.members().len() == first.members().len()
    };
    if !types.iter().all(has_same_shape) {
        return None;
    }

    let member =
        |index: usize| supertype(&types.iter().map(|data_type| data_type.members()[index]).collect::<Vec<_>>());
    if let DataType::Map(..) = first {
        return Some(DataType::Map(Box::new(member(0)?), Box::new(member(1)?)));
    }
    let DataType::Tuple(fields) = first else { return Some(DataType::array(member(0)?)) };

    // A tuple keeps its names if all have the same.
    let is_named_alike = |other: &&DataType| matches!(other, DataType::Tuple(theirs) if theirs.iter().zip(fields).all(|(a, b)| a.name == b.name));
    let keeps_names = types.iter().all(is_named_alike);
    let mut common = Vec::new();
    for (index, field) in fields.iter().enumerate() {
        common.push(TupleField { name: field.name.clone().filter(|_| keeps_names), data_type: member(index)? });
    }
    Some(DataType::Tuple(common))
}

/// What two types of states must share to be merged: the function, however it was fed, and the fields of the state.
fn state_layout(data_type: &DataType) -> Option<(String, DataType)> {
    let DataType::AggregateFunction(signature) = data_type else { return None };
    let function = tally_aggregates::resolve(signature).ok()?;
    Some((function.portable_state_family()?, function.state_type))
}

fn time_supertype(types: &[&DataType]) -> DataType {
    use DataType::*;
    let zone = types.iter().find_map(|data_type| {
        if let DateTime(zone) | DateTime64(_, zone) = data_type { Some(zone.clone()) } else { None }
    });
    match zone {
        None => Date32,
        Some(zone) if types.iter().all(|data_type| matches!(data_type, Date | DateTime(_))) => DateTime(zone),
        Some(zone) => DateTime64(types.iter().map(|data_type| data_type.scale()).max().unwrap_or(0), zone),
    }
}

fn number_supertype(types: &[&DataType]) -> Option<DataType> {
    let widest = |test: fn(&DataType) -> bool| {
        types.iter().filter(|data_type| test(data_type)).map(|data_type| width(data_type)).max()
    };
    let unsigned_bytes = widest(DataType::is_unsigned);
    let signed_bytes = widest(|given| given.is_signed_integer() || given.enum_values().is_some());
    let integer_bytes = unsigned_bytes.max(signed_bytes).unwrap_or(0);
    let float_bytes = widest(DataType::is_float);

    if let Some(decimal_bytes) = widest(DataType::is_decimal) {
        if float_bytes.is_some() {
            return None;
        }
        let scale = types.iter().map(|data_type| data_type.scale()).max()?;
        return decimal_supertype(decimal_bytes, scale, integer_bytes);
    }

    // A float holds the integers of half its width exactly, and a signed integer the unsigned ones.
    if let Some(float_bytes) = float_bytes {
        let is_narrow = float_bytes.max(2 * integer_bytes) <= 4;
        return (integer_bytes < 8).then_some(if is_narrow { DataType::Float32 } else { DataType::Float64 });
    }
    if let Some(signed_bytes) = signed_bytes {
        let bytes = signed_bytes.max(2 * unsigned_bytes.unwrap_or(0));
        // As in ClickHouse, a UInt64 and a signed integer get no wider type unless one was given.
        return (bytes <= 8 || integer_bytes > 8).then(|| integer_type(true, bytes));
    }
    Some(integer_type(false, integer_bytes))
}

/// The narrowest decimal of at least `decimal_bytes` that has room for the scale beside an integer's digits.
fn decimal_supertype(decimal_bytes: usize, scale: u8, integer_bytes: usize) -> Option<DataType> {
    const DIGITS_BY_INTEGER_BYTES: [u8; 9] = [0, 3, 5, 0, 10, 0, 0, 0, 19];
    const BYTES_AND_PRECISIONS: [(usize, u8); 4] = [(4, 9), (8, 18), (16, 38), (32, 76)];

    let digits = scale + DIGITS_BY_INTEGER_BYTES.get(integer_bytes)?;
    let (_, precision) =
        BYTES_AND_PRECISIONS.into_iter().find(|&(bytes, precision)| bytes >= decimal_bytes && precision >= digits)?;
    Some(DataType::Decimal { precision, scale })
}
