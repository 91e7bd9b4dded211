//! `indexHint`: conditions that choose granules, and are never tested on rows.

use tally_functions::Predicate;
use tally_plan::{Expr, PART_COLUMN, PARTITION_ID_COLUMN, Scan};
use tally_types::{Block, Column, DataType};

use crate::Source;
use crate::scan::folds;
use crate::write::evaluator;

/// The arguments of a call that only hints at conditions.
fn hinted_conditions(expr: &Expr) -> Option<&[Expr]> {
    let (name, args) = expr.as_call()?;
    matches!(tally_functions::predicate(name), Some(Predicate::Hint)).then_some(args)
}

/// The conditions that the filters only hint at. FINAL takes none: it would show rows that skipped ones replace.
pub fn hints(scan: &Scan) -> Option<Expr> {
    let mut hinted = Vec::new();
    let mut waiting: Vec<&Expr> = scan.prewhere.iter().chain(&scan.filter).filter(|_| !folds(scan)).collect();
    while let Some(filter) = waiting.pop() {
        for condition in filter.conjuncts().into_iter().filter_map(hinted_conditions).flatten() {
            hinted.push(condition.clone());
            waiting.push(condition);
        }
    }
    Expr::conjunction(hinted)
}

/// A hint is true of every row, so the columns that it names need not be read.
pub fn drop_hints(expr: &mut Expr) {
    if hinted_conditions(expr).is_some() {
        *expr = Expr::literal(1u8, expr.data_type.clone());
    }
    for operand in expr.operands_mut() {
        drop_hints(operand);
    }
}

/// Whether a hint that needs no stored column, such as one on `_partition_id`, is false of a whole part.
pub fn rules_out(hints: &Expr, source: &Source) -> bool {
    let layout = [PART_COLUMN, PARTITION_ID_COLUMN];
    let text = |text: &str| Column::constant(&DataType::String, &text.into(), 1);
    let names = Block::new(vec![text(&source.name), text(&source.part.manifest.partition_id)], 1);

    let is_false = |hint: &Expr| {
        let marks = evaluator(std::slice::from_ref(hint), &layout).and_then(|mut test| test.filter_mask(&names));
        marks.is_ok_and(|marks| marks[0] == 0)
    };
    hints.conjuncts().into_iter().any(|hint| hint.columns().iter().all(|id| layout.contains(id)) && is_false(hint))
}
