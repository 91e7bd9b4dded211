//! ORDER BY, and the numbers and the word ALL by which clauses name result columns.

use tally_plan::{Expr, Plan, SortKey};
use tally_sql::ast;
use tally_types::sort::SortOrder;
use tally_types::{DataType, Result, bail};

use super::builder::PlanBuilder;
use crate::binder::Binder;
use crate::calls::position_of;

pub fn is_all(key: &ast::Expr) -> bool {
    matches!(key, ast::Expr::Name(parts) if parts.len() == 1 && parts[0].eq_ignore_ascii_case("all"))
}

impl Binder<'_, '_> {
    /// A key of GROUP BY, ORDER BY or LIMIT BY, where a number names a result column.
    pub fn positional(&mut self, expr: &ast::Expr, results: &[Expr]) -> Result<Vec<Expr>> {
        let number = match expr {
            ast::Expr::Literal(ast::Literal::Int(number)) if self.context.settings.enable_positional_arguments => {
                *number
            }
            _ => return self.bind_all(std::slice::from_ref(expr)),
        };

        // A negative number counts from the end.
        let position = if number < 0 { results.len() as i128 + number } else { number - 1 };
        let Some(result) = usize::try_from(position).ok().and_then(|position| results.get(position)) else {
            bail!(BAD_ARGUMENTS, "Position {number} is beyond the {} result columns", results.len());
        };
        Ok(vec![result.clone()])
    }
}

/// The keys of ORDER BY, as positions in `outputs`. Those that are not there yet are added.
pub fn sort_keys(
    select: &ast::Select,
    binder: &mut Binder,
    results: &[Expr],
    outputs: &mut Vec<Expr>,
) -> Result<Vec<SortKey>> {
    let mut keys = Vec::new();
    for item in &select.order_by {
        let is_all = select.order_by.len() == 1 && is_all(&item.expr);
        if is_all && select.columns.iter().any(|result| result.column_name().eq_ignore_ascii_case("all")) {
            bail!(AMBIGUOUS_COLUMN_NAME, "ORDER BY ALL is ambiguous beside a result named all: order by its number");
        }

        let exprs = if is_all { results.to_vec() } else { binder.positional(&item.expr, results)? };
        for key in exprs {
            let column = position_of(outputs, key);
            keys.push(sort_key(item, column, &outputs[column].data_type)?);
        }
    }
    Ok(keys)
}

/// The key that sorts a column as `item` says.
pub fn sort_key(item: &ast::OrderItem, column: usize, data_type: &DataType) -> Result<SortKey> {
    crate::json_paths::refuse_dynamic_order(data_type)?;
    if item.collation.is_some() && !data_type.to_string().contains("String") {
        bail!(BAD_ARGUMENTS, "COLLATE needs strings, not {data_type}");
    }
    let order = SortOrder { descending: item.descending, nulls_first: item.nulls_first };
    Ok(SortKey { column, order, collation: item.collation.clone() })
}

pub fn plan_order(builder: &mut PlanBuilder, keys: &[SortKey]) {
    if !keys.is_empty() {
        builder.wrap(|input| Plan::Sort { input, keys: keys.to_vec(), limit: None, merge_only: false });
    }
}
