//! The system tables of projections.

use tally_plan::Scan;
use tally_sql::ast::Expr;
use tally_types::{Settings, Value};

use super::Contents::Listed;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::table::Table;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "projections",
        about: "The projections. Those of the type `Normal` only sort, and have no effect.",
        columns: "database String, table String, name String, type Enum8('Normal' = 0, 'Aggregate' = 1), \
                  sorting_key Array(String), query String, settings Map(String, String)",
        contents: Listed(projections),
    },
    SystemTable {
        name: "projection_parts",
        about: "For each aggregating projection, the active parts of all shards that it can answer for.",
        columns: "database String, table String, name String, partition String, partition_id String, \
                  parent_name String, active UInt8, rows UInt64, bytes_on_disk UInt64, data_compressed_bytes UInt64, \
                  parent_rows UInt64, parent_bytes_on_disk UInt64",
        contents: Listed(projection_parts),
    },
];

fn projections(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for (database, name, entry) in env.catalog.snapshot.tables().filter(|(.., entry)| !entry.detached) {
        if entry.schema.as_ref().is_none_or(|schema| schema.projections.is_empty()) {
            continue;
        }

        for projection in Table::open(database, name, entry)?.create.projections {
            let key = projection.select.group_by.iter().chain(&projection.order_by).flat_map(Expr::members);
            let setting = |(name, value): &(String, String)| Value::Tuple(row![name.as_str(), value.as_str()]);
            rows.push(row![
                database,
                name,
                projection.name.as_str(),
                u8::from(projection.order_by.is_empty()),
                Value::Array(key.map(|member| member.to_string().into()).collect()),
                projection.query_text(),
                Value::Array(projection.settings.iter().map(setting).collect()),
            ]);
        }
    }
    Ok(rows)
}

fn projection_parts(env: &Environment) -> SystemRows {
    let snapshot = &env.catalog.snapshot;
    let shards = env.shards()?;
    // The session's settings may demand that a scan use an index.
    let ctx = env.ctx.for_subquery().with_settings(Settings::default().into());

    let mut rows = Vec::new();
    for (database, name, entry) in snapshot.tables().filter(|(.., entry)| !entry.detached) {
        let Some(table) = entry.schema.clone().filter(|schema| schema.rollups().next().is_some()) else { continue };
        let scan = Scan { table, columns: Vec::new(), prewhere: None, filter: None, is_final: false, shard: None };

        for rollup in env.cluster.explain(snapshot, &scan, &shards, &ctx)?.rollups {
            rows.push(row![
                database,
                name,
                rollup.projection,
                rollup.partition,
                rollup.partition_id,
                rollup.part,
                1u8,
                rollup.rows,
                rollup.bytes,
                rollup.bytes,
                rollup.part_rows,
                rollup.part_bytes,
            ]);
        }
    }
    Ok(rows)
}
