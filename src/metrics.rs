//! Every metric, declared once, and the route that shows them.

use std::sync::Arc;
use std::time::Duration;

use axum::routing::get;
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder};
use tally_types::{MemoryBudget, Result};

use self::Kind::{Counter, Gauge, Histogram};
use crate::config::invalid;

const SECONDS_BUCKETS: [f64; 10] = [0.001, 0.004, 0.016, 0.064, 0.25, 1.0, 4.0, 16.0, 64.0, 256.0];
const COUNT_BUCKETS: [f64; 6] = [1.0, 2.0, 8.0, 32.0, 128.0, 512.0];

#[derive(Clone, Copy, Debug)]
enum Kind {
    Counter,
    Gauge,
    Histogram,
}

/// A name, its kind, its labels and its meaning.
pub struct Metric(&'static str, Kind, &'static [&'static str], &'static str);

#[rustfmt::skip]
const EVERY_PROCESS: &[Metric] = &[
    Metric("tallyhouse_memory_reserved_bytes", Gauge, &[], "Memory that queries, inserts and merges have reserved"),
    Metric("tallyhouse_memory_limit_bytes", Gauge, &[], "The most that they may reserve"),
    Metric("tallyhouse_memory_resident_bytes", Gauge, &[], "The process's resident memory, on Linux"),
    Metric("tallyhouse_spill_files_total", Counter, &[], "Files that queries wrote for lack of memory"),
    Metric("tallyhouse_spilled_bytes_total", Counter, &[], "Bytes written to those files"),
];

/// The metrics of a process that coordinates.
#[rustfmt::skip]
pub const COORDINATOR: &[Metric] = &[
    Metric("tallyhouse_coordinator_ready", Gauge, &[], "1 if the catalog and every shard can answer a read"),
    Metric("tallyhouse_queries_total", Counter, &["kind", "outcome"], "Statements that ended; the outcome is OK or the error's name"),
    Metric("tallyhouse_query_duration_seconds", Histogram, &["kind"], "How long they took"),
    Metric("tallyhouse_queries_running", Gauge, &[], "Statements under way"),
    Metric("tallyhouse_query_read_rows_total", Counter, &[], "Rows that statements read, on all shards"),
    Metric("tallyhouse_query_read_bytes_total", Counter, &[], "Bytes that they read"),
    Metric("tallyhouse_inserted_rows_total", Counter, &[], "Rows of committed inserts"),
    Metric("tallyhouse_duplicate_inserts_total", Counter, &[], "Inserts that were dropped as repeats"),
    Metric("tallyhouse_sessions", Gauge, &[], "Named sessions that are open"),
    Metric("tallyhouse_authentication_failures_total", Counter, &[], "Requests with a wrong user name or password"),
];

/// The metrics of a process that stores a replica.
#[rustfmt::skip]
pub const NODE: &[Metric] = &[
    Metric("tallyhouse_node_ready", Gauge, &[], "1 if the replica votes, knows a leader and has caught up"),
    Metric("tallyhouse_node_leader", Gauge, &[], "1 if it leads its shard"),
    Metric("tallyhouse_raft_applied_index", Gauge, &[], "The last entry of the shard's log that it has applied"),
    Metric("tallyhouse_raft_lag_entries", Gauge, &[], "On a leader, how far its slowest follower is behind; elsewhere, entries left to apply"),
    Metric("tallyhouse_raft_leader_changes_total", Counter, &["group"], "Times that it saw the leader of its shard or of the catalog change"),
    Metric("tallyhouse_parts", Gauge, &[], "Active parts of the shard"),
    Metric("tallyhouse_parts_bytes", Gauge, &[], "Their size on disk"),
    Metric("tallyhouse_parts_missing", Gauge, &[], "Those that this replica has yet to fetch"),
    Metric("tallyhouse_parts_fetched_total", Counter, &[], "Parts fetched to catch up"),
    Metric("tallyhouse_dictionaries_received_total", Counter, &[], "Dictionaries that coordinators sent it"),
    Metric("tallyhouse_parts_broken_total", Counter, &[], "Parts set aside as damaged"),
    Metric("tallyhouse_part_rows_written_total", Counter, &[], "Inserted rows that this replica built parts from"),
    Metric("tallyhouse_part_transfer_sent_bytes_total", Counter, &[], "Bytes of parts sent to other nodes"),
    Metric("tallyhouse_insert_group_size", Histogram, &[], "Small inserts that shared a log entry"),
    Metric("tallyhouse_inserts_delayed_total", Counter, &[], "Inserts slowed because merges are behind"),
    Metric("tallyhouse_fragments_total", Counter, &[], "Pieces of queries that it ran"),
    Metric("tallyhouse_merged_bytes_total", Counter, &["kind"], "Bytes of parts rewritten by a merge or a mutation"),
    Metric("tallyhouse_merge_duration_seconds", Histogram, &["kind"], "How long each rewrite took"),
    Metric("tallyhouse_merge_failures_total", Counter, &[], "Rewrites that failed, and will be tried again"),
    Metric("tallyhouse_mutations_pending", Gauge, &[], "Mutations that are not yet written"),
    Metric("tallyhouse_disk_free_bytes", Gauge, &[], "Free space on the data folder's disk"),
    Metric("tallyhouse_disk_stalled", Gauge, &[], "1 while that disk does not finish its writes"),
];

impl Metric {
    /// A counter starts at zero, or `increase()` would miss its first event and an alert would stay silent.
    fn register(&self) {
        let &Metric(name, kind, labels, about) = self;
        match kind {
            Counter => metrics::describe_counter!(name, about),
            Gauge => metrics::describe_gauge!(name, about),
            Histogram => metrics::describe_histogram!(name, about),
        }
        match (kind, labels) {
            (Counter, []) => metrics::counter!(name).increment(0),
            (Gauge, []) => metrics::gauge!(name).increment(0),
            _ => {}
        }
    }
}

/// Starts recording the metrics of this process's roles, and gives the route that shows them.
pub fn start(roles: &[&[Metric]], memory: Arc<MemoryBudget>) -> Result<axum::Router> {
    let builder = PrometheusBuilder::new().set_buckets(&COUNT_BUCKETS).map_err(invalid)?;
    let builder = builder.set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &SECONDS_BUCKETS);
    let handle = builder.and_then(PrometheusBuilder::install_recorder).map_err(invalid)?;

    for metric in roles.iter().copied().flatten().chain(EVERY_PROCESS) {
        metric.register();
    }
    // Nothing is reserved yet.
    metrics::gauge!("tallyhouse_memory_limit_bytes").set(memory.available_bytes() as f64);

    // Samples pile up until they are folded into their histograms, whether or not anyone scrapes.
    let upkeep = handle.clone();
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });

    let render = move || async move {
        metrics::gauge!("tallyhouse_memory_reserved_bytes").set(memory.used_bytes() as f64);
        metrics::gauge!("tallyhouse_memory_resident_bytes").set(crate::limits::resident_bytes().unwrap_or(0) as f64);
        ([("content-type", "text/plain; version=0.0.4; charset=utf-8")], handle.render())
    };
    Ok(axum::Router::new().route("/metrics", get(render)))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::pages::{check_reference, files_under};

    const GROUPS: [(&str, &[Metric]); 3] =
        [("Every process", EVERY_PROCESS), ("Coordinators", COORDINATOR), ("Nodes", NODE)];

    /// Registering shows a metric even if nothing records it, so its presence on a server proves too little.
    #[test]
    fn the_declared_metrics_are_those_that_the_code_records() {
        let mut recorded = BTreeSet::new();
        for path in ["src", "engine", "node", "coordinator", "proto"].iter().flat_map(|dir| files_under(dir, "rs")) {
            let text: String = std::fs::read_to_string(path).unwrap().split_whitespace().collect();
            for kind in ["counter", "gauge", "histogram"] {
                let calls = text.split(&format!("metrics::{kind}!(\"")).skip(1).map(String::from).collect::<Vec<_>>();
                recorded.extend(calls.iter().map(|call| format!("{kind} {}", call.split('"').next().unwrap())));
            }
        }
        let declared = GROUPS.iter().flat_map(|group| group.1);
        let declared: BTreeSet<_> =
            declared.map(|Metric(name, kind, ..)| format!("{kind:?} {name}").to_lowercase()).collect();
        let strays: Vec<_> = declared.symmetric_difference(&recorded).collect();
        assert!(strays.is_empty(), "declared in src/metrics.rs or recorded, but not both: {strays:?}");
    }

    #[test]
    fn the_page_of_metrics_is_current() {
        let row = |Metric(name, kind, labels, about): &Metric| {
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(", ")) };
            format!("| `{name}{labels}` | {} | {about} |\n", format!("{kind:?}").to_lowercase())
        };
        let section = |(title, metrics): (&str, &[Metric])| {
            let rows: String = metrics.iter().map(row).collect();
            format!("\n### {title}\n\n| metric | kind | meaning |\n|---|---|---|\n{rows}")
        };
        check_reference("monitoring.md", &GROUPS.map(section).concat());
    }
}
