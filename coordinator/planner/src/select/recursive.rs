//! WITH RECURSIVE. Its queries see each other, and the later terms of a UNION ALL see the rows that came last.

use std::cell::Cell;
use std::rc::Rc;

use tally_plan::{Plan, Recursive};
use tally_sql::ast::{Query, SetOperator};
use tally_types::{Result, Schema, UnionMode, bail};

use super::plan_query;
use super::set_operations::{common_schema, context_after, converted};
use crate::Planned;
use crate::scope::{Context, Cte};

/// The ids of working tables lie between those of a host's own inputs and those of shipped tables.
const FIRST_WORKING_TABLE_ID: u32 = 1 << 23;

/// A step may widen the types that it is given, as `n + 1` does, but not for ever.
const MOST_WIDENINGS: usize = 10;

/// The queries of one WITH RECURSIVE.
pub type Siblings = Rc<[(String, Query)]>;

/// What a recursive query's name means inside its step.
pub struct WorkingTable {
    id: u32,
    schema: Schema,
    is_read: Cell<bool>,
}

impl WorkingTable {
    pub fn read(&self) -> Planned {
        self.is_read.set(true);
        let types = self.schema.iter().map(|field| field.data_type.clone()).collect();
        Planned { plan: Plan::Input { id: self.id, types }, schema: self.schema.clone() }
    }
}

/// The context of a query of WITH RECURSIVE, in which the others are known, whether they come before or after it.
pub fn with_siblings<'a>(cte: &Cte<'a>, siblings: &Siblings) -> Context<'a> {
    let mut context = cte.context.clone();
    for (name, query) in siblings.iter().filter(|(name, _)| *name != cte.name) {
        context.ctes.push(Rc::new(Cte { name: name.clone(), query: query.clone(), ..cte.clone() }));
    }
    context
}

/// The terms of a UNION, and whether any of its links drops duplicates.
fn terms<'q>(query: &'q Query, context: &Context, found: &mut Vec<&'q Query>) -> bool {
    let Query::Union { left, right, operator: SetOperator::Union, distinct } = query else {
        found.push(query);
        return false;
    };
    let is_distinct = distinct.unwrap_or(context.settings.union_default_mode != UnionMode::All);
    terms(left, context, found) | terms(right, context, found) | is_distinct
}

/// The plan of a query that reads its own name, and `None` for any other.
pub fn plan_recursive<'a>(cte: &Cte<'a>, context: &Context<'a>) -> Result<Option<Planned>> {
    let mut queries = Vec::new();
    let is_distinct = terms(&cte.query, context, &mut queries);
    if queries.len() < 2 {
        return Ok(None);
    }

    let first = plan_query(queries[0], context)?;
    let later_context = context_after(queries[0], context)?;
    let id = FIRST_WORKING_TABLE_ID + context.ctes.len() as u32;

    let mut schema = first.schema.clone();
    for _ in 0..MOST_WIDENINGS {
        let mut anchors = vec![first.plan.clone()];
        let mut steps = Vec::new();
        let mut widened = schema.clone();
        for query in &queries[1..] {
            let table = Rc::new(WorkingTable { id, schema: schema.clone(), is_read: Cell::new(false) });
            let mut inner = later_context.clone();
            inner.ctes.push(Rc::new(Cte { working_table: Some(table.clone()), ..cte.clone() }));

            let term = plan_query(query, &inner)?;
            widened = common_schema(&widened, &term.schema)?;
            if table.is_read.get() { &mut steps } else { &mut anchors }.push(term.plan);
        }

        if steps.is_empty() {
            return Ok(None);
        }
        if is_distinct {
            bail!(UNSUPPORTED_METHOD, "The terms of the recursive query {} must be joined by UNION ALL", cte.name);
        }
        if widened == schema {
            let union = |terms: Vec<Plan>| {
                let inputs = terms.into_iter().map(|term| converted(term, &schema, context)).collect();
                Box::new(Plan::Union { inputs })
            };
            let recursive = Recursive { anchor: union(anchors), step: union(steps), working_table: id, limit: None };
            return Ok(Some(Planned { plan: Plan::Recursive(recursive), schema }));
        }
        schema = widened;
    }
    bail!(NO_COMMON_TYPE, "The types of the recursive query {} keep changing: cast its results", cte.name)
}
