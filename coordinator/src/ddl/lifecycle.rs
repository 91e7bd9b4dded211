//! DROP, DETACH, ATTACH, TRUNCATE, RENAME and EXCHANGE.

use tally_cluster::{Action, Change, Parts};
use tally_sql::ast::{TableKind, TableName};
use tally_types::{Result, bail};

use crate::run::{Run, SYSTEM_DATABASE};
use crate::table::{Kind, Table};

impl Run<'_> {
    pub fn drop_database(&self, name: &str, if_exists: bool) -> Result<()> {
        if name == SYSTEM_DATABASE {
            bail!(TABLE_IS_READ_ONLY, "The database system cannot be dropped");
        }
        let drop_it = |run: &Run| {
            let Some(database) = run.catalog.databases.get(name) else {
                return if if_exists { Ok(Vec::new()) } else { run.require_database(name).map(|()| Vec::new()) };
            };
            let tables = database.tables.iter().filter_map(|(table, entry)| Table::open(name, table, entry).ok());
            let fences = run.fence_sources(&tables.collect::<Vec<_>>());
            Ok([fences, vec![Change::RemoveDatabase { name: name.into() }]].concat())
        };
        self.commit(drop_it).map(drop)
    }

    pub fn drop_tables(&self, names: &[TableName], if_exists: bool, only_temporary: bool) -> Result<()> {
        let (temporary, lasting): (Vec<_>, Vec<_>) = names.iter().partition(|name| self.is_temporary(name));
        if let (Some(name), true, false) = (lasting.first(), only_temporary, if_exists) {
            bail!(UNKNOWN_TABLE, "Temporary table {name} does not exist");
        }
        if !only_temporary && !lasting.is_empty() {
            self.commit(|run| {
                let tables = lasting.iter().filter_map(|name| run.table_unless(name, if_exists).transpose());
                Ok(run.removal(&tables.collect::<Result<Vec<_>>>()?))
            })?;
        }
        self.session.temporary_tables.lock().retain(|name, _| temporary.iter().all(|dropped| dropped.name != *name));
        Ok(())
    }

    pub fn drop_views(&self, names: &[TableName], if_exists: bool) -> Result<()> {
        let drop_them = |run: &Run| {
            let views = names.iter().filter_map(|name| run.table_unless(name, if_exists).transpose());
            let views = views.collect::<Result<Vec<_>>>()?;
            match views.iter().find(|view| view.create.kind == TableKind::Table) {
                Some(table) => bail!(INCORRECT_QUERY, "{} is a table: DROP TABLE removes it", table.name()),
                None => Ok(run.removal(&views)),
            }
        };
        self.commit(drop_them).map(drop)
    }

    pub(super) fn removal(&self, tables: &[Table]) -> Vec<Change> {
        self.fence_sources(tables).into_iter().chain(tables.iter().map(Table::remove)).collect()
    }

    /// The table, or nothing if it is missing and `may_be_missing`.
    fn table_unless(&self, name: &TableName, may_be_missing: bool) -> Result<Option<Table>> {
        if may_be_missing { self.find(name) } else { self.table(name).map(Some) }
    }

    pub fn detach_table(&self, name: &TableName, if_exists: bool) -> Result<()> {
        let detach =
            |run: &Run| Ok(run.table_unless(name, if_exists)?.map_or(Vec::new(), |table| run.hide(table, true)));
        self.commit(detach).map(drop)
    }

    pub fn attach_table(&self, name: &TableName, if_not_exists: bool) -> Result<()> {
        let attach = |run: &Run| match run.catalog.table(run.database_of(name), &name.name) {
            Some(entry) if entry.detached => {
                Ok(run.hide(Table::open(run.database_of(name), &name.name, entry)?, false))
            }
            Some(_) if if_not_exists => Ok(Vec::new()),
            Some(_) => bail!(TABLE_ALREADY_EXISTS, "Table {name} is attached already"),
            None => Err(run.no_such_table(name)),
        };
        self.commit(attach).map(drop)
    }

    fn hide(&self, table: Table, detached: bool) -> Vec<Change> {
        let mut changes = self.fence_sources([&table]);
        changes.push(table.edited(|entry| entry.detached = detached).fenced().put());
        changes
    }

    pub fn truncate(&self, name: &TableName, if_exists: bool) -> Result<()> {
        if let Some((table, _)) = self.temporary(name) {
            return self.replace_temporary(table, Vec::new());
        }
        let truncate = |run: &Run| match run.table_unless(name, if_exists)? {
            // As in ClickHouse, where it clears only what such a table has yet to send.
            Some(table) if table.kind() == Kind::Distributed => Ok(Vec::new()),
            Some(table) => {
                let (table, shard) = (table.schema()?.id, run.only_shard()?);
                Ok(vec![Change::Act { table, shard, action: Action::Drop(Parts::All) }])
            }
            None => Ok(Vec::new()),
        };
        self.commit(truncate)?.sync()
    }

    pub fn rename(&self, pairs: &[(TableName, TableName)]) -> Result<()> {
        let rename = |run: &Run| {
            let mut changes = Vec::new();
            for (from, to) in pairs {
                let run = run.after(&changes)?;
                let table = run.table(from)?;
                run.check_vacant(to)?;
                changes.extend([table.remove(), table.renamed(run.qualified(to)).fenced().put()]);
            }
            Ok(changes)
        };
        self.commit(rename).map(drop)
    }

    pub fn exchange(&self, first: &TableName, second: &TableName) -> Result<()> {
        let exchange = |run: &Run| {
            let tables = [(run.table(first)?, second), (run.table(second)?, first)];
            Ok(tables.map(|(table, name)| table.renamed(run.qualified(name)).fenced().put()).to_vec())
        };
        self.commit(exchange).map(drop)
    }
}
