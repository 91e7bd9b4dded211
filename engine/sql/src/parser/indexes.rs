//! Skip indexes: in a table's brackets, in ALTER, and CREATE INDEX and DROP INDEX.

use tally_types::{Error, Result, bail};

use super::Parser;
use crate::ast::*;

impl Parser<'_> {
    /// `INDEX name ...` between a table's brackets. Takes nothing where `index` is the name of a column.
    pub(super) fn inline_index(&mut self) -> Result<Option<IndexDecl>> {
        let start = self.at;
        if !self.eat("INDEX") {
            return Ok(None);
        }
        let refusal = match self.index_declaration() {
            Ok(index) => return Ok(Some(index)),
            Err(refusal) => refusal,
        };

        self.at = start;
        let is_column = self.columns().is_ok() && self.sees_any(&[",", ")", "PRIMARY KEY"]);
        self.at = start;
        if is_column { Ok(None) } else { Err(refusal) }
    }

    fn index_declaration(&mut self) -> Result<IndexDecl> {
        let name = self.name()?;
        let expr = self.bare_expr()?;
        self.index_type(name, expr)
    }

    /// `TYPE name[(arguments)] [GRANULARITY n]`
    fn index_type(&mut self, name: String, expr: Expr) -> Result<IndexDecl> {
        self.expect("TYPE")?;
        let type_name = self.name()?.to_lowercase();
        let args = self.after("(", |parser| parser.list_until(")", Self::bare_expr))?.unwrap_or_default();

        let granularity = match self.after("GRANULARITY", Self::bare_expr)? {
            None => 1,
            Some(Expr::Literal(Literal::Int(granules @ 1..))) => granules as u64,
            Some(other) => bail!(BAD_ARGUMENTS, "The GRANULARITY of an index is a positive integer, and not {other}"),
        };
        Ok(IndexDecl { name, expr, type_name, args, granularity })
    }

    /// `ADD`, `DROP`, `CLEAR` or `MATERIALIZE INDEX ...`
    pub(super) fn index_command(&mut self) -> Result<AlterCommand> {
        if self.eat("ADD INDEX") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            let index = self.index_declaration()?;
            return Ok(AlterCommand::Index(IndexCommand::Add {
                index,
                position: self.column_position()?,
                if_not_exists,
            }));
        }

        let verb = self.name()?.to_uppercase();
        self.expect("INDEX")?;
        let if_exists = self.eat("IF EXISTS");
        let name = self.name()?;
        let partition =
            |parser: &mut Self| parser.after("IN", Self::partition).map(|one| one.unwrap_or(Partition::All));
        Ok(AlterCommand::Index(match verb.as_str() {
            "DROP" => IndexCommand::Drop { name, if_exists },
            "CLEAR" => IndexCommand::Clear { name, partition: partition(self)? },
            "MATERIALIZE" => IndexCommand::Materialize { name, partition: partition(self)? },
            _ => return Err(Error::unsupported(format!("{verb} INDEX"))),
        }))
    }

    /// What follows CREATE in `CREATE INDEX name ON table (columns) TYPE ...`.
    pub(super) fn create_index(&mut self) -> Result<Statement> {
        if self.sees("UNIQUE") {
            return Err(Error::unsupported("A UNIQUE index"));
        }
        self.expect("INDEX")?;
        let if_not_exists = self.eat("IF NOT EXISTS");
        let name = self.name()?;
        self.expect("ON")?;
        let table = self.table_on_cluster()?;

        let expr = self.sorting_key()?;
        if !self.sees("TYPE") {
            bail!(INCORRECT_QUERY, "CREATE INDEX needs a TYPE, such as minmax or bloom_filter");
        }
        let index = self.index_type(name, expr)?;
        let command = IndexCommand::Add { index, position: ColumnPosition::Unstated, if_not_exists };
        Ok(Statement::Alter { table, commands: vec![AlterCommand::Index(command)] })
    }

    /// What follows `DROP INDEX`.
    pub(super) fn drop_index(&mut self) -> Result<Statement> {
        let if_exists = self.eat("IF EXISTS");
        let name = self.name()?;
        self.expect("ON")?;
        let commands = vec![AlterCommand::Index(IndexCommand::Drop { name, if_exists })];
        Ok(Statement::Alter { table: self.table_on_cluster()?, commands })
    }
}
