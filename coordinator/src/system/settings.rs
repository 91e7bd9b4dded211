//! System tables about settings.

use tally_types::InertSetting;

use super::Contents::Listed;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::table::DEFAULT_GRANULARITY;

const NO_EFFECT: &str = "Accepted, and has no effect.";

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "settings",
        about: "The settings of the present statement. One that has no effect here is `is_obsolete`, and has the value \
                that it was given, or else ClickHouse's default.",
        columns: "name String, value String, changed UInt8, description String, type String, `default` String, \
                  readonly UInt8, is_obsolete UInt8",
        contents: Listed(settings),
    },
    SystemTable {
        name: "merge_tree_settings",
        about: "The settings that a table takes, with their defaults. One that has no effect here is `is_obsolete`.",
        columns: "name String, value String, changed UInt8, description String, type String, `default` String, \
                  is_obsolete UInt8",
        contents: Listed(merge_tree_settings),
    },
];

fn settings(env: &Environment) -> SystemRows {
    let is_locked = env.ctx.settings.readonly == 1;

    let mut rows = Vec::new();
    for info in env.ctx.settings.describe() {
        let is_changed = info.value != info.default;
        rows.push(row![info.name, info.value, is_changed, info.description, info.kind, info.default, is_locked, false]);
    }

    // `readonly` does not lock these, and drivers refuse to send a setting that is listed as locked.
    for setting in InertSetting::of_queries() {
        let default = setting.default.as_str();
        let value = env.inert_values.get(setting.name).map_or(default, String::as_str);
        rows.push(row![setting.name, value, value != default, NO_EFFECT, setting.kind, default, false, true]);
    }
    Ok(rows)
}

fn merge_tree_settings(_: &Environment) -> SystemRows {
    let granularity = DEFAULT_GRANULARITY.to_string();
    let honoured = [
        ("index_granularity", "UInt64", granularity.as_str(), "The rows in a granule."),
        ("materialize_ttl_recalculate_only", "Bool", "0", "MATERIALIZE TTL leaves rewriting to the background."),
        ("merge_with_ttl_timeout", "Int64", "14400", "Seconds before a merged part is rewritten for its TTL."),
        ("ttl_only_drop_parts", "Bool", "0", "No part is rewritten only to delete its expired rows."),
        ("summing_overflow", "String", "keep_apart", "What a merge does with a sum that does not fit its type."),
    ];

    let mut rows = Vec::new();
    for (name, kind, default, description) in honoured {
        rows.push(row![name, default, false, description, kind, default, false]);
    }
    for setting in InertSetting::of_tables() {
        let default = setting.default.as_str();
        if honoured.iter().all(|(name, ..)| *name != setting.name) {
            rows.push(row![setting.name, default, false, NO_EFFECT, setting.kind, default, true]);
        }
    }
    Ok(rows)
}
