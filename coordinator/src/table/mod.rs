//! A table as a coordinator knows it: its CREATE statement, in a normal form, beside the schema that shards store by.
//!
//! The statement is the one source of truth. CREATE and ALTER both end in [`define`],
//! which checks a whole statement and derives the schema from it, so an ALTER cannot reach a state that CREATE refuses.

mod binder;
mod closure;
mod columns;
mod constraints;
mod dictionary;
mod dimensions;
mod engine;
mod indexes;
mod listing;
mod merge_rule;
mod partition;
mod projections;
mod relation;
mod roll_up;
mod schedule;
mod schema;
mod ttl;

use std::sync::Arc;

pub(crate) use binder::Binder;
pub(crate) use closure::{close_command, close_dictionary, copy_columns};
pub(crate) use columns::{Scope, default_order, nested_prefix, reads_ephemeral, sized_like};
pub(crate) use dictionary::{DictionaryModel, Lifetime};
pub(crate) use engine::{
    ENGINES, Family, Kind, check_cluster, drops_repeated_inserts, normalise_engine, own_arguments, replication_path,
    setting,
};
pub use listing::{keeper_of, partition_text};
pub(crate) use merge_rule::{folds_itself, rule_name, stateless_functions};
pub(crate) use partition::select_parts;
pub(crate) use relation::{in_memory, of_plan};
pub(crate) use schedule::{RetryPolicy, next_refresh_ms};
pub(crate) use schema::{DEFAULT_GRANULARITY, define, define_new};
use tally_cluster::Change;
use tally_plan::TableSchema;
use tally_sql::ast::{ColumnDecl, Create, DefaultKind, Statement, TableKind, TableName};
use tally_types::{DataType, Error, Field, Result, Schema, bail, error, suggestion};
pub(crate) use ttl::check_ttl_columns;

use crate::syntax::leftmost_tables;

/// A table as the catalog stores it: its id, the text of its definition, its schema and its properties.
pub(crate) use tally_cluster::CatalogEntry;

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
    /// The user who created a dictionary, and as whom its source is read.
    pub const CREATOR: &str = "creator";
    /// The version of the catalog in which SYSTEM RELOAD last outdated a dictionary's loads.
    pub const RELOADED_AT: &str = "reloaded_at";
    /// Present until a materialized view's POPULATE has finished.
    pub const POPULATING: &str = "populating";
    /// Present for a materialized view with REFRESH.
    pub const REFRESHABLE: &str = "refreshable";
    /// The attempt to refresh a view whose rows this table takes.
    pub const DRAFT_OF: &str = "draft_of";
    /// For a table that a refresh has replaced, the time after which it is dropped.
    pub const RETIRED_UNTIL_MS: &str = "retired_until_ms";
}

/// A table or a view of any engine: its parsed definition and its entry in the catalog.
#[derive(Clone, Debug)]
pub(crate) struct Table {
    /// Under the table's present name. Every column has its type.
    pub create: Create,
    pub entry: Arc<CatalogEntry>,
}

impl Table {
    /// Parses the definition in a catalog entry.
    pub fn open(database: &str, name: &str, entry: &Arc<CatalogEntry>) -> Result<Table> {
        let name = TableName { database: Some(database.into()), name: name.into() };
        let parsed = tally_sql::parse(entry.definition.as_bytes());
        match parsed.map_err(|error| error.context(format!("The definition of {name} cannot be read")))?.statement {
            Statement::Create(create) => Table { create: Create { name, ..*create }, entry: entry.clone() }
                .without_idle_settings()
                .with_dictionary_columns(),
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
            (TableKind::Dictionary, _) => "Dictionary",
            (_, Some(engine)) => &engine.name,
            (_, None) => "View",
        }
    }

    /// Fails for a table that stores no rows of its own.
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

    /// The change that takes its name out of the catalog.
    pub fn remove(&self) -> Change {
        Change::RemoveTable { database: self.database().into(), name: self.name().name.clone() }
    }

    /// With a changed copy of its entry.
    pub fn edited(mut self, edit: impl FnOnce(&mut CatalogEntry)) -> Table {
        edit(Arc::make_mut(&mut self.entry));
        self
    }

    /// With a newer schema version, so that shards refuse the inserts that were planned before now.
    pub fn fenced(self) -> Table {
        self.edited(|entry| {
            if let Some(schema) = &mut entry.schema {
                Arc::make_mut(schema).version += 1;
            }
        })
    }

    /// Whether it is a materialized view that inserts feed, as one with REFRESH is not.
    pub fn follows_inserts(&self) -> bool {
        self.create.kind == TableKind::MaterializedView && self.create.refresh.is_none()
    }

    /// A materialized view with the table that it follows written into its entry. Any other table stays as it is.
    pub fn with_source_recorded(self) -> Result<Table> {
        if !self.follows_inserts() {
            return Ok(self);
        }

        let source = source_of(&self.create)?.to_string();
        Ok(self.edited(|entry| {
            entry.properties.insert(property::SOURCE.into(), source);
        }))
    }

    pub fn renamed(mut self, name: TableName) -> Table {
        self.create.name = name;
        let definition = self.create.to_string();
        self.edited(|entry| entry.definition = definition)
    }
}

/// `Nothing` for a column that has yet to be given a type, as none of a [`Table`] has.
pub(crate) fn type_of(column: &ColumnDecl) -> DataType {
    column.data_type.clone().unwrap_or(DataType::Nothing)
}

pub(crate) fn field_of(column: &ColumnDecl) -> Field {
    Field::new(&column.name, type_of(column))
}

pub(crate) fn declaration_of(field: &Field) -> ColumnDecl {
    ColumnDecl { name: field.name.clone(), data_type: Some(field.data_type.clone()), ..ColumnDecl::default() }
}

/// Whether `SELECT *` shows a column and an INSERT may give it: it is not MATERIALIZED, ALIAS or EPHEMERAL.
pub(crate) fn is_ordinary(column: &ColumnDecl) -> bool {
    matches!(column.default, None | Some((DefaultKind::Default, _)))
}

/// Whether parts hold a column: it is neither an ALIAS nor EPHEMERAL.
pub(crate) fn is_stored(column: &ColumnDecl) -> bool {
    !matches!(column.default, Some((DefaultKind::Alias | DefaultKind::Ephemeral, _)))
}

/// Whether only inserts know a column: they may give it, and defaults may read it.
pub(crate) fn is_ephemeral(column: &ColumnDecl) -> bool {
    matches!(column.default, Some((DefaultKind::Ephemeral, _)))
}

pub(crate) fn no_such_column(create: &Create, name: &str) -> Error {
    let hint = suggestion(name, create.columns.iter().map(|column| column.name.as_str()));
    error!(NO_SUCH_COLUMN_IN_TABLE, "Table {} has no column {name}{hint}", create.name)
}

/// The columns of a text such as `a UInt8, b String`.
pub(crate) fn parse_columns(text: &str) -> Result<Vec<ColumnDecl>> {
    match tally_sql::parse(format!("CREATE TABLE structure ({text})").as_bytes())?.statement {
        Statement::Create(create) if create.columns.iter().all(|column| column.data_type.is_some()) => {
            Ok(create.columns)
        }
        _ => bail!(BAD_ARGUMENTS, "'{text}' is not a list of names with types"),
    }
}

/// The names and types of [`parse_columns`].
pub(crate) fn parse_fields(text: &str) -> Result<Vec<Field>> {
    Ok(parse_columns(text)?.iter().map(field_of).collect())
}

/// The names of `columns` with the types of a SELECT's results.
pub(crate) fn fields_by_position(columns: &[Field], results: &[Field]) -> Result<Schema> {
    if columns.len() != results.len() {
        let (given, wanted) = (results.len(), columns.len());
        return Err(error!(
            NUMBER_OF_COLUMNS_DOESNT_MATCH,
            "The SELECT gives {given} columns, and {wanted} are needed"
        ));
    }
    Ok(columns.iter().zip(results).map(|(column, result)| Field::new(&column.name, result.data_type.clone())).collect())
}

/// A column's clauses, as DESCRIBE and the system tables show them. One that it lacks is empty.
pub(crate) struct ColumnDetails {
    pub default_kind: String,
    pub default_expression: String,
    pub comment: String,
    pub codec: String,
}

impl ColumnDetails {
    pub fn of(column: &ColumnDecl) -> ColumnDetails {
        let default = column.default.as_ref();
        ColumnDetails {
            default_kind: default.map(|(kind, _)| kind.to_string()).unwrap_or_default(),
            default_expression: default.map(|(_, expr)| expr.with_operators()).unwrap_or_default(),
            comment: column.comment.clone().unwrap_or_default(),
            codec: column.codec.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "),
        }
    }
}

/// The one table whose inserts a materialized view follows.
pub(crate) fn source_of(view: &Create) -> Result<TableName> {
    match &view.query.as_ref().map(|query| leftmost_tables(query, &[])).unwrap_or_default()[..] {
        [first, others @ ..] if others.iter().all(|other| other == first) => Ok((**first).clone()),
        [] => bail!(INCORRECT_QUERY, "A materialized view must select FROM a table, whose inserts it follows"),
        _ => Err(Error::unsupported("A materialized view over a UNION of different tables")),
    }
}
