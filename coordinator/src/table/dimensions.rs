//! The warning about a column that a folding table neither groups by nor aggregates.

use super::{Family, Kind, Table, rule_name, setting};

/// Rows that differ only in such a column become one, which keeps an arbitrary value of it.
pub(super) fn warn_of_dimensions_outside_key(table: &Table) {
    let (Some(engine), Some(schema)) = (&table.create.engine, &table.entry.schema) else { return };
    let folds =
        matches!(table.kind(), Kind::MergeTree(Family::Summing | Family::Aggregating | Family::StatelessAggregating));
    let is_allowed = setting(engine, "allow_dimensions_outside_sorting_key")
        .is_some_and(|value| value == "1" || value.eq_ignore_ascii_case("true"));
    if !folds || is_allowed {
        return;
    }

    let outside = schema.columns.iter().filter(|column| rule_name(schema, column.id) == "any");
    let names: Vec<&str> = outside.map(|column| column.name.as_str()).collect();
    if !names.is_empty() {
        tracing::warn!(
            "Table {} neither sorts by nor aggregates {}, so merges keep an arbitrary value. Add each to ORDER BY, or \
             set allow_dimensions_outside_sorting_key = 1",
            table.name(),
            names.join(", ")
        );
    }
}
