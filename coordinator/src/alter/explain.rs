//! EXPLAIN ALTER: the parts, rows and bytes that a partition command would affect, after the checks that it would make.

use std::collections::BTreeMap;

use tally_cluster::{DetachedReport, FromReplica, PartReport, Parts};
use tally_sql::ast::{AlterCommand, Partition, PartitionAction, TableName};
use tally_types::{Error, Result, Value};

use super::backups::parts_to_freeze;
use super::fetch::plan_download;
use super::partitions::existing_parts;
use super::restore::plan_restoration;
use crate::environment::Environment;
use crate::output::Output;
use crate::query::QueryRunner;
use crate::table::{Table, parse_fields, partition_text, select_parts};

const COLUMNS: &str = "database String, table String, partition String, partition_id String, parts UInt64, rows UInt64, bytes_on_disk UInt64";

struct PartSize {
    partition_id: String,
    partition: Vec<Value>,
    rows: u64,
    bytes: u64,
}

impl From<FromReplica<PartReport>> for PartSize {
    fn from(FromReplica { report, .. }: FromReplica<PartReport>) -> Self {
        PartSize {
            partition_id: report.partition_id,
            partition: report.partition,
            rows: report.rows,
            bytes: report.bytes_on_disk,
        }
    }
}

impl From<DetachedReport> for PartSize {
    fn from(report: DetachedReport) -> Self {
        PartSize {
            partition_id: report.partition_id,
            partition: report.partition,
            rows: report.rows,
            bytes: report.bytes_on_disk,
        }
    }
}

fn sizes(parts: impl IntoIterator<Item: Into<PartSize>>) -> Vec<PartSize> {
    parts.into_iter().map(Into::into).collect()
}

fn unexplained() -> Error {
    Error::unsupported("EXPLAIN ALTER of anything but one DETACH, ATTACH, DROP, FETCH, FREEZE or RESTORE")
}

/// One row for each partition, in which a part counts once however many replicas hold it.
pub(crate) fn explain_alter(
    env: &Environment,
    name: &TableName,
    commands: &[AlterCommand],
    output: &mut Output,
) -> Result<()> {
    if env.session.is_temporary(name) {
        return Err(Error::unsupported("EXPLAIN ALTER of a temporary table"));
    }
    let table = env.catalog.stored_table(name)?;

    // A backup's partitions are those of its own key, which the table need not share.
    let (parts, schema) = match commands {
        [AlterCommand::Restore { backup, table: original }] => {
            let restoration = plan_restoration(env, &table, backup, original.as_ref())?;
            (sizes(restoration.parts), restoration.schema)
        }
        [AlterCommand::Partition(action, partition)] => {
            (affected_parts(env, &table, action, partition)?, table.schema()?.clone())
        }
        _ => return Err(unexplained()),
    };

    let mut partitions = BTreeMap::<String, Vec<PartSize>>::new();
    for part in parts {
        partitions.entry(part.partition_id.clone()).or_default().push(part);
    }

    let zone = &env.ctx.settings.session_timezone;
    let row = |(id, parts): (String, Vec<PartSize>)| {
        let value = parts.first().map(|part| partition_text(part.partition.clone(), &schema, zone)).unwrap_or_default();
        let sum = |size: fn(&PartSize) -> u64| parts.iter().map(size).fold(0, u64::saturating_add);
        let sums = [parts.len() as u64, sum(|part| part.rows), sum(|part| part.bytes)];
        let names = [env.catalog.database_of(table.name()), &table.name().name, &value, &id];
        names.into_iter().map(Value::from).chain(sums.map(Value::from)).collect()
    };
    output.rows(parse_fields(COLUMNS)?, &partitions.into_iter().map(row).collect::<Vec<_>>())
}

fn affected_parts(
    env: &Environment,
    table: &Table,
    action: &PartitionAction,
    partition: &Partition,
) -> Result<Vec<PartSize>> {
    let cluster = env.cluster;
    let shards = env.shards()?;
    let id = table.entry.id;
    let active = |scope: Parts| cluster.parts_in(&env.catalog.snapshot, &shards, id, &scope).map(sizes);

    if let PartitionAction::Freeze { backup } = action {
        if let Some(name) = backup {
            cluster.check_backup_name(&env.catalog.snapshot, &shards, id, name)?;
        }
        return active(parts_to_freeze(env, table, partition)?);
    }

    super::require_merge_tree(table, "A partition command")?;
    match action {
        PartitionAction::Detach | PartitionAction::Drop => active(existing_parts(env, table, partition)?),
        PartitionAction::Attach => {
            attachable_parts(env, table, &select_parts(&QueryRunner::new(env), table, partition)?)
        }
        PartitionAction::Fetch { from } => {
            Ok(sizes(plan_download(env, table, &select_parts(&QueryRunner::new(env), table, partition)?, from)?.parts))
        }
        _ => Err(unexplained()),
    }
}

fn attachable_parts(env: &Environment, table: &Table, scope: &Parts) -> Result<Vec<PartSize>> {
    let shards = env.shards()?;
    let mut parts = BTreeMap::new();
    for FromReplica { shard, report, .. } in env.cluster.detached_parts(&env.catalog.snapshot, Some(table.entry.id))? {
        if shards.contains(&shard) && scope.includes(&report.name, &report.partition_id, &report.partition) {
            parts.entry((shard, report.name.clone())).or_insert(report);
        }
    }
    Ok(sizes(parts.into_values().filter(|part| part.is_attached_by(scope))))
}
