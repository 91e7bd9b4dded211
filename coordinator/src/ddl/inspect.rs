//! SHOW CREATE, DESCRIBE, EXISTS and CHECK TABLE.

use tally_sql::ast::{TableKind, TableName, TableSource};
use tally_types::{DataType, Field, Result, Value, quote_name, quote_string};

use crate::catalog::DATABASE_COMMENT;
use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;
use crate::system;
use crate::table::{ColumnDetails, Table, type_of};

/// The temporary, stored or built-in table that a name means.
fn any_definition(env: &Environment, name: &TableName) -> Result<Option<Table>> {
    match env.definition(name)? {
        Some(table) => Ok(Some(table)),
        None => system::find(&env.catalog, name).map(|built_in| built_in.definition()).transpose(),
    }
}

pub(crate) fn show_create(env: &Environment, name: &TableName, output: &mut Output) -> Result<()> {
    let table = any_definition(env, name)?.ok_or_else(|| env.catalog.no_such_table(name))?;
    output.strings(&["statement"], &[vec![table.statement_for(&env.ctx.settings).into()]])
}

pub(crate) fn show_create_database(env: &Environment, name: &str, output: &mut Output) -> Result<()> {
    env.catalog.require_database(name)?;
    let stored = env.catalog.snapshot.databases.get(name);

    let engine = if stored.is_some() { "Atomic" } else { "System" };
    let mut statement = format!("CREATE DATABASE {}\nENGINE = {engine}", quote_name(name));
    if let Some(comment) = stored.and_then(|database| database.properties.get(DATABASE_COMMENT)) {
        statement += &format!("\nCOMMENT {}", quote_string(comment));
    }
    output.strings(&["statement"], &[vec![statement.into()]])
}

pub(crate) fn describe(env: &Environment, source: &TableSource, output: &mut Output) -> Result<()> {
    let table = if let TableSource::Table(name) = source { any_definition(env, name)? } else { None };
    let columns = match table {
        Some(table) => table.create.columns,
        None => QueryRunner::new(env).columns_of(source.clone())?,
    };

    let mut rows = Vec::new();
    for column in columns {
        let ColumnDetails { default_kind, default_expression, comment, codec } = ColumnDetails::of(&column);
        let data_type = type_of(&column).to_string();
        let ttl = column.ttl.map(|ttl| ttl.deadline.with_operators()).unwrap_or_default();
        let cells = [column.name, data_type, default_kind, default_expression, comment, codec, ttl];
        rows.push(cells.map(Value::from).to_vec());
    }

    let names = ["name", "type", "default_type", "default_expression", "comment", "codec_expression", "ttl_expression"];
    output.strings(&names, &rows)
}

/// Whether a name means a built-in table, or a table of the catalog that is not detached.
pub(crate) fn table_exists(env: &Environment, name: &TableName) -> bool {
    let stored = env.catalog.snapshot.table(env.catalog.database_of(name), &name.name);
    stored.is_some_and(|entry| !entry.detached) || system::find(&env.catalog, name).is_some()
}

pub(crate) fn view_exists(env: &Environment, name: &TableName) -> Result<bool> {
    let is_view = |table: Table| matches!(table.create.kind, TableKind::View | TableKind::MaterializedView);
    Ok(env.catalog.find(name)?.is_some_and(is_view))
}

/// One row for each copy of each part.
pub(crate) fn check_table(env: &Environment, name: &TableName, output: &mut Output) -> Result<()> {
    let reports =
        env.cluster.check_table(&env.catalog.snapshot, &env.shards()?, env.catalog.stored_table(name)?.entry.id)?;
    let rows = reports.into_iter().map(|line| {
        let is_passed = line.report.problem.is_none();
        let message = line.report.problem.unwrap_or_default();
        vec![line.report.part.into(), is_passed.into(), message.into(), line.shard.into(), line.replica.into()]
    });

    let schema = vec![
        Field::new("part_path", DataType::String),
        Field::new("is_passed", DataType::UInt8),
        Field::new("message", DataType::String),
        Field::new("shard", DataType::UInt32),
        Field::new("replica", DataType::UInt32),
    ];
    output.rows(schema, &rows.collect::<Vec<_>>())
}
