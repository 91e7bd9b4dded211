//! Which granules a filter may be true in, judged from the ranges in a part's index.
//!
//! `x < 5` may hold where the lowest `x` is below 5, so a comparison is simply evaluated on the ranges' ends, for all
//! granules at once and by the same functions that will test the rows. The same goes for `f(x) < 5`, if `f` is declared
//! [monotonic](tally_functions::rise). What a function means as a condition is declared too, as its [`Predicate`].

use tally_exec::Evaluator;
use tally_exec::stored_keys::{described, is_revised};
use tally_functions::Comparison::{Equals, Greater, GreaterOrEquals, Less, LessOrEquals, NotEquals};
use tally_functions::{Clue, Comparison, Predicate};
use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{Block, Column, DataType, Settings, TimeZone, Value};

use crate::index::Index;

/// A longer IN list is not worth one comparison for each member.
const MOST_COMPARED_MEMBERS: usize = 64;

/// A filter, as far as ranges can judge it.
pub enum Condition {
    Unknown,
    All(Vec<Condition>),
    Any(Vec<Condition>),
    /// The test runs on two columns: the lows and the highs of `ranged`.
    Range {
        ranged: Expr,
        test: Evaluator,
    },
    /// `members` is sorted.
    Set {
        ranged: Expr,
        members: Column,
    },
}

struct Builder<'a> {
    /// The expressions whose ranges may be used.
    usable: &'a [Expr],
    settings: &'a Settings,
}

/// What an expression lies between in a granule, written over the two ends of `ranged`.
struct Bounds {
    ranged: Expr,
    low: Expr,
    high: Expr,
    /// Where any of these holds, the granule reaches values at which a function falls, and nothing is known.
    doubts: Vec<Expr>,
}

impl Condition {
    /// `usable` are the expressions whose ranges may be used.
    pub fn new(filter: &Expr, usable: &[Expr], settings: &Settings) -> Condition {
        Builder { usable, settings }.build(filter, false)
    }

    /// Whether it may rule out any granule.
    pub fn is_useful(&self) -> bool {
        match self {
            Condition::Unknown => false,
            Condition::All(parts) => parts.iter().any(Condition::is_useful),
            Condition::Any(parts) => parts.iter().all(Condition::is_useful),
            Condition::Range { .. } | Condition::Set { .. } => true,
        }
    }

    /// Marks each granule in which the filter may hold.
    pub fn test(&mut self, index: &Index) -> Vec<u8> {
        self.test_ends(&|ranged| index.ends(ranged), index.lows.rows)
    }

    /// The same for `count` ranges, of which `ends_of` gives an expression's lows and highs.
    pub fn test_ends(&mut self, ends_of: &dyn Fn(&Expr) -> Option<Block>, count: usize) -> Vec<u8> {
        let combine = |parts: &mut Vec<Condition>, join: fn(u8, u8) -> u8| {
            parts
                .iter_mut()
                .map(|part| part.test_ends(ends_of, count))
                .reduce(|a, b| a.into_iter().zip(b).map(|(a, b)| join(a, b)).collect())
        };
        let marks = match self {
            Condition::Unknown => None,
            Condition::All(parts) => combine(parts, u8::min),
            Condition::Any(parts) => combine(parts, u8::max),
            Condition::Range { ranged, test } => {
                ends_of(ranged).and_then(|ends| Some(test.filter_mask(&ends).ok()?.to_vec()))
            }
            Condition::Set { ranged, members } => {
                ends_of(ranged).map(|ends| (0..ends.rows).map(|row| holds_member(members, &ends, row).into()).collect())
            }
        };
        marks.unwrap_or_else(|| vec![1; count])
    }
}

/// Whether any of the sorted members lies between a granule's ends.
fn holds_member(members: &Column, ends: &Block, granule: usize) -> bool {
    // Find the first member that is not below the granule.
    let mut first = 0;
    let mut end = members.len();
    while first < end {
        let middle = first.midpoint(end);
        if members.compare(middle, &ends.columns[0], granule).is_lt() {
            first = middle + 1;
        } else {
            end = middle;
        }
    }
    first < members.len() && members.compare(first, &ends.columns[1], granule).is_le()
}

/// A call of a function that gives a truth value.
fn truth_call(name: &str, args: &[&Expr]) -> Expr {
    let is_nullable = args.iter().any(|arg| arg.data_type.is_nullable());
    let data_type = if is_nullable { DataType::UInt8.nullable() } else { DataType::UInt8 };
    Expr::call(name, args.iter().copied().cloned().collect(), data_type)
}

fn compared(left: &Expr, comparison: Comparison, right: &Expr) -> Expr {
    truth_call(comparison.name(), &[left, right])
}

fn both(first: &Expr, second: &Expr) -> Expr {
    truth_call("and", &[first, second])
}

fn either(first: &Expr, second: &Expr) -> Expr {
    truth_call("or", &[first, second])
}

/// A call with one argument replaced.
fn with_argument(call: &Expr, position: usize, argument: Expr) -> Expr {
    let mut call = call.clone();
    if let Some(replaced) = call.operands_mut().nth(position) {
        *replaced = argument;
    }
    call
}

/// Whether comparing with a constant orders values as their ranges do.
fn follows_ranges(compared: &Expr, constant: &Value) -> bool {
    // An enum that is compared with a string which is no member orders by name.
    let members = compared.data_type.base().enum_values();
    let orders_by_name =
        members.zip(constant.as_bytes()).is_some_and(|(members, name)| members.number_of(name).is_none());
    !constant.is_null() && !constant.as_f64().is_some_and(f64::is_nan) && !orders_by_name
}

impl Bounds {
    /// Holds where a value between the bounds may compare so with the constant.
    fn may_compare(&self, comparison: Comparison, constant: &Expr, zone: &TimeZone) -> Expr {
        let low = |comparison| compared(&self.low, comparison, constant).in_zone(zone);
        let high = |comparison| compared(&self.high, comparison, constant).in_zone(zone);
        match comparison {
            Less | LessOrEquals => low(comparison),
            Greater | GreaterOrEquals => high(comparison),
            Equals => both(&low(LessOrEquals), &high(GreaterOrEquals)),
            NotEquals => either(&low(NotEquals), &high(NotEquals)),
        }
    }

    /// Holds where a value between the bounds may start with the prefix.
    fn may_start_with(&self, prefix: &[u8]) -> Option<Expr> {
        if prefix.is_empty() || *self.low.data_type.base() != DataType::String {
            return None;
        }
        let prefix = Expr::literal(Value::Str(prefix.to_vec()), DataType::String);
        let low_has_prefix = truth_call("startsWith", &[&self.low, &prefix]);
        let begins_in_time = either(&compared(&self.low, LessOrEquals, &prefix), &low_has_prefix);
        Some(both(&begins_in_time, &compared(&self.high, GreaterOrEquals, &prefix)))
    }
}

impl Builder<'_> {
    /// The condition for `expr`, or for its negation.
    fn build(&self, expr: &Expr, negated: bool) -> Condition {
        if let ExprKind::In { keys, set: SetSource::Constant(set), negated: not_in, .. } = &expr.kind
            && *not_in == negated
        {
            let members = keys.iter().zip(&set.columns);
            return Condition::All(members.map(|(key, members)| self.membership(key, members)).collect());
        }

        let Some((name, args)) = expr.as_call() else { return Condition::Unknown };
        let Some(predicate) = tally_functions::predicate(name) else { return Condition::Unknown };
        match (predicate, args, negated) {
            (Predicate::Not, [inner], _) => self.build(inner, !negated),
            (Predicate::And, _, false) | (Predicate::Or, _, true) => Condition::All(self.build_each(args, negated)),
            (Predicate::Or, _, false) | (Predicate::And, _, true) => Condition::Any(self.build_each(args, negated)),
            (Predicate::Comparison(comparison), [left, right], _) => {
                let comparison = if negated { comparison.negated() } else { comparison };
                self.comparison(left, comparison, right, expr.zone())
            }
            (Predicate::Text(clues_of), [text, pattern], false) => {
                let alternatives = pattern.as_literal().and_then(|pattern| clues_of(std::slice::from_ref(pattern)));
                match alternatives.as_deref() {
                    Some([clues]) if let Some(Clue::Part { text: prefix, at_start: true, .. }) = clues.first() => {
                        self.by_each_bound(text, |bounds| bounds.may_start_with(prefix))
                    }
                    _ => Condition::Unknown,
                }
            }
            _ => Condition::Unknown,
        }
    }

    /// A constant false is left out, since it would keep an OR from ruling out anything.
    fn build_each(&self, args: &[Expr], negated: bool) -> Vec<Condition> {
        let is_false = |arg: &Expr| !negated && arg.as_literal().is_some_and(|value| value.as_i64() == Some(0));
        args.iter().filter(|arg| !is_false(arg)).map(|arg| self.build(arg, negated)).collect()
    }

    fn comparison(&self, left: &Expr, comparison: Comparison, right: &Expr, zone: &TimeZone) -> Condition {
        if left.as_literal().is_some() && right.as_literal().is_none() {
            return self.comparison(right, comparison.mirrored(), left, zone);
        }
        if !right.as_literal().is_some_and(|constant| follows_ranges(left, constant)) {
            return Condition::Unknown;
        }
        self.by_each_bound(left, |bounds| Some(bounds.may_compare(comparison, right, zone)))
    }

    /// Keeps the granules that pass a test for every way to bound the expression.
    fn by_each_bound(&self, expr: &Expr, test_of: impl Fn(&Bounds) -> Option<Expr>) -> Condition {
        let mut conditions = Vec::new();
        for bounds in self.bounds(expr) {
            if let Some(test) = test_of(&bounds) {
                conditions.extend(self.any_of(bounds, vec![test]));
            }
        }
        Condition::All(conditions)
    }

    /// `key IN members`: a search if the key has ranges of its own, and comparisons if it rises with what has.
    fn membership(&self, key: &Expr, members: &Column) -> Condition {
        let members = members.flatten().split_nulls().1.clone();
        let mut conditions = Vec::new();
        for bounds in self.bounds(key) {
            if bounds.ranged == *key {
                let order = sorted_rows(std::slice::from_ref(&members), &[SortOrder::default()], members.len());
                conditions.push(Condition::Set { ranged: bounds.ranged, members: members.take(&order) });
            } else if members.len() <= MOST_COMPARED_MEMBERS {
                let constant = |member| Expr::literal(member, key.data_type.base().clone());
                let equal = |member| bounds.may_compare(Equals, &constant(member), key.zone());
                let tests = members.values().map(equal).collect();
                conditions.extend(self.any_of(bounds, tests));
            }
        }
        Condition::All(conditions)
    }

    /// Keeps the granules in which a test holds, or the bounds are in doubt.
    fn any_of(&self, bounds: Bounds, tests: Vec<Expr>) -> Option<Condition> {
        let reasons: Vec<&Expr> = tests.iter().chain(&bounds.doubts).collect();
        let test = match reasons[..] {
            [] => return None,
            [only] => only.clone(),
            _ => truth_call("or", &reasons),
        };
        Some(Condition::Range { test: Evaluator::new(&[test], self.settings).ok()?, ranged: bounds.ranged })
    }

    /// The ways to bound an expression: by its own ranges, and by those of what it rises with.
    fn bounds(&self, expr: &Expr) -> Vec<Bounds> {
        if !self.usable.contains(expr) {
            return self.bounds_through_call(expr);
        }
        let end = |column: usize| Expr::column(column, expr.data_type.clone());
        let mut ways = vec![Bounds { ranged: expr.clone(), low: end(0), high: end(1), doubts: Vec::new() }];

        // An old part's ranges of this key are passed over, and those of its column are the next best.
        if is_revised(expr) {
            ways.extend(self.bounds_through_call(expr));
        }
        ways
    }

    fn bounds_through_call(&self, call: &Expr) -> Vec<Bounds> {
        let Some((name, args)) = call.as_call() else { return Vec::new() };
        let Some(rise) = tally_functions::rise(name, &described(args), &call.data_type, call.zone()) else {
            return Vec::new();
        };

        let argument = &args[rise.argument];
        let through_call = |Bounds { ranged, low, high, mut doubts }: Bounds| {
            if let Some(span) = &rise.except {
                // A DateTime64 holds the span of any time, in that time's own ticks.
                let ticks = DataType::DateTime64(argument.data_type.base().scale(), None);
                let begins_before = compared(&low, LessOrEquals, &Expr::literal(*span.end(), ticks.clone()));
                let ends_after = compared(&high, GreaterOrEquals, &Expr::literal(*span.start(), ticks));
                doubts.push(both(&begins_before, &ends_after));
            }
            let low = with_argument(call, rise.argument, low);
            let high = with_argument(call, rise.argument, high);
            Bounds { ranged, low, high, doubts }
        };
        self.bounds(argument).into_iter().map(through_call).collect()
    }
}
