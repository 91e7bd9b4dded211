//! The `Admin` service's listings.

use std::collections::BTreeMap;

use tally_cluster::{Catalog, FromReplica, StatusReport};
use tally_coordinator::{Coordinator, keeper_of, partition_text};
use tally_proto::admin::{Mutation, Mutations, Partition, Partitions, Replica, Replicas, Table};
use tally_types::{Result, TimeZone, bail};

/// The database and name of each table that matches, by id. A table that forwards its rows stands for their keeper.
fn matching(catalog: &Catalog, wanted: &Table) -> Result<BTreeMap<u64, (String, String)>> {
    if !wanted.database.is_empty() && !catalog.databases.contains_key(&wanted.database) {
        bail!(UNKNOWN_DATABASE, "There is no database {}", wanted.database);
    }
    let fits = |wanted: &str, name: &str| wanted.is_empty() || wanted == name;
    let mut found = BTreeMap::new();
    for (database, name, table) in catalog.tables() {
        if fits(&wanted.database, database) && fits(&wanted.name, name) {
            let keeper = if wanted.name.is_empty() { table.id } else { keeper_of(catalog, table.id)? };
            found.extend(
                catalog.table_by_id(keeper).map(|(database, name, _)| (keeper, (database.into(), name.into()))),
            );
        }
    }
    if found.is_empty() && !wanted.name.is_empty() {
        bail!(UNKNOWN_TABLE, "There is no table {}.{}", wanted.database, wanted.name);
    }
    Ok(found)
}

/// Over all shards, or one.
pub fn partitions(coordinator: &Coordinator, wanted: &Table, only_shard: Option<u32>) -> Result<Partitions> {
    let (cluster, catalog) = (coordinator.cluster(), coordinator.cluster().catalog()?);
    let tables = matching(&catalog, wanted)?;
    // Keyed by shard and name, so that a part counts once however many replicas hold it.
    let mut parts = BTreeMap::new();
    for FromReplica { shard, report: part, .. } in cluster.parts(&catalog, None, false)? {
        parts.insert(
            (part.table, false, part.partition_id, shard, part.name),
            (part.partition, part.rows, part.bytes_on_disk),
        );
    }
    for FromReplica { shard, report: part, .. } in cluster.detached_parts(&catalog, None)? {
        parts.insert(
            (part.table, true, part.partition_id, shard, part.name),
            (part.partition, part.rows, part.bytes_on_disk),
        );
    }
    parts.retain(|&(.., shard, _), _| only_shard.is_none_or(|only| only == shard));
    let mut partitions = BTreeMap::new();
    for ((table_id, detached, id, ..), (values, rows, bytes)) in parts {
        let Some((database, table)) = tables.get(&table_id).cloned() else { continue };
        let total = partitions.entry((database.clone(), table.clone(), detached, id.clone())).or_insert_with(|| {
            let schema = catalog.table_by_id(table_id).and_then(|(.., entry)| entry.schema.as_ref());
            let value = schema.map(|schema| partition_text(values, schema, &TimeZone::UTC)).unwrap_or_default();
            Partition { database, table, id, value, detached, ..Partition::default() }
        });
        (total.parts, total.rows, total.bytes) = (total.parts + 1, total.rows + rows, total.bytes + bytes);
    }
    Ok(Partitions { partitions: partitions.into_values().collect() })
}

pub fn mutations(coordinator: &Coordinator, wanted: &Table) -> Result<Mutations> {
    let catalog = coordinator.cluster().catalog()?;
    let (tables, mut mutations) = (matching(&catalog, wanted)?, BTreeMap::new());
    let mut sizes = BTreeMap::new();
    for FromReplica { shard, report: part, .. } in coordinator.cluster().parts(&catalog, None, false)? {
        sizes.insert((part.table, shard, part.name), (part.rows, part.bytes_on_disk));
    }
    for FromReplica { shard, report, .. } in coordinator.cluster().mutations(&catalog)? {
        let Some((database, table)) = tables.get(&report.table).cloned() else { continue };
        let blank = Mutation { database, table, id: report.id, command: report.text, ..Mutation::default() };
        let mutation = mutations.entry((report.table, report.id)).or_insert(blank);
        mutation.parts_to_do += report.parts_to_do.len() as u64;
        for (rows, bytes) in report.parts_to_do.into_iter().filter_map(|name| sizes.get(&(report.table, shard, name))) {
            (mutation.rows_to_do, mutation.bytes_to_do) = (mutation.rows_to_do + rows, mutation.bytes_to_do + bytes);
        }
        if let Some(failure) = report.failure {
            mutation.failure = failure.error.message;
        }
    }
    Ok(Mutations { mutations: mutations.into_values().collect() })
}

pub fn status(coordinator: &Coordinator) -> Result<Replicas> {
    let answers = coordinator.cluster().status()?;
    let replica = |answer: &FromReplica<Result<StatusReport>>| {
        let known = Replica { shard: answer.shard, address: answer.address.clone(), ..Replica::default() };
        let Ok(report) = &answer.report else { return Replica { problem: tally_proto::UNREACHABLE.into(), ..known } };
        let peers =
            answers.iter().filter(|peer| peer.shard == answer.shard).filter_map(|peer| peer.report.as_ref().ok());
        Replica {
            problem: match (&report.problem, &report.leader) {
                _ if report.is_ready => String::new(),
                (Some(problem), _) => problem.clone(),
                // A node of an earlier release gives no reason.
                (None, None) => "no leader".into(),
                (None, Some(_)) => "catching up".into(),
            },
            leader: report.is_leader,
            lag: peers.map(|peer| peer.commit_index).max().unwrap_or(0).saturating_sub(report.applied_index),
            parts: report.parts,
            bytes: report.bytes_on_disk,
            missing_bytes: report.missing_bytes,
            disk_free_bytes: report.disk_free_bytes,
            ..known
        }
    };
    Ok(Replicas { replicas: answers.iter().map(replica).collect() })
}
