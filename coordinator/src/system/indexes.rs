//! The system table of skip indexes.

use tally_plan::Scan;
use tally_sql::ast::Expr;
use tally_types::Settings;

use super::Contents::Measured;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::table::Table;

pub(super) const TABLES: &[SystemTable] = &[SystemTable {
    name: "data_skipping_indices",
    about: "The skip indexes. Both sizes are the bytes that an index takes in the active parts of all shards.",
    columns: "database String, table String, name String, type String, type_full String, expr String, \
              creation Enum8('Explicit' = 0, 'Implicit' = 1), granularity UInt64, data_compressed_bytes UInt64, \
              data_uncompressed_bytes UInt64, marks_bytes UInt64",
    contents: Measured { sizes: &["data_compressed_bytes", "data_uncompressed_bytes"], list: indexes },
}];

fn indexes(env: &Environment, with_sizes: bool) -> SystemRows {
    let snapshot = &env.catalog.snapshot;
    let shards = env.shards()?;
    // The session's settings may demand that a scan use an index.
    let ctx = env.ctx.for_subquery().with_settings(Settings::default().into());

    let mut rows = Vec::new();
    for (database, name, entry) in snapshot.tables().filter(|(.., entry)| !entry.detached) {
        let Some(schema) = entry.schema.clone().filter(|schema| !schema.skip_indexes.is_empty()) else { continue };
        let scan =
            Scan { table: schema, columns: Vec::new(), prewhere: None, filter: None, is_final: false, shard: None };
        let reports =
            if with_sizes { env.cluster.explain(snapshot, &scan, &shards, &ctx)?.indexes } else { Vec::new() };

        for index in Table::open(database, name, entry)?.create.indexes {
            let bytes = reports.iter().find(|report| report.name == index.name).map_or(0, |report| report.bytes);
            let members: Vec<String> = index.expr.members().iter().map(Expr::with_operators).collect();
            rows.push(row![
                database,
                name,
                index.name.as_str(),
                index.type_name.as_str(),
                index.full_type(),
                members.join(", "),
                0u8,
                index.granularity,
                bytes,
                bytes,
            ]);
        }
    }
    Ok(rows)
}
