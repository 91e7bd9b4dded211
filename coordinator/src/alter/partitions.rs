//! Naming partitions, and bringing parts in: ATTACH and REPLACE.

use tally_cluster::Parts;
use tally_sql::ast::{self, Partition, PartitionAction};
use tally_types::text::read_value;
use tally_types::{Column, DataType, Error, Result, Value, bail, error};

use crate::output::Output;
use crate::run::Run;
use crate::table::Table;

impl Run<'_> {
    pub fn parts(&self, table: &Table, partition: &Partition) -> Result<Parts> {
        Ok(match partition {
            Partition::All => Parts::All,
            Partition::Id(id) => Parts::PartitionId(id.clone()),
            Partition::Part(name) => Parts::Named(name.clone()),
            Partition::Value(expr) => Parts::Partition(self.partition_values(table, expr)?),
        })
    }

    /// Like [`parts`](Self::parts), but a part that is named must be there.
    pub(super) fn existing_parts(&self, table: &Table, partition: &Partition) -> Result<Parts> {
        let scope = self.parts(table, partition)?;
        if let Partition::Part(name) = partition {
            match self.cluster().parts_in(&self.catalog, &self.shards()?, table.entry.id, &scope)?.len() {
                0 => bail!(NO_SUCH_DATA_PART, "Table {} has no part {name}", table.name()),
                1 => {}
                _ => bail!(BAD_ARGUMENTS, "Several shards have a part {name}: add SETTINGS shard = N"),
            }
        }
        Ok(scope)
    }

    fn partition_values(&self, table: &Table, expr: &ast::Expr) -> Result<Vec<Value>> {
        let key = &table.schema()?.partition_by;
        let is_one_tuple = matches!(&key[..], [only] if matches!(only.data_type.plain(), DataType::Tuple(_)));
        // A decimal is named by all its digits, since the nearest float may be another partition's.
        let constant = if key.iter().any(|member| member.data_type.base().is_decimal()) {
            let key_type = match (&key[..], expr.as_call()) {
                ([only], None) => only.data_type.clone(),
                _ => DataType::tuple(key.iter().map(|member| member.data_type.clone())),
            };
            tally_planner::stored_constant(expr, &key_type, self, &self.ctx.settings)?
        } else {
            self.constant(expr)?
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
        let zone = &self.ctx.settings.session_timezone;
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

    pub(super) fn move_parts(
        &self,
        table: &Table,
        action: &PartitionAction,
        partition: &Partition,
        output: &mut Output,
    ) -> Result<()> {
        // Every engine stores its rows as parts, and a backup of all tables must leave none out.
        if let PartitionAction::Freeze { backup } = action {
            return self.freeze(table, partition, backup.as_deref(), output);
        }
        super::require_merge_tree(table, "A partition command")?;
        let (cluster, shards, id) = (self.cluster(), self.shards()?, table.entry.id);
        let scope = self.parts(table, partition)?;
        let moved = match action {
            PartitionAction::Attach => cluster.attach(&self.catalog, &shards, id, scope)?,
            PartitionAction::DropDetached => cluster.drop_detached(&self.catalog, &shards, id, scope)?,
            PartitionAction::CopyFrom { source, replace } => {
                let source = self.stored_table(source)?;
                check_same_structure(&source, table)?;
                cluster.copy_partition(&self.catalog, &shards, source.entry.id, id, scope, *replace)?
            }
            PartitionAction::Fetch { from } => return self.fetch(table, scope, from),
            _ => return Err(Error::unsupported("MOVE PARTITION")),
        };
        match partition {
            Partition::Part(name) if moved.is_empty() => bail!(BAD_DATA_PART_NAME, "There is no detached part {name}"),
            _ => Ok(()),
        }
    }
}

/// Parts can go from one table to another only if they are stored, partitioned and sorted alike.
pub(super) fn check_same_structure(source: &Table, target: &Table) -> Result<()> {
    let columns = |table: &Table| -> Result<std::collections::BTreeMap<String, DataType>> {
        Ok(table.schema()?.columns.iter().map(|column| (column.name.clone(), column.data_type.clone())).collect())
    };
    let difference = match () {
        _ if columns(source)? != columns(target)? => "columns",
        _ if !have_one_partition_text(source, target) => "partition keys",
        _ if !are_partitioned_alike(source, target) => "partition keys, since their session_timezone differs",
        _ if key_text(source, |engine| &engine.order_by) != key_text(target, |engine| &engine.order_by) => {
            "sorting keys"
        }
        _ => return Ok(()),
    };
    bail!(BAD_ARGUMENTS, "Tables {} and {} have different {difference}", source.name(), target.name())
}

pub(super) fn are_partitioned_alike(first: &Table, second: &Table) -> bool {
    // The same text may cut rows differently in another time zone.
    have_one_partition_text(first, second) && (first.has_key_settings_of(second) || have_one_bound_key(first, second))
}

fn have_one_bound_key(first: &Table, second: &Table) -> bool {
    let (Some(first), Some(second)) = (&first.entry.schema, &second.entry.schema) else { return false };
    let twin = |id| {
        let name = &first.column(id)?.name;
        second.columns.iter().find(|column| column.name == *name).map(|column| column.id)
    };

    let mut key = first.partition_by.clone();
    for member in &mut key {
        member.renumber(&|id| twin(id).unwrap_or(usize::MAX));
    }
    key == second.partition_by
}

fn have_one_partition_text(first: &Table, second: &Table) -> bool {
    key_text(first, |engine| &engine.partition_by) == key_text(second, |engine| &engine.partition_by)
}

fn key_text(table: &Table, pick: fn(&ast::Engine) -> &Option<ast::Expr>) -> Vec<String> {
    table.create.engine.iter().flat_map(pick).flat_map(ast::Expr::members).map(ToString::to_string).collect()
}
