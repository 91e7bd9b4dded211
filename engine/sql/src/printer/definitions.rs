//! Constraints, SQL functions and the schedules of refreshable views.

use std::fmt::{Display, Formatter, Result};

use super::{Operand, clause, flag, identifier, list, list_clause, settings, upper};
use crate::ast::*;

impl Display for ConstraintDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let verb = if self.is_checked { "CHECK" } else { "ASSUME" };
        write!(f, "CONSTRAINT {} {verb} {}", identifier(&self.name), Operand(&self.condition))
    }
}

impl Display for FunctionDecl {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let parameters = list(self.parameters.iter().map(|name| identifier(name)));
        write!(f, "CREATE FUNCTION {} AS ({parameters}) -> {}", identifier(&self.name), Operand(&self.body))
    }
}

impl Display for Refresh {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str("REFRESH")?;
        clause(f, if self.is_after { "AFTER" } else { "EVERY" }, span_text(&self.period))?;
        clause(f, "OFFSET", span_text(&self.offset))?;
        clause(f, "RANDOMIZE FOR", span_text(&self.spread))?;
        list_clause(f, "DEPENDS ON", &self.depends_on)?;
        settings(f, &self.settings)?;
        flag(f, "APPEND", self.appends)
    }
}

fn span_text(span: &TimeSpan) -> Option<String> {
    let terms: Vec<String> = span.iter().map(|(count, unit)| format!("{count} {}", upper(unit))).collect();
    (!terms.is_empty()).then(|| terms.join(" "))
}
