//! Stages: queries that run before the one that holds them, and whose results are constants to it.
//!
//! A scalar subquery is one. The binder cannot run it, so it notes the stage, puts a placeholder in its place and goes
//! on, to find the other stages too. The caller runs them and binds again. That pass finds the results, so functions,
//! LIMIT, the indexes and the shards all get literals.
//!
//! A stage is known from pass to pass by its text, and by all that gives the text its meaning. So it runs once, however
//! often aliases and views repeat it.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::fmt::Write;
use std::rc::Rc;

use tally_plan::{Expr, Placeholder, Plan};
use tally_types::{Block, Column, DataType, Error, Result, Schema, Value, error};

use crate::Planned;
use crate::scope::Context;

/// A result is written into a plan, which is copied and sent to the shards.
const MOST_RESULT_BYTES: usize = 256 << 20;

/// A query whose result a binding needs.
pub struct Stage {
    pub id: StageId,
    /// Not yet prepared.
    pub plan: Plan,
}

/// Names a stage to [`Binding::supply`](crate::Binding::supply).
pub struct StageId {
    key: Key,
    schema: Schema,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    /// Numbers the settings and the WITH clauses around it.
    surroundings: usize,
    text: String,
}

/// What the binder learns of a stage.
#[derive(Clone)]
pub struct StageResult {
    pub schema: Schema,
    pub rows: StageRows,
}

#[derive(Clone)]
pub enum StageRows {
    Known(Rc<[Block]>),
    /// The stage has yet to run.
    Unknown(Placeholder),
}

/// The results that earlier passes asked for.
#[derive(Default)]
pub struct FinishedStages {
    results: HashMap<Key, Result<StageResult>>,
    surroundings: RefCell<HashMap<String, usize>>,
}

impl FinishedStages {
    pub fn insert(&mut self, StageId { key, schema }: StageId, result: Result<Vec<Block>>) {
        let result = result.and_then(within_size_limit);
        self.results.insert(key, result.map(|blocks| StageResult { schema, rows: StageRows::Known(blocks.into()) }));
    }
}

fn within_size_limit(blocks: Vec<Block>) -> Result<Vec<Block>> {
    if blocks.iter().flat_map(|block| &block.columns).map(Column::value_byte_size).sum::<usize>() > MOST_RESULT_BYTES {
        return Err(error!(
            MEMORY_LIMIT_EXCEEDED,
            "The result of a scalar subquery may take {MOST_RESULT_BYTES} bytes: use IN or a join"
        ));
    }
    Ok(blocks)
}

/// The stages that one pass met, and that have not run.
#[derive(Default)]
pub struct PendingStages {
    stages: RefCell<Vec<Pending>>,
    /// How often a placeholder was given out.
    unknown_uses: Cell<usize>,
    is_blocked: Cell<bool>,
}

struct Pending {
    stage: Stage,
    /// Whether it was bound without the result of another that has not run. The first one always is.
    is_ready: bool,
}

impl PendingStages {
    /// The stages that can run now.
    pub fn take_ready(&self) -> Vec<Stage> {
        let pending = self.stages.take();
        assert!(pending.first().is_none_or(|first| first.is_ready), "the first stage waits for no other");
        pending.into_iter().filter(|pending| pending.is_ready).map(|pending| pending.stage).collect()
    }

    pub fn take_plans(&self) -> Vec<Plan> {
        self.stages.take().into_iter().map(|pending| pending.stage.plan).collect()
    }

    /// Whether the pass met a place where only a stage's value would do.
    pub fn is_blocked(&self) -> bool {
        self.is_blocked.get()
    }

    /// Ends a pass that cannot go on without a stage's value. No user sees the error.
    pub fn block(&self) -> Error {
        self.is_blocked.set(true);
        Error::internal("the value of a stage is needed before it has run")
    }

    fn position(&self, key: &Key) -> Option<usize> {
        self.stages.borrow().iter().position(|pending| pending.stage.id.key == *key)
    }
}

impl Context<'_> {
    /// The result of the stage that `text` describes here. `plan` is called only if the stage is new.
    pub fn stage(&self, text: String, plan: &dyn Fn() -> Result<Planned>) -> Result<StageResult> {
        let key = self.stage_key(text);
        if let Some(finished) = self.memo.stages.results.get(&key) {
            return finished.clone();
        }

        let pending = &self.shared.stages;
        let position = match pending.position(&key) {
            Some(position) => position,
            None => {
                let uses_before = pending.unknown_uses.get();
                let reads_before = self.working_table_reads();
                let Planned { plan, schema } = plan()?;
                if self.working_table_reads() > reads_before {
                    return Err(error!(
                        NOT_IMPLEMENTED,
                        "A scalar subquery or EXISTS runs only once, so it cannot read the recursive query around it: \
                         use a join or a window function"
                    ));
                }
                let is_ready = pending.unknown_uses.get() == uses_before;

                let mut stages = pending.stages.borrow_mut();
                stages.push(Pending { stage: Stage { id: StageId { key, schema }, plan }, is_ready });
                stages.len() - 1
            }
        };

        pending.unknown_uses.update(|uses| uses + 1);
        let schema = pending.stages.borrow()[position].stage.id.schema.clone();
        Ok(StageResult { schema, rows: StageRows::Unknown(Placeholder::Stage(position + 1)) })
    }

    /// Whether this pass or an earlier one has planned the stage.
    pub fn has_stage(&self, text: String) -> bool {
        let key = self.stage_key(text);
        self.memo.stages.results.contains_key(&key) || self.shared.stages.position(&key).is_some()
    }

    fn stage_key(&self, text: String) -> Key {
        // Writing to a string cannot fail.
        let mut described = format!("{:?} {}", self.settings.changed(), self.shared.keeps_floats.get());
        for alias in &self.outer_aliases {
            _ = write!(described, "\n{alias}");
        }
        for cte in &self.ctes {
            _ = write!(described, "\n{:?} {} ({})", cte.name, cte.context.outer_aliases.len(), cte.query);
            if cte.context.settings != self.settings {
                _ = write!(described, " {:?}", cte.context.settings.changed());
            }
        }

        let mut known = self.memo.stages.surroundings.borrow_mut();
        let next = known.len();
        Key { surroundings: *known.entry(described).or_insert(next), text }
    }

    /// The value of an expression without columns, from a binder that wants constants.
    pub fn value_of(&self, expr: Expr) -> Result<(Value, DataType)> {
        if !expr.columns().is_empty() || crate::binder::needs_operator(&expr) {
            return Err(error!(BAD_ARGUMENTS, "A constant expression is needed here"));
        }
        if awaits_stage(&expr) {
            return Err(self.shared.stages.block());
        }

        let value = match expr.as_literal() {
            Some(value) => value.clone(),
            None => self.evaluate(&expr)?.value(0),
        };
        Ok((value, expr.data_type))
    }
}

/// Whether it reads the result of a stage that has not run.
pub fn awaits_stage(expr: &Expr) -> bool {
    expr.has_placeholder(&|placeholder| matches!(placeholder, Placeholder::Stage(_)))
}

pub fn rows_of(blocks: &[Block]) -> Vec<Vec<Value>> {
    blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))).collect()
}
