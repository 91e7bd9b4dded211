//! A table of the catalog as a plan: a scan, a view's query, or the union of a Merge table's members.

use tally_plan::{Expr, MergeRule, PART_COLUMN, PARTITION_ID_COLUMN, Plan, Scan};
use tally_sql::ast::{self, TableRef};
use tally_types::{DataType, Result, Settings, TimeZone, bail};

use super::{of_query, sample};
use crate::binder::Binder;
use crate::scope::{Context, Relation, Scope, ScopeColumn};
use crate::select::plan_query;
use crate::{Source, Stored, Table, TableColumn};

/// What a member of a Merge table counts as, towards the limits on nodes and depth.
const MEMBER_WEIGHT: usize = 10;

/// The plan gives the stored columns, then the virtual ones, then the ALIAS columns. `how` has FINAL and SAMPLE.
pub fn open(table: Table, how: &TableRef, context: &Context) -> Result<Relation> {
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
            let own = context.for_stored(&settings)?;
            let view = plan_view(&query, &own, context)?;
            if stored.is_empty() {
                return Ok(view);
            }

            let by_position =
                |position| view.scope.columns.get(position).map(|column: &ScopeColumn| column.value.clone());
            let exprs = fitted(&view.scope, &stored, by_position, own.zone());
            (view.plan.project(exprs), &[])
        }
        Source::Merge(members) => (plan_merge(members, &stored, how, context)?, &["_table"]),
    };

    let declared = stored.iter().map(|column| (column.name.as_str(), column.hidden));
    let names = declared.chain(virtuals.iter().map(|name| (*name, true)));
    let mut columns = Vec::new();
    for ((name, hidden), value) in names.zip(plan.columns()) {
        columns.push(ScopeColumn { hidden, ..ScopeColumn::of(name, value) });
    }

    let mut relation = Relation { scope: Scope { columns, joins: 0 }, plan, distributed };
    add_alias_columns(&mut relation, &table.columns, context)?;
    Ok(relation)
}

fn plan_view(query: &ast::Query, own: &Context, reader: &Context) -> Result<Relation> {
    let mut view = of_query(plan_query(query, own)?);
    if !run_alike(&own.settings, &reader.settings) {
        view.plan = Plan::WithSettings { input: Box::new(view.plan), settings: own.settings.clone().into() };
    }
    Ok(view)
}

/// The rows of all members, each with its table's name.
fn plan_merge(
    members: Vec<(String, Table)>,
    columns: &[&TableColumn],
    how: &TableRef,
    context: &Context,
) -> Result<Plan> {
    let mut inputs = Vec::new();
    for (name, table) in members {
        let member = context.descend(MEMBER_WEIGHT, || open(table, how, context))?;
        let mut exprs = fitted(&member.scope, columns, |_| None, context.zone());
        exprs.push(Expr::literal(name, DataType::String));
        inputs.push(member.plan.project(exprs));
    }

    if inputs.is_empty() {
        let types = columns.iter().map(|column| column.data_type.clone()).chain([DataType::String]).collect();
        return Ok(Plan::Values { types, blocks: Vec::new() });
    }
    Ok(Plan::Union { inputs })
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
        // Under `cast_keep_nullable` that CAST may still give a Nullable value.
        let value = binder.bind(&typed)?.cast_in(&column.data_type, own.zone());
        context.count_nodes(crate::optimize::size(&value))?;

        scope = binder.scope;
        // An ALIAS hides a virtual column of its name.
        scope.columns.retain(|known| known.name != column.name);
        scope.columns.push(ScopeColumn::hidden(&column.name, value));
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
        is_final: how.is_final || (context.settings.r#final && source.schema.merge_rule != MergeRule::KeepAll),
        shard: u32::try_from(context.settings.shard).ok().filter(|shard| *shard > 0),
    };
    if let Some((size, offset)) = how.sample {
        let Some(key) = &source.sample_by else { bail!(SAMPLING_NOT_SUPPORTED, "SAMPLE needs a table with SAMPLE BY") };
        scan.prewhere = sample::condition(&scan, key, size, offset, context)?;
    }
    if !scan.table.projections.is_empty()
        && (scan.is_final || how.sample.is_some() || !context.settings.optimize_use_projections)
    {
        std::sync::Arc::make_mut(&mut scan.table).projections.clear();
    }

    // A Distributed table may declare other types than the table behind it.
    let plan = Plan::Scan(scan);
    let declared = columns.iter().map(|column| &column.data_type).chain([&DataType::String; 2]);
    let exprs: Vec<Expr> = plan
        .columns()
        .into_iter()
        .zip(declared)
        .map(|(column, data_type)| column.cast_in(data_type, context.zone()))
        .collect();
    Ok(if exprs.iter().all(|expr| expr.as_column().is_some()) { plan } else { plan.project(exprs) })
}
