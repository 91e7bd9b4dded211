//! FREEZE and SHOW BACKUP.

use tally_cluster::{Backup, Change, Parts};
use tally_sql::ast::{Expr, Literal, Partition};
use tally_types::{Error, Result, Value};

use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;
use crate::table::{Table, parse_fields, select_parts};

/// The catalog property that holds the number of the last backup made without a name.
const LAST_BACKUP: &str = "last_backup";

pub(super) fn freeze(
    env: &Environment,
    table: &Table,
    partition: &Partition,
    name: Option<&str>,
    output: &mut Output,
) -> Result<()> {
    let scope = parts_to_freeze(env, table, partition)?;
    let name = match name {
        Some(name) => name.to_string(),
        None => next_backup_number(env)?,
    };
    let frozen = env.cluster.freeze(&env.catalog.snapshot, &env.shards()?, table.entry.id, scope, &name)?;
    if !env.ctx.settings.alter_partition_verbose_result {
        return Ok(());
    }

    let rows = frozen.into_iter().map(|line| {
        let (parts, rows, path) = (line.report.parts.len(), line.report.rows, line.report.path);
        vec![name.as_str().into(), line.shard.into(), line.replica.into(), parts.into(), rows.into(), path.into()]
    });
    let schema = "backup_name String, shard UInt32, replica UInt32, parts UInt64, rows UInt64, backup_path String";
    output.rows(parse_fields(schema)?, &rows.collect::<Vec<_>>())
}

/// Under a key of months or days, a literal is a prefix of ids.
pub(super) fn parts_to_freeze(env: &Environment, table: &Table, partition: &Partition) -> Result<Parts> {
    let key = table.create.engine.as_ref().and_then(|engine| engine.partition_by.as_ref()?.as_call());
    match (partition, key) {
        (Partition::Value(Expr::Literal(start)), Some(("toYYYYMM" | "toYYYYMMDD", _))) => {
            Ok(Parts::PartitionPrefix(match start {
                Literal::Str(text) => String::from_utf8_lossy(text).into(),
                number => number.to_string(),
            }))
        }
        _ => select_parts(&QueryRunner::new(env), table, partition),
    }
}

fn next_backup_number(env: &Environment) -> Result<String> {
    let mut number = String::new();
    env.commit(|catalog| {
        let last = catalog.snapshot.properties.get(LAST_BACKUP).map_or(Ok(0), |last| last.parse::<u64>());
        number = (last.map_err(Error::internal)? + 1).to_string();
        Ok(vec![Change::SetProperty { name: LAST_BACKUP.into(), value: Some(number.clone()) }])
    })?;
    Ok(number)
}

pub(crate) fn show_backup(env: &Environment, name: &str, output: &mut Output) -> Result<()> {
    let row = |backup: &Backup| -> Result<Vec<Value>> {
        let frozen = &backup.frozen;
        let rows: u64 = backup.shards.iter().map(|shard| shard.report.rows).sum();
        let statement = Table::open(&frozen.database, &frozen.name, &frozen.table)?.statement_for(&env.ctx.settings);
        Ok(vec![frozen.database.as_str().into(), frozen.name.as_str().into(), rows.into(), statement.into()])
    };

    let rows = env.cluster.find_backup(&env.catalog.snapshot, name)?.iter().map(row).collect::<Result<Vec<_>>>()?;
    output.rows(parse_fields("database String, table String, rows UInt64, statement String")?, &rows)
}
