//! Which role each statement needs. Every statement passes here before it does anything.

use tally_sql::ast::{
    AlterCommand, DictionaryStatement, KillTarget, PartitionAction, RefreshAction, Statement, TableKind, TableName,
};
use tally_types::{Result, Settings, bail};

use crate::session::{Role, Session};

/// Fails unless the role, the request and the setting `readonly` all allow the statement.
pub(crate) fn check(
    session: &Session,
    settings: &Settings,
    statement: &Statement,
    is_read_only_request: bool,
) -> Result<()> {
    let needed = role_needed(session, statement);
    if needed > session.role {
        let role = if needed == Role::Admin { "admin" } else { "read-write" };
        bail!(ACCESS_DENIED, "This statement needs the {role} role, which user {} lacks", session.user);
    }

    let stops_work = matches!(statement, Statement::Kill { is_test: false, .. });
    if is_read_only_request && (needed > Role::ReadOnly || stops_work) {
        bail!(READONLY, "This request may only read: over HTTP, send a statement that writes with POST");
    }
    if settings.readonly != 0 && needed > Role::ReadOnly {
        bail!(READONLY, "This statement writes, and the setting readonly is on");
    }
    Ok(())
}

fn role_needed(session: &Session, statement: &Statement) -> Role {
    let to_write = |table: &TableName| if session.is_temporary(table) { Role::ReadOnly } else { Role::ReadWrite };
    match statement {
        Statement::Select(_)
        | Statement::Explain(_)
        | Statement::ShowCreate(_)
        | Statement::ShowCreateDatabase(_)
        | Statement::Describe(_)
        | Statement::Exists { .. }
        | Statement::ExistsDatabase(_)
        | Statement::Sync
        | Statement::Dictionary(DictionaryStatement::ShowCreate(_) | DictionaryStatement::Exists(_))
        | Statement::SteerRefreshes { action: RefreshAction::Wait, .. }
        | Statement::Use(_)
        | Statement::Set(_)
        | Statement::Drop { temporary: true, .. }
        | Statement::Kill { target: KillTarget::Query { .. }, .. } => Role::ReadOnly,
        Statement::Create(create) if create.kind == TableKind::Temporary => Role::ReadOnly,
        Statement::Insert(insert) => to_write(&insert.table),
        Statement::Truncate { table, .. } => to_write(table),
        Statement::Drop { only_views: true, .. } => Role::ReadWrite,
        Statement::Drop { tables, .. } => tables.iter().map(to_write).max().unwrap_or(Role::ReadWrite),
        Statement::Alter { table, commands } | Statement::ExplainAlter { table, commands } => {
            if commands.iter().any(reaches_beyond_tables) { Role::Admin } else { to_write(table) }
        }
        Statement::Create(_)
        | Statement::CreateDatabase { .. }
        | Statement::DropDatabase { .. }
        | Statement::Detach { .. }
        | Statement::Attach { .. }
        | Statement::Rename(_)
        | Statement::Exchange(..)
        | Statement::Optimize { .. }
        | Statement::Check(_)
        | Statement::Dictionary(_)
        | Statement::CreateFunction { .. }
        | Statement::DropFunction { .. }
        | Statement::SteerRefreshes { view: Some(_), .. }
        | Statement::RunRefresh { .. }
        | Statement::Kill { target: KillTarget::Mutation, .. } => Role::ReadWrite,
        Statement::SteerRefreshes { view: None, .. }
        | Statement::Merges { .. }
        | Statement::SetGlobal(_)
        | Statement::ShowBackup(_)
        | Statement::Unfreeze(_) => Role::Admin,
    }
}

/// Backups and other clusters.
fn reaches_beyond_tables(command: &AlterCommand) -> bool {
    matches!(
        command,
        AlterCommand::Restore { .. }
            | AlterCommand::Partition(PartitionAction::Fetch { .. } | PartitionAction::Freeze { .. }, _)
    )
}
