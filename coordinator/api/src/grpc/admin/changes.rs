//! The `Admin` service's changes. Those to tables run as SQL, so that they share its checks and its log.

use tally_coordinator::{Coordinator, QueryHandle, Request, Role, Rows, Session};
use tally_proto::admin::membership_change::Change;
use tally_proto::admin::partition_change::Action;
use tally_proto::admin::{MembershipChange, Partition, PartitionChange, Partitions, Table};
use tally_types::{Error, Result, Value, bail, quote_name, quote_string};

use super::listings;

fn quoted(table: &Table) -> Result<String> {
    if table.database.is_empty() || table.name.is_empty() {
        bail!(BAD_ARGUMENTS, "A change needs a database and a table");
    }
    Ok(format!("{}.{}", quote_name(&table.database), quote_name(&table.name)))
}

/// The ALTER TABLE that makes a change.
fn statement(change: &PartitionChange) -> Result<String> {
    let table = quoted(&change.table.clone().unwrap_or_default())?;
    let action = change.action();
    if action != Action::Restore && (change.original.is_some() || !change.token.is_empty()) {
        bail!(BAD_ARGUMENTS, "Only RESTORE takes an original table or a token");
    }

    let partition = format!("PARTITION ID {}", quote_string(&change.partition_id));
    let argument = quote_string(&change.argument);
    let is_whole_table = change.partition_id.is_empty();
    let command = match (action, is_whole_table) {
        (Action::Freeze, true) => format!("FREEZE WITH NAME {argument}"),
        (Action::Freeze, false) => format!("FREEZE {partition} WITH NAME {argument}"),
        (Action::Restore, true) => match &change.original {
            Some(original) => format!("RESTORE FROM {argument} TABLE {}", quoted(original)?),
            None => format!("RESTORE FROM {argument}"),
        },
        (Action::Fetch, false) => format!("FETCH {partition} FROM {argument}"),
        (Action::Detach | Action::Attach | Action::Drop, false) => format!("{} {partition}", action.as_str_name()),
        _ => bail!(BAD_ARGUMENTS, "RESTORE takes no partition id, FREEZE may, and every other action needs one"),
    };
    Ok(format!("ALTER TABLE {table} {command}"))
}

/// Reads a row of EXPLAIN ALTER.
fn explained(row: &[Value], detached: bool) -> Option<Partition> {
    let [database, table, value, id, parts, rows, bytes] = row else { return None };
    Some(Partition {
        database: database.as_str()?.into(),
        table: table.as_str()?.into(),
        id: id.as_str()?.into(),
        value: value.as_str()?.into(),
        detached,
        parts: parts.as_u64()?,
        rows: rows.as_u64()?,
        bytes: bytes.as_u64()?,
    })
}

/// Makes a change, unless it is a dry run, and gives the partitions that it affects, as it leaves them.
pub fn change_partitions(
    coordinator: &Coordinator,
    session: &mut Session,
    change: PartitionChange,
    handle: QueryHandle,
) -> Result<Partitions> {
    let sql = statement(&change)?;
    let action = change.action();
    let token = (!change.token.is_empty()).then(|| ("insert_deduplication_token".to_string(), change.token));
    let request = |sql: String| Request { settings: token.iter().cloned().collect(), ..Request::new(sql) };

    let mut explanation = Rows::default();
    coordinator.execute(session, request(format!("EXPLAIN {sql}")), &mut explanation)?;

    let is_detached = matches!(action, Action::Attach | Action::Fetch);
    let mut partitions = Vec::new();
    for block in &explanation.blocks {
        for row in 0..block.rows {
            let partition = explained(&block.row(row), is_detached);
            partitions.push(partition.ok_or_else(|| Error::internal("EXPLAIN ALTER has other columns"))?);
        }
    }

    // In SQL this is no error. An operator who names a partition has most likely mistyped it.
    if partitions.is_empty() && !change.partition_id.is_empty() {
        let Table { database, name } = change.table.unwrap_or_default();
        let id = change.partition_id;
        let kind = if action == Action::Attach { "detached partition" } else { "partition" };
        bail!(PARTITION_DOESNT_EXIST, "{database}.{name} has no {kind} with the id '{id}'");
    }

    if !change.dry_run {
        let alter = Request { query_id: change.query_id, handle, ..request(sql) };
        coordinator.execute(session, alter, &mut Rows::default())?;

        for partition in &mut partitions {
            partition.detached = matches!(action, Action::Detach | Action::Fetch);
        }
    }
    Ok(Partitions { partitions })
}

/// Checks a change of members, and gives the partitions that the replica would copy or give up.
pub fn explain_membership(coordinator: &Coordinator, change: MembershipChange) -> Result<Partitions> {
    let cluster = coordinator.cluster();
    let shard = match change.change {
        Some(Change::AddReplica(new)) => cluster.check_new_replica(new.shard, &new.address).map(|()| new.shard)?,
        Some(Change::RemoveReplica(old)) => cluster.check_removal(old.shard, &old.address).map(|()| old.shard)?,
        Some(Change::AddShard(new)) => return cluster.check_new_shard(&new.addresses).map(|_| Partitions::default()),
        None => bail!(BAD_ARGUMENTS, "The request names no change"),
    };

    let mut held = listings::partitions(coordinator, &Table::default(), Some(shard))?;
    held.partitions.retain(|partition| !partition.detached);
    Ok(held)
}

pub fn require_admin(session: &Session) -> Result<()> {
    if session.role() < Role::Admin {
        bail!(ACCESS_DENIED, "Changing the cluster's members needs the admin role");
    }
    Ok(())
}
