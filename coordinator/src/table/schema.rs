//! From a CREATE statement to the catalog entry and the schema that shards store by.

use std::collections::BTreeMap;
use std::sync::Arc;

use tally_plan::{ColumnDef, ColumnId, Expr, MergeRule, Placement, TableId, TableSchema};
use tally_sql::ast::{self, Create, Engine};
use tally_types::{DataType, Error, Result, Settings, bail};

use super::closure::{close_query, close_table, key_settings};
use super::columns::{check_storable, complete_columns};
use super::engine::{normalise_engine, setting};
use super::{
    Binder, CatalogEntry, Kind, Scope, Table, indexes, is_stored, merge_rule, no_such_column, projections, property,
    roll_up, sized_like, ttl, type_of,
};
use crate::syntax::{has_subquery, is_volatile};

pub(crate) const DEFAULT_GRANULARITY: u64 = 8192;

/// A new table from its definition, whose expressions keep the meaning that they have in this session.
pub(crate) fn define_new(binder: &impl Binder, mut create: Create, id: TableId) -> Result<Table> {
    normalise_engine(binder, &mut create)?;
    close_table(binder, &mut create)?;

    let mut entry = CatalogEntry { id, ..Default::default() };
    entry.properties.insert(property::CLOSED_COLUMNS.into(), String::new());
    if let Some(query) = &mut create.query {
        close_query(binder.settings(), query);
        entry.properties.insert(property::CLOSED_QUERY.into(), String::new());
    }
    let table = define(binder, create, entry, &BTreeMap::new())?;
    ttl::check_ttl_columns(&table)?;
    super::dimensions::warn_of_dimensions_outside_key(&table);
    Ok(table)
}

/// Checks a whole definition, and gives the table that follows `entry`. Columns named in `ids` keep those.
pub(crate) fn define(
    binder: &impl Binder,
    mut create: Create,
    mut entry: CatalogEntry,
    ids: &BTreeMap<String, ColumnId>,
) -> Result<Table> {
    normalise_engine(binder, &mut create)?;

    // What is stored must mean the same in every session, and on shards.
    let in_table = binder.with_settings(Settings::default()).under(&key_settings(&create))?;
    complete_columns(&in_table, &mut create.columns)?;
    let awaits_arguments = create.kind == ast::TableKind::View && create.columns.is_empty();
    if !create.columns.iter().any(is_stored) && !awaits_arguments {
        bail!(EMPTY_LIST_OF_COLUMNS_QUERIED, "Table {} needs a column that is not an ALIAS", create.name);
    }

    super::constraints::check(&in_table, &create)?;
    super::schedule::check(&create)?;
    indexes::check_engine(&create)?;
    ttl::check_engine(&create)?;
    projections::check_engine(&create)?;
    if let Some(engine) = &create.engine
        && Kind::of(&create).has_schema()
    {
        entry.schema = Some(Arc::new(derive_schema(&in_table, &create, engine, &mut entry, ids)?));
    }
    entry.definition = create.to_string();
    let entry = Arc::new(entry);

    // A definition that could not be read back would leave a table that nothing can use.
    Table::open("", "", &entry)?;
    Ok(Table { create, entry })
}

fn derive_schema(
    binder: &impl Binder,
    create: &Create,
    engine: &Engine,
    entry: &mut CatalogEntry,
    ids: &BTreeMap<String, ColumnId>,
) -> Result<TableSchema> {
    let mut columns = number_columns(create, entry, ids)?;
    let scope = Scope::new(binder, &create.columns, &columns)?;
    for (index, declared) in create.columns.iter().filter(|column| is_stored(column)).enumerate() {
        let column = &columns[index];
        columns[index].default = match scope.bind_default(binder, declared)? {
            // Shards compute these for the parts that lack the column, and have no dictionary to ask.
            Some(default) if default.has_lookup() => None,
            Some(default) => Some(default),
            None => sized_like(column, &columns, |id| id < column.id),
        };
    }

    let mut schema = TableSchema {
        id: entry.id,
        version: entry.schema.as_ref().map_or(1, |earlier| earlier.version + 1),
        columns,
        partition_by: bind_key(binder, &scope, engine.partition_by.as_ref(), "PARTITION BY")?,
        order_by: bind_key(binder, &scope, engine.order_by.as_ref(), "ORDER BY")?,
        primary_key_len: 0,
        merge_rule: MergeRule::KeepAll,
        index_granularity: setting(engine, "index_granularity")
            .and_then(|rows| rows.parse().ok())
            .unwrap_or(DEFAULT_GRANULARITY),
        placement: Placement::FirstShard,
        skip_indexes: indexes::derive(binder, &scope, &create.indexes)?,
        ttl: None,
        projections: Vec::new(),
    };

    match Kind::of(create) {
        Kind::MergeTree(family) => {
            schema.primary_key_len = primary_key_len(binder, &scope, engine, &schema.order_by)?;
            schema.merge_rule = merge_rule::derive(family, engine, &schema)?;
            if let MergeRule::VersionedCollapsing { version, .. } = schema.merge_rule {
                let version = Expr::column(version, schema.type_of(version));
                if !schema.order_by.contains(&version) {
                    schema.order_by.push(version);
                }
            }
            schema.ttl = ttl::derive(binder, &scope, create, &schema, entry.schema.as_deref())?;
            schema.placement = placement(binder, &scope, engine, entry, &schema.merge_rule)?;
            schema.projections = projections::derive(binder, create, &schema)?;
        }
        Kind::Null => schema.placement = Placement::Spread,
        Kind::Join => {
            for key in engine.args.iter().skip(2).map(|key| key.as_word().unwrap_or_else(|| key.to_string())) {
                scope.meaning(&key).ok_or_else(|| no_such_column(create, &key))?;
            }
        }
        _ => {}
    }
    Ok(schema)
}

/// The members of a key, over column ids. `clause` names it in errors.
fn bind_key(binder: &impl Binder, scope: &Scope, key: Option<&ast::Expr>, clause: &str) -> Result<Vec<Expr>> {
    let bind = |member: &ast::Expr| {
        if is_volatile(member) || has_subquery(member) {
            bail!(BAD_ARGUMENTS, "{member} may give another value for the same row later");
        }
        let bound = scope.bind(binder, member)?;
        if bound.has_lookup() {
            bail!(BAD_ARGUMENTS, "{member} reads a dictionary, and so may give another value for the same row later");
        }
        if bound.data_type.contains(&|inner| matches!(inner, DataType::Json(_) | DataType::Dynamic)) {
            bail!(DATA_TYPE_CANNOT_BE_USED_IN_KEY, "{clause} cannot hold {member}: use a JSON path that has a type");
        }
        if matches!(bound.data_type.plain(), DataType::AggregateFunction(_)) {
            bail!(ILLEGAL_COLUMN, "{member} holds aggregate states, which cannot be compared");
        }
        Ok(bound)
    };

    let members = key.map_or(&[][..], ast::Expr::members);
    members.iter().map(bind).collect::<Result<_>>().map_err(|error: Error| error.context(format!("In {clause}")))
}

fn primary_key_len(binder: &impl Binder, scope: &Scope, engine: &Engine, order_by: &[Expr]) -> Result<usize> {
    let primary = bind_key(binder, scope, engine.primary_key.as_ref().or(engine.order_by.as_ref()), "PRIMARY KEY")?;
    if !order_by.starts_with(&primary) {
        bail!(BAD_ARGUMENTS, "The PRIMARY KEY must be the first members of ORDER BY");
    }
    for sample in bind_key(binder, scope, engine.sample_by.as_ref(), "SAMPLE BY")? {
        if !primary.contains(&sample) || !sample.data_type.plain().is_unsigned() {
            bail!(BAD_ARGUMENTS, "SAMPLE BY must be an unsigned integer that is a member of the primary key");
        }
    }
    Ok(primary.len())
}

/// How rows are spread over shards. The key is recorded in `entry`, so that a later ALTER cannot move it.
fn placement(
    binder: &impl Binder,
    scope: &Scope,
    engine: &Engine,
    entry: &mut CatalogEntry,
    rule: &MergeRule,
) -> Result<Placement> {
    let key = match entry.properties.get(property::PLACED_BY) {
        Some(text) => Some(tally_sql::parse_expr(text.as_bytes())?),
        None => engine
            .shard_by
            .clone()
            .or_else(|| roll_up::coarsest_key(engine).filter(|_| entry.schema.is_none()))
            .or_else(|| engine.order_by.clone()),
    };
    if let Some(key) = &key {
        entry.properties.insert(property::PLACED_BY.into(), key.to_string());
    }

    let key = bind_key(binder, scope, key.as_ref(), "SHARD BY")?;
    // With no key all rows are equal, so those of an engine that folds equal rows must still meet.
    Ok(if key.is_empty() && *rule == MergeRule::KeepAll { Placement::Spread } else { Placement::Hash(key) })
}

/// The stored columns, without their defaults.
fn number_columns(
    create: &Create,
    entry: &mut CatalogEntry,
    ids: &BTreeMap<String, ColumnId>,
) -> Result<Vec<ColumnDef>> {
    let recorded = entry.properties.get(property::NEXT_COLUMN_ID).map_or(Ok(0), |id| id.parse());
    let mut next_id: ColumnId = recorded.map_err(Error::internal)?;

    let mut columns = Vec::new();
    for column in create.columns.iter().filter(|column| is_stored(column)) {
        let data_type = type_of(column);
        check_storable(&data_type).map_err(|error| error.context(format!("Column {}", column.name)))?;
        let id = ids.get(&column.name).copied().unwrap_or(next_id);
        next_id = next_id.max(id + 1);
        columns.push(ColumnDef { id, name: column.name.clone(), data_type, default: None });
    }

    entry.properties.insert(property::NEXT_COLUMN_ID.into(), next_id.to_string());
    Ok(columns)
}
