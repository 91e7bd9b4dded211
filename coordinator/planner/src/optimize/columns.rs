//! Drops the columns that nothing reads.

use std::collections::BTreeSet;

use tally_plan::{Expr, Plan};

/// Narrows `input` to the columns that `wanted` and `exprs` name, and renumbers `exprs`. Gives the columns kept.
fn narrow(input: &mut Plan, wanted: impl IntoIterator<Item = usize>, mut exprs: Vec<&mut Expr>) -> Vec<usize> {
    let kept =
        Vec::from_iter(wanted.into_iter().chain(exprs.iter().flat_map(|expr| expr.columns())).collect::<BTreeSet<_>>());
    exprs.iter_mut().for_each(|expr| expr.renumber(&|column| position(&kept, column)));
    *input = keep(std::mem::take(input), &kept);
    kept
}

fn position(kept: &[usize], column: usize) -> usize {
    kept.iter().position(|known| *known == column).unwrap_or(usize::MAX)
}

/// [`narrow`], for an operator that names columns by number.
fn narrow_numbers(input: &mut Plan, wanted: &[usize], numbers: Vec<&mut usize>) -> Vec<usize> {
    let kept = narrow(input, wanted.iter().copied().chain(numbers.iter().map(|number| **number)), Vec::new());
    numbers.into_iter().for_each(|number| *number = position(&kept, *number));
    kept
}

/// A plan that gives exactly the wanted columns of this one, in that order.
pub fn keep(mut plan: Plan, wanted: &[usize]) -> Plan {
    let below = |width: usize| wanted.iter().copied().filter(move |column| *column < width);
    // Which of the operator's former columns it now gives.
    let given: Vec<usize> = match &mut plan {
        Plan::Scan(scan) => {
            scan.columns = wanted.iter().map(|&column| scan.columns[column]).collect();
            wanted.to_vec()
        }
        Plan::Project { input, exprs } => {
            *exprs = wanted.iter().map(|&column| exprs[column].clone()).collect();
            if let Some(columns) = exprs.iter().map(Expr::as_column).collect::<Option<Vec<_>>>() {
                return keep(std::mem::take(input), &columns);
            }
            narrow(input, [], exprs.iter_mut().collect());
            wanted.to_vec()
        }
        Plan::Union { inputs } => {
            inputs.iter_mut().for_each(|input| *input = keep(std::mem::take(input), wanted));
            wanted.to_vec()
        }
        Plan::Filter { input, predicate } => narrow(input, below(usize::MAX), vec![predicate]),
        Plan::ArrayJoin { input, arrays, .. } => {
            let (width, count) = (input.types().len(), arrays.len());
            narrow(input, below(width), arrays.iter_mut().collect()).into_iter().chain(width..width + count).collect()
        }
        Plan::Aggregate(aggregate) => {
            let args = aggregate.calls.iter_mut().flat_map(|call| &mut call.args);
            narrow(&mut aggregate.input, [], aggregate.keys.iter_mut().chain(args).collect());
            (0..plan.types().len()).collect()
        }
        Plan::Join(join) => {
            let width = join.left.types().len();
            let read: Vec<usize> = wanted.iter().copied().chain(join.residual.iter().flat_map(Expr::columns)).collect();
            let (left_keys, right_keys) = join.keys.iter_mut().map(|key| (&mut key.left, &mut key.right)).unzip();
            let left = narrow(&mut join.left, read.iter().copied().filter(|column| *column < width), left_keys);
            let right = narrow(&mut join.right, read.iter().filter_map(|column| column.checked_sub(width)), right_keys);
            let given: Vec<usize> = left.into_iter().chain(right.into_iter().map(|column| column + width)).collect();
            join.residual.iter_mut().for_each(|residual| residual.renumber(&|column| position(&given, column)));
            given
        }
        Plan::Sort { input, keys, .. } => {
            narrow_numbers(input, wanted, keys.iter_mut().map(|key| &mut key.column).collect())
        }
        Plan::Distinct { input, keys } | Plan::LimitBy { input, keys, .. } | Plan::Limit { input, ties: keys, .. } => {
            narrow_numbers(input, wanted, keys.iter_mut().collect())
        }
        Plan::WithSettings { input, .. } => narrow_numbers(input, wanted, Vec::new()),
        Plan::Values { .. } | Plan::Numbers { .. } | Plan::Input { .. } | Plan::Gather(_) | Plan::Fold { .. } => {
            (0..plan.types().len()).collect()
        }
    };
    if given == wanted {
        return plan;
    }
    let columns = plan.columns();
    plan.project(wanted.iter().map(|&column| columns[position(&given, column)].clone()).collect())
}
