//! The system table of dictionaries.

use tally_types::{Field, Value};

use super::Contents::Listed;
use super::{SystemRows, SystemTable, array, row};
use crate::dictionaries::LoadState;
use crate::environment::Environment;
use crate::table::{DictionaryModel, Lifetime, Table};

pub(super) const TABLES: &[SystemTable] = &[SystemTable {
    name: "dictionaries",
    about: "The dictionaries, with the state of this coordinator's loads. `query_count` counts statements.",
    columns: "database String, name String, status Enum8('NOT_LOADED' = 0, 'LOADED' = 1, 'FAILED' = 2, 'LOADING' = 3, \
              'FAILED_AND_RELOADING' = 4, 'LOADED_AND_RELOADING' = 5, 'NOT_EXIST' = 6), origin String, type String, \
              `key.names` Array(String), `key.types` Array(String), `attribute.names` Array(String), \
              `attribute.types` Array(String), bytes_allocated UInt64, query_count UInt64, element_count UInt64, \
              source String, lifetime_min UInt64, lifetime_max UInt64, loading_start_time DateTime, \
              last_successful_update_time DateTime, error_count UInt64, loading_duration Float32, \
              last_exception String, comment String",
    contents: Listed(dictionaries),
}];

const NOT_LOADED: u8 = 0;
const LOADED: u8 = 1;
const FAILED: u8 = 2;

fn dictionaries(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for table in env.catalog.dictionaries()? {
        let model = table.dictionary()?;
        let LoadState { load, failures, uses } = env.dictionaries.state(table.entry.id);
        let status = match (&load, &failures) {
            (Some(_), _) => LOADED,
            (None, Some(_)) => FAILED,
            (None, None) if model.lifetime == Lifetime::Statement && uses > 0 => LOADED,
            (None, None) => NOT_LOADED,
        };

        let load = load.as_ref();
        let attributes = &model.shape.fields[model.shape.indexed_count()..];
        let (least, most) = model.declared.lifetime.unwrap_or_default();
        rows.push(row![
            table.database(),
            table.name().name.as_str(),
            status,
            table.name().to_string(),
            model.type_name.as_str(),
            names(model.shape.keys()),
            types(model.shape.keys()),
            names(attributes),
            types(attributes),
            load.map_or(0, |load| load.dictionary.held_bytes()),
            uses,
            load.map_or(0, |load| load.dictionary.rows().rows),
            source_text(&table, &model),
            least,
            most,
            load.map_or(0, |load| load.started_ms / 1000),
            load.map_or(0, |load| (load.started_ms + load.duration.as_millis() as u64) / 1000),
            failures.as_ref().map_or(0, |failures| failures.count),
            load.map_or(0.0, |load| load.duration.as_secs_f64()),
            failures.map(|failures| failures.last.to_string()).unwrap_or_default(),
            table.create.comment.clone().unwrap_or_default(),
        ]);
    }
    Ok(rows)
}

fn names(fields: &[Field]) -> Value {
    array(fields.iter().map(|field| field.name.as_str()))
}

fn types(fields: &[Field]) -> Value {
    array(fields.iter().map(|field| field.data_type.to_string()))
}

fn source_text(table: &Table, model: &DictionaryModel) -> String {
    if let Some(query) = model.source_text("QUERY") {
        return format!("ClickHouse: {query}");
    }
    let Some(name) = model.source_text("TABLE") else { return "Null".into() };

    let database = model.source_text("DB").unwrap_or_else(|| table.database().into());
    let filter = model.source_text("WHERE").map(|text| format!(", where: {text}")).unwrap_or_default();
    format!("ClickHouse: {database}.{name}{filter}")
}
