//! The columns of OPTIMIZE ... DEDUPLICATE.

use tally_plan::{ColumnId, Expr};
use tally_sql::ast::{self, TableSource};
use tally_types::{Result, bail};

use crate::environment::Environment;
use crate::query::QueryRunner;
use crate::syntax::select_from;
use crate::table::Table;

/// The columns in which duplicates are equal: those that follow BY, or all if none does.
pub(super) fn compared_columns(env: &Environment, table: &Table, listed: &[ast::Expr]) -> Result<Vec<ColumnId>> {
    let schema = table.schema()?;
    if listed.is_empty() {
        return Ok(schema.columns.iter().map(|column| column.id).collect());
    }

    let mut compared = Vec::new();
    for item in listed {
        for name in names_of(env, table, item)? {
            let Some(column) = schema.columns.iter().find(|column| column.name == name) else {
                bail!(NO_SUCH_COLUMN_IN_TABLE, "DEDUPLICATE BY names {name}, which is not a stored column");
            };
            if compared.contains(&column.id) {
                bail!(COLUMN_QUERIED_MORE_THAN_ONCE, "DEDUPLICATE BY names {name} twice");
            }
            compared.push(column.id);
        }
    }

    // Only rows of one partition and one sorting key ever meet.
    for id in schema.order_by.iter().chain(&schema.partition_by).flat_map(Expr::columns) {
        if let Some(column) = schema.column(id).filter(|_| !compared.contains(&id)) {
            bail!(THERE_IS_NO_COLUMN, "DEDUPLICATE BY must include {}, which is in a key", column.name);
        }
    }
    Ok(compared)
}

/// A name, or the names that `*` or `COLUMNS(...)` would select.
fn names_of(env: &Environment, table: &Table, item: &ast::Expr) -> Result<Vec<String>> {
    match item {
        ast::Expr::Name(parts) => Ok(vec![parts.join(".")]),
        ast::Expr::Star { .. } => {
            let query = select_from(TableSource::Table(table.name().clone()), vec![item.clone()], None);
            let (_, results) = QueryRunner::new(env).plan(&query)?;
            Ok(results.iter().map(|field| field.name.clone()).collect())
        }
        _ => bail!(SYNTAX_ERROR, "DEDUPLICATE BY takes columns, * and COLUMNS(...), and not {item}"),
    }
}
