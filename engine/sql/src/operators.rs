//! Expressions as people write them, with operators, for the system tables and DESCRIBE.
//!
//! Migration tools compare this text with what their users declared, so it is laid out as ClickHouse's is.

use crate::ast::Expr;

/// The functions that are written between two operands.
const BINARY: &[(&str, &str)] = &[
    ("plus", "+"),
    ("minus", "-"),
    ("multiply", "*"),
    ("divide", "/"),
    ("modulo", "%"),
    ("equals", "="),
    ("notEquals", "!="),
    ("less", "<"),
    ("greater", ">"),
    ("lessOrEquals", "<="),
    ("greaterOrEquals", ">="),
    ("like", "LIKE"),
    ("ilike", "ILIKE"),
    ("notLike", "NOT LIKE"),
    ("notILike", "NOT ILIKE"),
    ("in", "IN"),
    ("notIn", "NOT IN"),
];

impl Expr {
    /// SQL that means the same, with `a + b` where `Display` gives `plus(a, b)`.
    pub fn with_operators(&self) -> String {
        if let Some(text) = as_operation(self) {
            return text;
        }

        let Expr::Call { name, parameters, args } = self else { return self.to_string() };
        let list = || args.iter().map(Expr::with_operators).collect::<Vec<_>>().join(", ");
        match (name.as_str(), &args[..]) {
            ("array", _) => format!("[{}]", list()),
            ("tuple", [_, _, ..]) => format!("({})", list()),
            ("arrayElement", [array @ Expr::Name(_), index]) => format!("{array}[{}]", index.with_operators()),
            _ if parameters.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric()) => {
                format!("{name}({})", list())
            }
            _ => self.to_string(),
        }
    }
}

/// The text of an expression that needs brackets as an operand.
fn as_operation(expr: &Expr) -> Option<String> {
    if let Expr::Lambda { parameters, body } = expr {
        let mut names: Vec<Expr> = parameters.iter().map(Expr::name).collect();
        let names = if names.len() == 1 { names.remove(0) } else { Expr::call("tuple", names) };
        return Some(format!("{names} -> {}", operand(body)));
    }

    Some(match expr.as_call()? {
        (name @ ("and" | "or"), args @ [_, _, ..]) => {
            args.iter().map(operand).collect::<Vec<_>>().join(&format!(" {} ", name.to_uppercase()))
        }
        ("not", [inner]) => format!("NOT {}", operand(inner)),
        // Before a literal, a minus would become part of it, or start a comment.
        ("negate", [inner]) if !matches!(inner, Expr::Literal(_)) => format!("-{}", operand(inner)),
        ("isNull", [inner]) => format!("{} IS NULL", operand(inner)),
        ("isNotNull", [inner]) => format!("{} IS NOT NULL", operand(inner)),
        (name, [left, right]) => {
            let (_, symbol) = BINARY.iter().find(|(known, _)| *known == name)?;
            format!("{} {symbol} {}", operand(left), operand(right))
        }
        _ => return None,
    })
}

fn operand(expr: &Expr) -> String {
    match as_operation(expr) {
        Some(text) => format!("({text})"),
        None if matches!(expr, Expr::Alias(..)) => format!("({expr})"),
        None => expr.with_operators(),
    }
}
