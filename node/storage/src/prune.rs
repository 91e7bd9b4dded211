//! Which granules a filter may be true in, judged from the ranges in a part's index.
//!
//! `x < 5` may hold where the lowest `x` is below 5, so a comparison is simply evaluated on the ranges' ends, for all
//! granules at once and by the same functions that will test the rows.

use tally_exec::Evaluator;
use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{Block, Column, DataType, Result, Settings, TimeZone, Value};

use crate::index::Index;

/// Functions that never decrease as their first argument grows, whatever their constants.
const RISING: &str =
    "toYear toYYYYMM toYYYYMMDD toStartOfYear toStartOfQuarter toStartOfMonth toMonday toStartOfWeek toTimeZone";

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
        let ends = |ranged: &Expr| {
            let at = index.ranged.iter().position(|known| known == ranged)?;
            Some(Block::from_columns(vec![index.lows.columns.get(at)?.clone(), index.highs.columns.get(at)?.clone()]))
        };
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
                ends(ranged).and_then(|ends| Some(test.filter_mask(&ends).ok()?.to_vec()))
            }
            Condition::Set { ranged, members } => {
                ends(ranged).map(|ends| (0..ends.rows).map(|row| holds_member(members, &ends, row).into()).collect())
            }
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
                let usable = keys.iter().zip(&set.columns).filter(|(key, _)| self.usable.contains(key));
                let of = |(key, members): (&Expr, &Column)| {
                    let members = members.flatten().split_nulls().1.clone();
                    let order = sorted_rows(std::slice::from_ref(&members), &[SortOrder::default()], members.len());
                    Condition::Set { ranged: key.clone(), members: members.take(&order) }
                };
                let derived = keys.iter().zip(&set.columns).filter(|(key, _)| !self.usable.contains(key));
                Condition::All(usable.map(of).chain(derived.map(|(key, members)| self.any_of(key, members))).collect())
            }
            _ => Condition::Unknown,
        }
    }

    /// `key IN members` as comparisons, which also serve functions of a key, such as `toYYYYMM(day)`.
    fn any_of(&self, key: &Expr, members: &Column) -> Condition {
        const MOST_MEMBERS: usize = 64;
        if !(1..=MOST_MEMBERS).contains(&members.len()) {
            return Condition::Unknown;
        }
        let equal =
            |member| self.comparison("equals", key, &Expr::literal(member, key.data_type.clone()), false, key.zone());
        members.values().map(equal).collect::<Option<_>>().map_or(Condition::Unknown, Condition::Any)
    }

    /// The usable expression that `expr` rises with, and `expr` over the given column in its place.
    fn rising(&self, expr: &Expr, column: usize) -> Option<(Expr, Expr)> {
        if self.usable.contains(expr) {
            return Some((expr.clone(), Expr::column(column, expr.data_type.clone())));
        }
        let (name, [first, constants @ ..]) = expr.as_call()? else { return None };
        let (from, to) = (first.data_type.base(), expr.data_type.base());
        let widens = || {
            from.integer_range()
                .zip(to.integer_range())
                .is_some_and(|(from, to)| to.contains(from.start()) && to.contains(from.end()))
        };
        let rises = match name {
            "toDate" => matches!(from, DataType::Date | DataType::DateTime(_)),
            "intDiv" => from.is_unsigned() && to.is_unsigned(),
            _ if from.is_integer() && to.is_integer() => (name == "CAST" || name == format!("to{to}")) && widens(),
            _ => RISING.split(' ').any(|known| known == name),
        };
        let (ranged, inner) =
            self.rising(first, column).filter(|_| rises && constants.iter().all(|arg| arg.as_literal().is_some()))?;
        Some((ranged, Expr::call(name, [&[inner], constants].concat(), expr.data_type.clone()).in_zone(expr.zone())))
    }

    fn comparison(&self, name: &str, left: &Expr, right: &Expr, negated: bool, zone: &TimeZone) -> Option<Condition> {
        // Each with its mirror image and its negation.
        const OPERATORS: [[&str; 3]; 6] = [
            ["equals", "equals", "notEquals"],
            ["notEquals", "notEquals", "equals"],
            ["less", "greater", "greaterOrEquals"],
            ["greater", "less", "lessOrEquals"],
            ["lessOrEquals", "greaterOrEquals", "greater"],
            ["greaterOrEquals", "lessOrEquals", "less"],
        ];
        let forms = OPERATORS.iter().find(|forms| forms[0] == name);
        if left.as_literal().is_some() && right.as_literal().is_none() {
            return self.comparison(forms?[1], right, left, negated, zone);
        }
        let constant =
            right.as_literal().filter(|value| !value.is_null() && !value.as_f64().is_some_and(f64::is_nan))?;
        let ((ranged, low), (_, high)) = (self.rising(left, 0)?, self.rising(left, 1)?);
        // An enum that is compared with a string which is no member orders by name, unlike its range.
        if left
            .data_type
            .base()
            .enum_values()
            .is_some_and(|members| constant.as_bytes().is_some_and(|name| members.number_of(name).is_none()))
        {
            return None;
        }
        let call = |name: &str, a: &Expr, b: &Expr| {
            Expr::call(name, vec![a.clone(), b.clone()], DataType::UInt8).in_zone(zone)
        };
        let test = match if negated { forms?[2] } else { name } {
            name @ ("less" | "lessOrEquals") => call(name, &low, right),
            name @ ("greater" | "greaterOrEquals") => call(name, &high, right),
            "equals" => call("and", &call("lessOrEquals", &low, right), &call("greaterOrEquals", &high, right)),
            "notEquals" => call("or", &call("notEquals", &low, right), &call("notEquals", &high, right)),
            "like" | "startsWith" if *left.data_type.base() == DataType::String => {
                let prefix = constant.as_bytes()?.split(|byte| name == "like" && b"%_\\".contains(byte)).next()?;
                let prefix = Expr::literal(
                    Value::Str(Some(prefix.to_vec()).filter(|prefix| !prefix.is_empty())?),
                    DataType::String,
                );
                let reaches = call("or", &call("lessOrEquals", &low, &prefix), &call("startsWith", &low, &prefix));
                call("and", &reaches, &call("greaterOrEquals", &high, &prefix))
            }
            _ => return None,
        };
        let test: Result<Evaluator> = Evaluator::new(&[test], self.settings);
        Some(Condition::Range { ranged, test: test.ok()? })
    }
}
