//! Steering work that is under way: OPTIMIZE, SYSTEM STOP and START MERGES, and KILL.

use tally_cluster::{Action, Change, Optimization};
use tally_sql::ast::{Expr, KillTarget, Partition, TableName, TableSource};
use tally_types::{Result, Value};

use super::deduplicate::compared_columns;
use crate::catalog::{CatalogView, SYSTEM_DATABASE};
use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;
use crate::syntax::select_from;
use crate::table::select_parts;

pub(crate) fn optimize(
    env: &Environment,
    name: &TableName,
    partition: &Partition,
    is_final: bool,
    deduplicate: Option<&[Expr]>,
) -> Result<()> {
    if env.session.is_temporary(name) {
        if deduplicate.is_some() {
            return Err(tally_types::Error::unsupported("DEDUPLICATE of a temporary table"));
        }
        return Ok(());
    }
    let table = env.catalog.stored_table(name)?;
    let scope = select_parts(&QueryRunner::new(env), &table, partition)?;
    if deduplicate.is_some() {
        table.check_deduplication()?;
    }
    let deduplicate_by = deduplicate.map(|listed| compared_columns(env, &table, listed)).transpose()?;
    let how = Optimization { is_final, deduplicate_by };
    env.cluster.optimize(&env.catalog.snapshot, &env.shards()?, table.entry.id, scope, how, &env.ctx)
}

/// SYSTEM START or STOP [TTL] MERGES, of one table or of all.
pub(crate) fn allow_merges(env: &Environment, name: Option<&TableName>, enabled: bool, only_ttl: bool) -> Result<()> {
    let action = if only_ttl { Action::AllowTtlMerges(enabled) } else { Action::AllowMerges(enabled) };
    let allow = |catalog: &CatalogView| {
        let tables: Vec<_> = match name {
            // Scripts stop merges before they create the table, and ClickHouse lets them.
            Some(name) if env.session.is_temporary(name) || catalog.find(name)?.is_none() => Vec::new(),
            Some(name) => vec![catalog.stored_table(name)?.entry.id],
            None => catalog.snapshot.tables().filter_map(|(_, _, entry)| Some(entry.schema.as_ref()?.id)).collect(),
        };

        let shard = env.at(catalog.clone()).only_shard()?;
        Ok(tables.into_iter().map(|table| Change::Act { table, shard, action: action.clone() }).collect())
    };
    env.commit(allow)?.sync()
}

/// Lists what the filter matches in `system.processes` or `system.mutations`, and unless it is a test stops it.
pub(crate) fn kill(
    env: &Environment,
    target: KillTarget,
    filter: Expr,
    is_test: bool,
    output: &mut Output,
) -> Result<()> {
    let (table, columns): (_, &[&str]) = match target {
        KillTarget::Query { .. } => ("processes", &["query_id", "user", "query"]),
        KillTarget::Mutation => ("mutations", &["database", "table", "mutation_id", "command"]),
    };
    let filter = match target {
        KillTarget::Query { .. } => filter,
        KillTarget::Mutation => Expr::call("and", vec![filter, Expr::call("not", vec![Expr::name("is_done")])]),
    };
    let source = TableSource::Table(TableName { database: Some(SYSTEM_DATABASE.into()), name: table.into() });
    let query = select_from(source, columns.iter().map(|&name| Expr::name(name)).collect(), Some(filter));

    let runner = QueryRunner::new(env);
    let (plan, _) = runner.plan(&query)?;
    let blocks = runner.open(plan)?.collect(&env.ctx, |_| Ok(()))?.blocks;

    let mut rows = Vec::new();
    for row in blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))) {
        let words: Vec<&str> = row.iter().map(|value| value.as_str().unwrap_or_default()).collect();
        let own = &env.process.identity;
        let status = match (target, &words[..]) {
            (KillTarget::Query { .. }, [id, user, _]) if *id == own.query_id && *user == own.user => continue,
            _ if is_test => "unknown_status",
            (KillTarget::Query { wait }, [id, user, _]) => kill_query(env, id, user, wait)?,
            (KillTarget::Mutation, [database, table, id, _]) => kill_mutation(env, database, table, id)?,
            _ => continue,
        };
        rows.push([vec![Value::from(status)], row].concat());
    }
    output.strings(&[&["kill_status"], columns].concat(), &rows)
}

/// Gives the query's `kill_status`.
fn kill_query(env: &Environment, query_id: &str, user: &str, wait: bool) -> Result<&'static str> {
    let processes = env.processes;
    let mut running = processes.running().into_iter();
    let Some(process) = running.find(|other| other.identity.query_id == query_id && other.identity.user == user) else {
        return Ok("finished");
    };
    process.ctx.cancellation.cancel();
    if wait { processes.await_end(&process, &env.ctx).map(|()| "finished") } else { Ok("waiting") }
}

/// Gives the mutation's `kill_status`.
fn kill_mutation(env: &Environment, database: &str, name: &str, mutation_id: &str) -> Result<&'static str> {
    let table = env.catalog.table(&TableName { database: Some(database.into()), name: name.into() })?.entry.id;
    let id = mutation_id.parse().map_err(tally_types::Error::internal)?;
    let catalog = env.cluster.act(table, None, Action::KillMutation { id })?;

    let mutations = env.cluster.mutations(&catalog)?;
    let is_unfinished = mutations
        .iter()
        .any(|line| (line.report.table, line.report.id) == (table, id) && !line.report.parts_to_do.is_empty());
    Ok(if is_unfinished { "cant_cancel" } else { "finished" })
}
