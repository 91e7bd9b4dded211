//! System tables about what this build knows: functions, engines, types, formats and time zones.

use tally_types::{CLICKHOUSE_VERSION, DataType, TALLYHOUSE_VERSION, TimeZone, Value};

use super::Contents::Listed;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::table::ENGINES;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "functions",
        about: "Scalar and aggregate functions, under each of their names.",
        columns: "name String, is_aggregate UInt8, arguments String, description String, case_insensitive UInt8, \
                  alias_to String, syntax String, origin Enum8('System' = 0, 'SQLUserDefined' = 1), \
                  create_query String",
        contents: Listed(functions),
    },
    SystemTable {
        name: "aggregate_function_combinators",
        about: "The suffixes that an aggregate function takes.",
        columns: "name String, is_internal UInt8, description String",
        contents: Listed(combinators),
    },
    SystemTable {
        name: "table_functions",
        about: "The functions that may stand in FROM.",
        columns: "name String, description String",
        contents: Listed(|_| Ok(TABLE_FUNCTIONS.iter().map(|&(name, about)| row![name, about]).collect())),
    },
    SystemTable {
        name: "table_engines",
        about: "The table engines.",
        columns: "name String, supports_sort_order UInt8",
        contents: Listed(table_engines),
    },
    SystemTable {
        name: "database_engines",
        about: "The one engine that databases have, whichever their CREATE names.",
        columns: "name String",
        contents: Listed(|_| Ok(vec![row!["Atomic"]])),
    },
    SystemTable {
        name: "data_type_families",
        about: "The names of types, with those of other SQL dialects.",
        columns: "name String, case_insensitive UInt8, alias_to String",
        contents: Listed(data_type_families),
    },
    SystemTable {
        name: "formats",
        about: "The formats, under each of their names.",
        columns: "name String, is_input UInt8, is_output UInt8",
        contents: Listed(formats),
    },
    SystemTable {
        name: "time_zones",
        about: "The time zones, which are built in.",
        columns: "time_zone String",
        contents: Listed(|_| Ok(TimeZone::names().into_iter().map(|name| row![name]).collect())),
    },
    SystemTable {
        name: "build_options",
        about: "The versions that `version()` and `tallyhouseVersion()` give.",
        columns: "name String, value String",
        contents: Listed(build_options),
    },
];

/// The transcript `system_features` calls each of these.
const TABLE_FUNCTIONS: &[(&str, &str)] = &[
    ("cluster", "A table, on all the shards of the cluster."),
    ("clusterAllReplicas", "A system table, which describes the whole cluster."),
    ("file", "The rows of files, in `tallyhouse local`."),
    ("format", "The rows of a string, in any input format."),
    ("null", "A table without rows, which discards those that are inserted."),
    ("merge", "The rows of all the tables whose names match a pattern."),
    ("numbers", "A range of integers."),
    ("numbers_mt", "The same as numbers."),
    ("generate_series", "The integers from one to another, with both."),
    ("generateSeries", "The same as generate_series."),
    ("zeros", "Rows of one zero."),
    ("zeros_mt", "The same as zeros."),
    ("values", "Rows that are written out."),
    ("view", "The result of a query."),
];

fn functions(env: &Environment) -> SystemRows {
    const USER_DEFINED: u8 = 1;

    let mut rows = Vec::new();
    for function in tally_functions::declarations() {
        let names = std::iter::once(function.name).chain(function.aliases.iter().copied());
        rows.extend(function_rows(names.collect(), false, function.signature, function.description));
    }
    for form in tally_planner::FORMS {
        // The names of one form are not all synonyms: `in` shares one with `notIn`.
        for name in form.names.split(' ') {
            rows.extend(function_rows(vec![name], false, form.signature, form.description));
        }
    }
    for function in tally_aggregates::declarations() {
        rows.extend(function_rows(function.names().collect(), true, function.signature, function.description));
    }
    for function in tally_planner::LOOKUP_FUNCTIONS {
        rows.extend(function_rows(vec![function.name], false, function.signature, function.description));
    }
    for function in tally_planner::WINDOW_FUNCTIONS {
        rows.extend(function_rows(function.names.to_vec(), true, function.signature, function.description));
    }
    for (name, statement) in crate::sql_functions::all(&env.catalog.snapshot) {
        rows.push(row![name, false, "", "", false, "", "", USER_DEFINED, statement]);
    }
    Ok(rows)
}

/// One row for each name of a function. The first is its own, and the others are aliases.
fn function_rows(names: Vec<&str>, is_aggregate: bool, signature: &str, description: &str) -> Vec<Vec<Value>> {
    const BUILT_IN: u8 = 0;

    let mut rows = Vec::new();
    for &name in &names {
        let alias_to = if name == names[0] { "" } else { names[0] };
        let syntax = format!("{name}{signature}");
        rows.push(row![name, is_aggregate, signature, description, true, alias_to, syntax, BUILT_IN, ""]);
    }
    rows
}

fn combinators(_: &Environment) -> SystemRows {
    let all = tally_aggregates::COMBINATORS.iter();
    Ok(all.map(|combinator| row![combinator.suffix, false, combinator.description]).collect())
}

/// Every name that ENGINE takes.
pub(super) fn engine_names() -> Vec<String> {
    let mut names: Vec<String> = ENGINES.iter().map(|(name, _)| name.to_string()).collect();
    for (name, _) in ENGINES {
        if name.ends_with("MergeTree") {
            names.push(format!("Replicated{name}"));
        }
    }
    names
}

fn table_engines(_: &Environment) -> SystemRows {
    Ok(engine_names().iter().map(|name| row![name.as_str(), name.ends_with("MergeTree")]).collect())
}

fn data_type_families(_: &Environment) -> SystemRows {
    let families = DataType::families().into_iter();
    Ok(families.map(|family| row![family.name, family.is_case_insensitive, family.alias_to.unwrap_or("")]).collect())
}

fn formats(_: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for format in tally_formats::formats() {
        rows.push(row![format.name, format.is_input, format.is_output]);
    }
    Ok(rows)
}

fn build_options(_: &Environment) -> SystemRows {
    let version = CLICKHOUSE_VERSION;
    Ok(vec![
        row!["VERSION_FULL", format!("Tallyhouse {TALLYHOUSE_VERSION}")],
        row!["VERSION_DESCRIBE", format!("v{version}")],
        row!["VERSION_INTEGER", (version.major * 1_000_000 + version.minor * 1000 + version.patch).to_string()],
    ])
}
