//! Aggregate functions. They know nothing of keys: the caller numbers the groups, and calls once a batch.
//!
//! A function's state is a column of an ordinary type, one row for each group. That one form is what shards send,
//! what spills to disk, and, behind a version byte, what an `AggregateFunction` column stores.

mod accumulator;
mod bag;
mod combinators;
mod decimal_sum;
mod digest;
mod ensemble;
mod extremes;
mod keyed;
mod maps;
mod moments;
mod quantiles;
mod registry;
mod sets;
mod state;
mod sums;
mod tallies;
mod uniq;

use std::sync::Arc;

pub use accumulator::{Accumulator, Groups};
pub use ensemble::{Ensemble, Feed};
pub use registry::{descriptions, is_aggregate, resolve};
use tally_types::{AggregateSignature, Column, DataType, Result};

type Finish = Arc<dyn Fn(&Column) -> Result<Column> + Send + Sync>;

/// An aggregate function over arguments of known types.
#[derive(Clone)]
pub struct AggregateFunction {
    /// With the name in its canonical spelling.
    pub signature: Arc<AggregateSignature>,
    pub result_type: DataType,
    pub state_type: DataType,
    /// The fields of a stored state of version 1, in which sumMap kept decimals as narrow as it was given them.
    first_state_type: DataType,
    /// Over nullable arguments, no values at all give the usual empty result instead of NULL.
    never_null: bool,
    /// What the state is, if it is only counts and sums of the first argument: one, or a tuple of several.
    terms: Vec<tallies::Term>,
    make: Arc<dyn Fn() -> Box<dyn Accumulator> + Send + Sync>,
    finish: Finish,
}

impl AggregateFunction {
    /// A function whose result is its state.
    fn new<A: Accumulator + 'static>(state_type: DataType, make: impl Fn() -> A + Send + Sync + 'static) -> Self {
        AggregateFunction {
            signature: Arc::new(AggregateSignature { name: String::new(), parameters: vec![], arguments: vec![] }),
            result_type: state_type.clone(),
            first_state_type: state_type.clone(),
            state_type,
            never_null: false,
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

    fn never_null(self) -> Self {
        AggregateFunction { never_null: true, ..self }
    }

    /// An accumulator with no groups yet.
    pub fn accumulator(&self) -> Box<dyn Accumulator> {
        (self.make)()
    }

    /// The result for each state.
    pub fn finish(&self, states: &Column) -> Result<Column> {
        (self.finish)(&states.flatten())
    }

    /// The states of `count` groups over one batch of arguments.
    pub fn accumulate(&self, groups: &[u32], count: usize, args: &[Column]) -> Result<Column> {
        let mut accumulator = self.accumulator();
        accumulator.resize(count);
        accumulator.update(Groups::Each(groups), &args.iter().map(Column::flatten).collect::<Vec<_>>())?;
        accumulator.take_states()
    }

    /// Whether the order of the rows can change the result by more than rounding or sampling does.
    pub fn depends_on_order(&self) -> bool {
        ["any", "arg", "groupArray", "groupUniqArray", "topK"].iter().any(|stem| self.signature.name.starts_with(stem))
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
        if signature.name == "uniqExact" {
            let is_nullable = signature.arguments.iter().any(DataType::is_nullable);
            let count = if is_nullable { combinators::skip_nulls(sums::count()) } else { sums::count() };
            return Some(AggregateFunction { signature: self.signature.clone(), ..count });
        }
        let name = signature.name.strip_suffix("Distinct")?.to_string();
        resolve(&AggregateSignature { name, ..signature.clone() }).ok()
    }

    /// Whether applying it to its own results gives the same answer however the rows were grouped, as a merge needs.
    pub fn can_fold_parts(&self) -> bool {
        const FOLDING: &str = "sum sumWithOverflow min max any anyLast groupBitAnd groupBitOr groupBitXor \
            groupArrayArray groupUniqArrayArray sumMap minMap maxMap";
        FOLDING.split_whitespace().any(|name| name == self.signature.name)
    }
}
