//! The units that intervals count.

/// From the shortest to the longest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum IntervalUnit {
    Nanosecond,
    Microsecond,
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
    Week,
    Month,
    Quarter,
    Year,
}

impl IntervalUnit {
    pub const ALL: [IntervalUnit; 11] = [
        Self::Nanosecond,
        Self::Microsecond,
        Self::Millisecond,
        Self::Second,
        Self::Minute,
        Self::Hour,
        Self::Day,
        Self::Week,
        Self::Month,
        Self::Quarter,
        Self::Year,
    ];

    /// By its name in any case, its plural, its abbreviation or its ODBC name.
    pub fn named(word: &str) -> Option<IntervalUnit> {
        let word = word.to_lowercase();
        let long = word.strip_prefix("sql_tsi_").unwrap_or(word.trim_end_matches('s'));
        let is_named = |unit: &IntervalUnit| {
            format!("{unit:?}").eq_ignore_ascii_case(long) || unit.abbreviations().contains(&word.as_str())
        };
        IntervalUnit::ALL.into_iter().find(is_named)
    }

    fn abbreviations(self) -> &'static [&'static str] {
        match self {
            Self::Nanosecond => &["ns"],
            Self::Microsecond => &["mcs", "us", "u"],
            Self::Millisecond => &["ms"],
            Self::Second => &["ss", "s"],
            Self::Minute => &["mi", "n"],
            Self::Hour => &["hh", "h"],
            Self::Day => &["dd", "d"],
            Self::Week => &["wk", "ww"],
            Self::Month => &["mm", "m"],
            Self::Quarter => &["qq", "q"],
            Self::Year => &["yyyy", "yy"],
        }
    }

    /// For a unit below a second, the scale of the DateTime64 whose ticks it counts.
    pub fn fraction_scale(self) -> Option<u8> {
        match self {
            Self::Nanosecond => Some(9),
            Self::Microsecond => Some(6),
            Self::Millisecond => Some(3),
            Self::Second | Self::Minute | Self::Hour | Self::Day | Self::Week => None,
            Self::Month | Self::Quarter | Self::Year => None,
        }
    }

    /// The length of a unit up to a week.
    pub fn nanoseconds(self) -> Option<i64> {
        match self.fraction_scale() {
            Some(scale) => Some(10i64.pow(9 - u32::from(scale))),
            None => Some(self.seconds()? * 1_000_000_000),
        }
    }

    /// The length of a unit from a second to a week.
    pub fn seconds(self) -> Option<i64> {
        match self {
            Self::Nanosecond | Self::Microsecond | Self::Millisecond => None,
            Self::Second => Some(1),
            Self::Minute => Some(60),
            Self::Hour => Some(3600),
            Self::Day => Some(86_400),
            Self::Week => Some(604_800),
            Self::Month | Self::Quarter | Self::Year => None,
        }
    }

    /// The length of a month, a quarter or a year, and zero for shorter units.
    pub fn months(self) -> i64 {
        match self {
            Self::Nanosecond | Self::Microsecond | Self::Millisecond => 0,
            Self::Second | Self::Minute | Self::Hour | Self::Day | Self::Week => 0,
            Self::Month => 1,
            Self::Quarter => 3,
            Self::Year => 12,
        }
    }
}
