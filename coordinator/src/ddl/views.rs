//! CREATE VIEW and CREATE MATERIALIZED VIEW.
//!
//! A materialized view follows the table of a name, whichever table has that name. Whatever changes the views of a
//! table also fences it, so no insert that was planned without a view commits after the view exists.

use std::collections::BTreeMap;

use tally_cluster::{Action, Change};
use tally_sql::ast::{Create, Query, TableKind, TableName};
use tally_types::{Error, Result, bail};

use crate::insert::Input;
use crate::run::Run;
use crate::syntax::{Qualifier, leftmost_tables};
use crate::table::{Table, declaration_of, property};

impl Run<'_> {
    pub(super) fn create_view(&self, mut create: Create) -> Result<()> {
        let is_materialized = create.kind == TableKind::MaterializedView;
        if create.to.is_some() && create.engine.is_some() {
            bail!(INCORRECT_QUERY, "A materialized view takes either TO or an ENGINE");
        }
        if !is_materialized && (create.to.is_some() || create.engine.is_some() || create.populate) {
            bail!(INCORRECT_QUERY, "TO, ENGINE and POPULATE belong to materialized views");
        }
        create.to = create.to.as_ref().map(|target| self.qualified(target));
        let Some(query) = &mut create.query else { bail!(INCORRECT_QUERY, "A view needs AS SELECT") };
        self.qualify(query);
        let results = self.plan(query)?.1;
        if create.columns.is_empty() {
            create.columns = results.iter().map(declaration_of).collect();
        } else if create.columns.iter().all(|column| column.data_type.is_none() && column.default.is_none()) {
            let names: Vec<_> = create.columns.iter().map(crate::table::field_of).collect();
            create.columns = super::fields_by_position(&names, &results)?.iter().map(declaration_of).collect();
        }
        let mut id = None;
        let run = self.commit(|run| {
            id = None;
            let mut changes = run.publish(&create, || {
                let view = run.follow_source(run.define_new(create.clone(), run.next_id())?)?;
                id = Some(view.entry.id);
                let mark = create.populate.then(|| (property::POPULATING.into(), String::new()));
                Ok(view.edited(|entry| entry.properties.extend(mark)))
            })?;
            if let (Some(view), true) = (id, is_materialized) {
                let after = run.after(&changes)?;
                after.check_feeding(&after.table_by_id(view)?)?;
                if create.populate {
                    let source = run.stored_table(&source_of(&create)?)?.entry.id;
                    changes.push(Change::Act { table: source, shard: None, action: Action::Pin { view } });
                }
            }
            Ok(changes)
        })?;
        match id.filter(|_| create.populate) {
            Some(id) => run.populate(&run.table_by_id(id)?).inspect_err(|_| self.abandon(id)),
            None => Ok(()),
        }
    }

    /// This statement as it would see the catalog after some changes.
    pub fn after(&self, changes: &[Change]) -> Result<Self> {
        let batch =
            tally_cluster::Batch { id: Default::default(), version: self.catalog.version, changes: changes.to_vec() };
        Ok(self.at(self.catalog.after(&batch)?.0.into()))
    }

    pub fn qualify(&self, query: &mut Query) {
        let is_table = |name: &str| self.catalog.table(&self.database, name).is_some();
        Qualifier { database: &self.database, is_table: &is_table, ctes: Vec::new() }.query(query);
    }

    /// Records the table that a materialized view follows.
    pub fn follow_source(&self, view: Table) -> Result<Table> {
        if view.create.kind != TableKind::MaterializedView {
            return Ok(view);
        }
        let source = source_of(&view.create)?.to_string();
        Ok(view.edited(|entry| drop(entry.properties.insert(property::SOURCE.into(), source))))
    }

    /// Fails if an insert into a materialized view's source could not be planned, as when views form a cycle.
    pub fn check_feeding(&self, view: &Table) -> Result<()> {
        let stored = self.write_path(view.clone())?.1;
        stored.schema()?;
        let run = self.for_view(view)?;
        for result in view.create.query.as_ref().map(|query| run.plan(query)).transpose()?.unwrap_or_default().1 {
            stored.column(&result.name).map_err(|error| error.context("Name each result after its column, with AS"))?;
        }
        match self.find(&source_of(&view.create)?)? {
            Some(source) if self.stored_table(source.name()).is_ok() => self.check_insertable(source),
            _ => Ok(()),
        }
    }

    /// The materialized views that follow the table of a qualified name.
    pub fn views_of(&self, source: &TableName) -> Result<Vec<Table>> {
        let source = source.to_string();
        let follows = |entry: &tally_cluster::Table| entry.properties.get(property::SOURCE) == Some(&source);
        let views = self.catalog.tables().filter(|(_, _, entry)| !entry.detached && follows(entry));
        views.map(|(database, name, entry)| Table::open(database, name, entry)).collect()
    }

    /// The materialized views that write to a table, which may be such a view itself.
    pub fn feeders_of(&self, table: &Table) -> Result<Vec<Table>> {
        let views = self.catalog.tables().filter(|(.., entry)| entry.properties.contains_key(property::SOURCE));
        let mut views =
            views.map(|(database, name, entry)| Table::open(database, name, entry)).collect::<Result<Vec<_>>>()?;
        views.retain(|view| self.write_path(view.clone()).is_ok_and(|(_, stored)| stored.entry.id == table.entry.id));
        Ok(views)
    }

    /// The changes that fence the sources of the materialized views among some tables. Put them first in a batch.
    pub fn fence_sources<'t>(&self, tables: impl IntoIterator<Item = &'t Table>) -> Vec<Change> {
        let views = tables.into_iter().filter(|table| table.create.kind == TableKind::MaterializedView);
        let sources = views.filter_map(|view| self.stored_table(&source_of(&view.create).ok()?).ok());
        let sources: BTreeMap<_, _> = sources.map(|source| (source.entry.id, source)).collect();
        sources.into_values().map(|source| source.fenced().put()).collect()
    }

    /// Gives a new view the rows that its source had at the view's creation. Later rows reach it with their inserts.
    fn populate(&self, view: &Table) -> Result<()> {
        let (id, source) = (view.entry.id, self.stored_table(&source_of(&view.create)?)?.entry.id);
        let pinned = Run { pinned_for: Some(id), ..self.for_view(view)? };
        let (plan, fields) = pinned.plan_feeding(view)?;
        self.write(view, Input::selected(fields, pinned.open(plan)?.into_stream().0))?;
        let finish = |run: &Run| {
            let view = run.table_by_id(id)?.edited(|entry| drop(entry.properties.remove(property::POPULATING)));
            Ok(vec![view.put(), Change::Act { table: source, shard: None, action: Action::Unpin { view: id } }])
        };
        self.commit(finish).map(drop)
    }
}

/// The one table whose inserts a materialized view follows.
fn source_of(view: &Create) -> Result<TableName> {
    match &view.query.as_ref().map(|query| leftmost_tables(query, &[])).unwrap_or_default()[..] {
        [first, others @ ..] if others.iter().all(|other| other == first) => Ok((**first).clone()),
        [] => bail!(INCORRECT_QUERY, "A materialized view must select FROM a table, whose inserts it follows"),
        _ => Err(Error::unsupported("A materialized view over a UNION of different tables")),
    }
}
