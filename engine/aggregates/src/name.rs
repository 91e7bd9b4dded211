//! A function's name read as a declaration and its combinators, and what follows from the name alone.

use std::fmt;

use crate::declaration::{Counting, Declaration, Digits, Folding, OnlyNulls, RowOrder, declare};
use crate::registry::declarations;
use crate::suffixes::{ARRAY, COMBINATORS, Combinator, IF, MAP, OR_NULL, SIMPLE_STATE, STATE};

/// Each suffix wraps the function once more, so this bounds the depth of recursion.
const MAX_NAME_BYTES: usize = 128;

/// A declared function under any number of combinators, such as `sumArrayIf`. It displays in its canonical spelling.
#[derive(Clone)]
pub struct Name {
    pub(crate) declaration: &'static Declaration,
    /// The innermost first, as they are written.
    pub(crate) combinators: Vec<&'static Combinator>,
}

impl Name {
    /// Reads a name or an alias in any case, and then suffixes in their own.
    pub fn parse(text: &str) -> Option<Name> {
        let is_named = |function: &&Declaration| function.names().any(|name| name.eq_ignore_ascii_case(text));
        if let Some(declaration) = declarations().find(is_named) {
            return Some(Name { declaration, combinators: Vec::new() });
        }
        if text.len() > MAX_NAME_BYTES {
            return None;
        }

        for &combinator in &COMBINATORS {
            if let Some(stem) = text.strip_suffix(combinator.suffix) {
                return Some(Name::parse(stem)?.under(combinator));
            }
        }
        None
    }

    /// The name of a function that is only a part of another.
    pub(crate) fn anonymous() -> Name {
        static ANONYMOUS: Declaration = declare("", |_| None);
        Name { declaration: &ANONYMOUS, combinators: Vec::new() }
    }

    pub(crate) fn under(mut self, combinator: &'static Combinator) -> Name {
        self.combinators.push(combinator);
        self
    }

    /// The name without its outermost combinator, if that is the given one.
    pub(crate) fn strip(&self, combinator: &Combinator) -> Option<Name> {
        let (&outermost, inner) = self.combinators.split_last()?;
        (outermost == combinator).then(|| Name { declaration: self.declaration, combinators: inner.to_vec() })
    }

    pub(crate) fn is_bare(&self) -> bool {
        self.combinators.is_empty()
    }

    /// The name without the `If`s at its end, which do not change what a state holds.
    pub fn without_conditions(&self) -> Name {
        let mut name = self.clone();
        while let Some(inner) = name.strip(&IF) {
            name = inner;
        }
        name
    }

    /// A text that is equal for functions that merge each other's states, such as `quantile` and `quantiles`.
    pub(crate) fn state_family(&self) -> String {
        let stem = self.declaration.shares_states_with.unwrap_or(self.declaration.name);
        format!("{stem}{}", self.suffixes())
    }

    fn suffixes(&self) -> String {
        self.combinators.iter().map(|combinator| combinator.suffix).collect()
    }

    /// Whether the order of the rows can change the result by more than rounding or sampling does.
    pub fn depends_on_order(&self) -> bool {
        self.declaration.row_order != RowOrder::Ignored
    }

    /// Whether the last row decides the result.
    pub fn keeps_last_row(&self) -> bool {
        self.declaration.row_order == RowOrder::LastWins
    }

    /// Whether applying it to its own results gives the same answer however the rows were grouped, as a merge needs.
    pub fn can_fold_parts(&self) -> bool {
        // Under `Map`, each key folds on its own.
        if let Some(of_each_key) = self.strip(&MAP) {
            return of_each_key.can_fold_parts();
        }
        match self.declaration.folding {
            Folding::Never => false,
            Folding::Directly => self.is_bare(),
            Folding::UnderArray => self.combinators == [&ARRAY],
        }
    }

    /// Whether it counts rows or values, under whatever combinators.
    pub fn is_count(&self) -> bool {
        self.declaration.counting != Counting::No
    }

    /// Whether standard SQL would have it give NULL over no rows, as `sum` does and `count` does not.
    pub fn is_null_for_empty_in_sql(&self) -> bool {
        let excludes = |combinator: &&Combinator| [&STATE, &SIMPLE_STATE, &OR_NULL].contains(combinator);
        self.declaration.only_nulls != OnlyNulls::GiveEmptyResult && !self.combinators.iter().any(excludes)
    }

    /// How many of its first arguments it only keeps or counts.
    pub fn opaque_arguments(&self) -> usize {
        self.declaration.opaque_arguments
    }

    /// Whether it gives the exact number of distinct rows.
    pub fn is_exact_distinct_count(&self) -> bool {
        self.is_bare() && self.declaration.counting == Counting::DistinctRows
    }

    /// Whether a literal in the first argument is read exactly if the result must be exact.
    pub fn passes_on_digits(&self) -> bool {
        match self.declaration.digits {
            Digits::Lost => false,
            Digits::PassedOn => self.is_bare() || self.combinators == [&IF],
        }
    }

    /// Whether it widens decimals, which a merge then casts back to the type of their column.
    pub fn is_narrowed_in_merges(&self) -> bool {
        self.is_bare() && self.declaration.is_narrowed_in_merges
    }

    /// The function that does the same in its argument's own type, wrapping round.
    pub fn wrapping_variant(&self) -> Option<&'static str> {
        self.declaration.wrapping_variant.filter(|_| self.is_bare())
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Name) -> bool {
        self.declaration.name == other.declaration.name && self.combinators == other.combinators
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.declaration.name, self.suffixes())
    }
}
