//! Finds the conditions that tie a subquery to the row of the query around it.
//!
//! A name in a subquery means the subquery's own column or alias if there is one, and otherwise the enclosing query's.
//! The latter may stand on one side of an equality in WHERE. Anywhere else it is an unknown column.

use tally_plan::{Expr, Placeholder};
use tally_sql::ast::{self, Query, Select};
use tally_types::{DataType, Error, Result};

use crate::binder::Binder;
use crate::select;

/// A subquery without the conditions that tie it to the outer query, and their two sides. Several make tuples.
pub struct Correlated {
    pub select: Select,
    pub inner: ast::Expr,
    pub outer: ast::Expr,
}

/// Where a subquery's binder looks for the names that it lacks.
#[derive(Clone)]
pub struct Enclosing<'c, 'a> {
    binder: Binder<'c, 'a>,
    was_used: bool,
}

impl Enclosing<'_, '_> {
    /// What a name means in the enclosing query. Its columns have no positions in the subquery.
    pub fn resolve(&mut self, parts: &[String]) -> Option<Expr> {
        let value = self.binder.bind(&ast::Expr::Name(parts.to_vec())).ok()?;
        self.was_used = true;
        if value.as_literal().is_some() {
            return Some(value);
        }
        Some(Expr::placeholder(Placeholder::OuterValue, value.data_type))
    }
}

/// Whose row one side of an equality reads. A constant counts as the subquery's.
enum Side {
    Inner(DataType),
    Outer(DataType),
    /// It reads both, or is wrong in a way that planning the subquery will report.
    Neither,
}

impl Binder<'_, '_> {
    /// Takes a subquery apart, if it is tied to this query's row.
    pub fn correlation(&self, query: &Query) -> Result<Option<Correlated>> {
        let Query::Select(subquery) = query else { return Ok(None) };
        let conditions: Vec<&ast::Expr> = subquery.filter.iter().flat_map(conjuncts).collect();
        if conditions.iter().all(|condition| equality(condition).is_none()) {
            return Ok(None);
        }

        let context = select::enter(subquery, self.context)?;
        let mut binder = context.descend(select::QUERY_WEIGHT, || select::binder_of_where(subquery, &context))?;
        binder.enclosing = Some(Box::new(Enclosing { binder: self.clone(), was_used: false }));

        let mut own_conditions = Vec::new();
        let mut inner_keys = Vec::new();
        let mut outer_keys = Vec::new();
        for condition in conditions {
            let sides = equality(condition).map(|sides| sides.map(|side| (side, binder.side_of(side))));
            let Some(
                [(inner, Side::Inner(inner_type)), (outer, Side::Outer(outer_type))]
                | [(outer, Side::Outer(outer_type)), (inner, Side::Inner(inner_type))],
            ) = sides
            else {
                own_conditions.push(condition.clone());
                continue;
            };

            // The lookup goes by bits, but `=` holds for neither NULL nor NaN, and does for 0 with -0.
            own_conditions.push(ast::Expr::call("equals", vec![inner.clone(), inner.clone()]));
            inner_keys.push(without_negative_zero(inner, &inner_type));
            outer_keys.push(without_negative_zero(outer, &outer_type));
        }
        if inner_keys.is_empty() {
            return Ok(None);
        }

        let is_limited = subquery.limit != ast::Limit::default() || subquery.limit_by.is_some();
        if is_limited || subquery.grouping != ast::Grouping::Plain {
            return Err(Error::unsupported("LIMIT, ROLLUP or CUBE in a subquery that uses the outer query's columns"));
        }
        if select::mentions_window(subquery) {
            return Err(Error::unsupported("A window function in a subquery that uses the outer query's columns"));
        }
        let filter = own_conditions.into_iter().reduce(|all, next| ast::Expr::call("and", vec![all, next]));
        let select = Select { filter, ..(**subquery).clone() };
        Ok(Some(Correlated { select, inner: one_key(inner_keys), outer: one_key(outer_keys) }))
    }

    fn side_of(&mut self, side: &ast::Expr) -> Side {
        let bound = self.bind(side);
        let reads_outer = self.enclosing.as_mut().is_some_and(|enclosing| std::mem::take(&mut enclosing.was_used));
        match bound {
            Ok(bound) if !reads_outer => Side::Inner(bound.data_type),
            Ok(bound) if bound.columns().is_empty() => Side::Outer(bound.data_type),
            _ => Side::Neither,
        }
    }
}

fn conjuncts(condition: &ast::Expr) -> Vec<&ast::Expr> {
    match condition.as_call() {
        Some(("and", args)) => args.iter().flat_map(conjuncts).collect(),
        _ => vec![condition],
    }
}

fn equality(condition: &ast::Expr) -> Option<[&ast::Expr; 2]> {
    match condition.as_call() {
        Some(("equals", [left, right])) => Some([left, right]),
        _ => None,
    }
}

fn without_negative_zero(value: &ast::Expr, data_type: &DataType) -> ast::Expr {
    if data_type.base().is_float() {
        ast::Expr::call("plus", vec![value.clone(), ast::Expr::int(0)])
    } else {
        value.clone()
    }
}

fn one_key(mut members: Vec<ast::Expr>) -> ast::Expr {
    if members.len() == 1 { members.remove(0) } else { ast::Expr::call("tuple", members) }
}
