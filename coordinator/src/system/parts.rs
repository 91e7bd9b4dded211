//! System tables about the parts that the nodes hold.

use std::collections::BTreeMap;

use tally_cluster::{DetachedReport, FromReplica, PartDetails, PartReport};
use tally_plan::{Deadlines, TableId, TableSchema, TtlAction, TtlRule};
use tally_types::{DataType, Value};

use super::Contents::{Listed, Measured};
use super::{DISK, SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::table::{Table, partition_text};

const PART_COLUMNS: &str = "database String, table String, shard UInt32, replica UInt32, partition String, \
    partition_id String, name String, active UInt8, is_present UInt8, rows UInt64, bytes_on_disk UInt64, \
    min_block_number Int64, max_block_number Int64, level UInt32, data_version UInt64, modification_time DateTime, \
    path String, engine String, disk_name String, delete_ttl_info_min DateTime, delete_ttl_info_max DateTime, \
    `rows_where_ttl_info.expression` Array(String), `rows_where_ttl_info.min` Array(DateTime), \
    `rows_where_ttl_info.max` Array(DateTime), `group_by_ttl_info.expression` Array(String), \
    `group_by_ttl_info.min` Array(DateTime), `group_by_ttl_info.max` Array(DateTime), \
    marks UInt64, data_compressed_bytes UInt64, \
    data_uncompressed_bytes UInt64, min_date Date, max_date Date, min_time DateTime, max_time DateTime, \
    bytes UInt64 ALIAS bytes_on_disk, part_name String ALIAS name";

/// The columns for which a node reads the index of each part.
const DETAILS: &[&str] =
    &["marks", "data_compressed_bytes", "data_uncompressed_bytes", "min_date", "max_date", "min_time", "max_time"];

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "parts",
        about: "Each active part once, as one live replica of its shard has it, so that sums are the tables' sizes. \
                `marks` counts granules. `data_uncompressed_bytes` is the size of the columns when they are encoded \
                and not yet compressed. The dates and times are the range of the column that the partition key reads, \
                and zero if it reads no such column. The `ttl_info` columns have the earliest and the latest \
                deadline of its rows under each rule of the [TTL](ttl.md).",
        columns: PART_COLUMNS,
        contents: Measured { sizes: DETAILS, list: |env, with_details| parts(env, false, with_details) },
    },
    SystemTable {
        name: "replica_parts",
        about: "Each active part on each live replica. While that replica has yet to fetch it, `is_present` is 0, and \
                so are the columns from `marks` to `max_time`.",
        columns: PART_COLUMNS,
        contents: Measured { sizes: DETAILS, list: |env, with_details| parts(env, true, with_details) },
    },
    SystemTable {
        name: "detached_parts",
        about: "What lies in the `detached` folder of each live replica. A part with a `reason` was set aside as broken.",
        columns: "database String, table String, shard UInt32, replica UInt32, partition String, partition_id String, \
                  name String, reason String, rows UInt64, bytes_on_disk UInt64, path String, disk String",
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
];

/// The attached tables that have a schema, by id. Reports on any other table are left out of listings.
pub(super) struct StoredTables(BTreeMap<TableId, StoredTable>);

pub(super) struct StoredTable {
    database: String,
    name: String,
    engine: String,
    schema: std::sync::Arc<TableSchema>,
}

impl StoredTables {
    pub fn new(env: &Environment) -> StoredTables {
        let mut tables = BTreeMap::new();
        for (database, name, entry) in env.catalog.snapshot.tables() {
            let Some(schema) = entry.schema.clone().filter(|_| !entry.detached) else { continue };
            // An operator still needs the parts of a table whose definition cannot be read.
            let engine = Table::open(database, name, entry).ok().and_then(|table| table.create.engine);
            let engine = engine.map(|engine| engine.name).unwrap_or_default();
            tables.insert(entry.id, StoredTable { database: database.into(), name: name.into(), engine, schema });
        }
        StoredTables(tables)
    }

    pub fn get(&self, id: TableId) -> Option<&StoredTable> {
        self.0.get(&id)
    }
}

impl StoredTable {
    /// The columns `database`, `table`, `shard` and `replica`, with which a row about a report starts.
    pub fn origin_cells(&self, shard: u32, replica: u32) -> Vec<Value> {
        row![self.database.as_str(), self.name.as_str(), shard, replica]
    }
}

fn parts(env: &Environment, every_replica: bool, with_details: bool) -> SystemRows {
    let catalog = &env.catalog.snapshot;
    let lines = if with_details {
        env.cluster.detailed_parts(catalog, every_replica)?
    } else {
        env.cluster.parts(catalog, None, every_replica)?
    };

    let tables = StoredTables::new(env);
    let mut rows = Vec::new();
    for line in lines {
        let Some(table) = tables.get(line.report.table) else { continue };
        let mut row = table.origin_cells(line.shard, line.replica);
        row.extend(part_cells(env, table, line.report));
        rows.push(row);
    }
    Ok(rows)
}

fn part_cells(env: &Environment, table: &StoredTable, part: PartReport) -> Vec<Value> {
    let mut cells = row![
        partition_text(part.partition, &table.schema, &env.ctx.settings.session_timezone),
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
        table.engine.as_str(),
        DISK,
    ];
    cells.extend(ttl_cells(&part.deadlines, &table.schema));

    if let Some(details) = part.details {
        cells.extend(row![
            details.granules,
            details.columns.iter().map(|column| column.compressed_bytes).sum::<u64>(),
            details.columns.iter().map(|column| column.uncompressed_bytes).sum::<u64>(),
        ]);
        cells.extend(range_cells(&details, &table.schema));
    }
    cells
}

/// The columns from `delete_ttl_info_min` to `group_by_ttl_info.max`. A time is zero where none is known.
fn ttl_cells(noted: &[Deadlines], schema: &TableSchema) -> Vec<Value> {
    let rules = || schema.ttl.iter().flat_map(|ttl| &ttl.rules);
    let ends = |rule: Option<&TtlRule>| {
        let (earliest, latest) = rule.and_then(|rule| rule.find(noted)?.range).unwrap_or_default();
        [earliest, latest].map(|seconds| Value::from(seconds.clamp(0, u32::MAX.into())))
    };

    let deleting = rules().filter(|rule| rule.action == TtlAction::Delete);
    let (with_where, without_where): (Vec<_>, Vec<_>) = deleting.partition(|rule| rule.filter.is_some());
    let mut cells = ends(without_where.first().copied()).to_vec();
    for listed in [with_where, rules().filter(|rule| rule.rolls_up()).collect()] {
        cells.push(Value::Array(listed.iter().map(|rule| Value::from(rule.text.as_str())).collect()));
        for end in 0..2 {
            cells.push(Value::Array(listed.iter().map(|rule| ends(Some(rule))[end].clone()).collect()));
        }
    }
    cells
}

/// `min_date`, `max_date`, `min_time` and `max_time`. Values beyond Date and DateTime stop at those types' ends.
fn range_cells(details: &PartDetails, schema: &TableSchema) -> Vec<Value> {
    let mut days = [0; 2];
    let mut seconds = [0; 2];

    let partitioning: Vec<_> = schema.partition_by.iter().flat_map(|member| member.columns()).collect();
    for column in details.columns.iter().filter(|column| partitioning.contains(&column.id)) {
        let Some((least, greatest)) = column.range else { continue };
        match column.data_type.base() {
            DataType::Date | DataType::Date32 => days = [least, greatest].map(|day| day.clamp(0, u16::MAX.into())),
            time @ (DataType::DateTime(_) | DataType::DateTime64(..)) => {
                let ticks_per_second = 10i64.pow(time.scale().into());
                seconds = [least, greatest].map(|ticks| (ticks / ticks_per_second).clamp(0, u32::MAX.into()));
            }
            _ => {}
        }
    }
    days.into_iter().chain(seconds).map(Value::from).collect()
}

fn detached_parts(env: &Environment) -> SystemRows {
    let tables = StoredTables::new(env);
    let mut rows = Vec::new();
    for line in env.cluster.detached_parts(&env.catalog.snapshot, None)? {
        let DetachedReport { table, partition, partition_id, name, reason, bytes_on_disk, path, .. } = line.report;
        let Some(table) = tables.get(table) else { continue };
        let partition = partition_text(partition, &table.schema, &env.ctx.settings.session_timezone);

        let mut row = table.origin_cells(line.shard, line.replica);
        row.extend(row![partition, partition_id, name, reason, line.report.rows, bytes_on_disk, path, DISK]);
        rows.push(row);
    }
    Ok(rows)
}

fn backups(env: &Environment) -> SystemRows {
    if !env.shows_admin_rows() {
        return Ok(Vec::new());
    }

    let mut rows = Vec::new();
    for FromReplica { shard, replica, report: (name, share), .. } in env.cluster.backups(&env.catalog.snapshot)? {
        let table = share.frozen;
        rows.push(row![
            name,
            table.database,
            table.name,
            shard,
            replica,
            share.shard,
            share.rows,
            share.bytes_on_disk,
            share.path
        ]);
    }
    Ok(rows)
}
