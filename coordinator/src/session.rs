//! What one client keeps between statements.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tally_types::Settings;

use crate::temporary::TemporaryTable;

/// What a user may do. Each role may do all that the one before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Reads tables, and keeps settings and temporary tables in its own session.
    ReadOnly,
    /// Also creates, changes and drops tables and their rows.
    ReadWrite,
    /// Also SYSTEM, SET GLOBAL, FREEZE, RESTORE and FETCH, and sees and kills the queries of others.
    Admin,
}

/// Made by [`Coordinator::session`](crate::Coordinator::session). Dropping it frees its temporary tables.
pub struct Session {
    pub(crate) user: String,
    pub(crate) role: Role,
    pub(crate) profile: Option<String>,
    pub(crate) database: String,
    /// Fixed by the first statement, so that a later SET GLOBAL leaves this session alone.
    pub(crate) settings: Option<Settings>,
    /// From `SET param_name = value`.
    pub(crate) parameters: BTreeMap<String, String>,
    pub(crate) temporary_tables: Mutex<BTreeMap<String, TemporaryTable>>,
}

impl Session {
    pub(crate) fn new(user: &str, role: Role, profile: Option<&str>) -> Self {
        Session {
            user: user.into(),
            role,
            profile: profile.map(String::from),
            database: "default".into(),
            settings: None,
            parameters: BTreeMap::new(),
            temporary_tables: Mutex::default(),
        }
    }

    pub fn user(&self) -> &str {
        &self.user
    }

    pub fn role(&self) -> Role {
        self.role
    }

    pub fn database(&self) -> &str {
        &self.database
    }
}
