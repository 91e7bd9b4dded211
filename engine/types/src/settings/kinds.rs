//! The kinds of value that a setting can have, and how each reads and prints.

use crate::text::read_value;
use crate::{DataType, TimeZone, Value, quote_string};

pub(super) trait SettingValue: Sized {
    fn kind() -> String;
    fn read(text: &str) -> Option<Self>;
    fn show(&self) -> String;
}

impl SettingValue for bool {
    fn kind() -> String {
        "Bool".into()
    }

    fn read(text: &str) -> Option<Self> {
        text.to_ascii_lowercase().parse().ok().or_else(|| text.parse::<u64>().ok().map(|number| number != 0))
    }

    fn show(&self) -> String {
        u8::from(*self).to_string()
    }
}

/// Takes the suffixes K, M, G and T for powers of 1000, and Ki, Mi, Gi and Ti for powers of 1024.
impl SettingValue for u64 {
    fn kind() -> String {
        "UInt64".into()
    }

    fn read(text: &str) -> Option<Self> {
        let (stem, base) = text.strip_suffix('i').map_or((text, 1000u64), |stem| (stem, 1024));
        match ["K", "M", "G", "T"].iter().zip(1..).find(|(suffix, _)| stem.to_ascii_uppercase().ends_with(**suffix)) {
            Some((_, power)) => stem[..stem.len() - 1].parse::<u64>().ok()?.checked_mul(base.pow(power)),
            None => text.parse().ok().or_else(|| {
                let number = f64::read(text).filter(|number| number.fract() == 0.0 && *number < u64::MAX as f64)?;
                Some(number as u64)
            }),
        }
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

/// A number with an optional suffix, such as `1Gi`, as a setting reads it.
pub fn read_size(text: &str) -> Option<u64> {
    u64::read(text)
}

impl SettingValue for i64 {
    fn kind() -> String {
        "Int64".into()
    }

    fn read(text: &str) -> Option<Self> {
        text.parse().ok()
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl SettingValue for f64 {
    fn kind() -> String {
        "Float64".into()
    }

    fn read(text: &str) -> Option<Self> {
        text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
    }

    fn show(&self) -> String {
        self.to_string()
    }
}

impl SettingValue for String {
    fn kind() -> String {
        "String".into()
    }

    fn read(text: &str) -> Option<Self> {
        Some(text.into())
    }

    fn show(&self) -> String {
        self.clone()
    }
}

impl SettingValue for TimeZone {
    fn kind() -> String {
        "time zone".into()
    }

    fn read(text: &str) -> Option<Self> {
        if text.is_empty() { Some(TimeZone::UTC) } else { TimeZone::named(text).ok() }
    }

    fn show(&self) -> String {
        self.name().into()
    }
}

/// Pairs of a table's name or alias and the text of a condition. They are written as a map.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableFilters(pub Vec<(String, String)>);

impl SettingValue for TableFilters {
    fn kind() -> String {
        "Map".into()
    }

    fn read(text: &str) -> Option<Self> {
        if text.is_empty() {
            return Some(TableFilters::default());
        }

        let map_type = DataType::Map(Box::new(DataType::String), Box::new(DataType::String));
        let Value::Array(pairs) = read_value(text.as_bytes(), &map_type, &TimeZone::UTC).ok()? else { return None };
        let mut filters = Vec::new();
        for pair in pairs {
            let Value::Tuple(pair) = pair else { return None };
            filters.push((pair.first()?.as_str()?.to_string(), pair.last()?.as_str()?.to_string()));
        }
        Some(TableFilters(filters))
    }

    fn show(&self) -> String {
        let pair = |(table, filter): &(String, String)| format!("{}:{}", quote_string(table), quote_string(filter));
        format!("{{{}}}", self.0.iter().map(pair).collect::<Vec<_>>().join(","))
    }
}

macro_rules! choices {
    ($($name:ident { $($variant:ident = $text:literal),* })*) => {$(
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub enum $name {
            $($variant),*
        }

        impl SettingValue for $name {
            fn kind() -> String {
                [$(concat!("'", $text, "'")),*].join(", ")
            }

            fn read(text: &str) -> Option<Self> {
                [$(($text, Self::$variant)),*].into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|found| found.1)
            }

            fn show(&self) -> String {
                match self {
                    $(Self::$variant => $text.into()),*
                }
            }
        }
    )*};
}

choices! {
    DeduplicateInsertMode { Enable = "enable", Disable = "disable", AsBefore = "backward_compatible_choice" }
    TotalsMode {
        BeforeHaving = "before_having",
        AfterHavingExclusive = "after_having_exclusive",
        AfterHavingInclusive = "after_having_inclusive",
        AfterHavingAuto = "after_having_auto"
    }
    OverflowMode { Throw = "throw", Break = "break" }
    GroupByOverflowMode { Throw = "throw", Break = "break", Any = "any" }
    DefaultStrictness { All = "ALL", Any = "ANY", Unset = "" }
    DistributedProductMode { Global = "global", Local = "local", Allow = "allow", Deny = "deny" }
    DateOrder { Unset = "", DayFirst = "dmy", MonthFirst = "mdy" }
    DateTimeInputFormat { Auto = "auto", Basic = "basic", BestEffort = "best_effort", BestEffortUs = "best_effort_us" }
    DateTimeOutputFormat { Simple = "simple", Iso = "iso", UnixTimestamp = "unix_timestamp" }
    DecimalMark { Unset = "", Point = ".", Comma = "," }
    UnionMode { Unset = "", All = "ALL", Distinct = "DISTINCT" }
}
