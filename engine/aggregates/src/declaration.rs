//! Everything that is known of an aggregate function before it is called.

use tally_types::{DataType, Value};

use crate::AggregateFunction;

/// What a function is asked to take. No argument is Nullable, unless it takes NULLs as values.
pub(crate) struct Call<'a> {
    pub parameters: &'a [Value],
    pub arguments: &'a [DataType],
}

impl Call<'_> {
    /// The argument, if there is exactly one.
    pub fn only(&self) -> Option<&DataType> {
        self.arguments.first().filter(|_| self.arguments.len() == 1)
    }

    /// The one optional parameter of a function that takes a size.
    pub fn size(&self, default: usize) -> Option<usize> {
        match self.parameters.first() {
            Some(size) => size.as_u64()?.try_into().ok(),
            None => Some(default),
        }
    }
}

/// Builds the function for a call, or gives `None` for arguments that it cannot take.
pub(crate) type Builder = fn(&Call) -> Option<AggregateFunction>;

/// One aggregate function, without combinators.
pub struct Declaration {
    /// The canonical name. Plans and table definitions store it, so it never changes.
    pub name: &'static str,
    /// Other names, most of them from other SQL dialects.
    pub aliases: &'static [&'static str],
    /// The parameters, if any, and then the arguments. `[` marks the optional ones, and `...` any number more.
    pub signature: &'static str,
    /// Whether a call may have parameters, as in `quantile(0.9)(x)`.
    pub takes_parameters: bool,
    /// What it gives, as Markdown.
    pub description: &'static str,
    pub example: Example,
    pub(crate) builder: Builder,
    pub(crate) only_nulls: OnlyNulls,
    pub(crate) row_order: RowOrder,
    pub(crate) folding: Folding,
    pub(crate) counting: Counting,
    pub(crate) digits: Digits,
    pub(crate) opaque_arguments: usize,
    pub(crate) state_fits: StateFits,
    pub(crate) shares_states_with: Option<&'static str>,
    pub(crate) wrapping_variant: Option<&'static str>,
    pub(crate) is_narrowed_in_merges: bool,
}

/// A use of a function or a combinator, which the manual shows and a test runs.
pub struct Example {
    /// What follows `SELECT`.
    pub expression: &'static str,
    /// Its value in the format TSVRaw.
    pub result: &'static str,
}

/// Nearly every function skips the rows in which an argument is NULL. This is what it gives for a group with no others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnlyNulls {
    /// NULL, if the result's type can be Nullable.
    GiveNull,
    /// What it gives over no rows, such as 0 or an empty array.
    GiveEmptyResult,
    /// It skips none, and is given Nullable arguments as they are.
    AreValues,
}

/// Whether the order of the rows can change the result by more than rounding or sampling does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RowOrder {
    Ignored,
    Matters,
    /// The last row decides, so a table that folds with it must know the age of that row.
    LastWins,
}

/// Whether applying it to its own results gives the same answer however the rows were grouped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Folding {
    Never,
    Directly,
    /// Its results are arrays of its arguments, so it folds them under the combinator `Array`.
    UnderArray,
}

/// Whether the result is a count, which is 0 over no rows where SQL makes other aggregates NULL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counting {
    No,
    Yes,
    /// It is the exact number of distinct rows, so a GROUP BY and a plain count can take its place.
    DistinctRows,
}

/// Whether the digits of the first argument reach the result, so that a literal there may have to be read exactly.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Digits {
    Lost,
    /// Under no combinator but `If`.
    PassedOn,
}

/// Over which other argument types a state means the same, provided that its fields have the same types.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StateFits {
    /// A set of hashes, for one, is tied to the type that was hashed.
    OnlyItsOwn,
    /// It holds the raw numbers, which a decimal's scale would change.
    UnscaledArguments,
    AnyArguments,
}

/// Starts the declaration of an ordinary function: NULL over nothing but NULLs, and blind to the order of rows.
///
/// Every declaration goes on with `takes` or `takes_parameters`, `about` and `example`.
pub(crate) const fn declare(name: &'static str, builder: Builder) -> Declaration {
    Declaration {
        name,
        aliases: &[],
        signature: "",
        takes_parameters: false,
        description: "",
        example: Example { expression: "", result: "" },
        builder,
        only_nulls: OnlyNulls::GiveNull,
        row_order: RowOrder::Ignored,
        folding: Folding::Never,
        counting: Counting::No,
        digits: Digits::Lost,
        opaque_arguments: 0,
        state_fits: StateFits::OnlyItsOwn,
        shares_states_with: None,
        wrapping_variant: None,
        is_narrowed_in_merges: false,
    }
}

impl Declaration {
    /// The canonical name, and then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    pub(crate) const fn aliases(mut self, aliases: &'static [&'static str]) -> Self {
        self.aliases = aliases;
        self
    }

    pub(crate) const fn takes(mut self, signature: &'static str) -> Self {
        self.signature = signature;
        self
    }

    pub(crate) const fn takes_parameters(mut self, signature: &'static str) -> Self {
        self.signature = signature;
        self.takes_parameters = true;
        self
    }

    pub(crate) const fn about(mut self, description: &'static str) -> Self {
        self.description = description;
        self
    }

    pub(crate) const fn example(mut self, expression: &'static str, result: &'static str) -> Self {
        self.example = Example { expression, result };
        self
    }

    pub(crate) const fn only_nulls(mut self, only_nulls: OnlyNulls) -> Self {
        self.only_nulls = only_nulls;
        self
    }

    pub(crate) const fn row_order(mut self, row_order: RowOrder) -> Self {
        self.row_order = row_order;
        self
    }

    /// Tables merge their rows on the strength of this, so a wrong claim changes stored values.
    pub(crate) const fn folds(mut self, folding: Folding) -> Self {
        self.folding = folding;
        self
    }

    pub(crate) const fn counts(mut self, counting: Counting) -> Self {
        self.counting = counting;
        self
    }

    pub(crate) const fn digits(mut self, digits: Digits) -> Self {
        self.digits = digits;
        self
    }

    /// It only keeps or counts the values of its first so many arguments. Those need no order and no arithmetic, so
    /// they may be paths of JSON that have no type.
    pub(crate) const fn opaque_arguments(mut self, count: usize) -> Self {
        self.opaque_arguments = count;
        self
    }

    pub(crate) const fn state_fits(mut self, state_fits: StateFits) -> Self {
        self.state_fits = state_fits;
        self
    }

    /// It differs from the function of that name only in how it finishes a state, so each merges the other's.
    pub(crate) const fn shares_states_with(mut self, name: &'static str) -> Self {
        self.shares_states_with = Some(name);
        self
    }

    /// The function to suggest for a column that is narrower than this one's result.
    pub(crate) const fn wrapping_variant(mut self, name: &'static str) -> Self {
        self.wrapping_variant = Some(name);
        self
    }

    /// It widens decimals, and a merge casts them back to the type of their column.
    pub(crate) const fn narrowed_in_merges(mut self) -> Self {
        self.is_narrowed_in_merges = true;
        self
    }
}
