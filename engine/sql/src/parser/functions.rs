//! CREATE FUNCTION and DROP FUNCTION.

use tally_types::{Result, bail};

use super::Parser;
use crate::ast::*;

impl Parser<'_> {
    /// What follows `CREATE [OR REPLACE] FUNCTION`.
    pub(super) fn create_function(&mut self, or_replace: bool) -> Result<Statement> {
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.name()?;
        self.on_cluster()?;
        self.expect("AS")?;

        // Nowhere else may a lambda be without parameters.
        let (parameters, body) = if self.eat("( ) ->") {
            (Vec::new(), self.bare_expr()?)
        } else if let Expr::Lambda { parameters, body } = self.bare_expr()? {
            (parameters, *body)
        } else {
            bail!(BAD_ARGUMENTS, "A function is a lambda: write CREATE FUNCTION {name} AS (x, y) -> expression");
        };
        Ok(Statement::CreateFunction { function: FunctionDecl { name, parameters, body }, or_replace, if_not_exists })
    }

    /// What follows `DROP FUNCTION`.
    pub(super) fn drop_function(&mut self) -> Result<Statement> {
        let if_exists = self.eat("IF EXISTS");
        let name = self.name()?;
        self.on_cluster()?;
        Ok(Statement::DropFunction { name, if_exists })
    }
}
