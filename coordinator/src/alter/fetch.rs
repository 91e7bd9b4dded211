//! FETCH PARTITION: downloading another table's parts, from this cluster or another, into `detached`.

use std::collections::BTreeSet;

use tally_cluster::{Catalog, Cluster, FromReplica, PartReport, Parts};
use tally_plan::TableId;
use tally_sql::ast::TableName;
use tally_types::{Result, bail};

use super::partitions::check_same_structure;
use crate::environment::Environment;
use crate::table::{Table, replication_path};

/// What a FETCH is to download.
pub(super) struct Download<'a> {
    cluster: &'a Cluster,
    table: TableId,
    /// Never empty.
    pub parts: Vec<FromReplica<PartReport>>,
}

pub(super) fn fetch(env: &Environment, table: &Table, scope: Parts, from: &str) -> Result<()> {
    let download = plan_download(env, table, &scope, from)?;
    for shard in download.parts.iter().map(|line| line.shard).collect::<BTreeSet<_>>() {
        let here = env.only_shard()?.unwrap_or((shard - 1) % env.catalog.snapshot.topology.shard_count() + 1);
        let (to, from) = ((table.entry.id, here), (download.table, shard));
        env.cluster.fetch_partition(to, download.cluster, from, scope.clone(), &env.ctx)?;
    }
    Ok(())
}

/// `from` is `[cluster:]/path` or `[cluster:]database.table`.
pub(super) fn plan_download<'a>(
    env: &Environment<'a>,
    table: &Table,
    scope: &Parts,
    from: &str,
) -> Result<Download<'a>> {
    // A path may hold colons and dots of its own.
    let (cluster, place) = match from.split_once(':').filter(|_| !from.starts_with('/')) {
        None => (env.cluster, from),
        Some(("default", place)) => (env.cluster, place),
        Some((name, place)) => match env.options.other_clusters.get(name) {
            Some(cluster) => (cluster, place),
            None => bail!(CLUSTER_DOESNT_EXIST, "The configuration names no cluster '{name}'"),
        },
    };

    let catalog = cluster.for_query(&env.ctx).catalog()?;
    let (source, shards) = match place.split_once('.').filter(|_| !place.starts_with('/')) {
        Some((database, name)) => {
            let name = TableName { database: Some(database.into()), name: name.into() };
            (env.catalog.at(catalog.clone()).stored_table(&name)?, catalog.topology.shard_numbers())
        }
        None => table_at_path(
            &catalog,
            place,
            (catalog.cluster_id == env.catalog.snapshot.cluster_id).then_some(table.entry.id),
        )?,
    };
    check_same_structure(&source, table)?;

    let parts = cluster.for_query(&env.ctx).parts_in(&catalog, &shards, source.entry.id, scope)?;
    if parts.is_empty() {
        bail!(PARTITION_DOESNT_EXIST, "'{from}' has no such partition");
    }
    Ok(Download { cluster, table: source.entry.id, parts })
}

/// The table other than `own`, and its shards, whose replication path with its macros filled in is `path`.
fn table_at_path(catalog: &Catalog, path: &str, own: Option<TableId>) -> Result<(Table, Vec<u32>)> {
    for (database, name, entry) in catalog.tables().filter(|(_, _, entry)| Some(entry.id) != own) {
        let table = Table::open(database, name, entry)?;
        let Some(pattern) = table.create.engine.as_ref().and_then(replication_path) else { continue };
        let pattern = pattern.replace("{database}", database).replace("{table}", name).replace("{cluster}", "default");
        let is_at =
            |number: String| pattern.replace("{shard}", &number).trim_end_matches('/') == path.trim_end_matches('/');
        let mut shards = catalog.topology.shard_numbers();
        shards.retain(|shard| is_at(shard.to_string()) || is_at(format!("{shard:02}")));
        if !shards.is_empty() {
            return Ok((table, shards));
        }
    }
    bail!(UNKNOWN_TABLE, "No other Replicated table has the path '{path}'; a source may also be written database.table")
}
