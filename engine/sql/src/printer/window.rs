//! Windows and WITH FILL as text.

use std::fmt::{Display, Formatter, Result};

use super::{Operand, clause, identifier, list, upper};
use crate::ast::*;

/// A window's name, which must not read as the start of a frame.
pub(super) fn window_name(name: &str) -> String {
    let is_keyword = ["rows", "range", "groups"].iter().any(|word| word.eq_ignore_ascii_case(name));
    if is_keyword { format!("`{name}`") } else { identifier(name) }
}

impl WindowCall {
    /// The call without its window.
    pub(super) fn plain_call(&self) -> Expr {
        Expr::Call { name: self.name.clone(), parameters: self.parameters.clone(), args: self.args().to_vec() }
    }
}

impl Display for WindowCall {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str(&identifier(&self.name))?;
        if !self.parameters.is_empty() {
            write!(f, "({})", list(&self.parameters))?;
        }
        write!(f, "({}) OVER {}", list(self.args()), self.over())
    }
}

impl Display for Over {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        match self {
            Over::Name(name) => f.write_str(&window_name(name)),
            Over::Window(window) => window.fmt(f),
        }
    }
}

impl Display for Window {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        let mut clauses = Vec::from_iter(self.parent.as_deref().map(window_name));
        if !self.partition_by.is_empty() {
            clauses.push(format!("PARTITION BY {}", list(&self.partition_by)));
        }
        if !self.order_by.is_empty() {
            // ASC is spelled out, as it is in the names that ClickHouse gives to result columns.
            clauses.push(format!("ORDER BY {}", list(self.order_by.iter().map(|item| format!("{item:#}")))));
        }
        if let Some(Frame { units, start, end }) = &self.frame {
            clauses.push(format!(
                "{} BETWEEN {} AND {}",
                upper(units),
                bound(start, "PRECEDING"),
                bound(end, "FOLLOWING")
            ));
        }
        write!(f, "({})", clauses.join(" "))
    }
}

fn bound(bound: &FrameBound, unbounded_side: &str) -> String {
    match bound {
        FrameBound::Unbounded => format!("UNBOUNDED {unbounded_side}"),
        FrameBound::CurrentRow => "CURRENT ROW".into(),
        FrameBound::Preceding(offset) => format!("{} PRECEDING", Operand(offset)),
        FrameBound::Following(offset) => format!("{} FOLLOWING", Operand(offset)),
    }
}

impl Display for Fill {
    fn fmt(&self, f: &mut Formatter<'_>) -> Result {
        f.write_str("FILL")?;
        clause(f, "FROM", self.from.as_ref())?;
        clause(f, "TO", self.to.as_ref())?;
        clause(f, "STEP", self.step.as_ref())?;
        clause(f, "STALENESS", self.staleness.as_ref())
    }
}

/// Writes ` INTERPOLATE (...)`.
pub(super) fn interpolate(f: &mut Formatter<'_>, columns: &[(String, Expr)]) -> Result {
    f.write_str(" INTERPOLATE")?;
    if columns.is_empty() {
        return Ok(());
    }
    write!(f, " ({})", list(columns.iter().map(|(name, value)| format!("{} AS {}", identifier(name), Operand(value)))))
}
