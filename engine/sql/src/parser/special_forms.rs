//! Expressions with keywords inside them. Each becomes a literal or an ordinary call.

use tally_types::{IntervalUnit, Result};

use super::Parser;
use super::expr::CONCAT;
use crate::ast::{Expr, Literal};
use crate::lexer::Kind;

fn interval_unit(word: &[u8]) -> Option<IntervalUnit> {
    IntervalUnit::named(&String::from_utf8_lossy(word))
}

impl Parser<'_> {
    /// The special form that is next, if any. Takes nothing otherwise.
    pub(super) fn special_form(&mut self) -> Result<Option<Expr>> {
        if self.eat("{") {
            return self.braces().map(Some);
        }
        if *self.kind(0) != Kind::Word {
            return Ok(None);
        }

        // Most of these words may also name a column, so the token after them decides.
        let word = String::from_utf8_lossy(self.spelling(0)).to_uppercase();
        let bracket_follows = self.is_at(1, "(");
        let string_follows = matches!(self.kind(1), Kind::Str(_));
        let operand_follows = bracket_follows
            || self.is_at(1, "{")
            || self.is_at(1, "-")
            || !matches!(self.kind(1), Kind::Symbol | Kind::End);

        let rule: fn(&mut Self) -> Result<Expr> = match word.as_str() {
            "NULL" => |_| Ok(Expr::Literal(Literal::Null)),
            "TRUE" => |_| Ok(Expr::Literal(Literal::Bool(true))),
            "FALSE" => |_| Ok(Expr::Literal(Literal::Bool(false))),
            "CASE" if operand_follows || self.is_at(1, "[") => Self::case,
            "INTERVAL" if operand_follows && !self.is_at(1, "FROM") && !self.is_at(1, "AS") => Self::interval,
            "DATE" if string_follows => |parser| Ok(Expr::call("toDate", vec![Expr::string(parser.string()?)])),
            "TIMESTAMP" if string_follows => {
                |parser| Ok(Expr::call("toDateTime", vec![Expr::string(parser.string()?)]))
            }
            "CAST" if bracket_follows => Self::cast,
            "EXTRACT" if bracket_follows => Self::extract,
            "SUBSTRING" if bracket_follows => Self::substring,
            "POSITION" if bracket_follows => Self::position,
            "TRIM" if bracket_follows => Self::trim,
            _ if bracket_follows => match word.replace('_', "").as_str() {
                "DATEDIFF" | "TIMESTAMPDIFF" => Self::date_diff,
                "DATEADD" | "TIMESTAMPADD" => |parser| parser.date_shift("plus"),
                "DATESUB" | "TIMESTAMPSUB" => |parser| parser.date_shift("minus"),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };

        self.at += 1;
        rule(self).map(Some)
    }

    /// `{name:Type}`, or a map such as `{'a': 1}`.
    fn braces(&mut self) -> Result<Expr> {
        if self.is_name(0) {
            let name = self.name()?;
            self.expect(":")?;
            let data_type = self.data_type()?;
            return self.expect("}").map(|()| Expr::Parameter(name, data_type));
        }

        let pairs = self.list_until("}", |parser| {
            let key = parser.bare_expr()?;
            parser.expect(":")?;
            Ok([key, parser.bare_expr()?])
        })?;
        Ok(Expr::call("map", pairs.into_iter().flatten().collect()))
    }

    fn case(&mut self) -> Result<Expr> {
        let subject = if self.sees("WHEN") { None } else { Some(self.expr()?) };
        let name = if subject.is_some() { "caseWithExpression" } else { "multiIf" };
        let mut args = Vec::from_iter(subject);

        self.expect("WHEN")?;
        loop {
            args.push(self.expr()?);
            self.expect("THEN")?;
            args.push(self.expr()?);
            if !self.eat("WHEN") {
                break;
            }
        }

        args.push(self.after("ELSE", Self::expr)?.unwrap_or(Expr::Literal(Literal::Null)));
        self.expect("END").map(|()| Expr::call(name, args))
    }

    fn interval(&mut self) -> Result<Expr> {
        let call = |unit: IntervalUnit, count| Ok(Expr::call(format!("toInterval{unit:?}"), vec![count]));
        if matches!(self.kind(0), Kind::Str(_)) {
            // `INTERVAL '2 day'`, or `INTERVAL '2' DAY`.
            let text = self.string()?;
            let (count, unit) = text.trim().split_once(' ').unwrap_or((&text, ""));
            let count = Expr::int(count.parse::<i64>().map_err(|_| self.expected("a whole number of units"))?.into());
            return call(interval_unit(unit.trim().as_bytes()).map_or_else(|| self.unit(), Ok)?, count);
        }

        let count = self.operators(CONCAT)?;
        call(self.unit()?, count)
    }

    fn unit(&mut self) -> Result<IntervalUnit> {
        let unit = interval_unit(self.spelling(0)).ok_or_else(|| self.expected("a unit from NANOSECOND to YEAR"))?;
        self.at += 1;
        Ok(unit)
    }

    fn cast(&mut self) -> Result<Expr> {
        self.expect("(")?;
        let mut value = self.bare_expr()?;

        // The value may have an alias of its own, as in `CAST(x AS y AS Int8)` or `CAST(x AS y, 'Int8')`.
        let has_alias = !self.sees("AS") || self.is_at(2, "AS") || self.is_at(2, ",");
        if has_alias && let Some(alias) = self.alias()? {
            value = Expr::Alias(Box::new(value), alias);
        }

        let target = match self.after("AS", Self::data_type)? {
            Some(data_type) => Expr::string(data_type.to_string()),
            None => self.expect(",").and_then(|()| self.select_item())?,
        };
        self.expect(")").map(|()| Expr::call("CAST", vec![value, target]))
    }

    /// `EXTRACT(unit FROM time)`, or the ordinary function `extract`.
    fn extract(&mut self) -> Result<Expr> {
        self.expect("(")?;
        if !self.is_at(1, "FROM") {
            return Ok(Expr::call("extract", self.list_until(")", Self::select_item)?));
        }
        if self.eat("EPOCH FROM") {
            return Ok(Expr::call("toUnixTimestamp", self.list_until(")", Self::select_item)?));
        }

        let name = match self.unit()? {
            IntervalUnit::Day => "toDayOfMonth".into(),
            IntervalUnit::Week => "toISOWeek".into(),
            unit => format!("to{unit:?}"),
        };
        self.expect("FROM")?;
        Ok(Expr::call(name, self.list_until(")", Self::select_item)?))
    }

    /// The opening bracket, and a first argument that is a unit's bare name.
    fn leading_unit(&mut self) -> Result<Option<IntervalUnit>> {
        self.expect("(")?;
        let unit = interval_unit(self.spelling(0)).filter(|_| self.is_at(1, ","));
        if unit.is_some() {
            self.at += 2;
        }
        Ok(unit)
    }

    fn date_diff(&mut self) -> Result<Expr> {
        let unit = self.leading_unit()?.map(|unit| Expr::string(format!("{unit:?}").to_lowercase()));
        Ok(Expr::call("dateDiff", unit.into_iter().chain(self.list_until(")", Self::select_item)?).collect()))
    }

    /// `(unit, count, time)` or `(time, interval)`.
    fn date_shift(&mut self, operator: &str) -> Result<Expr> {
        let start = self.at;
        let unit = self.leading_unit()?;
        let args = self.list_until(")", Self::select_item)?;
        match (unit, <[Expr; 2]>::try_from(args)) {
            (Some(unit), Ok([count, time])) => {
                Ok(Expr::call(operator, vec![time, Expr::call(format!("toInterval{unit:?}"), vec![count])]))
            }
            (None, Ok(pair)) => Ok(Expr::call(operator, pair.into())),
            _ => {
                self.at = start;
                Err(self.expected("(unit, count, time) or (time, interval)"))
            }
        }
    }

    fn position(&mut self) -> Result<Expr> {
        self.expect("(")?;
        let mut args = self.list_until(")", Self::select_item)?;
        // `POSITION(needle IN haystack)` has been read as one call of `in`.
        if let [Expr::Call { name, args: sides, .. }] = &mut args[..]
            && name == "in"
        {
            args = sides.drain(..).rev().collect();
        }
        Ok(Expr::call("position", args))
    }

    fn substring(&mut self) -> Result<Expr> {
        self.expect("(")?;
        let mut args = vec![self.select_item()?];
        while self.eat(",") || self.eat("FROM") || self.eat("FOR") {
            args.push(self.select_item()?);
        }
        self.expect(")").map(|()| Expr::call("substring", args))
    }

    fn trim(&mut self) -> Result<Expr> {
        self.expect("(")?;
        let Some(name) = self.eat_one_of(&[("BOTH", "trimBoth"), ("LEADING", "trimLeft"), ("TRAILING", "trimRight")])
        else {
            return Ok(Expr::call("trimBoth", self.list_until(")", Self::expr)?));
        };

        let characters = if self.sees("FROM") { Expr::string(" ") } else { self.select_item()? };
        self.expect("FROM")?;
        Ok(Expr::call(name, [self.list_until(")", Self::select_item)?, vec![characters]].concat()))
    }
}
