//! Loading dictionaries and Join tables: when a load is out of date, and how its source is read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tally_cluster::now_ms;
use tally_exec::{Pipeline, QueryContext, Stream};
use tally_plan::dictionary::Dictionary;
use tally_plan::{Expr, Plan, Scan, TableId};
use tally_sql::ast::{self, Query, TableName, TableSource};
use tally_types::{Block, Column, Error, Field, Result, Settings, Value, bail};

use super::QueryRunner;
use crate::catalog::CatalogView;
use crate::dictionaries::{Failures, Load, LoadState, Slot};
use crate::environment::Environment;
use crate::session::{Role, Session};
use crate::settings::set_all;
use crate::syntax::select_from;
use crate::table::{Binder, DictionaryModel, Kind, Lifetime, Table, property};

/// The ids of the `Plan::Input`s that read dictionaries, between those of shipped tables and of system tables.
pub(super) const INPUT_IDS: Range<u32> = 1 << 29..1 << 30;

/// How many dictionaries may each be read by the source of the next.
const MOST_NESTED_LOADS: usize = 8;
/// After a failed reload, the load before it serves for this long before the next attempt.
const RETRY_INTERVAL: Duration = Duration::from_secs(5);
const WAITING_STEP: Duration = Duration::from_millis(50);

/// The plan that gives the rows of a dictionary, in the order of its shape's fields. It is loaded when that runs.
pub(super) fn rows_plan(env: &Environment, table: &Table) -> Result<Plan> {
    let types = table.lookup_table()?.shape.fields.into_iter().map(|field| field.data_type).collect();
    let mut inputs = env.used_dictionaries.inputs.lock();
    inputs.push(table.entry.id);
    Ok(Plan::Input { id: INPUT_IDS.start + inputs.len() as u32 - 1, types })
}

pub(super) fn read_input(env: &Environment, id: u32, ctx: &QueryContext) -> Result<Vec<Stream>> {
    let table = env.used_dictionaries.inputs.lock().get((id - INPUT_IDS.start) as usize).copied();
    let rows = for_statement(env, table.ok_or_else(|| Error::internal("an unknown dictionary"))?)?.rows();
    ctx.record_read(rows.rows, rows.byte_size())?;
    Ok(Pipeline::from_blocks(tally_exec::pieces(rows, ctx.settings.block_rows()).collect()).streams)
}

/// The load that this statement uses.
pub(super) fn for_statement(env: &Environment, id: TableId) -> Result<Arc<Dictionary>> {
    if let Some(used) = env.used_dictionaries.loads.lock().get(&id) {
        return Ok(used.clone());
    }

    let table = env.catalog.table_by_id(id)?;
    let slot = env.dictionaries.slot(id, &env.catalog.snapshot);
    slot.state.lock().uses += 1;

    let dictionary = Loader::new(env, &table, &slot)?.current()?;
    Ok(env.used_dictionaries.loads.lock().entry(id).or_insert(dictionary).clone())
}

/// Loads a dictionary now. If that fails, the load before it goes on serving.
pub(crate) fn reload(env: &Environment, table: &Table) -> Result<()> {
    let slot = env.dictionaries.slot(table.entry.id, &env.catalog.snapshot);
    Loader::new(env, table, &slot)?.load().map(drop)
}

/// Keeps one slot up to date.
struct Loader<'a> {
    env: &'a Environment<'a>,
    table: &'a Table,
    slot: &'a Slot,
    lifetime: Lifetime,
    /// A load from an older catalog than this is out of date.
    least_version: u64,
    source_rows: u64,
}

impl<'a> Loader<'a> {
    fn new(env: &'a Environment<'a>, table: &'a Table, slot: &'a Slot) -> Result<Self> {
        if env.loading.contains(&table.entry.id) || env.loading.len() >= MOST_NESTED_LOADS {
            bail!(TOO_DEEP_RECURSION, "The source of {} reads too many dictionaries, or itself", table.name());
        }

        // Only an insert changes a Join table without changing the catalog, and it changes the number of rows.
        if table.kind() == Kind::Join {
            let source_rows = as_creator(env, table, &count_rows(table))?;
            let least_version = env.catalog.snapshot.version;
            return Ok(Loader { env, table, slot, lifetime: Lifetime::Unlimited, least_version, source_rows });
        }

        let reloaded_at = table.entry.properties.get(property::RELOADED_AT);
        let least_version = reloaded_at.map_or(Ok(0), |version| version.parse()).map_err(Error::internal)?;
        Ok(Loader { env, table, slot, lifetime: table.dictionary()?.lifetime, least_version, source_rows: 0 })
    }

    fn current(&self) -> Result<Arc<Dictionary>> {
        if self.lifetime == Lifetime::Statement {
            return self.load();
        }

        let mut turn = None;
        loop {
            let state = self.slot.state.lock().clone();
            let valid = state.load.as_ref().filter(|load| self.is_valid(load));
            if let Some(load) = valid.filter(|load| !self.has_expired(load)).or(self.standing_in(&state)) {
                return Ok(load.dictionary.clone());
            }

            // A load inside another never waits: two statements could each wait for the other's.
            if turn.is_some() || !self.env.loading.is_empty() {
                return self.load().or_else(|error| {
                    let state = self.slot.state.lock();
                    self.standing_in(&state).map(|load| load.dictionary.clone()).ok_or(error)
                });
            }

            // While another statement renews a load that has merely expired, that load serves.
            turn = self.slot.loading.try_lock_for(if valid.is_some() { Duration::ZERO } else { WAITING_STEP });
            if let (None, Some(load)) = (&turn, valid) {
                return Ok(load.dictionary.clone());
            }
            self.env.ctx.check()?;
        }
    }

    fn is_valid(&self, load: &Load) -> bool {
        load.catalog_version >= self.least_version && load.source_rows == self.source_rows
    }

    fn has_expired(&self, load: &Load) -> bool {
        matches!(self.lifetime, Lifetime::For(lifetime) if load.started.elapsed() >= lifetime)
    }

    /// A dictionary's last good load, if an attempt to replace it has just failed. A Join table is never stale.
    fn standing_in<'s>(&self, state: &'s LoadState) -> Option<&'s Load> {
        let failures = state.failures.as_ref().filter(|_| self.table.is_dictionary())?;
        let is_recent = failures.at.elapsed() < RETRY_INTERVAL && failures.catalog_version >= self.least_version;
        state.load.as_ref().filter(|_| is_recent)
    }

    /// Reads the source, and records the outcome.
    fn load(&self) -> Result<Arc<Dictionary>> {
        let env = self.env;
        let catalog_version = env.catalog.snapshot.version;
        let started = Instant::now();
        let started_ms = now_ms();
        let id = env.dictionaries.next_load_id();

        let outcome = as_creator(env, self.table, &|runner| {
            let shape = self.table.lookup_table()?.shape;
            let blocks = read_source(runner, self.table, &shape.fields)?;
            Dictionary::new(id, shape, blocks, &env.options.memory).map(Arc::new)
        });

        // That this statement was stopped says nothing of the dictionary.
        env.ctx.check()?;
        let outcome = outcome.map_err(|error| error.context(format!("While loading {}", self.table.name())));

        let mut state = self.slot.state.lock();
        match &outcome {
            Ok(dictionary) => {
                state.failures = None;
                if self.lifetime != Lifetime::Statement
                    && state.load.as_ref().is_none_or(|last| last.started <= started)
                {
                    state.load = Some(Load {
                        dictionary: dictionary.clone(),
                        catalog_version,
                        source_rows: self.source_rows,
                        started,
                        started_ms,
                        duration: started.elapsed(),
                    });
                }
            }
            Err(error) => {
                tracing::warn!(%error, "a dictionary could not be loaded");
                let count = 1 + state.failures.as_ref().map_or(0, |failures| failures.count);
                state.failures = Some(Failures { last: error.clone(), at: Instant::now(), catalog_version, count });
            }
        }
        outcome
    }
}

/// Runs queries for a load. All users share the load, so nothing of the statement that happens to cause it may shape
/// it: not its rights, its settings, its parameters or its temporary tables. It can only stop the work.
fn as_creator<T>(env: &Environment, table: &Table, work: &dyn Fn(&QueryRunner) -> Result<T>) -> Result<T> {
    let creator = table.entry.properties.get(property::CREATOR).map_or("", String::as_str);
    let session = Session::new(creator, Role::ReadOnly, None);

    let mut settings = Settings::default();
    let mut database = table.database().to_string();
    if table.is_dictionary() {
        let model = table.dictionary()?;
        set_all(&mut settings, &model.declared.settings)?;
        database = model.source_text("DB").unwrap_or(database);
    }
    let mut ctx = QueryContext::new(settings, &env.options.memory, &env.options.temp_dir);
    ctx.cancellation = env.ctx.cancellation.clone();

    let loading = [env.loading, &[table.entry.id]].concat();
    work(&QueryRunner::new(&Environment {
        session: &session,
        parameters: &BTreeMap::new(),
        external_tables: &[],
        loading: &loading,
        is_in_view: false,
        catalog: CatalogView { database, ..env.catalog.clone() },
        ctx: Arc::new(ctx),
        ..env.clone()
    }))
}

/// All the stored rows of a Join table, with the names of their columns.
fn scan_of(table: &Table) -> Result<(Plan, Vec<Field>)> {
    let schema = table.schema()?;
    let columns = schema.columns.iter().map(|column| column.id).collect();
    let fields = schema.columns.iter().map(|column| Field::new(&column.name, column.data_type.clone())).collect();
    let scan = Scan { table: schema.clone(), columns, prewhere: None, filter: None, is_final: false, shard: None };
    Ok((Plan::Scan(scan), fields))
}

fn count_rows(table: &Table) -> impl Fn(&QueryRunner) -> Result<u64> {
    |runner| {
        let blocks = runner.collect(scan_of(table)?.0.project(Vec::new()))?;
        Ok(blocks.iter().map(|block| block.rows as u64).sum())
    }
}

/// The rows of a source as `fields`, and then a row of their defaults.
fn read_source(runner: &QueryRunner, table: &Table, fields: &[Field]) -> Result<Vec<Block>> {
    if table.kind() == Kind::Join {
        let (mut plan, stored) = scan_of(table)?;
        let keys = &fields[..table.lookup_table()?.shape.key_count];
        for (column, field) in plan.columns().into_iter().zip(&stored) {
            if field.data_type.is_nullable() && keys.iter().any(|key| key.name == field.name) {
                plan = plan.filter(Expr::call("isNotNull", vec![column], tally_types::DataType::UInt8));
            }
        }

        let mut blocks = runner.collect(fitted(runner, plan, &stored, fields)?)?;
        blocks.push(Block::new(fields.iter().map(|field| Column::defaults(&field.data_type, 1)).collect(), 1));
        return Ok(blocks);
    }

    let model = table.dictionary()?;
    let mut blocks = Vec::new();
    if let Some(query) = source_query(&model)? {
        let (plan, results) = runner.plan(&query)?;
        blocks = runner.collect(fitted(runner, plan, &results, fields)?)?;
    }
    blocks.push(default_row(runner, &model)?);
    Ok(blocks)
}

/// None for the source NULL.
fn source_query(model: &DictionaryModel) -> Result<Option<Query>> {
    if let Some(text) = model.source_text("QUERY") {
        // ClickHouse puts the keys that a DIRECT or CACHE layout wants in this place. Here all are read.
        return tally_sql::parse_query(text.replace("{condition}", "1").as_bytes()).map(Some);
    }
    let Some(name) = model.source_text("TABLE") else { return Ok(None) };

    let mut columns = Vec::new();
    for attribute in &model.attributes {
        columns.push(match &attribute.expression {
            Some(expr) => ast::Expr::Alias(Box::new(expr.clone()), attribute.name.clone()),
            None => ast::Expr::name(&attribute.name),
        });
    }
    let filter = model.source_text("WHERE").map(|text| tally_sql::parse_expr(text.as_bytes())).transpose()?;
    Ok(Some(select_from(TableSource::Table(TableName { database: None, name }), columns, filter)))
}

/// A plan's `results` as `fields`: by name if it has all the names, and else by position.
fn fitted(runner: &QueryRunner, plan: Plan, results: &[Field], fields: &[Field]) -> Result<Plan> {
    let by_name = fields.iter().map(|field| results.iter().position(|result| result.name == field.name));
    let positions = match by_name.collect::<Option<Vec<_>>>() {
        Some(positions) => positions,
        None if results.len() == fields.len() => Vec::from_iter(0..fields.len()),
        None => bail!(
            NUMBER_OF_COLUMNS_DOESNT_MATCH,
            "The source gives {} columns, and {} are needed",
            results.len(),
            fields.len()
        ),
    };

    let columns = plan.columns();
    let zone = &runner.settings().session_timezone;
    let fit = |(position, field): (usize, &Field)| columns[position].clone().cast_in(&field.data_type, zone);
    Ok(plan.project(positions.into_iter().zip(fields).map(fit).collect()))
}

/// What each attribute is for a missing key.
pub(crate) fn default_row(binder: &impl Binder, model: &DictionaryModel) -> Result<Block> {
    let mut columns = Vec::new();
    for (attribute, Field { name, data_type }) in model.attributes.iter().zip(&model.shape.fields) {
        let in_attribute = |error: Error| error.context(format!("The DEFAULT of {name}"));
        let given = attribute.default.as_ref().map(|expr| binder.stored_constant(expr, data_type));

        columns.push(match given.transpose().map_err(in_attribute)? {
            // As in ClickHouse, NULL and '' stand for the default of any type that cannot hold them.
            None | Some((Value::Null, _)) => Column::defaults(data_type, 1),
            Some((Value::Str(text), _)) if text.is_empty() && !data_type.base().is_string() => {
                Column::defaults(data_type, 1)
            }
            Some((value, own_type)) => {
                let column = Column::from_values(&own_type, [&value]);
                tally_functions::cast(&column, &own_type, data_type, &binder.settings().session_timezone)
                    .map_err(in_attribute)?
            }
        });
    }
    Ok(Block::new(columns, 1))
}
