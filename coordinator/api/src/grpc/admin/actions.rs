//! What the `Admin` service does. Changes to tables run as SQL, so that they share its checks and its log.

use std::collections::BTreeMap;

use tally_cluster::{Catalog, FromReplica, StatusReport};
use tally_coordinator::{Coordinator, Request, Role, Rows, Session};
use tally_proto::admin::partition_change::Action;
use tally_proto::admin::{Mutation, Mutations, Partition, PartitionChange, Partitions, Replica, Replicas, Table};
use tally_types::{Result, bail, quote_name, quote_string};

/// The database and name of each table that matches, by id.
fn matching(catalog: &Catalog, wanted: &Table) -> Result<BTreeMap<u64, (String, String)>> {
    let fits = |wanted: &str, name: &str| wanted.is_empty() || wanted == name;
    let mut found = BTreeMap::new();
    for (database, tables) in catalog.databases.iter().filter(|(name, _)| fits(&wanted.database, name)) {
        let named = tables.tables.iter().filter(|(name, _)| fits(&wanted.name, name));
        found.extend(named.map(|(name, table)| (table.id, (database.clone(), name.clone()))));
    }
    if found.is_empty() && !wanted.name.is_empty() {
        bail!(UNKNOWN_TABLE, "There is no table {}.{}", wanted.database, wanted.name);
    }
    Ok(found)
}

pub fn partitions(coordinator: &Coordinator, wanted: &Table) -> Result<Partitions> {
    let (cluster, catalog) = (coordinator.cluster(), coordinator.cluster().catalog()?);
    let tables = matching(&catalog, wanted)?;
    // Keyed by shard and name, so that a part counts once however many replicas hold it.
    let mut parts = BTreeMap::new();
    for FromReplica { shard, report: part, .. } in cluster.parts(&catalog, None, false)? {
        parts.insert((part.table, false, part.partition_id, shard, part.name), (part.rows, part.bytes_on_disk));
    }
    for FromReplica { shard, report: part, .. } in cluster.detached_parts(&catalog, None)? {
        parts.insert((part.table, true, part.partition_id, shard, part.name), (part.rows, part.bytes_on_disk));
    }
    let mut partitions = BTreeMap::new();
    for ((table, detached, id, ..), (rows, bytes)) in parts {
        let Some((database, table)) = tables.get(&table).cloned() else { continue };
        let key = (database.clone(), table.clone(), detached, id.clone());
        let total =
            partitions.entry(key).or_insert(Partition { database, table, id, detached, ..Partition::default() });
        (total.parts, total.rows, total.bytes) = (total.parts + 1, total.rows + rows, total.bytes + bytes);
    }
    Ok(Partitions { partitions: partitions.into_values().collect() })
}

pub fn change_partitions(
    coordinator: &Coordinator,
    session: &mut Session,
    change: &PartitionChange,
) -> Result<Partitions> {
    let (table, action) = (change.table.clone().unwrap_or_default(), change.action());
    let (partition, argument) =
        (format!("PARTITION ID {}", quote_string(&change.partition_id)), quote_string(&change.argument));
    let command = match (action, change.partition_id.is_empty()) {
        _ if table.database.is_empty() || table.name.is_empty() => {
            bail!(BAD_ARGUMENTS, "A change needs a database and a table")
        }
        (Action::Freeze, true) => format!("FREEZE WITH NAME {argument}"),
        (Action::Freeze, false) => format!("FREEZE {partition} WITH NAME {argument}"),
        (Action::Restore, true) => format!("RESTORE FROM {argument}"),
        (Action::Fetch, false) => format!("FETCH {partition} FROM {argument}"),
        (Action::Detach | Action::Attach | Action::Drop, false) => format!("{} {partition}", action.as_str_name()),
        _ => bail!(BAD_ARGUMENTS, "RESTORE takes no partition id, FREEZE may, and every other action needs one"),
    };
    let mut affected = if matches!(action, Action::Fetch | Action::Restore) {
        Partitions::default()
    } else {
        partitions(coordinator, &table)?
    };
    let is_named = |found: &Partition| change.partition_id.is_empty() || found.id == change.partition_id;
    affected.partitions.retain(|found| is_named(found) && found.detached == (action == Action::Attach));
    if affected.partitions.is_empty() && matches!(action, Action::Detach | Action::Attach | Action::Drop) {
        bail!(
            PARTITION_DOESNT_EXIST,
            "{}.{} has no such partition to {}",
            table.database,
            table.name,
            action.as_str_name()
        );
    }
    if !change.dry_run {
        let sql = format!("ALTER TABLE {}.{} {command}", quote_name(&table.database), quote_name(&table.name));
        let request = Request { query_id: change.query_id.clone(), ..Request::new(sql) };
        coordinator.execute(session, request, &mut Rows::default())?;
    }
    Ok(affected)
}

pub fn mutations(coordinator: &Coordinator, wanted: &Table) -> Result<Mutations> {
    let catalog = coordinator.cluster().catalog()?;
    let (tables, mut mutations) = (matching(&catalog, wanted)?, BTreeMap::new());
    for FromReplica { report, .. } in coordinator.cluster().mutations(&catalog)? {
        let Some((database, table)) = tables.get(&report.table).cloned() else { continue };
        let blank = Mutation { database, table, id: report.id, command: report.text, ..Mutation::default() };
        let mutation = mutations.entry((report.table, report.id)).or_insert(blank);
        mutation.parts_to_do += report.parts_to_do.len() as u64;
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
        let Ok(report) = &answer.report else { return Replica { problem: "unreachable".into(), ..known } };
        let peers =
            answers.iter().filter(|peer| peer.shard == answer.shard).filter_map(|peer| peer.report.as_ref().ok());
        Replica {
            problem: match (&report.leader, report.is_ready) {
                (None, _) => "no leader".into(),
                (_, false) => "catching up".into(),
                _ => String::new(),
            },
            leader: report.is_leader,
            lag: peers.map(|peer| peer.commit_index).max().unwrap_or(0).saturating_sub(report.applied_index),
            parts: report.parts,
            bytes: report.bytes_on_disk,
            disk_free_bytes: report.disk_free_bytes,
            ..known
        }
    };
    Ok(Replicas { replicas: answers.iter().map(replica).collect() })
}

pub fn require_admin(session: &Session) -> Result<()> {
    if session.role() < Role::Admin {
        bail!(ACCESS_DENIED, "Changing the cluster's members needs the admin role");
    }
    Ok(())
}
