//! Planning and running queries, with the cluster as the host of their plans.

use std::sync::Arc;

use tally_cluster::{PruningReport, ReadOptions};
use tally_exec::{Host, Pipeline, QueryContext, ShippedTable, Stream};
use tally_plan::{Expr, ExprKind, Plan, Scan, SetSource};
use tally_planner::{Destination, Layout};
use tally_sql::ast::{self, Query, TableSource};
use tally_types::{DataType, Field, Reservation, Result, Schema, Value};

use crate::output::Output;
use crate::run::Run;
use crate::sources::positional_columns;

/// The id of the `Plan::Input` from which a materialized view reads an insert's rows. Files count up from zero.
pub(crate) const INSERTED_ROWS: u32 = u32::MAX;

impl Run<'_> {
    pub fn select(&self, query: &Query, output: &mut Output) -> Result<()> {
        let (plan, schema) = self.plan(&without_settings(query))?;
        output.pipeline(schema, self.open(plan)?, has_limit(query))
    }

    pub fn explain(&self, query: &Query, output: &mut Output) -> Result<()> {
        let note = |scan: &Scan, shards: &[u32]| Some(self.pruning(scan, shards).unwrap_or_else(|error| error.message));
        let lines = tally_planner::explain(&self.prepare(self.plan(&without_settings(query))?.0), &note);
        output.strings(&["explain"], &lines.into_iter().map(|line| vec![line.into()]).collect::<Vec<_>>())
    }

    /// How much of its table the indexes leave a scan to read, without running its subqueries.
    fn pruning(&self, scan: &Scan, shards: &[u32]) -> Result<String> {
        let is_subquery = |node: &Expr| matches!(node.kind, ExprKind::In { set: SetSource::Query { .. }, .. });
        let known = |filter: &Option<Expr>| {
            let conditions = filter.iter().flat_map(Expr::conjuncts).filter(|condition| !condition.any(&is_subquery));
            Expr::conjunction(conditions.cloned().collect())
        };
        let scan = Scan { prewhere: known(&scan.prewhere), filter: known(&scan.filter), ..scan.clone() };
        let PruningReport { parts, selected_parts, granules, selected_granules } =
            self.cluster().explain(&self.catalog, &scan, shards, &self.ctx)?;
        Ok(format!("Reads {selected_parts} of {parts} parts, {selected_granules} of {granules} granules"))
    }

    /// A query's logical plan, and its result's columns.
    pub fn plan(&self, query: &Query) -> Result<(Plan, Schema)> {
        self.only_shard()?;
        tally_planner::plan_select(query, self, &self.ctx.settings).map(|planned| (planned.plan, planned.schema))
    }

    /// As [`plan`](Self::plan), for a query whose results a table will store.
    pub fn plan_stored(&self, query: &Query, destination: Destination) -> Result<(Plan, Schema)> {
        self.only_shard()?;
        let planned = tally_planner::plan_stored_select(query, destination, self, &self.ctx.settings)?;
        Ok((planned.plan, planned.schema))
    }

    pub fn prepare(&self, plan: Plan) -> Plan {
        // A shard that cannot say will fail the query in its own way.
        let ask = |table| self.cluster().is_placed(&self.catalog, table).unwrap_or(false);
        let is_placed = |table| *self.placed.lock().entry(table).or_insert_with(|| ask(table));
        let (shard_count, settings) = (self.catalog.topology.shard_count(), &self.ctx.settings);
        tally_planner::prepare(plan, Layout { shard_count, settings, is_placed: &is_placed })
    }

    /// Starts a logical plan.
    pub fn open(&self, plan: Plan) -> Result<Pipeline> {
        self.open_prepared(self.prepare(plan), &self.ctx)
    }

    pub fn open_prepared(&self, plan: Plan, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
        tally_exec::execute(plan, self, ctx)
    }

    /// An expression over the positions of `fields`.
    pub fn bind(&self, expr: &ast::Expr, fields: &[Field]) -> Result<Expr> {
        tally_planner::bind(expr, &positional_columns(fields), self, &self.ctx.settings)
    }

    pub fn constant(&self, expr: &ast::Expr) -> Result<(Value, DataType)> {
        tally_planner::constant(expr, self, &self.ctx.settings)
    }

    /// Runs the subqueries of a bound expression's INs, leaving constant sets.
    pub fn resolve_sets(&self, expr: &mut Expr, held: &mut Reservation) -> Result<()> {
        expr.visit_sets(&mut |set| {
            if let SetSource::Query { plan, .. } = set {
                **plan = self.prepare(std::mem::take(&mut **plan));
            }
            Ok(())
        })?;
        tally_exec::resolve_sets(expr, self, &self.ctx, held)
    }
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

impl Host for Run<'_> {
    fn input(&self, id: u32, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        match self.inserted.as_ref().filter(|_| id == INSERTED_ROWS) {
            Some(inserted) => Ok(inserted.read()),
            None => self.files.read(id, ctx),
        }
    }

    fn gather(
        &self,
        fragment: &Plan,
        shards: &[u32],
        tables: Vec<ShippedTable>,
        ctx: &Arc<QueryContext>,
    ) -> Result<Vec<Stream>> {
        let shard_count = self.catalog.topology.shard_count();
        let options = ReadOptions {
            placed: self
                .placed
                .lock()
                .iter()
                .filter(|(_, is_placed)| **is_placed)
                .map(|(&table, _)| (table, self.catalog.placement_mark(table, shard_count)))
                .collect(),
            catalog_version: self.catalog.version,
            query_id: self.process.identity.query_id.clone(),
            pinned_for: self.pinned_for,
            shard_memory_bytes: self.process.shard_memory_bytes.clone(),
        };
        self.cluster().gather(fragment, shards, tables, &options, ctx)
    }
}
