//! What all the rows that fold into one have in common.
//!
//! Only such a value may be used before a FINAL has folded its rows: to filter them, or to skip granules, partitions
//! or shards. Anything else could remove a row that replaces or cancels another, and so bring that one back.

use tally_plan::{Expr, MergeRule, TableSchema};
use tally_types::{DataType, Settings};

/// Whether FINAL keeps each partition's rows to themselves.
pub fn folds_by_partition(table: &TableSchema, settings: &Settings) -> bool {
    matches!(table.merge_rule, MergeRule::Fold(_)) && settings.do_not_merge_across_partitions_select_final
}

/// The expressions in which the rows that FINAL folds together are equal.
pub fn final_key(table: &TableSchema, settings: &Settings) -> Vec<Expr> {
    if folds_by_partition(table, settings) {
        [&table.partition_by[..], &table.order_by].concat()
    } else {
        table.order_by.clone()
    }
}

/// Whether the table folds rows, and those of one sorting key can lie in several partitions.
pub fn keys_span_partitions(table: &TableSchema) -> bool {
    table.merge_rule != MergeRule::KeepAll
        && !table.partition_by.iter().all(|member| follows_from(member, &table.order_by))
}

/// Whether rows that sort as equal by `key` have the same value of `expr`.
pub fn follows_from(expr: &Expr, key: &[Expr]) -> bool {
    let is_volatile = |node: &Expr| node.as_call().is_some_and(|(name, _)| tally_functions::is_volatile(name));
    !expr.any(&is_volatile) && reads_only(expr, key)
}

fn reads_only(expr: &Expr, key: &[Expr]) -> bool {
    // 0 and -0 sort as equal, but a function such as toString tells them apart.
    if key.contains(expr) && !holds_floats(&expr.data_type) {
        return true;
    }
    expr.as_column().is_none() && expr.operands().all(|operand| reads_only(operand, key))
}

/// Whether it is a float, or has one anywhere inside.
pub fn holds_floats(data_type: &DataType) -> bool {
    data_type.base().is_float() || data_type.base().members().into_iter().any(holds_floats)
}
