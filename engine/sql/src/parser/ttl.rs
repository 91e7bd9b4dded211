//! TTL clauses, and the commands of ALTER that change them.

use tally_types::Result;

use super::Parser;
use crate::ast::{AlterCommand, Expr, Partition, TtlCommand, TtlDecl, TtlEffect};

/// The words with which the next command of an ALTER may start.
const ALTER_VERBS: &[&str] = &[
    "ADD",
    "ALTER",
    "CLEAR",
    "COMMENT",
    "DELETE",
    "DETACH",
    "DROP",
    "MATERIALIZE",
    "MODIFY",
    "REMOVE",
    "RENAME",
    "RESET",
    "UPDATE",
];

impl Parser<'_> {
    /// `MODIFY TTL`, `REMOVE TTL` or `MATERIALIZE TTL`.
    pub(super) fn ttl_command(&mut self) -> Result<AlterCommand> {
        let command = if self.eat("MODIFY TTL") {
            TtlCommand::Modify(self.table_ttl()?)
        } else if self.eat("REMOVE TTL") {
            TtlCommand::Remove
        } else {
            self.expect("MATERIALIZE TTL")?;
            TtlCommand::Materialize(self.after("IN", Self::partition)?.unwrap_or(Partition::All))
        };
        Ok(AlterCommand::Ttl(command))
    }

    /// The rules after a table's TTL.
    pub(super) fn table_ttl(&mut self) -> Result<Vec<TtlDecl>> {
        let mut rules = vec![self.ttl_rule()?];
        while self.eat_comma_in_ttl() {
            rules.push(self.ttl_rule()?);
        }
        Ok(rules)
    }

    /// What follows a column's TTL.
    pub(super) fn column_ttl(&mut self) -> Result<TtlDecl> {
        let deadline = self.bare_expr()?;
        self.finish_ttl(deadline, None, TtlEffect::Delete)
    }

    fn ttl_rule(&mut self) -> Result<TtlDecl> {
        let deadline = self.bare_expr()?;
        let mut action = TtlEffect::Delete;
        if let Some(to_volume) = self.eat_one_of(&[("TO DISK", false), ("TO VOLUME", true)]) {
            action = TtlEffect::Move { to_volume, if_exists: self.eat("IF EXISTS"), name: self.string()? };
        } else if self.eat("RECOMPRESS CODEC (") {
            action = TtlEffect::Recompress(self.list_until(")", Self::expr)?);
        } else {
            self.eat("DELETE");
        }

        let filter = self.after("WHERE", Self::bare_expr)?;
        if action == TtlEffect::Delete && self.eat("GROUP BY") {
            action = self.ttl_group_by()?;
        }
        self.finish_ttl(deadline, filter, action)
    }

    fn finish_ttl(&mut self, deadline: Expr, filter: Option<Expr>, action: TtlEffect) -> Result<TtlDecl> {
        let mut settings = Vec::new();
        if self.eat("USING (") {
            settings = self.settings()?;
            self.expect(")")?;
        }
        Ok(TtlDecl { deadline, filter, action, settings })
    }

    fn ttl_group_by(&mut self) -> Result<TtlEffect> {
        let mut keys = vec![self.bare_expr()?];
        while self.eat_comma_in_ttl() {
            keys.push(self.bare_expr()?);
        }

        let mut assignments = Vec::new();
        let mut has_more = self.eat("SET");
        while has_more {
            let column = self.column_name()?;
            self.expect("=")?;
            assignments.push((column, self.bare_expr()?));
            has_more = self.sees_another_assignment() && self.eat(",");
        }
        Ok(TtlEffect::GroupBy { keys, assignments })
    }

    /// After a comma, only `name =` tells an assignment from the next rule.
    fn sees_another_assignment(&mut self) -> bool {
        let start = self.at;
        let is_assignment = self.eat(",") && self.column_name().is_ok() && self.sees("=");
        self.at = start;
        is_assignment
    }

    /// Takes a comma, unless the next command of an ALTER follows it.
    fn eat_comma_in_ttl(&mut self) -> bool {
        if !self.sees(",") {
            return false;
        }
        let verb_at = if self.is_at(1, "(") { 2 } else { 1 };
        let starts_command = ALTER_VERBS.iter().any(|verb| self.is_at(verb_at, verb)) && self.is_name(verb_at + 1);
        !starts_command && self.eat(",")
    }
}
