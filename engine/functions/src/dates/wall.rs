//! Reading a date or time argument on the wall clock of its zone.

use tally_types::cpu::extremes;
use tally_types::time::{CALENDAR_SECONDS, Clock, SECONDS_PER_DAY as DAY, civil_from_days};
use tally_types::{Column, DataType, Native, Result};

use crate::call::Call;
use crate::cast::relayout;
use crate::operands::unary;

/// A whole second, both ways. A date has no zone, so for it the two are the same.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub instant: i64,
    pub wall: i64,
}

/// Gives the wall-clock seconds of a date or time argument.
#[derive(Clone)]
pub(crate) struct Wall {
    pub clock: Clock,
    /// `None` for a date.
    pub ticks_per_second: Option<i64>,
}

/// The year, month and day.
pub(crate) fn civil(wall: i64) -> (i64, i64, i64) {
    civil_from_days(wall.div_euclid(DAY))
}

/// `None` for a date.
pub(crate) fn ticks_per_second(data_type: &DataType) -> Option<i64> {
    matches!(data_type, DataType::DateTime(_) | DataType::DateTime64(..)).then(|| 10i64.pow(data_type.scale().into()))
}

/// The lowest and the highest value of a date or time type. A result beyond them stops there, and never wraps.
pub(crate) fn limits(data_type: &DataType) -> (i64, i64) {
    let (first, last) = (*CALENDAR_SECONDS.start(), *CALENDAR_SECONDS.end());
    match (data_type, ticks_per_second(data_type)) {
        (DataType::Date, _) => (0, u16::MAX.into()),
        (DataType::DateTime(_), _) => (0, u32::MAX.into()),
        (_, Some(ticks)) => (first.saturating_mul(ticks), last.saturating_mul(ticks).saturating_add(ticks - 1)),
        (_, None) => (first.div_euclid(DAY), last.div_euclid(DAY)),
    }
}

#[inline]
fn within_calendar(second: i64) -> i64 {
    second.clamp(*CALENDAR_SECONDS.start(), *CALENDAR_SECONDS.end())
}

impl Wall {
    pub fn of(call: &Call, index: usize, clock: Clock) -> Result<Wall> {
        let given = call.type_of(index);
        call.require(given.is_date_or_time())?;
        Ok(Wall { clock, ticks_per_second: ticks_per_second(given) })
    }

    /// A value beyond the calendar counts as its nearer end, so no arithmetic on the result overflows.
    #[inline]
    pub fn moment(&self, value: i64) -> Moment {
        let Some(ticks) = self.ticks_per_second else {
            let day = within_calendar(value.saturating_mul(DAY)).div_euclid(DAY);
            return Moment { instant: day * DAY, wall: day * DAY };
        };
        let instant = value.div_euclid(ticks);
        let offset = self.clock.offset(instant);
        let wall = within_calendar(instant.saturating_add(offset));
        Moment { instant: wall - offset, wall }
    }

    #[inline]
    pub fn seconds(&self, value: i64) -> i64 {
        self.moment(value).wall
    }

    /// The second of a time, or that at which a date begins in the zone.
    #[inline]
    pub fn instant(&self, value: i64) -> i64 {
        match self.ticks_per_second {
            Some(ticks) => value.div_euclid(ticks),
            None => self.clock.day_start(value),
        }
    }

    /// Applies a function that changes only every `step` seconds of the wall clock, or when the clocks change, and
    /// gives a column of `result`.
    pub fn map(&self, column: &Column, step: i64, result: &DataType, apply: impl Fn(Moment) -> i64) -> Result<Column> {
        let steps = match column {
            Column::U16(days) => self.steps(days, DAY),
            Column::U32(seconds) => self.steps(seconds, step),
            _ => None,
        };
        if let Some((moments, numbers)) = steps {
            let results: Vec<i64> = moments.into_iter().map(apply).collect();
            return Ok(relayout(&results.into(), result)?.take(&numbers));
        }

        // Neighbouring rows often hold the same value, so the last result is kept.
        let mut last = (0, apply(self.moment(0)));
        let results = unary(column, |value: i64| {
            if value != last.0 {
                last = (value, apply(self.moment(value)));
            }
            last.1
        });
        relayout(&results?, result)
    }

    /// If dates or whole seconds span few steps and no change of clocks: a moment in each step, and the number of each
    /// row's step.
    fn steps<T: Native>(&self, values: &[T], step: i64) -> Option<(Vec<Moment>, Vec<u32>)> {
        let (low, high) = extremes(values).map(|(low, high)| (low.convert::<i64>(), high.convert::<i64>()))?;
        let (offset, unit) = match self.ticks_per_second {
            Some(_) => (self.clock.steady_offset(low, high)?, 1),
            None => (0, DAY),
        };
        let first_wall = low * unit + offset;
        let divisor = (step / unit) as u32;
        let skipped = first_wall.rem_euclid(step);
        let count = (high - low + skipped) / i64::from(divisor) + 1;
        if count > values.len() as i64 / 2 || high - low + skipped > i32::MAX.into() {
            return None;
        }

        // Below 2^31, this multiplication and shift are an exact division, and one that vectorises.
        let shift = 31 + divisor.next_power_of_two().trailing_zeros();
        let factor = ((1u64 << shift) / u64::from(divisor) + 1) as u32;
        let origin = (low - skipped) as u32;
        let number = |value: &T| (u64::from(value.convert::<u32>().wrapping_sub(origin)) * u64::from(factor)) >> shift;
        let numbers = values.iter().map(|value| number(value) as u32).collect();

        // The first step may have begun under another offset, so its lowest value stands for it.
        let walls = (0..count).map(|index| (first_wall - skipped + index * step).max(first_wall));
        Some((walls.map(|wall| Moment { instant: wall - offset, wall }).collect(), numbers))
    }
}
