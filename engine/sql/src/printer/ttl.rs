//! TTL clauses.

use std::fmt::{Display, Formatter, Result};

use tally_types::quote_string;

use super::{Operand, assignments, clause, flag, identifier, list, list_clause};
use crate::ast::{TtlDecl, TtlEffect};

impl Display for TtlDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        Operand(&self.deadline).fmt(f)?;
        match &self.action {
            TtlEffect::Move { to_volume, if_exists, name } => {
                f.write_str(if *to_volume { " TO VOLUME" } else { " TO DISK" })?;
                flag(f, "IF EXISTS", *if_exists)?;
                write!(f, " {}", quote_string(name))?;
            }
            TtlEffect::Recompress(codec) => write!(f, " RECOMPRESS CODEC({})", list(codec))?,
            TtlEffect::Delete | TtlEffect::GroupBy { .. } => {}
        }
        clause(f, "WHERE", self.filter.as_ref().map(Operand))?;

        if let TtlEffect::GroupBy { keys, assignments } = &self.action {
            write!(f, " GROUP BY {}", list(keys.iter().map(Operand)))?;
            let set = assignments.iter().map(|(name, value)| format!("{} = {}", identifier(name), Operand(value)));
            list_clause(f, "SET", &set.collect::<Vec<_>>())?;
        }
        flag(f, &format!("USING ({})", list(assignments(&self.settings))), !self.settings.is_empty())
    }
}
