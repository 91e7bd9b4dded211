//! Constraints, in a table's brackets and in ALTER.

use tally_types::Result;

use super::Parser;
use crate::ast::*;

impl Parser<'_> {
    /// `CONSTRAINT name ...` between a table's brackets. Takes nothing where `constraint` is the name of a column.
    pub(super) fn inline_constraint(&mut self) -> Result<Option<ConstraintDecl>> {
        if self.sees("CONSTRAINT") && (self.is_at(2, "CHECK") || self.is_at(2, "ASSUME")) {
            return self.after("CONSTRAINT", Self::constraint);
        }
        Ok(None)
    }

    /// `ADD` or `DROP CONSTRAINT ...`
    pub(super) fn constraint_command(&mut self) -> Result<AlterCommand> {
        if self.eat("ADD CONSTRAINT") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            return Ok(AlterCommand::AddConstraint { constraint: self.constraint()?, if_not_exists });
        }

        self.expect("DROP CONSTRAINT")?;
        let if_exists = self.eat("IF EXISTS");
        Ok(AlterCommand::DropConstraint { name: self.name()?, if_exists })
    }

    fn constraint(&mut self) -> Result<ConstraintDecl> {
        let name = self.name()?;
        let is_checked = self.eat_one_of(&[("CHECK", true), ("ASSUME", false)]);
        let is_checked = is_checked.ok_or_else(|| self.expected("CHECK or ASSUME"))?;
        Ok(ConstraintDecl { name, is_checked, condition: self.bare_expr()? })
    }
}
