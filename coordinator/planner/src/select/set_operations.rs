//! UNION, INTERSECT and EXCEPT: queries whose rows are put together.

use tally_functions::common_supertype;
use tally_plan::{Aggregate, AggregateCall, AggregateStage, Expr, Plan};
use tally_sql::ast::{Query, SetOperator};
use tally_types::{AggregateSignature, DataType, Field, Result, Schema, UnionMode, bail};

use super::{enter, plan_query_for};
use crate::Planned;
use crate::exact::Destination;
use crate::scope::Context;

/// `distinct` is `None` where the query says neither ALL nor DISTINCT.
pub fn combine(
    [left, right]: [&Query; 2],
    operator: SetOperator,
    distinct: Option<bool>,
    context: &Context,
    destination: Destination,
) -> Result<Planned> {
    let (default_mode, setting) = match operator {
        SetOperator::Union => (context.settings.union_default_mode, "union_default_mode"),
        SetOperator::Intersect => (context.settings.intersect_default_mode, "intersect_default_mode"),
        SetOperator::Except => (context.settings.except_default_mode, "except_default_mode"),
    };
    let distinct = match (distinct, default_mode) {
        (None, UnionMode::Unset) => {
            bail!(SYNTAX_ERROR, "Write {operator} ALL or {operator} DISTINCT, or set {setting}")
        }
        (stated, mode) => stated.unwrap_or(mode == UnionMode::Distinct),
    };

    let right_context = context_after(left, context)?;
    let left = plan_query_for(left, context, destination)?;
    let right = plan_query_for(right, &right_context, destination)?;
    let schema = common_schema(&left.schema, &right.schema)?;
    let sides = [left, right].map(|side| converted(side.plan, &schema, context));

    let plan = match operator {
        SetOperator::Union if distinct => {
            Plan::Distinct { input: Box::new(Plan::Union { inputs: sides.into() }), keys: (0..schema.len()).collect() }
        }
        SetOperator::Union => Plan::Union { inputs: sides.into() },
        SetOperator::Intersect | SetOperator::Except => by_counts(counted(sides), operator, distinct),
    };
    Ok(Planned { plan, schema })
}

/// The types that hold either side's values, under the left side's names.
pub fn common_schema(left: &Schema, right: &Schema) -> Result<Schema> {
    if left.len() != right.len() {
        bail!(
            UNION_ALL_RESULT_STRUCTURES_MISMATCH,
            "The queries that are put together have {} and {} columns",
            left.len(),
            right.len()
        );
    }

    let mut schema = Vec::new();
    for (left, right) in left.iter().zip(right) {
        schema.push(Field::new(&left.name, common_supertype(&[left.data_type.clone(), right.data_type.clone()])?));
    }
    Ok(schema)
}

pub fn converted(side: Plan, schema: &Schema, context: &Context) -> Plan {
    let columns = side.columns().into_iter().zip(schema);
    let exprs = columns.map(|(column, field)| column.cast_in(&field.data_type, context.zone())).collect();
    side.project(exprs)
}

/// Each distinct row, and then how often the left side has it and how often the right. As an aggregation, it spills.
fn counted(sides: [Plan; 2]) -> Plan {
    let keys = sides[0].columns();
    let mut inputs = Vec::new();
    for (side, marks) in sides.into_iter().zip([[1, 0], [0, 1]]) {
        let marks = marks.map(|mark| Expr::literal(mark, DataType::UInt8));
        inputs.push(side.project([&keys[..], &marks[..]].concat()));
    }

    let sum = |column: usize| AggregateCall {
        signature: AggregateSignature { name: "sum".into(), parameters: Vec::new(), arguments: vec![DataType::UInt8] },
        args: vec![Expr::column(column, DataType::UInt8)],
        result_type: DataType::UInt64,
    };
    Plan::Aggregate(Aggregate {
        input: Box::new(Plan::Union { inputs }),
        calls: vec![sum(keys.len()), sum(keys.len() + 1)],
        keys,
        stage: AggregateStage::Whole,
        grouping_sets: Vec::new(),
        empty_set_has_row: false,
        having: None,
        with_totals: false,
        keys_made_nullable: Vec::new(),
    })
}

/// Gives each row of [`counted`] as often as the operator keeps it.
fn by_counts(counted: Plan, operator: SetOperator, distinct: bool) -> Plan {
    let mut row = counted.columns();
    let counts = row.split_off(row.len() - 2);
    let zero = Expr::literal(0, DataType::UInt64);
    let in_both = Expr::call("least", counts.clone(), DataType::UInt64);

    let (condition, copies) = match operator {
        SetOperator::Except => {
            let surplus = Expr::call("minus", counts.clone(), DataType::Int64);
            let condition = if distinct {
                Expr::call("equals", vec![counts[1].clone(), zero], DataType::UInt8)
            } else {
                Expr::call("greater", counts, DataType::UInt8)
            };
            (condition, surplus.cast(&DataType::UInt64))
        }
        _ => (Expr::call("greater", vec![in_both.clone(), zero], DataType::UInt8), in_both),
    };

    let kept = counted.filter(condition);
    if distinct {
        return kept.project(row);
    }
    let repeats = Expr::call("range", vec![copies], DataType::array(DataType::UInt64));
    Plan::ArrayJoin { input: Box::new(kept), arrays: vec![repeats], left: false }.project(row)
}

/// The WITH clause of the first SELECT serves the later ones too, but its settings do not.
pub fn context_after<'a>(mut first: &Query, context: &Context<'a>) -> Result<Context<'a>> {
    loop {
        match first {
            Query::Union { left, .. } => first = left,
            Query::Select(select) => {
                return Ok(Context { settings: context.settings.clone(), ..enter(select, context)? });
            }
        }
    }
}
