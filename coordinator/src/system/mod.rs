//! The tables of the database `system`. Each is declared once, with its line in the manual.

mod catalog;
#[cfg(test)]
mod manual;
mod server;
mod shards;

use tally_plan::Plan;
use tally_planner::Table as Relation;
use tally_types::{Block, Result, Value};

use crate::environment::Environment;
use crate::table::{in_memory, of_plan, parse_fields};

/// A row may leave out its last columns.
type SystemRows = Result<Vec<Vec<Value>>>;

/// The declaration of a system table.
pub(crate) struct SystemTable {
    pub name: &'static str,
    pub about: &'static str,
    /// Names and types, as in CREATE TABLE.
    pub columns: &'static str,
    contents: Contents,
}

enum Contents {
    Listed(fn(&Environment) -> SystemRows),
    Numbers,
}

pub(crate) fn all() -> impl Iterator<Item = &'static SystemTable> {
    [catalog::TABLES, shards::TABLES, server::TABLES].into_iter().flatten()
}

pub(crate) fn find(name: &str) -> Option<&'static SystemTable> {
    all().find(|table| table.name == name)
}

pub(crate) fn exists(name: &str) -> bool {
    find(name).is_some()
}

impl SystemTable {
    /// Lists the rows as they are now, for the planner.
    pub fn open(&self, env: &Environment) -> Result<Relation> {
        let fields = parse_fields(self.columns)?;
        Ok(match self.contents {
            Contents::Listed(list) => in_memory(&fields, vec![Block::from_rows(&fields, &list(env)?)]),
            Contents::Numbers => of_plan(&fields, Plan::Numbers { start: 0, count: None }),
        })
    }
}

/// One row, from values of any types.
macro_rules! row {
    ($($value:expr),* $(,)?) => {
        vec![$(tally_types::Value::from($value)),*]
    };
}
use row;

fn array<T: Into<Value>>(items: impl IntoIterator<Item = T>) -> Value {
    Value::Array(items.into_iter().map(Into::into).collect())
}
