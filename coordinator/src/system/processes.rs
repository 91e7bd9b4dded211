//! System tables about the statements that are running, and those that have ended.

use std::hash::{DefaultHasher, Hasher};

use tally_types::Value;

use super::Contents::Listed;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::processes::{LogEntry, Process};

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "processes",
        about: "The statements that this coordinator is running, with rows, bytes and memory added up over the shards. \
                Only an admin sees those of other users.",
        columns: "query_id String, user String, elapsed Float64, read_rows UInt64, read_bytes UInt64, \
                  total_rows_approx UInt64, written_rows UInt64, written_bytes UInt64, memory_usage Int64, \
                  is_cancelled UInt8, current_database String, query_kind String, query String, \
                  is_initial_query UInt8, initial_query_id String ALIAS query_id, initial_user String ALIAS user",
        contents: Listed(processes),
    },
    SystemTable {
        name: "shard_processes",
        about: "The pieces of queries that nodes are running, for any coordinator. Only an admin sees them.",
        columns: "query_id String, shard UInt32, replica UInt32, elapsed Float64, read_rows UInt64, \
                  read_bytes UInt64, memory_usage Int64",
        contents: Listed(shard_processes),
    },
    SystemTable {
        name: "query_log",
        about: "The last 2000 statements that ended on this coordinator, kept in memory. `type` is `QueryFinish` or \
                `ExceptionWhileProcessing`. `event_date` is in UTC. `normalized_query_hash` is the same for statements \
                that differ only in their literals, but is not ClickHouse's number. Only an admin sees those of other users.",
        columns: "type String, event_time DateTime, query_start_time DateTime, query_duration_ms UInt64, \
                  query_id String, user String, current_database String, query_kind String, query String, \
                  read_rows UInt64, read_bytes UInt64, written_rows UInt64, written_bytes UInt64, \
                  result_rows UInt64, result_bytes UInt64, spilled_bytes UInt64, memory_usage UInt64, \
                  exception_code Int32, exception String, event_date Date, event_time_microseconds DateTime64(6), \
                  query_start_time_microseconds DateTime64(6), is_initial_query UInt8, normalized_query_hash UInt64, \
                  initial_query_id String ALIAS query_id, initial_user String ALIAS user",
        contents: Listed(query_log),
    },
];

fn processes(env: &Environment) -> SystemRows {
    let running = env.processes.running();
    let visible = running.iter().filter(|process| env.shows_rows_of(&process.identity.user));
    Ok(visible.map(|process| process_row(process)).collect())
}

fn process_row(process: &Process) -> Vec<Value> {
    let identity = process.identity.clone();
    let ctx = &process.ctx;
    let counts = ctx.progress.counts();
    row![
        identity.query_id,
        identity.user,
        ctx.elapsed().as_secs_f64(),
        counts.read_rows,
        counts.read_bytes,
        counts.total_rows_to_read,
        counts.written_rows,
        counts.written_bytes,
        process.memory_bytes(),
        ctx.cancellation.reason().is_some(),
        identity.database,
        identity.kind,
        identity.text,
        true,
    ]
}

fn shard_processes(env: &Environment) -> SystemRows {
    if !env.shows_admin_rows() {
        return Ok(Vec::new());
    }

    let mut rows = Vec::new();
    for line in env.cluster.processes(&env.catalog.snapshot)? {
        let work = line.report;
        rows.push(row![
            work.query_id,
            line.shard,
            line.replica,
            work.elapsed_seconds,
            work.read_rows,
            work.read_bytes,
            work.memory_bytes
        ]);
    }
    Ok(rows)
}

fn query_log(env: &Environment) -> SystemRows {
    let log = env.processes.log();
    let visible = log.iter().filter(|entry| env.shows_rows_of(&entry.identity.user));
    Ok(visible.map(|entry| log_row(entry)).collect())
}

fn log_row(LogEntry { identity, statistics, error }: &LogEntry) -> Vec<Value> {
    const MS_PER_DAY: u64 = 86_400_000;

    let identity = identity.clone();
    let counts = statistics.counts;
    let duration_ms = statistics.elapsed.as_millis() as u64;
    let ended_ms = identity.started_ms + duration_ms;

    let mut normalized = DefaultHasher::new();
    normalized.write(&tally_sql::normalize(identity.text.as_bytes()));
    row![
        if error.is_some() { "ExceptionWhileProcessing" } else { "QueryFinish" },
        ended_ms / 1000,
        identity.started_ms / 1000,
        duration_ms,
        identity.query_id,
        identity.user,
        identity.database,
        identity.kind,
        identity.text,
        counts.read_rows,
        counts.read_bytes,
        counts.written_rows,
        counts.written_bytes,
        statistics.result_rows,
        statistics.result_bytes,
        counts.spilled_bytes,
        statistics.peak_memory_bytes,
        error.as_ref().map_or(0, |error| error.code.0),
        error.as_ref().map(ToString::to_string).unwrap_or_default(),
        ended_ms / MS_PER_DAY,
        identity.started_ms * 1000 + statistics.elapsed.as_micros() as u64,
        identity.started_ms * 1000,
        true,
        normalized.finish(),
    ]
}
