//! A table as a coordinator knows it: its CREATE statement, in a normal form, beside the schema that shards store by.
//!
//! The statement is the one source of truth. CREATE and ALTER both end in [`Run::define`](crate::run::Run::define),
//! which checks a whole statement and derives the schema from it, so an ALTER cannot reach a state that CREATE refuses.

mod closure;
mod columns;
mod engine;
mod listing;
mod merge_rule;
mod schema;

use std::sync::Arc;

pub(crate) use columns::{Scope, default_order, nested_prefix, sized_like};
pub(crate) use engine::{ENGINES, Family, Kind, own_arguments, replication_path};
pub use listing::{keeper_of, partition_text};
pub(crate) use merge_rule::{folds_itself, rule_name, stateless_functions};
use tally_cluster::Change;
use tally_plan::TableSchema;
use tally_sql::ast::{ColumnDecl, Create, DefaultKind, Statement, TableKind, TableName};
use tally_types::{DataType, Error, Field, Result, Schema, error, suggestion};

/// The keys of a catalog entry's properties. They are stored: rename none.
pub(crate) mod property {
    /// No column of the table has ever had this id or a higher one.
    pub const NEXT_COLUMN_ID: &str = "next_column_id";
    /// The expression whose hash places rows, as SQL.
    pub const PLACED_BY: &str = "placed_by";
    /// The qualified name of the table that a materialized view follows.
    pub const SOURCE: &str = "source";
    /// Present if the definition fixes the settings of its columns' expressions and of its sharding key.
    pub const CLOSED_COLUMNS: &str = "closed_columns";
    /// Present if the definition fixes the settings of its query.
    pub const CLOSED_QUERY: &str = "closed_query";
    /// Present until a materialized view's POPULATE has finished.
    pub const POPULATING: &str = "populating";
}

#[derive(Clone, Debug)]
pub(crate) struct Table {
    /// Under the table's present name. Every column has its type.
    pub create: Create,
    pub entry: Arc<tally_cluster::Table>,
}

impl Table {
    pub fn open(database: &str, name: &str, entry: &Arc<tally_cluster::Table>) -> Result<Table> {
        let name = TableName { database: Some(database.into()), name: name.into() };
        let parsed = tally_sql::parse(entry.definition.as_bytes());
        match parsed.map_err(|error| error.context(format!("The definition of {name} cannot be read")))?.statement {
            Statement::Create(create) => {
                Ok(Table { create: Create { name, ..*create }, entry: entry.clone() }.without_idle_settings())
            }
            _ => Err(Error::internal(format!("the definition of {name} is no CREATE"))),
        }
    }

    pub fn name(&self) -> &TableName {
        &self.create.name
    }

    pub fn database(&self) -> &str {
        self.create.name.database.as_deref().unwrap_or_default()
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.create)
    }

    pub fn engine_name(&self) -> &str {
        match (self.create.kind, &self.create.engine) {
            (TableKind::MaterializedView, _) => "MaterializedView",
            (_, Some(engine)) => &engine.name,
            (_, None) => "View",
        }
    }

    pub fn schema(&self) -> Result<&Arc<TableSchema>> {
        self.entry.schema.as_ref().ok_or_else(|| {
            error!(NOT_IMPLEMENTED, "{} is a {} and stores no rows of its own", self.name(), self.engine_name())
        })
    }

    /// The table that holds its rows, if it is a Distributed table or a materialized view with TO.
    pub fn forwards_to(&self) -> Option<TableName> {
        match (self.kind(), self.create.engine.as_ref().map(|engine| &engine.args[..])) {
            (Kind::Distributed, Some([_, database, name, ..])) => {
                Some(TableName { database: database.as_word(), name: name.as_word()? })
            }
            _ => self.create.to.clone(),
        }
    }

    pub fn column(&self, name: &str) -> Result<&ColumnDecl> {
        let columns = &self.create.columns;
        columns.iter().find(|column| column.name == name).ok_or_else(|| no_such_column(&self.create, name))
    }

    /// The columns of `SELECT *`, which are also those of an INSERT without a list.
    pub fn ordinary_fields(&self) -> Schema {
        self.create.columns.iter().filter(|column| is_ordinary(column)).map(field_of).collect()
    }

    /// The change that stores it under its name.
    pub fn put(&self) -> Change {
        Change::PutTable { database: self.database().into(), name: self.name().name.clone(), table: self.entry.clone() }
    }

    pub fn remove(&self) -> Change {
        Change::RemoveTable { database: self.database().into(), name: self.name().name.clone() }
    }

    pub fn edited(mut self, edit: impl FnOnce(&mut tally_cluster::Table)) -> Table {
        edit(Arc::make_mut(&mut self.entry));
        self
    }

    /// With a newer schema version, so that shards refuse the inserts that were planned before now.
    pub fn fenced(self) -> Table {
        self.edited(|entry| entry.schema.iter_mut().for_each(|schema| Arc::make_mut(schema).version += 1))
    }

    pub fn renamed(mut self, name: TableName) -> Table {
        self.create.name = name;
        let definition = self.create.to_string();
        self.edited(|entry| entry.definition = definition)
    }
}

pub(crate) fn type_of(column: &ColumnDecl) -> DataType {
    column.data_type.clone().unwrap_or(DataType::Nothing)
}

pub(crate) fn field_of(column: &ColumnDecl) -> Field {
    Field::new(&column.name, type_of(column))
}

pub(crate) fn declaration_of(field: &Field) -> ColumnDecl {
    ColumnDecl { name: field.name.clone(), data_type: Some(field.data_type.clone()), ..ColumnDecl::default() }
}

pub(crate) fn is_ordinary(column: &ColumnDecl) -> bool {
    matches!(column.default, None | Some((DefaultKind::Default, _)))
}

pub(crate) fn is_stored(column: &ColumnDecl) -> bool {
    !matches!(column.default, Some((DefaultKind::Alias, _)))
}

pub(crate) fn no_such_column(create: &Create, name: &str) -> Error {
    let hint = suggestion(name, create.columns.iter().map(|column| column.name.as_str()));
    error!(NO_SUCH_COLUMN_IN_TABLE, "Table {} has no column {name}{hint}", create.name)
}
