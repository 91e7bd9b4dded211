//! What one client keeps between statements.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use tally_sql::ast::TableName;
use tally_types::{Block, Error, Reservation, Result, Settings};

use crate::settings::InertValues;
use crate::table::Table;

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
    pub(crate) inert_values: InertValues,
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
            inert_values: InertValues::new(),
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

    pub(crate) fn is_temporary(&self, name: &TableName) -> bool {
        name.database.is_none() && self.temporary_tables.lock().contains_key(&name.name)
    }

    /// The definition and the rows of the temporary table that a name means.
    pub(crate) fn temporary(&self, name: &TableName) -> Option<(Table, Vec<Block>)> {
        let tables = self.temporary_tables.lock();
        let found = tables.get(&name.name).filter(|_| name.database.is_none())?;
        Some((found.table.clone(), found.blocks.clone()))
    }

    /// Gives an existing temporary table this definition and these rows.
    pub(crate) fn replace_temporary(&self, table: Table, blocks: Vec<Block>) -> Result<()> {
        let mut tables = self.temporary_tables.lock();
        let temporary = tables.get_mut(&table.name().name).ok_or_else(|| Error::internal("a lost temporary table"))?;
        temporary.replace(blocks)?;
        temporary.table = table;
        Ok(())
    }

    /// Whether the session may see and stop the queries of a user.
    pub(crate) fn oversees(&self, user: &str) -> bool {
        self.role == Role::Admin || self.user == user
    }

    /// Adds a temporary table, in place of any of its name. Its rows are charged to `memory`.
    pub(crate) fn add_temporary(&self, table: Table, blocks: Vec<Block>, memory: Reservation) -> Result<()> {
        let mut temporary = TemporaryTable { table, blocks: Vec::new(), memory };
        temporary.replace(blocks)?;
        self.temporary_tables.lock().insert(temporary.table.name().name.clone(), temporary);
        Ok(())
    }
}

/// A table whose rows lie in its session's memory.
pub(crate) struct TemporaryTable {
    pub table: Table,
    /// Whole rows, in the order of the schema's columns.
    blocks: Vec<Block>,
    memory: Reservation,
}

impl TemporaryTable {
    fn replace(&mut self, blocks: Vec<Block>) -> Result<()> {
        self.memory.resize(blocks.iter().map(Block::byte_size).sum())?;
        self.blocks = blocks;
        Ok(())
    }
}
