//! One attempt to refresh a view, from its claim to its commit.

use std::sync::Arc;

use tally_cluster::{Change, now_ms};
use tally_plan::{TableId, TableSchema};
use tally_sql::ast::{Create, Engine, Expr, TableKind, TableName, TableSource};
use tally_types::{DataType, Result, Settings, bail, error};

use crate::catalog::CatalogView;
use crate::environment::Environment;
use crate::insert::{Input, plan_feeding, write_rows};
use crate::query::QueryRunner;
use crate::refresh_state::RefreshableView;
use crate::syntax::select_from;
use crate::table::{CatalogEntry, Table, declaration_of, define_new, property};

/// How long a table that was swapped out stays, for the queries that were planned before and have yet to open it.
const RETIREMENT_MS: u64 = 60_000;

/// Runs the attempt that holds `claim`, and records its success. The caller records a failure.
pub(crate) fn run(env: &Environment, claim: &str) -> Result<()> {
    let view = claimed(&env.catalog, claim)?;
    let env = &env.for_view(&view.table)?;
    if !view.refresh.appends {
        return replace_rows(env, &view, claim);
    }

    if view.state.staged.is_empty() {
        append_staged(&stage_rows(env, &view, claim)?, claim)
    } else {
        append_staged(env, claim)
    }
}

fn claimed(catalog: &CatalogView, claim: &str) -> Result<RefreshableView> {
    let view = RefreshableView::claimed_by(catalog, claim);
    view.ok_or_else(|| error!(ABORTED, "The view was stopped or dropped, or another coordinator took it over"))
}

fn target_of(catalog: &CatalogView, view: &RefreshableView) -> Result<Table> {
    catalog.stored_table(view.table.name())
}

fn draft_of(catalog: &CatalogView, attempt: &str) -> Result<Table> {
    let is_draft = |entry: &CatalogEntry| entry.properties.get(property::DRAFT_OF).is_some_and(|of| of == attempt);
    let found = catalog.snapshot.tables().find(|(.., entry)| is_draft(entry));
    let (database, name, entry) = found.ok_or_else(|| error!(UNKNOWN_TABLE, "The refresh's own table was dropped"))?;
    Table::open(database, name, entry)
}

/// Fills a copy of the view's table, and puts that in the table's place.
fn replace_rows(env: &Environment, view: &RefreshableView, claim: &str) -> Result<()> {
    let with_draft = env.commit(|catalog| {
        let target = target_of(catalog, &claimed(catalog, claim)?)?;
        let draft = as_plain_table(target, format!(".refresh-{claim}"), property::DRAFT_OF, claim.into());
        Ok(vec![with_id(draft, catalog.next_table_id()).put()])
    })?;

    // The query is planned in the catalog from before the draft, so that `merge()` cannot find that.
    let runner = QueryRunner::new(env);
    let (plan, fields) = plan_feeding(&runner, &view.table)?;
    let (rows, _) = runner.open(plan)?.into_stream();
    write_rows(&with_draft, &draft_of(&with_draft.catalog, claim)?, Input::selected(fields, rows))?;

    with_draft.commit(|catalog| swap(catalog, claim))?;
    Ok(())
}

/// The changes that give the view's table the draft's rows, and end the attempt.
fn swap(catalog: &CatalogView, claim: &str) -> Result<Vec<Change>> {
    let target = target_of(catalog, &claimed(catalog, claim)?)?;
    let draft = draft_of(catalog, claim)?;

    let successor = with_id(target.clone(), draft.entry.id);
    let filled = draft.schema()?;
    if (TableSchema { version: filled.version, ..TableSchema::clone(successor.schema()?) }) != **filled {
        bail!(ABORTED, "Table {} was altered during the refresh", target.name());
    }

    let until_ms = (now_ms() + RETIREMENT_MS).to_string();
    let retired = as_plain_table(target, format!(".replaced-{claim}"), property::RETIRED_UNTIL_MS, until_ms);
    let mut changes = vec![draft.remove(), retired.edited(|entry| entry.detached = true).put(), successor.put()];

    // The view may be its own table, so it is looked up again.
    changes.push(success(&catalog.after(&changes)?, claim)?);
    Ok(changes)
}

fn success(catalog: &CatalogView, claim: &str) -> Result<Change> {
    let mut view = claimed(catalog, claim)?;
    view.state.end_attempt(now_ms(), String::new(), None);
    Ok(view.put())
}

/// A table, or the storage of a view, under another name and with a property that says what it is for.
fn as_plain_table(mut table: Table, name: String, mark: &str, value: String) -> Table {
    table.create = Create { kind: TableKind::Table, query: None, refresh: None, ..table.create };
    let name = TableName { name, ..table.name().clone() };
    table.renamed(name).edited(|entry| {
        entry.properties.remove(property::REFRESHABLE);
        entry.properties.remove(property::SOURCE);
        entry.properties.insert(mark.into(), value);
    })
}

/// The same definition over the parts of another table.
fn with_id(table: Table, id: TableId) -> Table {
    table.edited(|entry| {
        entry.id = id;
        if let Some(schema) = &mut entry.schema {
            Arc::make_mut(schema).id = id;
        }
    })
}

/// Keeps the query's result in a draft that folds nothing, so that every attempt to append it has the same rows.
fn stage_rows<'a>(env: &Environment<'a>, view: &RefreshableView, claim: &str) -> Result<Environment<'a>> {
    let runner = QueryRunner::new(env);
    let (plan, fields) = plan_feeding(&runner, &view.table)?;

    // A result may be a bare NULL, which no table stores. Leaving it out asks for the same default.
    let kept: Vec<usize> =
        (0..fields.len()).filter(|&index| *fields[index].data_type.base() != DataType::Nothing).collect();
    let columns = plan.columns();
    let plan = plan.project(kept.iter().map(|&index| columns[index].clone()).collect());
    let fields: Vec<_> = kept.iter().map(|&index| fields[index].clone()).collect();

    let create = Create {
        name: TableName { name: format!(".refresh-{claim}"), ..view.table.name().clone() },
        columns: fields.iter().map(declaration_of).collect(),
        engine: Some(Engine { name: "Log".into(), ..Engine::default() }),
        ..Create::default()
    };
    let with_draft = env.commit(|catalog| {
        claimed(catalog, claim)?;
        let draft = define_new(&runner, create.clone(), catalog.next_table_id())?;
        let mark = (property::DRAFT_OF.to_string(), claim.to_string());
        Ok(vec![draft.edited(|entry| entry.properties.extend([mark])).put()])
    })?;

    let (rows, _) = runner.open(plan)?.into_stream();
    write_rows(&with_draft, &draft_of(&with_draft.catalog, claim)?, Input::selected(fields, rows))?;

    with_draft.commit(|catalog| {
        let mut view = claimed(catalog, claim)?;
        view.state.staged = claim.into();
        Ok(vec![view.put()])
    })
}

fn append_staged(env: &Environment, claim: &str) -> Result<()> {
    let view = claimed(&env.catalog, claim)?;
    let draft = draft_of(&env.catalog, &view.state.staged)?;

    let runner = QueryRunner::new(env);
    let (plan, fields) =
        runner.plan(&select_from(TableSource::Table(draft.name().clone()), vec![Expr::star()], None))?;
    let (rows, _) = runner.open(plan)?.into_stream();

    let insert_deduplication_token = draft.name().name.clone();
    let with_token = env.with_settings(Settings { insert_deduplication_token, ..Settings::clone(&env.ctx.settings) });
    write_rows(&with_token, &view.table, Input::selected(fields, rows))?;

    // The rows are stored. If that cannot be recorded, the next attempt must repeat them and not compute others.
    let recorded = env.commit(|catalog| Ok(vec![success(catalog, claim)?, draft.remove()]));
    recorded.map(drop).map_err(|cause| error!(UNKNOWN_STATUS_OF_INSERT, "The rows are appended. {}", cause.message))
}
