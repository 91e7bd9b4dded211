//! CREATE DATABASE and CREATE TABLE.

use std::collections::BTreeMap;

use tally_cluster::{Change, UniqueId};
use tally_plan::TableId;
use tally_planner::Destination;
use tally_sql::ast::{Create, Engine, TableKind, TableName, TableSource};
use tally_types::{Field, Result, Schema, bail, error};

use crate::insert::Input;
use crate::run::{Run, SYSTEM_DATABASE};
use crate::syntax::select_from;
use crate::table::{Kind, Table, declaration_of, field_of, is_ordinary};

const LONGEST_NAME_BYTES: usize = 1024;

impl Run<'_> {
    pub fn create_database(&self, name: &str, if_not_exists: bool) -> Result<()> {
        check_name(name)?;
        let create = |run: &Run| match run.require_database(name) {
            Ok(()) if if_not_exists => Ok(Vec::new()),
            Ok(()) => bail!(DATABASE_ALREADY_EXISTS, "Database {name} already exists"),
            Err(_) => Ok(vec![Change::PutDatabase { name: name.into(), properties: BTreeMap::new() }]),
        };
        self.commit(create).map(drop)
    }

    pub fn create(&self, mut create: Create) -> Result<()> {
        if create.kind != TableKind::Temporary {
            create.name = self.qualified(&create.name);
            if !self.may_create(&create)? {
                return Ok(());
            }
        }
        if matches!(create.kind, TableKind::View | TableKind::MaterializedView) {
            return self.create_view(create);
        }
        if create.to.is_some() || create.populate {
            bail!(INCORRECT_QUERY, "TO and POPULATE belong to materialized views");
        }
        self.borrow_columns(&mut create)?;
        let declared: Schema = create.columns.iter().filter(|column| is_ordinary(column)).map(field_of).collect();
        let planned = create
            .query
            .take()
            .map(|query| self.plan_stored(&query, Destination::ByPosition(&declared)))
            .transpose()?;
        if let (Some((_, schema)), true) = (&planned, create.columns.is_empty()) {
            create.columns = schema.iter().map(declaration_of).collect();
        }
        let planned = planned.filter(|_| !create.empty);
        let rows_for = |table: &Table| -> Result<Option<Input>> {
            let Some((plan, schema)) = planned.clone() else { return Ok(None) };
            let fields = fields_by_position(&table.ordinary_fields(), &schema)?;
            Ok(Some(Input::selected(fields, self.open(plan)?.into_stream().0)))
        };
        if create.kind == TableKind::Temporary {
            return self.create_temporary(create, |table| {
                rows_for(table)?.map_or(Ok(Vec::new()), |input| self.gather_rows(table, input))
            });
        }
        if planned.is_none() {
            return self.commit(|run| run.publish(&create, || run.define_new(create.clone(), run.next_id()))).map(drop);
        }
        // The table gets its name only once it has its rows, and so can also replace one that the SELECT reads.
        let draft_name = TableName { name: format!(".draft-{}", UniqueId::generate()), ..create.name.clone() };
        let draft = Create { name: draft_name.clone(), ..create.clone() };
        let run = self.commit(|run| Ok(vec![run.define_new(draft.clone(), run.next_id())?.put()]))?;
        let draft = run.table(&draft_name)?;
        let outcome = rows_for(&draft).and_then(|rows| {
            rows.map_or(Ok(()), |input| run.write(&draft, input))?;
            run.commit(|run| {
                let named =
                    run.publish(&create, || Ok(run.table_by_id(draft.entry.id)?.renamed(create.name.clone())))?;
                Ok([vec![draft.remove()], named].concat())
            })
        });
        outcome.map(drop).inspect_err(|_| self.abandon(draft.entry.id))
    }

    pub(super) fn next_id(&self) -> TableId {
        self.catalog.next_table_id.max(1)
    }

    /// False if IF NOT EXISTS leaves nothing to do.
    fn may_create(&self, create: &Create) -> Result<bool> {
        match self.check_vacant(&create.name) {
            Err(error) if error.code == tally_types::Code::TABLE_ALREADY_EXISTS && create.if_not_exists => Ok(false),
            Err(_) if create.or_replace && self.find(&create.name)?.is_some() => Ok(true),
            outcome => outcome.map(|()| true),
        }
    }

    /// Fails unless a table can be given this name.
    pub(super) fn check_vacant(&self, name: &TableName) -> Result<()> {
        let database = self.database_of(name);
        check_name(&name.name)?;
        self.require_database(database)?;
        if database == SYSTEM_DATABASE {
            bail!(TABLE_IS_READ_ONLY, "The database system takes no tables");
        }
        match self.catalog.table(database, &name.name) {
            Some(entry) if entry.detached => bail!(TABLE_ALREADY_EXISTS, "Table {name} exists, and is detached"),
            Some(_) => bail!(TABLE_ALREADY_EXISTS, "Table {name} already exists"),
            None => Ok(()),
        }
    }

    /// The changes that put the table which `make` gives under the statement's name.
    pub(super) fn publish(&self, create: &Create, make: impl FnOnce() -> Result<Table>) -> Result<Vec<Change>> {
        if !self.may_create(create)? {
            return Ok(Vec::new());
        }
        let table = make()?;
        let mut changes = self.fence_sources(self.find(&create.name)?.iter().chain([&table]));
        changes.push(table.put());
        Ok(changes)
    }

    /// Removes a table whose CREATE failed after it was made. This runs even if the statement was cancelled.
    pub(super) fn abandon(&self, id: TableId) {
        let removal = self.cluster().without_query().update_catalog(|catalog| {
            let run = self.at(catalog.clone());
            Ok(run.table_by_id(id).map_or(Vec::new(), |table| run.removal(&[table])))
        });
        if let Err(error) = removal {
            tracing::warn!(%error, table = id, "a failed CREATE could not remove its table");
        }
    }

    /// Takes the columns, and the engine if none is given, from `AS table` or from the tables behind the engine.
    fn borrow_columns(&self, create: &mut Create) -> Result<()> {
        let mut model = create.like.take();
        if model.is_none() && create.columns.is_empty() && create.query.is_none() && create.engine.is_some() {
            self.normalise_engine(create)?;
            let shell = Table { create: create.clone(), entry: Default::default() };
            model = match (shell.kind(), shell.create.engine.clone()) {
                (Kind::Merge, Some(Engine { args, .. })) => Some(TableSource::Function("merge".into(), args)),
                _ => shell.forwards_to().map(TableSource::Table),
            };
        }
        let Some(model) = model else { return Ok(()) };
        let original = match &model {
            TableSource::Table(name) => self.definition(name)?,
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
        create.columns = match original {
            Some(table) => self.copy_columns(&table)?,
            None => self
                .plan(&select_from(model, vec![tally_sql::ast::Expr::star()], None))?
                .1
                .iter()
                .map(declaration_of)
                .collect(),
        };
        Ok(())
    }
}

/// The names of `columns` with the types of a SELECT's results.
pub(crate) fn fields_by_position(columns: &[Field], results: &[Field]) -> Result<Schema> {
    if columns.len() != results.len() {
        let (given, wanted) = (results.len(), columns.len());
        return Err(error!(
            NUMBER_OF_COLUMNS_DOESNT_MATCH,
            "The SELECT gives {given} columns, and {wanted} are needed"
        ));
    }
    Ok(columns.iter().zip(results).map(|(column, result)| Field::new(&column.name, result.data_type.clone())).collect())
}

fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > LONGEST_NAME_BYTES {
        bail!(BAD_ARGUMENTS, "A name must have between 1 and {LONGEST_NAME_BYTES} bytes");
    }
    Ok(())
}
