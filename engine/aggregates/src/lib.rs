//! Aggregate functions. They know nothing of keys: the caller numbers the groups, and calls once a batch.
//!
//! A function's state is a column of an ordinary type, one row for each group. That one form is what shards send,
//! what spills to disk, and, behind a version byte, what an `AggregateFunction` column stores.
//!
//! Each function is one [`Declaration`], in the file of its accumulator. Other crates ask its [`Name`] what it is like,
//! and do not compare spellings.

mod accumulator;
mod accumulator_set;
mod arrays;
mod bitmaps;
mod combinators;
mod decimal_sum;
mod declaration;
mod deltas;
mod events;
mod extremes;
mod histogram;
mod hyperloglog;
mod interleaved;
mod keyed;
mod lists;
mod maps;
mod moments;
mod name;
mod quantiles;
mod registry;
mod sets;
mod splitting;
mod state;
mod suffixes;
mod sums;
mod uniq;

use std::sync::Arc;

pub use accumulator::{Accumulator, Groups};
pub use accumulator_set::{AccumulatorSet, Feed};
pub use bitmaps::{Bitmap, bitmap_element, bitmap_type, read_bitmaps, write_bitmaps};
pub use declaration::{Declaration, Example};
use declaration::{OnlyNulls, StateFits};
pub use name::Name;
pub use registry::{declarations, is_aggregate, resolve};
pub use suffixes::{COMBINATORS, Combinator};
use tally_types::{AggregateSignature, Column, DataType, Result};

type Finish = Arc<dyn Fn(&Column) -> Result<Column> + Send + Sync>;

/// An aggregate function over arguments of known types.
#[derive(Clone)]
pub struct AggregateFunction {
    /// With the name in its canonical spelling.
    pub signature: Arc<AggregateSignature>,
    /// The same name, parsed.
    pub name: Name,
    pub result_type: DataType,
    /// The type of a column of states.
    pub state_type: DataType,
    /// The fields of a stored state of version 1, which may be narrower or fewer.
    first_state_type: DataType,
    /// What the state is, if it is only counts and sums of the first argument: one, or a tuple of several.
    terms: Vec<interleaved::Term>,
    make: Arc<dyn Fn() -> Box<dyn Accumulator> + Send + Sync>,
    finish: Finish,
}

impl AggregateFunction {
    /// A function whose result is its state.
    fn new<A: Accumulator + 'static>(state_type: DataType, make: impl Fn() -> A + Send + Sync + 'static) -> Self {
        AggregateFunction {
            signature: Arc::new(AggregateSignature { name: String::new(), parameters: vec![], arguments: vec![] }),
            name: Name::anonymous(),
            result_type: state_type.clone(),
            first_state_type: state_type.clone(),
            state_type,
            terms: Vec::new(),
            make: Arc::new(move || Box::new(make())),
            finish: Arc::new(|states| Ok(states.clone())),
        }
    }

    /// Passes the result through one more step.
    fn then(self, result_type: DataType, step: impl Fn(&Column) -> Result<Column> + Send + Sync + 'static) -> Self {
        let before = self.finish.clone();
        AggregateFunction { result_type, finish: Arc::new(move |states| step(&before(states)?)), ..self }
    }

    /// Converts a result that is a number to another layout.
    fn converted_to(self, data_type: DataType) -> Self {
        self.then(data_type.clone(), move |results| sums::converted(results, &data_type))
    }

    /// An accumulator with no groups yet.
    pub fn accumulator(&self) -> Box<dyn Accumulator> {
        (self.make)()
    }

    /// The one state of no rows.
    fn empty_state(&self) -> Result<Column> {
        let mut fresh = self.accumulator();
        fresh.resize(1);
        fresh.take_states()
    }

    /// The result for each state.
    pub fn finish(&self, states: &Column) -> Result<Column> {
        (self.finish)(&states.flatten())
    }

    /// The states of `count` groups over one batch of arguments.
    pub fn accumulate(&self, groups: &[u32], count: usize, args: &[Column]) -> Result<Column> {
        let mut accumulator = self.accumulator();
        accumulator.resize(count);

        let flat: Vec<Column> = args.iter().map(Column::flatten).collect();
        accumulator.update(Groups::Each(groups), &flat)?;
        accumulator.take_states()
    }

    /// Whether the order of the rows can change the result by more than rounding or sampling does.
    pub fn depends_on_order(&self) -> bool {
        self.name.depends_on_order()
    }

    /// Whether a state stays the same size however many rows it has seen.
    pub fn has_small_state(&self) -> bool {
        fn is_small(state: &DataType) -> bool {
            state.element().is_none() && state.members().into_iter().all(is_small)
        }
        is_small(&self.state_type)
    }

    /// For a function of distinct rows: the one that gives the same result if each is fed only once.
    pub fn without_distinct(&self) -> Option<AggregateFunction> {
        let signature = &*self.signature;
        if self.name.is_exact_distinct_count() {
            let mut count = sums::count();
            if signature.arguments.iter().any(DataType::is_nullable) {
                count = combinators::skip_nulls(count, OnlyNulls::GiveEmptyResult);
            }
            return Some(AggregateFunction { signature: self.signature.clone(), name: self.name.clone(), ..count });
        }

        let name = self.name.strip(&suffixes::DISTINCT)?.to_string();
        resolve(&AggregateSignature { name, ..signature.clone() }).ok()
    }

    /// Functions with the same family and `state_type` can merge each other's states, however they were fed and
    /// whatever their arguments. `None` if its states are tied to its own arguments.
    pub fn portable_state_family(&self) -> Option<String> {
        let unconditional = self.name.without_conditions();
        let name = unconditional.strip(&suffixes::ARRAY).unwrap_or(unconditional);

        let is_portable = match name.declaration.state_fits {
            StateFits::OnlyItsOwn => false,
            StateFits::UnscaledArguments => self.signature.arguments.iter().all(|argument| argument.scale() == 0),
            // Other combinators, such as `ForEach`, have states of their own.
            StateFits::AnyArguments => name.is_bare(),
        };
        is_portable.then(|| name.state_family())
    }
}
