//! Answers an aggregation of a table's rows from one of its projections.

use std::collections::BTreeSet;
use std::sync::Arc;

use tally_plan::{Aggregate, AggregateCall, Expr, ExprKind, Plan, ProjectionRead, Rollup, Scan, SetSource};
use tally_types::AggregateSignature;

use super::{is_stable, size};

/// Bounds the expansion of values that each use the one before several times.
const MOST_NODES: usize = 10_000;

/// These give the same for a value once as for many copies of it, so they can be computed from a projection's keys.
const BLIND_TO_REPEATS: &[&str] = &["min", "max", "uniq", "uniqExact"];

/// An aggregation over the column ids of the scan below it, if only filters and computed columns lie between. Its
/// conditions are those filters, and not the scan's own.
pub fn rollup_of<'a>(input: &'a Plan, keys: &[Expr], calls: &[AggregateCall]) -> Option<(&'a Scan, Rollup)> {
    let mut rollup = Rollup { keys: keys.to_vec(), calls: calls.to_vec(), conditions: Vec::new() };
    let mut plan = input;
    loop {
        match plan {
            Plan::Scan(scan) => {
                for expr in exprs_mut(&mut rollup) {
                    expr.renumber(&|position| scan.columns[position]);
                }
                return Some((scan, rollup));
            }
            Plan::Filter { input, predicate } => {
                rollup.conditions.extend(predicate.conjuncts().into_iter().cloned());
                plan = input;
            }
            Plan::Project { input, exprs } => {
                for expr in exprs_mut(&mut rollup) {
                    expr.substitute(&|position, _| exprs[position].clone());
                    if size(expr) > MOST_NODES {
                        return None;
                    }
                }
                plan = input;
            }
            _ => return None,
        }
    }
}

fn exprs_mut(rollup: &mut Rollup) -> impl Iterator<Item = &mut Expr> {
    let args = rollup.calls.iter_mut().flat_map(|call| &mut call.args);
    rollup.keys.iter_mut().chain(args).chain(&mut rollup.conditions)
}

/// Has a GROUP BY or a DISTINCT read a projection, if one can answer it. A scan that reads none forgets its table's.
pub fn use_projection(plan: &mut Plan) {
    match plan {
        Plan::Aggregate(aggregate) => {
            if let Some((read, calls)) = choose(&aggregate.input, &aggregate.keys, &aggregate.calls) {
                merge_groups(aggregate, read, calls);
            }
        }
        Plan::Distinct { input, .. } => {
            if let Some((read, _)) = choose(input, &input.columns(), &[]) {
                **input = Plan::ProjectionRead(read);
            }
        }
        Plan::Scan(scan) if scan.table.rollups().next().is_some() => {
            Arc::make_mut(&mut scan.table).projections.retain(|projection| projection.rollup.is_none());
        }
        _ => {}
    }
}

fn merge_groups(aggregate: &mut Aggregate, read: ProjectionRead, calls: Vec<AggregateCall>) {
    *aggregate.input = Plan::ProjectionRead(read);
    aggregate.keys = aggregate.input.columns()[..aggregate.keys.len()].to_vec();
    aggregate.calls = calls;
}

/// A read that begins with the keys, and the calls over it that give the same results. Of the projections that can
/// answer, the one with the fewest keys is taken to be the smallest.
fn choose(input: &Plan, keys: &[Expr], calls: &[AggregateCall]) -> Option<(ProjectionRead, Vec<AggregateCall>)> {
    let (scan, wanted) = rollup_of(input, keys, calls)?;
    let mut candidates: Vec<(&str, &Rollup)> = scan.table.rollups().collect();
    if candidates.is_empty() || !wanted.conditions.is_empty() {
        return None;
    }

    // The groups are fewer than the rows, so nothing may depend on how often it is computed.
    let is_subquery = |node: &Expr| matches!(node.kind, ExprKind::In { set: SetSource::Query { .. }, .. });
    let is_repeatable = wanted.exprs().chain(&scan.prewhere).chain(&scan.filter).all(is_stable);
    if !is_repeatable || wanted.exprs().any(|expr| expr.any(&is_subquery)) {
        return None;
    }

    candidates.sort_by_key(|(_, rollup)| rollup.keys.len());
    candidates.into_iter().find_map(|(name, rollup)| read_from(name, rollup, scan, &wanted))
}

fn read_from(
    name: &str,
    rollup: &Rollup,
    scan: &Scan,
    wanted: &Rollup,
) -> Option<(ProjectionRead, Vec<AggregateCall>)> {
    // A call either has its states in the projection, or takes its arguments as further keys.
    let mut keys = wanted.keys.clone();
    let mut kept_calls = Vec::new();
    for call in &wanted.calls {
        if rollup.calls.contains(call) {
            kept_calls.push(call.clone());
        } else if BLIND_TO_REPEATS.contains(&call.signature.name.as_str()) {
            keys.extend_from_slice(&call.args);
        } else {
            return None;
        }
    }
    rollup.answer(scan, &keys, &kept_calls)?;

    let mut next_key = wanted.keys.len();
    let mut next_state = keys.len();
    let mut calls = wanted.calls.clone();
    for call in &mut calls {
        if rollup.calls.contains(call) {
            *call = merging(call, next_state)?;
            next_state += 1;
        } else {
            for arg in &mut call.args {
                arg.kind = ExprKind::Column(next_key);
                next_key += 1;
            }
        }
    }

    let mut read = ProjectionRead { input: Box::default(), projection: name.into(), keys, calls: kept_calls };
    *read.input = Plan::Scan(scan_for(&mut read, scan));
    Some((read, calls))
}

/// The call that merges the states in a column, and gives what `call` would.
fn merging(call: &AggregateCall, column: usize) -> Option<AggregateCall> {
    let states = Expr::column(column, call.stored_state_type());
    let name = format!("{}Merge", call.signature.name);
    let signature = AggregateSignature { name, parameters: Vec::new(), arguments: vec![states.data_type.clone()] };

    let result_of = |signature| tally_aggregates::resolve(signature).ok().map(|function| function.result_type);
    let gives_the_same = result_of(&signature)? == result_of(&call.signature)?;
    gives_the_same.then(|| AggregateCall { signature, args: vec![states], result_type: call.result_type.clone() })
}

/// The scan of just what a read needs. The read's expressions go from column ids to that scan's positions.
fn scan_for(read: &mut ProjectionRead, scan: &Scan) -> Scan {
    let ids: BTreeSet<_> = read.exprs_mut().into_iter().flat_map(|expr| expr.columns()).collect();
    let mut scan = Scan { columns: Vec::from_iter(ids), ..scan.clone() };
    for expr in read.exprs_mut() {
        expr.renumber(&|id| scan.columns.partition_point(|&known| known < id));
    }

    Arc::make_mut(&mut scan.table).projections.retain(|projection| projection.name == read.projection);
    scan
}
