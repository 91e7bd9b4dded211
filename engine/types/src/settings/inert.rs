//! ClickHouse's settings that are accepted, though nothing here reads them.
//!
//! Most only tune ClickHouse's internals, or permit something, and take any value. One that would change an answer or
//! what is stored is *fixed*: it takes only the values that describe what happens here anyway.
//!
//! A line of the two lists has a name, a type and a default, as ClickHouse 26.11 gives them. A fixed setting has a
//! fourth cell: `=`, and the values that it takes, with `|` between them. The lines are sorted by name.

use std::sync::LazyLock;

use super::Settings;
use super::kinds::SettingValue;
use crate::text::unescape;
use crate::{Result, bail};

/// A setting that is accepted and has no effect.
#[derive(Debug)]
pub struct InertSetting {
    pub name: &'static str,
    /// ClickHouse's name for its type.
    pub kind: &'static str,
    /// ClickHouse's default.
    pub default: String,
    /// The only values that it takes. Empty if it takes any.
    pub fixed_values: Vec<&'static str>,
}

impl InertSetting {
    /// The query settings, sorted by name. None of them is a field of [`Settings`].
    pub fn of_queries() -> &'static [InertSetting] {
        static ALL: LazyLock<Vec<InertSetting>> = LazyLock::new(|| {
            let listed = include_str!("inert_query.tsv").lines().map(InertSetting::from_line);
            listed.filter(|setting| !Settings::NAMES.contains(&setting.name)).collect()
        });
        &ALL
    }

    /// The settings of MergeTree tables, sorted by name.
    pub fn of_tables() -> &'static [InertSetting] {
        static ALL: LazyLock<Vec<InertSetting>> =
            LazyLock::new(|| include_str!("inert_table.tsv").lines().map(InertSetting::from_line).collect());
        &ALL
    }

    /// Looks a name up in either list.
    pub fn find(list: &'static [InertSetting], name: &str) -> Option<&'static InertSetting> {
        list.binary_search_by_key(&name, |setting| setting.name).ok().map(|index| &list[index])
    }

    /// Refuses a value that asks for something that would not happen.
    pub fn check(&self, value: &str) -> Result<()> {
        let is_taken = |fixed: &&str| self.means_the_same(fixed, value);
        if self.fixed_values.is_empty() || self.fixed_values.iter().any(is_taken) {
            return Ok(());
        }

        let name = self.name;
        let choices = self.fixed_values.join("' or '");
        bail!(NOT_IMPLEMENTED, "The setting {name} = '{value}' is not supported: it can only be '{choices}'")
    }

    fn means_the_same(&self, fixed: &str, value: &str) -> bool {
        match self.kind {
            "Bool" => bool::read(fixed) == bool::read(value),
            "String" => fixed == value,
            _ => fixed.eq_ignore_ascii_case(value) || f64::read(fixed).is_some_and(|n| f64::read(value) == Some(n)),
        }
    }

    fn from_line(line: &'static str) -> InertSetting {
        let mut cells = line.split('\t');
        let name = cells.next().expect("a line starts with a name");
        let kind = cells.next().expect("a type follows the name");

        let mut default = Vec::new();
        unescape(cells.next().unwrap_or_default().as_bytes(), &mut default);

        let fixed_values = match cells.next() {
            Some(cell) => cell.strip_prefix('=').expect("fixed values follow =").split('|').collect(),
            None => Vec::new(),
        };
        InertSetting { name, kind, default: String::from_utf8_lossy(&default).into_owned(), fixed_values }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_listed_setting_is_found_and_takes_its_default() {
        for list in [InertSetting::of_queries(), InertSetting::of_tables()] {
            for setting in list {
                InertSetting::find(list, setting.name).expect(setting.name).check(&setting.default).unwrap();
            }
        }
    }
}
