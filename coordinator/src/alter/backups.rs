//! FREEZE, SHOW BACKUP and RESTORE. A restore inserts the backup's rows again, so it suits any number of shards.

use tally_cluster::{Backup, Change, Parts};
use tally_exec::{Stream, lazy, map_blocks};
use tally_sql::ast::{Expr, Literal, Partition, TableName};
use tally_types::{Error, Field, Result, Value, bail};

use crate::insert::Input;
use crate::output::Output;
use crate::run::Run;
use crate::sources::parse_fields;
use crate::table::Table;

/// The catalog property that holds the number of the last backup made without a name.
const LAST_BACKUP: &str = "last_backup";

impl Run<'_> {
    pub(super) fn freeze(
        &self,
        table: &Table,
        partition: &Partition,
        name: Option<&str>,
        output: &mut Output,
    ) -> Result<()> {
        let key = table.create.engine.as_ref().and_then(|engine| engine.partition_by.as_ref()?.as_call());
        let scope = match (partition, key) {
            (Partition::Value(Expr::Literal(start)), Some(("toYYYYMM" | "toYYYYMMDD", _))) => {
                Parts::PartitionPrefix(match start {
                    Literal::Str(text) => String::from_utf8_lossy(text).into(),
                    number => number.to_string(),
                })
            }
            _ => self.parts(table, partition)?,
        };
        let name = name.map_or_else(|| self.next_backup_number(), |name| Ok(name.into()))?;
        let frozen = self.cluster().freeze(&self.catalog, &self.shards()?, table.entry.id, scope, &name)?;
        if !self.ctx.settings.alter_partition_verbose_result {
            return Ok(());
        }
        let rows = frozen.into_iter().map(|line| {
            let (parts, rows, path) = (line.report.parts.len(), line.report.rows, line.report.path);
            vec![name.as_str().into(), line.shard.into(), line.replica.into(), parts.into(), rows.into(), path.into()]
        });
        let schema = "backup_name String, shard UInt32, replica UInt32, parts UInt64, rows UInt64, backup_path String";
        output.rows(parse_fields(schema)?, &rows.collect::<Vec<_>>())
    }

    fn next_backup_number(&self) -> Result<String> {
        let mut number = String::new();
        self.commit(|run| {
            let last = run.catalog.properties.get(LAST_BACKUP).map_or(Ok(0), |last| last.parse::<u64>());
            number = (last.map_err(Error::internal)? + 1).to_string();
            Ok(vec![Change::SetProperty { name: LAST_BACKUP.into(), value: Some(number.clone()) }])
        })?;
        Ok(number)
    }

    pub fn show_backup(&self, name: &str, output: &mut Output) -> Result<()> {
        let row = |backup: &Backup| -> Result<Vec<Value>> {
            let (frozen, rows) = (&backup.frozen, backup.shards.iter().map(|shard| shard.report.rows).sum::<u64>());
            let statement = Table::open(&frozen.database, &frozen.name, &frozen.table)?.create.to_string();
            Ok(vec![frozen.database.as_str().into(), frozen.name.as_str().into(), rows.into(), statement.into()])
        };
        let rows = self.cluster().find_backup(&self.catalog, name)?.iter().map(row).collect::<Result<Vec<_>>>()?;
        output.rows(parse_fields("database String, table String, rows UInt64, statement String")?, &rows)
    }

    /// Adds a frozen table's rows to `table`. Views are not fed: their own tables have backups of their own.
    pub(super) fn restore(&self, table: &Table, name: &str, original: Option<&TableName>) -> Result<()> {
        let backup = self.choose_backup(name, table, original)?;
        let Some(frozen) = backup.frozen.table.schema.clone() else {
            bail!(CORRUPTED_DATA, "Backup '{name}' has no schema")
        };
        if self.ctx.settings.insert_deduplication_token.is_empty() {
            self.check_partitions_are_free(table, &backup)?;
        }
        let mut streams = Vec::<Stream>::new();
        let mut shards = backup.shards;
        shards.sort_by_key(|shard| shard.report.shard);
        for shard in shards {
            let positions = frozen.columns.iter().map(|column| {
                shard
                    .report
                    .schema
                    .position(column.id)
                    .filter(|_| shard.report.schema.type_of(column.id) == column.data_type)
            });
            let Some(positions) = positions.collect::<Option<Vec<_>>>() else {
                bail!(INCOMPATIBLE_COLUMNS, "Backup '{name}' was made during an ALTER, and its shards differ");
            };
            let (cluster, ctx, name) = (self.cluster().clone(), self.ctx.clone(), name.to_string());
            let rows = lazy(move || Ok(cluster.read_backup(&name, &shard, &ctx)));
            streams.push(map_blocks(rows, move |block| block.project(&positions)));
        }
        let fields = frozen.columns.iter().map(|column| Field::new(&column.name, column.data_type.clone())).collect();
        let input = Input::selected(fields, Box::new(streams.into_iter().flatten()));
        self.write(table, Input { is_ordered: true, feeds_views: false, ..input })
    }

    fn choose_backup(&self, name: &str, table: &Table, original: Option<&TableName>) -> Result<Backup> {
        let mut tables = self.cluster().find_backup(&self.catalog, name)?;
        let wanted = original.unwrap_or(table.name());
        if original.is_some() || tables.len() > 1 {
            tables.retain(|backup| {
                backup.frozen.name == wanted.name && backup.frozen.database == self.database_of(wanted)
            });
        }
        match <[Backup; 1]>::try_from(tables) {
            Ok([backup]) => Ok(backup),
            Err(_) => bail!(
                UNKNOWN_TABLE,
                "Backup '{name}' has no one table {wanted}: see SHOW BACKUP, and add TABLE db.name"
            ),
        }
    }

    /// Restoring twice would count everything twice.
    fn check_partitions_are_free(&self, table: &Table, backup: &Backup) -> Result<()> {
        let frozen_parts = || backup.shards.iter().flat_map(|shard| &shard.report.parts);
        for line in self.cluster().parts(&self.catalog, Some(table.entry.id), false)? {
            let id = line.report.partition_id;
            if frozen_parts().any(|part| part.split('_').next() == Some(&id)) {
                bail!(
                    PARTITION_ALREADY_EXISTS,
                    "Table {} has rows in partition '{id}': drop or detach it first",
                    table.name()
                );
            }
        }
        Ok(())
    }
}
