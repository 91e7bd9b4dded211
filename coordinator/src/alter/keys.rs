//! What an ALTER may do to keys: nothing that would reorder, repartition or misplace the rows already stored.

use std::collections::BTreeSet;

use tally_plan::{Expr, MergeRule, TableSchema};
use tally_sql::ast::{self, Create};
use tally_types::{DataType, Result, bail};

use crate::syntax::names_in;
use crate::table::{CatalogEntry, Kind, Table, property};

fn key_members(schema: &TableSchema) -> impl Iterator<Item = &Expr> {
    schema.order_by.iter().chain(&schema.partition_by).chain(schema.placement_key())
}

/// Fails if a key or the engine depends on a column. `fate` is what would be done to it, such as "dropped".
pub(super) fn require_free(table: &Table, name: &str, fate: &str) -> Result<()> {
    let Some(engine) = &table.create.engine else { return Ok(()) };

    // The engine's arguments that name columns.
    let roles = match table.entry.schema.as_ref().map(|schema| &schema.merge_rule) {
        Some(MergeRule::Replacing { .. } | MergeRule::Collapsing { .. } | MergeRule::VersionedCollapsing { .. }) => {
            &engine.args[..]
        }
        _ if table.kind() == Kind::Join => engine.args.get(2..).unwrap_or_default(),
        _ if table.kind() == Kind::Distributed => engine.args.get(3..).unwrap_or_default(),
        _ => &[],
    };
    let mut clauses = roles.iter().chain(&engine.order_by).chain(&engine.partition_by).chain(&engine.shard_by);

    let is_key = table.entry.schema.as_ref().is_some_and(|schema| {
        schema.key_columns().into_iter().any(|id| schema.column(id).is_some_and(|column| column.name == name))
    });
    if is_key || clauses.any(|clause| names_in(clause).contains(name)) {
        bail!(ALTER_OF_COLUMN_IS_FORBIDDEN, "Column {name} cannot be {fate}: the table's keys or engine depend on it");
    }
    Ok(())
}

/// A key column may take only a type in which every stored value is held, ordered and hashed as before.
pub(super) fn check_key_types(before: &Table, after: &Table) -> Result<()> {
    let (Some(old), Some(new)) = (&before.entry.schema, &after.entry.schema) else { return Ok(()) };
    for column in old.key_columns().into_iter().filter_map(|id| old.column(id)) {
        let from = &column.data_type;
        let to = &new.type_of(column.id);
        let uses_it = |member: &Expr| member.columns().contains(&column.id);
        let is_computed_from = key_members(old).any(|member| uses_it(member) && member.as_column().is_none());

        // The id of a partition spells a Date, and gives the number of anything else.
        let is_date = *from.plain() == DataType::Date || *to.plain() == DataType::Date;
        let names_partition = is_date && old.partition_by.iter().any(uses_it);
        let may_change_meaning = !is_computed_from && !names_partition;
        let is_allowed = if is_only_the_version(old, column.id) {
            means_the_same(from, to) || is_wider_integer(from, to)
        } else {
            means_the_same(from, to) || (may_change_meaning && has_the_same_bits(from.plain(), to.plain()))
        };
        if !is_allowed {
            bail!(
                ALTER_OF_COLUMN_IS_FORBIDDEN,
                "Column {} is in a key, so it cannot go from {from} to {to}",
                column.name
            );
        }
    }

    // A key may go through an ALIAS column, whose expression is as fixed as the key's own.
    if key_aliases(before).ne(key_aliases(after)) {
        bail!(ALTER_OF_COLUMN_IS_FORBIDDEN, "An ALIAS column that is in a key cannot be changed");
    }
    Ok(())
}

/// Whether a column is in the keys only as the version that a VersionedCollapsingMergeTree sorts by last.
fn is_only_the_version(schema: &TableSchema, id: usize) -> bool {
    matches!(schema.merge_rule, MergeRule::VersionedCollapsing { version, .. } if version == id)
        && schema.order_by.len() > schema.primary_key_len
        && schema.order_by.last().and_then(Expr::as_column) == Some(id)
        && key_members(schema).filter(|member| member.columns().contains(&id)).count() == 1
}

fn is_wider_integer(from: &DataType, to: &DataType) -> bool {
    from.is_integer()
        && to.is_integer()
        && from.is_unsigned() == to.is_unsigned()
        && from.fixed_width() < to.fixed_width()
}

/// The expression and the type of each ALIAS column that a key names.
fn key_aliases(table: &Table) -> impl Iterator<Item = impl PartialEq> {
    let mut names = BTreeSet::new();
    if let Some(engine) = &table.create.engine {
        for key in [&engine.order_by, &engine.partition_by, &engine.shard_by].into_iter().flatten() {
            names.extend(names_in(key));
        }
    }

    let columns = table.create.columns.iter();
    let aliases = columns.filter(move |column| !crate::table::is_stored(column) && names.contains(&column.name));
    aliases.map(|column| (&column.default, &column.data_type))
}

/// Whether every value of `from` is the same value in `to`.
fn means_the_same(from: &DataType, to: &DataType) -> bool {
    match (from.plain(), to.plain()) {
        (DataType::Enum8(old), DataType::Enum8(new)) | (DataType::Enum16(old), DataType::Enum16(new)) => {
            old.members().iter().all(|member| new.members().contains(member))
        }
        (DataType::Nullable(old), DataType::Nullable(new)) | (DataType::Array(old), DataType::Array(new)) => {
            means_the_same(old, new)
        }
        _ => from.deeply_plain() == to.deeply_plain(),
    }
}

/// Whether every value of `from` is stored as a value of `to` is, though it may then mean something else.
fn has_the_same_bits(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    match (from, to) {
        (DateTime64(old, _), DateTime64(new, _)) => old == new,
        (Enum8(old), Enum8(new)) | (Enum16(old), Enum16(new)) => {
            old.agrees_with(new) && old.members().iter().all(|member| new.name_of(member.1).is_some())
        }
        _ => matches!(
            (from, to),
            (Enum8(_), Int8)
                | (Enum16(_), Int16)
                | (Date | UInt16, Date | UInt16)
                | (DateTime(_) | UInt32, DateTime(_) | UInt32)
        ),
    }
}

/// Stored rows stay sorted under a key that loses last members, or gains members that are equal in all those rows.
pub(super) fn modify_order_by(
    shard_count: u32,
    before: &Table,
    key: &ast::Expr,
    new_columns: &BTreeSet<String>,
    create: &mut Create,
    entry: &mut CatalogEntry,
) -> Result<()> {
    super::require_merge_tree(before, "MODIFY ORDER BY")?;
    let Some(engine) = &mut create.engine else { return Ok(()) };
    let old_key = engine.order_by.replace(key.clone());

    // Walk the new key, matching the old one's members in order.
    let mut remaining = old_key.as_ref().map_or(&[][..], ast::Expr::members);
    for member in key.members() {
        match remaining {
            [next, rest @ ..] if next.to_string() == member.to_string() => remaining = rest,
            _ if names_in(member).is_subset(new_columns) => {}
            _ => bail!(
                BAD_ARGUMENTS,
                "The sorting key can gain {member} only if this same ALTER adds its columns, with no defaults"
            ),
        }
    }

    // Rows stay where the old key placed them. Only on one shard can the placement follow a shorter key.
    let schema = before.schema()?;
    if !remaining.is_empty() && matches!(schema.merge_rule, MergeRule::VersionedCollapsing { .. }) {
        bail!(
            BAD_ARGUMENTS,
            "Rows are sorted by their version after the whole key, which therefore cannot lose members"
        );
    }
    let kept = &schema.order_by[..schema.order_by.len() - remaining.len()];
    if engine.shard_by.is_none() && schema.placement_key().iter().any(|member| !kept.contains(member)) {
        if shard_count == 1 {
            entry.properties.remove(property::PLACED_BY);
        } else if schema.merge_rule != MergeRule::KeepAll {
            bail!(
                BAD_ARGUMENTS,
                "Rows were placed on shards by the whole sorting key, so those equal under a shorter one would never \
                 meet: copy them to a new table"
            );
        }
    }

    engine.primary_key = engine.primary_key.take().or(old_key);
    Ok(())
}
