//! Walks the grid of key values that WITH FILL lays over its input.
//!
//! The keys count like the digits of a number: the last moves fastest, and starts again from its FROM whenever an earlier
//! one moves. A key without FROM starts at its value in the input's row. A key moves only towards a known end: the
//! input's next row, its TO, or its STALENESS.

use std::cmp::Ordering;
use std::ops::RangeInclusive;
use std::sync::Arc;

use tally_plan::{FillKey, FillStep};
use tally_types::sort::SortOrder;
use tally_types::{Block, Column, DataType, Integer, Result, Value, i256};

use crate::{Evaluator, QueryContext};

pub struct Cursor {
    keys: Vec<Key>,
    /// Whether the position has been neither given nor met in the input.
    is_pending: bool,
    ctx: Arc<QueryContext>,
}

struct Key {
    order: SortOrder,
    from: Option<Value>,
    to: Option<Value>,
    step: Stride,
    staleness: Option<Stride>,
    /// `None` while nothing says where it starts.
    position: Option<Value>,
    /// The first value that is too far from the last row of the input.
    stale_from: Option<Value>,
    data_type: DataType,
    /// The values of that type, if they are integers.
    range: Option<RangeInclusive<Integer>>,
}

/// A [`FillStep`], ready to be taken.
enum Stride {
    Fixed(Value),
    Calendar(Evaluator),
}

impl Stride {
    fn new(step: &FillStep, ctx: &QueryContext) -> Result<Stride> {
        Ok(match step {
            FillStep::Fixed(distance) => Stride::Fixed(distance.clone()),
            FillStep::Calendar(moved) => Stride::Calendar(Evaluator::new(std::slice::from_ref(moved), &ctx.settings)?),
        })
    }

    fn take(&mut self, from: &Value, data_type: &DataType) -> Result<Option<Value>> {
        Ok(match (self, from) {
            (Stride::Fixed(Value::Int(distance)), Value::Int(from)) => {
                i256::from(*from).checked_add((*distance).into()).map(Value::from)
            }
            (Stride::Fixed(distance), _) => {
                from.as_f64().zip(distance.as_f64()).map(|(from, by)| Value::Float(from + by))
            }
            (Stride::Calendar(moved), _) => {
                let block = Block::from_columns(vec![Column::from_values(data_type, [from])]);
                Some(moved.evaluate(&block)?[0].value(0))
            }
        })
    }
}

fn is_finite(value: &Value) -> bool {
    value.as_f64().is_some_and(f64::is_finite)
}

impl Key {
    /// Orders a point of the grid against a value of the input. No value stands for the end of the input.
    fn compare(&self, point: &Value, other: Option<&Value>) -> Ordering {
        match other {
            None => Ordering::Less,
            Some(other) if other.as_f64().is_none_or(f64::is_nan) => {
                if self.order.nulls_first {
                    Ordering::Greater
                } else {
                    Ordering::Less
                }
            }
            Some(other) if self.order.descending => other.cmp(point),
            Some(other) => point.cmp(other),
        }
    }

    fn is_before(&self, point: &Value, limit: &Option<Value>) -> bool {
        self.compare(point, limit.as_ref()).is_lt()
    }

    fn has_limit(&self) -> bool {
        self.to.is_some() || self.stale_from.is_some()
    }

    fn is_within_to(&self) -> bool {
        self.position.as_ref().is_none_or(|position| self.is_before(position, &self.to))
    }

    /// The next point of the grid, unless TO or the end of the type comes first.
    fn point_after(&mut self, point: &Value) -> Result<Option<Value>> {
        let next = self.step.take(point, &self.data_type)?;
        Ok(next.filter(|next| {
            let fits = self.range.as_ref().zip(next.as_int()).is_none_or(|(range, next)| range.contains(&next));
            // A step may be too small to change a float.
            fits && is_finite(next) && self.compare(point, Some(next)).is_lt() && self.is_before(next, &self.to)
        }))
    }

    fn next_point(&mut self) -> Result<Option<Value>> {
        match self.position.clone() {
            Some(position) => self.point_after(&position),
            None => Ok(None),
        }
    }

    /// The last point of the grid from `point` on that is not after `target`.
    fn skip_to(&mut self, mut point: Value, target: &Value, ctx: &QueryContext) -> Result<Value> {
        match (&self.step, &point, target) {
            (Stride::Fixed(Value::Int(step)), Value::Int(from), Value::Int(target)) => {
                let target = i256::from(*target);
                let overshoot = target.wrapping_sub((*from).into()).wrapping_rem((*step).into());
                return Ok(target.wrapping_sub(overshoot).into());
            }
            (Stride::Fixed(Value::Float(step)), Value::Float(from), Value::Float(target)) => {
                return Ok(Value::Float(target - (target - from) % step));
            }
            _ => {}
        }

        while let Some(next) = self.point_after(&point)?.filter(|next| self.compare(next, Some(target)).is_le()) {
            ctx.check()?;
            point = next;
        }
        Ok(point)
    }
}

impl Cursor {
    /// `types` are those of the input's columns.
    pub fn new(keys: &[FillKey], types: &[DataType], ctx: &Arc<QueryContext>) -> Result<Self> {
        let mut cursor = Cursor { keys: Vec::new(), is_pending: true, ctx: ctx.clone() };
        for key in keys {
            let data_type = types[key.column].base().clone();
            cursor.keys.push(Key {
                order: key.order,
                from: key.from.clone(),
                to: key.to.clone(),
                step: Stride::new(&key.step, ctx)?,
                staleness: key.staleness.as_ref().map(|staleness| Stride::new(staleness, ctx)).transpose()?,
                position: key.from.clone(),
                stale_from: None,
                range: data_type.integer_range(),
                data_type,
            });
        }
        Ok(cursor)
    }

    /// Goes back to the start of the grid.
    pub fn restart(&mut self) {
        for key in &mut self.keys {
            key.position = key.from.clone();
            key.stale_from = None;
        }
        self.is_pending = true;
    }

    /// The value of each key, if it has one.
    pub fn position(&self) -> impl Iterator<Item = Option<&Value>> {
        self.keys.iter().map(|key| key.position.as_ref())
    }

    /// Measures staleness from this row of the input.
    pub fn refresh(&mut self, row: &[Value]) -> Result<()> {
        for (key, value) in self.keys.iter_mut().zip(row) {
            if let Some(staleness) = key.staleness.as_mut().filter(|_| is_finite(value)) {
                key.stale_from = staleness.take(value, &key.data_type)?;
            }
        }
        Ok(())
    }

    /// Moves to the next point that sorts before `row`, or before the end if there is no row. False if none is left.
    pub fn advance(&mut self, row: Option<&[Value]>) -> Result<bool> {
        loop {
            let Some((level, ordering)) = self.first_difference(row) else {
                // The input has this point, unless the cursor is nowhere yet.
                self.is_pending = self.keys.iter().all(|key| key.position.is_none());
                return Ok(false);
            };
            if ordering.is_gt() || !self.keys[..=level].iter().all(Key::is_within_to) {
                return Ok(false);
            }

            if row.is_none() && !self.keys[level..].iter().any(Key::has_limit) {
                return Ok(false);
            }
            if std::mem::take(&mut self.is_pending) && self.keys.iter().all(Key::is_within_to) {
                return Ok(true);
            }

            let target = row.map(|row| &row[level]).filter(|value| is_finite(value));
            if !self.step_later_key(level)? && !self.step_towards(level, target)? {
                return Ok(false);
            }
        }
    }

    /// The first key in which the position and the row differ. Keys up to it that have no position take the row's.
    fn first_difference(&mut self, row: Option<&[Value]>) -> Option<(usize, Ordering)> {
        for (level, key) in self.keys.iter_mut().enumerate() {
            let value = row.map(|row| &row[level]);
            match &key.position {
                None => key.position = value.filter(|value| is_finite(value)).cloned(),
                Some(position) => {
                    let ordering = key.compare(position, value);
                    if ordering.is_ne() {
                        return Some((level, ordering));
                    }
                }
            }
        }
        None
    }

    fn move_to(&mut self, level: usize, point: Value) {
        self.keys[level].position = Some(point);
        for key in &mut self.keys[level + 1..] {
            key.position = key.from.clone();
        }
        self.is_pending = true;
    }

    /// The keys after `level` run to their own limits before that one moves.
    fn step_later_key(&mut self, level: usize) -> Result<bool> {
        for later in (level + 1..self.keys.len()).rev() {
            let key = &mut self.keys[later];
            if key.has_limit()
                && let Some(next) = key.next_point()?
                && key.is_before(&next, &key.stale_from)
            {
                self.move_to(later, next);
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Moves one key, but not past its value in the input's next row. False if it can go no further.
    fn step_towards(&mut self, level: usize, target: Option<&Value>) -> Result<bool> {
        let key = &mut self.keys[level];
        if target.is_none() && !key.has_limit() {
            return Ok(false);
        }
        let Some(next) = key.next_point()?.filter(|next| key.compare(next, target).is_le()) else { return Ok(false) };
        if key.is_before(&next, &key.stale_from) {
            self.move_to(level, next);
            return Ok(true);
        }

        // Stale points are passed over, and the grid goes on from the last of them.
        let Some(target) = target else { return Ok(false) };
        let landing = key.skip_to(next, target, &self.ctx)?;
        let has_arrived = landing == *target;
        self.move_to(level, landing);
        if !has_arrived {
            self.is_pending = false;
            for key in &mut self.keys[level + 1..] {
                key.position = None;
            }
        }
        Ok(has_arrived)
    }
}
