//! Moves conditions down to the scans, where the indexes can use them.

use tally_plan::{Expr, Join, JoinKind, Plan, Strictness};

use super::{is_stable, numbers, size};
use crate::joins::as_key;

/// A condition is not pushed through a projection that would make it larger than this.
const MAX_NODES: usize = 10_000;

fn filtered(plan: Plan, conditions: Vec<Expr>) -> Plan {
    match Expr::conjunction(conditions) {
        Some(predicate) => plan.filter(predicate),
        None => plan,
    }
}

fn push_into(input: &mut Plan, conditions: Vec<Expr>) {
    *input = push(std::mem::take(input), conditions);
}

/// The plan's rows that pass all the conditions. Their order is kept, since an earlier one may guard a later.
pub fn push(mut plan: Plan, mut conditions: Vec<Expr>) -> Plan {
    let movable = conditions.iter().all(is_stable);
    match &mut plan {
        Plan::Filter { input, predicate } => {
            return push(std::mem::take(input), predicate.conjuncts().into_iter().cloned().chain(conditions).collect());
        }
        Plan::Scan(scan) => {
            conditions.iter_mut().for_each(|condition| condition.renumber(&|position| scan.columns[position]));
            scan.filter = Expr::conjunction(scan.filter.take().into_iter().chain(conditions.drain(..)).collect());
        }
        Plan::Project { input, exprs } => {
            let fits = |condition: &Expr| {
                condition.columns().iter().all(|&at| {
                    is_stable(&exprs[at]) && size(&exprs[at]) * size(condition) < MAX_NODES
                        || exprs[at].as_column().is_some()
                })
            };
            let mut moved = if conditions.iter().all(fits) { std::mem::take(&mut conditions) } else { Vec::new() };
            moved.iter_mut().for_each(|condition| condition.substitute(&|position, _| exprs[position].clone()));
            push_into(input, moved);
        }
        Plan::Numbers { start, count } => numbers::narrow(start, count, &conditions),
        Plan::Union { inputs } if movable => {
            let moved = std::mem::take(&mut conditions);
            inputs.iter_mut().for_each(|input| push_into(input, moved.clone()));
        }
        Plan::Sort { input, limit: None, .. } => push_into(input, std::mem::take(&mut conditions)),
        Plan::ArrayJoin { input, .. } if movable => {
            let width = input.types().len();
            let early =
                conditions.iter().take_while(|condition| condition.columns().range(width..).next().is_none()).count();
            push_into(input, conditions.drain(..early).collect());
        }
        Plan::Join(join) if movable => conditions = push_join(join, conditions),
        _ => plan.inputs_mut().into_iter().for_each(|input| push_into(input, Vec::new())),
    }
    filtered(plan, conditions)
}

/// Whether it cannot fail on rows that the join would have dropped.
fn is_harmless(condition: &Expr) -> bool {
    const SAFE: &str = "and or not equals notEquals less greater lessOrEquals greaterOrEquals like notLike isNull isNotNull toDate toYYYYMM";
    let widens =
        |node: &Expr| node.operands().next().is_some_and(|value| value.data_type.base() == node.data_type.base());
    !condition.any(&|node| {
        node.as_call()
            .is_some_and(|(name, _)| !(SAFE.split(' ').any(|safe| safe == name) || name == "CAST" && widens(node)))
    })
}

/// Gives the conditions that must stay above the join.
fn push_join(join: &mut Join, conditions: Vec<Expr>) -> Vec<Expr> {
    let (width, is_all) = (join.left.types().len(), join.strictness == Strictness::All);
    let (mut left, mut right, mut above) = (Vec::new(), Vec::new(), Vec::new());
    for mut condition in conditions {
        let (columns, harmless) = (condition.columns(), is_harmless(&condition));
        if harmless
            && columns.range(width..).next().is_none()
            && matches!(join.kind, JoinKind::Inner | JoinKind::Left)
            && join.strictness != Strictness::AnyOnce
        {
            left.push(condition);
        } else if harmless
            && columns.range(..width).next().is_none()
            && is_all
            && matches!(join.kind, JoinKind::Inner | JoinKind::Right)
        {
            condition.renumber(&|column| column - width);
            right.push(condition);
        } else if let Some(key) = as_key(&condition, width).filter(|_| is_all && join.kind == JoinKind::Inner) {
            join.keys.push(key);
        } else {
            above.push(condition);
        }
    }
    push_into(&mut join.left, left);
    push_into(&mut join.right, right);
    above
}
