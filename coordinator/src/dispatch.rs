//! Which code handles each statement.

use tally_cluster::Change;
use tally_sql::ast::Statement;
use tally_types::{Error, Result};

use crate::catalog::CatalogView;
use crate::ddl::{column_settings, control, create, dictionaries, inspect, lifecycle};
use crate::environment::Environment;
use crate::insert::InsertData;
use crate::output::Output;
use crate::{alter, insert, refresh, select, settings, sql_functions};

/// Runs a statement whose rights have been checked. Only an INSERT reads `data`.
pub(crate) fn run(env: &Environment, mut statement: Statement, data: InsertData, output: &mut Output) -> Result<()> {
    column_settings::apply(&env.ctx.settings, &mut statement);
    sql_functions::expand(&env.catalog.snapshot, &mut statement)?;

    match statement {
        Statement::Select(query) => select::select(env, &query, output),
        Statement::Explain(query) => select::explain(env, &query, output),
        Statement::Insert(statement) => insert::insert(env, statement, data),

        Statement::CreateDatabase { name, if_not_exists, comment } => {
            create::create_database(env, &name, if_not_exists, comment)
        }
        Statement::DropDatabase { name, if_exists } => lifecycle::drop_database(env, &name, if_exists),
        Statement::Create(definition) => create::create(env, *definition),
        Statement::Drop { tables, if_exists, only_views: true, .. } => {
            commit(env, |catalog| lifecycle::drop_views(catalog, &tables, if_exists))
        }
        Statement::Drop { tables, if_exists, temporary, .. } => {
            lifecycle::drop_tables(env, &tables, if_exists, temporary)
        }
        Statement::Detach { table, if_exists } => commit(env, |catalog| lifecycle::detach(catalog, &table, if_exists)),
        Statement::Attach { table, if_not_exists } => {
            commit(env, |catalog| lifecycle::attach(catalog, &table, if_not_exists))
        }
        Statement::Truncate { table, if_exists } => lifecycle::truncate(env, &table, if_exists),
        Statement::Rename(pairs) => commit(env, |catalog| lifecycle::rename(catalog, &pairs)),
        Statement::Exchange(first, second) => commit(env, |catalog| lifecycle::exchange(catalog, &first, &second)),

        Statement::Alter { table, commands } => alter::alter(env, &table, &commands, output),
        Statement::ExplainAlter { table, commands } => alter::explain_alter(env, &table, &commands, output),
        Statement::ShowBackup(name) => alter::show_backup(env, &name, output),
        Statement::Unfreeze(name) => env.cluster.unfreeze(&env.catalog.snapshot, &name),

        Statement::Optimize { table, partition, is_final, deduplicate } => {
            control::optimize(env, &table, &partition, is_final, deduplicate.as_deref())
        }
        Statement::Merges { table, enabled, only_ttl } => control::allow_merges(env, table.as_ref(), enabled, only_ttl),
        Statement::Kill { target, filter, is_test } => control::kill(env, target, filter, is_test, output),
        Statement::Sync => env.cluster.sync(&env.catalog.snapshot),

        Statement::ShowCreate(table) => inspect::show_create(env, &table, output),
        Statement::ShowCreateDatabase(name) => inspect::show_create_database(env, &name, output),
        Statement::Describe(source) => inspect::describe(env, &source, output),
        Statement::Exists { table, temporary: true, .. } => output.flag(env.session.is_temporary(&table)),
        Statement::Exists { table, only_views: true, .. } => output.flag(inspect::view_exists(env, &table)?),
        Statement::Exists { table, .. } => output.flag(inspect::table_exists(env, &table)),
        Statement::ExistsDatabase(name) => output.flag(env.catalog.require_database(&name).is_ok()),
        Statement::Dictionary(statement) => dictionaries::run(env, &statement, output),
        Statement::Check(table) => inspect::check_table(env, &table, output),

        Statement::CreateFunction { function, or_replace, if_not_exists } => {
            commit(env, |catalog| sql_functions::create(&catalog.snapshot, &function, or_replace, if_not_exists))
        }
        Statement::DropFunction { name, if_exists } => {
            commit(env, |catalog| sql_functions::remove(&catalog.snapshot, &name, if_exists))
        }
        Statement::SteerRefreshes { view, action } => refresh::steer::steer(env, view.as_ref(), action),
        Statement::RunRefresh { claim } => refresh::run::run(env, &claim),

        Statement::SetGlobal(changes) => commit(env, |_| settings::global_changes(&changes)),
        Statement::Use(_) | Statement::Set(_) => Err(Error::internal("a change to the session came too far")),
    }
}

/// Runs a statement that is nothing but one batch of changes to the catalog.
fn commit(env: &Environment, decide: impl FnMut(&CatalogView) -> Result<Vec<Change>>) -> Result<()> {
    env.commit(decide)?;
    Ok(())
}
