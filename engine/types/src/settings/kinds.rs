//! The kinds of value that a setting can have, and how each reads and prints.

use crate::TimeZone;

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
    DecimalMark { Unset = "", Point = ".", Comma = "," }
    UnionMode { Unset = "", All = "ALL", Distinct = "DISTINCT" }
}
