//! Rewrites that keep a plan's answer and lower its cost.

mod columns;
mod filters;
mod numbers;
mod projections;

pub use filters::is_harmless;
pub use projections::rollup_of;
use tally_plan::{Aggregate, Expr, Plan, Recursive, SetSource};
use tally_types::AggregateSignature;

pub fn optimize(plan: Plan) -> Plan {
    let width = plan.types().len();
    let mut plan = columns::keep(filters::push(plan, Vec::new()), &(0..width).collect::<Vec<_>>());
    refine(&mut plan);
    plan
}

/// The number of its nodes, without those in lambdas.
pub fn size(expr: &Expr) -> usize {
    1 + expr.operands().map(size).sum::<usize>()
}

/// Whether computing it twice, or for other rows, gives the same values.
pub fn is_stable(expr: &Expr) -> bool {
    !expr.any(&|node| {
        node.as_call()
            .is_some_and(|(name, _)| tally_functions::volatility(name) == Some(tally_functions::Volatility::PerCall))
    })
}

/// Visits the subquery of each IN in the top operator, with whether each shard runs it for itself.
pub fn for_each_set(plan: &mut Plan, visit: &mut dyn FnMut(&mut Plan, bool)) {
    for expr in plan.exprs_mut() {
        // The visitor gives no error.
        _ = expr.visit_sets(&mut |set| {
            if let SetSource::Query { plan, per_shard } = set {
                visit(plan, *per_shard);
            }
            Ok(())
        });
    }
}

/// The rewrites that concern one operator each, from the top down.
fn refine(plan: &mut Plan) {
    refine_sets(plan);
    if let Plan::Sort { input, keys, limit: None, .. } = plan
        && input.is_sorted_by(keys)
    {
        *plan = std::mem::take(&mut **input);
        return refine(plan);
    }

    projections::use_projection(plan);
    match plan {
        Plan::Limit { input, offset, limit: Some(limit), ties } if ties.is_empty() => {
            need_only(input, offset.saturating_add(*limit))
        }
        Plan::Aggregate(aggregate) => count_distinct_as_groups(aggregate),
        Plan::ProjectionRead(read) => return refine_sets(&mut read.input),
        _ => {}
    }
    plan.inputs_mut().into_iter().for_each(refine);
}

fn refine_sets(plan: &mut Plan) {
    for_each_set(plan, &mut |set, _| *set = optimize(std::mem::take(set)));
}

/// Tells the operators below a LIMIT that only their first rows are wanted.
fn need_only(plan: &mut Plan, rows: u64) {
    match plan {
        Plan::Project { input, .. } | Plan::WithSettings { input, .. } => need_only(input, rows),
        Plan::Sort { limit, .. } | Plan::Numbers { count: limit, .. } | Plan::Recursive(Recursive { limit, .. }) => {
            *limit = Some(limit.map_or(rows, |known| known.min(rows)))
        }
        _ => {}
    }
}

/// `count(DISTINCT x) GROUP BY k` counts the groups of `GROUP BY k, x`, which run in parallel and can spill.
fn count_distinct_as_groups(outer: &mut Aggregate) {
    let [call] = outer.calls.as_mut_slice() else { return };
    let counts_distinct =
        tally_aggregates::Name::parse(&call.signature.name).is_some_and(|name| name.is_exact_distinct_count());
    if !counts_distinct || call.args.len() != 1 || outer.with_totals || !outer.grouping_sets.is_empty() {
        return;
    }

    let keys = [outer.keys.clone(), call.args.clone()].concat();
    let input = std::mem::take(&mut outer.input);
    *outer.input = Plan::Aggregate(Aggregate {
        input,
        keys,
        calls: Vec::new(),
        stage: outer.stage,
        grouping_sets: Vec::new(),
        empty_set_has_row: false,
        having: None,
        with_totals: false,
        keys_made_nullable: Vec::new(),
    });

    outer.keys = outer.input.columns();
    call.args = outer.keys.split_off(outer.keys.len() - 1);
    call.signature = AggregateSignature { name: "count".into(), ..call.signature.clone() };
}
