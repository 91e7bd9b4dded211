//! System tables about this coordinator.

use super::Contents::{Listed, Numbers};
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::processes::{LogEntry, Process};
use crate::session::Role;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "processes",
        about: "The statements that this coordinator is running, with rows, bytes and memory added up over the shards. \
                Only an admin sees those of other users.",
        columns: "query_id String, user String, elapsed Float64, read_rows UInt64, read_bytes UInt64, \
                  total_rows_approx UInt64, written_rows UInt64, written_bytes UInt64, memory_usage Int64, \
                  is_cancelled UInt8, current_database String, query_kind String, query String",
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
                `ExceptionWhileProcessing`. Only an admin sees those of other users.",
        columns: "type String, event_time DateTime, query_start_time DateTime, query_duration_ms UInt64, \
                  query_id String, user String, current_database String, query_kind String, query String, \
                  read_rows UInt64, read_bytes UInt64, written_rows UInt64, written_bytes UInt64, \
                  result_rows UInt64, result_bytes UInt64, spilled_bytes UInt64, memory_usage UInt64, \
                  exception_code Int32, exception String",
        contents: Listed(query_log),
    },
    SystemTable {
        name: "settings",
        about: "The settings of the present statement. Those that are accepted and ignored are `is_obsolete`.",
        columns: "name String, value String, changed UInt8, description String, type String, `default` String, \
                  readonly UInt8, is_obsolete UInt8",
        contents: Listed(settings),
    },
    SystemTable {
        name: "functions",
        about: "Scalar and aggregate functions, under each of their names.",
        columns: "name String, is_aggregate UInt8, arguments String, description String",
        contents: Listed(functions),
    },
    SystemTable { name: "one", about: "One row.", columns: "dummy UInt8", contents: Listed(|_| Ok(vec![row![0u8]])) },
    SystemTable {
        name: "numbers",
        about: "0, 1, 2 and so on, without end.",
        columns: "number UInt64",
        contents: Numbers,
    },
    SystemTable { name: "numbers_mt", about: "The same as `numbers`.", columns: "number UInt64", contents: Numbers },
];

fn processes(env: &Environment) -> SystemRows {
    let row = |process: &Process| {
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
        ]
    };

    let running = env.processes.running();
    Ok(running
        .iter()
        .filter(|process| env.session.oversees(&process.identity.user))
        .map(|process| row(process))
        .collect())
}

fn shard_processes(env: &Environment) -> SystemRows {
    let lines =
        if env.session.role == Role::Admin { env.cluster.processes(&env.catalog.snapshot)? } else { Vec::new() };
    let rows = lines.into_iter().map(|line| {
        let work = line.report;
        row![
            work.query_id,
            line.shard,
            line.replica,
            work.elapsed_seconds,
            work.read_rows,
            work.read_bytes,
            work.memory_bytes
        ]
    });
    Ok(rows.collect())
}

fn query_log(env: &Environment) -> SystemRows {
    let row = |LogEntry { identity, statistics, error }: &LogEntry| {
        let identity = identity.clone();
        let counts = statistics.counts;
        let duration_ms = statistics.elapsed.as_millis() as u64;
        row![
            if error.is_some() { "ExceptionWhileProcessing" } else { "QueryFinish" },
            (identity.started_ms + duration_ms) / 1000,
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
        ]
    };

    let log = env.processes.log();
    Ok(log.iter().filter(|entry| env.session.oversees(&entry.identity.user)).map(|entry| row(entry)).collect())
}

fn settings(env: &Environment) -> SystemRows {
    let is_locked = env.ctx.settings.readonly == 1;
    let own = env.ctx.settings.describe().into_iter().map(|info| {
        let changed = info.value != info.default;
        row![info.name, info.value, changed, info.description, info.kind, info.default, is_locked]
    });
    let inert = tally_types::InertSetting::of_queries().iter().map(|setting| {
        let default = setting.default.as_str();
        row![setting.name, default, false, "Accepted, and has no effect.", setting.kind, default, is_locked, true]
    });
    Ok(own.chain(inert).collect())
}

fn functions(_: &Environment) -> SystemRows {
    let scalars = tally_functions::declarations()
        .map(|function| row![function.name, false, function.signature, function.description]);
    let aliases = tally_functions::declarations().flat_map(|function| {
        function.aliases.iter().map(move |&alias| row![alias, false, "", format!("Another name of {}.", function.name)])
    });
    let forms = tally_planner::FORMS
        .iter()
        .flat_map(|form| form.names.split(' ').map(move |name| row![name, false, form.signature, form.description]));
    let aggregates = tally_aggregates::declarations().flat_map(|function| {
        function.names().map(move |name| row![name, true, function.signature, function.description])
    });
    Ok(scalars.chain(aliases).chain(forms).chain(aggregates).collect())
}
