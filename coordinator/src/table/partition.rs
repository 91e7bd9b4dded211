//! From a PARTITION or PART clause to the parts that it means.

use tally_cluster::Parts;
use tally_sql::ast::{self, Partition};
use tally_types::text::read_value;
use tally_types::{Column, DataType, Result, Value, bail, error};

use super::{Binder, Table};

/// Which of a table's parts a clause names. They need not exist.
pub(crate) fn select_parts(binder: &impl Binder, table: &Table, partition: &Partition) -> Result<Parts> {
    Ok(match partition {
        Partition::All => Parts::All,
        Partition::Id(id) => Parts::PartitionId(id.clone()),
        Partition::Part(name) => Parts::Named(name.clone()),
        Partition::Value(expr) => Parts::Partition(partition_values(binder, table, expr)?),
    })
}

fn partition_values(binder: &impl Binder, table: &Table, expr: &ast::Expr) -> Result<Vec<Value>> {
    let key = &table.schema()?.partition_by;
    let is_one_tuple = matches!(&key[..], [only] if matches!(only.data_type.plain(), DataType::Tuple(_)));

    // A decimal is named by all its digits, since the nearest float may be another partition's.
    let constant = if key.iter().any(|member| member.data_type.base().is_decimal()) {
        let key_type = match (&key[..], expr.as_call()) {
            ([only], None) => only.data_type.clone(),
            _ => DataType::tuple(key.iter().map(|member| member.data_type.clone())),
        };
        binder.stored_constant(expr, &key_type)?
    } else {
        binder.constant(expr)?
    };

    let members: Vec<(Value, DataType)> = match constant {
        (Value::Tuple(values), data_type) if values.len() == 1 || !is_one_tuple => {
            values.into_iter().zip(data_type.members().into_iter().cloned()).collect()
        }
        single => vec![single],
    };
    if members.len() != key.len() {
        let (given, wanted) = (members.len(), key.len());
        bail!(INVALID_PARTITION_VALUE, "The partition key has {wanted} members, and {expr} has {given}");
    }

    let zone = &binder.settings().session_timezone;
    // A value that wrapped round into the key's type would name somebody else's rows.
    let convert = |((value, from), to): (&(Value, DataType), &DataType)| match value {
        Value::Str(text) if !to.base().is_string() && from.base().is_string() => read_value(text, to, zone),
        _ => match tally_functions::cast_exactly(&Column::from_values(from, [value]), from, to, zone)? {
            (converted, inexact) if inexact.iter().all(|&mark| mark == 0) => Ok(converted.value(0)),
            _ => Err(error!(INVALID_PARTITION_VALUE, "{expr} is not a value of the partition key, which is {to}")),
        },
    };
    members.iter().zip(key.iter().map(|member| &member.data_type)).map(convert).collect()
}
