//! The plan of a SELECT, clause by clause.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use tally_functions::common_supertype;
use tally_plan::{Aggregate, AggregateStage, Expr, Plan, SortKey};
use tally_sql::ast::{self, JoinClause, Query};
use tally_types::sort::SortOrder;
use tally_types::{DataType, Field, Result, UnionMode, bail, error};

use crate::Planned;
use crate::binder::{Binder, PARAMETERS, UNFOLDED};
use crate::calls::{has_aggregate, position_of};
use crate::exact::Destination;
use crate::from::{of_query, relation};
use crate::grouping::{Groups, uses_grouping};
use crate::scope::{Context, Scope, all_columns, one_row};
use crate::table_functions::count;

/// A query takes more stack than an expression does.
const QUERY_WEIGHT: usize = 4;

pub fn plan_query(query: &Query, context: &Context) -> Result<Planned> {
    plan_query_for(query, context, Destination::None)
}

pub fn plan_query_for(query: &Query, context: &Context, destination: Destination) -> Result<Planned> {
    context.descend(QUERY_WEIGHT, || match query {
        Query::Select(select) => {
            let inner = enter(select, context)?;
            let mut planned = plan_select(select, &inner, destination)?;
            if inner.settings != context.settings {
                planned.plan = Plan::WithSettings { input: Box::new(planned.plan), settings: Arc::new(inner.settings) };
            }
            Ok(planned)
        }
        Query::Union { left, right, distinct } => union(left, right, *distinct, context, destination),
    })
}

/// The context inside a SELECT: with its settings, and what its WITH clause defines.
fn enter<'a>(select: &ast::Select, outer: &Context<'a>) -> Result<Context<'a>> {
    let mut context = outer.clone();
    select.settings.iter().try_for_each(|(name, value)| context.settings.set(name, value))?;
    if outer.settings.readonly == 1 && context.settings != outer.settings {
        bail!(READONLY, "Settings cannot be changed while readonly = 1");
    }
    context.outer_aliases.extend(select.with.iter().cloned());
    for (name, query) in &select.ctes {
        context.ctes.push(Rc::new((name.clone(), query.clone(), context.clone())));
    }
    Ok(context)
}

fn union(
    left: &Query,
    right: &Query,
    distinct: Option<bool>,
    context: &Context,
    destination: Destination,
) -> Result<Planned> {
    let distinct = match (distinct, context.settings.union_default_mode) {
        (None, UnionMode::Unset) => bail!(SYNTAX_ERROR, "Write UNION ALL or UNION DISTINCT, or set union_default_mode"),
        (stated, mode) => stated.unwrap_or(mode == UnionMode::Distinct),
    };
    // The WITH clause of the first SELECT serves them all.
    let mut first = left;
    while let Query::Union { left, .. } = first {
        first = left;
    }
    let later = if let Query::Select(select) = first {
        Context { settings: context.settings.clone(), ..enter(select, context)? }
    } else {
        context.clone()
    };
    let left = plan_query_for(left, context, destination)?;
    let right = plan_query_for(right, &later, destination)?;
    if left.schema.len() != right.schema.len() {
        bail!(
            UNION_ALL_RESULT_STRUCTURES_MISMATCH,
            "The sides of a UNION have {} and {} columns",
            left.schema.len(),
            right.schema.len()
        );
    }
    let field = |(a, b): (&Field, &Field)| {
        Ok(Field::new(&a.name, common_supertype(&[a.data_type.clone(), b.data_type.clone()])?))
    };
    let schema = left.schema.iter().zip(&right.schema).map(field).collect::<Result<Vec<_>>>()?;
    let fit = |side: Plan| {
        let exprs = all_columns(&side)
            .into_iter()
            .zip(&schema)
            .map(|(column, field)| column.cast_in(&field.data_type, context.zone()))
            .collect();
        side.project(exprs)
    };
    let plan = Plan::Union { inputs: vec![fit(left.plan), fit(right.plan)] };
    Ok(Planned {
        plan: if distinct { Plan::Distinct { input: Box::new(plan), keys: (0..schema.len()).collect() } } else { plan },
        schema,
    })
}

pub fn condition(expr: Expr) -> Result<Expr> {
    if !expr.data_type.base().is_number() && *expr.data_type.base() != DataType::Nothing {
        bail!(ILLEGAL_TYPE_OF_COLUMN_FOR_FILTER, "A condition must be a number, not {}", expr.data_type);
    }
    Ok(expr)
}

/// A plan under construction, and where the `arrayJoin`s that it has unfolded lie.
struct Stage {
    plan: Plan,
    unfolded: HashMap<usize, usize>,
}

impl Stage {
    fn wrap(&mut self, operator: impl FnOnce(Box<Plan>) -> Plan) {
        self.plan = operator(Box::new(std::mem::take(&mut self.plan)));
    }

    /// Unfolds the arrays that an expression needs, and points it at their elements.
    fn place(&mut self, expr: &mut Expr, arrays: &[Expr]) {
        for &number in expr.columns().range(UNFOLDED..PARAMETERS) {
            if !self.unfolded.contains_key(&number) {
                let mut array = arrays[number - UNFOLDED].clone();
                self.place(&mut array, arrays);
                self.unfolded.insert(number, self.plan.types().len());
                self.wrap(|input| Plan::ArrayJoin { input, arrays: vec![array], left: false });
            }
        }
        expr.renumber(&|column| self.unfolded.get(&column).copied().unwrap_or(column));
    }

    fn filter(&mut self, mut predicate: Expr, arrays: &[Expr]) {
        self.place(&mut predicate, arrays);
        self.wrap(|input| input.filter(predicate));
    }
}

fn plan_select(select: &ast::Select, context: &Context, destination: Destination) -> Result<Planned> {
    let mut binder = Binder::new(context, Scope::default());
    let clauses = select.prewhere.iter().chain(&select.filter).chain(&select.group_by).chain(&select.having);
    let later = select.order_by.iter().map(|item| &item.expr).chain(select.limit_by.iter().flat_map(|by| &by.1));
    let used = select.columns.iter().chain(clauses).chain(later);
    select.with.iter().chain(used.clone()).try_for_each(|expr| binder.declare(expr))?;
    binder.check_expansion(used)?;
    let mut stage = rows(select, &mut binder)?;

    let (names, mut exprs): (Vec<String>, Vec<Expr>) =
        binder.bind_results(&select.columns, destination)?.into_iter().unzip();
    if names.is_empty() {
        bail!(EMPTY_LIST_OF_COLUMNS_QUERIED, "The SELECT list matches no column");
    }
    let schema: Vec<Field> =
        names.into_iter().zip(&exprs).map(|(name, expr)| Field::new(name, expr.data_type.clone())).collect();
    let (results, groups) = (exprs.clone(), binder.groups(select, &exprs)?);
    let having = select.having.as_ref().map(|having| condition(binder.bind(having)?)).transpose()?;
    let sort_keys = sort_keys(select, &mut binder, &results, &mut exprs)?;
    let by_keys = limit_by_keys(select, &mut binder, &results, &mut exprs)?;
    if !binder.aggregates.is_empty() || !select.group_by.is_empty() || !groups.keys.is_empty() {
        stage = aggregate(stage, &mut binder, groups, having, &mut exprs, select.with_totals)?;
    } else if select.with_totals || exprs.iter().chain(&having).any(uses_grouping) {
        bail!(NOT_IMPLEMENTED, "WITH TOTALS and GROUPING need GROUP BY or an aggregate function");
    } else if let Some(having) = having {
        stage.filter(having, &binder.unfolded);
    }
    exprs.iter_mut().for_each(|expr| stage.place(expr, &binder.unfolded));
    stage.wrap(|input| input.project(exprs));

    let ties = if select.limit.with_ties { sort_keys.iter().map(|key| key.column).collect() } else { Vec::new() };
    if select.distinct {
        stage.wrap(|input| Plan::Distinct { input, keys: (0..schema.len()).collect() });
    }
    if !sort_keys.is_empty() {
        stage.wrap(|input| Plan::Sort { input, keys: sort_keys, limit: None, merge_only: false });
    }
    if let Some((by, _)) = &select.limit_by {
        let (offset, limit) = window(by, &mut binder)?;
        stage.wrap(|input| Plan::LimitBy { input, keys: by_keys, offset, limit: limit.unwrap_or(u64::MAX) });
    }
    let (offset, limit) = window(&select.limit, &mut binder)?;
    if offset > 0 || limit.is_some() {
        stage.wrap(|input| Plan::Limit { input, offset, limit, ties });
    }
    let selected = all_columns(&stage.plan).into_iter().take(schema.len()).collect();
    Ok(Planned { plan: stage.plan.project(selected), schema })
}

/// FROM, its joins, PREWHERE and WHERE.
fn rows(select: &ast::Select, binder: &mut Binder) -> Result<Stage> {
    let mut from = match &select.from {
        Some(table) => relation(table, binder.context)?,
        None => of_query(Planned { plan: one_row(), schema: vec![Field::new("dummy", DataType::UInt8)] }),
    };
    binder.over_distributed = from.distributed;
    let mut prewhere = select.prewhere.as_ref();
    // Only under FINAL does PREWHERE differ from WHERE: it sees the rows before they fold.
    if let Some(filter) = prewhere.filter(|_| select.from.as_ref().is_some_and(|table| table.is_final)) {
        binder.scope = from.scope.clone();
        // One that names a joined table's columns is bound below, with WHERE.
        let bound = binder.bind(filter).and_then(condition);
        if bound.is_ok_and(|filter| add_prewhere(&mut from.plan, filter)) {
            prewhere = None;
        }
    }

    for clause in &select.joins {
        from = match clause {
            JoinClause::Array { left, arrays } => binder.array_join(from, arrays, *left)?,
            JoinClause::Table(join) => {
                join.on.iter().try_for_each(|on| binder.declare(on)).and_then(|()| binder.join(from, join))?
            }
        };
    }
    binder.scope = from.scope;
    let mut stage = Stage { plan: from.plan, unfolded: HashMap::new() };
    for (filter, is_prewhere) in
        prewhere.map(|filter| (filter, true)).into_iter().chain(select.filter.iter().map(|filter| (filter, false)))
    {
        let filter = condition(binder.bind(filter)?)?;
        if is_prewhere && filter.columns().range(UNFOLDED..PARAMETERS).next().is_some() {
            bail!(ILLEGAL_PREWHERE, "PREWHERE cannot use arrayJoin; use WHERE");
        }
        if has_aggregate(&filter) || uses_grouping(&filter) {
            bail!(ILLEGAL_AGGREGATION, "WHERE cannot hold an aggregate function; use HAVING");
        }
        stage.filter(filter, &binder.unfolded);
    }
    Ok(stage)
}

/// Gives a condition to a table's scan, past the computing of its ALIAS columns. False if it reads anything else.
fn add_prewhere(table: &mut Plan, mut filter: Expr) -> bool {
    if filter.columns().range(table.types().len()..).next().is_some() {
        return false;
    }
    match table {
        Plan::Scan(scan) => {
            filter.renumber(&|position| scan.columns[position]);
            scan.prewhere = Expr::conjunction(scan.prewhere.take().into_iter().chain([filter]).collect());
            true
        }
        Plan::Project { input, exprs } => {
            filter.substitute(&|position, _| exprs[position].clone());
            add_prewhere(input, filter)
        }
        _ => false,
    }
}

fn is_all(key: &ast::Expr) -> bool {
    matches!(key, ast::Expr::Name(parts) if parts.len() == 1 && parts[0].eq_ignore_ascii_case("all"))
}

fn limit_by_keys(
    select: &ast::Select,
    binder: &mut Binder,
    results: &[Expr],
    exprs: &mut Vec<Expr>,
) -> Result<Vec<usize>> {
    let mut keys = Vec::new();
    for key in select.limit_by.iter().flat_map(|by| &by.1) {
        match is_all(key) {
            true => keys.extend(results.iter().filter(|result| !has_aggregate(result)).cloned()),
            false => keys.extend(binder.positional(key, results)?),
        }
        if keys.is_empty() {
            bail!(SYNTAX_ERROR, "LIMIT BY needs a key that is no aggregate");
        }
    }
    Ok(keys.into_iter().map(|key| position_of(exprs, key)).collect())
}

fn sort_keys(
    select: &ast::Select,
    binder: &mut Binder,
    results: &[Expr],
    exprs: &mut Vec<Expr>,
) -> Result<Vec<SortKey>> {
    let mut keys = Vec::new();
    for item in &select.order_by {
        let is_all = select.order_by.len() == 1 && is_all(&item.expr);
        if is_all && select.columns.iter().any(|result| result.column_name().eq_ignore_ascii_case("all")) {
            bail!(AMBIGUOUS_COLUMN_NAME, "ORDER BY ALL is ambiguous beside a result named all: order by its number");
        }
        let order = SortOrder { descending: item.descending, nulls_first: item.nulls_first };
        for key in if is_all { results.to_vec() } else { binder.positional(&item.expr, results)? } {
            if item.collation.is_some() && !key.data_type.to_string().contains("String") {
                bail!(BAD_ARGUMENTS, "COLLATE needs strings, not {}", key.data_type);
            }
            keys.push(SortKey { column: position_of(exprs, key), order, collation: item.collation.clone() });
        }
    }
    Ok(keys)
}

fn aggregate(
    mut stage: Stage,
    binder: &mut Binder,
    groups: Groups,
    mut having: Option<Expr>,
    exprs: &mut [Expr],
    with_totals: bool,
) -> Result<Stage> {
    exprs.iter_mut().chain(&mut having).try_for_each(|expr| binder.lift(expr, &groups))?;
    let (mut keys, mut calls) = (groups.keys, binder.aggregates.clone());
    keys.iter_mut()
        .chain(calls.iter_mut().flat_map(|call| &mut call.args))
        .for_each(|expr| stage.place(expr, &binder.unfolded));
    let after_unfolding = having.take_if(|having| having.columns().range(UNFOLDED..).next().is_some());
    let plan = Plan::Aggregate(Aggregate {
        input: Box::new(stage.plan),
        keys,
        calls,
        stage: AggregateStage::Whole,
        grouping_sets: groups.sets,
        empty_set_has_row: groups.are_listed,
        having,
        with_totals,
    });
    let mut stage = Stage { plan, unfolded: HashMap::new() };
    after_unfolding.into_iter().for_each(|having| stage.filter(having, &binder.unfolded));
    Ok(stage)
}

/// The offset and the count.
fn window(limit: &ast::Limit, binder: &mut Binder) -> Result<(u64, Option<u64>)> {
    let mut number = |expr: &ast::Expr| {
        let (value, _) = binder.bind(expr).and_then(|bound| binder.context.value_of(bound))?;
        count(&value).ok_or_else(|| {
            error!(INVALID_LIMIT_EXPRESSION, "LIMIT and OFFSET take whole numbers that are not negative, unlike {expr}")
        })
    };
    Ok((
        limit.offset.as_ref().map(&mut number).transpose()?.unwrap_or(0),
        limit.count.as_ref().map(number).transpose()?,
    ))
}
