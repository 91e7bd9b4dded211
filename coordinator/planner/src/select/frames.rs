//! The WINDOW clause, and the frames of windows.

use tally_plan::{Frame, FrameBound, FrameUnits};
use tally_sql::ast;
use tally_types::{DataType, Result, Value, bail, error};

use super::key_units::{in_key_units, interval_in_key_units, is_measurable};
use crate::binder::Binder;
use crate::window_functions::Framing;

/// Windows by name, each with what it inherits written out.
#[derive(Clone, Default)]
pub struct NamedWindows(Vec<(String, ast::Window)>);

impl NamedWindows {
    /// A window may inherit only from one that comes before it.
    pub fn new(clause: &[(String, ast::Window)]) -> Result<Self> {
        let mut named = NamedWindows::default();
        for (name, window) in clause {
            if named.find(name).is_ok() {
                bail!(BAD_ARGUMENTS, "The window {name} is defined twice");
            }
            let window = named.inherit(window.clone())?;
            named.0.push((name.clone(), window));
        }
        Ok(named)
    }

    pub fn resolve(&self, over: ast::Over) -> Result<ast::Window> {
        match over {
            ast::Over::Name(name) => self.find(&name).cloned(),
            ast::Over::Window(window) => self.inherit(*window),
        }
    }

    fn find(&self, name: &str) -> Result<&ast::Window> {
        let found = self.0.iter().find(|(known, _)| known == name).map(|(_, window)| window);
        found.ok_or_else(|| error!(BAD_ARGUMENTS, "There is no window {name}: define it first, in the WINDOW clause"))
    }

    fn inherit(&self, mut window: ast::Window) -> Result<ast::Window> {
        let Some(name) = window.parent.take() else { return Ok(window) };
        let parent = self.find(&name)?;
        if parent.frame.is_some() {
            bail!(BAD_ARGUMENTS, "The window {name} has a frame, so no other can build on it: write OVER {name}");
        }
        if !window.partition_by.is_empty() {
            bail!(BAD_ARGUMENTS, "A window that builds on {name} cannot have a PARTITION BY of its own");
        }
        if !window.order_by.is_empty() && !parent.order_by.is_empty() {
            bail!(BAD_ARGUMENTS, "A window that builds on {name} cannot replace its ORDER BY");
        }

        window.partition_by = parent.partition_by.clone();
        window.order_by.extend(parent.order_by.iter().cloned());
        Ok(window)
    }
}

/// The frame that a function works on, given the one that was written.
pub fn frame_for(function: &str, framing: Framing, written: Option<Frame>) -> Result<Frame> {
    let up_to_current = |units| Frame { units, start: FrameBound::Unbounded, end: FrameBound::CurrentRow };
    let partition = |units| Frame { units, start: FrameBound::Unbounded, end: FrameBound::Unbounded };
    match (framing, written) {
        (Framing::AsWritten, written) => Ok(written.unwrap_or(up_to_current(FrameUnits::Range))),
        (Framing::Ignored, _) => Ok(up_to_current(FrameUnits::Rows)),
        (Framing::Partition(_), Some(written)) if written != partition(written.units) => {
            bail!(BAD_ARGUMENTS, "{function} works on the whole partition: leave the frame out")
        }
        (Framing::Partition(units), _) => Ok(partition(units)),
        (Framing::Refused, Some(_)) => {
            bail!(BAD_ARGUMENTS, "{function} takes no frame: leave it out, or use lagInFrame or leadInFrame")
        }
        (Framing::Refused, None) => Ok(partition(FrameUnits::Rows)),
    }
}

impl Binder<'_, '_> {
    /// `order_types` are those of the window's order keys.
    pub fn frame(&mut self, frame: &ast::Frame, order_types: &[DataType]) -> Result<Frame> {
        let units = match frame.units {
            ast::FrameUnits::Rows => FrameUnits::Rows,
            ast::FrameUnits::Range => FrameUnits::Range,
            ast::FrameUnits::Groups => FrameUnits::Groups,
        };
        let mut bind = |bound: &ast::FrameBound| match bound {
            ast::FrameBound::Unbounded => Ok(FrameBound::Unbounded),
            ast::FrameBound::CurrentRow => Ok(FrameBound::CurrentRow),
            ast::FrameBound::Preceding(offset) => self.offset(offset, units, order_types).map(FrameBound::Preceding),
            ast::FrameBound::Following(offset) => self.offset(offset, units, order_types).map(FrameBound::Following),
        };
        let start = bind(&frame.start)?;
        let end = bind(&frame.end)?;

        let is_reversed = match (&start, &end) {
            (FrameBound::Preceding(start), FrameBound::Preceding(end)) => start < end,
            (FrameBound::Following(start), FrameBound::Following(end)) => start > end,
            (FrameBound::CurrentRow | FrameBound::Following(_), FrameBound::Preceding(_)) => true,
            (FrameBound::Following(_), FrameBound::CurrentRow) => true,
            _ => false,
        };
        if is_reversed {
            bail!(BAD_ARGUMENTS, "A window's frame cannot start after its end");
        }
        Ok(Frame { units, start, end })
    }

    fn offset(&mut self, offset: &ast::Expr, units: FrameUnits, order_types: &[DataType]) -> Result<Value> {
        let bound = self.wanting_constants(|binder| binder.bind(offset))?;
        let (value, given) = self.context.value_of(bound)?;
        if units != FrameUnits::Range {
            if !given.base().is_integer() || value.as_u64().is_none_or(|count| count >= i32::MAX as u64) {
                bail!(
                    BAD_ARGUMENTS,
                    "A frame's offset must be a whole number from 0 to {}, unlike {offset}",
                    i32::MAX - 1
                );
            }
            return Ok(value);
        }

        let [key] = order_types else {
            bail!(BAD_ARGUMENTS, "A RANGE frame with an offset needs exactly one ORDER BY key");
        };
        let key = key.base();
        if !is_measurable(key) || key.exceeds_i128() {
            bail!(NOT_IMPLEMENTED, "A RANGE frame cannot measure an offset in a key of type {key}");
        }

        let distance = match given.base() {
            DataType::Interval(unit) => interval_in_key_units(&value, *unit, key),
            given => in_key_units(&value, given, key),
        };
        let is_valid = |distance: &Value| distance.as_f64().is_some_and(|number| (0.0..1e38).contains(&number));
        distance.filter(is_valid).ok_or_else(|| {
            error!(
                BAD_ARGUMENTS,
                "A RANGE offset must be a fixed distance in {key} that is not negative, unlike {offset}"
            )
        })
    }
}
