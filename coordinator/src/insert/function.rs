//! The target of `INSERT INTO FUNCTION`.

use tally_sql::ast::{Create, Engine, Expr, Insert, InsertSource, TableKind, TableSource};
use tally_types::{Error, Result, bail};

use crate::environment::Environment;
use crate::query::{QueryRunner, null_columns};
use crate::table::{Table, define_new};

/// A table that lasts for one statement. Only `null()` takes rows: it checks them, and keeps none.
pub(super) fn table(env: &Environment, insert: &Insert, args: &[Expr]) -> Result<Table> {
    if insert.table.database.is_some() || !insert.table.name.eq_ignore_ascii_case("null") {
        return Err(Error::unsupported(format!("An INSERT into the table function {}", insert.table)));
    }

    let runner = QueryRunner::new(env);
    let columns = match (null_columns(&runner, args)?, &insert.source) {
        (Some(columns), _) => columns,
        (None, InsertSource::Select(query)) => runner.columns_of(TableSource::Subquery(query.clone().into()))?,
        (None, InsertSource::Data { .. }) => bail!(BAD_ARGUMENTS, "Give the data's columns: null('name Type, ...')"),
    };

    let engine = Some(Engine { name: "Null".into(), ..Engine::default() });
    let create =
        Create { kind: TableKind::Temporary, name: insert.table.clone(), columns, engine, ..Create::default() };
    define_new(&runner, create, 0)
}
