//! Getting a coarser unit of time from a finer one: `toStartOfMonth(t)` from the key `toDate(t)`.
//!
//! This is done only in UTC, where every unit is made of whole smaller ones.

use tally_types::{Column, DataType, TimeZone};

use crate::Expr;

/// The length of the periods into which a function cuts time.
#[derive(Clone, Copy)]
enum Grain {
    Seconds(u64),
    Months(u64),
}

use Grain::{Months, Seconds};

const DAY: Grain = Seconds(86_400);

impl Grain {
    /// Whether each of its periods lies within one of the other's.
    fn divides(self, coarser: Grain) -> bool {
        match (self, coarser) {
            (Seconds(fine), Seconds(coarse)) | (Months(fine), Months(coarse)) => coarse.is_multiple_of(fine),
            (Seconds(_), Months(_)) => self.divides(DAY),
            (Months(_), Seconds(_)) => false,
        }
    }
}

/// For a function that gives the start of a time's period.
fn rounds_to(function: &str) -> Option<Grain> {
    Some(match function {
        "toStartOfMinute" => Seconds(60),
        "toStartOfFiveMinutes" => Seconds(300),
        "toStartOfTenMinutes" => Seconds(600),
        "toStartOfFifteenMinutes" => Seconds(900),
        "toStartOfHour" => Seconds(3600),
        "toStartOfDay" | "toDate" => DAY,
        "toStartOfMonth" => Months(1),
        "toStartOfQuarter" => Months(3),
        "toStartOfYear" => Months(12),
        _ => return None,
    })
}

/// For a function that has one value throughout each period.
fn is_constant_over(function: &str) -> Option<Grain> {
    match function {
        "toMinute" => Some(Seconds(60)),
        "toHour" => Some(Seconds(3600)),
        "toDayOfWeek" | "toDayOfMonth" | "toDayOfYear" | "toYYYYMMDD" | "toMonday" | "toStartOfWeek" => Some(DAY),
        "toMonth" | "toYYYYMM" => Some(Months(1)),
        "toQuarter" => Some(Months(3)),
        "toYear" => Some(Months(12)),
        _ => rounds_to(function),
    }
}

/// A call on a time as one on the start of that time's period, if one of the `keys` gives a period that decides it.
/// In the result, a column is a position among the keys.
pub(crate) fn over_finer_key(expr: &Expr, keys: &[Expr]) -> Option<Expr> {
    let (time, coarse) = decided_by(expr)?;
    let is_finer = |key: &Expr| match key.as_call() {
        Some((function, [rounded])) if rounded == time && key.zone().is_utc() => {
            rounds_to(function).is_some_and(|fine| rounds_safely(&time.data_type, fine) && fine.divides(coarse))
        }
        _ => false,
    };
    let position = keys.iter().position(is_finer)?;

    let mut rewritten = expr.clone();
    *rewritten.operands_mut().next()? = Expr::column(position, keys[position].data_type.clone()).cast(&time.data_type);
    Some(rewritten)
}

/// The time that is a call's first argument, and the periods throughout which the call has one value.
fn decided_by(expr: &Expr) -> Option<(&Expr, Grain)> {
    match expr.as_call().filter(|_| expr.zone().is_utc())? {
        (function, [time]) => Some((time, is_constant_over(function)?)),

        // A bound that is the start of a period has every period wholly on one side.
        ("less" | "greaterOrEquals", [time, bound]) => Some((time, starts_periods_of(bound, &time.data_type)?)),
        _ => None,
    }
}

/// A grain such that the constant starts a period of it, and of each that divides it. `time` is what it is compared with.
fn starts_periods_of(bound: &Expr, time: &DataType) -> Option<Grain> {
    let value = bound.as_literal()?;
    match bound.data_type {
        DataType::Date => Some(DAY),
        DataType::DateTime(_) => value.as_u64().map(Seconds),
        DataType::String if matches!(time, DataType::DateTime(_)) => {
            let text = Column::from_values(&DataType::String, [value]);
            tally_functions::cast(&text, &DataType::String, time, &TimeZone::UTC).ok()?.value(0).as_u64().map(Seconds)
        }
        _ => None,
    }
}

/// Whether the start of every value's period is a value of the type too.
fn rounds_safely(time: &DataType, grain: Grain) -> bool {
    match time {
        DataType::DateTime(zone) => zone.as_ref().is_none_or(|zone| zone.is_utc()),
        DataType::Date => matches!(grain, Months(_)),
        _ => false,
    }
}
