//! FROM: tables, table functions, samples and joins.

use tally_types::{Error, Result};

use super::Parser;
use crate::ast::*;

impl Parser<'_> {
    /// FROM and its joins, if they are next.
    pub(super) fn from(&mut self, select: &mut Select) -> Result<()> {
        select.from = self.after("FROM", Self::table_ref)?;
        while let Some(join) = self.join_clause()? {
            self.deepen()?;
            select.joins.push(join);
        }
        Ok(())
    }

    pub(super) fn table_source(&mut self) -> Result<TableSource> {
        // `view(query)` is the query in brackets.
        if self.sees("view (") {
            self.at += 1;
        }

        if self.eat("( VALUES") {
            return Ok(TableSource::Function("values".into(), self.list_until(")", Self::expr)?));
        }
        if self.sees("(") {
            return Ok(TableSource::Subquery(Box::new(self.bracketed_query()?)));
        }
        if self.is_at(1, "(") {
            let name = self.name()?;
            self.at += 1;
            return Ok(TableSource::Function(name, self.list_until(")", Self::expr)?));
        }

        let name = self.table_name()?;
        if self.eat("(") {
            return Ok(TableSource::View(name, self.list_until(")", Self::expr)?));
        }
        Ok(TableSource::Table(name))
    }

    fn table_ref(&mut self) -> Result<TableRef> {
        let source = self.table_source()?;
        let alias = self.alias()?;
        let column_names =
            if alias.is_some() && self.eat("(") { self.list_until(")", Self::name)? } else { Vec::new() };
        let is_final = self.eat("FINAL");
        let sample = self.after("SAMPLE", |parser| {
            Ok((parser.ratio()?, parser.after("OFFSET", Self::ratio)?.unwrap_or(Ratio(0, 1))))
        })?;
        Ok(TableRef { source, alias, column_names, is_final, sample })
    }

    /// `0.1`, `1/10` or `1e5`, exactly, so that neighbouring samples meet without a gap.
    fn ratio(&mut self) -> Result<Ratio> {
        let top = self.decimal()?;
        let bottom = self.after("/", Self::decimal)?.unwrap_or(Ratio(1, 1));

        let numerator = top.0.checked_mul(bottom.1);
        let denominator = top.1.checked_mul(bottom.0);
        match (numerator, denominator) {
            (Some(numerator), Some(denominator @ 1..)) => Ok(Ratio(numerator, denominator)),
            _ => Err(self.expected("a ratio")),
        }
    }

    fn decimal(&mut self) -> Result<Ratio> {
        let exact = |text: &str| {
            let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
            let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
            let number: u64 = format!("{whole}{fraction}").parse().ok()?;
            let exponent = exponent.parse::<i32>().ok()?.checked_sub(fraction.len() as i32)?;
            let power = 10u64.checked_pow(exponent.unsigned_abs())?;
            Some(if exponent < 0 { Ratio(number, power) } else { Ratio(number.checked_mul(power)?, 1) })
        };

        let ratio = exact(&String::from_utf8_lossy(self.spelling(0))).ok_or_else(|| self.expected("a number"))?;
        self.at += 1;
        Ok(ratio)
    }

    fn join_clause(&mut self) -> Result<Option<JoinClause>> {
        if let Some(left) =
            self.eat_one_of(&[("ARRAY JOIN", false), ("INNER ARRAY JOIN", false), ("LEFT ARRAY JOIN", true)])
        {
            return Ok(Some(JoinClause::Array { left, arrays: self.list(Self::select_item)? }));
        }

        // The strictness may stand on either side of the kind: `ANY LEFT JOIN` or `LEFT ANY JOIN`.
        let start = self.at;
        let strictnesses = [
            ("ALL", Strictness::All),
            ("ANY", Strictness::Any),
            ("SEMI", Strictness::Semi),
            ("ANTI", Strictness::Anti),
            ("ASOF", Strictness::Asof),
        ];
        let global = self.eat("GLOBAL");
        let natural = self.eat("NATURAL");
        let before = self.eat_one_of(&strictnesses);
        let kind = self.eat_one_of(&[
            ("INNER", JoinKind::Inner),
            ("LEFT", JoinKind::Left),
            ("RIGHT", JoinKind::Right),
            ("FULL", JoinKind::Full),
            ("CROSS", JoinKind::Cross),
        ]);
        let strictness = before.or_else(|| self.eat_one_of(&strictnesses));

        if self.sees("PASTE") {
            return Err(Error::unsupported("PASTE JOIN"));
        }
        let kind = match (self.eat("OUTER JOIN") || self.eat("JOIN"), kind, strictness) {
            (true, Some(kind), _) => kind,
            (true, None, Some(Strictness::Semi | Strictness::Anti)) => JoinKind::Left,
            (true, None, _) => JoinKind::Inner,
            (false, ..) if self.at > start => return Err(self.expected("JOIN")),
            (false, ..) if self.eat(",") => JoinKind::Cross,
            (false, ..) => return Ok(None),
        };

        // Every join but a natural or a cross one needs a condition.
        let mut join =
            Join { global, kind, strictness, table: self.table_ref()?, on: None, using: Vec::new(), natural };
        if natural {
            return Ok(Some(JoinClause::Table(Box::new(join))));
        }
        if self.eat("USING (") {
            join.using = self.list_until(")", Self::expr)?;
        } else if self.eat("USING") {
            join.using = self.list(Self::expr)?;
        } else if kind != JoinKind::Cross {
            self.expect("ON")?;
            join.on = Some(self.expr()?);
        }
        Ok(Some(JoinClause::Table(Box::new(join))))
    }
}
