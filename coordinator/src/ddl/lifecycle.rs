//! DROP, DETACH, ATTACH, TRUNCATE, RENAME and EXCHANGE.

use tally_cluster::{Action, Change, Parts};
use tally_sql::ast::{Renaming, TableKind, TableName};
use tally_types::{Result, bail};

use crate::catalog::CatalogView;
use crate::environment::Environment;
use crate::table::{Kind, Table};

pub(crate) fn drop_database(env: &Environment, name: &str, if_exists: bool) -> Result<()> {
    if if_exists && env.catalog.is_replaceable(name) {
        return Ok(());
    }
    if env.catalog.is_built_in(name) {
        bail!(TABLE_IS_READ_ONLY, "The database {name} cannot be dropped");
    }

    env.commit(|catalog| {
        let Some(database) = catalog.snapshot.databases.get(name) else {
            if !if_exists {
                catalog.require_database(name)?;
            }
            return Ok(Vec::new());
        };

        // A definition that cannot be read must not keep its database from being dropped.
        let tables = database.tables.iter().filter_map(|(table, entry)| Table::open(name, table, entry).ok());
        let mut changes = catalog.fence_sources(&tables.collect::<Vec<_>>());
        changes.push(Change::RemoveDatabase { name: name.into() });
        Ok(changes)
    })?;
    Ok(())
}

/// DROP TABLE. The temporary tables go only if the others do.
pub(crate) fn drop_tables(env: &Environment, names: &[TableName], if_exists: bool, only_temporary: bool) -> Result<()> {
    let (temporary, permanent): (Vec<_>, Vec<_>) = names.iter().partition(|name| env.session.is_temporary(name));
    if only_temporary
        && !if_exists
        && let Some(name) = permanent.first()
    {
        bail!(UNKNOWN_TABLE, "Temporary table {name} does not exist");
    }

    if !only_temporary && !permanent.is_empty() {
        env.commit(|catalog| {
            let mut tables = Vec::new();
            for name in &permanent {
                tables.extend(look_up(catalog, name, if_exists)?);
            }
            if let Some(dictionary) = tables.iter().find(|table| table.is_dictionary()) {
                bail!(
                    CANNOT_DETACH_DICTIONARY_AS_TABLE,
                    "{} is a dictionary: DROP DICTIONARY removes it",
                    dictionary.name()
                );
            }
            Ok(catalog.removal(&tables))
        })?;
    }

    env.session.temporary_tables.lock().retain(|name, _| temporary.iter().all(|dropped| dropped.name != *name));
    Ok(())
}

/// The changes of DROP VIEW.
pub(crate) fn drop_views(catalog: &CatalogView, names: &[TableName], if_exists: bool) -> Result<Vec<Change>> {
    let mut views = Vec::new();
    for name in names {
        views.extend(look_up(catalog, name, if_exists)?);
    }

    if let Some(table) = views.iter().find(|view| view.create.kind == TableKind::Table) {
        bail!(INCORRECT_QUERY, "{} is a table: DROP TABLE removes it", table.name());
    }
    if let Some(dictionary) = views.iter().find(|view| view.is_dictionary()) {
        bail!(INCORRECT_QUERY, "{} is a dictionary: DROP DICTIONARY removes it", dictionary.name());
    }
    Ok(catalog.removal(&views))
}

/// The table, or nothing if it is missing and `may_be_missing`.
pub(super) fn look_up(catalog: &CatalogView, name: &TableName, may_be_missing: bool) -> Result<Option<Table>> {
    if may_be_missing { catalog.find(name) } else { catalog.table(name).map(Some) }
}

/// The changes of DETACH TABLE.
pub(crate) fn detach(catalog: &CatalogView, name: &TableName, if_exists: bool) -> Result<Vec<Change>> {
    match look_up(catalog, name, if_exists)? {
        Some(table) => Ok(set_detached(catalog, table, true)),
        None => Ok(Vec::new()),
    }
}

/// The changes of ATTACH TABLE.
pub(crate) fn attach(catalog: &CatalogView, name: &TableName, if_not_exists: bool) -> Result<Vec<Change>> {
    let database = catalog.database_of(name);
    match catalog.snapshot.table(database, &name.name) {
        Some(entry) if entry.detached => Ok(set_detached(catalog, Table::open(database, &name.name, entry)?, false)),
        Some(_) if if_not_exists => Ok(Vec::new()),
        Some(_) => bail!(TABLE_ALREADY_EXISTS, "Table {name} is attached already"),
        None => Err(catalog.no_such_table(name)),
    }
}

fn set_detached(catalog: &CatalogView, table: Table, detached: bool) -> Vec<Change> {
    let mut changes = catalog.fence_sources([&table]);
    changes.push(table.edited(|entry| entry.detached = detached).fenced().put());
    changes
}

pub(crate) fn truncate(env: &Environment, name: &TableName, if_exists: bool) -> Result<()> {
    if let Some((table, _)) = env.session.temporary(name) {
        return env.session.replace_temporary(table, Vec::new());
    }

    let committed = env.commit(|catalog| match look_up(catalog, name, if_exists)? {
        // As in ClickHouse, where it clears only what such a table has yet to send.
        Some(table) if table.kind() == Kind::Distributed => Ok(Vec::new()),
        Some(table) => {
            let table = table.schema()?.id;
            let shard = env.at(catalog.clone()).only_shard()?;
            Ok(vec![Change::Act { table, shard, action: Action::Drop(Parts::All) }])
        }
        None => Ok(Vec::new()),
    })?;
    committed.sync()
}

/// The changes of RENAME TABLE. Each pair sees what those before it have done.
pub(crate) fn rename(catalog: &CatalogView, pairs: &[Renaming]) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    for Renaming { from, to, if_exists } in pairs {
        let so_far = catalog.after(&changes)?;
        let Some(table) = look_up(&so_far, from, *if_exists)? else { continue };
        so_far.check_vacant(to)?;

        changes.push(table.remove());
        changes.push(table.renamed(so_far.qualified(to)).fenced().put());
    }
    Ok(changes)
}

/// The changes of EXCHANGE TABLES.
pub(crate) fn exchange(catalog: &CatalogView, first: &TableName, second: &TableName) -> Result<Vec<Change>> {
    let was_first = catalog.table(first)?.renamed(catalog.qualified(second));
    let was_second = catalog.table(second)?.renamed(catalog.qualified(first));
    Ok(vec![was_first.fenced().put(), was_second.fenced().put()])
}
