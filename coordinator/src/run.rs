//! One running statement: what it can see, and which code handles it.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;

use parking_lot::Mutex;
use tally_cluster::{Catalog, Change, Cluster};
use tally_exec::QueryContext;
use tally_plan::TableId;
use tally_sql::ast::{Statement, TableName};
use tally_types::{Error, Result, bail, error, suggestion};

use crate::files::Files;
use crate::insert::Inserted;
use crate::output::Output;
use crate::processes::Process;
use crate::table::Table;
use crate::{Coordinator, ExternalTable, Session};

pub(crate) const SYSTEM_DATABASE: &str = "system";

/// Cheap to clone, which is how a part of a statement gets another catalog or other settings.
#[derive(Clone)]
pub(crate) struct Run<'a> {
    pub coordinator: &'a Coordinator,
    /// Its calls end when the statement is stopped.
    pub cluster: &'a Cluster,
    pub session: &'a Session,
    pub process: &'a Process,
    pub parameters: &'a BTreeMap<String, String>,
    pub external_tables: &'a [ExternalTable],
    pub files: &'a Files,
    /// What the shards have said, for each table asked about, of whether its rows lie where its placement says.
    pub placed: &'a Mutex<BTreeMap<TableId, bool>>,
    pub catalog: Arc<Catalog>,
    /// The current database.
    pub database: String,
    pub ctx: Arc<QueryContext>,
    /// While a materialized view is planned or run for an insert.
    pub inserted: Option<Arc<Inserted>>,
    /// While a materialized view is populated: that view.
    pub pinned_for: Option<TableId>,
}

/// The bytes in which an INSERT's data lies.
pub(crate) struct Data {
    pub text: Vec<u8>,
    pub more: Option<Box<dyn Read + Send>>,
}

impl<'a> Run<'a> {
    pub fn statement(&self, statement: Statement, data: Data, output: &mut Output) -> Result<()> {
        match statement {
            Statement::Select(query) => self.select(&query, output),
            Statement::Explain(query) => self.explain(&query, output),
            Statement::ExplainAlter { table, commands } => self.explain_alter(&table, &commands, output),
            Statement::Insert(insert) => self.insert(insert, data),
            Statement::CreateDatabase { name, if_not_exists } => self.create_database(&name, if_not_exists),
            Statement::DropDatabase { name, if_exists } => self.drop_database(&name, if_exists),
            Statement::Create(create) => self.create(*create),
            Statement::Drop { tables, if_exists, only_views: true, .. } => self.drop_views(&tables, if_exists),
            Statement::Drop { tables, if_exists, temporary, .. } => self.drop_tables(&tables, if_exists, temporary),
            Statement::Detach { table, if_exists } => self.detach_table(&table, if_exists),
            Statement::Attach { table, if_not_exists } => self.attach_table(&table, if_not_exists),
            Statement::Truncate { table, if_exists } => self.truncate(&table, if_exists),
            Statement::Rename(pairs) => self.rename(&pairs),
            Statement::Exchange(first, second) => self.exchange(&first, &second),
            Statement::Alter { table, commands } => self.alter(&table, &commands, output),
            Statement::Optimize { table, partition, is_final } => self.optimize(&table, &partition, is_final),
            Statement::Merges { table, enabled } => self.allow_merges(table.as_ref(), enabled),
            Statement::Sync => self.cluster().sync(&self.catalog),
            Statement::ShowCreate(table) => self.show_create(&table, output),
            Statement::ShowBackup(name) => self.show_backup(&name, output),
            Statement::Unfreeze(name) => self.cluster().unfreeze(&self.catalog, &name),
            Statement::Describe(source) => self.describe(&source, output),
            Statement::Exists { table, temporary } => output.flag(self.exists(&table, temporary)),
            Statement::ExistsDatabase(name) => output.flag(self.require_database(&name).is_ok()),
            Statement::Check(table) => self.check_table(&table, output),
            Statement::Kill { target, filter, is_test } => self.kill(target, filter, is_test, output),
            Statement::SetGlobal(changes) => self.commit(|_| crate::settings::global_changes(&changes)).map(drop),
            Statement::Use(_) | Statement::Set(_) => Err(Error::internal("a change to the session came too far")),
        }
    }

    pub fn cluster(&self) -> &'a Cluster {
        self.cluster
    }

    pub fn at(&self, catalog: Arc<Catalog>) -> Run<'a> {
        Run { catalog, ..self.clone() }
    }

    /// Commits what `decide` makes of the newest catalog, and gives this statement as it sees the outcome.
    pub fn commit(&self, mut decide: impl FnMut(&Run<'a>) -> Result<Vec<Change>>) -> Result<Run<'a>> {
        let catalog = self.cluster().update_catalog(|catalog| {
            self.ctx.check()?;
            decide(&self.at(catalog.clone()))
        })?;
        Ok(self.at(catalog))
    }

    /// Waits for the shards to follow this catalog, unless `alter_sync` is off.
    pub fn sync(&self) -> Result<()> {
        if self.ctx.settings.alter_sync == 0 { Ok(()) } else { self.cluster().sync(&self.catalog) }
    }

    /// The shard that `SETTINGS shard` narrows the statement to.
    pub fn only_shard(&self) -> Result<Option<u32>> {
        let shard = u32::try_from(self.ctx.settings.shard).unwrap_or(u32::MAX);
        if shard == 0 { Ok(None) } else { self.catalog.topology.replicas(shard).map(|_| Some(shard)) }
    }

    pub fn shards(&self) -> Result<Vec<u32>> {
        Ok(self.only_shard()?.map_or_else(|| self.catalog.topology.shard_numbers(), |shard| vec![shard]))
    }

    pub fn database_of<'n>(&'n self, name: &'n TableName) -> &'n str {
        name.database.as_deref().unwrap_or(&self.database)
    }

    pub fn qualified(&self, name: &TableName) -> TableName {
        TableName { database: Some(self.database_of(name).into()), name: name.name.clone() }
    }

    pub fn require_database(&self, name: &str) -> Result<()> {
        if name != SYSTEM_DATABASE && !self.catalog.databases.contains_key(name) {
            let hint = suggestion(name, self.catalog.databases.keys().map(String::as_str));
            bail!(UNKNOWN_DATABASE, "Database {name} does not exist{hint}");
        }
        Ok(())
    }

    /// The table of the catalog that has this name, unless it is detached.
    pub fn find(&self, name: &TableName) -> Result<Option<Table>> {
        let database = self.database_of(name);
        let entry = self.catalog.table(database, &name.name).filter(|entry| !entry.detached);
        entry.map(|entry| Table::open(database, &name.name, entry)).transpose()
    }

    pub fn table(&self, name: &TableName) -> Result<Table> {
        self.find(name)?.ok_or_else(|| self.no_such_table(name))
    }

    /// A table that the statement has looked up before, wherever a RENAME has taken it since.
    pub fn table_by_id(&self, id: TableId) -> Result<Table> {
        let found = self.catalog.table_by_id(id).filter(|(_, _, entry)| !entry.detached);
        let (database, name, entry) = found.ok_or_else(|| error!(UNKNOWN_TABLE, "The table was dropped meanwhile"))?;
        Table::open(database, name, entry)
    }

    pub fn no_such_table(&self, name: &TableName) -> Error {
        let (database, full_name) = (self.database_of(name), self.qualified(name));
        if let Err(error) = self.require_database(database) {
            return error;
        }
        if database == SYSTEM_DATABASE && crate::system::find(&name.name).is_some() {
            return error!(TABLE_IS_READ_ONLY, "Table {full_name} can only be read");
        }
        if self.catalog.table(database, &name.name).is_some() {
            return error!(UNKNOWN_TABLE, "Table {full_name} is detached: ATTACH TABLE brings it back");
        }
        let neighbours = self.catalog.tables().filter(|(other, ..)| *other == database).map(|(_, name, _)| name);
        error!(UNKNOWN_TABLE, "Table {full_name} does not exist{}", suggestion(&name.name, neighbours))
    }

    /// The tables that rows written to `table` pass through, from itself to the one that keeps them.
    pub fn write_path(&self, table: Table) -> Result<(Vec<Table>, Table)> {
        let (mut passed, mut table) = (Vec::<Table>::new(), table);
        while let Some(next) = table.forwards_to() {
            if passed.iter().any(|earlier| earlier.entry.id == table.entry.id) {
                bail!(TOO_DEEP_RECURSION, "Table {} leads back to itself", table.name());
            }
            passed.push(std::mem::replace(&mut table, self.table(&next)?));
        }
        Ok((passed, table))
    }

    /// The table that keeps the rows which go by this name.
    pub fn stored_table(&self, name: &TableName) -> Result<Table> {
        let table = self.write_path(self.table(name)?)?.1;
        table.schema()?;
        Ok(table)
    }
}
