//! All that the table model asks of a running statement.

use std::sync::Arc;

use tally_plan::dictionary::Dictionary;
use tally_plan::{Contents, Expr, Lookup, Plan, TableId};
use tally_planner::{Binding, Outcome};
use tally_sql::ast;
use tally_types::{Block, DataType, Field, Result, Settings, Value, error};

use super::relation::positional_columns;
use crate::settings::set_all;

/// Gives expressions their meaning under some settings. Through it, a definition can read and never write.
pub(crate) trait Binder: tally_planner::Catalog + Clone {
    fn settings(&self) -> &Settings;

    fn with_settings(&self, settings: Settings) -> Self;

    /// Runs a query whose result a binding needs, such as a scalar subquery.
    fn run_stage(&self, plan: Plan) -> Result<Vec<Block>>;

    /// The load of a dictionary or of a Join table that this statement uses.
    fn load_dictionary(&self, table: TableId) -> Result<Arc<Dictionary>>;

    /// Gives a lookup its rows, which it needs before it can run.
    fn load_lookup(&self, lookup: &mut Lookup) -> Result<()> {
        if lookup.contents == Contents::Unloaded {
            lookup.contents = Contents::Inline(self.load_dictionary(lookup.table)?);
        }
        Ok(())
    }

    /// Binds, runs the stages that the binding asks for, and binds again until it asks for none.
    fn bind_with_stages<T>(&self, pass: &dyn Fn(&Binding) -> Result<Outcome<T>>) -> Result<T> {
        let mut binding = Binding::new(self, self.settings());
        loop {
            let stages = match pass(&binding)? {
                Outcome::Bound(bound) => return Ok(bound),
                Outcome::Needs(stages) => stages,
                Outcome::NeedsDictionaries(tables) => {
                    for table in tables {
                        binding.supply_dictionary(table, self.load_dictionary(table));
                    }
                    continue;
                }
            };

            for stage in stages {
                let result = self.run_stage(stage.plan);
                let has_failed = result.is_err();
                binding.supply(stage.id, result);

                // The next pass will most likely end with this error, and need none of the others.
                if has_failed {
                    break;
                }
            }
        }
    }

    /// This binder with some settings changed.
    fn under(&self, changes: &[(String, String)]) -> Result<Self> {
        let mut settings = self.settings().clone();
        set_all(&mut settings, changes)?;
        Ok(self.with_settings(settings))
    }

    /// An expression over the positions of `fields`.
    fn bind(&self, expr: &ast::Expr, fields: &[Field]) -> Result<Expr> {
        let columns = positional_columns(fields);
        self.bind_with_stages(&|binding| binding.expression(expr, &columns))
    }

    /// The value of an expression that reads no column.
    fn constant(&self, expr: &ast::Expr) -> Result<(Value, DataType)> {
        self.bind_with_stages(&|binding| binding.constant(expr))
    }

    /// The same, for a column of type `target`. The caller converts it.
    fn stored_constant(&self, expr: &ast::Expr, target: &DataType) -> Result<(Value, DataType)> {
        self.bind_with_stages(&|binding| binding.stored_constant(expr, target))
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
