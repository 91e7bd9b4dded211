//! CREATE VIEW and CREATE MATERIALIZED VIEW.
//!
//! A materialized view follows the table of a name, whichever table has that name. Whatever changes the views of a
//! table also fences it, so no insert that was planned without a view commits after the view exists.

use tally_cluster::{Action, Change, now_ms};
use tally_sql::ast::{Create, TableKind};
use tally_types::{Result, bail};

use super::create::{abandon, define_next, publish};
use crate::environment::Environment;
use crate::insert::{Input, check_feeding, plan_feeding, write_rows};
use crate::query::QueryRunner;
use crate::refresh_state::RefreshState;
use crate::syntax::parameters_of;
use crate::table::{Table, declaration_of, field_of, fields_by_position, property, source_of};

pub(super) fn create_view(env: &Environment, mut create: Create) -> Result<()> {
    let is_materialized = create.kind == TableKind::MaterializedView;
    if create.to.is_some() && create.engine.is_some() {
        bail!(INCORRECT_QUERY, "A materialized view takes either TO or an ENGINE");
    }
    if !is_materialized && (create.to.is_some() || create.engine.is_some() || create.populate) {
        bail!(INCORRECT_QUERY, "TO, ENGINE and POPULATE belong to materialized views");
    }

    create.to = create.to.as_ref().map(|target| env.catalog.qualified(target));
    let Some(query) = &mut create.query else { bail!(INCORRECT_QUERY, "A view needs AS SELECT") };
    env.catalog.qualify(query);

    // The columns of a parameterised view are known only once it has its arguments.
    let lacks_arguments = parameters_of(query)?.iter().any(|name| !env.parameters.contains_key(name));
    let results = if lacks_arguments && !is_materialized { Vec::new() } else { QueryRunner::new(env).plan(query)?.1 };

    if let Some(refresh) = &mut create.refresh {
        if create.populate {
            bail!(INCORRECT_QUERY, "A refreshable view takes no POPULATE: its first refresh fills it");
        }
        refresh.depends_on = refresh.depends_on.iter().map(|name| env.catalog.qualified(name)).collect();
    }

    // A view has its results' columns, unless it declares its own. A list of bare names only renames them.
    if create.columns.is_empty() {
        create.columns = results.iter().map(declaration_of).collect();
    } else if create.columns.iter().all(|column| column.data_type.is_none() && column.default.is_none()) {
        let names: Vec<_> = create.columns.iter().map(field_of).collect();
        create.columns = fields_by_position(&names, &results)?.iter().map(declaration_of).collect();
    }

    // There is no id if IF NOT EXISTS finds the view there.
    let mut view_id = None;
    let committed = env.commit(|catalog| {
        view_id = None;
        let mut changes = publish(catalog, &create, || {
            let view = define_next(env, catalog, &create)?.with_source_recorded()?;
            view_id = Some(view.entry.id);
            let mark = create.populate.then(|| (property::POPULATING.into(), String::new()));
            Ok(view.edited(|entry| {
                entry.properties.extend(mark);
                if create.refresh.is_some() {
                    let counted_from_ms = if create.empty { now_ms() } else { 0 };
                    entry.properties.insert(property::REFRESHABLE.into(), String::new());
                    RefreshState { counted_from_ms, ..RefreshState::default() }.write_to(&mut entry.properties);
                }
            }))
        })?;

        if is_materialized && let Some(view) = view_id {
            let with_view = env.at(catalog.after(&changes)?);
            check_feeding(&with_view, &with_view.catalog.table_by_id(view)?, true)?;
            if create.populate {
                let source = catalog.stored_table(&source_of(&create)?)?.entry.id;
                changes.push(Change::Act { table: source, shard: None, action: Action::Pin { view } });
            }
        }
        Ok(changes)
    })?;

    if create.populate
        && let Some(id) = view_id
    {
        let view = committed.catalog.table_by_id(id)?;
        populate(&committed, &view).inspect_err(|_| abandon(env, id))?;
    }
    Ok(())
}

/// Gives a new view the rows that its source had at the view's creation. Later rows reach it with their inserts.
fn populate(env: &Environment, view: &Table) -> Result<()> {
    let id = view.entry.id;
    let source = env.catalog.stored_table(&source_of(&view.create)?)?.entry.id;

    let pinned = QueryRunner::pinned_for(&env.for_view(view)?, id);
    let (plan, fields) = plan_feeding(&pinned, view)?;
    let (rows, _) = pinned.open(plan)?.into_stream();
    write_rows(env, view, Input::selected(fields, rows))?;

    env.commit(|catalog| {
        let view = catalog.table_by_id(id)?.edited(|entry| {
            entry.properties.remove(property::POPULATING);
        });
        Ok(vec![view.put(), Change::Act { table: source, shard: None, action: Action::Unpin { view: id } }])
    })?;
    Ok(())
}
