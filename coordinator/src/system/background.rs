//! System tables about the nodes' background work.

use std::collections::BTreeMap;

use tally_cluster::{FromReplica, MutationReport};
use tally_plan::TableId;
use tally_types::Value;

use super::Contents::Listed;
use super::parts::StoredTables;
use super::{SystemRows, SystemTable, array, row};
use crate::environment::Environment;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "merges",
        about: "The merges and the rewrites of mutated parts that are running. The Nullable columns are there for \
                dashboards: nodes do not report them, so they are NULL. `source_part_paths` gives only names.",
        columns: "database String, table String, shard UInt32, replica UInt32, partition_id String, elapsed Float64, \
                  progress Float64, is_mutation UInt8, num_parts UInt64, source_part_names Array(String), \
                  total_rows UInt64, total_size_bytes_compressed UInt64, rows_read UInt64, memory_usage UInt64, \
                  result_part_name Nullable(String), result_part_path Nullable(String), \
                  bytes_read_uncompressed Nullable(UInt64), bytes_written_uncompressed Nullable(UInt64), \
                  rows_written Nullable(UInt64), columns_written Nullable(UInt64), thread_id Nullable(UInt64), \
                  source_part_paths Array(String) ALIAS source_part_names",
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
];

fn merges(env: &Environment) -> SystemRows {
    let tables = StoredTables::new(env);
    let mut rows = Vec::new();
    for FromReplica { shard, replica, report: merge, .. } in env.cluster.merges(&env.catalog.snapshot)? {
        let Some(table) = tables.get(merge.table) else { continue };

        let mut row = table.origin_cells(shard, replica);
        row.extend(row![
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
        ]);
        rows.push(row);
    }
    Ok(rows)
}

fn mutations(env: &Environment) -> SystemRows {
    let mut by_id = BTreeMap::<(TableId, u64), Vec<FromReplica<MutationReport>>>::new();
    for line in env.cluster.mutations(&env.catalog.snapshot)? {
        by_id.entry((line.report.table, line.report.id)).or_default().push(line);
    }

    let mut rows = Vec::new();
    for ((table, _), shards) in by_id {
        let Some((database, name, _)) = env.catalog.snapshot.table_by_id(table) else { continue };
        let mut row = row![database, name];
        row.extend(mutation_cells(&shards));
        rows.push(row);
    }
    Ok(rows)
}

/// The columns from `mutation_id` on, given what each shard says of one mutation.
fn mutation_cells(shards: &[FromReplica<MutationReport>]) -> Vec<Value> {
    let first = &shards[0].report;
    let to_do: Vec<&str> = shards.iter().flat_map(|line| &line.report.parts_to_do).map(String::as_str).collect();
    let mut cells = row![
        first.id.to_string(),
        first.text.as_str(),
        first.created_ms / 1000,
        array(shards.iter().map(|line| line.shard)),
        array(shards.iter().map(|_| "")),
        array(shards.iter().map(|line| line.report.block_number)),
        array(to_do.iter().copied()),
        to_do.len(),
        to_do.is_empty(),
    ];

    let failures = shards.iter().filter_map(|line| line.report.failure.as_ref());
    if let Some(latest) = failures.max_by_key(|failure| failure.time_ms) {
        cells.extend(row![latest.part.as_str(), latest.time_ms / 1000, latest.error.to_string()]);
    }
    cells
}
