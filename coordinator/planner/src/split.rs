//! Decides what runs on the shards and what on the coordinator.
//!
//! An operator stays on the shards for as long as running it on each and putting the rows together gives the same
//! answer. What it needs from elsewhere, a set or the right side of a join, is computed once and shipped.

use std::collections::BTreeSet;
use std::sync::Arc;

use tally_exec::fold::{deciding_columns, final_key, follows_from};
use tally_plan::{
    Aggregate, AggregateStage, Expr, Gather, Join, JoinKind, MergeRule, Plan, Scan, SortKey, Strictness, Window,
};

use crate::Layout;
use crate::optimize::{for_each_set, is_harmless};

/// The ids of shipped tables start above those that a host gives its own inputs.
const FIRST_SHIPPED_ID: u32 = 1 << 24;

pub fn split(plan: Plan, layout: Layout) -> Plan {
    Splitter { layout, next_id: FIRST_SHIPPED_ID }.place(plan).gathered()
}

/// A plan, and where it runs.
struct Placed {
    plan: Plan,
    /// Empty on the coordinator.
    shards: Vec<u32>,
    /// What must be computed elsewhere and sent to those shards, by the ids of its inputs.
    shipped: Vec<(u32, Plan)>,
}

impl Placed {
    fn here(plan: Plan) -> Placed {
        Placed { plan, shards: Vec::new(), shipped: Vec::new() }
    }

    /// The plan that gives its rows on the coordinator.
    fn gathered(self) -> Plan {
        let Placed { plan, shards, shipped } = self;
        if shards.is_empty() { plan } else { Plan::Gather(Gather { fragment: Box::new(plan), shards, shipped }) }
    }

    /// Puts an operator on top, in the same place.
    fn under(mut self, mut operator: Plan) -> Placed {
        if let Some(input) = operator.inputs_mut().into_iter().next() {
            *input = self.plan;
        }
        self.plan = operator;
        self
    }
}

struct Splitter<'a> {
    layout: Layout<'a>,
    next_id: u32,
}

/// A shard sends rows, and no totals.
fn has_totals(plan: &Plan) -> bool {
    matches!(plan, Plan::Aggregate(Aggregate { with_totals: true, .. })) || plan.inputs().into_iter().any(has_totals)
}

/// Whether it reads only stored tables, so that a shard can run it alone.
fn is_self_contained(plan: &mut Plan) -> bool {
    let mut contained = !matches!(plan, Plan::Input { .. });
    for_each_set(plan, &mut |set, per_shard| contained &= per_shard && is_self_contained(set));
    contained && plan.inputs_mut().into_iter().all(is_self_contained)
}

impl Splitter<'_> {
    fn place(&mut self, mut plan: Plan) -> Placed {
        let mut inputs: Vec<Plan> = plan.inputs_mut().into_iter().map(std::mem::take).collect();
        let placed = match plan {
            Plan::Scan(scan) => return self.scan(scan),
            Plan::WithSettings { ref settings, .. } => {
                let mut inner = Splitter { layout: Layout { settings, ..self.layout }, next_id: self.next_id };
                let input = inner.place(inputs.remove(0));
                self.next_id = inner.next_id;
                self.unary(plan, input)
            }
            Plan::Union { .. } | Plan::Recursive(_) => {
                for (place, input) in plan.inputs_mut().into_iter().zip(inputs) {
                    *place = self.place(input).gathered();
                }
                Placed::here(plan)
            }
            Plan::Join(join) => self.join(join, inputs.remove(0), inputs.remove(0)),
            _ if inputs.is_empty() => Placed::here(plan),
            _ => {
                let input = self.place(inputs.remove(0));
                self.unary(plan, input)
            }
        };
        self.with_sets(placed)
    }

    fn scan(&mut self, scan: Scan) -> Placed {
        let shards = self.layout.shards_of(&scan);
        let table = &scan.table;

        // What collapses depends on the order of a key's rows, and there is none between shards.
        let folds = scan.is_final && !matches!(table.merge_rule, MergeRule::KeepAll | MergeRule::Collapsing { .. });
        if folds && shards.len() > 1 && !self.layout.has_whole_keys_on_each_shard(table) {
            return self.final_across_shards(scan, shards);
        }
        self.with_sets(Placed { shards, ..Placed::here(Plan::Scan(scan)) })
    }

    /// Each shard folds its own rows, and the coordinator folds what they come to. Only conditions on the key can be
    /// tested before that.
    fn final_across_shards(&mut self, mut scan: Scan, shards: Vec<u32>) -> Placed {
        let table = scan.table.clone();
        let wanted = std::mem::take(&mut scan.columns);
        let mut key = final_key(&table, self.layout.settings);

        // One that could fail stays behind the conditions that may be there to guard it.
        let mut early = Vec::new();
        let mut late = Vec::new();
        for condition in scan.filter.iter().flat_map(Expr::conjuncts) {
            if follows_from(condition, &key) && (late.is_empty() || is_harmless(condition)) {
                early.push(condition.clone());
            } else {
                late.push(condition.clone());
            }
        }

        let read = key.iter().chain(&late).flat_map(Expr::columns).chain(wanted.iter().copied());
        let layout = Vec::from_iter(read.chain(deciding_columns(&table.merge_rule)).collect::<BTreeSet<_>>());
        let position = |id| layout.partition_point(|&known| known < id);
        for expr in key.iter_mut().chain(&mut late) {
            expr.renumber(&position);
        }

        scan.columns = layout.clone();
        scan.filter = Expr::conjunction(early);
        // A row that marks a deletion must live to meet the older rows of other shards.
        if let MergeRule::Replacing { is_deleted, .. } = &mut Arc::make_mut(&mut scan.table).merge_rule {
            *is_deleted = None;
        }
        let rows = self.with_sets(Placed { shards, ..Placed::here(Plan::Scan(scan)) });

        let columns = rows.plan.columns();
        let results = wanted.iter().map(|&id| columns[position(id)].clone()).collect();
        let keys = (0..key.len()).map(|index| SortKey {
            column: layout.len() + index,
            order: Default::default(),
            collation: None,
        });
        let sort = Plan::Sort { input: Box::default(), keys: keys.collect(), limit: None, merge_only: false };
        let sorted = self.unary(sort, rows.under(Plan::default().project([columns, key].concat())));

        let mut folded = sorted.under(Plan::Fold { input: Box::default(), table, layout });
        if let Some(predicate) = Expr::conjunction(late) {
            folded = self.with_sets(folded.under(Plan::default().filter(predicate)));
        }
        folded.under(Plan::default().project(results))
    }

    /// Puts an operator of one input on the shards, on the coordinator, or partly on each.
    fn unary(&mut self, mut operator: Plan, input: Placed) -> Placed {
        let stays = match &operator {
            Plan::Filter { .. } | Plan::Project { .. } | Plan::ArrayJoin { .. } | Plan::ProjectionRead(_) => true,
            Plan::WithSettings { .. } | Plan::Aggregate(Aggregate { with_totals: true, .. }) => input.shards.is_empty(),
            _ if input.shards.len() <= 1 => true,
            Plan::Aggregate(Aggregate { keys, grouping_sets, .. }) => {
                grouping_sets.is_empty() && !keys.is_empty() && self.layout.fixes_shard(&input.plan, keys.clone())
            }
            Plan::Window(window) if window.partition_by.is_empty() => false,
            Plan::Distinct { keys, .. }
            | Plan::LimitBy { keys, .. }
            | Plan::Window(Window { partition_by: keys, .. }) => {
                let columns = input.plan.columns();
                self.layout.fixes_shard(&input.plan, keys.iter().map(|&key| columns[key].clone()).collect())
            }
            _ => false,
        };
        if stays {
            return input.under(operator);
        }

        // The shards do what they can of it first.
        let mut first = operator.clone();
        match (&mut first, &mut operator) {
            (Plan::Aggregate(partial), Plan::Aggregate(merge)) => {
                partial.stage = AggregateStage::Partial;
                partial.having = None;
                merge.stage = AggregateStage::Merge;
            }
            (_, Plan::Sort { merge_only, .. }) => *merge_only = true,
            (Plan::LimitBy { offset, limit, .. } | Plan::Limit { offset, limit: Some(limit), .. }, _) => {
                *limit = limit.saturating_add(std::mem::take(offset));
            }
            (Plan::Distinct { .. }, _) => {}
            _ => return Placed::here(input.gathered()).under(operator),
        }
        Placed::here(self.with_sets(input.under(first)).gathered()).under(operator)
    }

    fn join(&mut self, mut join: Join, left: Plan, mut right: Plan) -> Placed {
        let mut left = self.place(left);
        // Otherwise every shard would give its own verdict on each right row.
        let splits = join.per_shard
            || (matches!(join.kind, JoinKind::Inner | JoinKind::Left) && join.strictness != Strictness::AnyOnce);
        if has_totals(&right) || (left.shards.len() > 1 && !splits) {
            left = Placed::here(left.gathered());
        }
        self.provide(&mut right, join.per_shard, &left.shards, &mut left.shipped, false);
        *join.right = right;
        left.under(Plan::Join(join))
    }

    /// Makes the top operator's sets available where it runs.
    fn with_sets(&mut self, mut placed: Placed) -> Placed {
        for_each_set(&mut placed.plan, &mut |set, per_shard| {
            self.provide(set, per_shard, &placed.shards, &mut placed.shipped, true)
        });
        placed
    }

    /// Rewrites a subplan so that an operator on `shards` can read it.
    fn provide(
        &mut self,
        plan: &mut Plan,
        per_shard: bool,
        shards: &[u32],
        shipped: &mut Vec<(u32, Plan)>,
        is_set: bool,
    ) {
        if per_shard && !shards.is_empty() && is_self_contained(plan) {
            return;
        }

        let types = plan.types();
        let mut placed = self.place(std::mem::take(plan));
        if shards.is_empty() {
            *plan = placed.gathered();
        } else if shards.len() == 1 && placed.shards == shards {
            shipped.append(&mut placed.shipped);
            *plan = placed.plan;
        } else {
            if is_set {
                placed = self.unary(Plan::Distinct { input: Box::default(), keys: (0..types.len()).collect() }, placed);
            }
            self.next_id += 1;
            shipped.push((self.next_id, placed.gathered()));
            *plan = Plan::Input { id: self.next_id, types };
        }
    }
}
