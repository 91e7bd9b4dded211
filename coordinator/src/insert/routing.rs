//! Which shard each row goes to.
//!
//! An insert that ended half done is completed by a retry, of which the shards that have their rows drop their share.
//! So a row's shard must follow from the insert's data alone: nothing here may be random, or change between releases.

use std::collections::BTreeSet;

use tally_exec::Evaluator;
use tally_plan::{ColumnId, Expr, Placement, TableSchema};
use tally_sql::ast;
use tally_types::key::{hash_rows, mix};
use tally_types::{Block, DataType, Result, Settings, bail};

use super::{BATCH_ROWS, Batch, Digest};
use crate::environment::Environment;
use crate::query::QueryRunner;
use crate::syntax::is_volatile;
use crate::table::{Binder, Kind, Scope, Table};

pub(super) struct Router {
    rule: Rule,
    shard_count: u32,
    /// Whether rows go where the table's own `Placement::Hash` puts them.
    pub is_placed: bool,
}

/// How a row gets the number that picks its shard.
pub(super) enum Rule {
    /// All rows go where this number does.
    Together(u64),
    Hash(Evaluator),
    /// The key of a Distributed table, modulo the number of shards.
    Remainder(Evaluator),
    /// Runs of rows take turns, counted from this row number.
    Turns(u64),
    /// By a hash of the row as it was given.
    Content,
}

/// The rule for rows that no key places. `whole` is the digest of an insert that is one batch.
pub(super) fn keyless(head: &[Batch], whole: Option<&Digest>, is_ordered: bool) -> Rule {
    match (whole, head.first()) {
        (Some(digest), _) => Rule::Together(mix(digest.short())),
        (None, Some(first)) if is_ordered => {
            let start = hash_rows(&first.block.slice(0..1).columns, 1)[0] % (1 << 16);
            Rule::Turns(start * BATCH_ROWS as u64)
        }
        _ => Rule::Content,
    }
}

impl Router {
    /// `passed` are the tables before the `stored` one. A retry would give other values to the `unsteady` columns.
    pub fn new(
        env: &Environment,
        passed: &[Table],
        stored: &Table,
        shard_count: u32,
        unsteady: &BTreeSet<ColumnId>,
        keyless: Rule,
    ) -> Result<Router> {
        let schema = stored.schema()?;
        let is_steady = |expr: &Expr| expr.columns().is_disjoint(unsteady);
        let distributed_key = passed
            .iter()
            .find(|table| table.kind() == Kind::Distributed)
            .and_then(|table| Some((table, sharding_key(table)?)));

        let (rule, is_placed) = match (&schema.placement, env.only_shard()?, distributed_key) {
            (Placement::FirstShard, Some(2..), _) => bail!(BAD_ARGUMENTS, "Table {} lives on shard 1", stored.name()),
            (Placement::FirstShard, ..) => (Rule::Together(0), false),
            (placement, ..) if shard_count == 1 => (Rule::Together(0), matches!(placement, Placement::Hash(_))),
            (_, Some(shard), _) => (Rule::Together(u64::from(shard) - 1), false),
            (_, None, Some((_, key))) if is_volatile(key) => (Rule::Content, false),
            (_, None, Some((distributed, key))) => {
                match bind_sharding_key(&QueryRunner::new(env), distributed, stored, key)? {
                    key if is_steady(&key) => (Rule::Remainder(evaluator(schema, vec![key])?), false),
                    _ => (keyless, false),
                }
            }
            (Placement::Hash(key), ..) => {
                match key.iter().filter(|member| is_steady(member)).cloned().collect::<Vec<_>>() {
                    steady if steady.is_empty() && !key.is_empty() => (keyless, false),
                    steady => (Rule::Hash(evaluator(schema, steady)?), key.iter().all(is_steady)),
                }
            }
            (Placement::Spread, ..) => (keyless, false),
        };
        Ok(Router { rule, shard_count, is_placed })
    }

    /// Each shard's share of the whole `rows`, which were made from the `given` ones.
    pub fn split(&mut self, given: &Block, rows: Block) -> Result<Vec<(u32, Block)>> {
        let numbers = match &mut self.rule {
            Rule::Together(number) => return Ok(vec![(Placement::shard_of(*number, self.shard_count), rows)]),
            Rule::Hash(key) => hash_rows(&key.evaluate(&rows)?, rows.rows),
            Rule::Remainder(key) => key.project(&rows)?.column(0)?.flatten().numbers::<u64>()?.to_vec(),
            Rule::Content => hash_rows(&given.columns, given.rows),
            Rule::Turns(next) => {
                let first = std::mem::replace(next, *next + rows.rows as u64);
                (first..*next).map(|row| row / BATCH_ROWS as u64).collect()
            }
        };

        let mut chosen = vec![Vec::new(); self.shard_count as usize];
        for (number, row) in numbers.into_iter().zip(0u32..) {
            chosen[Placement::shard_of(number, self.shard_count) as usize - 1].push(row);
        }

        let mut shares = Vec::new();
        for (shard, chosen) in (1u32..).zip(&chosen) {
            if chosen.is_empty() {
                continue;
            }
            let share = if chosen.len() == rows.rows { rows.clone() } else { rows.take(chosen) };
            shares.push((shard, share));
        }
        Ok(shares)
    }
}

fn sharding_key(distributed: &Table) -> Option<&ast::Expr> {
    distributed.create.engine.as_ref()?.args.get(3)
}

fn bind_sharding_key(binder: &impl Binder, distributed: &Table, stored: &Table, key: &ast::Expr) -> Result<Expr> {
    let scope =
        Scope::new(&binder.under(&stored.shared_settings())?, &stored.create.columns, &stored.schema()?.columns)?;
    let bound = scope.bind(&binder.under(&distributed.shared_settings())?, key)?;
    if !bound.data_type.plain().is_integer() {
        bail!(TYPE_MISMATCH, "The sharding key {key} must be an integer, such as cityHash64({key})");
    }
    Ok(bound.cast(&DataType::UInt64))
}

/// Evaluates expressions over column ids on whole rows, as a shard would: whatever the session's settings.
fn evaluator(schema: &TableSchema, mut exprs: Vec<Expr>) -> Result<Evaluator> {
    for expr in &mut exprs {
        expr.renumber(&|id| schema.position(id).unwrap_or_default());
    }
    Evaluator::new(&exprs, &Settings::default())
}
