//! `*` and `COLUMNS(...)`, and the steps that may follow them.

use tally_types::Result;

use super::Parser;
use super::expr::spelled_lambda;
use crate::ast::{Expr, StarStep};
use crate::lexer::Kind;

impl Parser<'_> {
    /// What follows `COLUMNS (`.
    pub(super) fn matcher(&mut self, qualifier: Vec<String>) -> Result<Expr> {
        let first = match self.kind(0) {
            Kind::Str(_) => StarStep::Matching(self.string()?),
            _ => StarStep::Only(self.list(Self::dotted_name)?),
        };
        self.expect(")")?;
        self.star(qualifier, vec![first])
    }

    pub(super) fn star(&mut self, qualifier: Vec<String>, mut steps: Vec<StarStep>) -> Result<Expr> {
        while let Some(step) = self.star_step()? {
            self.deepen()?;
            steps.push(step);
        }
        Ok(Expr::Star { qualifier, steps })
    }

    fn star_step(&mut self) -> Result<Option<StarStep>> {
        let starts_query = ["SELECT", "( SELECT", "( WITH", "ALL", "DISTINCT"];
        if starts_query.iter().any(|words| self.sees(&format!("EXCEPT {words}"))) {
            return Ok(None);
        }

        let rule: fn(&mut Self) -> Result<StarStep> = match () {
            _ if self.eat("EXCEPT") => Self::except,
            _ if self.eat("REPLACE") => Self::replace,
            _ if self.eat("APPLY") => |parser| parser.maybe_bracketed(|parser, _| parser.applied()),
            _ => return Ok(None),
        };
        rule(self).map(Some)
    }

    /// The rule learns whether there are brackets, without which a list has one member.
    fn maybe_bracketed<T>(&mut self, rule: impl FnOnce(&mut Self, bool) -> Result<T>) -> Result<T> {
        let bracketed = self.eat("(");
        let inside = rule(self, bracketed)?;
        if bracketed {
            self.expect(")")?;
        }
        Ok(inside)
    }

    fn except(&mut self) -> Result<StarStep> {
        let strict = self.eat("STRICT");
        self.maybe_bracketed(|parser, bracketed| match parser.kind(0) {
            Kind::Str(_) => parser.string().map(StarStep::ExceptMatching),
            _ if bracketed => Ok(StarStep::Except { names: parser.list(Self::column_name)?, strict }),
            _ => Ok(StarStep::Except { names: vec![parser.column_name()?], strict }),
        })
    }

    fn replace(&mut self) -> Result<StarStep> {
        let strict = self.eat("STRICT");
        let pair = |parser: &mut Self| {
            let value = parser.bare_expr()?;
            parser.expect("AS")?;
            Ok((parser.column_name()?, value))
        };
        let pairs = self
            .maybe_bracketed(|parser, bracketed| if bracketed { parser.list(pair) } else { Ok(vec![pair(parser)?]) });
        Ok(StarStep::Replace { pairs: pairs?, strict })
    }

    /// What follows APPLY: a lambda, or a function's name, which stands for a lambda that calls it.
    fn applied(&mut self) -> Result<StarStep> {
        let name = self.name()?;
        if self.eat("->") {
            return Ok(StarStep::Apply { parameter: name, body: self.bare_expr()? });
        }

        let parameters = self.after("(", |parser| parser.list_until(")", Self::expr))?.unwrap_or_default();
        if name == "lambda" {
            return match spelled_lambda(&name, &parameters) {
                Some(Expr::Lambda { mut parameters, body }) if parameters.len() == 1 => {
                    Ok(StarStep::Apply { parameter: parameters.remove(0), body: *body })
                }
                _ => Err(self.expected("a lambda of one parameter")),
            };
        }
        Ok(StarStep::Apply {
            parameter: "x".into(),
            body: Expr::Call { name, parameters, args: vec![Expr::name("x")] },
        })
    }
}
