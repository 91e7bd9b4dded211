//! SHOW CREATE, DESCRIBE, EXISTS and CHECK TABLE.

use tally_sql::ast::{ColumnDecl, TableName, TableSource};
use tally_types::{DataType, Field, Result};

use crate::catalog::{CatalogView, SYSTEM_DATABASE};
use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;
use crate::table::{column_details, type_of};

pub(crate) fn show_create(env: &Environment, name: &TableName, output: &mut Output) -> Result<()> {
    let table = env.definition(name)?.ok_or_else(|| env.catalog.no_such_table(name))?;
    output.strings(&["statement"], &[vec![table.statement_for(&env.ctx.settings).into()]])
}

pub(crate) fn describe(env: &Environment, source: &TableSource, output: &mut Output) -> Result<()> {
    let table = if let TableSource::Table(name) = source { env.definition(name)? } else { None };
    let columns = match table {
        Some(table) => table.create.columns,
        None => QueryRunner::new(env).columns_of(source.clone())?,
    };

    let row = |column: &ColumnDecl| {
        let [kind, expr, comment, codec] = column_details(column);
        vec![column.name.as_str().into(), type_of(column).to_string().into(), kind, expr, comment, codec, "".into()]
    };
    let names = ["name", "type", "default_type", "default_expression", "comment", "codec_expression", "ttl_expression"];
    output.strings(&names, &columns.iter().map(row).collect::<Vec<_>>())
}

/// Whether a name means a system table, or a table of the catalog that is not detached.
pub(crate) fn exists(catalog: &CatalogView, name: &TableName) -> bool {
    match catalog.database_of(name) {
        SYSTEM_DATABASE => crate::system::exists(&name.name),
        database => catalog.snapshot.table(database, &name.name).is_some_and(|entry| !entry.detached),
    }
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
