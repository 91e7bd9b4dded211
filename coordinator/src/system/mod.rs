//! The tables of the databases `system` and `information_schema`. Each is declared once, with its line in the manual.
//!
//! Their columns are a released interface: add new ones at the end, so that `SELECT *` keeps its order.

mod background;
mod catalog;
mod columns;
mod dictionaries;
mod features;
mod generators;
mod indexes;
mod information_schema;
#[cfg(test)]
mod manual;
mod measured;
mod nodes;
mod parts;
mod processes;
mod projections;
mod refreshes;
mod settings;
mod users;

pub(crate) use measured::{is_input, read_input, skip_unread_sizes};
use tally_plan::Plan;
use tally_planner::{Source, Table as Relation, TableColumn};
use tally_sql::ast::{ColumnDecl, Create, Engine, TableName};
use tally_types::{Block, Error, Result, Schema, Value};

use crate::catalog::{BUILT_IN_DATABASES, CatalogView, SYSTEM_DATABASE};
use crate::environment::Environment;
use crate::table::{Table, field_of, is_stored, parse_columns, type_of};

/// A row may leave out its last columns, which are then NULL, or their type's default.
type SystemRows = Result<Vec<Vec<Value>>>;

/// The declaration of a system table.
struct SystemTable {
    name: &'static str,
    about: &'static str,
    /// Names and types, as in CREATE TABLE. `ALIAS other` declares a second name of a column, which `*` leaves out.
    columns: &'static str,
    contents: Contents,
}

enum Contents {
    Listed(fn(&Environment) -> SystemRows),
    /// Some columns cost the nodes work. `list` is told whether the query reads any of those `sizes`.
    Measured {
        sizes: &'static [&'static str],
        list: fn(&Environment, bool) -> SystemRows,
    },
    Numbers,
}

/// The tables of `system`, in the order of the manual.
fn system_tables() -> impl Iterator<Item = &'static SystemTable> {
    let files = [
        catalog::TABLES,
        columns::TABLES,
        indexes::TABLES,
        dictionaries::TABLES,
        projections::TABLES,
        parts::TABLES,
        background::TABLES,
        refreshes::TABLES,
        nodes::TABLES,
        processes::TABLES,
        users::TABLES,
        settings::TABLES,
        features::TABLES,
        generators::TABLES,
    ];
    files.into_iter().flatten()
}

impl SystemTable {
    /// The columns of the rows that it lists.
    fn fields(&self) -> Result<Schema> {
        Ok(parse_columns(self.columns)?.iter().filter(|column| is_stored(column)).map(field_of).collect())
    }

    fn block(&self, rows: &[Vec<Value>]) -> Result<Block> {
        let fields = self.fields()?;
        assert!(rows.iter().all(|row| row.len() <= fields.len()), "{} lists more than it declares", self.name);
        Ok(Block::from_rows(&fields, rows))
    }

    fn plan(&'static self, env: &Environment) -> Result<Plan> {
        let types = self.fields()?.into_iter().map(|field| field.data_type).collect();
        Ok(match self.contents {
            Contents::Listed(list) => Plan::Values { types, blocks: vec![self.block(&list(env)?)?] },
            Contents::Measured { .. } => Plan::Input { id: measured::input_id(self), types },
            Contents::Numbers => Plan::Numbers { start: 0, count: None },
        })
    }
}

/// A system table under one of its names.
pub(crate) struct BuiltInTable {
    pub database: &'static str,
    pub name: String,
    declared: &'static SystemTable,
}

/// The tables of one of the [`BUILT_IN_DATABASES`].
fn tables_in(database: &'static str) -> Vec<BuiltInTable> {
    if database == SYSTEM_DATABASE {
        return system_tables()
            .map(|declared| BuiltInTable { database, name: declared.name.into(), declared })
            .collect();
    }

    // The standard's names know no case, and ours do. So, as in ClickHouse, each comes in both.
    let mut tables = Vec::new();
    for declared in information_schema::TABLES {
        tables.push(BuiltInTable { database, name: declared.name.into(), declared });
        tables.push(BuiltInTable { database, name: declared.name.to_uppercase(), declared });
    }
    tables
}

fn find_in(database: &str, name: &str) -> Option<BuiltInTable> {
    let database = BUILT_IN_DATABASES.into_iter().find(|known| *known == database)?;
    tables_in(database).into_iter().find(|table| table.name == name)
}

/// Every built-in table, under each of its names.
pub(crate) fn all(catalog: &CatalogView) -> Vec<BuiltInTable> {
    BUILT_IN_DATABASES.into_iter().filter(|database| catalog.is_built_in(database)).flat_map(tables_in).collect()
}

pub(crate) fn find(catalog: &CatalogView, name: &TableName) -> Option<BuiltInTable> {
    let database = catalog.database_of(name);
    if catalog.is_built_in(database) { find_in(database, &name.name) } else { None }
}

pub(crate) fn exists(database: &str, name: &str) -> bool {
    find_in(database, name).is_some()
}

impl BuiltInTable {
    /// Its rows and columns, for the planner.
    pub fn open(&self, env: &Environment) -> Result<Relation> {
        let listed = self.declared.fields()?;

        let mut columns = Vec::new();
        for column in self.columns()? {
            let original = match &column.default {
                Some((_, other)) => other.column_name(),
                None => column.name.clone(),
            };
            let position = listed.iter().position(|field| field.name.eq_ignore_ascii_case(&original));
            columns.push(TableColumn {
                data_type: type_of(&column),
                id: position.ok_or_else(|| Error::internal(format!("{} does not list {original}", self.name)))?,
                hidden: !is_stored(&column),
                alias: None,
                name: column.name,
            });
        }
        Ok(Relation { columns, source: Source::Plan(self.declared.plan(env)?) })
    }

    /// It as a table of the engine `System`, for whatever describes tables.
    pub fn definition(&self) -> Result<Table> {
        let create = Create {
            name: TableName { database: Some(self.database.into()), name: self.name.clone() },
            columns: self.columns()?,
            engine: Some(Engine { name: "System".into(), ..Engine::default() }),
            comment: Some(self.declared.about.into()),
            ..Create::default()
        };
        Ok(Table { create, entry: Default::default() })
    }

    fn columns(&self) -> Result<Vec<ColumnDecl>> {
        let mut columns = parse_columns(self.declared.columns)?;
        if self.database != SYSTEM_DATABASE {
            for column in columns.clone() {
                columns.push(ColumnDecl { name: column.name.to_uppercase(), ..column });
            }
        }
        Ok(columns)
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

/// The name of a node's one disk, and of the storage policy that consists of it.
const DISK: &str = "default";
