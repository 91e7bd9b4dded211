//! RESTORE. It inserts the backup's rows again, so it suits any number of shards.
//!
//! Restoring twice would count everything twice. So a restore is refused if its partitions have rows, and those that
//! run at the same time, and so all find them empty, choose the same insert token.

use std::collections::BTreeSet;
use std::sync::Arc;

use tally_cluster::{Backup, DetachedReport};
use tally_exec::{Stream, lazy, map_blocks};
use tally_plan::TableSchema;
use tally_sql::ast::TableName;
use tally_types::{Field, Result, Schema, Settings, bail};

use super::partitions::are_partitioned_alike;
use crate::environment::Environment;
use crate::insert::{Filler, Input, write_rows};
use crate::query::QueryRunner;
use crate::table::Table;

/// A restore that has passed its checks.
pub(super) struct Restoration {
    /// With its shards in order, which a retry repeats.
    backup: Backup,
    fields: Schema,
    /// For each of those shards, where its rows have each field.
    positions: Vec<Vec<usize>>,
    token: String,
    /// Of the frozen table.
    pub schema: Arc<TableSchema>,
    pub parts: Vec<DetachedReport>,
}

/// Adds a frozen table's rows to `table`. Views are not fed: their own tables have backups of their own.
pub(super) fn restore(env: &Environment, table: &Table, name: &str, original: Option<&TableName>) -> Result<()> {
    let Restoration { backup, fields, positions, token, .. } = plan_restoration(env, table, name, original)?;

    let read = |(shard, positions): (_, Vec<usize>)| {
        let cluster = env.cluster.clone();
        let ctx = env.ctx.clone();
        let name = name.to_string();
        let rows = lazy(move || Ok(cluster.read_backup(&name, &shard, &ctx)));
        map_blocks(rows, move |block| block.project(&positions))
    };
    let streams: Vec<Stream> = backup.shards.into_iter().zip(positions).map(read).collect();
    let input = Input::selected(fields, Box::new(streams.into_iter().flatten()));

    let settings = Settings { insert_deduplication_token: token, ..Settings::clone(&env.ctx.settings) };
    write_rows(&env.with_settings(settings), table, Input { is_ordered: true, feeds_views: false, ..input })
}

/// Makes all the checks of a restore, and changes nothing.
pub(super) fn plan_restoration(
    env: &Environment,
    table: &Table,
    name: &str,
    original: Option<&TableName>,
) -> Result<Restoration> {
    let mut backup = choose_backup(env, name, table, original)?;
    backup.shards.sort_by_key(|shard| shard.report.shard);
    let Some(frozen) = &backup.frozen.table.schema else { bail!(CORRUPTED_DATA, "Backup '{name}' has no schema") };

    // Building a filler checks that the table can take the backup's columns.
    let fields: Schema =
        frozen.columns.iter().map(|column| Field::new(&column.name, column.data_type.clone())).collect();
    Filler::new(&QueryRunner::new(env), table, &fields)?;

    let positions = backup.shards.iter().map(|shard| {
        let schema = &shard.report.schema;
        let columns = frozen.columns.iter();
        columns
            .map(|column| schema.position(column.id).filter(|_| schema.type_of(column.id) == column.data_type))
            .collect()
    });
    let Some(positions) = positions.collect() else {
        bail!(INCOMPATIBLE_COLUMNS, "Backup '{name}' was made during an ALTER, and its shards differ");
    };
    let parts = env.cluster.frozen_parts(&backup)?;

    // The token comes first: a restore that commits after it is chosen has used it, and one that committed before
    // has left rows for the check to find.
    let (token, is_retry) = restore_token(env, table, name)?;
    if !is_retry {
        check_partitions_are_free(env, table, &backup, &parts)?;
    }
    Ok(Restoration { schema: frozen.clone(), backup, fields, positions, token, parts })
}

fn choose_backup(env: &Environment, name: &str, table: &Table, original: Option<&TableName>) -> Result<Backup> {
    let mut tables = env.cluster.find_backup(&env.catalog.snapshot, name)?;
    let wanted = original.unwrap_or(table.name());
    if original.is_some() || tables.len() > 1 {
        tables.retain(|backup| {
            backup.frozen.name == wanted.name && backup.frozen.database == env.catalog.database_of(wanted)
        });
    }

    match <[Backup; 1]>::try_from(tables) {
        Ok([backup]) => Ok(backup),
        Err(_) => bail!(
            UNKNOWN_TABLE,
            "Backup '{name}' has no one table {wanted}: see SHOW BACKUP, and name the original with TABLE db.name, \
             or with --original"
        ),
    }
}

/// The user's token, or else the first of a series that no shard knows; and whether it completes an earlier try.
fn restore_token(env: &Environment, table: &Table, backup: &str) -> Result<(String, bool)> {
    let is_known = |token: &str| env.cluster.knows_token(&env.catalog.snapshot, table.entry.id, token);
    let given = &env.ctx.settings.insert_deduplication_token;
    if !given.is_empty() {
        return Ok((given.clone(), is_known(given)?));
    }

    let mut number = 1u64;
    while is_known(&format!("restore-{backup}-{number}"))? {
        env.ctx.check()?;
        number += 1;
    }
    Ok((format!("restore-{backup}-{number}"), false))
}

fn check_partitions_are_free(
    env: &Environment,
    table: &Table,
    backup: &Backup,
    frozen: &[DetachedReport],
) -> Result<()> {
    let original = Table::open(&backup.frozen.database, &backup.frozen.name, &backup.frozen.table)?;
    let name = table.name();
    let stored = env.cluster.parts(&env.catalog.snapshot, Some(table.entry.id), false)?;

    // Under another key, the backup's ids say nothing of where its rows will go.
    if !stored.is_empty() && !are_partitioned_alike(&original, table) {
        bail!(
            PARTITION_ALREADY_EXISTS,
            "Table {name} has rows, and another partition key than the backup: empty it first"
        );
    }

    let ids: BTreeSet<_> = frozen.iter().map(|part| &part.partition_id).collect();
    match stored.iter().map(|line| &line.report.partition_id).find(|id| ids.contains(id)) {
        Some(id) => {
            bail!(PARTITION_ALREADY_EXISTS, "Table {name} has rows in partition '{id}': drop or detach it first")
        }
        None => Ok(()),
    }
}
