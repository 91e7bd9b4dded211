//! All that the table model asks of a running statement.

use tally_plan::Expr;
use tally_sql::ast;
use tally_types::{DataType, Field, Result, Settings, Value, error};

use super::relation::positional_columns;
use crate::settings::set_all;

/// Gives expressions their meaning under some settings. Through it, a definition can read and never write.
pub(crate) trait Binder: tally_planner::Catalog + Clone {
    fn settings(&self) -> &Settings;

    fn with_settings(&self, settings: Settings) -> Self;

    /// This binder with some settings changed.
    fn under(&self, changes: &[(String, String)]) -> Result<Self> {
        let mut settings = self.settings().clone();
        set_all(&mut settings, changes)?;
        Ok(self.with_settings(settings))
    }

    /// An expression over the positions of `fields`.
    fn bind(&self, expr: &ast::Expr, fields: &[Field]) -> Result<Expr> {
        tally_planner::bind(expr, &positional_columns(fields), self, self.settings())
    }

    /// The value of an expression that reads no column.
    fn constant(&self, expr: &ast::Expr) -> Result<(Value, DataType)> {
        tally_planner::constant(expr, self, self.settings())
    }

    /// An argument that is a bare name, or a constant string.
    fn word(&self, expr: &ast::Expr) -> Result<String> {
        if let Some(word) = expr.as_word() {
            return Ok(word);
        }

        let (value, _) = self.constant(expr)?;
        value.as_str().map(String::from).ok_or_else(|| error!(BAD_ARGUMENTS, "{expr} must be a name or a string"))
    }
}
