//! Drops the columns that nothing reads.

use std::collections::BTreeSet;

use tally_plan::{Expr, Join, Plan};

/// Narrows `input` to the columns that `wanted` and `exprs` name, and renumbers `exprs`. Gives the columns kept.
fn narrow(input: &mut Plan, wanted: impl IntoIterator<Item = usize>, exprs: Vec<&mut Expr>) -> Vec<usize> {
    let mut needed = BTreeSet::from_iter(wanted);
    for expr in &exprs {
        needed.extend(expr.columns());
    }
    let kept = Vec::from_iter(needed);

    for expr in exprs {
        expr.renumber(&|column| position(&kept, column));
    }
    *input = keep(std::mem::take(input), &kept);
    kept
}

/// Where a former column now lies.
fn position(kept: &[usize], column: usize) -> usize {
    kept.iter().position(|known| *known == column).expect("a column that is read is kept")
}

/// [`narrow`], for an operator that names columns by number.
fn narrow_numbers(input: &mut Plan, wanted: &[usize], numbers: Vec<&mut usize>) -> Vec<usize> {
    let kept = narrow(input, wanted.iter().copied().chain(numbers.iter().map(|number| **number)), Vec::new());
    for number in numbers {
        *number = position(&kept, *number);
    }
    kept
}

/// Narrows both sides of a join. Gives its former columns that are kept.
fn narrow_join(join: &mut Join, wanted: &[usize]) -> Vec<usize> {
    let width = join.left.types().len();
    let read: Vec<usize> = wanted.iter().copied().chain(join.residual.iter().flat_map(Expr::columns)).collect();
    let (left_keys, right_keys) = join.keys.iter_mut().map(|key| (&mut key.left, &mut key.right)).unzip();

    let mut kept = narrow(&mut join.left, read.iter().copied().filter(|column| *column < width), left_keys);
    let right = narrow(&mut join.right, read.iter().filter_map(|column| column.checked_sub(width)), right_keys);
    kept.extend(right.into_iter().map(|column| column + width));

    if let Some(residual) = &mut join.residual {
        residual.renumber(&|column| position(&kept, column));
    }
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
            for input in inputs {
                *input = keep(std::mem::take(input), wanted);
            }
            wanted.to_vec()
        }
        Plan::Filter { input, predicate } => narrow(input, below(usize::MAX), vec![predicate]),
        Plan::ArrayJoin { input, arrays, .. } => {
            let width = input.types().len();
            let elements = width..width + arrays.len();
            narrow(input, below(width), arrays.iter_mut().collect()).into_iter().chain(elements).collect()
        }
        Plan::Aggregate(aggregate) => {
            let args = aggregate.calls.iter_mut().flat_map(|call| &mut call.args);
            narrow(&mut aggregate.input, [], aggregate.keys.iter_mut().chain(args).collect());
            (0..plan.types().len()).collect()
        }
        Plan::Join(join) => narrow_join(join, wanted),
        Plan::Window(window) => {
            let width = window.input.types().len();
            let results: Vec<usize> =
                (width..width + window.calls.len()).filter(|call| wanted.contains(call)).collect();
            if results.is_empty() {
                return keep(std::mem::take(&mut window.input), wanted);
            }
            window.calls = results.iter().map(|result| window.calls[result - width].clone()).collect();

            let mut input = std::mem::take(&mut *window.input);
            let kept = narrow_numbers(&mut input, &Vec::from_iter(below(width)), window.columns_mut());
            *window.input = input;
            [kept, results].concat()
        }
        Plan::Fill(fill) => {
            let mut numbers: Vec<&mut usize> = fill.keys.iter_mut().map(|key| &mut key.column).collect();
            numbers.extend(&mut fill.prefix);
            let mut values = Vec::new();
            for (column, value) in &mut fill.interpolate {
                numbers.push(column);
                values.push(value);
            }

            let read = wanted.iter().copied().chain(numbers.iter().map(|number| **number));
            let kept = narrow(&mut fill.input, read, values);
            for number in numbers {
                *number = position(&kept, *number);
            }
            kept
        }
        Plan::Sort { input, keys, .. } => {
            narrow_numbers(input, wanted, keys.iter_mut().map(|key| &mut key.column).collect())
        }
        Plan::Distinct { input, keys } | Plan::LimitBy { input, keys, .. } | Plan::Limit { input, ties: keys, .. } => {
            narrow_numbers(input, wanted, keys.iter_mut().collect())
        }
        Plan::Recursive(recursive) => {
            // The step may read any of them.
            let all: Vec<usize> = (0..recursive.anchor.types().len()).collect();
            *recursive.anchor = keep(std::mem::take(&mut recursive.anchor), &all);
            *recursive.step = keep(std::mem::take(&mut recursive.step), &all);
            all
        }
        Plan::WithSettings { input, .. } => narrow_numbers(input, wanted, Vec::new()),
        Plan::Values { .. }
        | Plan::Numbers { .. }
        | Plan::Input { .. }
        | Plan::Gather(_)
        | Plan::Fold { .. }
        | Plan::ProjectionRead(_) => (0..plan.types().len()).collect(),
    };

    // It may still give columns that only it reads, or give them in another order.
    if given == wanted {
        return plan;
    }
    let columns = plan.columns();
    plan.project(wanted.iter().map(|&column| columns[position(&given, column)].clone()).collect())
}
