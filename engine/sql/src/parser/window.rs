//! OVER, the WINDOW clause, and RESPECT NULLS.

use tally_types::{Result, bail};

use super::Parser;
use crate::ast::{Frame, FrameBound, FrameUnits, Over, Window};

const FRAME_UNITS: [(&str, FrameUnits); 3] =
    [("ROWS", FrameUnits::Rows), ("RANGE", FrameUnits::Range), ("GROUPS", FrameUnits::Groups)];

/// The functions that skip NULL unless told otherwise, and their twins that do not. Longer names come first.
const RESPECTING_NULLS: [(&str, &str); 5] = [
    ("first_value", "any_respect_nulls"),
    ("last_value", "anyLast_respect_nulls"),
    ("any_value", "any_respect_nulls"),
    ("anyLast", "anyLast_respect_nulls"),
    ("any", "any_respect_nulls"),
];

impl Parser<'_> {
    /// What follows OVER.
    pub(super) fn over(&mut self) -> Result<Over> {
        if self.sees("(") { Ok(Over::Window(Box::new(self.window()?))) } else { self.name().map(Over::Name) }
    }

    /// One `name AS (window)` of the WINDOW clause.
    pub(super) fn named_window(&mut self) -> Result<(String, Window)> {
        let name = self.name()?;
        self.expect("AS")?;
        Ok((name, self.window()?))
    }

    fn window(&mut self) -> Result<Window> {
        self.expect("(")?;
        let mut window = Window::default();
        if self.is_name(0) && !self.sees_any(&["PARTITION BY", "ORDER BY", "ROWS", "RANGE", "GROUPS"]) {
            window.parent = Some(self.name()?);
        }

        window.partition_by = self.after("PARTITION BY", |parser| parser.list(Self::expr))?.unwrap_or_default();
        window.order_by = self.after("ORDER BY", |parser| parser.list(Self::order_item))?.unwrap_or_default();
        if let Some(units) = self.eat_one_of(&FRAME_UNITS) {
            window.frame = Some(self.frame(units)?);
        }
        self.expect(")")?;
        Ok(window)
    }

    fn frame(&mut self, units: FrameUnits) -> Result<Frame> {
        let has_end = self.eat("BETWEEN");
        if self.sees("UNBOUNDED FOLLOWING") {
            bail!(BAD_ARGUMENTS, "A frame cannot start at UNBOUNDED FOLLOWING");
        }
        let start = self.frame_bound()?;
        if !has_end {
            return Ok(Frame { units, start, end: FrameBound::CurrentRow });
        }

        self.expect("AND")?;
        if self.sees("UNBOUNDED PRECEDING") {
            bail!(BAD_ARGUMENTS, "A frame cannot end at UNBOUNDED PRECEDING");
        }
        Ok(Frame { units, start, end: self.frame_bound()? })
    }

    fn frame_bound(&mut self) -> Result<FrameBound> {
        if self.eat_any(&["UNBOUNDED PRECEDING", "UNBOUNDED FOLLOWING"]) {
            return Ok(FrameBound::Unbounded);
        }
        if self.eat("CURRENT ROW") {
            return Ok(FrameBound::CurrentRow);
        }

        let offset = self.expr()?;
        match self.eat_one_of(&[("PRECEDING", true), ("FOLLOWING", false)]) {
            Some(true) => Ok(FrameBound::Preceding(offset)),
            Some(false) => Ok(FrameBound::Following(offset)),
            None => Err(self.expected("PRECEDING or FOLLOWING")),
        }
    }

    /// Takes RESPECT NULLS or IGNORE NULLS after a call, and gives the name of the function that does as it says.
    pub(super) fn null_treatment(&mut self, name: String) -> Result<String> {
        if self.eat("IGNORE NULLS") {
            return Ok(name.replace("_respect_nulls", "").replace("RespectNulls", ""));
        }
        if !self.eat("RESPECT NULLS") {
            return Ok(name);
        }

        for (skipping, respecting) in RESPECTING_NULLS {
            // Combinators may follow the name.
            if let Some((stem, suffixes)) = name.split_at_checked(skipping.len())
                && stem.eq_ignore_ascii_case(skipping)
                && !suffixes.to_lowercase().contains("respect")
            {
                return Ok(format!("{respecting}{suffixes}"));
            }
        }
        bail!(NOT_IMPLEMENTED, "RESPECT NULLS is for any, anyLast, first_value and last_value, not for {name}")
    }
}
