//! System tables about the cluster's shape and its nodes.

use tally_cluster::{FromReplica, StatusReport};
use tally_types::Value;

use super::Contents::Listed;
use super::{DISK, SystemRows, SystemTable, array, row};
use crate::environment::Environment;

/// The name of the one cluster.
const CLUSTER: &str = "default";

pub(super) const TABLES: &[SystemTable] = &[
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
        about: "The shards and their replicas, as the catalog lists them. `host_address` is not resolved. \
                `is_local` marks the node within a `server`. Errors and slowdowns are not counted, and so are NULL.",
        columns: "cluster String, shard_num UInt32, shard_weight UInt32, replica_num UInt32, host_name String, \
                  port UInt16, host_address String, internal_replication UInt8, is_local UInt8, \
                  errors_count Nullable(UInt32), slowdowns_count Nullable(UInt32), name String ALIAS cluster",
        contents: Listed(clusters),
    },
    SystemTable {
        name: "disks",
        about: "The disk that holds the data folder of each live node.",
        columns: "name String, path String, free_space UInt64, total_space UInt64, unreserved_space UInt64, \
                  type String, is_remote UInt8, shard UInt32, replica UInt32",
        contents: Listed(disks),
    },
    SystemTable {
        name: "storage_policies",
        about: "The one policy, which keeps all of a node's parts on its one disk.",
        columns: "policy_name String, volume_name String, volume_priority UInt64, disks Array(String)",
        contents: Listed(|_| Ok(vec![row![DISK, DISK, 1u64, array([DISK])]])),
    },
    SystemTable {
        name: "macros",
        about: "What `{cluster}` stands for in ON CLUSTER and in a Distributed table.",
        columns: "macro String, substitution String",
        contents: Listed(|_| Ok(vec![row!["cluster", CLUSTER]])),
    },
];

fn replicas(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for FromReplica { shard, replica, address, report } in env.cluster.status()? {
        let mut row = row![shard, replica, address];
        match report {
            Ok(node) => row.extend(live_node_cells(node)),
            Err(error) => row.push(error.message.into()),
        }
        rows.push(row);
    }
    Ok(rows)
}

/// The columns of `system.replicas` from `error` on.
fn live_node_cells(node: StatusReport) -> Vec<Value> {
    let queue_size = node.commit_index.saturating_sub(node.applied_index) + node.missing_parts;
    row![
        "",
        true,
        node.is_ready,
        node.is_leader,
        node.is_voter,
        node.term,
        node.commit_index,
        node.applied_index,
        queue_size,
        node.parts,
        node.missing_parts,
        node.bytes_on_disk,
        node.disk_free_bytes,
        node.disk_total_bytes,
        node.problem.unwrap_or_default(),
    ]
}

fn clusters(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for (addresses, shard) in env.catalog.snapshot.topology.shards.iter().zip(1u32..) {
        for (address, replica) in addresses.iter().zip(1u32..) {
            // The node within a `server` has a name and no port.
            let (host, port) = address.rsplit_once(':').unwrap_or((address, ""));
            let is_local = port.is_empty();
            rows.push(row![CLUSTER, shard, 1u32, replica, host, port.parse().unwrap_or(0u16), host, true, is_local]);
        }
    }
    Ok(rows)
}

fn disks(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for FromReplica { shard, replica, report, .. } in env.cluster.status()? {
        let Ok(node) = report else { continue };
        let free = node.disk_free_bytes;
        rows.push(row![DISK, node.data_path, free, node.disk_total_bytes, free, "Local", false, shard, replica]);
    }
    Ok(rows)
}
