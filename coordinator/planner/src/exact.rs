//! Literals that keep their digits.
//!
//! `19.99` is a Float64, as in ClickHouse. But where its value is bound for a decimal, or is compared with one, it is
//! bound as a decimal of just the digits that were written, and sums and products of such values are exact.

use tally_functions::{Literals, always_fits, gives_arbitrary_bits, holds_exact_numbers, literals, spelling};
use tally_plan::Expr;
use tally_sql::ast::{self, Literal};
use tally_types::text::{digit_counts, read_unscaled};
use tally_types::{DataType, Field, Result, i256};

use crate::binder::Binder;
use crate::forms::{Special, special};

/// A product whose scale exceeds its target's by more than this leaves too little room for its whole digits.
const MOST_EXTRA_SCALE: u8 = 18;
/// Beyond this scale fewer than 12 whole digits are left, and only a short factor may lead there.
const MOST_ROOMY_SCALE: u8 = 26;
const SHORT_FACTOR_SCALE: u8 = 8;
/// An Int64 holds every number of this many digits.
const MOST_INT64_DIGITS: usize = 18;

/// What a value is wanted for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Cast,
    Compare,
    Store,
}

/// The columns of a table that a query's results are to be stored in.
#[derive(Clone, Copy)]
pub enum Destination<'a> {
    None,
    ByPosition(&'a [Field]),
    ByName(&'a [Field]),
}

impl<'a> Destination<'a> {
    pub(crate) fn type_of(self, position: usize, name: &str) -> Option<&'a DataType> {
        let field = match self {
            Destination::None => None,
            Destination::ByPosition(fields) => fields.get(position),
            Destination::ByName(fields) => fields.iter().find(|field| field.name == name),
        };
        field.map(|field| &field.data_type)
    }
}

/// The expression that gives a value for a table's column, and fails where the column cannot hold it.
pub fn for_column(expr: &ast::Expr, data_type: &DataType) -> ast::Expr {
    ast::Expr::call("checkedCast", vec![expr.clone(), ast::Expr::string(data_type.to_string())])
}

impl Binder<'_, '_> {
    /// Binds a call to a scalar function.
    pub fn scalar_call(&mut self, name: &str, args: &[ast::Expr]) -> Result<Expr> {
        let name = spelling(name);
        if let [value, detail] = args
            && !stands_for_several(value)
            && let Some(target) = conversion_target(name, detail)
        {
            if literals(name) == Some(Literals::StoredAsType) {
                let value = self.bind_stored(value, &target)?;
                let function = if always_fits(&value.data_type, &target) { "CAST" } else { name };
                return self.convert(function, value, &target);
            }
            let args = vec![self.bind_for(value, &target, Purpose::Cast)?, self.bind(detail)?];
            return self.function(name, args);
        }

        if let [value] = args
            && !stands_for_several(value)
            && literals(name) == Some(Literals::CastToWideInteger)
        {
            let value = self.bind_for(value, &DataType::Int256, Purpose::Cast)?;
            return self.function(name, vec![value]);
        }

        let mut bound = self.bind_all(args)?;
        if !args.iter().any(stands_for_several) {
            for (position, target) in compared_with(name, &bound) {
                if bound[position].as_literal().is_some()
                    && let Some(exact) = self.bind_exactly(&args[position], &target, Purpose::Compare)
                {
                    bound[position] = exact;
                }
            }
        }
        self.function(name, bound)
    }

    /// Binds a value that a column of type `target` is to hold. The caller converts it.
    pub fn bind_stored(&mut self, expr: &ast::Expr, target: &DataType) -> Result<Expr> {
        let value = self.bind_for(expr, target, Purpose::Store)?;

        // A hash or a random number counts nothing, so a narrower column takes some of its bits.
        let unaliased = if let ast::Expr::Alias(inner, _) = expr { inner } else { expr };
        let is_arbitrary = unaliased.as_call().is_some_and(|(name, _)| gives_arbitrary_bits(name));
        if is_arbitrary && value.data_type.is_integer() && target.base().is_integer() {
            return self.convert("CAST", value, target.base());
        }
        Ok(value)
    }

    /// Binds an expression whose value will be converted to `target`, or compared with a value of that type.
    pub fn bind_for(&mut self, expr: &ast::Expr, target: &DataType, purpose: Purpose) -> Result<Expr> {
        match self.bind_exactly(expr, target, purpose) {
            Some(exact) => Ok(exact),
            None => self.bind(expr),
        }
    }

    /// The expression with decimals for its float literals. There is none if it has no such literal, or if decimals
    /// cannot stand there, as in an array beside a float column.
    pub fn bind_exactly(&mut self, expr: &ast::Expr, target: &DataType, purpose: Purpose) -> Option<Expr> {
        if !wants_digits(target, purpose) {
            return None;
        }
        let mut exact = expr.clone();
        if !self.make_exact(&mut exact, target, purpose) {
            return None;
        }
        let bound = self.bind(&exact).ok()?;

        let scale = bound.data_type.base().scale();
        let most_extra = if scale > MOST_ROOMY_SCALE { SHORT_FACTOR_SCALE } else { MOST_EXTRA_SCALE };
        let is_crowded = scale > target.base().scale() + most_extra;
        let keeps_floats = is_crowded || self.context.shared.keeps_floats.get();
        (bound.as_literal().is_some() || !keeps_floats).then_some(bound)
    }

    /// Rewrites the literals that the expression's value is made of, and gives whether there were any.
    fn make_exact(&self, expr: &mut ast::Expr, target: &DataType, purpose: Purpose) -> bool {
        let target = target.base();
        let replacement = match expr {
            ast::Expr::Literal(literal) => as_decimal(literal, target, purpose),
            ast::Expr::Name(parts) => self
                .constant_alias(&parts.join("."))
                .and_then(|mut meaning| self.make_exact(&mut meaning, target, purpose).then_some(meaning)),
            ast::Expr::Alias(inner, _) => return self.make_exact(inner, target, purpose),
            ast::Expr::Call { name, args, .. } => {
                let (name, count) = (spelling(name), args.len());
                let mut has_changed = false;
                for (position, arg) in args.iter_mut().enumerate() {
                    if let Some(target) = argument_target(name, position, count, target) {
                        has_changed |= self.make_exact(arg, target, purpose);
                    }
                }
                return has_changed;
            }
            _ => None,
        };
        let Some(replacement) = replacement else { return false };
        *expr = replacement;
        true
    }

    /// What an alias stands for, if that names nothing else, as in `WITH 19.99 AS price`.
    fn constant_alias(&self, name: &str) -> Option<ast::Expr> {
        fn is_constant(expr: &ast::Expr) -> bool {
            matches!(expr, ast::Expr::Literal(_) | ast::Expr::Call { .. }) && expr.children().iter().all(is_constant)
        }
        let is_parameter = self.parameters.iter().any(|(parameter, _)| parameter == name);
        self.alias(name).filter(|meaning| !is_parameter && is_constant(meaning))
    }

    fn convert(&self, function: &str, value: Expr, target: &DataType) -> Result<Expr> {
        if value.data_type == *target {
            return Ok(value);
        }
        self.function(function, vec![value, Expr::literal(target.to_string(), DataType::String)])
    }
}

/// Whether it is a `*` or an `untuple`.
pub fn stands_for_several(expr: &ast::Expr) -> bool {
    match expr {
        ast::Expr::Star { .. } => true,
        ast::Expr::Alias(inner, _) => stands_for_several(inner),
        _ => expr.as_call().is_some_and(|(name, _)| special(name) == Some(Special::Untuple)),
    }
}

/// The type that a call converts its first argument to, given its second.
fn conversion_target(function: &str, detail: &ast::Expr) -> Option<DataType> {
    match (literals(function)?, detail) {
        (Literals::CastToType | Literals::StoredAsType, ast::Expr::Literal(Literal::Str(name))) => {
            DataType::parse(std::str::from_utf8(name).ok()?).ok()
        }
        (Literals::CastToScale, ast::Expr::Literal(Literal::Int(scale))) => {
            DataType::parse(&format!("Decimal128({scale})")).ok()
        }
        (Literals::CastToWideScale, ast::Expr::Literal(Literal::Int(scale))) => {
            DataType::parse(&format!("Decimal256({scale})")).ok()
        }
        _ => None,
    }
}

/// The positions of the arguments that a function compares, each with the type of what it meets.
fn compared_with(function: &str, args: &[Expr]) -> Vec<(usize, DataType)> {
    let type_of = |position: usize| args[position].data_type.clone();
    match (literals(function), args.len()) {
        (Some(Literals::Compared), 2) => vec![(0, type_of(1)), (1, type_of(0))],
        (Some(Literals::SecondCompared), 2) => vec![(1, type_of(0))],
        (Some(Literals::SoughtInFirst), 2) => {
            let sought = type_of(0).element().map(|element| (1, element));
            sought.into_iter().chain([(0, DataType::array(type_of(1)))]).collect()
        }
        (Some(Literals::SoughtInSecond), 3..) => vec![(1, DataType::array(type_of(0)))],
        (Some(Literals::ComparedWithCases), count @ 4..) => {
            (1..count - 1).step_by(2).map(|when| (when, type_of(0))).collect()
        }
        _ => Vec::new(),
    }
}

/// The type that an argument is bound for, if its digits reach a result that is bound for `target`.
fn argument_target<'t>(function: &str, position: usize, count: usize, target: &'t DataType) -> Option<&'t DataType> {
    let is_passed_on = match (literals(function), target) {
        // After IN, a list in round brackets is an array too.
        (Some(Literals::ArrayElements | Literals::TupleMembers), DataType::Array(element)) => return Some(element),
        (Some(Literals::TupleMembers), DataType::Tuple(fields)) => {
            return fields.get(position).map(|field| &field.data_type);
        }
        (Some(Literals::MapEntries), DataType::Map(key, value)) => {
            return Some(if position.is_multiple_of(2) { key } else { value });
        }
        _ if tally_aggregates::Name::parse(function).is_some_and(|name| name.passes_on_digits()) => position == 0,
        _ => tally_functions::passed_on(function).includes(position, count),
    };
    is_passed_on.then_some(target)
}

/// Whether a type has a place for which a literal's digits matter. A cast to a narrow integer goes by the float.
fn wants_digits(target: &DataType, purpose: Purpose) -> bool {
    let target = target.base();
    target.is_decimal()
        || target.is_wide_integer()
        || purpose == Purpose::Store && holds_exact_numbers(target)
        || target.members().into_iter().any(|member| wants_digits(member, purpose))
}

/// A float literal as the decimal, or the wide integer, with its digits.
fn as_decimal(literal: &Literal, target: &DataType, purpose: Purpose) -> Option<ast::Expr> {
    let (text, is_long) = match literal {
        Literal::Float(number) if number.is_finite() => (format!("{number:e}"), false),
        Literal::LongNumber(text) => (text.clone(), true),
        _ => return None,
    };
    if !target.is_number() || !wants_digits(target, purpose) {
        return None;
    }

    let digits = digit_counts(&text);
    if target.is_wide_integer() {
        if digits.fraction == 0 && digits.whole > MOST_INT64_DIGITS {
            let whole = read_unscaled::<i256>(text.as_bytes(), 0)?.to_string();
            return Some(ast::Expr::call("CAST", vec![ast::Expr::string(whole), ast::Expr::string("Int256")]));
        }
        if purpose != Purpose::Store {
            return None;
        }
    }

    let is_widest = target.is_wide_integer() || target.exceeds_i128();
    let precision = if is_widest { DataType::DECIMAL256_PRECISION } else { DataType::DECIMAL128_PRECISION };
    let room = usize::from(precision).checked_sub(digits.whole)?;
    let scale = usize::from(target.scale());
    let decimal = |text: String, scale: usize| {
        let type_name = ast::Expr::string(format!("Decimal({precision}, {scale})"));
        ast::Expr::call("CAST", vec![ast::Expr::string(text), type_name])
    };

    if purpose != Purpose::Compare {
        // The decimal has no place for what a very long literal has beyond its precision.
        return (is_long || digits.fraction <= room).then(|| decimal(text, digits.fraction.min(room)));
    }
    if digits.fraction <= scale {
        return (scale <= room).then(|| decimal(text, digits.fraction));
    }
    // The literal lies between two values of the type. The point halfway compares alike, and needs only one more place.
    let below = read_unscaled::<i256>(text.as_bytes(), target.scale())?.wrapping_abs();
    let sign = if text.starts_with('-') { "-" } else { "" };
    (is_long && scale < room).then(|| decimal(format!("{sign}{below}5e-{}", scale + 1), scale + 1))
}
