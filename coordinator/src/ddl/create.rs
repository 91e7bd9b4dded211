//! CREATE DATABASE and CREATE TABLE.

use std::collections::BTreeMap;

use tally_cluster::{Change, Parts, UniqueId};
use tally_plan::{MergeRule, Plan, TableId};
use tally_planner::Destination;
use tally_sql::ast::{Create, Engine, Expr, TableKind, TableName, TableSource};
use tally_types::{Code, Error, Result, Schema, bail};

use super::dictionaries::create_dictionary;
use super::views::create_view;
use crate::alter::check_same_structure;
use crate::catalog::{CatalogView, DATABASE_COMMENT, check_name};
use crate::environment::Environment;
use crate::insert::{Input, gather_rows, write_rows};
use crate::query::{QueryRunner, null_columns};
use crate::syntax::select_from;
use crate::table::{
    Kind, Table, copy_columns, declaration_of, define_new, field_of, fields_by_position, is_ordinary, normalise_engine,
};

pub(crate) fn create_database(
    env: &Environment,
    name: &str,
    if_not_exists: bool,
    comment: Option<String>,
) -> Result<()> {
    check_name(name)?;
    let properties: BTreeMap<_, _> = comment.map(|text| (DATABASE_COMMENT.to_string(), text)).into_iter().collect();

    env.commit(|catalog| {
        if catalog.require_database(name).is_err() || catalog.is_replaceable(name) {
            return Ok(vec![Change::PutDatabase { name: name.into(), properties: properties.clone() }]);
        }
        if !if_not_exists {
            bail!(DATABASE_ALREADY_EXISTS, "Database {name} already exists");
        }
        Ok(Vec::new())
    })?;
    Ok(())
}

/// CREATE of any kind of table or view.
pub(crate) fn create(env: &Environment, mut create: Create) -> Result<()> {
    if create.kind != TableKind::Temporary {
        create.name = env.catalog.qualified(&create.name);
        if !may_create(&env.catalog, &create)? {
            return Ok(());
        }
    }
    if create.kind == TableKind::Dictionary {
        return create_dictionary(env, create);
    }
    stand_in_for_function(env, &mut create)?;
    for constraint in &mut create.constraints {
        env.catalog.qualify_expr(&mut constraint.condition);
    }
    if matches!(create.kind, TableKind::View | TableKind::MaterializedView) {
        return create_view(env, create);
    }
    if create.to.is_some() || create.populate {
        bail!(INCORRECT_QUERY, "TO and POPULATE belong to materialized views");
    }
    if create.is_clone {
        return create_clone(env, create);
    }
    borrow_columns(env, &mut create)?;

    // AS SELECT gives the columns if none are declared, and the rows unless the table is to be EMPTY.
    let mut select = None;
    if let Some(query) = create.query.take() {
        let declared: Schema = create.columns.iter().filter(|column| is_ordinary(column)).map(field_of).collect();
        let (plan, results) = QueryRunner::new(env).plan_stored(&query, Destination::ByPosition(&declared))?;
        if create.columns.is_empty() {
            create.columns = results.iter().map(declaration_of).collect();
        }
        if !create.empty {
            select = Some(PlannedSelect { plan, results });
        }
    }

    if create.kind == TableKind::Temporary {
        return create_temporary(env, create, select);
    }
    if let Some(select) = select {
        return create_filled(env, &create, |with_draft, draft| {
            write_rows(with_draft, draft, select.open(env, draft)?)
        });
    }
    env.commit(|catalog| publish(catalog, &create, || define_next(env, catalog, &create)))?;
    Ok(())
}

/// Makes `CREATE TABLE t AS function(...)` a view of the function, or for `null()` a Null table.
fn stand_in_for_function(env: &Environment, create: &mut Create) -> Result<()> {
    let (Some(TableSource::Function(name, args)), None, TableKind::Table) =
        (&create.like, &create.engine, &create.kind)
    else {
        return Ok(());
    };

    if name.eq_ignore_ascii_case("null") {
        if create.columns.is_empty() {
            create.columns = null_columns(&QueryRunner::new(env), args)?.unwrap_or_default();
        }
        create.engine = Some(Engine { name: "Null".into(), ..Engine::default() });
    } else {
        create.query = create.like.take().map(|function| select_from(function, vec![Expr::star()], None));
        create.kind = TableKind::View;
    }
    Ok(())
}

/// The query of a CREATE TABLE AS SELECT.
struct PlannedSelect {
    plan: Plan,
    results: Schema,
}

impl PlannedSelect {
    /// Starts the query, as the input of an insert into `table`.
    fn open(self, env: &Environment, table: &Table) -> Result<Input<'static>> {
        let fields = fields_by_position(&table.ordinary_fields(), &self.results)?;
        let (rows, _) = QueryRunner::new(env).open(self.plan)?.into_stream();
        Ok(Input::selected(fields, rows))
    }
}

/// `CREATE TABLE ... CLONE AS`, which copies every part of another table.
fn create_clone(env: &Environment, mut create: Create) -> Result<()> {
    let Some(TableSource::Table(name)) = &create.like else { bail!(INCORRECT_QUERY, "CLONE AS takes a table") };
    let source = env.catalog.table(name)?;
    let is_merge_tree = |table: &Table| matches!(table.kind(), Kind::MergeTree(_));
    if create.kind != TableKind::Table || create.query.is_some() || !is_merge_tree(&source) {
        return Err(Error::unsupported("CLONE AS of anything but one MergeTree table into another"));
    }

    borrow_columns(env, &mut create)?;
    create_filled(env, &create, |with_draft, draft| {
        if !is_merge_tree(draft) {
            return Err(Error::unsupported(format!("A clone with the engine {}", draft.engine_name())));
        }
        check_same_structure(&source, draft)?;

        let catalog = &with_draft.catalog.snapshot;
        let shards = catalog.topology.shard_numbers();
        env.cluster.copy_partition(catalog, &shards, source.entry.id, draft.entry.id, Parts::All, false)?;
        Ok(())
    })
}

/// The table gets its name only once `fill` has given it its rows, and so can also replace one that they come from.
fn create_filled(
    env: &Environment,
    create: &Create,
    fill: impl FnOnce(&Environment, &Table) -> Result<()>,
) -> Result<()> {
    let draft_name = TableName { name: format!(".draft-{}", UniqueId::generate()), ..create.name.clone() };
    let draft = Create { name: draft_name.clone(), ..create.clone() };
    let with_draft = env.commit(|catalog| Ok(vec![define_next(env, catalog, &draft)?.put()]))?;
    let draft = with_draft.catalog.table(&draft_name)?;

    let outcome = fill(&with_draft, &draft).and_then(|()| {
        with_draft.commit(|catalog| {
            let renamed = || Ok(catalog.table_by_id(draft.entry.id)?.renamed(create.name.clone()));
            let mut changes = vec![draft.remove()];
            changes.extend(publish(catalog, create, renamed)?);
            Ok(changes)
        })
    });
    outcome.map(drop).inspect_err(|_| abandon(env, draft.entry.id))
}

fn create_temporary(env: &Environment, mut create: Create, select: Option<PlannedSelect>) -> Result<()> {
    if create.name.database.is_some() {
        bail!(BAD_ARGUMENTS, "A temporary table belongs to no database: leave the database out of its name");
    }
    if env.session.is_temporary(&create.name) && !create.or_replace {
        if create.if_not_exists {
            return Ok(());
        }
        bail!(TABLE_ALREADY_EXISTS, "Temporary table {} already exists", create.name);
    }

    create.engine.get_or_insert_with(|| Engine { name: "Memory".into(), ..Engine::default() });
    let table = define_new(&QueryRunner::new(env), create, 0)?;
    if table.entry.schema.as_ref().is_none_or(|schema| schema.merge_rule != MergeRule::KeepAll) {
        return Err(Error::unsupported(format!("A temporary {} table", table.engine_name())));
    }

    let blocks = match select {
        Some(select) => gather_rows(env, &table, select.open(env, &table)?)?,
        None => Vec::new(),
    };
    env.session.add_temporary(table, blocks, env.options.memory.reserve())
}

/// The table that a definition gives, as the next one to be added to `catalog`.
pub(super) fn define_next(env: &Environment, catalog: &CatalogView, create: &Create) -> Result<Table> {
    let runner = QueryRunner::new(&env.at(catalog.clone()));
    define_new(&runner, create.clone(), catalog.next_table_id())
}

/// False if IF NOT EXISTS leaves nothing to do.
fn may_create(catalog: &CatalogView, create: &Create) -> Result<bool> {
    match catalog.check_vacant(&create.name) {
        Err(error) if error.code == Code::TABLE_ALREADY_EXISTS && create.if_not_exists => Ok(false),
        Err(_) if create.or_replace && catalog.find(&create.name)?.is_some() => Ok(true),
        Err(error) if error.code == Code::TABLE_ALREADY_EXISTS && create.kind == TableKind::Dictionary => {
            Err(Error::new(Code::DICTIONARY_ALREADY_EXISTS, error.message))
        }
        outcome => outcome.map(|()| true),
    }
}

/// The changes that put the table which `make` gives under the statement's name.
pub(super) fn publish(
    catalog: &CatalogView,
    create: &Create,
    make: impl FnOnce() -> Result<Table>,
) -> Result<Vec<Change>> {
    if !may_create(catalog, create)? {
        return Ok(Vec::new());
    }
    let table = make()?;
    let mut changes = catalog.fence_sources(catalog.find(&create.name)?.iter().chain([&table]));
    changes.push(table.put());
    Ok(changes)
}

/// Removes a table whose CREATE failed after it was made. This runs even if the statement was cancelled.
pub(super) fn abandon(env: &Environment, id: TableId) {
    let removal = env.cluster.without_query().update_catalog(|newest| {
        let catalog = env.catalog.at(newest.clone());
        Ok(catalog.table_by_id(id).map_or(Vec::new(), |table| catalog.removal(&[table])))
    });
    if let Err(error) = removal {
        tracing::warn!(%error, table = id, "a failed CREATE could not remove its table");
    }
}

/// Takes the columns, and the engine if none is given, from `AS table` or from the tables behind the engine.
fn borrow_columns(env: &Environment, create: &mut Create) -> Result<()> {
    let runner = QueryRunner::new(env);
    let mut model = create.like.take();
    if model.is_none() && create.columns.is_empty() && create.query.is_none() && create.engine.is_some() {
        normalise_engine(&runner, create)?;
        let shell = Table { create: create.clone(), entry: Default::default() };
        model = match (shell.kind(), shell.create.engine.clone()) {
            (Kind::Merge, Some(Engine { args, .. })) => Some(TableSource::Function("merge".into(), args)),
            (Kind::Dictionary, _) => shell.shown_dictionary().map(TableSource::Table),
            _ => shell.forwards_to().map(TableSource::Table),
        };
    }

    let Some(model) = model else { return Ok(()) };
    let original = match &model {
        TableSource::Table(name) => env.definition(name)?,
        _ => None,
    };
    if create.engine.is_none() && create.kind != TableKind::Temporary {
        create.engine = original.as_ref().and_then(|table| {
            let mut engine = table.create.engine.clone()?;
            engine.settings.extend(table.key_settings());
            Some(engine)
        });
    }
    if let (TableSource::Function(name, _), None) = (&model, &create.engine) {
        bail!(ENGINE_REQUIRED, "Write CREATE VIEW ... AS SELECT * FROM {name}(...), or give the table an ENGINE");
    }

    if !create.columns.is_empty() {
        return Ok(());
    }
    if let Some(table) = &original
        && matches!(Kind::of(create), Kind::MergeTree(_))
    {
        create.indexes.extend(table.create.indexes.iter().cloned());
        create.projections.extend(table.create.projections.iter().cloned());
    }
    if let Some(table) = &original {
        create.constraints.extend(table.create.constraints.iter().cloned());
    }
    create.columns = match original {
        Some(table) => copy_columns(&runner, &table)?,
        None => runner.columns_of(model)?,
    };

    // A Distributed or Memory table takes the columns without their TTLs.
    let is_merge_tree = create.engine.is_none() || matches!(Kind::of(create), Kind::MergeTree(_));
    if create.kind == TableKind::Temporary || !is_merge_tree {
        for column in &mut create.columns {
            column.ttl = None;
        }
    }
    Ok(())
}
