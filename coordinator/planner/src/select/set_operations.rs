//! UNION: queries whose rows are put together.

use tally_functions::common_supertype;
use tally_plan::Plan;
use tally_sql::ast::Query;
use tally_types::{Field, Result, Schema, UnionMode, bail};

use super::{enter, plan_query_for};
use crate::Planned;
use crate::exact::Destination;
use crate::scope::Context;

/// `distinct` is `None` for a bare UNION.
pub fn union(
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

    let (sides, schema) = plan_sides(left, right, context, destination)?;
    let mut plan = Plan::Union { inputs: sides.into() };
    if distinct {
        plan = Plan::Distinct { input: Box::new(plan), keys: (0..schema.len()).collect() };
    }
    Ok(Planned { plan, schema })
}

/// Both sides, converted to the types that hold either's values. The columns have the left side's names.
fn plan_sides(left: &Query, right: &Query, context: &Context, destination: Destination) -> Result<([Plan; 2], Schema)> {
    let right_context = context_after(left, context)?;
    let left = plan_query_for(left, context, destination)?;
    let right = plan_query_for(right, &right_context, destination)?;
    if left.schema.len() != right.schema.len() {
        bail!(
            UNION_ALL_RESULT_STRUCTURES_MISMATCH,
            "The sides of a UNION have {} and {} columns",
            left.schema.len(),
            right.schema.len()
        );
    }

    let mut schema = Vec::new();
    for (left, right) in left.schema.iter().zip(&right.schema) {
        schema.push(Field::new(&left.name, common_supertype(&[left.data_type.clone(), right.data_type.clone()])?));
    }

    let convert = |side: Plan| {
        let columns = side.columns().into_iter().zip(&schema);
        let exprs = columns.map(|(column, field)| column.cast_in(&field.data_type, context.zone())).collect();
        side.project(exprs)
    };
    Ok(([convert(left.plan), convert(right.plan)], schema))
}

/// The WITH clause of the first SELECT serves the later ones too, but its settings do not.
fn context_after<'a>(mut first: &Query, context: &Context<'a>) -> Result<Context<'a>> {
    loop {
        match first {
            Query::Union { left, .. } => first = left,
            Query::Select(select) => {
                return Ok(Context { settings: context.settings.clone(), ..enter(select, context)? });
            }
        }
    }
}
