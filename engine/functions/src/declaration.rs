//! Everything that is known of a function before it is called.

use std::ops::RangeInclusive;

use crate::call::{Bound, Call};
use crate::monotonic::Monotonic;
use crate::predicate::{Derivation, FromTextIndex, Predicate};
use crate::revision::Revised;

/// No upper limit on the number of arguments.
pub(crate) const MANY: usize = usize::MAX;

/// Checks a call's argument types, and gives its result type and its kernel.
pub(crate) type Resolver = fn(&Call) -> Bound;

/// One scalar function.
pub struct Declaration {
    /// The canonical name. Plans and table definitions store it, so it never changes.
    pub name: &'static str,
    /// Other names, most of them from other SQL dialects.
    pub aliases: &'static [&'static str],
    /// The arguments as people read them: `[` marks the optional ones, and `...` any number more.
    pub signature: &'static str,
    /// How many arguments it takes.
    pub arity: RangeInclusive<usize>,
    /// What it gives, as Markdown.
    pub description: &'static str,
    pub example: Example,
    pub(crate) resolver: Resolver,
    pub(crate) nulls: Nulls,
    pub(crate) constants: Constants,
    pub(crate) volatility: Volatility,
    pub(crate) monotonic: Option<Monotonic>,
    pub(crate) predicate: Option<Predicate>,
    pub(crate) derivation: Option<Derivation>,
    pub(crate) from_text_index: Option<FromTextIndex>,
    pub(crate) lambda: Option<Lambda>,
    pub(crate) passed_on: PassedOn,
    pub(crate) short_circuit: Option<ShortCircuit>,
    pub(crate) is_wrapping_arithmetic: bool,
    pub(crate) literals: Option<Literals>,
    pub(crate) revised: Option<Revised>,
    pub(crate) reads_zone: bool,
    pub(crate) is_harmless: bool,
    pub(crate) keeps_low_cardinality: bool,
    pub(crate) indexes_in_place: bool,
    pub(crate) gives_arbitrary_bits: bool,
}

/// A use of a function, which the manual shows and a test runs.
pub struct Example {
    /// What follows `SELECT`.
    pub expression: &'static str,
    /// Its value in the format TSVRaw, when the session's zone is UTC.
    pub result: &'static str,
}

/// How a function treats NULL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Nulls {
    /// NULL in any argument gives NULL. The resolver and the kernel see types and values without it.
    Propagate,
    /// The same, and a bare NULL gives NULL even among too many or too few arguments, as ClickHouse's conversions do.
    PropagateAtAnyArity,
    /// The resolver and the kernel get Nullable arguments as they are.
    Seen,
    /// The same, but a bare NULL in place of the first argument, an array, gives NULL.
    SeenExceptAsArray,
}

/// When a call is replaced by its value before any row is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Constants {
    /// When all its arguments are constants, unless it is [`Volatility::PerCall`].
    Folded,
    /// Whatever its arguments are, because it reads only their types.
    OnlyTypesMatter,
    /// Never: its purpose is to hide a constant.
    NeverFolded,
}

/// For how long equal arguments give equal results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volatility {
    /// Always.
    Immutable,
    /// Within one statement. The planner makes a constant of the call.
    PerStatement,
    /// Two calls may differ, or a call has an effect, so none is folded, repeated or shared.
    PerCall,
}

/// What a function that is called with a lambda gets in its place.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lambda {
    /// The array of the lambda's results.
    Results,
    /// That, and then the first array that the lambda ran over.
    ResultsAndArray,
}

/// Which rows need each argument after the first. An error in an argument counts only at those rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShortCircuit {
    /// The arguments are `(condition, then, ..., otherwise)`, and a row goes no further than the branch that it takes.
    Branches,
    /// A row goes no further than its first false argument. NULL is not false.
    AtFalse,
    /// A row goes no further than its first true argument.
    AtTrue,
}

/// The arguments whose digits reach the result. A literal there is read exactly if the result must be exact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PassedOn {
    Nothing,
    First,
    All,
    /// Each `then` and the `otherwise` of `(condition, then, ..., otherwise)`.
    IfBranches,
    /// Each `then` and the `otherwise` of `(x, when, then, ..., otherwise)`.
    CaseBranches,
}

impl PassedOn {
    /// Whether that includes the argument at `position`, of `count`.
    pub fn includes(self, position: usize, count: usize) -> bool {
        let is_last = position + 1 == count;
        match self {
            PassedOn::Nothing => false,
            PassedOn::First => position == 0,
            PassedOn::All => true,
            PassedOn::IfBranches => position % 2 == 1 || is_last,
            PassedOn::CaseBranches => position > 0 && position.is_multiple_of(2) || is_last,
        }
    }
}

/// What a function does with its arguments, where that decides whether a literal among them keeps its digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Literals {
    /// It compares its two arguments, or their elements.
    Compared,
    /// It compares the second with the first, which it may also give as its result.
    SecondCompared,
    /// It seeks the second among the elements of the first.
    SoughtInFirst,
    /// It seeks the first among the elements of the second.
    SoughtInSecond,
    /// It compares `x` with each `when` of `(x, when, then, ..., otherwise)`.
    ComparedWithCases,
    /// It converts the first to the type that the second names.
    CastToType,
    /// The same, for a table's column.
    StoredAsType,
    /// It converts the first to a decimal whose scale is the second.
    CastToScale,
    /// The same, to a decimal of 76 digits.
    CastToWideScale,
    /// It converts its one argument to an integer of more than 64 bits.
    CastToWideInteger,
    /// They become the elements of an array.
    ArrayElements,
    /// They become the members of a tuple.
    TupleMembers,
    /// They become the keys and the values of a map, in turn.
    MapEntries,
}

/// Starts the declaration of an ordinary function: immutable, folded over constants, and NULL for NULL.
///
/// Every declaration goes on with `takes`, `about` and `example`.
pub(crate) const fn declare(name: &'static str, resolver: Resolver) -> Declaration {
    Declaration {
        name,
        aliases: &[],
        signature: "",
        arity: 0..=0,
        description: "",
        example: Example { expression: "", result: "" },
        resolver,
        nulls: Nulls::Propagate,
        constants: Constants::Folded,
        volatility: Volatility::Immutable,
        monotonic: None,
        predicate: None,
        derivation: None,
        from_text_index: None,
        lambda: None,
        passed_on: PassedOn::Nothing,
        short_circuit: None,
        is_wrapping_arithmetic: false,
        literals: None,
        revised: None,
        reads_zone: false,
        is_harmless: false,
        keeps_low_cardinality: false,
        indexes_in_place: false,
        gives_arbitrary_bits: false,
    }
}

impl Declaration {
    pub(crate) const fn aliases(mut self, aliases: &'static [&'static str]) -> Self {
        self.aliases = aliases;
        self
    }

    pub(crate) const fn takes(mut self, signature: &'static str, arity: RangeInclusive<usize>) -> Self {
        self.signature = signature;
        self.arity = arity;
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

    pub(crate) const fn nulls(mut self, nulls: Nulls) -> Self {
        self.nulls = nulls;
        self
    }

    pub(crate) const fn constants(mut self, constants: Constants) -> Self {
        self.constants = constants;
        self
    }

    pub(crate) const fn volatility(mut self, volatility: Volatility) -> Self {
        self.volatility = volatility;
        self
    }

    /// A scan skips granules on the strength of this, so a wrong claim loses rows.
    pub(crate) const fn monotonic(mut self, monotonic: Monotonic) -> Self {
        self.monotonic = Some(monotonic);
        self
    }

    /// Like `monotonic`, this lets a scan skip granules.
    pub(crate) const fn predicate(mut self, predicate: Predicate) -> Self {
        self.predicate = Some(predicate);
        self
    }

    /// This too lets a scan skip granules.
    pub(crate) const fn derives(mut self, derivation: Derivation) -> Self {
        self.derivation = Some(derivation);
        self
    }

    pub(crate) const fn takes_from_text_index(mut self, taken: FromTextIndex) -> Self {
        self.from_text_index = Some(taken);
        self
    }

    pub(crate) const fn lambda(mut self, lambda: Lambda) -> Self {
        self.lambda = Some(lambda);
        self
    }

    pub(crate) const fn passes_on(mut self, arguments: PassedOn) -> Self {
        self.passed_on = arguments;
        self
    }

    pub(crate) const fn short_circuits(mut self, short_circuit: ShortCircuit) -> Self {
        self.short_circuit = Some(short_circuit);
        self
    }

    /// Over integers it wraps at 64 bits, and over whole decimals it gives the true result. An assignment to a column
    /// is computed in decimals on the strength of this.
    pub(crate) const fn wrapping_arithmetic(mut self) -> Self {
        self.is_wrapping_arithmetic = true;
        self
    }

    pub(crate) const fn literals(mut self, literals: Literals) -> Self {
        self.literals = Some(literals);
        self
    }

    /// An earlier release answered some of its calls differently, in a way that the types alone do not tell.
    pub(crate) const fn revised(mut self, revised: Revised) -> Self {
        self.revised = Some(revised);
        self
    }

    /// Its result may depend on the session's zone even where no argument and no result is a date or a time.
    pub(crate) const fn reads_zone(mut self) -> Self {
        self.reads_zone = true;
        self
    }

    /// It is cheap and fails on no ordinary value, so the planner may try it on rows that would have been dropped.
    pub(crate) const fn harmless(mut self) -> Self {
        self.is_harmless = true;
        self
    }

    /// It sees NULLs, and still gives LowCardinality for LowCardinality, as those that propagate NULL all do.
    pub(crate) const fn keeps_low_cardinality(mut self) -> Self {
        self.keeps_low_cardinality = true;
        self
    }

    /// Its kernel reads an array in the first argument where it lies, in any encoding.
    pub(crate) const fn indexes_in_place(mut self) -> Self {
        self.indexes_in_place = true;
        self
    }

    /// It is a hash or a random number, any of whose bits serve as well as the others.
    pub(crate) const fn gives_arbitrary_bits(mut self) -> Self {
        self.gives_arbitrary_bits = true;
        self
    }

    pub(crate) fn sees_nulls(&self) -> bool {
        matches!(self.nulls, Nulls::Seen | Nulls::SeenExceptAsArray)
    }

    /// Whether a call over constants may be replaced by its value.
    pub(crate) fn may_fold(&self) -> bool {
        self.volatility != Volatility::PerCall && self.constants != Constants::NeverFolded
    }
}
