//! System tables about what the nodes hold and do.

use std::collections::BTreeMap;

use tally_cluster::{FromReplica, MutationReport};
use tally_plan::{TableId, TableSchema};
use tally_types::Value;

use super::Contents::Listed;
use super::{SystemRows, SystemTable, array, row};
use crate::environment::Environment;
use crate::session::Role;
use crate::table::partition_text;

const PART_COLUMNS: &str = "database String, table String, shard UInt32, replica UInt32, partition String, \
    partition_id String, name String, active UInt8, is_present UInt8, rows UInt64, bytes_on_disk UInt64, \
    min_block_number Int64, max_block_number Int64, level UInt32, data_version UInt64, modification_time DateTime, \
    path String";

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "parts",
        about: "Each active part once, as one live replica of its shard has it, so that sums are the tables' sizes.",
        columns: PART_COLUMNS,
        contents: Listed(|env| parts(env, false)),
    },
    SystemTable {
        name: "replica_parts",
        about: "Each active part on each live replica. `is_present` is 0 while that replica has yet to fetch it.",
        columns: PART_COLUMNS,
        contents: Listed(|env| parts(env, true)),
    },
    SystemTable {
        name: "detached_parts",
        about: "What lies in the `detached` folder of each live replica. A part with a `reason` was set aside as broken.",
        columns: "database String, table String, shard UInt32, replica UInt32, partition String, partition_id String, \
                  name String, reason String, rows UInt64, bytes_on_disk UInt64, path String",
        contents: Listed(detached_parts),
    },
    SystemTable {
        name: "backups",
        about: "Each frozen table in the `shadow` folder of each live node. `frozen_shard` is the shard that the rows \
                came from. Only an admin sees them.",
        columns: "name String, database String, table String, shard UInt32, replica UInt32, frozen_shard UInt32, \
                  rows UInt64, bytes_on_disk UInt64, path String",
        contents: Listed(backups),
    },
    SystemTable {
        name: "merges",
        about: "The merges and the rewrites of mutated parts that are running.",
        columns: "database String, table String, shard UInt32, replica UInt32, partition_id String, elapsed Float64, \
                  progress Float64, is_mutation UInt8, num_parts UInt64, source_part_names Array(String), \
                  total_rows UInt64, total_size_bytes_compressed UInt64, rows_read UInt64, memory_usage UInt64",
        contents: Listed(merges),
    },
    SystemTable {
        name: "mutations",
        about: "Each mutation, added up over the shards. On each shard it changes the parts below its block number. \
                That number holds for all partitions, so `block_numbers.partition_id` is empty.",
        columns: "database String, table String, mutation_id String, command String, create_time DateTime, \
                  block_numbers Nested(shard UInt32, partition_id String, number Int64), \
                  parts_to_do_names Array(String), parts_to_do Int64, is_done UInt8, latest_failed_part String, \
                  latest_fail_time DateTime, latest_fail_reason String",
        contents: Listed(mutations),
    },
    SystemTable {
        name: "replicas",
        about: "Each node. A shard has one log for all its tables, so there is no row for each table. `queue_size` is \
                the entries still to apply and the parts still to fetch. A node that does not answer has an `error`, \
                and one that is not ready a `problem`.",
        columns: "shard UInt32, replica UInt32, address String, error String, is_active UInt8, is_ready UInt8, \
                  is_leader UInt8, is_voter UInt8, term UInt64, commit_index UInt64, applied_index UInt64, \
                  queue_size UInt64, parts UInt64, missing_parts UInt64, bytes_on_disk UInt64, \
                  disk_free_bytes UInt64, disk_total_bytes UInt64, problem String",
        contents: Listed(replicas),
    },
    SystemTable {
        name: "clusters",
        about: "The shards and their replicas, as the catalog lists them.",
        columns: "cluster String, shard_num UInt32, shard_weight UInt32, replica_num UInt32, host_name String, port UInt16",
        contents: Listed(clusters),
    },
];

/// One row for each report on a table that still exists: its names, the replica, and what `rest` gives.
fn listing<T>(
    env: &Environment,
    lines: Vec<FromReplica<T>>,
    table_of: fn(&T) -> TableId,
    rest: impl Fn(T, &TableSchema) -> Vec<Value>,
) -> SystemRows {
    let tables = env.catalog.snapshot.tables().filter(|(.., entry)| !entry.detached);
    let tables: BTreeMap<_, _> = tables.map(|(database, name, entry)| (entry.id, (database, name, entry))).collect();
    let row = |line: FromReplica<T>| {
        let &(database, name, entry) = tables.get(&table_of(&line.report))?;
        Some([row![database, name, line.shard, line.replica], rest(line.report, entry.schema.as_ref()?)].concat())
    };
    Ok(lines.into_iter().filter_map(row).collect())
}

fn parts(env: &Environment, every_replica: bool) -> SystemRows {
    listing(
        env,
        env.cluster.parts(&env.catalog.snapshot, None, every_replica)?,
        |part| part.table,
        |part, schema| {
            row![
                partition_text(part.partition, schema, &env.ctx.settings.session_timezone),
                part.partition_id,
                part.name,
                true,
                part.is_present,
                part.rows,
                part.bytes_on_disk,
                part.min_block,
                part.max_block,
                part.level,
                part.data_version,
                part.created_ms / 1000,
                part.path,
            ]
        },
    )
}

fn detached_parts(env: &Environment) -> SystemRows {
    listing(
        env,
        env.cluster.detached_parts(&env.catalog.snapshot, None)?,
        |part| part.table,
        |part, schema| {
            let partition = partition_text(part.partition, schema, &env.ctx.settings.session_timezone);
            row![partition, part.partition_id, part.name, part.reason, part.rows, part.bytes_on_disk, part.path]
        },
    )
}

fn backups(env: &Environment) -> SystemRows {
    let lines = if env.session.role == Role::Admin { env.cluster.backups(&env.catalog.snapshot)? } else { Vec::new() };
    let rows = lines.into_iter().map(|FromReplica { shard, replica, report: (name, share), .. }| {
        let (database, table) = (share.frozen.database, share.frozen.name);
        row![name, database, table, shard, replica, share.shard, share.rows, share.bytes_on_disk, share.path]
    });
    Ok(rows.collect())
}

fn merges(env: &Environment) -> SystemRows {
    listing(
        env,
        env.cluster.merges(&env.catalog.snapshot)?,
        |merge| merge.table,
        |merge, _| {
            row![
                merge.partition_id,
                merge.elapsed_seconds,
                merge.rows_read as f64 / merge.total_rows.max(1) as f64,
                merge.is_mutation,
                merge.source_parts.len(),
                array(merge.source_parts),
                merge.total_rows,
                merge.total_bytes,
                merge.rows_read,
                merge.memory_bytes,
            ]
        },
    )
}

fn mutations(env: &Environment) -> SystemRows {
    let mut by_id = BTreeMap::<(TableId, u64), Vec<FromReplica<MutationReport>>>::new();
    for line in env.cluster.mutations(&env.catalog.snapshot)? {
        by_id.entry((line.report.table, line.report.id)).or_default().push(line);
    }

    let row = |lines: Vec<FromReplica<MutationReport>>| {
        let first = &lines.first()?.report;
        let (database, name, _) = env.catalog.snapshot.table_by_id(first.table)?;
        let to_do: Vec<&str> = lines.iter().flat_map(|line| &line.report.parts_to_do).map(String::as_str).collect();
        let failure =
            lines.iter().filter_map(|line| line.report.failure.as_ref()).max_by_key(|failure| failure.time_ms);

        let mut row = row![
            database,
            name,
            first.id.to_string(),
            first.text.as_str(),
            first.created_ms / 1000,
            array(lines.iter().map(|line| line.shard)),
            array(lines.iter().map(|_| "")),
            array(lines.iter().map(|line| line.report.block_number)),
            array(to_do.iter().copied()),
            to_do.len(),
            to_do.is_empty(),
        ];
        if let Some(failure) = failure {
            row.extend(row![failure.part.as_str(), failure.time_ms / 1000, failure.error.to_string()]);
        }
        Some(row)
    };
    Ok(by_id.into_values().filter_map(row).collect())
}

fn replicas(env: &Environment) -> SystemRows {
    let row = |line: FromReplica<tally_types::Result<tally_cluster::StatusReport>>| {
        let state = match line.report {
            Err(error) => row![error.message],
            Ok(node) => row![
                "",
                true,
                node.is_ready,
                node.is_leader,
                node.is_voter,
                node.term,
                node.commit_index,
                node.applied_index,
                node.commit_index.saturating_sub(node.applied_index) + node.missing_parts,
                node.parts,
                node.missing_parts,
                node.bytes_on_disk,
                node.disk_free_bytes,
                node.disk_total_bytes,
                node.problem.unwrap_or_default(),
            ],
        };
        [row![line.shard, line.replica, line.address], state].concat()
    };
    Ok(env.cluster.status()?.into_iter().map(row).collect())
}

fn clusters(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for (addresses, shard) in env.catalog.snapshot.topology.shards.iter().zip(1u32..) {
        for (address, replica) in addresses.iter().zip(1u32..) {
            let (host, port) = address.rsplit_once(':').unwrap_or((address, ""));
            rows.push(row!["default", shard, 1u32, replica, host, port.parse().unwrap_or(0u16)]);
        }
    }
    Ok(rows)
}
