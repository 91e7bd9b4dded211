//! SELECT and EXPLAIN.

use tally_cluster::PruningReport;
use tally_plan::{Expr, ExprKind, Scan, SetSource};
use tally_sql::ast::{Query, TableSource};
use tally_types::Result;

use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;

pub(crate) fn select(env: &Environment, query: &Query, output: &mut Output) -> Result<()> {
    let runner = QueryRunner::new(env);
    let (plan, schema) = runner.plan(&without_settings(query))?;
    output.pipeline(schema, runner.open(plan)?, has_limit(query))
}

pub(crate) fn explain(env: &Environment, query: &Query, output: &mut Output) -> Result<()> {
    let runner = QueryRunner::new(env);
    let (plan, _) = runner.plan(&without_settings(query))?;

    let note = |scan: &Scan, shards: &[u32]| Some(pruning(env, scan, shards).unwrap_or_else(|error| error.message));
    let lines = tally_planner::explain(&runner.prepare(plan), &note);
    output.strings(&["explain"], &lines.into_iter().map(|line| vec![line.into()]).collect::<Vec<_>>())
}

/// How much of its table the indexes leave a scan to read, without running its subqueries.
fn pruning(env: &Environment, scan: &Scan, shards: &[u32]) -> Result<String> {
    let is_subquery = |node: &Expr| matches!(node.kind, ExprKind::In { set: SetSource::Query { .. }, .. });
    let known = |filter: &Option<Expr>| {
        let conditions = filter.iter().flat_map(Expr::conjuncts).filter(|condition| !condition.any(&is_subquery));
        Expr::conjunction(conditions.cloned().collect())
    };
    let scan = Scan { prewhere: known(&scan.prewhere), filter: known(&scan.filter), ..scan.clone() };
    let PruningReport { parts, selected_parts, granules, selected_granules } =
        env.cluster.explain(&env.catalog.snapshot, &scan, shards, &env.ctx)?;
    Ok(format!("Reads {selected_parts} of {parts} parts, {selected_granules} of {granules} granules"))
}

/// A query without the SETTINGS clause that already governs its whole statement.
fn without_settings(query: &Query) -> Query {
    let mut query = query.clone();
    if let Query::Select(select) = &mut query {
        select.settings.clear();
    }
    query
}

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
