//! What one client keeps between statements.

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
    pub(crate) database: String,
}

impl Session {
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
