//! Which granules a filter may be true in, judged from the ranges in a part's index.
//!
//! `x < 5` may hold where the lowest `x` is below 5, so a comparison is simply evaluated on the ranges' ends, for all
//! granules at once and by the same functions that will test the rows. The same goes for `f(x) < 5`, if `f` is declared
//! [monotonic](tally_functions::rise).

use tally_exec::Evaluator;
use tally_exec::stored_keys::{described, is_revised};
use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{Block, Column, DataType, Settings, TimeZone, Value};

use crate::index::Index;

/// A longer IN list is not worth one comparison for each member.
const MOST_COMPARED_MEMBERS: usize = 64;

/// Each comparison with its mirror image and its negation.
const OPERATORS: [(&str, &str, &str); 6] = [
    ("equals", "equals", "notEquals"),
    ("notEquals", "notEquals", "equals"),
    ("less", "greater", "greaterOrEquals"),
    ("greater", "less", "lessOrEquals"),
    ("lessOrEquals", "greaterOrEquals", "greater"),
    ("greaterOrEquals", "lessOrEquals", "less"),
];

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
    pub fn new(filter: &Expr, usable: &[Expr], settings: &Settings) -> Condition {
        Builder { usable, settings }.build(filter, false)
    }

    pub fn is_useful(&self) -> bool {
        match self {
            Condition::Unknown => false,
            Condition::All(parts) => parts.iter().any(Condition::is_useful),
            Condition::Any(parts) => parts.iter().all(Condition::is_useful),
            _ => true,
        }
    }

    /// Marks each granule in which the filter may hold.
    pub fn test(&mut self, index: &Index) -> Vec<u8> {
        let combine = |parts: &mut Vec<Condition>, join: fn(u8, u8) -> u8| {
            parts
                .iter_mut()
                .map(|part| part.test(index))
                .reduce(|a, b| a.into_iter().zip(b).map(|(a, b)| join(a, b)).collect())
        };
        let marks = match self {
            Condition::Unknown => None,
            Condition::All(parts) => combine(parts, u8::min),
            Condition::Any(parts) => combine(parts, u8::max),
            Condition::Range { ranged, test } => {
                index.ends(ranged).and_then(|ends| Some(test.filter_mask(&ends).ok()?.to_vec()))
            }
            Condition::Set { ranged, members } => index
                .ends(ranged)
                .map(|ends| (0..ends.rows).map(|row| holds_member(members, &ends, row).into()).collect()),
        };
        marks.unwrap_or_else(|| vec![1; index.lows.rows])
    }
}

fn holds_member(members: &Column, ends: &Block, granule: usize) -> bool {
    let (mut low, mut high) = (0, members.len());
    while low < high {
        let middle = low.midpoint(high);
        (low, high) =
            if members.compare(middle, &ends.columns[0], granule).is_lt() { (middle + 1, high) } else { (low, middle) };
    }
    low < members.len() && members.compare(low, &ends.columns[1], granule).is_le()
}

fn predicate(name: &str, args: &[&Expr]) -> Expr {
    let is_nullable = args.iter().any(|arg| arg.data_type.is_nullable());
    let data_type = if is_nullable { DataType::UInt8.nullable() } else { DataType::UInt8 };
    Expr::call(name, args.iter().copied().cloned().collect(), data_type)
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
    /// Holds where `name(value, constant)` may hold for a value between the bounds.
    fn may_hold(&self, name: &str, constant: &Expr, zone: &TimeZone) -> Option<Expr> {
        let low = |name: &str| predicate(name, &[&self.low, constant]).in_zone(zone);
        let high = |name: &str| predicate(name, &[&self.high, constant]).in_zone(zone);
        Some(match name {
            "less" | "lessOrEquals" => low(name),
            "greater" | "greaterOrEquals" => high(name),
            "equals" => predicate("and", &[&low("lessOrEquals"), &high("greaterOrEquals")]),
            "notEquals" => predicate("or", &[&low("notEquals"), &high("notEquals")]),
            "startsWith" => self.may_start_with(constant.as_literal()?.as_bytes()?)?,
            "like" => {
                let pattern = constant.as_literal()?.as_bytes()?;
                self.may_start_with(pattern.split(|byte| b"%_\\".contains(byte)).next()?)?
            }
            _ => return None,
        })
    }

    fn may_start_with(&self, prefix: &[u8]) -> Option<Expr> {
        if prefix.is_empty() || *self.low.data_type.base() != DataType::String {
            return None;
        }
        let prefix = Expr::literal(Value::Str(prefix.to_vec()), DataType::String);
        let low = |name: &str| predicate(name, &[&self.low, &prefix]);
        let reaches = predicate("or", &[&low("lessOrEquals"), &low("startsWith")]);
        Some(predicate("and", &[&reaches, &predicate("greaterOrEquals", &[&self.high, &prefix])]))
    }
}

impl Builder<'_> {
    fn build(&self, expr: &Expr, negated: bool) -> Condition {
        let is_false = |arg: &Expr| !negated && arg.as_literal().is_some_and(|value| value.as_int() == Some(0));
        let each =
            |args: &[Expr]| args.iter().filter(|arg| !is_false(arg)).map(|arg| self.build(arg, negated)).collect();
        match (&expr.kind, expr.as_call()) {
            (_, Some(("not", [inner]))) => self.build(inner, !negated),
            (_, Some((name @ ("and" | "or"), args))) if (name == "and") != negated => Condition::All(each(args)),
            (_, Some(("and" | "or", args))) => Condition::Any(each(args)),
            (_, Some((name, [left, right]))) => {
                self.comparison(name, left, right, negated, expr.zone()).unwrap_or(Condition::Unknown)
            }
            (ExprKind::In { keys, set: SetSource::Constant(set), negated: not_in, .. }, _) if *not_in == negated => {
                let members = keys.iter().zip(&set.columns);
                Condition::All(members.map(|(key, members)| self.membership(key, members)).collect())
            }
            _ => Condition::Unknown,
        }
    }

    fn comparison(&self, name: &str, left: &Expr, right: &Expr, negated: bool, zone: &TimeZone) -> Option<Condition> {
        let forms = OPERATORS.iter().find(|(known, ..)| *known == name);
        if left.as_literal().is_some() && right.as_literal().is_none() {
            let (_, mirrored, _) = forms?;
            return self.comparison(mirrored, right, left, negated, zone);
        }
        if !follows_ranges(left, right.as_literal()?) {
            return None;
        }

        let name = if negated { forms.map(|(.., negation)| *negation)? } else { name };
        let tests = self.bounds(left).into_iter().filter_map(|bounds| {
            let test = bounds.may_hold(name, right, zone)?;
            self.any_of(bounds, vec![test])
        });
        Some(Condition::All(tests.collect()))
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
                let equal = |member| bounds.may_hold("equals", &constant(member), key.zone());
                let tests: Option<Vec<Expr>> = members.values().map(equal).collect();
                conditions.extend(tests.and_then(|tests| self.any_of(bounds, tests)));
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
            _ => predicate("or", &reasons),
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
                let begins_before = predicate("lessOrEquals", &[&low, &Expr::literal(*span.end(), ticks.clone())]);
                let ends_after = predicate("greaterOrEquals", &[&high, &Expr::literal(*span.start(), ticks)]);
                doubts.push(predicate("and", &[&begins_before, &ends_after]));
            }
            let low = with_argument(call, rise.argument, low);
            let high = with_argument(call, rise.argument, high);
            Bounds { ranged, low, high, doubts }
        };
        self.bounds(argument).into_iter().map(through_call).collect()
    }
}
