//! EXPLAIN ALTER: the parts, rows and bytes that a partition command would affect, after the checks that it would make.

use std::collections::BTreeMap;

use tally_cluster::{DetachedReport, FromReplica, PartReport, Parts};
use tally_sql::ast::{AlterCommand, Partition, PartitionAction, TableName};
use tally_types::{Error, Result, Value};

use crate::output::Output;
use crate::run::Run;
use crate::sources::parse_fields;
use crate::table::Table;

const COLUMNS: &str =
    "database String, table String, partition_id String, parts UInt64, rows UInt64, bytes_on_disk UInt64";

struct PartSize {
    partition_id: String,
    rows: u64,
    bytes: u64,
}

impl From<FromReplica<PartReport>> for PartSize {
    fn from(FromReplica { report, .. }: FromReplica<PartReport>) -> Self {
        PartSize { partition_id: report.partition_id, rows: report.rows, bytes: report.bytes_on_disk }
    }
}

impl From<DetachedReport> for PartSize {
    fn from(report: DetachedReport) -> Self {
        PartSize { partition_id: report.partition_id, rows: report.rows, bytes: report.bytes_on_disk }
    }
}

fn sizes(parts: impl IntoIterator<Item: Into<PartSize>>) -> Vec<PartSize> {
    parts.into_iter().map(Into::into).collect()
}

fn unexplained() -> Error {
    Error::unsupported("EXPLAIN ALTER of anything but one DETACH, ATTACH, DROP, FETCH, FREEZE or RESTORE")
}

impl Run<'_> {
    /// One row for each partition, in which a part counts once however many replicas hold it.
    pub fn explain_alter(&self, name: &TableName, commands: &[AlterCommand], output: &mut Output) -> Result<()> {
        if self.is_temporary(name) {
            return Err(Error::unsupported("EXPLAIN ALTER of a temporary table"));
        }
        let table = self.stored_table(name)?;
        let parts = match commands {
            [AlterCommand::Restore { backup, table: original }] => {
                sizes(self.plan_restoration(&table, backup, original.as_ref())?.parts)
            }
            [AlterCommand::Partition(action, partition)] => self.affected_parts(&table, action, partition)?,
            _ => return Err(unexplained()),
        };
        let mut totals = BTreeMap::<String, [u64; 3]>::new();
        for PartSize { partition_id, rows, bytes } in parts {
            let [all_parts, all_rows, all_bytes] = totals.entry(partition_id).or_default();
            (*all_parts, *all_rows, *all_bytes) =
                (*all_parts + 1, all_rows.saturating_add(rows), all_bytes.saturating_add(bytes));
        }
        let row = |(id, sums): (String, [u64; 3])| {
            let names = [self.database_of(table.name()), &table.name().name, &id];
            names.into_iter().map(Value::from).chain(sums.map(Value::from)).collect()
        };
        output.rows(parse_fields(COLUMNS)?, &totals.into_iter().map(row).collect::<Vec<_>>())
    }

    fn affected_parts(&self, table: &Table, action: &PartitionAction, partition: &Partition) -> Result<Vec<PartSize>> {
        let (cluster, shards, id) = (self.cluster(), self.shards()?, table.entry.id);
        let active = |scope: Parts| cluster.parts_in(&self.catalog, &shards, id, &scope).map(sizes);
        if let PartitionAction::Freeze { backup } = action {
            backup.iter().try_for_each(|name| cluster.check_backup_name(&self.catalog, &shards, id, name))?;
            return active(self.parts_to_freeze(table, partition)?);
        }
        super::require_merge_tree(table, "A partition command")?;
        match action {
            PartitionAction::Detach | PartitionAction::Drop => active(self.existing_parts(table, partition)?),
            PartitionAction::Attach => self.attachable_parts(table, &self.parts(table, partition)?),
            PartitionAction::Fetch { from } => {
                Ok(sizes(self.plan_download(table, &self.parts(table, partition)?, from)?.parts))
            }
            _ => Err(unexplained()),
        }
    }

    fn attachable_parts(&self, table: &Table, scope: &Parts) -> Result<Vec<PartSize>> {
        let (shards, mut parts) = (self.shards()?, BTreeMap::new());
        for FromReplica { shard, report, .. } in self.cluster().detached_parts(&self.catalog, Some(table.entry.id))? {
            if shards.contains(&shard) && scope.includes(&report.name, &report.partition_id, &report.partition) {
                parts.entry((shard, report.name.clone())).or_insert(report);
            }
        }
        Ok(sizes(parts.into_values().filter(|part| part.is_attached_by(scope))))
    }
}
