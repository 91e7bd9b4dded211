//! Statements on dictionaries. A dictionary is an entry of the catalog that stores no rows, as a view is.

use std::sync::Arc;

use tally_cluster::Change;
use tally_sql::ast::{Create, DictionaryClause, DictionaryStatement, Expr, TableName};
use tally_types::{Result, bail};

use super::create::publish;
use super::{inspect, lifecycle};
use crate::catalog::CatalogView;
use crate::environment::Environment;
use crate::output::Output;
use crate::query::{QueryRunner, default_row, reload};
use crate::table::{Binder, CatalogEntry, DictionaryModel, Table, close_dictionary, property};

/// The parameters of a source that say what to read.
const READ_PARAMETERS: [&str; 4] = ["DB", "TABLE", "WHERE", "QUERY"];
/// Those that say how to connect, or how to spare a reload. The source is read in place, and whole.
const IDLE_PARAMETERS: &str = "HOST PORT USER PASSWORD SECURE QUOTA_KEY UPDATE_FIELD UPDATE_LAG INVALIDATE_QUERY";
const LOOPBACK_HOSTS: [&str; 4] = ["localhost", "127.0.0.1", "::1", "[::1]"];

pub(super) fn create_dictionary(env: &Environment, mut create: Create) -> Result<()> {
    let runner = QueryRunner::new(env);
    let declared = create.dictionary.as_mut().expect("CREATE DICTIONARY declares one");
    if let Some(source) = &mut declared.source {
        normalise_source(env, source)?;
    }
    close_dictionary(&env.ctx.settings, declared);
    default_row(&runner.under(&declared.settings)?, &DictionaryModel::new(declared)?)?;

    env.commit(|catalog| {
        publish(catalog, &create, || {
            let mut entry = CatalogEntry { id: catalog.next_table_id(), ..Default::default() };
            entry.definition = create.to_string();
            entry.properties.insert(property::CREATOR.into(), env.session.user.clone());
            Table::open(catalog.database_of(&create.name), &create.name.name, &Arc::new(entry))
        })
    })?;
    Ok(())
}

/// Checks a source, makes literals of its names, and drops its password, which nothing needs.
fn normalise_source(env: &Environment, source: &mut DictionaryClause) -> Result<()> {
    let runner = QueryRunner::new(env);
    for (key, value) in &mut source.parameters {
        if key == "DATABASE" {
            *key = "DB".into();
        }

        match key.as_str() {
            "PASSWORD" => *value = Expr::string("[HIDDEN]"),
            "HOST" => check_own_host(env, &runner.word(value)?)?,
            key if READ_PARAMETERS.contains(&key) => *value = Expr::string(runner.word(value)?),
            key if IDLE_PARAMETERS.split(' ').any(|known| known == key) => {}
            _ => bail!(
                BAD_ARGUMENTS,
                "A source takes {} and {IDLE_PARAMETERS}, and not {key}",
                READ_PARAMETERS.join(" ")
            ),
        }
    }

    let has = |key| source.parameter(key).and_then(Expr::as_word).is_some_and(|text| !text.is_empty());
    if source.name == "NULL" && !source.parameters.is_empty() {
        bail!(BAD_ARGUMENTS, "The source NULL takes no parameters");
    }
    if source.name != "NULL" && (has("TABLE") == has("QUERY") || has("QUERY") && has("WHERE")) {
        bail!(BAD_ARGUMENTS, "The source CLICKHOUSE takes either a TABLE, which may have a WHERE, or a QUERY");
    }
    Ok(())
}

/// Nothing is ever dialled, and no name is resolved: a host only has to be one that this cluster knows as its own.
fn check_own_host(env: &Environment, host: &str) -> Result<()> {
    let own_name = QueryRunner::new(env).word(&Expr::call("hostName", Vec::new()))?;
    let addresses = env.catalog.snapshot.topology.shards.iter().flatten();
    let nodes = addresses.filter_map(|address| Some(address.rsplit_once(':')?.0));

    if !nodes.chain(LOOPBACK_HOSTS).chain([own_name.as_str()]).any(|own| own.eq_ignore_ascii_case(host)) {
        bail!(NOT_IMPLEMENTED, "A dictionary reads only this cluster, and '{host}' is another host: leave out HOST");
    }
    Ok(())
}

pub(crate) fn run(env: &Environment, statement: &DictionaryStatement, output: &mut Output) -> Result<()> {
    let commit = |decide: &dyn Fn(&CatalogView) -> Result<Vec<Change>>| {
        env.dictionaries.sweep(&env.commit(decide)?.catalog.snapshot);
        Ok(())
    };

    match statement {
        DictionaryStatement::Drop { names, if_exists } => commit(&|catalog| {
            let mut found = Vec::new();
            for name in names {
                found.extend(look_up(catalog, name, *if_exists)?);
            }
            Ok(catalog.removal(&found))
        }),
        DictionaryStatement::Detach { name, if_exists } => commit(&|catalog| {
            look_up(catalog, name, *if_exists)?;
            lifecycle::detach(catalog, name, *if_exists)
        }),
        DictionaryStatement::Rename(pairs) => commit(&|catalog| {
            for pair in pairs {
                look_up(catalog, &pair.from, true)?;
            }
            lifecycle::rename(catalog, pairs)
        }),
        DictionaryStatement::Exchange(first, second) => commit(&|catalog| {
            look_up(catalog, first, false)?;
            look_up(catalog, second, false)?;
            lifecycle::exchange(catalog, first, second)
        }),
        DictionaryStatement::ShowCreate(name) => {
            env.catalog.table(name)?.dictionary()?;
            inspect::show_create(env, &env.catalog.qualified(name), output)
        }
        DictionaryStatement::Exists(name) => {
            output.flag(env.catalog.find(name)?.is_some_and(|table| table.is_dictionary()))
        }
        DictionaryStatement::Reload(name) => reload_everywhere(env, name.as_ref()),
    }
}

/// The dictionary, or nothing if it is missing and `may_be_missing`. Fails if a table has the name.
fn look_up(catalog: &CatalogView, name: &TableName, may_be_missing: bool) -> Result<Option<Table>> {
    let found = lifecycle::look_up(catalog, name, may_be_missing)?;
    if let Some(table) = found.as_ref().filter(|table| !table.is_dictionary()) {
        bail!(INCORRECT_QUERY, "{} is not a dictionary: write TABLE in this statement", table.name());
    }
    Ok(found)
}

/// SYSTEM RELOAD. A mark in the catalog outdates the loads of every coordinator, and this one loads at once.
fn reload_everywhere(env: &Environment, name: Option<&TableName>) -> Result<()> {
    let chosen = |catalog: &CatalogView| match name {
        Some(name) => Ok(vec![catalog.dictionary(name)?]),
        None => catalog.dictionaries(),
    };

    let committed = env.commit(|catalog| {
        let version = (catalog.snapshot.version + 1).to_string();
        let mark = |entry: &mut CatalogEntry| {
            entry.properties.insert(property::RELOADED_AT.into(), version.clone());
        };
        Ok(chosen(catalog)?.into_iter().map(|table| table.edited(mark).put()).collect())
    })?;

    // Of all dictionaries, those that no one has used stay unloaded. One failure does not keep the others stale.
    let mut outcome = Ok(());
    for table in chosen(&committed.catalog)? {
        let state = env.dictionaries.state(table.entry.id);
        if name.is_some() || state.load.is_some() || state.failures.is_some() {
            outcome = outcome.and(reload(&committed, &table));
        }
    }
    outcome
}
