//! Planning and running the queries inside any statement, with the cluster as the host of their plans.

mod dictionaries;
mod forced_projections;
mod inline_data;
mod sources;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub(crate) use dictionaries::{default_row, reload};
pub(crate) use forced_projections::check_forced_projections;
pub(crate) use inline_data::null_columns;
use parking_lot::Mutex;
use tally_cluster::ReadOptions;
use tally_exec::{Host, Pipeline, QueryContext, ShippedTable, Stream};
use tally_plan::dictionary::Dictionary;
use tally_plan::{Expr, Plan, SetSource, TableId};
use tally_planner::{Binding, Destination, Layout, LookupTable, Statistics, Table as Relation};
use tally_sql::ast::{self, ColumnDecl, Query, TableName, TableSource};
use tally_types::{Block, Reservation, Result, Schema, Settings};

use crate::catalog::CatalogView;
use crate::environment::Environment;
use crate::syntax::select_from;
use crate::system;
use crate::table::{Binder, Table, declaration_of};

/// The id of the `Plan::Input` from which a materialized view reads an insert's rows. Files count up from zero.
const INSERTED_ROWS: u32 = u32::MAX;

/// Plans and runs queries for one statement. It only reads: whoever holds just this can change no table.
#[derive(Clone)]
pub(crate) struct QueryRunner<'a> {
    env: Environment<'a>,
    /// While a materialized view is planned or run for an insert.
    inserted: Option<Arc<InsertedRows>>,
    /// While a materialized view is populated: that view.
    pinned_for: Option<TableId>,
}

impl<'a> QueryRunner<'a> {
    pub fn new(env: &Environment<'a>) -> Self {
        QueryRunner { env: env.clone(), inserted: None, pinned_for: None }
    }

    /// A runner whose queries find only an insert's rows in the table that those go to.
    pub fn over_inserted(env: &Environment<'a>, rows: Arc<InsertedRows>) -> Self {
        QueryRunner { inserted: Some(rows), ..QueryRunner::new(env) }
    }

    /// A runner whose queries read a view's source as it was when the view was created.
    pub fn pinned_for(env: &Environment<'a>, view: TableId) -> Self {
        QueryRunner { pinned_for: Some(view), ..QueryRunner::new(env) }
    }

    pub fn catalog(&self) -> &CatalogView {
        &self.env.catalog
    }

    /// A share of the statement's memory.
    pub fn reserve(&self) -> Reservation {
        self.env.ctx.memory.reserve()
    }

    /// A query's logical plan, and its result's columns. Its earlier stages, such as scalar subqueries, run now.
    pub fn plan(&self, query: &Query) -> Result<(Plan, Schema)> {
        self.plan_stored(query, Destination::None)
    }

    /// As [`plan`](Self::plan), for a query whose results a table will store.
    pub fn plan_stored(&self, query: &Query, destination: Destination) -> Result<(Plan, Schema)> {
        self.env.only_shard()?;
        let planned = self.bind_with_stages(&|binding| binding.query(query, destination))?;
        Ok((planned.plan, planned.schema))
    }

    /// The lines of EXPLAIN. Nothing runs, not even a stage.
    pub fn explain(&self, query: &Query, statistics: &Statistics) -> Result<Vec<String>> {
        self.env.only_shard()?;
        let outline = Binding::new(self, self.settings()).outline(query)?;
        Ok(self.with_layout(|layout| tally_planner::explain(outline, layout, statistics)))
    }

    /// The columns of `SELECT * FROM source`.
    pub fn columns_of(&self, source: TableSource) -> Result<Vec<ColumnDecl>> {
        let (_, fields) = self.plan(&select_from(source, vec![ast::Expr::star()], None))?;
        Ok(fields.iter().map(declaration_of).collect())
    }

    /// Optimises a logical plan, and splits it over the shards.
    pub fn prepare(&self, plan: Plan) -> Plan {
        let mut prepared = self.with_layout(|layout| tally_planner::prepare(plan, layout));
        system::skip_unread_sizes(&mut prepared);
        prepared
    }

    fn with_layout<T>(&self, work: impl FnOnce(Layout) -> T) -> T {
        let snapshot = &self.env.catalog.snapshot;

        // A shard that cannot say will fail the query in its own way.
        let ask_shards = |table| self.env.cluster.is_placed(snapshot, table).unwrap_or(false);
        let is_placed = |table| *self.env.placed.lock().entry(table).or_insert_with(|| ask_shards(table));

        let shard_count = snapshot.topology.shard_count();
        work(Layout { shard_count, settings: &self.env.ctx.settings, is_placed: &is_placed })
    }

    /// Starts a logical plan.
    pub fn open(&self, plan: Plan) -> Result<Pipeline> {
        self.open_prepared(self.prepare(plan), &self.env.ctx)
    }

    /// Starts a plan that [`prepare`](Self::prepare) gave.
    pub fn open_prepared(&self, mut plan: Plan, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
        plan.visit_lookups(&mut |lookup| self.load_lookup(lookup))?;
        tally_exec::execute(plan, self, ctx)
    }

    /// Runs a logical plan to its end, as a subquery.
    pub fn collect(&self, plan: Plan) -> Result<Vec<Block>> {
        let ctx = self.env.ctx.for_subquery();
        let held = Mutex::new(self.env.ctx.memory.reserve());

        let pipeline = self.open_prepared(self.prepare(plan), &ctx)?;
        Ok(pipeline.collect(&ctx, |block| held.lock().grow(block.byte_size()))?.blocks)
    }

    /// Runs the subqueries of a bound expression's INs, leaving constant sets, and loads its dictionaries.
    pub fn resolve_sets(&self, expr: &mut Expr, held: &mut Reservation) -> Result<()> {
        expr.visit_sets(&mut |set| {
            if let SetSource::Query { plan, .. } = set {
                **plan = self.prepare(std::mem::take(&mut **plan));
            }
            Ok(())
        })?;
        expr.visit_lookups(&mut |lookup| self.load_lookup(lookup))?;
        tally_exec::resolve_sets(expr, self, &self.env.ctx, held)
    }
}

impl Binder for QueryRunner<'_> {
    fn settings(&self) -> &Settings {
        &self.env.ctx.settings
    }

    fn run_stage(&self, plan: Plan) -> Result<Vec<Block>> {
        self.collect(plan)
    }

    fn load_dictionary(&self, table: TableId) -> Result<Arc<Dictionary>> {
        dictionaries::for_statement(&self.env, table)
    }

    fn with_settings(&self, settings: Settings) -> Self {
        QueryRunner {
            env: self.env.with_settings(settings),
            inserted: self.inserted.clone(),
            pinned_for: self.pinned_for,
        }
    }
}

impl tally_planner::Catalog for QueryRunner<'_> {
    fn current_database(&self) -> String {
        self.env.catalog.database.clone()
    }

    fn current_user(&self) -> String {
        self.env.session.user.clone()
    }

    fn table(&self, name: &TableName) -> Result<Relation> {
        sources::named(self, name)
    }

    fn table_function(&self, name: &str, args: &[ast::Expr]) -> Result<Relation> {
        sources::table_function(self, name, args)
    }

    fn dictionary(&self, name: &TableName) -> Result<LookupTable> {
        self.catalog().dictionary(name)?.lookup_table()
    }

    fn join_table(&self, name: &TableName) -> Result<LookupTable> {
        let table = self.catalog().table(name)?;
        table.check_joinable()?;
        table.lookup_table()
    }

    fn parameter(&self, name: &str) -> Option<String> {
        self.env.parameters.get(name).cloned()
    }
}

impl Host for QueryRunner<'_> {
    fn input(&self, id: u32, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        match &self.inserted {
            Some(inserted) if id == INSERTED_ROWS => Ok(inserted.read()),
            _ if dictionaries::INPUT_IDS.contains(&id) => dictionaries::read_input(&self.env, id, ctx),
            _ if system::is_input(id) => system::read_input(&self.env, id),
            _ => self.env.files.read(id, ctx),
        }
    }

    fn gather(
        &self,
        fragment: &Plan,
        shards: &[u32],
        tables: Vec<ShippedTable>,
        ctx: &Arc<QueryContext>,
    ) -> Result<Vec<Stream>> {
        let env = &self.env;
        let snapshot = &env.catalog.snapshot;
        let shard_count = snapshot.topology.shard_count();

        let placed = env
            .placed
            .lock()
            .iter()
            .filter(|(_, is_placed)| **is_placed)
            .map(|(&table, _)| (table, snapshot.placement_mark(table, shard_count)))
            .collect();
        let options = ReadOptions {
            placed,
            catalog_version: snapshot.version,
            query_id: env.process.identity.query_id.clone(),
            pinned_for: self.pinned_for,
            shard_memory_bytes: env.process.shard_memory_bytes.clone(),
        };
        env.cluster.gather(fragment, shards, tables, &options, ctx)
    }
}

/// The rows that a materialized view's query finds wherever it names its source.
pub(crate) struct InsertedRows {
    source: TableName,
    /// The table that stores the source's rows.
    table: Table,
    blocks: Vec<Block>,
    was_read: AtomicBool,
}

impl InsertedRows {
    pub fn new(source: &TableName, table: &Table, blocks: &[Block]) -> Arc<Self> {
        Arc::new(InsertedRows {
            source: source.clone(),
            table: table.clone(),
            blocks: blocks.to_vec(),
            was_read: false.into(),
        })
    }

    /// Whether any plan has read them, as an earlier stage does before its query has a plan.
    pub fn was_read(&self) -> bool {
        self.was_read.load(Relaxed)
    }

    fn read(&self) -> Vec<Stream> {
        self.was_read.store(true, Relaxed);
        Pipeline::from_blocks(self.blocks.clone()).streams
    }
}
