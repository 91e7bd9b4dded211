//! From a plan's aggregation to the shapes that compute it.
//!
//! Functions of distinct values take two passes: the first groups by the keys and those values, and the second by the
//! keys alone. So the values are spread over buckets, spill, and cross the wire like any other keys, where a set in
//! each group's state could do none of that.

use tally_aggregates::AggregateFunction;
use tally_plan::{Aggregate, Expr, ExprKind};
use tally_types::{Result, Settings};

use super::table::{Input, Shape};

/// How one aggregation is computed.
pub struct Passes {
    /// The columns of the first pass's rows.
    pub exprs: Vec<Expr>,
    pub first: Shape,
    /// Its rows are the first pass's groups.
    pub second: Option<Shape>,
}

impl Passes {
    /// The `Partial` and `Merge` stages of one aggregation get the same passes.
    pub fn of(spec: &Aggregate, settings: &Settings) -> Result<Passes> {
        let functions = spec.calls.iter().map(|call| tally_aggregates::resolve(&call.signature));
        let functions: Vec<AggregateFunction> = functions.collect::<Result<_>>()?;

        // Totals and grouping sets merge groups further, which counts of distinct values would not survive.
        let may_split = !spec.with_totals && spec.grouping_sets.is_empty() && settings.max_rows_to_group_by == 0;
        let distinct = distinct_arguments(spec, &functions).filter(|_| may_split);
        let mut exprs = [&spec.keys, distinct.unwrap_or_default()].concat();

        let shape = |keys: &[Expr]| Shape {
            key_types: keys.iter().map(|key| key.data_type.clone()).collect(),
            functions: Vec::new(),
            inputs: Vec::new(),
        };

        let mut first = shape(&exprs);
        let mut second = shape(&spec.keys);
        for (call, function) in spec.calls.iter().zip(functions) {
            if let Some(plain) = function.without_distinct().filter(|_| distinct.is_some()) {
                // Counting needs to see the values only to skip NULLs.
                let is_count = function.name.is_exact_distinct_count();
                let is_blind = is_count && !call.args.iter().any(|arg| arg.data_type.is_nullable());
                let values = if is_blind { Vec::new() } else { (spec.keys.len()..first.key_types.len()).collect() };
                second.inputs.push(Input::Arguments(values));
                second.functions.push(plain);
                continue;
            }

            // Any other function runs in the first pass, and the second merges its states.
            second.inputs.push(Input::States(first.key_types.len() + first.functions.len()));
            second.functions.push(function.clone());
            first.inputs.push(Input::Arguments(call.args.iter().map(|arg| position(&mut exprs, arg)).collect()));
            first.functions.push(function);
        }
        Ok(Passes { exprs, first, second: distinct.map(|_| second) })
    }
}

/// Where an expression is in the list, which gets it if it is new.
pub fn position(exprs: &mut Vec<Expr>, expr: &Expr) -> usize {
    if let Some(position) = exprs.iter().position(|known| known == expr) {
        return position;
    }
    exprs.push(expr.clone());
    exprs.len() - 1
}

/// The arguments that all functions of distinct values share, if the other functions can go through two passes.
fn distinct_arguments<'a>(spec: &'a Aggregate, functions: &[AggregateFunction]) -> Option<&'a [Expr]> {
    // A subquery is a plan to one stage and a set to the other, so they might not agree on what is equal.
    let has_set = |arg: &Expr| arg.any(&|expr| matches!(expr.kind, ExprKind::In { .. }));

    let mut shared: Option<&[Expr]> = None;
    for (call, function) in spec.calls.iter().zip(functions) {
        let fits = match function.without_distinct() {
            Some(_) => *shared.get_or_insert(&call.args) == call.args && !call.args.iter().any(has_set),
            None => function.has_small_state(),
        };
        if !fits || function.depends_on_order() {
            return None;
        }
    }
    shared
}
