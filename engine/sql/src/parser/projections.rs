//! Projections: in a table's brackets, and in ALTER.

use tally_types::{Error, Result};

use super::Parser;
use crate::ast::*;

impl Parser<'_> {
    /// `PROJECTION name ...` between a table's brackets. Takes nothing where `projection` is the name of a column.
    pub(super) fn inline_projection(&mut self) -> Result<Option<ProjectionDecl>> {
        if !self.sees("PROJECTION") {
            return Ok(None);
        }
        let has_query = self.is_at(2, "(") && (self.is_at(3, "SELECT") || self.is_at(3, "WITH"));
        if !has_query && !self.is_at(2, "INDEX") {
            return Ok(None);
        }
        self.after("PROJECTION", Self::projection_declaration)
    }

    fn projection_declaration(&mut self) -> Result<ProjectionDecl> {
        let mut projection = ProjectionDecl { name: self.name()?, ..ProjectionDecl::default() };
        if self.eat("INDEX") {
            projection.order_by = self.list(Self::bare_expr)?;
            self.expect("TYPE")?;
            projection.index_type = Some(self.name()?);
        } else {
            self.expect("(")?;
            let select = &mut projection.select;
            select.with = self.after("WITH", |parser| parser.list(Self::expr))?.unwrap_or_default();
            self.expect("SELECT")?;
            select.columns = self.list(Self::select_item)?;
            select.filter = self.after("WHERE", Self::expr)?;
            select.group_by = self.after("GROUP BY", |parser| parser.list(Self::expr))?.unwrap_or_default();
            projection.order_by = self.after("ORDER BY", |parser| parser.list(Self::expr))?.unwrap_or_default();
            self.expect(")")?;
        }

        if self.eat("WITH SETTINGS (") {
            projection.settings = self.settings()?;
            self.expect(")")?;
        }
        Ok(projection)
    }

    /// `ADD`, `DROP`, `CLEAR` or `MATERIALIZE PROJECTION ...`
    pub(super) fn projection_command(&mut self) -> Result<AlterCommand> {
        if self.eat("ADD PROJECTION") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            let projection = Box::new(self.projection_declaration()?);
            let position = self.column_position()?;
            return Ok(AlterCommand::Projection(ProjectionCommand::Add { projection, position, if_not_exists }));
        }

        let verb = self.name()?.to_uppercase();
        self.expect("PROJECTION")?;
        let if_exists = self.eat("IF EXISTS");
        let name = self.name()?;
        if verb == "DROP" {
            return Ok(AlterCommand::Projection(ProjectionCommand::Drop { name, if_exists }));
        }

        let partition = self.after("IN", Self::partition)?.unwrap_or(Partition::All);
        Ok(AlterCommand::Projection(match verb.as_str() {
            "CLEAR" => ProjectionCommand::Clear { name, partition },
            "MATERIALIZE" => ProjectionCommand::Materialize { name, partition },
            _ => return Err(Error::unsupported(format!("{verb} PROJECTION"))),
        }))
    }
}
