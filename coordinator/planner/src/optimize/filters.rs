//! Moves conditions down to the scans, where the indexes can use them.

use tally_exec::fold::holds_floats;
use tally_plan::{Expr, Join, JoinKey, JoinKind, Plan, Strictness};
use tally_types::DataType;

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

/// Whether it cannot fail, and so may be tested on rows that a join or another condition would have dropped.
pub fn is_harmless(condition: &Expr) -> bool {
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
        } else if let Some(key) = implied_key(&condition, width).filter(|_| is_all && join.kind == JoinKind::Inner) {
            join.keys.push(key);
            if !is_same_as_key(&condition) {
                above.push(condition);
            }
        } else {
            above.push(condition);
        }
    }
    push_into(&mut join.left, left);
    push_into(&mut join.right, right);
    above
}

/// A join key that matches every pair of rows that passes the condition.
///
/// Keys match by their bits, but 0 equals -0, and NaNs of any bits are not distinct from each other.
fn implied_key(condition: &Expr, left_width: usize) -> Option<JoinKey> {
    let key = as_key(condition, left_width)?;
    if !holds_floats(&key.left.data_type) {
        return Some(key);
    }
    if key.null_is_value || !key.left.data_type.base().is_float() {
        return None;
    }

    // Adding zero turns -0 into 0.
    let plus_zero = |side: Expr| {
        let wide = if side.data_type.is_nullable() { DataType::Float64.nullable() } else { DataType::Float64 };
        Expr::call("plus", vec![side.cast(&wide), Expr::literal(0.0, DataType::Float64)], wide)
    };
    Some(JoinKey { left: plus_zero(key.left), right: plus_zero(key.right), null_is_value: false })
}

/// Whether an equality holds for every pair that its key matches. Not so for NaN, for a NULL inside a tuple, or where
/// the conversion to one type is not exact.
fn is_same_as_key(equality: &Expr) -> bool {
    let Some((_, [left, right])) = equality.as_call() else { return false };
    let left = left.data_type.base();
    let right = right.data_type.base();
    let is_simple = !left.is_float() && left.members().is_empty();
    (left == right && is_simple) || (left.is_integer() && right.is_integer())
}
