//! The calls that an earlier release answered differently for some arguments.
//!
//! Parts are sorted, indexed and placed on shards by the values of their keys. When a function is corrected, what was
//! stored with its old values is still the same rows, but no longer lies where the function now points.

use tally_types::{DataType, TimeZone};

use crate::Arg;
use crate::registry::find_canonical;

/// Recorded with whatever is stored by a key's values. Raise it when a call that may be in a key changes its result.
///
/// Revision 0 rounded and moved times to the first of a repeated hour, counted minutes on the wall clock, wrapped dates
/// and times at the ends of their types, and compared and converted floats and decimals by way of Float64. It also
/// differed in `sign` and `greatest` of NaN, `arrayAvg` of no elements, and `formatDateTime`'s `%e`.
pub const REVISION: u32 = 1;

/// What a function does that revision 0 did differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Revised {
    /// Some of its results differ, whatever the types.
    Always,
    /// It treats NaN otherwise.
    OverFloats,
    /// It moves dates and times forward or back.
    Moves,
    /// It rounds them down.
    Rounds,
    /// It gives an instant, though as a plain number.
    GivesInstant,
    /// It may give the Date of a time.
    ConvertsToDate,
    /// It counts the boundaries of a unit between two of them.
    CountsBoundaries,
}

/// Whether a call may have had another result before [`REVISION`]. It errs towards yes.
pub fn is_revised(name: &str, args: &[Arg], result: &DataType) -> bool {
    let mut given = Vec::new();
    for arg in args {
        push_scalars(&arg.data_type, &mut given);
    }
    let has = |test: fn(&DataType) -> bool| given.iter().any(|data_type| test(data_type));
    let result = result.base();

    let revised = find_canonical(name).and_then(|declaration| declaration.revised);
    if revised == Some(Revised::Always) || revised == Some(Revised::OverFloats) && has(DataType::is_float) {
        return true;
    }

    let has_many_digits = has(|given| given.is_decimal() || matches!(given, DataType::Int64 | DataType::UInt64));
    if has(DataType::is_float) && (has_many_digits || result.is_decimal()) {
        return true;
    }
    if !has(DataType::is_date_or_time) {
        return false;
    }

    let has_date = has(|given| *given == DataType::Date);
    let has_time = has(|given| matches!(given, DataType::DateTime(_)));
    let has_wide = has(|given| matches!(given, DataType::Date32 | DataType::DateTime64(..)));
    if revised == Some(Revised::Moves) || has_wide || has_date && has_time {
        return true;
    }

    // What is left takes only Dates, or only DateTimes.
    let gives_time =
        matches!(result, DataType::DateTime(_) | DataType::DateTime64(..)) || revised == Some(Revised::GivesInstant);
    if has_date && gives_time {
        return true;
    }
    let differed_in_zones = match revised {
        Some(Revised::Rounds) => gives_time,
        Some(Revised::ConvertsToDate) => *result == DataType::Date,
        Some(Revised::CountsBoundaries) => true,
        Some(Revised::Always | Revised::OverFloats | Revised::Moves | Revised::GivesInstant) | None => false,
    };
    differed_in_zones && names_a_zone(args, &given)
}

fn push_scalars<'a>(data_type: &'a DataType, scalars: &mut Vec<&'a DataType>) {
    let members = data_type.base().members();
    if members.is_empty() {
        scalars.push(data_type.base());
    }
    for member in members {
        push_scalars(member, scalars);
    }
}

/// Whether a type or the last argument names a zone other than UTC, in which revision 0 computed all other keys.
fn names_a_zone(args: &[Arg], given: &[&DataType]) -> bool {
    let last_text = args.last().and_then(|arg| arg.constant.as_ref()?.as_str());
    last_text.is_some_and(|name| TimeZone::named(name).is_ok_and(|zone| !zone.is_utc()))
        || given.iter().any(|data_type| !data_type.zone_or(&TimeZone::UTC).is_utc())
}
