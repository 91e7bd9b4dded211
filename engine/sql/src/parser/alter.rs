//! ALTER TABLE.

use tally_types::{Error, Result};

use super::Parser;
use crate::ast::*;
use crate::lexer::Kind;

impl Parser<'_> {
    pub(super) fn alter(&mut self) -> Result<(TableName, Vec<AlterCommand>)> {
        self.expect("TABLE")?;
        let table = self.table_on_cluster()?;
        let command = |parser: &mut Self| {
            if parser.eat("(") {
                parser.alter_command().and_then(|command| parser.expect(")").map(|()| command))
            } else {
                parser.alter_command()
            }
        };
        Ok((table, self.list(command)?))
    }

    fn alter_command(&mut self) -> Result<AlterCommand> {
        Ok(match () {
            _ if self.eat("ADD COLUMN") => {
                // The name is read twice: a Nested column declares several columns under it.
                let if_not_exists = self.eat("IF NOT EXISTS");
                let start = self.at;
                let name = self.column_name()?;
                self.at = start;
                AlterCommand::AddColumn {
                    name,
                    columns: self.columns()?,
                    position: self.column_position()?,
                    if_not_exists,
                }
            }
            _ if self.is_at(1, "COLUMN") => self.column_change()?,
            _ if self.is_at(1, "INDEX") && !self.sees("UPDATE") => self.index_command()?,
            _ if self.sees_any(&["MODIFY TTL", "REMOVE TTL", "MATERIALIZE TTL"]) => self.ttl_command()?,
            _ if self.is_at(1, "PROJECTION") && !self.sees("UPDATE") => self.projection_command()?,
            _ if self.eat("MODIFY ORDER BY") => AlterCommand::ModifyOrderBy(self.bare_expr()?),
            _ if self.eat("MODIFY SETTING") => AlterCommand::ModifySettings(self.settings()?),
            _ if self.eat("RESET SETTING") => AlterCommand::ResetSettings(self.list(Self::name)?),
            _ if self.eat("MODIFY COMMENT") => AlterCommand::ModifyComment(self.string()?),
            _ if self.eat("MODIFY QUERY") => AlterCommand::ModifyQuery(self.query()?),
            _ if self.eat("MODIFY REFRESH") => AlterCommand::ModifyRefresh(Box::new(self.refresh()?)),
            _ if self.sees_any(&["ADD CONSTRAINT", "DROP CONSTRAINT"]) => self.constraint_command()?,
            _ if self.eat("RESTORE FROM") => {
                AlterCommand::Restore { backup: self.string()?, table: self.after("TABLE", Self::table_name)? }
            }
            _ if self.eat("FREEZE") => {
                let partition = if self.sees("PARTITION") { self.partition()? } else { Partition::All };
                let backup = self.after("WITH NAME", Self::string)?;
                AlterCommand::Partition(PartitionAction::Freeze { backup }, partition)
            }
            _ if self.eat("DELETE") => self.delete(false)?,
            _ if self.eat("UPDATE") => self.update()?,
            _ => self.partition_command()?,
        })
    }

    /// `column = value, ... WHERE condition`
    pub(super) fn update(&mut self) -> Result<AlterCommand> {
        let assignments = self.list(|parser| {
            let column = parser.column_name()?;
            parser.expect("=")?;
            Ok((column, parser.bare_expr()?))
        })?;
        let (partition, predicate) = self.mutated_rows()?;
        Ok(AlterCommand::Update { assignments, predicate, partition })
    }

    pub(super) fn delete(&mut self, is_lightweight: bool) -> Result<AlterCommand> {
        self.mutated_rows().map(|(partition, predicate)| AlterCommand::Delete { is_lightweight, predicate, partition })
    }

    /// `[IN PARTITION p] WHERE condition`.
    fn mutated_rows(&mut self) -> Result<(Partition, Expr)> {
        let partition = self.after("IN", Self::partition)?.unwrap_or(Partition::All);
        self.expect("WHERE")?;
        Ok((partition, self.expr()?))
    }

    pub(super) fn column_position(&mut self) -> Result<ColumnPosition> {
        if self.eat("FIRST") {
            return Ok(ColumnPosition::First);
        }
        Ok(self.after("AFTER", Self::column_name)?.map_or(ColumnPosition::Unstated, ColumnPosition::After))
    }

    /// `verb COLUMN [IF EXISTS] name ...`, for every verb but ADD.
    fn column_change(&mut self) -> Result<AlterCommand> {
        let verb = self.name()?.to_uppercase();
        self.expect("COLUMN")?;
        let if_exists = self.eat("IF EXISTS");
        let start = self.at;
        let name = self.column_name()?;

        let change = match verb.as_str() {
            "DROP" => ColumnChange::Drop,
            "CLEAR" => ColumnChange::Clear(self.after("IN", Self::partition)?.unwrap_or(Partition::All)),
            "MATERIALIZE" => ColumnChange::Materialize(self.after("IN", Self::partition)?.unwrap_or(Partition::All)),
            "MODIFY" if self.eat("REMOVE COMMENT") => {
                let blank = ColumnDecl { comment: Some(String::new()), ..ColumnDecl::default() };
                ColumnChange::Modify(Box::new(blank), ColumnPosition::Unstated)
            }
            "MODIFY" if self.eat("REMOVE CODEC") => ColumnChange::RemoveCodec,
            "MODIFY" if self.eat("REMOVE TTL") => ColumnChange::RemoveTtl,
            "RENAME" => ColumnChange::Rename(self.expect("TO").and_then(|()| self.column_name())?),
            "COMMENT" => {
                let comment = ColumnDecl { comment: Some(self.string()?), ..ColumnDecl::default() };
                ColumnChange::Modify(Box::new(comment), ColumnPosition::Unstated)
            }
            "MODIFY"
                if self.eat_any(&["REMOVE DEFAULT", "REMOVE MATERIALIZED", "REMOVE ALIAS", "REMOVE EPHEMERAL"]) =>
            {
                ColumnChange::RemoveDefault
            }
            "ALTER" if self.eat("TYPE") => {
                let retyped = ColumnDecl { data_type: Some(self.data_type()?), ..ColumnDecl::default() };
                ColumnChange::Modify(Box::new(retyped), self.column_position()?)
            }
            "MODIFY" => {
                // The name is the start of a whole declaration.
                self.at = start;
                let [column] = self.columns()?.try_into().map_err(|_| Error::unsupported("MODIFY COLUMN to Nested"))?;
                ColumnChange::Modify(Box::new(column), self.column_position()?)
            }
            _ => return Err(Error::unsupported(format!("{verb} COLUMN"))),
        };
        Ok(AlterCommand::Column { name, if_exists, change })
    }

    fn partition_command(&mut self) -> Result<AlterCommand> {
        let verbs = ["DETACH", "DROP DETACHED", "DROP", "ATTACH", "REPLACE", "MOVE", "FETCH"];
        let verb = verbs
            .into_iter()
            .find(|verb| self.sees(&format!("{verb} PARTITION")) || self.sees(&format!("{verb} PART")));
        let Some(verb) = verb else {
            let words = format!("{} {}", self.name()?, String::from_utf8_lossy(self.spelling(0)));
            return Err(Error::unsupported(format!("ALTER TABLE ... {}", words.trim().to_uppercase())));
        };

        self.expect(verb)?;
        let partition = self.partition()?;
        let action = match verb {
            "DETACH" => PartitionAction::Detach,
            "DROP" => PartitionAction::Drop,
            "DROP DETACHED" => PartitionAction::DropDetached,
            "ATTACH" if !self.sees("FROM") => PartitionAction::Attach,
            "FETCH" => PartitionAction::Fetch { from: self.expect("FROM").and_then(|()| self.string())? },
            "MOVE" => PartitionAction::MoveTo(self.expect("TO TABLE").and_then(|()| self.table_name())?),
            _ => {
                self.expect("FROM")?;
                PartitionAction::CopyFrom { source: self.table_name()?, replace: verb == "REPLACE" }
            }
        };
        Ok(AlterCommand::Partition(action, partition))
    }

    pub(super) fn partition(&mut self) -> Result<Partition> {
        if self.eat("PART") {
            return self.string().map(Partition::Part);
        }
        self.expect("PARTITION")?;
        if matches!(self.kind(1), Kind::Str(_)) && self.eat("ID") {
            return self.string().map(Partition::Id);
        }
        if self.eat("ALL") { Ok(Partition::All) } else { self.bare_expr().map(Partition::Value) }
    }
}
