//! Folding rows into stored states within a bounded room, for projections.

use std::sync::Arc;

use tally_plan::{AggregateCall, Expr};
use tally_types::{Block, Reservation, Result};

use super::passes::position;
use super::table::{BlockKind, GroupTable, Input, Shape};
use crate::{Evaluator, QueryContext, Stream, stream_from};

/// The groups are given up when they take this much. Whoever reads them merges the repeated ones.
const MOST_BYTES: usize = 32 << 20;

/// Aggregates rows to blocks of keys and `AggregateFunction` values. It never spills, and never fails for want of
/// memory: it hands over its groups early, so a key may come in several blocks.
pub struct StateBuilder {
    evaluator: Evaluator,
    shape: Shape,
    table: GroupTable,
    /// For the stored form of the groups, and one copy of that.
    headroom: Reservation,
    ctx: Arc<QueryContext>,
}

impl StateBuilder {
    /// The keys and the arguments are over the positions of the blocks to come.
    pub fn new(keys: &[Expr], calls: &[AggregateCall], ctx: &Arc<QueryContext>) -> Result<StateBuilder> {
        let mut exprs = keys.to_vec();
        let key_types = keys.iter().map(|key| key.data_type.clone()).collect();
        let mut shape = Shape { key_types, functions: Vec::new(), inputs: Vec::new() };
        for call in calls {
            shape.functions.push(tally_aggregates::resolve(&call.signature)?);
            shape.inputs.push(Input::Arguments(call.args.iter().map(|arg| position(&mut exprs, arg)).collect()));
        }

        Ok(StateBuilder {
            evaluator: Evaluator::new(&exprs, &ctx.settings)?,
            table: GroupTable::new(&shape, ctx),
            shape,
            headroom: ctx.memory.reserve(),
            ctx: ctx.clone(),
        })
    }

    /// Adds a batch of rows, and gives the groups so far if there is no room for more.
    pub fn push(&mut self, rows: &Block) -> Result<Option<Block>> {
        if rows.is_empty() {
            return Ok(None);
        }
        self.table.add(BlockKind::Rows, &self.evaluator.project(rows)?)?;

        let bytes = self.table.byte_size();
        let has_room = self.headroom.resize(2 * bytes).is_ok() && self.table.reserve().is_ok() && bytes < MOST_BYTES;
        if has_room { Ok(None) } else { self.take() }
    }

    /// The groups so far, if there are any, leaving none.
    pub fn take(&mut self) -> Result<Option<Block>> {
        if self.table.len() == 0 {
            return Ok(None);
        }

        let mut groups = std::mem::replace(&mut self.table, GroupTable::new(&self.shape, &self.ctx)).take()?;
        for (states, function) in groups.columns[self.shape.key_types.len()..].iter_mut().zip(&self.shape.functions) {
            *states = function.serialize(&states.flatten());
        }
        Ok(Some(groups))
    }

    /// The groups of a whole stream.
    pub fn fold_stream(mut self, rows: Stream) -> Stream {
        let mut rows = rows.fuse();
        stream_from(move || {
            for block in rows.by_ref() {
                if let Some(groups) = self.push(&block?)? {
                    return Ok(Some(groups));
                }
            }
            self.take()
        })
    }
}
