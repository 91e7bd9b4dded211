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
    reads: Cell<usize>,
}

impl WorkingTable {
    pub fn read(&self) -> Planned {
        self.reads.update(|reads| reads + 1);
        let types = self.schema.iter().map(|field| field.data_type.clone()).collect();
        Planned { plan: Plan::Input { id: self.id, types }, schema: self.schema.clone() }
    }
}

impl Context<'_> {
    /// How often the working tables that are known here have been read so far.
    pub fn working_table_reads(&self) -> usize {
        self.ctes.iter().filter_map(|cte| cte.working_table.as_ref()).map(|table| table.reads.get()).sum()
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
    let is_left_distinct = terms(left, context, found);

    // A UNION in brackets stays one term if it has a WITH, which all of its own terms see.
    if starts_with_definitions(right) {
        found.push(right);
        return is_left_distinct | is_distinct;
    }
    is_left_distinct | terms(right, context, found) | is_distinct
}

fn starts_with_definitions(query: &Query) -> bool {
    match query {
        Query::Union { left, .. } => starts_with_definitions(left),
        Query::Select(select) => !select.ctes.is_empty() || !select.with.is_empty(),
    }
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
            let table = Rc::new(WorkingTable { id, schema: schema.clone(), reads: Cell::new(0) });
            let mut inner = later_context.clone();
            inner.ctes.push(Rc::new(Cte { working_table: Some(table.clone()), ..cte.clone() }));

            let term = plan_query(query, &inner)?;
            widened = common_schema(&widened, &term.schema)?;
            if table.reads.get() > 0 { &mut steps } else { &mut anchors }.push(term.plan);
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
