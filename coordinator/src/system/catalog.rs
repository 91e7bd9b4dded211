//! System tables about definitions.

use tally_sql::ast::{Engine, Expr, TableKind};
use tally_types::Result;

use super::Contents::Listed;
use super::{SystemRows, SystemTable, array, row};
use crate::catalog::SYSTEM_DATABASE;
use crate::environment::Environment;
use crate::syntax::names_in;
use crate::table::{ENGINES, Table, column_details, declaration_of, parse_fields, property, rule_name, type_of};

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "databases",
        about: "The databases.",
        columns: "name String, engine String, tables UInt64",
        contents: Listed(databases),
    },
    SystemTable {
        name: "tables",
        about: "Tables and views, with the session's temporary tables. `sharding_key` is what places rows, and the \
                dependencies are the materialized views that follow the table. `id` names its folders under \
                `detached` and `shadow`. Sizes are in `parts`.",
        columns: "database String, name String, engine String, is_temporary UInt8, comment String, \
                  create_table_query String, engine_full String, as_select String, partition_key String, \
                  sorting_key String, primary_key String, sampling_key String, sharding_key String, \
                  dependencies_database Array(String), dependencies_table Array(String), id UInt64",
        contents: Listed(tables),
    },
    SystemTable {
        name: "detached_tables",
        about: "The tables that DETACH TABLE has hidden.",
        columns: "database String, table String",
        contents: Listed(|env| {
            Ok(env
                .catalog
                .snapshot
                .tables()
                .filter(|(.., entry)| entry.detached)
                .map(|(database, name, _)| row![database, name])
                .collect())
        }),
    },
    SystemTable {
        name: "columns",
        about: "Every column. `merge_rule` is what a merge does to it in rows of equal keys: `key`, `sum`, a \
                function's name, `merge states`, `map key`, `sum by map key`, or `any` for a value that is kept from \
                one row and lost from the rest; `replace`, `version` and `is_deleted`; `collapse` and `sign`. It is \
                empty where all rows are kept.",
        columns: "database String, table String, name String, type String, position UInt64, merge_rule String, \
                  is_in_partition_key UInt8, is_in_sorting_key UInt8, is_in_primary_key UInt8, \
                  is_in_sampling_key UInt8, default_kind String, default_expression String, comment String, \
                  compression_codec String",
        contents: Listed(columns),
    },
    SystemTable {
        name: "table_engines",
        about: "The table engines.",
        columns: "name String",
        contents: Listed(|_| {
            let plain = ENGINES.iter().map(|(name, _)| name.to_string());
            let replicated =
                plain.clone().filter(|name| name.ends_with("MergeTree")).map(|name| format!("Replicated{name}"));
            Ok(plain.chain(replicated).map(|name| row![name]).collect())
        }),
    },
];

fn databases(env: &Environment) -> SystemRows {
    let own = env
        .catalog
        .snapshot
        .databases
        .iter()
        .map(|(name, database)| row![name.as_str(), "Atomic", database.tables.len()]);
    Ok(own.chain([row![SYSTEM_DATABASE, "System", super::all().count()]]).collect())
}

fn visible_tables(env: &Environment) -> Result<Vec<Table>> {
    let attached = env.catalog.snapshot.tables().filter(|(.., entry)| !entry.detached);
    let mut tables =
        attached.map(|(database, name, entry)| Table::open(database, name, entry)).collect::<Result<Vec<_>>>()?;
    tables.extend(env.session.temporary_tables.lock().values().map(|temporary| temporary.table.clone()));
    Ok(tables)
}

/// The partition, sorting, primary and sampling keys.
fn keys(table: &Table) -> [Option<&Expr>; 4] {
    let Some(Engine { partition_by, order_by, primary_key, sample_by, .. }) = &table.create.engine else {
        return [None; 4];
    };
    [partition_by.as_ref(), order_by.as_ref(), primary_key.as_ref().or(order_by.as_ref()), sample_by.as_ref()]
}

fn tables(env: &Environment) -> SystemRows {
    let listed = |key: Option<&Expr>| {
        key.into_iter().flat_map(Expr::members).map(Expr::to_string).collect::<Vec<_>>().join(", ")
    };

    let tables = visible_tables(env)?;
    let mut rows = Vec::new();
    for table in &tables {
        let create = &table.create;
        let [partition, sorting, primary, sampling] = keys(table).map(listed);
        let placed_by =
            table.entry.properties.get(property::PLACED_BY).map(|text| tally_sql::parse_expr(text.as_bytes()));
        let name = table.name().to_string();
        let views = tables.iter().filter(|view| view.entry.properties.get(property::SOURCE) == Some(&name));

        rows.push(row![
            table.database(),
            create.name.name.as_str(),
            table.engine_name(),
            create.kind == TableKind::Temporary,
            create.comment.clone().unwrap_or_default(),
            table.statement_for(&env.ctx.settings),
            create.engine.as_ref().map(Engine::to_string).unwrap_or_default(),
            create.query.as_ref().map(ToString::to_string).unwrap_or_default(),
            partition,
            sorting,
            primary,
            sampling,
            listed(placed_by.transpose()?.as_ref()),
            array(views.clone().map(Table::database)),
            array(views.map(|view| view.name().name.as_str())),
            table.entry.id,
        ]);
    }

    rows.extend(super::all().map(|table| row![SYSTEM_DATABASE, table.name, "System", false, table.about]));
    Ok(rows)
}

fn columns(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let keys = keys(&table).map(|key| key.map(names_in).unwrap_or_default());
        for (column, position) in table.create.columns.iter().zip(1u64..) {
            let rule = table.entry.schema.as_ref().and_then(|schema| {
                Some(rule_name(schema, schema.columns.iter().find(|stored| stored.name == column.name)?.id))
            });
            let (name, data_type) = (column.name.as_str(), type_of(column).to_string());
            let mut row =
                row![table.database(), table.name().name.as_str(), name, data_type, position, rule.unwrap_or_default()];
            row.extend(keys.iter().map(|key| key.contains(name).into()).chain(column_details(column)));
            rows.push(row);
        }
    }

    for table in super::all() {
        for (column, position) in parse_fields(table.columns)?.iter().map(declaration_of).zip(1u64..) {
            rows.push(row![SYSTEM_DATABASE, table.name, column.name.as_str(), type_of(&column).to_string(), position]);
        }
    }
    Ok(rows)
}
