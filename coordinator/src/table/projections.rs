//! From a table's PROJECTION declarations to the rollups that its parts keep.

use std::sync::Arc;

use tally_plan::{Aggregate, Expr, ExprKind, MergeRule, Plan, Projection, Rollup, Scan, SetSource, TableSchema};
use tally_planner::{Alias, Destination, Table as Relation, TableColumn};
use tally_sql::ast::{self, Create, ProjectionDecl, Query, Select, TableName, TableSource};
use tally_types::{DataType, Field, Result, bail};

use super::closure::{key_settings, own_settings};
use super::columns::check_storable;
use super::indexes::check_repeatable;
use super::relation::of_plan;
use super::{Binder, Kind, Table, default_order, is_ephemeral, is_stored, setting, type_of};

/// Columns of ClickHouse's own, which a projection that only sorts may name.
const ROW_ADDRESSES: [&str; 3] = ["_part_offset", "_block_number", "_block_offset"];

const MERGE_MODE: &str = "deduplicate_merge_projection_mode";
const DELETE_MODE: &str = "lightweight_mutation_projection_mode";

/// Fails if a table has projections, and an engine or settings that do not allow them.
pub(super) fn check_engine(create: &Create) -> Result<()> {
    let Some(engine) = create.engine.as_ref().filter(|_| matches!(Kind::of(create), Kind::MergeTree(_))) else {
        if !create.projections.is_empty() {
            bail!(BAD_ARGUMENTS, "Only tables of the MergeTree family have projections");
        }
        return Ok(());
    };

    // A table from before projections may hold any value.
    let choices: [(&str, &[&str]); 2] =
        [(MERGE_MODE, &["throw", "drop", "rebuild", "ignore"]), (DELETE_MODE, &["throw", "drop", "rebuild"])];
    for (name, modes) in choices {
        if !create.projections.is_empty() && setting(engine, name).is_some_and(|mode| !modes.contains(&mode)) {
            bail!(BAD_ARGUMENTS, "The setting {name} takes one of {}", modes.join(", "));
        }
    }
    Ok(())
}

/// Whether a table with projections has not opted in to what a setting guards.
fn refuses(create: &Create, name: &str) -> bool {
    let mode = create.engine.as_ref().and_then(|engine| setting(engine, name));
    !create.projections.is_empty() && mode.is_none_or(|mode| mode == "throw")
}

impl Table {
    /// As in ClickHouse, `DELETE FROM` needs a table with projections to allow it.
    pub fn check_lightweight_delete(&self) -> Result<()> {
        if refuses(&self.create, DELETE_MODE) {
            bail!(
                SUPPORT_IS_DISABLED,
                "Table {} has projections: use ALTER TABLE ... DELETE, or give it the setting {DELETE_MODE} = 'rebuild'",
                self.name()
            );
        }
        Ok(())
    }

    /// The same for `OPTIMIZE ... DEDUPLICATE`.
    pub fn check_deduplication(&self) -> Result<()> {
        if refuses(&self.create, MERGE_MODE) {
            bail!(
                SUPPORT_IS_DISABLED,
                "Table {} has projections: give it the setting {MERGE_MODE} = 'rebuild'",
                self.name()
            );
        }
        Ok(())
    }
}

/// `schema` is complete but for its projections.
pub(super) fn derive(binder: &impl Binder, create: &Create, schema: &TableSchema) -> Result<Vec<Projection>> {
    if schema.merge_rule != MergeRule::KeepAll && refuses(create, MERGE_MODE) {
        bail!(
            SUPPORT_IS_DISABLED,
            "A projection counts the stored rows, which this engine's merges change: allow it with the table setting \
             {MERGE_MODE} = 'rebuild'"
        );
    }

    let mut projections = Vec::<Projection>::new();
    for declaration in &create.projections {
        let name = &declaration.name;
        if projections.iter().any(|projection| projection.name == *name) {
            bail!(ILLEGAL_PROJECTION, "Table {} already has a projection {name}", create.name);
        }

        let rollup = derive_one(binder, rows_of(create, schema)?, declaration);
        let rollup = rollup.map_err(|error| error.context(format!("Projection {name}")))?;
        projections.push(Projection { name: name.clone(), rollup });
    }
    Ok(projections)
}

/// The table as a query sees it, so that a projection's expressions come out as that query's will.
fn rows_of(create: &Create, schema: &TableSchema) -> Result<Relation> {
    let fields: Vec<Field> =
        schema.columns.iter().map(|column| Field::new(&column.name, column.data_type.clone())).collect();
    let columns = schema.columns.iter().map(|column| column.id).collect();
    let table = Arc::new(schema.clone());
    let scan = Scan { table, columns, prewhere: None, filter: None, is_final: false, shard: None };
    let mut rows = of_plan(&fields, Plan::Scan(scan));

    for column in default_order(&create.columns)?.into_iter().map(|index| &create.columns[index]) {
        if let Some((_, expr)) = column.default.as_ref().filter(|_| !is_stored(column) && !is_ephemeral(column)) {
            let settings = if column.settings.is_empty() { key_settings(create) } else { own_settings(column) };
            rows.columns.push(computed(&column.name, type_of(column), Alias { expr: expr.clone(), settings }));
        }
    }
    Ok(rows)
}

fn computed(name: &str, data_type: DataType, alias: Alias) -> TableColumn {
    TableColumn { name: name.into(), data_type, id: 0, hidden: true, alias: Some(alias) }
}

fn derive_one(binder: &impl Binder, mut rows: Relation, declaration: &ProjectionDecl) -> Result<Option<Rollup>> {
    let ProjectionDecl { select, order_by, .. } = declaration;
    if !select.group_by.is_empty() && !order_by.is_empty() {
        bail!(ILLEGAL_PROJECTION, "It cannot have both GROUP BY and ORDER BY");
    }
    for expr in select.with.iter().chain(&select.columns).chain(&select.filter).chain(&select.group_by).chain(order_by)
    {
        check_repeatable(expr)?;
    }
    for name in ROW_ADDRESSES {
        if !order_by.is_empty() && rows.columns.iter().all(|column| column.name != name) {
            rows.columns.push(computed(
                name,
                DataType::UInt64,
                Alias { expr: ast::Expr::int(0), settings: Vec::new() },
            ));
        }
    }

    let name = TableName { database: None, name: declaration.name.clone() };
    let query = Query::Select(Box::new(Select {
        columns: [&select.columns[..], order_by].concat(),
        from: Some(TableSource::Table(name.clone()).into()),
        ..select.clone()
    }));
    let planned = binder.bind_with_stages(&|binding| {
        binding.assume_table(&name, rows.clone());
        binding.query(&query, Destination::None)
    })?;

    match (aggregation_in(&planned.plan), order_by.is_empty()) {
        (Some(aggregate), true) => rollup_of(aggregate).map(Some),
        (Some(_), false) => bail!(ILLEGAL_PROJECTION, "It cannot both aggregate and have ORDER BY"),
        (None, true) => bail!(BAD_ARGUMENTS, "It needs GROUP BY, an aggregate function or ORDER BY"),
        (None, false) => Ok(None),
    }
}

fn aggregation_in(plan: &Plan) -> Option<&Aggregate> {
    match plan {
        Plan::Aggregate(aggregate) => Some(aggregate),
        _ => plan.inputs().into_iter().find_map(aggregation_in),
    }
}

fn rollup_of(aggregate: &Aggregate) -> Result<Rollup> {
    let Some((_, mut rollup)) = tally_planner::rollup_of(&aggregate.input, &aggregate.keys, &aggregate.calls) else {
        bail!(ILLEGAL_PROJECTION, "Its keys and arguments must be values of one row, and of a moderate size");
    };

    // An ALIAS column may hide these.
    let reads_elsewhere =
        |node: &Expr| matches!(node.kind, ExprKind::Lookup { .. } | ExprKind::In { set: SetSource::Query { .. }, .. });
    if rollup.exprs().any(|expr| expr.any(&reads_elsewhere)) {
        bail!(
            BAD_ARGUMENTS,
            "It reads a dictionary or a subquery, which may give another value for the same row later"
        );
    }

    // A constant tells no groups apart.
    rollup.keys.retain(|key| !key.columns().is_empty());
    if rollup.keys.is_empty() && rollup.calls.is_empty() {
        bail!(ILLEGAL_PROJECTION, "It holds nothing but constants");
    }
    for key in &rollup.keys {
        check_storable(&key.data_type)?;
    }
    Ok(rollup)
}
