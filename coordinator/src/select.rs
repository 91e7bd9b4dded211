//! SELECT and EXPLAIN.

use tally_cluster::{Parts, PruningReport};
use tally_plan::{Expr, ExprKind, Scan, SetSource};
use tally_planner::ScanReport;
use tally_sql::ast::{Query, TableSource};
use tally_types::{Result, Settings};

use crate::environment::Environment;
use crate::output::Output;
use crate::query::{QueryRunner, check_forced_projections};

pub(crate) fn select(env: &Environment, query: &Query, output: &mut Output) -> Result<()> {
    let runner = QueryRunner::new(env);
    let (plan, schema) = runner.plan(&without_settings(query))?;

    let Settings { offset, limit, .. } = *env.ctx.settings;
    let mut plan = runner.prepare(tally_planner::limited(plan, offset, limit));
    check_forced_projections(env, &mut plan)?;
    output.pipeline(schema, runner.open_prepared(plan, &env.ctx)?, has_limit(query) || limit > 0)
}

pub(crate) fn explain(env: &Environment, query: &Query, output: &mut Output) -> Result<()> {
    let statistics = |scan: &Scan, shards: &[u32]| {
        scan_report(env, scan, shards).unwrap_or_else(|error| ScanReport { note: Some(error.message), rows: None })
    };
    let lines = QueryRunner::new(env).explain(&without_settings(query), &statistics)?;
    output.strings(&["explain"], &lines.into_iter().map(|line| vec![line.into()]).collect::<Vec<_>>())
}

/// How much of its table the indexes leave a scan to read. Conditions that need a subquery's result do not count.
fn scan_report(env: &Environment, scan: &Scan, shards: &[u32]) -> Result<ScanReport> {
    let needs_subquery = |node: &Expr| {
        matches!(
            node.kind,
            ExprKind::In { set: SetSource::Query { .. }, .. } | ExprKind::Placeholder(_) | ExprKind::Lookup { .. }
        )
    };
    let known = |filter: &Option<Expr>| {
        let conditions = filter.iter().flat_map(Expr::conjuncts).filter(|condition| !condition.any(&needs_subquery));
        Expr::conjunction(conditions.cloned().collect())
    };
    let scan = Scan { prewhere: known(&scan.prewhere), filter: known(&scan.filter), ..scan.clone() };

    let snapshot = &env.catalog.snapshot;
    let PruningReport { parts, selected_parts, granules, selected_granules, indexes, rollups } =
        env.cluster.explain(snapshot, &scan, shards, &env.ctx)?;
    let mut note = format!("Reads {selected_parts} of {parts} parts, {selected_granules} of {granules} granules");
    for index in indexes.iter().filter(|index| index.is_used) {
        note += &format!(
            "\nSkip index {} keeps {} of {} parts, {} of {} granules",
            index.name, index.selected_parts, index.parts, index.selected_granules, index.granules
        );
    }

    // Only a scan that reads a projection still lists it.
    if let Some((name, _)) = scan.table.rollups().next() {
        let rows: u64 = rollups.iter().map(|rollup| rollup.rows).sum();
        let served = format!("Projection {name} answers for {} of {parts} parts, with {rows} rows", rollups.len());
        if rollups.len() as u64 == parts {
            return Ok(ScanReport { note: Some(served), rows: Some(rows) });
        }
        note = format!("{served}\nWithout it: {note}");
    }

    // Each granule is taken to hold an equal share of the rows.
    let stored = env.cluster.parts_in(snapshot, shards, scan.table.id, &Parts::All)?;
    let stored_rows: u64 = stored.iter().map(|part| part.report.rows).sum();
    let rows = (stored_rows as f64 * selected_granules as f64 / granules.max(1) as f64).round() as u64;
    Ok(ScanReport { note: Some(note), rows: Some(rows) })
}

/// A query without the SETTINGS clause that already governs its whole statement.
fn without_settings(query: &Query) -> Query {
    let mut query = query.clone();
    match &mut query {
        Query::Select(select) => select.settings.clear(),
        // The last SELECT of a union holds the clause. Only these two would act twice if they stayed.
        Query::Union { right, .. } => {
            if let Query::Select(last) = &mut **right {
                last.settings.retain(|(name, _)| name != "limit" && name != "offset");
            }
        }
    }
    query
}

/// Whether the result reports `rows_before_limit_at_least`.
fn has_limit(query: &Query) -> bool {
    match query {
        Query::Union { left, right, .. } => has_limit(left) || has_limit(right),
        Query::Select(select) => match select.from.as_ref().map(|from| &from.source) {
            _ if select.limit.count.is_some() => true,
            Some(TableSource::Subquery(inner)) => has_limit(inner),
            _ => false,
        },
    }
}
