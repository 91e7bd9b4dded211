//! The REFRESH clause of a materialized view, and `SYSTEM ... VIEW`.

use tally_types::{IntervalUnit, Result};

use super::Parser;
use crate::ast::*;
use crate::lexer::Kind;

impl Parser<'_> {
    /// What follows REFRESH.
    pub(super) fn refresh(&mut self) -> Result<Refresh> {
        let is_after = self.eat_one_of(&[("EVERY", false), ("AFTER", true)]);
        let is_after = is_after.ok_or_else(|| self.expected("EVERY or AFTER"))?;

        let mut refresh = Refresh { is_after, period: self.time_span()?, ..Refresh::default() };
        if !is_after {
            refresh.offset = self.after("OFFSET", Self::time_span)?.unwrap_or_default();
        }
        refresh.spread = self.after("RANDOMIZE FOR", Self::time_span)?.unwrap_or_default();
        refresh.depends_on = self.after("DEPENDS ON", |parser| parser.list(Self::table_name))?.unwrap_or_default();
        refresh.settings = self.optional_settings()?;
        refresh.appends = self.eat("APPEND");
        Ok(refresh)
    }

    fn time_span(&mut self) -> Result<TimeSpan> {
        let mut span = Vec::new();
        while span.is_empty() || *self.kind(0) == Kind::Number {
            let count = String::from_utf8_lossy(self.spelling(0)).parse::<u32>();
            let count = count.map_err(|_| self.expected("a length of time, such as 1 HOUR"))?;
            self.at += 1;

            let unit = IntervalUnit::named(&String::from_utf8_lossy(self.spelling(0)));
            let unit = unit.filter(|unit| *unit >= IntervalUnit::Second && span.iter().all(|(_, used)| used != unit));
            let unit = unit.ok_or_else(|| self.expected("a unit from SECOND to YEAR that has not come before"))?;
            self.at += 1;
            span.push((count, unit));
        }
        Ok(span)
    }

    /// What follows SYSTEM, if it is about refreshable views.
    pub(super) fn steer_refreshes(&mut self) -> Result<Option<Statement>> {
        let of_all = [("START VIEWS", RefreshAction::Start), ("STOP VIEWS", RefreshAction::Stop)];
        if let Some(action) = self.eat_one_of(&of_all) {
            self.on_cluster()?;
            return Ok(Some(Statement::SteerRefreshes { view: None, action }));
        }

        let of_one = [
            ("REFRESH VIEW", RefreshAction::Request),
            ("WAIT VIEW", RefreshAction::Wait),
            ("START VIEW", RefreshAction::Start),
            ("START REPLICATED VIEW", RefreshAction::Start),
            ("STOP VIEW", RefreshAction::Stop),
            ("STOP REPLICATED VIEW", RefreshAction::Stop),
            ("CANCEL VIEW", RefreshAction::Cancel),
        ];
        let Some(action) = self.eat_one_of(&of_one) else { return Ok(None) };
        self.on_cluster()?;
        Ok(Some(Statement::SteerRefreshes { view: Some(self.table_on_cluster()?), action }))
    }
}
