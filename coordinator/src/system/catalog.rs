//! System tables about databases and tables.

use std::collections::BTreeMap;

use tally_plan::TableId;
use tally_sql::ast::{Engine, Expr, TableKind};
use tally_types::{Block, Result, Value};

use super::Contents::{Listed, Measured};
use super::measured::parts_if_reachable;
use super::{DISK, SystemRows, SystemTable, array, row, tables_in};
use crate::catalog::{BUILT_IN_DATABASES, DATABASE_COMMENT};
use crate::environment::Environment;
use crate::table::{Kind, Table, property};

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "databases",
        about: "The databases.",
        columns: "name String, engine String, tables UInt64, engine_full String, comment String, is_external UInt8",
        contents: Listed(databases),
    },
    SystemTable {
        name: "tables",
        about: "Tables and views, with the session's temporary tables. `sharding_key` is what places rows, and the \
                dependencies are the materialized views that follow the table. `id` names its folders under \
                `detached` and `shadow`. `data_paths` are within each node's data folder. The sizes count each part \
                once, and are NULL for a table that stores nothing, or while a shard is down.",
        columns: "database String, name String, engine String, is_temporary UInt8, comment String, \
                  create_table_query String, engine_full String, as_select String, partition_key String, \
                  sorting_key String, primary_key String, sampling_key String, sharding_key String, \
                  dependencies_database Array(String), dependencies_table Array(String), id UInt64, \
                  target_database String, target_table String, has_own_data UInt8, data_paths Array(String), \
                  storage_policy String, total_rows Nullable(UInt64), total_bytes Nullable(UInt64), \
                  parts Nullable(UInt64), active_parts Nullable(UInt64), table String ALIAS name",
        contents: Measured { sizes: &["total_rows", "total_bytes", "parts", "active_parts"], list: tables },
    },
    SystemTable {
        name: "detached_tables",
        about: "The tables that DETACH TABLE has hidden.",
        columns: "database String, table String",
        contents: Listed(detached_tables),
    },
];

/// A database, as listings show it.
pub(super) struct DatabaseInfo {
    pub name: String,
    engine: &'static str,
    table_count: usize,
    comment: String,
}

/// The catalog's databases, and then the built-in ones.
pub(super) fn visible_databases(env: &Environment) -> Vec<DatabaseInfo> {
    let mut databases = Vec::new();
    for (name, database) in &env.catalog.snapshot.databases {
        let comment = database.properties.get(DATABASE_COMMENT).cloned().unwrap_or_default();
        databases.push(DatabaseInfo {
            name: name.clone(),
            engine: "Atomic",
            table_count: database.tables.len(),
            comment,
        });
    }

    for name in BUILT_IN_DATABASES.into_iter().filter(|name| env.catalog.is_built_in(name)) {
        let table_count = tables_in(name).len();
        databases.push(DatabaseInfo { name: name.into(), engine: "System", table_count, comment: String::new() });
    }
    databases
}

fn databases(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for DatabaseInfo { name, engine, table_count, comment } in visible_databases(env) {
        rows.push(row![name, engine, table_count, engine, comment, false]);
    }
    Ok(rows)
}

/// The catalog's attached tables, the session's temporary ones, and the built-in ones.
pub(super) fn visible_tables(env: &Environment) -> Result<Vec<Table>> {
    let mut tables = Vec::new();
    for (database, name, entry) in env.catalog.snapshot.tables() {
        if !entry.detached {
            tables.push(Table::open(database, name, entry)?);
        }
    }

    tables.extend(env.session.temporary_tables.lock().values().map(|temporary| temporary.table.clone()));
    for built_in in super::all(&env.catalog) {
        tables.push(built_in.definition()?);
    }
    Ok(tables)
}

/// The members of a table's keys. A key that it lacks has none.
#[derive(Default)]
pub(super) struct Keys<'t> {
    pub partition: &'t [Expr],
    pub sorting: &'t [Expr],
    pub primary: &'t [Expr],
    pub sampling: &'t [Expr],
}

impl<'t> Keys<'t> {
    pub fn of(table: &'t Table) -> Keys<'t> {
        let Some(engine) = &table.create.engine else { return Keys::default() };
        let members = |key: Option<&'t Expr>| key.map_or(&[][..], Expr::members);
        Keys {
            partition: members(engine.partition_by.as_ref()),
            sorting: members(engine.order_by.as_ref()),
            primary: members(engine.primary_key.as_ref().or(engine.order_by.as_ref())),
            sampling: members(engine.sample_by.as_ref()),
        }
    }
}

fn key_text(members: &[Expr]) -> String {
    members.iter().map(Expr::with_operators).collect::<Vec<_>>().join(", ")
}

/// Whether it keeps rows, in parts or in its session's memory.
pub(super) fn has_own_data(table: &Table) -> bool {
    table.entry.schema.is_some() && table.kind() != Kind::Null
}

/// Whether it keeps rows in parts.
pub(super) fn has_parts(table: &Table) -> bool {
    has_own_data(table) && table.create.kind != TableKind::Temporary
}

#[derive(Clone, Copy, Default)]
pub(super) struct TableSize {
    pub rows: u64,
    pub bytes: u64,
    parts: u64,
}

/// The sizes of the tables that have parts. `None` if the nodes were not asked, or could not all answer.
pub(super) struct TableSizes(Option<BTreeMap<TableId, TableSize>>);

impl TableSizes {
    pub fn measure(env: &Environment, is_wanted: bool) -> Result<TableSizes> {
        let parts = if is_wanted { parts_if_reachable(env, false)? } else { None };
        let Some(parts) = parts else { return Ok(TableSizes(None)) };

        let mut sizes = BTreeMap::<TableId, TableSize>::new();
        for part in parts {
            let size = sizes.entry(part.table).or_default();
            size.rows += part.rows;
            size.bytes += part.bytes_on_disk;
            size.parts += 1;
        }
        Ok(TableSizes(Some(sizes)))
    }

    pub fn of(&self, env: &Environment, table: &Table) -> Option<TableSize> {
        if has_parts(table) {
            return Some(self.0.as_ref()?.get(&table.entry.id).copied().unwrap_or_default());
        }

        let (_, blocks) = env.session.temporary(table.name())?;
        let rows = blocks.iter().map(|block| block.rows as u64).sum();
        Some(TableSize { rows, bytes: blocks.iter().map(Block::byte_size).sum::<usize>() as u64, parts: 0 })
    }
}

fn tables(env: &Environment, with_sizes: bool) -> SystemRows {
    let tables = visible_tables(env)?;
    let sizes = TableSizes::measure(env, with_sizes)?;

    // The materialized views, by the name of the table that they follow.
    let mut followers = BTreeMap::<&str, Vec<&Table>>::new();
    for view in &tables {
        if let Some(source) = view.entry.properties.get(property::SOURCE) {
            followers.entry(source).or_default().push(view);
        }
    }

    let mut rows = Vec::new();
    for table in &tables {
        let views = followers.get(table.name().to_string().as_str()).map_or(&[][..], Vec::as_slice);
        let mut row = definition_cells(env, table, views)?;
        row.extend(storage_cells(table, sizes.of(env, table)));
        rows.push(row);
    }
    Ok(rows)
}

/// The columns of `system.tables` up to `target_table`.
fn definition_cells(env: &Environment, table: &Table, views: &[&Table]) -> Result<Vec<Value>> {
    let create = &table.create;
    let keys = Keys::of(table);
    let target = create.to.clone().unwrap_or_default();
    let sharding_key = match table.entry.properties.get(property::PLACED_BY) {
        Some(text) => key_text(tally_sql::parse_expr(text.as_bytes())?.members()),
        None => String::new(),
    };

    // Scripts that dump the schema replay every statement here, and none could create a built-in table.
    let is_built_in = env.catalog.is_built_in(table.database());
    let statement = if is_built_in { String::new() } else { table.statement_for(&env.ctx.settings) };

    Ok(row![
        table.database(),
        create.name.name.as_str(),
        table.engine_name(),
        create.kind == TableKind::Temporary,
        create.comment.clone().unwrap_or_default(),
        statement,
        create.engine.as_ref().map(Engine::to_string).unwrap_or_default(),
        create.query.as_ref().map(ToString::to_string).unwrap_or_default(),
        key_text(keys.partition),
        key_text(keys.sorting),
        key_text(keys.primary),
        key_text(keys.sampling),
        sharding_key,
        array(views.iter().map(|view| view.database())),
        array(views.iter().map(|view| view.name().name.as_str())),
        table.entry.id,
        target.database.unwrap_or_default(),
        target.name,
    ])
}

/// The columns of `system.tables` from `has_own_data` on.
fn storage_cells(table: &Table, size: Option<TableSize>) -> Vec<Value> {
    let is_on_disk = has_parts(table);
    let parts = size.filter(|_| is_on_disk).map(|size| size.parts);
    row![
        has_own_data(table),
        array(is_on_disk.then_some("parts/")),
        if is_on_disk { DISK } else { "" },
        size.map(|size| size.rows),
        size.map(|size| size.bytes),
        parts,
        parts,
    ]
}

fn detached_tables(env: &Environment) -> SystemRows {
    let detached = env.catalog.snapshot.tables().filter(|(.., entry)| entry.detached);
    Ok(detached.map(|(database, name, _)| row![database, name]).collect())
}
