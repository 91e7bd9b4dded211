//! One table of a FROM clause.

use tally_plan::{Aggregate, AggregateCall, AggregateStage, Expr, PART_COLUMN, PARTITION_ID_COLUMN, Plan, Scan};
use tally_sql::ast::{self, Ratio, TableRef, TableSource};
use tally_types::{AggregateSignature, DataType, DistributedProductMode, Result, Settings, TimeZone, bail, error};

use crate::binder::Binder;
use crate::scope::{Context, Relation, Scope, ScopeColumn, all_columns};
use crate::select::plan_query;
use crate::{Planned, Source, Stored, Table, TableColumn, table_functions};

/// `SELECT * FROM table`.
pub fn select_all(table: ast::TableName) -> ast::Query {
    ast::Query::select(vec![ast::Expr::star()], TableSource::Table(table))
}

/// Under a query of a Distributed table: whether a subquery without GLOBAL reads only each shard's own rows.
pub fn names_local_table(query: &ast::Query, context: &Context) -> Result<bool> {
    let ast::Query::Select(select) = query else { return Ok(false) };
    select.from.as_ref().map_or(Ok(false), |from| is_local(&from.source, context))
}

pub fn is_local(source: &TableSource, context: &Context) -> Result<bool> {
    let table = match source {
        TableSource::Subquery(inner) => return names_local_table(inner, context),
        TableSource::Table(name) if !context.ctes.iter().any(|cte| cte.0 == name.name) => {
            context.catalog.table(name)?
        }
        _ => return Ok(false),
    };
    let Source::Stored(stored) = table.source else { return Ok(false) };
    match context.settings.distributed_product_mode {
        _ if !stored.distributed => Ok(stored.schema.placement != tally_plan::Placement::FirstShard),
        DistributedProductMode::Deny => {
            bail!(
                DISTRIBUTED_IN_JOIN_SUBQUERY_DENIED,
                "distributed_product_mode is 'deny': write GLOBAL IN or GLOBAL JOIN"
            )
        }
        mode => Ok(mode == DistributedProductMode::Local),
    }
}

pub fn of_query(Planned { plan, schema }: Planned) -> Relation {
    let columns =
        schema.iter().enumerate().map(|(position, field)| ScopeColumn::new(&field.name, position, &field.data_type));
    Relation { plan, scope: Scope { columns: columns.collect(), joins: 0 }, distributed: false }
}

/// In `SELECT *, x + 1 AS x` the outer query sees the new `x`.
fn of_subquery(query: &ast::Query, context: &Context) -> Result<Relation> {
    let mut relation = of_query(plan_query(query, context)?);
    let ast::Query::Select(select) = query else { return Ok(relation) };
    let is_star = |item: &ast::Expr| matches!(item, ast::Expr::Star { .. });
    for item in select.columns.iter().skip_while(|item| !is_star(item)) {
        let ast::Expr::Alias(_, name) = item else { continue };
        let mut namesakes = relation.scope.columns.iter_mut().rev().filter(|column| column.name == *name);
        if let Some(last) = namesakes.next() {
            namesakes.for_each(|earlier| earlier.value = last.value.clone());
        }
    }
    Ok(relation)
}

pub fn relation(table: &TableRef, context: &Context) -> Result<Relation> {
    let mut qualifiers = Vec::from_iter(table.alias.clone());
    let mut relation = match &table.source {
        TableSource::Subquery(query) => of_subquery(query, context)?,
        TableSource::Function(name, args) => match table_functions::plan(name, args, context)? {
            Some(planned) => of_query(planned),
            None => open(context.catalog.table_function(name, args)?, table, context)?,
        },
        TableSource::Table(name) => {
            let database = name.database.clone().unwrap_or_else(|| context.catalog.current_database());
            qualifiers.extend([name.name.clone(), format!("{database}.{}", name.name)]);
            match context.ctes.iter().rev().find(|cte| name.database.is_none() && cte.0 == name.name) {
                Some(cte) => of_subquery(&cte.1, &cte.2)?,
                None => {
                    let mut relation = open(context.catalog.table(name)?, table, context)?;
                    for (column, text) in [("_table", &name.name), ("_database", &database)] {
                        let value = Expr::literal(text.as_str(), DataType::String);
                        relation.scope.columns.push(ScopeColumn {
                            hidden: true,
                            value,
                            ..ScopeColumn::new(column, 0, &DataType::String)
                        });
                    }
                    relation
                }
            }
        }
    };
    relation.scope.columns.iter_mut().for_each(|column| column.qualifiers = qualifiers.clone());
    let shown: Vec<_> = relation.scope.columns.iter_mut().filter(|column| !column.hidden).collect();
    if ![0, shown.len()].contains(&table.column_names.len()) {
        bail!(BAD_ARGUMENTS, "{} names are given to {} columns", table.column_names.len(), shown.len());
    }
    shown.into_iter().zip(&table.column_names).for_each(|(column, name)| column.name = name.clone());
    Ok(relation)
}

fn open(table: Table, how: &TableRef, context: &Context) -> Result<Relation> {
    let stored: Vec<&TableColumn> = table.columns.iter().filter(|column| column.alias.is_none()).collect();
    let distributed = matches!(&table.source, Source::Stored(stored) if stored.distributed);
    if how.sample.is_some() && matches!(table.source, Source::View { .. } | Source::Plan(_)) {
        bail!(SAMPLING_NOT_SUPPORTED, "SAMPLE needs a table with SAMPLE BY");
    }
    let (plan, virtuals): (Plan, &[&str]) = match table.source {
        Source::Stored(source) => (scan(&source, &stored, how, context)?, &["_part", "_partition_id"]),
        Source::Plan(plan) => {
            (plan.project(stored.iter().map(|column| Expr::column(column.id, column.data_type.clone())).collect()), &[])
        }
        Source::View { query, settings } => {
            let inner = context.for_stored(&settings)?;
            let mut view = of_query(plan_query(&query, &inner)?);
            if !run_alike(&inner.settings, &context.settings) {
                view.plan = Plan::WithSettings { input: Box::new(view.plan), settings: inner.settings.clone().into() };
            }
            if stored.is_empty() {
                return Ok(view);
            }
            let by_position =
                |position| view.scope.columns.get(position).map(|column: &ScopeColumn| column.value.clone());
            let exprs = fitted(&view.scope, &stored, by_position, inner.zone());
            (view.plan.project(exprs), &[])
        }
        Source::Merge(tables) => {
            let member = |(name, table): (String, Table)| {
                let member = context.descend(10, || open(table, how, context))?;
                let mut exprs = fitted(&member.scope, &stored, |_| None, context.zone());
                exprs.push(Expr::literal(name, DataType::String));
                Ok(member.plan.project(exprs))
            };
            let inputs = tables.into_iter().map(member).collect::<Result<Vec<_>>>()?;
            let types = stored.iter().map(|column| column.data_type.clone()).chain([DataType::String]).collect();
            (
                if inputs.is_empty() { Plan::Values { types, blocks: Vec::new() } } else { Plan::Union { inputs } },
                &["_table"],
            )
        }
    };
    let declared = stored.iter().map(|column| (column.name.as_str(), column.hidden));
    let named = declared.chain(virtuals.iter().map(|name| (*name, true))).zip(all_columns(&plan));
    let columns = named.map(|((name, hidden), value)| ScopeColumn {
        hidden,
        value,
        ..ScopeColumn::new(name, 0, &DataType::Nothing)
    });
    let mut relation = Relation { scope: Scope { columns: columns.collect(), joins: 0 }, plan, distributed };
    add_alias_columns(&mut relation, &table.columns, context).map(|()| relation)
}

/// Whether a view's plan can run under its reader's settings, which lets filters and aggregation move into it. The
/// other settings that a view fixes have done their work once it is bound.
fn run_alike(view: &Settings, reader: &Settings) -> bool {
    view.empty_result_for_aggregation_by_empty_set == reader.empty_result_for_aggregation_by_empty_set
        && view.do_not_merge_across_partitions_select_final == reader.do_not_merge_across_partitions_select_final
}

/// The declared columns out of another relation's: by name, else by `fallback`, else as defaults.
fn fitted(
    scope: &Scope,
    columns: &[&TableColumn],
    fallback: impl Fn(usize) -> Option<Expr>,
    zone: &TimeZone,
) -> Vec<Expr> {
    let fit = |(position, column): (usize, &&TableColumn)| {
        let found = scope.columns.iter().find(|found| found.name == column.name).map(|found| found.value.clone());
        let default = || Expr::literal(column.data_type.default_value(), column.data_type.clone());
        found.or_else(|| fallback(position)).unwrap_or_else(default).cast_in(&column.data_type, zone)
    };
    columns.iter().enumerate().map(fit).collect()
}

fn add_alias_columns(relation: &mut Relation, columns: &[TableColumn], context: &Context) -> Result<()> {
    if columns.iter().all(|column| column.alias.is_none()) {
        return Ok(());
    }

    // Each is bound under its own settings, and stands for its bound value in those that follow.
    let mut scope = relation.scope.clone();
    for column in columns {
        let Some(alias) = &column.alias else { continue };
        let own = context.for_stored(&alias.settings)?;
        let mut binder = Binder::new(&own, scope);
        binder.declare(&alias.expr)?;
        let typed = ast::Expr::call("CAST", vec![alias.expr.clone(), ast::Expr::string(column.data_type.to_string())]);
        let value = binder.bind(&typed)?;
        context.count_nodes(crate::optimize::size(&value))?;

        scope = binder.scope;
        // An ALIAS hides a virtual column of its name.
        scope.columns.retain(|known| known.name != column.name);
        scope.columns.push(ScopeColumn { hidden: true, value, ..ScopeColumn::new(&column.name, 0, &column.data_type) });
    }

    let count = columns.iter().filter(|column| column.alias.is_some()).count();
    let aliases = scope.columns.split_off(scope.columns.len() - count);
    let references = relation.append(aliases.iter().map(|alias| alias.value.clone()).collect());
    for (alias, value) in aliases.into_iter().zip(references) {
        relation.scope.columns.push(ScopeColumn { value, ..alias });
    }
    Ok(())
}

fn scan(source: &Stored, columns: &[&TableColumn], how: &TableRef, context: &Context) -> Result<Plan> {
    let mut scan = Scan {
        table: source.schema.clone(),
        columns: columns.iter().map(|column| column.id).chain([PART_COLUMN, PARTITION_ID_COLUMN]).collect(),
        prewhere: None,
        filter: None,
        is_final: how.is_final,
        shard: u32::try_from(context.settings.shard).ok().filter(|shard| *shard > 0),
    };
    if let Some((size, offset)) = how.sample {
        let key = source
            .sample_by
            .as_ref()
            .ok_or_else(|| error!(SAMPLING_NOT_SUPPORTED, "SAMPLE needs a table with SAMPLE BY"))?;
        let size = if size.0 > size.1 { Ratio(size.0 / size.1, count_rows(&scan, context)?.max(1)) } else { size };
        scan.prewhere = sample(key, size, offset);
    }
    // A Distributed table may declare other types than the table behind it.
    let plan = Plan::Scan(scan);
    let declared = columns.iter().map(|column| &column.data_type).chain([&DataType::String; 2]);
    let exprs: Vec<Expr> = all_columns(&plan)
        .into_iter()
        .zip(declared)
        .map(|(column, data_type)| column.cast_in(data_type, context.zone()))
        .collect();
    Ok(if exprs.iter().all(|expr| expr.as_column().is_some()) { plan } else { plan.project(exprs) })
}

fn count_rows(scan: &Scan, context: &Context) -> Result<u64> {
    let signature = AggregateSignature { name: "count".into(), parameters: Vec::new(), arguments: Vec::new() };
    let count = Plan::Aggregate(Aggregate {
        input: Box::new(Plan::Scan(scan.clone())),
        keys: Vec::new(),
        calls: vec![AggregateCall { signature, args: Vec::new(), result_type: DataType::UInt64 }],
        stage: AggregateStage::Whole,
        grouping_sets: Vec::new(),
        empty_set_has_row: false,
        having: None,
        with_totals: false,
    });
    Ok(context.catalog.run(count)?.first().and_then(|row| row.columns[0].value(0).as_u64()).unwrap_or(0))
}

/// The condition that keeps a share of the sampling key's range. It is the same on every shard and table.
fn sample(key: &Expr, size: Ratio, offset: Ratio) -> Option<Expr> {
    let values = u128::from(key.data_type.base().integer_range()?.end().narrow::<u64>()?) + 1;
    if size.0 == 0 || size.0 >= size.1 {
        return None;
    }
    let share = |ratio: Ratio| {
        (values * u128::from(ratio.0) / u128::from(ratio.1), values * u128::from(ratio.0) % u128::from(ratio.1))
    };
    let ((start, start_rest), (length, length_rest)) = (share(offset), share(size));
    let carry = start_rest * u128::from(size.1) / u128::from(offset.1) + length_rest >= u128::from(size.1);
    let bound = |name: &str, value: u128| {
        Expr::call(
            name,
            vec![key.clone(), Expr::literal(value.min(values) as i128, DataType::Decimal { precision: 38, scale: 0 })],
            DataType::UInt8,
        )
    };
    Expr::conjunction(vec![
        bound("greaterOrEquals", start),
        bound("less", start.saturating_add(length + u128::from(carry))),
    ])
}
