//! A table that an insert writes to, with the tree of materialized views that follow it.

use std::collections::{BTreeMap, BTreeSet};

use tally_plan::{Expr, Placement, Plan, TableId};
use tally_planner::Destination;
use tally_sql::ast::TableName;
use tally_types::{Block, Error, Field, Result, Schema, bail};

use super::{Batch, Filler};
use crate::environment::Environment;
use crate::fitting::without_surplus_fraction;
use crate::query::{InsertedRows, QueryRunner};
use crate::table::{Kind, Table, field_of, is_ephemeral, is_stored, source_of};

/// Views see this many rows at a time, or the whole of a shard's share if that is smaller.
const VIEW_INPUT_ROWS: usize = 1 << 20;
const VIEW_INPUT_BYTES: usize = 32 << 20;
const MOST_VIEWS: usize = 1000;

/// The cluster's side of an insert, and what has gone to it.
pub(super) struct Writer {
    pub insert: tally_cluster::Insert,
    pub shards: BTreeSet<u32>,
    pub rows: u64,
}

impl Writer {
    pub fn new(insert: tally_cluster::Insert) -> Self {
        Writer { insert, shards: BTreeSet::new(), rows: 0 }
    }
}

/// Where rows of one shape go: a table, and the views that follow it.
pub(super) struct Target {
    pub filler: Filler,
    id: TableId,
    keeps_rows: bool,
    is_on_first_shard: bool,
    views: Vec<FedView>,
    /// For each shard, the rows that the views have yet to see.
    pending: BTreeMap<u32, PendingRows>,
}

#[derive(Default)]
struct PendingRows {
    blocks: Vec<Block>,
    rows: usize,
    bytes: usize,
}

/// A materialized view, planned for one insert.
struct FedView {
    table: Table,
    source: TableName,
    /// The table that stores the source's rows.
    stored: Table,
    /// Prepared. There is none if a subquery reads the inserted rows, so that each run needs its own.
    plan: Option<Plan>,
    target: Target,
}

impl Target {
    pub fn new(env: &Environment, table: Table, fields: &[Field], with_views: bool) -> Result<Target> {
        Target::plan(env, table, fields, with_views.then_some(&[]), &mut 0)
    }

    /// `upstream` is the tables that the rows have come through, or nothing if views are to be left out.
    fn plan(
        env: &Environment,
        table: Table,
        fields: &[Field],
        upstream: Option<&[TableId]>,
        view_count: &mut usize,
    ) -> Result<Target> {
        let (passed, stored) = env.catalog.write_path(table)?;
        let mut target = Target {
            filler: Filler::behind(&QueryRunner::new(env), &passed, &stored, fields)?,
            id: stored.entry.id,
            keeps_rows: stored.kind() != Kind::Null,
            is_on_first_shard: stored.schema()?.placement == Placement::FirstShard,
            views: Vec::new(),
            pending: BTreeMap::new(),
        };

        let Some(upstream) = upstream else { return Ok(target) };
        if upstream.contains(&target.id) {
            bail!(TOO_DEEP_RECURSION, "Materialized views lead from {} back to itself", stored.name());
        }
        let upstream = [upstream, &[target.id]].concat();

        for source in passed.iter().chain([&stored]) {
            for view in env.catalog.views_of(source.name())? {
                *view_count += 1;
                if *view_count > MOST_VIEWS {
                    bail!(TOO_BIG_AST, "One insert may feed at most {MOST_VIEWS} materialized views");
                }
                let name = view.name().clone();
                let planned = FedView::new(env, view, source.name(), &stored, &upstream, view_count);
                target.views.push(planned.map_err(|error| in_view(&name, error))?);
            }
        }
        Ok(target)
    }

    /// This table, and then each other that its views reach.
    pub fn table_ids(&self) -> Vec<TableId> {
        let others: BTreeSet<_> = self.views.iter().flat_map(|view| view.target.table_ids()).collect();
        [self.id].into_iter().chain(others).collect()
    }

    /// Takes whole rows that belong on `shard`. What views make of them stays there, so it commits with them.
    pub fn write(&mut self, env: &Environment, writer: &mut Writer, shard: u32, block: Block) -> Result<()> {
        if block.is_empty() {
            return Ok(());
        }

        let shard = if self.is_on_first_shard { 1 } else { shard };
        if self.keeps_rows {
            writer.shards.insert(shard);
            writer.rows += block.rows as u64;
            writer.insert.write(shard, self.id, block.clone())?;
        }

        if self.views.is_empty() {
            return Ok(());
        }
        let pending = self.pending.entry(shard).or_default();
        pending.rows += block.rows;
        pending.bytes += block.byte_size();
        pending.blocks.push(block);
        if pending.rows < VIEW_INPUT_ROWS && pending.bytes < VIEW_INPUT_BYTES {
            return Ok(());
        }
        let blocks = std::mem::take(pending).blocks;
        self.feed(env, writer, shard, &blocks)
    }

    /// Gives the views the rows that are still held.
    pub fn finish(&mut self, env: &Environment, writer: &mut Writer) -> Result<()> {
        for (shard, pending) in std::mem::take(&mut self.pending).into_iter().filter(|(_, pending)| pending.rows > 0) {
            self.feed(env, writer, shard, &pending.blocks)?;
        }

        for view in &mut self.views {
            view.target.finish(env, writer)?;
        }
        Ok(())
    }

    fn feed(&mut self, env: &Environment, writer: &mut Writer, shard: u32, blocks: &[Block]) -> Result<()> {
        for view in &mut self.views {
            view.feed(env, writer, shard, blocks).map_err(|error| in_view(view.table.name(), error))?;
        }
        Ok(())
    }
}

impl FedView {
    fn new(
        env: &Environment,
        table: Table,
        source: &TableName,
        stored: &Table,
        upstream: &[TableId],
        view_count: &mut usize,
    ) -> Result<FedView> {
        let env = &env.for_view(&table)?;
        let no_rows = InsertedRows::new(source, stored, &[]);
        let (plan, fields) = FedView::plan(&QueryRunner::over_inserted(env, no_rows.clone()), &table)?;

        let target = Target::plan(env, table.clone(), &fields, Some(upstream), view_count)?;
        let plan = (!no_rows.was_read()).then_some(plan);
        Ok(FedView { table, source: source.clone(), stored: stored.clone(), plan, target })
    }

    fn plan(runner: &QueryRunner, view: &Table) -> Result<(Plan, Schema)> {
        let (plan, fields) = plan_feeding(runner, view)?;
        Ok((runner.prepare(plan), fields))
    }

    fn feed(&mut self, env: &Environment, writer: &mut Writer, shard: u32, blocks: &[Block]) -> Result<()> {
        let env = &env.for_view(&self.table)?;
        let runner = QueryRunner::over_inserted(env, InsertedRows::new(&self.source, &self.stored, blocks));
        let plan = match &self.plan {
            Some(plan) => plan.clone(),
            None => FedView::plan(&runner, &self.table)?.0,
        };

        for block in runner.open_prepared(plan, &env.ctx.for_subquery())?.into_stream().0 {
            let rows = self.target.filler.fill(&runner, &Batch { block: block?, omitted: Vec::new() })?;
            self.target.write(env, writer, shard, rows)?;
        }
        Ok(())
    }
}

fn in_view(name: &TableName, error: Error) -> Error {
    error.context(format!("In materialized view {name}"))
}

/// Plans a materialized view's query, keeping the results for which its table has columns of the same names.
pub(crate) fn plan_feeding(runner: &QueryRunner, view: &Table) -> Result<(Plan, Schema)> {
    let query = view.create.query.as_ref().ok_or_else(|| Error::internal("a view has no query"))?;
    let stored = runner.catalog().write_path(view.clone())?.1;
    let columns: Schema = stored.create.columns.iter().map(field_of).collect();
    let (plan, results) = runner.plan_stored(query, Destination::ByName(&columns))?;

    let mut exprs = Vec::new();
    let mut fields = Vec::new();
    stored.schema()?;
    for column in stored.create.columns.iter().filter(|column| is_stored(column) || is_ephemeral(column)).map(field_of)
    {
        if let Some(index) = results.iter().position(|result| result.name == column.name) {
            let mut value = Expr::column(index, results[index].data_type.clone());
            if view.query_cuts_fractions() {
                value = without_surplus_fraction(value, &column.data_type);
            }
            fields.push(Field::new(&column.name, value.data_type.clone()));
            exprs.push(value);
        }
    }
    Ok((plan.project(exprs), fields))
}

/// Fails if an insert into a materialized view's source could not be planned, as when views form a cycle.
///
/// `is_new` is false when a view's query changes. It may then gain a result before its table gains the column.
pub(crate) fn check_feeding(env: &Environment, view: &Table, is_new: bool) -> Result<()> {
    let stored = env.catalog.write_path(view.clone())?.1;
    stored.schema()?;

    let runner = QueryRunner::new(&env.for_view(view)?);
    if let Some(query) = &view.create.query {
        let (_, results) = runner.plan(query)?;

        // While a column has no result, one without a column may be its misspelling.
        let has_result = |name: &str| results.iter().any(|result| result.name == name);
        let fills_all = stored.create.columns.iter().all(|column| column.default.is_some() || has_result(&column.name));
        if is_new || !fills_all {
            for result in &results {
                let column = stored.column(&result.name);
                column.map_err(|error| error.context("Name each result after its column, with AS"))?;
            }
        }
    }

    if !view.follows_inserts() {
        return Ok(());
    }
    match env.catalog.find(&source_of(&view.create)?)? {
        Some(source) if env.catalog.stored_table(source.name()).is_ok() => check_insertable(env, source),
        _ => Ok(()),
    }
}

/// Fails if the views that follow a table could not take its rows.
pub(crate) fn check_insertable(env: &Environment, table: Table) -> Result<()> {
    Target::new(env, table, &[], true).map(drop)
}
