//! The tables of `information_schema`, with the columns that ClickHouse gives them.

use tally_sql::ast::{DefaultKind, Expr, TableKind};
use tally_types::Value::{self, Null};

use super::Contents::{Listed, Measured};
use super::catalog::{Keys, TableSizes, has_own_data, visible_databases, visible_tables};
use super::columns::{Precision, names_in_key};
use super::features::engine_names;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::table::{ColumnDetails, Table, type_of};

/// Tools that were written for MySQL ask for a collation. Strings here compare by their bytes.
const COLLATION: &str = "binary";
/// The name of every primary key.
const PRIMARY: &str = "PRIMARY";

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "schemata",
        about: "The databases. Each is both a catalog and a schema.",
        columns: "catalog_name String, schema_name String, schema_owner String, \
                  default_character_set_catalog Nullable(String), default_character_set_schema Nullable(String), \
                  default_character_set_name Nullable(String), sql_path Nullable(String), \
                  default_collation_name String, default_encryption String",
        contents: Listed(schemata),
    },
    SystemTable {
        name: "tables",
        about: "Tables and views. `table_type` is `BASE TABLE`, `VIEW`, `FOREIGN TABLE` for one that stores nothing, \
                `LOCAL TEMPORARY` or `SYSTEM VIEW`.",
        columns: "table_catalog String, table_schema String, table_name String, table_type String, \
                  table_rows Nullable(UInt64), data_length Nullable(UInt64), index_length Nullable(UInt64), \
                  table_collation Nullable(String), table_comment Nullable(String), engine Nullable(String), \
                  version Nullable(UInt64), row_format Nullable(String), avg_row_length Nullable(UInt64), \
                  max_data_length Nullable(UInt64), data_free Nullable(UInt64), auto_increment Nullable(UInt64), \
                  create_time Nullable(DateTime), update_time Nullable(DateTime), check_time Nullable(DateTime), \
                  checksum Nullable(Int64), create_options Nullable(String)",
        contents: Measured { sizes: &["table_rows", "data_length"], list: tables },
    },
    SystemTable {
        name: "views",
        about: "Views, materialized or not.",
        columns: "table_catalog String, table_schema String, table_name String, view_definition String, \
                  check_option String, is_updatable Enum8('NO' = 0, 'YES' = 1), \
                  is_insertable_into Enum8('NO' = 0, 'YES' = 1), is_trigger_updatable Enum8('NO' = 0, 'YES' = 1), \
                  is_trigger_deletable Enum8('NO' = 0, 'YES' = 1), \
                  is_trigger_insertable_into Enum8('NO' = 0, 'YES' = 1)",
        contents: Listed(views),
    },
    SystemTable {
        name: "columns",
        about: "Every column. As in ClickHouse, `is_nullable` is `1` or `0`.",
        columns: "table_catalog String, table_schema String, table_name String, column_name String, \
                  ordinal_position UInt64, column_default String, is_nullable String, data_type String, \
                  character_maximum_length Nullable(UInt64), character_octet_length Nullable(UInt64), \
                  numeric_precision Nullable(UInt64), numeric_precision_radix Nullable(UInt64), \
                  numeric_scale Nullable(UInt64), datetime_precision Nullable(UInt64), \
                  character_set_catalog Nullable(String), character_set_schema Nullable(String), \
                  character_set_name Nullable(String), collation_catalog Nullable(String), \
                  collation_schema Nullable(String), collation_name Nullable(String), \
                  domain_catalog Nullable(String), domain_schema Nullable(String), domain_name Nullable(String), \
                  extra Nullable(String), column_comment String, column_type String, column_key String, \
                  privileges String, generation_expression String, srs_id Nullable(UInt32)",
        contents: Listed(columns),
    },
    SystemTable {
        name: "key_column_usage",
        about: "The columns that each primary key reads, in its order.",
        columns: "constraint_catalog String, constraint_schema String, constraint_name Nullable(String), \
                  table_catalog String, table_schema String, table_name String, column_name Nullable(String), \
                  ordinal_position UInt32, position_in_unique_constraint Nullable(UInt32), \
                  referenced_table_schema Nullable(String), referenced_table_name Nullable(String), \
                  referenced_column_name Nullable(String)",
        contents: Listed(key_column_usage),
    },
    SystemTable {
        name: "statistics",
        about: "Each member of each index. A member has a `column_name` or an `expression`.",
        columns: "table_catalog String, table_schema String, table_name String, non_unique Int32, \
                  index_schema String, index_name Nullable(String), seq_in_index UInt32, \
                  column_name Nullable(String), collation Nullable(String), cardinality Nullable(Int64), \
                  sub_part Nullable(Int64), packed Nullable(String), nullable String, index_type String, \
                  comment String, index_comment String, is_visible String, expression Nullable(String)",
        contents: Listed(statistics),
    },
    SystemTable {
        name: "referential_constraints",
        about: "Empty, since there are no foreign keys.",
        columns: "constraint_catalog String, constraint_schema String, constraint_name Nullable(String), \
                  unique_constraint_catalog String, unique_constraint_schema String, \
                  unique_constraint_name Nullable(String), match_option String, update_rule String, \
                  delete_rule String, table_name String, referenced_table_name String",
        contents: Listed(|_| Ok(Vec::new())),
    },
    SystemTable {
        name: "engines",
        about: "The table engines. `support` is `DEFAULT` or `YES`.",
        columns: "engine String, support String",
        contents: Listed(engines),
    },
];

/// The catalog, the schema and the name, with which most rows start.
fn naming_cells(table: &Table) -> Vec<Value> {
    row![table.database(), table.database(), table.name().name.as_str()]
}

fn schemata(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for database in visible_databases(env) {
        let name = database.name.as_str();
        rows.push(row![name, name, "default", Null, Null, Null, Null, COLLATION, "NO"]);
    }
    Ok(rows)
}

fn tables(env: &Environment, with_sizes: bool) -> SystemRows {
    let sizes = TableSizes::measure(env, with_sizes)?;

    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let table_type = match table.create.kind {
            TableKind::Temporary => "LOCAL TEMPORARY",
            TableKind::View | TableKind::MaterializedView => "VIEW",
            _ if env.catalog.is_built_in(table.database()) => "SYSTEM VIEW",
            _ if has_own_data(&table) => "BASE TABLE",
            _ => "FOREIGN TABLE",
        };
        let engine = (!table_type.ends_with("VIEW")).then(|| table.engine_name());
        let comment = table.create.comment.clone().unwrap_or_default();
        let size = sizes.of(env, &table);

        // A part's index lies in its data file, and is counted with it.
        let mut row = naming_cells(&table);
        row.extend(row![table_type, size.map(|size| size.rows), size.map(|size| size.bytes), 0u64]);
        row.extend(row![COLLATION, comment, engine]);
        rows.push(row);
    }
    Ok(rows)
}

fn views(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let Some(query) = &table.create.query else { continue };
        let takes_inserts = table.create.kind == TableKind::MaterializedView;

        let mut row = naming_cells(&table);
        row.extend(row![query.to_string(), "NONE", false, takes_inserts, false, false, false]);
        rows.push(row);
    }
    Ok(rows)
}

fn columns(env: &Environment) -> SystemRows {
    /// The columns about character sets, collations and domains, none of which a column can have.
    const ALWAYS_NULL: usize = 9;

    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let in_primary_key = names_in_key(Keys::of(&table).primary);
        for (column, position) in table.create.columns.iter().zip(1u64..) {
            let data_type = type_of(column);
            let precision = Precision::of(&data_type);
            let details = ColumnDetails::of(column);
            let default = details.default_expression.as_str();
            let (extra, generated_by) = match column.default {
                None => ("", ""),
                Some((DefaultKind::Default, _)) => ("DEFAULT_GENERATED", ""),
                Some((DefaultKind::Materialized, _)) => ("STORED GENERATED", default),
                Some((DefaultKind::Ephemeral, _)) => ("EPHEMERAL", ""),
                Some((DefaultKind::Alias, _)) => ("VIRTUAL GENERATED", default),
            };
            let is_nullable = if data_type.is_nullable() { "1" } else { "0" };
            let key = if in_primary_key.contains(&column.name) { "PRI" } else { "" };

            let mut row = naming_cells(&table);
            row.extend(row![
                column.name.as_str(),
                position,
                default,
                is_nullable,
                data_type.to_string(),
                precision.octets
            ]);
            row.extend(precision.cells());
            row.extend(std::iter::repeat_n(Null, ALWAYS_NULL));
            row.extend(row![extra, details.comment.as_str(), data_type.to_string(), key, "", generated_by]);
            rows.push(row);
        }
    }
    Ok(rows)
}

fn key_column_usage(env: &Environment) -> SystemRows {
    /// What ClickHouse, after MySQL, calls the catalog in this one table.
    const CATALOG: &str = "def";

    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let mut names = Vec::new();
        for name in Keys::of(&table).primary.iter().flat_map(crate::syntax::names_in) {
            if !names.contains(&name) {
                names.push(name);
            }
        }

        let database = table.database();
        for (name, position) in names.into_iter().zip(1u32..) {
            rows.push(row![CATALOG, database, PRIMARY, CATALOG, database, table.name().name.as_str(), name, position]);
        }
    }
    Ok(rows)
}

fn statistics(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let bound_key = table.entry.schema.as_ref().map_or(&[][..], |schema| &schema.order_by);
        for ((member, bound), position) in Keys::of(&table).primary.iter().zip(bound_key).zip(1u32..) {
            let (column, expression) = column_or_expression(member);
            let nullable = if bound.data_type.is_nullable() { "YES" } else { "" };

            // A primary key orders rows, ascending, and does not make them unique.
            let mut row = naming_cells(&table);
            row.extend(row![true, table.database(), PRIMARY, position, column, "A", Null, Null, Null]);
            row.extend(row![nullable, PRIMARY, "", "", "YES", expression]);
            rows.push(row);
        }

        for index in &table.create.indexes {
            for (member, position) in index.expr.members().iter().zip(1u32..) {
                let (column, expression) = column_or_expression(member);
                let mut row = naming_cells(&table);
                row.extend(row![true, table.database(), index.name.as_str(), position, column, Null, Null, Null, Null]);
                row.extend(row!["", index.type_name.to_uppercase(), "", "", "YES", expression]);
                rows.push(row);
            }
        }
    }
    Ok(rows)
}

fn column_or_expression(member: &Expr) -> (Option<String>, Option<String>) {
    match member {
        Expr::Name(parts) => (Some(parts.join(".")), None),
        computed => (None, Some(computed.with_operators())),
    }
}

fn engines(_: &Environment) -> SystemRows {
    let support = |name: &str| if name == "MergeTree" { "DEFAULT" } else { "YES" };
    Ok(engine_names().iter().map(|name| row![name.as_str(), support(name)]).collect())
}
