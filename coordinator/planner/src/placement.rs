//! What follows from where a table's rows lie: which shards to ask, and what each can finish alone.

use std::collections::BTreeSet;

use tally_exec::Evaluator;
use tally_exec::fold::{final_key, follows_from};
use tally_plan::{ColumnId, Expr, ExprKind, MergeRule, Placement, Plan, Scan, SetSource};
use tally_plan::{TableId, TableSchema};
use tally_types::key::hash_rows;
use tally_types::{Block, Column, DataType, Settings, Value};

/// Beyond this many keys, a filter is likely to reach every shard anyway.
const MOST_KEYS: usize = 1024;

/// The cluster that a plan is to run on.
#[derive(Clone, Copy)]
pub struct Layout<'a> {
    /// Counted from 1.
    pub shard_count: u32,
    pub settings: &'a Settings,
    /// Whether every row of a table lies where its placement says. It is asked only when the answer matters.
    pub is_placed: &'a dyn Fn(TableId) -> bool,
}

impl Layout<'_> {
    /// The shards that can hold rows of a scan. There is always one.
    pub(crate) fn shards_of(&self, scan: &Scan) -> Vec<u32> {
        let on_first = scan.table.placement == Placement::FirstShard || self.shard_count == 1;
        if let Some(shard) = on_first.then_some(1).or(scan.shard) {
            return vec![shard];
        }
        match self.shards_by_key(scan).filter(|shards| shards.len() < self.shard_count as usize) {
            Some(shards) if (self.is_placed)(scan.table.id) => shards.into_iter().collect(),
            _ => (1..=self.shard_count).collect(),
        }
    }

    /// The shards of all the keys that the filters allow, if they allow only a few.
    fn shards_by_key(&self, scan: &Scan) -> Option<BTreeSet<u32>> {
        let mut key = lasting_key(&scan.table)?.to_vec();
        let ids: Vec<ColumnId> = key.iter().flat_map(Expr::columns).collect::<BTreeSet<_>>().into_iter().collect();

        // A shard whose rows all fail the filter may still have those that replace the rows of another.
        let folds = scan.is_final && scan.table.merge_rule != MergeRule::KeepAll;
        let filter = scan.filter.as_ref().filter(|_| !folds || self.places_by_final_key(&scan.table));
        let conditions: Vec<&Expr> = scan.prewhere.iter().chain(filter).flat_map(Expr::conjuncts).collect();

        let mut rows = vec![Vec::new()];
        for &id in &ids {
            let allowed =
                conditions.iter().filter_map(|condition| allowed_values(condition, id)).min_by_key(Vec::len)?;
            if allowed.is_empty() || rows.len() * allowed.len() > MOST_KEYS {
                return None;
            }
            let extend = |row: &Vec<Value>| {
                allowed.iter().map(|value| [&row[..], std::slice::from_ref(value)].concat()).collect::<Vec<_>>()
            };
            rows = rows.iter().flat_map(extend).collect();
        }

        let column = |(index, &id)| {
            Column::from_values(&scan.table.type_of(id), rows.iter().map(|row: &Vec<Value>| &row[index]))
        };
        let block = Block::new(ids.iter().enumerate().map(column).collect(), rows.len());
        key.iter_mut().for_each(|member| member.renumber(&|id| ids.partition_point(|&known| known < id)));
        let values = Evaluator::new(&key, &Settings::default()).and_then(|mut key| key.evaluate(&block)).ok()?;
        Some(
            hash_rows(&values, block.rows)
                .into_iter()
                .map(|hash| Placement::shard_of(hash, self.shard_count))
                .collect(),
        )
    }

    /// Whether the table's placement sends the rows that FINAL folds together to one shard.
    fn places_by_final_key(&self, table: &TableSchema) -> bool {
        let key = final_key(table, self.settings);
        // A float's hash is the same for 0 and -0, but not inside another type.
        let is_bare_float = |member: &Expr| member.data_type.plain().is_float() && key.contains(member);
        lasting_key(table)
            .is_some_and(|members| members.iter().all(|member| follows_from(member, &key) || is_bare_float(member)))
    }

    /// Whether each shard can finish a FINAL alone.
    pub(crate) fn has_whole_keys_on_each_shard(&self, table: &TableSchema) -> bool {
        self.places_by_final_key(table) && (self.is_placed)(table.id)
    }

    /// Whether the rows of a shard's plan that are equal in `exprs` all lie on one shard.
    pub(crate) fn fixes_shard(&self, plan: &Plan, exprs: Vec<Expr>) -> bool {
        plan.trace_to_table(exprs).is_some_and(|(table, exprs)| self.is_fixed_by(table, &exprs))
    }

    /// The placement of a shard's plan: output columns whose values decide a row's shard, none of them to spare.
    pub(crate) fn placing_columns(&self, plan: &Plan) -> Option<Vec<usize>> {
        let mut needed = plan.columns();
        if needed.is_empty() || !self.fixes_shard(plan, needed.clone()) {
            return None;
        }

        for position in (0..needed.len()).rev() {
            let column = needed.remove(position);
            if !self.fixes_shard(plan, needed.clone()) {
                needed.insert(position, column);
            }
        }
        Some(needed.iter().filter_map(Expr::as_column).collect())
    }

    /// The same for the rows of a table, with `exprs` over column ids.
    fn is_fixed_by(&self, table: &TableSchema, exprs: &[Expr]) -> bool {
        let whole_columns: BTreeSet<ColumnId> = exprs.iter().filter_map(Expr::as_column).collect();
        let follows = |member: &Expr| exprs.contains(member) || member.columns().is_subset(&whole_columns);
        lasting_key(table).is_some_and(|key| key.iter().all(follows)) && (self.is_placed)(table.id)
    }
}

/// The key that places a table's rows, unless a merge could change its value in a row.
fn lasting_key(table: &TableSchema) -> Option<&[Expr]> {
    let Placement::Hash(key) = &table.placement else { return None };
    if table.ttl.as_ref().is_some_and(|ttl| key.iter().any(|member| ttl.changes(member))) {
        return None;
    }
    let kept: BTreeSet<ColumnId> = table.order_by.iter().chain(&table.partition_by).flat_map(Expr::columns).collect();
    let is_kept = |member: &Expr| member.columns().is_subset(&kept);
    (!matches!(table.merge_rule, MergeRule::Fold(_)) || key.iter().all(is_kept)).then_some(key)
}

/// The values that `column = constant` or `column IN (constants)` leaves to a column, where equal means identical.
fn allowed_values(condition: &Expr, id: ColumnId) -> Option<Vec<Value>> {
    let (column, values): (&Expr, Vec<Value>) = match (&condition.kind, condition.as_call()) {
        (_, Some(("equals", [left, right]))) => {
            let (column, constant) = if left.as_column().is_some() { (left, right) } else { (right, left) };
            let (own, other) = (column.data_type.base(), constant.data_type.base());
            (
                column,
                vec![constant.as_literal().filter(|_| own == other || own.is_integer() && other.is_integer())?.clone()],
            )
        }
        (ExprKind::In { keys, set: SetSource::Constant(set), negated: false, .. }, _)
            if keys.len() == 1 && set.rows <= MOST_KEYS =>
        {
            (&keys[0], set.columns.first()?.values().collect())
        }
        _ => return None,
    };
    let data_type = column.data_type.base();
    let fits = |value: &Value| match data_type.integer_range() {
        Some(range) => value.as_int().is_some_and(|number| range.contains(&number)),
        None => matches!(data_type, DataType::String | DataType::Uuid | DataType::Ipv6) && !value.is_null(),
    };
    (column.as_column() == Some(id) && values.iter().all(fits)).then_some(values)
}
