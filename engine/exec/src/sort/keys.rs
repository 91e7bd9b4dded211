//! The columns that a sort compares, with collation applied.

use std::cmp::Ordering;

use icu_collator::options::{AlternateHandling, CaseLevel, CollatorOptions, Strength};
use icu_collator::{Collator, CollatorBorrowed};
use icu_locale_core::Locale;
use icu_locale_core::extensions::unicode::{Key, key};
use tally_plan::SortKey;
use tally_types::sort::{SortOrder, compare_rows, sorted_rows};
use tally_types::{Block, Column, Result, StrBuilder, bail, error};

/// The keys of an ORDER BY, ready to compare.
pub struct Keys {
    /// Each key's position in a block, and its collation.
    columns: Vec<(usize, Option<CollatorBorrowed<'static>>)>,
    orders: Vec<SortOrder>,
}

impl Keys {
    pub fn new(keys: &[SortKey]) -> Result<Self> {
        let column = |key: &SortKey| Ok((key.column, key.collation.as_deref().map(collator).transpose()?));
        Ok(Keys {
            columns: keys.iter().map(column).collect::<Result<_>>()?,
            orders: keys.iter().map(|key| key.order).collect(),
        })
    }

    /// A block's key columns, with collated strings in place of plain ones.
    pub fn of(&self, block: &Block) -> Result<Vec<Column>> {
        let key = |(index, collator): &(usize, Option<CollatorBorrowed>)| {
            let column = block.column(*index)?;
            Ok(collator.as_ref().map_or_else(|| column.clone(), |collator| collate(&column.flatten(), collator)))
        };
        self.columns.iter().map(key).collect()
    }

    /// The direction of the first key, if there is one.
    pub fn first_order(&self) -> Option<SortOrder> {
        self.orders.first().copied()
    }

    /// Compares rows of two results of [`of`](Self::of).
    pub fn compare(&self, left: &[Column], left_row: usize, right: &[Column], right_row: usize) -> Ordering {
        compare_rows(&self.orders, left, left_row, right, right_row)
    }

    /// The block's row numbers in order.
    pub fn order(&self, block: &Block) -> Result<Vec<u32>> {
        Ok(sorted_rows(&self.of(block)?, &self.orders, block.rows))
    }
}

fn collator(name: &str) -> Result<CollatorBorrowed<'static>> {
    let unknown =
        || error!(UNSUPPORTED_COLLATION_LOCALE, "Unknown collation '{name}'; use a locale such as 'en' or 'tr'");
    let locale: Locale = name.replace('_', "-").parse().map_err(|_| unknown())?;
    if locale.id.language.is_unknown() {
        bail!(UNSUPPORTED_COLLATION_LOCALE, "The collation '{name}' names no language");
    }
    Collator::try_new((&locale).into(), options_of(&locale)).map_err(|_| unknown())
}

/// The modifiers of a locale that the collator does not read by itself, as in `en-u-ka-shifted-ks-level2`.
fn options_of(locale: &Locale) -> CollatorOptions {
    let modifier = |name: Key| locale.extensions.unicode.keywords.get(&name).map(ToString::to_string);

    let mut options = CollatorOptions::default();
    options.alternate_handling = match modifier(key!("ka")).as_deref() {
        Some("shifted") => Some(AlternateHandling::Shifted),
        Some("noignore") => Some(AlternateHandling::NonIgnorable),
        _ => None,
    };
    options.strength = match modifier(key!("ks")).as_deref() {
        Some("level1") => Some(Strength::Primary),
        Some("level2") => Some(Strength::Secondary),
        Some("level4") => Some(Strength::Quaternary),
        Some("identic") => Some(Strength::Identical),
        _ => None,
    };
    options.case_level =
        modifier(key!("kc")).map(|value| if value == "false" { CaseLevel::Off } else { CaseLevel::On });
    options
}

/// Replaces each string by bytes that order as the locale orders the strings.
fn collate(column: &Column, collator: &CollatorBorrowed) -> Column {
    match column {
        Column::Str(strings) => {
            let mut keys = StrBuilder::with_capacity(strings.len(), 2 * strings.used_bytes().len());
            for string in strings.iter() {
                let Ok(()) = collator.write_sort_key_utf8_to(string, &mut keys.bytes);
                keys.end_row();
            }
            keys.finish().into()
        }
        Column::Nullable(nullable) => Column::nullable(nullable.nulls.clone(), collate(&nullable.values, collator)),
        Column::Array(array) => Column::array(array.offsets.clone(), collate(&array.values, collator)),
        Column::Tuple(tuple) => {
            Column::tuple(tuple.fields.iter().map(|field| collate(field, collator)).collect(), tuple.rows)
        }
        other => other.clone(),
    }
}
