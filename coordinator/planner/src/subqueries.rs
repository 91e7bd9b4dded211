//! Scalar subqueries and EXISTS.
//!
//! A subquery runs once, as an earlier [stage](crate::stages). One that is [tied](crate::correlation) to the outer row
//! by conditions `inner = outer` runs for all values of `inner` together. EXISTS is then `outer IN (those values)`, and
//! for a scalar subquery each outer row looks its answer up.

use std::collections::HashSet;

use tally_plan::{Expr, Plan};
use tally_sql::ast::{self, Query, Select};
use tally_types::{Code, DataType, Error, Field, Result, TupleField, Value, bail, quote_name};

use crate::Planned;
use crate::binder::Binder;
use crate::correlation::Correlated;
use crate::select::plan_query;
use crate::stages::{StageResult, StageRows, rows_of};

/// How many answers a correlated scalar subquery may have.
const MOST_KEYS: u64 = 1_000_000;

fn first_rows(Planned { plan, schema }: Planned, rows: u64) -> Planned {
    Planned { plan: Plan::Limit { input: Box::new(plan), offset: 0, limit: Some(rows), ties: Vec::new() }, schema }
}

fn too_many_rows() -> Error {
    tally_types::error!(INCORRECT_RESULT_OF_SCALAR_SUBQUERY, "A scalar subquery gave more than one row")
}

/// The type of a scalar subquery that has a row. Several columns make a tuple.
fn scalar_type(schema: &[Field]) -> DataType {
    if let [only] = schema {
        return only.data_type.nullable();
    }

    let is_named = schema.iter().all(|field| {
        quote_name(&field.name) == field.name && schema.iter().filter(|other| other.name == field.name).count() == 1
    });
    let member =
        |field: &Field| TupleField { name: is_named.then(|| field.name.clone()), data_type: field.data_type.clone() };
    DataType::Tuple(schema.iter().map(member).collect())
}

fn scalar_of(StageResult { schema, rows }: StageResult) -> Result<Expr> {
    let data_type = scalar_type(&schema);
    let mut rows = match rows {
        StageRows::Known(blocks) => rows_of(&blocks),
        StageRows::Unknown(placeholder) => return Ok(Expr::placeholder(placeholder, data_type)),
    };
    if rows.len() > 1 {
        return Err(too_many_rows());
    }

    Ok(match (rows.pop(), schema.len()) {
        (Some(mut row), 1) => Expr::literal(row.remove(0), data_type),
        (Some(row), _) => Expr::literal(Value::Tuple(row), data_type),
        (None, 1) => Expr::literal(data_type.default_value(), data_type),
        (None, _) => Expr::literal(Value::Null, DataType::null()),
    })
}

impl Binder<'_, '_> {
    pub fn scalar(&mut self, query: &Query) -> Result<Expr> {
        if let Some((_, known)) = self.scalars.iter().find(|(known, _)| known == query) {
            return Ok(known.clone());
        }

        let text = format!("SCALAR {query}");
        if let Some(correlated) = self.correlation_unless_staged(query, &text)? {
            return self.looked_up(correlated);
        }

        // A second row is enough to tell that there are too many.
        let scalar = scalar_of(self.context.stage(text, &|| Ok(first_rows(plan_query(query, self.context)?, 2)))?)?;
        self.scalars.push((query.clone(), scalar.clone()));
        Ok(scalar)
    }

    pub fn exists(&mut self, query: &Query) -> Result<Expr> {
        let text = format!("EXISTS {query}");
        if let Some(correlated) = self.correlation_unless_staged(query, &text)? {
            return self.exists_as_membership(correlated);
        }

        let stage = self.context.stage(text, &|| {
            let plan = plan_query(query, self.context)?.plan.project(Vec::new());
            Ok(first_rows(Planned { plan, schema: Vec::new() }, 1))
        })?;
        Ok(match stage.rows {
            StageRows::Known(blocks) => Expr::literal(blocks.iter().any(|block| block.rows > 0), DataType::UInt8),
            StageRows::Unknown(placeholder) => Expr::placeholder(placeholder, DataType::UInt8),
        })
    }

    /// A subquery that is already a stage has resolved all its names itself.
    fn correlation_unless_staged(&self, query: &Query, text: &str) -> Result<Option<Correlated>> {
        if self.context.has_stage(text.into()) { Ok(None) } else { self.correlation(query) }
    }

    fn exists_as_membership(&mut self, Correlated { mut select, inner, outer }: Correlated) -> Result<Expr> {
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

    /// A correlated scalar subquery, as a lookup of the outer row's key among the answers for all keys.
    fn looked_up(&mut self, Correlated { select, inner, outer }: Correlated) -> Result<Expr> {
        let otherwise = self.over_no_rows(select.clone())?;
        let stage = self.context.stage(format!("FOR EACH {inner} {select}"), &|| self.plan_answers(&select, &inner))?;
        let outer = self.bind(&outer)?;

        let [value, key] = &stage.schema[..] else {
            return Err(Error::unsupported("A subquery of several columns that uses the outer query's"));
        };
        let value_type = value.data_type.nullable();
        let rows = match stage.rows {
            StageRows::Known(blocks) => rows_of(&blocks),
            StageRows::Unknown(placeholder) => {
                let keys = Expr::placeholder(placeholder, DataType::array(key.data_type.clone()));
                let values = Expr::placeholder(placeholder, DataType::array(value_type.clone()));
                return Ok(Expr::call("transform", vec![outer, keys, values, otherwise], value_type));
            }
        };

        if rows.len() as u64 > MOST_KEYS {
            bail!(SET_SIZE_LIMIT_EXCEEDED, "A correlated subquery may have {MOST_KEYS} keys: write a join instead");
        }
        if rows.iter().map(|row| &row[1]).collect::<HashSet<_>>().len() < rows.len() {
            return Err(too_many_rows());
        }

        let array = |position: usize, element| {
            let values = rows.iter().map(|row| row[position].clone()).collect();
            Expr::literal(Value::Array(values), DataType::array(element))
        };
        self.function("transform", vec![outer, array(1, key.data_type.clone()), array(0, value_type), otherwise])
    }

    /// The subquery's result and then the key, for every key.
    fn plan_answers(&self, select: &Select, key: &ast::Expr) -> Result<Planned> {
        let mut select = select.clone();
        select.columns.push(key.clone());

        let grouped = Select { group_by: [&select.group_by[..], key.members()].concat(), ..select.clone() };
        let planned = match self.plan(select) {
            Err(error) if error.code == Code::NOT_AN_AGGREGATE => self.plan(grouped)?,
            planned => planned?,
        };
        Ok(first_rows(planned, MOST_KEYS + 1))
    }
}
