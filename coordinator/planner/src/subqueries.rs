//! Scalar subqueries and EXISTS.
//!
//! A subquery runs once. It may use the outer query's columns in conditions `inner = outer` of its WHERE: it then runs
//! for all values of `inner` together, and each outer row looks its answer up.

use tally_plan::{Expr, Plan};
use tally_sql::ast::{self, Query, Select};
use tally_types::{Code, Column, DataType, Error, Field, Result, TupleField, Value, bail, quote_name};

use crate::Planned;
use crate::binder::Binder;
use crate::select::plan_query;

/// A subquery without the conditions that tie it to the outer query, and their two sides.
struct Correlated {
    select: Select,
    inner: ast::Expr,
    outer: ast::Expr,
}

fn conjuncts(condition: &ast::Expr) -> Vec<&ast::Expr> {
    match condition.as_call() {
        Some(("and", args)) => args.iter().flat_map(conjuncts).collect(),
        _ => vec![condition],
    }
}

fn without_negative_zero(value: &ast::Expr, data_type: &DataType) -> ast::Expr {
    if data_type.base().is_float() {
        ast::Expr::call("plus", vec![value.clone(), ast::Expr::int(0)])
    } else {
        value.clone()
    }
}

fn too_many_rows() -> Error {
    tally_types::error!(INCORRECT_RESULT_OF_SCALAR_SUBQUERY, "A scalar subquery gave more than one row")
}

/// Several columns make a tuple.
fn scalar_of(row: Option<Vec<Value>>, schema: &[Field]) -> Expr {
    let is_named = schema.iter().all(|field| {
        quote_name(&field.name) == field.name && schema.iter().filter(|other| other.name == field.name).count() == 1
    });
    let member =
        |field: &Field| TupleField { name: is_named.then(|| field.name.clone()), data_type: field.data_type.clone() };
    match (row, schema) {
        (Some(mut row), [only]) => Expr::literal(row.remove(0), only.data_type.nullable()),
        (Some(row), _) => Expr::literal(Value::Tuple(row), DataType::Tuple(schema.iter().map(member).collect())),
        (None, [only]) => Expr::literal(only.data_type.nullable().default_value(), only.data_type.nullable()),
        (None, _) => Expr::literal(Value::Null, DataType::null()),
    }
}

impl Binder<'_, '_> {
    /// Runs the subquery now, so that it is a constant to functions and to the indexes.
    pub fn scalar(&mut self, query: &Query) -> Result<Expr> {
        if let Some((_, known)) = self.scalars.iter().find(|(known, _)| known == query) {
            return Ok(known.clone());
        }
        let Planned { plan, schema } = match plan_query(query, self.context) {
            Ok(planned) => planned,
            Err(error) => return self.correlated(query, error).and_then(|correlated| self.looked_up(correlated)),
        };
        let mut rows = self.rows(plan, Some(2))?;
        if rows.len() > 1 {
            return Err(too_many_rows());
        }
        let scalar = scalar_of(rows.pop(), &schema);
        self.scalars.push((query.clone(), scalar.clone()));
        Ok(scalar)
    }

    pub fn exists(&mut self, query: &Query) -> Result<Expr> {
        let Correlated { mut select, inner, outer } = match plan_query(query, self.context) {
            Ok(planned) => {
                let rows = self.rows(planned.plan.project(Vec::new()), Some(1))?;
                return Ok(Expr::literal(!rows.is_empty(), DataType::UInt8));
            }
            Err(error) => self.correlated(query, error)?,
        };
        let is_grouped = !select.group_by.is_empty();
        select.group_by.extend(inner.members().iter().filter(|_| is_grouped).cloned());
        // This refuses an aggregate without keys, which has a row whatever the condition.
        self.plan(Select { columns: [select.columns.clone(), vec![inner.clone()]].concat(), ..select.clone() })?;
        let results = std::mem::replace(&mut select.columns, inner.members().to_vec());
        select.with.extend(results.into_iter().filter(|result| matches!(result, ast::Expr::Alias(..))));
        let keys = ast::Expr::Subquery(Box::new(Query::Select(Box::new(select))));
        let found = self.membership(&outer, &keys, false, true)?;
        self.function("ifNull", vec![found, Expr::literal(0, DataType::UInt8)])
    }

    fn plan(&self, select: Select) -> Result<Planned> {
        plan_query(&Query::Select(Box::new(select)), self.context)
    }

    fn rows(&self, plan: Plan, limit: Option<u64>) -> Result<Vec<Vec<Value>>> {
        let blocks =
            self.context.catalog.run(Plan::Limit { input: Box::new(plan), offset: 0, limit, ties: Vec::new() })?;
        const MOST_BYTES: usize = 256 << 20;
        if blocks.iter().flat_map(|block| &block.columns).map(Column::value_byte_size).sum::<usize>() > MOST_BYTES {
            bail!(
                MEMORY_LIMIT_EXCEEDED,
                "The result of a scalar subquery may take {MOST_BYTES} bytes: use IN or a join"
            );
        }
        Ok(blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))).collect())
    }

    /// Takes apart a subquery that could not be planned alone, or gives back the `error` that it met.
    fn correlated(&mut self, query: &Query, error: Error) -> Result<Correlated> {
        let (Query::Select(select), Code::UNKNOWN_IDENTIFIER) = (query, error.code) else { return Err(error) };
        let (mut own, mut inner, mut outer) = (Vec::new(), Vec::new(), Vec::new());
        let (with, from, joins) = (select.with.clone(), select.from.clone(), select.joins.clone());
        let source = Select { with, ctes: select.ctes.clone(), from, joins, ..Select::default() };
        for condition in select.filter.iter().flat_map(conjuncts) {
            let is_inner =
                |side: &ast::Expr| self.plan(Select { columns: vec![side.clone()], ..source.clone() }).is_ok();
            let sides = match condition.as_call() {
                Some(("equals", [a, b])) if is_inner(a) != is_inner(b) => {
                    Some(if is_inner(a) { (a, b) } else { (b, a) })
                }
                _ => None,
            };
            match sides.filter(|sides| self.bind(sides.1).is_ok()) {
                Some((own_side, other_side)) => {
                    // The lookup goes by bits, but `=` holds for neither NULL nor NaN, and does for 0 with -0.
                    own.push(ast::Expr::call("equals", vec![own_side.clone(), own_side.clone()]));
                    let selected = self.plan(Select { columns: vec![own_side.clone()], ..source.clone() })?;
                    inner.push(without_negative_zero(own_side, &selected.schema[0].data_type));
                    outer.push(without_negative_zero(other_side, &self.bind(other_side)?.data_type));
                }
                None => own.push(condition.clone()),
            }
        }
        if inner.is_empty() {
            return Err(error);
        }
        if select.limit != ast::Limit::default() || select.limit_by.is_some() || select.grouping != ast::Grouping::Plain
        {
            return Err(Error::unsupported("LIMIT, ROLLUP or CUBE in a subquery that uses the outer query's columns"));
        }
        let filter = own.into_iter().reduce(|all, next| ast::Expr::call("and", vec![all, next]));
        let key = |mut sides: Vec<_>| if sides.len() == 1 { sides.remove(0) } else { ast::Expr::call("tuple", sides) };
        Ok(Correlated { select: Select { filter, ..(**select).clone() }, inner: key(inner), outer: key(outer) })
    }

    /// What a subquery gives for an outer row that none of its own rows goes with.
    fn over_no_rows(&mut self, mut select: Select) -> Result<Expr> {
        select.filter = Some(ast::Expr::int(0));
        select.order_by.clear();

        // An aggregate's arguments may name results, but in `sum(x) AS x` they name the column.
        let plain = Select { having: None, ..select.clone() };
        let aliased = select.columns.iter().filter(|column| matches!(column, ast::Expr::Alias(..)));
        let with_aliases = Select { with: select.with.iter().chain(aliased).cloned().collect(), ..plain.clone() };
        let sources = [plain, with_aliases];
        for expr in select.with.iter_mut().chain(&mut select.columns).chain(&mut select.having) {
            self.nullify_aggregates(expr, &sources);
        }

        // An expression that cannot take NULL, or divides by the count, has no value here, but has for other rows.
        let lacks_a_value = [Code::CANNOT_INSERT_NULL_IN_ORDINARY_COLUMN, Code::ILLEGAL_DIVISION];
        match self.scalar(&Query::Select(Box::new(select))) {
            Err(error) if lacks_a_value.contains(&error.code) => Ok(Expr::literal(Value::Null, DataType::null())),
            outcome => outcome,
        }
    }

    /// Makes NULL of each aggregate that does not count and whose type allows it, as SQL has them over no rows.
    fn nullify_aggregates(&self, expr: &mut ast::Expr, sources: &[Select]) {
        let aggregate = match expr {
            ast::Expr::Call { name, .. } => tally_aggregates::Name::parse(name),
            _ => None,
        };
        let Some(aggregate) = aggregate else {
            for child in expr.children_mut() {
                self.nullify_aggregates(child, sources);
            }
            return;
        };
        if aggregate.is_count() {
            return;
        }

        // If it cannot be planned, the subquery as a whole will say why.
        let alone = |source: &Select| self.plan(Select { columns: vec![expr.clone()], ..source.clone() }).ok();
        if sources.iter().find_map(alone).is_some_and(|planned| planned.schema[0].data_type.base().can_be_nullable()) {
            let count = ast::Expr::call("count", Vec::new());
            *expr = ast::Expr::call("if", vec![count, expr.clone(), ast::Expr::Literal(ast::Literal::Null)]);
        }
    }

    fn looked_up(&mut self, Correlated { mut select, inner, outer }: Correlated) -> Result<Expr> {
        const MOST_KEYS: u64 = 1_000_000;
        let otherwise = self.over_no_rows(select.clone())?;

        select.columns.push(inner.clone());
        let grouped = Select { group_by: [&select.group_by[..], inner.members()].concat(), ..select.clone() };
        let plan = match self.plan(select) {
            Err(error) if error.code == Code::NOT_AN_AGGREGATE => self.plan(grouped)?.plan,
            planned => planned?.plan,
        };
        let mut types = plan.types();
        let (Some(key_type), [value_type]) = (types.pop(), &types[..]) else {
            return Err(Error::unsupported("A subquery of several columns that uses the outer query's"));
        };
        let rows = self.rows(plan, Some(MOST_KEYS + 1))?;
        if rows.len() as u64 > MOST_KEYS {
            bail!(SET_SIZE_LIMIT_EXCEEDED, "A correlated subquery may have {MOST_KEYS} keys: write a join instead");
        }
        if rows.iter().map(|row| &row[1]).collect::<std::collections::HashSet<_>>().len() < rows.len() {
            return Err(too_many_rows());
        }
        let array = |at: usize, element| {
            Expr::literal(Value::Array(rows.iter().map(|row| row[at].clone()).collect()), DataType::array(element))
        };
        let outer = self.bind(&outer)?;
        self.function("transform", vec![outer, array(1, key_type), array(0, value_type.nullable()), otherwise])
    }
}
