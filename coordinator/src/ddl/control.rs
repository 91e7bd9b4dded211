//! Steering work that is under way: OPTIMIZE, SYSTEM STOP and START MERGES, and KILL.

use tally_cluster::{Action, Change};
use tally_sql::ast::{Expr, KillTarget, Partition, TableName, TableSource};
use tally_types::{Result, Value};

use crate::output::Output;
use crate::run::{Run, SYSTEM_DATABASE};
use crate::syntax::select_from;

impl Run<'_> {
    pub fn optimize(&self, name: &TableName, partition: &Partition, is_final: bool) -> Result<()> {
        if self.is_temporary(name) {
            return Ok(());
        }
        let table = self.stored_table(name)?;
        let scope = self.parts(&table, partition)?;
        self.cluster().optimize(&self.catalog, &self.shards()?, table.entry.id, scope, is_final, &self.ctx)
    }

    pub fn allow_merges(&self, name: Option<&TableName>, enabled: bool) -> Result<()> {
        let allow = |run: &Run| {
            let tables: Vec<_> = match name {
                // Scripts stop merges before they create the table, and ClickHouse lets them.
                Some(name) if run.is_temporary(name) || run.find(name)?.is_none() => Vec::new(),
                Some(name) => vec![run.stored_table(name)?.entry.id],
                None => run.catalog.tables().filter_map(|(_, _, entry)| Some(entry.schema.as_ref()?.id)).collect(),
            };
            let shard = run.only_shard()?;
            Ok(tables
                .into_iter()
                .map(|table| Change::Act { table, shard, action: Action::AllowMerges(enabled) })
                .collect())
        };
        self.commit(allow)?.sync()
    }

    /// Lists what the filter matches in `system.processes` or `system.mutations`, and unless it is a test stops it.
    pub fn kill(&self, target: KillTarget, filter: Expr, is_test: bool, output: &mut Output) -> Result<()> {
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
        let blocks = self.open(self.plan(&query)?.0)?.collect(&self.ctx, |_| Ok(()))?.blocks;
        let mut rows = Vec::new();
        for row in blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))) {
            let words: Vec<&str> = row.iter().map(|value| value.as_str().unwrap_or_default()).collect();
            let me = &self.process.identity;
            let status = match (target, &words[..]) {
                (KillTarget::Query { .. }, [id, user, _]) if *id == me.query_id && *user == me.user => continue,
                _ if is_test => "unknown_status",
                (KillTarget::Query { wait }, [id, user, _]) => self.kill_query(id, user, wait)?,
                (KillTarget::Mutation, [database, table, id, _]) => self.kill_mutation(database, table, id)?,
                _ => continue,
            };
            rows.push([vec![Value::from(status)], row].concat());
        }
        output.strings(&[&["kill_status"], columns].concat(), &rows)
    }

    fn kill_query(&self, query_id: &str, user: &str, wait: bool) -> Result<&'static str> {
        let processes = &self.coordinator.processes;
        let mut running = processes.running().into_iter();
        let Some(process) = running.find(|other| other.identity.query_id == query_id && other.identity.user == user)
        else {
            return Ok("finished");
        };
        process.ctx.cancellation.cancel();
        if wait { processes.await_end(&process, &self.ctx).map(|()| "finished") } else { Ok("waiting") }
    }

    fn kill_mutation(&self, database: &str, name: &str, mutation_id: &str) -> Result<&'static str> {
        let table = self.table(&TableName { database: Some(database.into()), name: name.into() })?.entry.id;
        let id = mutation_id.parse().map_err(tally_types::Error::internal)?;
        let catalog = self.cluster().act(table, None, Action::KillMutation { id })?;
        let mutations = self.cluster().mutations(&catalog)?;
        let lives = mutations
            .iter()
            .any(|line| (line.report.table, line.report.id) == (table, id) && !line.report.parts_to_do.is_empty());
        Ok(if lives { "cant_cancel" } else { "finished" })
    }
}
