//! Moves conditions down to the scans, where the indexes can use them.

use tally_exec::fold::holds_floats;
use tally_plan::{Cast, Expr, Join, JoinKey, JoinKind, Plan, Strictness, Window};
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
    // A volatile condition may not be repeated, nor tried on other rows.
    let movable = conditions.iter().all(is_stable);

    match &mut plan {
        Plan::Filter { input, predicate } => {
            let mut combined: Vec<Expr> = predicate.conjuncts().into_iter().cloned().collect();
            combined.append(&mut conditions);
            return push(std::mem::take(input), combined);
        }
        Plan::Scan(scan) => {
            for condition in &mut conditions {
                condition.renumber(&|position| scan.columns[position]);
            }
            scan.filter = Expr::conjunction(scan.filter.take().into_iter().chain(conditions.drain(..)).collect());
        }
        Plan::Project { input, exprs } => {
            let moved = take_through_projection(&mut conditions, exprs);
            push_into(input, moved);
        }
        Plan::Numbers { start, count } => numbers::narrow(start, count, &conditions),
        Plan::Union { inputs } if movable => {
            let moved = std::mem::take(&mut conditions);
            for input in inputs {
                push_into(input, moved.clone());
            }
        }
        Plan::Sort { input, limit: None, .. } => push_into(input, std::mem::take(&mut conditions)),
        Plan::ArrayJoin { input, .. } if movable => {
            let width = input.types().len();
            let early = conditions.iter().take_while(|condition| reads_only_first(condition, width)).count();
            push_into(input, conditions.drain(..early).collect());
        }
        Plan::Window(window) if movable => conditions = push_window(window, conditions),
        Plan::Join(join) if movable => conditions = push_join(join, conditions),
        _ => {
            for input in plan.inputs_mut() {
                push_into(input, Vec::new());
            }
        }
    }
    filtered(plan, conditions)
}

/// Takes the conditions and rewrites them over a projection's input: all of them, or none, so that their order holds.
fn take_through_projection(conditions: &mut Vec<Expr>, exprs: &[Expr]) -> Vec<Expr> {
    for condition in conditions.iter() {
        for position in condition.columns() {
            let expr = &exprs[position];
            let may_repeat = is_stable(expr) && size(expr) * size(condition) < MAX_NODES;
            if expr.as_column().is_none() && !may_repeat {
                return Vec::new();
            }
        }
    }

    let mut moved = std::mem::take(conditions);
    for condition in &mut moved {
        condition.substitute(&|position, _| exprs[position].clone());
    }
    moved
}

/// Whether it reads none but the first `width` columns.
fn reads_only_first(condition: &Expr, width: usize) -> bool {
    condition.columns().iter().all(|&column| column < width)
}

/// Whether it cannot fail, and so may be tested on rows that a join or another condition would have dropped.
pub fn is_harmless(condition: &Expr) -> bool {
    !condition.any(&|node| {
        let Some((name, _)) = node.as_call() else { return false };
        let only_wraps = node.as_cast(Cast::Plain).is_some_and(|value| value.data_type.base() == node.data_type.base());
        !only_wraps && !tally_functions::is_harmless(name)
    })
}

/// Gives the conditions that must stay above the window. Only one that keeps or drops whole partitions may pass.
fn push_window(window: &mut Window, conditions: Vec<Expr>) -> Vec<Expr> {
    // 0 and -0 share a partition, but a condition can tell them apart.
    let types = window.input.types();
    let is_key = |column: &usize| window.partition_by.contains(column) && !holds_floats(&types[*column]);

    let mut below = Vec::new();
    let mut above = Vec::new();
    for condition in conditions {
        if condition.columns().iter().all(is_key) && (above.is_empty() || is_harmless(&condition)) {
            below.push(condition);
        } else {
            above.push(condition);
        }
    }
    push_into(&mut window.input, below);
    above
}

/// Gives the conditions that must stay above the join.
fn push_join(join: &mut Join, conditions: Vec<Expr>) -> Vec<Expr> {
    let width = join.left.types().len();
    let is_all = join.strictness == Strictness::All;

    // A side may be filtered first unless its rows are padded with defaults, or compete for the other's.
    let may_filter_left =
        matches!(join.kind, JoinKind::Inner | JoinKind::Left) && join.strictness != Strictness::AnyOnce;
    let may_filter_right = is_all && matches!(join.kind, JoinKind::Inner | JoinKind::Right);
    let may_add_keys = is_all && join.kind == JoinKind::Inner;

    let mut left = Vec::new();
    let mut right = Vec::new();
    let mut above = Vec::new();
    for mut condition in conditions {
        let harmless = is_harmless(&condition);
        let reads_only_right = condition.columns().iter().all(|&column| column >= width);

        if harmless && may_filter_left && reads_only_first(&condition, width) {
            left.push(condition);
        } else if harmless && may_filter_right && reads_only_right {
            condition.renumber(&|column| column - width);
            right.push(condition);
        } else if may_add_keys && let Some(key) = implied_key(&condition, width) {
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
