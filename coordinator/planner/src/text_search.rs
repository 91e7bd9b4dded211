//! A `text` index says how the functions of tokens search its expression: with its preprocessor and its tokenizer.
//!
//! This writes both into the calls. So the answer follows the table's definition, and is the same whether or not a
//! part has the index, and whether or not a scan uses it.

use tally_exec::Evaluator;
use tally_functions::{FromTextIndex, taken_from_text_index};
use tally_plan::{Expr, ExprKind, Plan, TableSchema, TextSearch};
use tally_types::{Block, DataType, Settings};

use crate::optimize::for_each_set;

/// Rewrites every call in a plan that is not yet optimised.
pub(crate) fn follow_text_indexes(plan: &mut Plan) {
    for_each_set(plan, &mut |set, _| follow_text_indexes(set));

    let searches_tokens = |node: &Expr| node.as_call().is_some_and(|(name, _)| taken_from_text_index(name).is_some());
    if plan.exprs_mut().iter().any(|expr| expr.any(&searches_tokens)) {
        match plan {
            Plan::Scan(scan) => {
                for filter in scan.prewhere.iter_mut().chain(&mut scan.filter) {
                    follow_text_indexes_of(&scan.table, filter);
                }
            }
            Plan::Filter { input, predicate } => rewrite(predicate, &|subject| search_of(input, subject.clone())),
            Plan::Project { input, exprs } | Plan::ArrayJoin { input, arrays: exprs, .. } => {
                for expr in exprs {
                    rewrite(expr, &|subject| search_of(input, subject.clone()));
                }
            }
            Plan::Aggregate(aggregate) => {
                let arguments = aggregate.calls.iter_mut().flat_map(|call| &mut call.args);
                for expr in aggregate.keys.iter_mut().chain(arguments) {
                    rewrite(expr, &|subject| search_of(&aggregate.input, subject.clone()));
                }
            }
            _ => {}
        }
    }

    for input in plan.inputs_mut() {
        follow_text_indexes(input);
    }
}

/// Rewrites the calls in an expression over a table's column ids.
pub fn follow_text_indexes_of(table: &TableSchema, expr: &mut Expr) {
    rewrite(expr, &|subject| search_in(table, subject));
}

fn search_in(table: &TableSchema, subject: &Expr) -> Option<TextSearch> {
    let mut searches = table.skip_indexes.iter().filter_map(|index| index.text_search.as_ref());
    searches.find(|search| search.subject == *subject).cloned()
}

/// Follows an expression over a plan's output down to the table that it comes from.
fn search_of(plan: &Plan, mut subject: Expr) -> Option<TextSearch> {
    /// Nested projections can double an expression at each step, and none so large is indexed.
    const MOST_NODES: usize = 1000;

    let last_column = *subject.columns().last()?;
    match plan {
        Plan::Scan(scan) => {
            subject.renumber(&|position| scan.columns[position]);
            search_in(&scan.table, &subject)
        }
        Plan::Project { input, exprs } if crate::optimize::size(&subject) < MOST_NODES => {
            subject.substitute(&|position, _| exprs[position].clone());
            search_of(input, subject)
        }
        Plan::Join(join) => {
            let left_width = join.left.types().len();
            if last_column < left_width {
                return search_of(&join.left, subject);
            }
            subject.columns().first().filter(|&&first| first >= left_width)?;
            subject.renumber(&|position| position - left_width);
            search_of(&join.right, subject)
        }
        Plan::ArrayJoin { input, .. } if last_column < input.types().len() => search_of(input, subject),
        Plan::Filter { input, .. }
        | Plan::Sort { input, .. }
        | Plan::Distinct { input, .. }
        | Plan::LimitBy { input, .. }
        | Plan::Limit { input, .. }
        | Plan::WithSettings { input, .. } => search_of(input, subject),
        _ => None,
    }
}

fn rewrite(expr: &mut Expr, search_for: &dyn Fn(&Expr) -> Option<TextSearch>) {
    for operand in expr.operands_mut() {
        rewrite(operand, search_for);
    }

    // A call that names a tokenizer of its own keeps it.
    let ExprKind::Call { name, args, .. } = &mut expr.kind else { return };
    let (Some(taken), [subject, needles]) = (taken_from_text_index(name), &args[..]) else { return };
    let Some(search) = search_for(subject) else { return };

    // The tokens in an array are taken as they are.
    let is_text = needles.data_type.base().is_string();
    let needles = if is_text { folded(search.preprocessed(needles.clone())) } else { Some(needles.clone()) };
    let Some(needles) = needles else { return };

    let preprocessed = search.preprocessed(subject.clone());
    if preprocessed.data_type.is_nullable() != subject.data_type.is_nullable() {
        return;
    }
    *args = vec![preprocessed, needles];
    if taken == FromTextIndex::PreprocessorAndTokenizer {
        args.push(Expr::literal(search.tokenizer, DataType::String));
    }
}

/// A constant string as a literal.
fn folded(text: Expr) -> Option<Expr> {
    let mut evaluator = Evaluator::new(&[text], &Settings::default()).ok()?;
    let value = evaluator.evaluate(&Block::new(Vec::new(), 1)).ok()?.first()?.value(0);
    (!value.is_null()).then(|| Expr::literal(value, DataType::String))
}
