//! System tables about who may connect, and what they may do.

use super::Contents::Listed;
use super::{SystemRows, SystemTable, array, row};
use crate::environment::Environment;
use crate::session::Role;

pub(super) const TABLES: &[SystemTable] = &[
    SystemTable {
        name: "users",
        about: "The users in this coordinator's configuration. Only an admin sees the others.",
        columns: "name String, storage String, auth_type Array(String)",
        contents: Listed(users),
    },
    SystemTable {
        name: "grants",
        about: "What each user's role allows, by the nearest of ClickHouse's privileges. A role holds for all tables, \
                so `database`, `table` and `column` are NULL. Only an admin sees those of other users.",
        columns: "user_name Nullable(String), access_type String, role_name Nullable(String), \
                  database Nullable(String), table Nullable(String), column Nullable(String), \
                  is_partial_revoke UInt8, grant_option UInt8",
        contents: Listed(grants),
    },
];

/// ClickHouse's privileges, by the least role that has them.
const PRIVILEGES: [(Role, &[&str]); 3] = [
    (Role::ReadOnly, &["SHOW", "SELECT", "CREATE TEMPORARY TABLE"]),
    (Role::ReadWrite, &["INSERT", "ALTER", "CREATE", "DROP", "TRUNCATE", "OPTIMIZE"]),
    (Role::Admin, &["KILL QUERY", "SYSTEM"]),
];

/// The users that the caller may see. Where none is configured, the caller is the only one there is.
fn visible_users<'a>(env: &'a Environment) -> Vec<(&'a str, Role)> {
    if env.options.users.is_empty() {
        return vec![(env.session.user(), env.session.role())];
    }

    let users = env.options.users.iter().map(|(name, role)| (name.as_str(), *role));
    users.filter(|(name, _)| env.shows_rows_of(name)).collect()
}

fn users(env: &Environment) -> SystemRows {
    let auth_type = if env.options.users.is_empty() { "no_password" } else { "pbkdf2_sha256_password" };
    Ok(visible_users(env).into_iter().map(|(name, _)| row![name, "configuration", array([auth_type])]).collect())
}

fn grants(env: &Environment) -> SystemRows {
    let mut rows = Vec::new();
    for (name, role) in visible_users(env) {
        for (_, privileges) in PRIVILEGES.iter().filter(|(least, _)| *least <= role) {
            rows.extend(privileges.iter().map(|privilege| row![name, *privilege]));
        }
    }
    Ok(rows)
}
