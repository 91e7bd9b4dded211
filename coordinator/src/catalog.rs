//! The catalog as one statement sees it: what names mean, and how tables and views lead to one another.
//!
//! Nothing here does I/O. Changes to the catalog are given back as a list, for the caller to commit.

use std::collections::BTreeMap;
use std::sync::Arc;

use tally_cluster::{Batch, Catalog, Change};
use tally_plan::TableId;
use tally_sql::ast::{Expr, Query, TableName};
use tally_types::{Error, Result, bail, error, suggestion};

use crate::syntax::Qualifier;
use crate::table::{CatalogEntry, Table, property, source_of};

pub(crate) const SYSTEM_DATABASE: &str = "system";
/// The databases that the catalog does not store, and that can only be read.
pub(crate) const BUILT_IN_DATABASES: [&str; 3] = [SYSTEM_DATABASE, "information_schema", "INFORMATION_SCHEMA"];
/// The key of a database's comment among its properties. It is stored.
pub(crate) const DATABASE_COMMENT: &str = "comment";
const LONGEST_NAME_BYTES: usize = 1024;

/// One version of the catalog, read from a current database. Cheap to clone.
#[derive(Clone)]
pub(crate) struct CatalogView {
    pub snapshot: Arc<Catalog>,
    /// The database of the names that give none.
    pub database: String,
    /// Whether a built-in database has a table of a name.
    pub is_built_in_table: fn(&str, &str) -> bool,
}

impl CatalogView {
    /// The same view of another catalog, or of another version.
    pub fn at(&self, snapshot: Arc<Catalog>) -> CatalogView {
        CatalogView { snapshot, ..self.clone() }
    }

    /// The catalog as it would be after some changes.
    pub fn after(&self, changes: &[Change]) -> Result<CatalogView> {
        let batch = Batch { id: Default::default(), version: self.snapshot.version, changes: changes.to_vec() };
        Ok(self.at(self.snapshot.after(&batch)?.0.into()))
    }

    pub fn next_table_id(&self) -> TableId {
        self.snapshot.next_table_id.max(1)
    }

    pub fn database_of<'n>(&'n self, name: &'n TableName) -> &'n str {
        name.database.as_deref().unwrap_or(&self.database)
    }

    pub fn qualified(&self, name: &TableName) -> TableName {
        TableName { database: Some(self.database_of(name).into()), name: name.name.clone() }
    }

    /// Whether a name means a built-in database. One that a user stored under such a name goes first.
    pub fn is_built_in(&self, database: &str) -> bool {
        BUILT_IN_DATABASES.contains(&database) && !self.snapshot.databases.contains_key(database)
    }

    /// Whether a name means a built-in database that a user may create one of their own in place of.
    pub fn is_replaceable(&self, database: &str) -> bool {
        self.is_built_in(database) && database != SYSTEM_DATABASE
    }

    pub fn require_database(&self, name: &str) -> Result<()> {
        if !self.is_built_in(name) && !self.snapshot.databases.contains_key(name) {
            let hint = suggestion(name, self.snapshot.databases.keys().map(String::as_str));
            bail!(UNKNOWN_DATABASE, "Database {name} does not exist{hint}");
        }
        Ok(())
    }

    /// The table of the catalog that has this name, unless it is detached.
    pub fn find(&self, name: &TableName) -> Result<Option<Table>> {
        let database = self.database_of(name);
        let entry = self.snapshot.table(database, &name.name).filter(|entry| !entry.detached);
        entry.map(|entry| Table::open(database, &name.name, entry)).transpose()
    }

    /// As [`find`](Self::find), for a table that must exist.
    pub fn table(&self, name: &TableName) -> Result<Table> {
        self.find(name)?.ok_or_else(|| self.no_such_table(name))
    }

    /// The dictionary of a name, which must exist.
    pub fn dictionary(&self, name: &TableName) -> Result<Table> {
        let found = self.find(name)?.filter(Table::is_dictionary);
        found.ok_or_else(|| error!(BAD_ARGUMENTS, "Dictionary {} does not exist", self.qualified(name)))
    }

    /// Every dictionary that is not detached.
    pub fn dictionaries(&self) -> Result<Vec<Table>> {
        let mut dictionaries = Vec::new();
        for (database, name, entry) in self.snapshot.tables() {
            if !entry.detached && entry.schema.is_none() {
                dictionaries.extend(Some(Table::open(database, name, entry)?).filter(Table::is_dictionary));
            }
        }
        Ok(dictionaries)
    }

    /// A table that the statement has looked up before, wherever a RENAME has taken it since.
    pub fn table_by_id(&self, id: TableId) -> Result<Table> {
        let found = self.snapshot.table_by_id(id).filter(|(_, _, entry)| !entry.detached);
        let (database, name, entry) = found.ok_or_else(|| error!(UNKNOWN_TABLE, "The table was dropped meanwhile"))?;
        Table::open(database, name, entry)
    }

    /// The error that says why a name finds no table.
    pub fn no_such_table(&self, name: &TableName) -> Error {
        let database = self.database_of(name);
        let full_name = self.qualified(name);

        if let Err(error) = self.require_database(database) {
            return error;
        }
        if self.is_built_in(database) && (self.is_built_in_table)(database, &name.name) {
            return error!(TABLE_IS_READ_ONLY, "Table {full_name} can only be read");
        }
        if self.snapshot.table(database, &name.name).is_some() {
            return error!(UNKNOWN_TABLE, "Table {full_name} is detached: ATTACH TABLE brings it back");
        }

        let neighbours = self.snapshot.tables().filter(|(other, ..)| *other == database).map(|(_, name, _)| name);
        error!(UNKNOWN_TABLE, "Table {full_name} does not exist{}", suggestion(&name.name, neighbours))
    }

    /// The tables that rows written to `table` pass through, from itself to the one that keeps them.
    pub fn write_path(&self, mut table: Table) -> Result<(Vec<Table>, Table)> {
        let mut passed = Vec::<Table>::new();
        while let Some(next) = table.forwards_to() {
            if passed.iter().any(|earlier| earlier.entry.id == table.entry.id) {
                bail!(TOO_DEEP_RECURSION, "Table {} leads back to itself", table.name());
            }
            passed.push(table);
            table = self.table(&next)?;
        }
        Ok((passed, table))
    }

    /// The table that keeps the rows which go by this name.
    pub fn stored_table(&self, name: &TableName) -> Result<Table> {
        let table = self.write_path(self.table(name)?)?.1;
        table.schema()?;
        Ok(table)
    }

    /// Fails unless a table can be given this name.
    pub fn check_vacant(&self, name: &TableName) -> Result<()> {
        let database = self.database_of(name);
        check_name(&name.name)?;
        self.require_database(database)?;

        if self.is_built_in(database) {
            bail!(TABLE_IS_READ_ONLY, "The database {database} takes no tables");
        }
        match self.snapshot.table(database, &name.name) {
            Some(entry) if entry.detached => bail!(TABLE_ALREADY_EXISTS, "Table {name} exists, and is detached"),
            Some(_) => bail!(TABLE_ALREADY_EXISTS, "Table {name} already exists"),
            None => Ok(()),
        }
    }

    /// Writes the current database into a query that is to be stored.
    pub fn qualify(&self, query: &mut Query) {
        let is_table = |name: &str| self.snapshot.table(&self.database, name).is_some();
        Qualifier { database: &self.database, is_table: &is_table, ctes: Vec::new() }.query(query);
    }

    /// The same for an expression, which may have subqueries.
    pub fn qualify_expr(&self, expr: &mut Expr) {
        let is_table = |name: &str| self.snapshot.table(&self.database, name).is_some();
        Qualifier { database: &self.database, is_table: &is_table, ctes: Vec::new() }.expr(expr);
    }

    /// The materialized views that follow the table of a qualified name.
    pub fn views_of(&self, source: &TableName) -> Result<Vec<Table>> {
        let source = source.to_string();
        let follows = |entry: &CatalogEntry| entry.properties.get(property::SOURCE) == Some(&source);
        let views = self.snapshot.tables().filter(|(_, _, entry)| !entry.detached && follows(entry));
        views.map(|(database, name, entry)| Table::open(database, name, entry)).collect()
    }

    /// The materialized views that write to a table, which may be such a view itself.
    pub fn feeders_of(&self, table: &Table) -> Result<Vec<Table>> {
        let views = self.snapshot.tables().filter(|(.., entry)| entry.properties.contains_key(property::SOURCE));
        let mut views =
            views.map(|(database, name, entry)| Table::open(database, name, entry)).collect::<Result<Vec<_>>>()?;
        views.retain(|view| self.write_path(view.clone()).is_ok_and(|(_, stored)| stored.entry.id == table.entry.id));
        Ok(views)
    }

    /// The changes that fence the sources of the materialized views among some tables. Put them first in a batch.
    pub fn fence_sources<'t>(&self, tables: impl IntoIterator<Item = &'t Table>) -> Vec<Change> {
        let views = tables.into_iter().filter(|table| table.follows_inserts());
        let sources = views.filter_map(|view| self.stored_table(&source_of(&view.create).ok()?).ok());
        let sources: BTreeMap<_, _> = sources.map(|source| (source.entry.id, source)).collect();
        sources.into_values().map(|source| source.fenced().put()).collect()
    }

    /// The changes that drop some tables.
    pub fn removal(&self, tables: &[Table]) -> Vec<Change> {
        self.fence_sources(tables).into_iter().chain(tables.iter().map(Table::remove)).collect()
    }
}

/// Fails unless a database or a table can have this name.
pub(crate) fn check_name(name: &str) -> Result<()> {
    if name.is_empty() || name.len() > LONGEST_NAME_BYTES {
        bail!(BAD_ARGUMENTS, "A name must have between 1 and {LONGEST_NAME_BYTES} bytes");
    }
    Ok(())
}
