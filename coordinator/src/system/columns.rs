//! The system table of columns.

use std::collections::{BTreeMap, BTreeSet};

use tally_plan::{ColumnId, TableId};
use tally_sql::ast::Expr;
use tally_types::{DataType, Result, Value};

use super::Contents::Measured;
use super::catalog::{Keys, has_parts, visible_tables};
use super::measured::parts_if_reachable;
use super::{SystemRows, SystemTable, row};
use crate::environment::Environment;
use crate::syntax::names_in;
use crate::table::{ColumnDetails, rule_name, type_of};

pub(super) const TABLES: &[SystemTable] = &[SystemTable {
    name: "columns",
    about: "Every column. `merge_rule` is what a merge does to it in rows of equal keys: `key`, `sum`, a function's \
            name, `merge states`, `map key`, `sum by map key`, or `any` for a value that is kept from one row and lost \
            from the rest; `replace`, `version` and `is_deleted`; `collapse` and `sign`. It is empty where all rows \
            are kept. The sizes add up those of [`parts`](#parts), and are NULL while a shard is down.",
    columns: "database String, table String, name String, type String, position UInt64, merge_rule String, \
              is_in_partition_key UInt8, is_in_sorting_key UInt8, is_in_primary_key UInt8, is_in_sampling_key UInt8, \
              default_kind String, default_expression String, comment String, compression_codec String, \
              character_octet_length Nullable(UInt64), numeric_precision Nullable(UInt64), \
              numeric_precision_radix Nullable(UInt64), numeric_scale Nullable(UInt64), \
              datetime_precision Nullable(UInt64), data_compressed_bytes Nullable(UInt64), \
              data_uncompressed_bytes Nullable(UInt64), column String ALIAS name",
    contents: Measured { sizes: &["data_compressed_bytes", "data_uncompressed_bytes"], list: columns },
}];

fn columns(env: &Environment, with_sizes: bool) -> SystemRows {
    let sizes = if with_sizes { measure_columns(env)? } else { None };

    let mut rows = Vec::new();
    for table in visible_tables(env)? {
        let keys = Keys::of(&table);
        let names_in_keys = [keys.partition, keys.sorting, keys.primary, keys.sampling].map(names_in_key);
        let schema = table.entry.schema.as_deref();

        for (column, position) in table.create.columns.iter().zip(1u64..) {
            let name = column.name.as_str();
            let data_type = type_of(column);
            let id = schema.and_then(|schema| Some(schema.columns.iter().find(|stored| stored.name == name)?.id));
            let rule = schema.zip(id).map(|(schema, id)| rule_name(schema, id)).unwrap_or_default();
            let mut row =
                row![table.database(), table.name().name.as_str(), name, data_type.to_string(), position, rule];
            row.extend(names_in_keys.iter().map(|key| Value::from(key.contains(name))));

            let ColumnDetails { default_kind, default_expression, comment, codec } = ColumnDetails::of(column);
            let codec = if codec.is_empty() { codec } else { format!("CODEC({codec})") };
            row.extend(row![default_kind, default_expression, comment, codec]);
            row.extend(Precision::of(&data_type).cells());

            if let Some(sizes) = &sizes {
                let stored = id.filter(|_| has_parts(&table)).and_then(|id| sizes.get(&(table.entry.id, id)));
                let size = stored.copied().unwrap_or_default();
                row.extend(row![size.compressed_bytes, size.uncompressed_bytes]);
            }
            rows.push(row);
        }
    }
    Ok(rows)
}

/// The columns that a key's members read.
pub(super) fn names_in_key(members: &[Expr]) -> BTreeSet<String> {
    members.iter().flat_map(names_in).collect()
}

#[derive(Clone, Copy, Default)]
struct StoredBytes {
    compressed_bytes: u64,
    uncompressed_bytes: u64,
}

/// What each column takes in all its table's parts. `None` if that cannot be known now.
fn measure_columns(env: &Environment) -> Result<Option<BTreeMap<(TableId, ColumnId), StoredBytes>>> {
    let Some(parts) = parts_if_reachable(env, true)? else { return Ok(None) };

    let mut sizes = BTreeMap::<_, StoredBytes>::new();
    for part in parts {
        for column in part.details.iter().flat_map(|details| &details.columns) {
            let size = sizes.entry((part.table, column.id)).or_default();
            size.compressed_bytes += column.compressed_bytes;
            size.uncompressed_bytes += column.uncompressed_bytes;
        }
    }
    Ok(Some(sizes))
}

/// What the SQL standard asks about a type. Whatever does not apply to it is absent.
#[derive(Default)]
pub(super) struct Precision {
    /// The length of a FixedString.
    pub octets: Option<u64>,
    /// The number of digits, in base `radix`.
    digits: Option<u64>,
    radix: Option<u64>,
    scale: Option<u64>,
    /// The digits of a second's fraction.
    second_digits: Option<u64>,
}

impl Precision {
    pub fn of(data_type: &DataType) -> Precision {
        let none = Precision::default();
        match data_type.base() {
            DataType::FixedString(length) => Precision { octets: Some(*length as u64), ..none },
            DataType::Decimal { precision, scale } => {
                Precision { digits: Some((*precision).into()), radix: Some(10), scale: Some((*scale).into()), ..none }
            }
            integer if integer.is_integer() => {
                let bits = integer.fixed_width().map(|bytes| 8 * bytes as u64);
                Precision { digits: bits, radix: Some(2), scale: Some(0), ..none }
            }
            time if time.is_date_or_time() => Precision { second_digits: Some(time.scale().into()), ..none },
            _ => none,
        }
    }

    /// The columns from `character_octet_length` to `datetime_precision`.
    pub fn cells(&self) -> Vec<Value> {
        row![self.octets, self.digits, self.radix, self.scale, self.second_digits]
    }
}
