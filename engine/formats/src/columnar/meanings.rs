//! Arrow columns whose numbers or bytes stand for something else: times of day, pandas' periods and UUIDs.

use std::io::Write;

use arrow_schema::{DataType as ArrowType, Field as ArrowField, TimeUnit};
use tally_types::time::days_from_civil;
use tally_types::{Column, DataType, Error, Integer, Result, StrColumn, error};

const EXTENSION_NAME: &str = "ARROW:extension:name";
const UUID_EXTENSION: &str = "arrow.uuid";

pub(super) fn marked_as_uuid(field: ArrowField) -> ArrowField {
    field.with_metadata([(EXTENSION_NAME.to_string(), UUID_EXTENSION.to_string())])
}

pub(super) fn is_uuid(field: &ArrowField) -> bool {
    field.extension_type_name() == Some(UUID_EXTENSION) && *field.data_type() == ArrowType::FixedSizeBinary(16)
}

/// The digits of a second that a unit counts.
pub(super) fn scale_of(unit: TimeUnit) -> u8 {
    match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    }
}

/// Ticks since midnight as `hh:mm:ss`, with the digits of their unit.
pub(super) fn times_of_day(ticks: &[i64], unit: TimeUnit) -> Result<Column> {
    let digits = usize::from(scale_of(unit));
    let per_second = 10u64.pow(digits as u32);
    let mut bytes = Vec::new();
    let mut offsets = vec![0];

    for &tick in ticks {
        let sign = if tick < 0 { "-" } else { "" };
        let seconds = tick.unsigned_abs() / per_second;
        write!(bytes, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)?;
        if digits > 0 {
            write!(bytes, ".{:0digits$}", tick.unsigned_abs() % per_second)?;
        }
        offsets.push(bytes.len() as u64);
    }
    Ok(Column::Str(StrColumn { offsets: offsets.into(), bytes: bytes.into() }))
}

/// The length of the periods that pandas numbers from 1970 on. Each is read as the day or the time at which it starts.
#[derive(Clone, Copy)]
pub(super) enum Period {
    /// Period zero starts `shift` months after January 1970.
    Months {
        length: i64,
        shift: i64,
    },
    /// Period zero starts `shift` days after 1 January 1970.
    Days {
        length: i64,
        shift: i64,
    },
    BusinessDays,
    /// `length` counts in units of 10^-`scale` seconds.
    Ticks {
        length: i64,
        scale: u8,
    },
}

impl Period {
    /// `None` unless the field holds periods.
    pub fn of(field: &ArrowField) -> Option<Period> {
        const MONTHS: [&str; 12] = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
        const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
        if field.extension_type_name()? != "pandas.period" || *field.data_type() != ArrowType::Int64 {
            return None;
        }

        // A frequency is written as `2Q-MAR`: a multiple, which does not change the numbering, a unit, and the month
        // in which the year ends or the day on which the week does.
        let details: serde_json::Value = serde_json::from_str(field.extension_type_metadata()?).ok()?;
        let frequency = details.get("freq")?.as_str()?.trim_start_matches(|digit: char| digit.is_ascii_digit());
        let (unit, end) = frequency.split_once('-').unwrap_or((frequency, ""));
        let month_shift = MONTHS.iter().position(|month| *month == end).map_or(0, |month| month as i64 - 11);
        let weekday = WEEKDAYS.iter().position(|day| *day == end).unwrap_or(0) as i64;

        Some(match unit {
            "Y" | "A" => Period::Months { length: 12, shift: month_shift },
            "Q" => Period::Months { length: 3, shift: month_shift },
            "M" => Period::Months { length: 1, shift: 0 },
            "W" => Period::Days { length: 7, shift: weekday - 10 },
            "D" => Period::Days { length: 1, shift: 0 },
            "B" => Period::BusinessDays,
            "h" | "H" => Period::Ticks { length: 3600, scale: 0 },
            "min" | "T" => Period::Ticks { length: 60, scale: 0 },
            "s" | "S" => Period::Ticks { length: 1, scale: 0 },
            "ms" | "L" => Period::Ticks { length: 1, scale: 3 },
            "us" | "U" => Period::Ticks { length: 1, scale: 6 },
            "ns" | "N" => Period::Ticks { length: 1, scale: 9 },
            _ => return None,
        })
    }

    pub fn data_type(self) -> DataType {
        match self {
            Period::Ticks { scale, .. } => DataType::DateTime64(scale, None),
            _ => DataType::Date32,
        }
    }

    /// The day or the tick at which a period starts.
    fn start(self, number: i64) -> Option<i64> {
        // Within 32 bits, the arithmetic of the calendar cannot overflow.
        let small = i32::try_from(number).ok().map(i64::from);
        match self {
            Period::Months { length, shift } => {
                let month = small? * length + shift;
                Some(days_from_civil(1970 + month.div_euclid(12), month.rem_euclid(12) + 1, 1))
            }
            Period::Days { length, shift } => Some(small? * length + shift),
            Period::BusinessDays => {
                // 1970 began on a Thursday.
                let since_monday = small? + 3;
                Some(since_monday.div_euclid(5) * 7 + since_monday.rem_euclid(5) - 3)
            }
            Period::Ticks { length, .. } => number.checked_mul(length),
        }
    }

    /// A column of period numbers, Nullable or not, in [`data_type`](Self::data_type).
    pub fn starts(self, column: &Column) -> Result<Column> {
        let (nulls, numbers) = column.split_nulls();
        let data_type = self.data_type();
        let range = data_type.integer_range().ok_or_else(|| Error::internal("a time without a range"))?;

        let mut starts = Vec::with_capacity(column.len());
        for (row, &number) in numbers.numbers::<i64>()?.iter().enumerate() {
            let is_null = nulls.is_some_and(|nulls| nulls[row] != 0);
            let start = if is_null { Some(0) } else { self.start(number) };
            starts.push(start.filter(|start| range.contains(&Integer::from(*start))).ok_or_else(|| {
                error!(VALUE_IS_OUT_OF_RANGE_OF_DATA_TYPE, "The period numbered {number} does not fit {data_type}")
            })?);
        }

        let mut starts = Column::from(starts);
        if data_type == DataType::Date32 {
            starts = Column::I32(starts.to_numbers()?);
        }
        Ok(match nulls {
            Some(nulls) => Column::nullable(nulls.clone(), starts),
            None => starts,
        })
    }
}
