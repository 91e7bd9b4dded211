//! Planning and running queries, with the cluster as the host of their plans.

use std::sync::Arc;

use tally_cluster::ReadOptions;
use tally_exec::{Host, Pipeline, QueryContext, ShippedTable, Stream};
use tally_plan::{Expr, Plan, SetSource};
use tally_sql::ast::{self, Query, TableSource};
use tally_types::{Block, DataType, Field, Reservation, Result, Schema, Value};

use crate::output::Output;
use crate::run::Run;
use crate::sources::positional_columns;

/// The id of the `Plan::Input` from which a materialized view reads an insert's rows. Files count up from zero.
pub(crate) const INSERTED_ROWS: u32 = u32::MAX;

impl Run<'_> {
    pub fn select(&self, query: &Query, output: &mut Output) -> Result<()> {
        let (plan, schema) = self.plan(query)?;
        output.pipeline(schema, self.open(plan)?, has_limit(query))
    }

    pub fn explain(&self, query: &Query, output: &mut Output) -> Result<()> {
        let lines = tally_planner::explain(&self.prepare(self.plan(query)?.0));
        output.strings(&["explain"], &lines.into_iter().map(|line| vec![line.into()]).collect::<Vec<_>>())
    }

    /// A query's logical plan, and its result's columns.
    pub fn plan(&self, query: &Query) -> Result<(Plan, Schema)> {
        self.only_shard()?;
        tally_planner::plan_select(query, self, &self.ctx.settings).map(|planned| (planned.plan, planned.schema))
    }

    pub fn prepare(&self, plan: Plan) -> Plan {
        tally_planner::prepare(plan, &self.catalog.topology.shard_numbers())
    }

    /// Starts a logical plan.
    pub fn open(&self, plan: Plan) -> Result<Pipeline> {
        self.open_prepared(self.prepare(plan), &[], &self.ctx)
    }

    pub fn open_prepared(&self, plan: Plan, inserted: &[Block], ctx: &Arc<QueryContext>) -> Result<Pipeline> {
        tally_exec::execute(plan, &ClusterHost { run: self, inserted }, ctx)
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
        tally_exec::resolve_sets(expr, &ClusterHost { run: self, inserted: &[] }, &self.ctx, held)
    }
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

struct ClusterHost<'a> {
    run: &'a Run<'a>,
    inserted: &'a [Block],
}

impl Host for ClusterHost<'_> {
    fn input(&self, id: u32, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        match id {
            INSERTED_ROWS => Ok(Pipeline::from_blocks(self.inserted.to_vec()).streams),
            file => self.run.files.read(file, ctx),
        }
    }

    fn gather(
        &self,
        fragment: &Plan,
        shards: &[u32],
        tables: Vec<ShippedTable>,
        ctx: &Arc<QueryContext>,
    ) -> Result<Vec<Stream>> {
        let options = ReadOptions {
            catalog_version: self.run.catalog.version,
            query_id: self.run.process.identity.query_id.clone(),
            pinned_for: self.run.pinned_for,
            shard_memory_bytes: self.run.process.shard_memory_bytes.clone(),
        };
        self.run.cluster().gather(fragment, shards, tables, &options, ctx)
    }
}
