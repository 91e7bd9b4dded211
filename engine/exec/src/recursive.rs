//! WITH RECURSIVE: a step that runs over its own last rows until it gives none.

use std::sync::Arc;

use tally_plan::{Plan, Recursive, Scan};
use tally_types::{Block, Result, bail};

use crate::execute::ShippedTable;
use crate::{Host, Pipeline, QueryContext, Stream, execute, sources};

/// Runs every round before it returns, and holds all their rows.
pub fn build(spec: Recursive, host: &dyn Host, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    let inner = ctx.for_subquery();
    let mut held = ctx.memory.reserve();
    let mut round = |plan: Plan, host: &dyn Host| -> Result<Vec<Block>> {
        let mut own = ctx.memory.reserve();
        let mut blocks = sources::hold(execute(plan, host, &inner)?, ctx, &mut own, |_, _| Ok(()))?.blocks;
        blocks.retain(|block| !block.is_empty());

        let bytes = own.bytes();
        own.release();
        held.grow(bytes)?;
        Ok(blocks)
    };

    let mut all = Vec::new();
    let mut rows = 0;
    let mut last = round(*spec.anchor, host)?;
    for depth in 1.. {
        rows += last.iter().map(|block| block.rows as u64).sum::<u64>();
        all.extend(last.iter().cloned());
        if last.is_empty() || spec.limit.is_some_and(|limit| rows >= limit) {
            break;
        }

        let most = ctx.settings.max_recursive_cte_evaluation_depth;
        if depth >= most {
            bail!(TOO_DEEP_RECURSION, "WITH RECURSIVE has not ended within max_recursive_cte_evaluation_depth, {most}");
        }
        last = round((*spec.step).clone(), &WithWorkingTable { host, id: spec.working_table, blocks: last })?;
    }
    Ok(sources::keep_alive(sources::values(all, ctx), held))
}

/// A host with one more input: the rows of the last round.
struct WithWorkingTable<'a> {
    host: &'a dyn Host,
    id: u32,
    blocks: Vec<Block>,
}

impl Host for WithWorkingTable<'_> {
    fn scan(&self, scan: &Scan, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        self.host.scan(scan, ctx)
    }

    fn input(&self, id: u32, ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        if id == self.id { Ok(sources::values(self.blocks.clone(), ctx).streams) } else { self.host.input(id, ctx) }
    }

    fn gather(
        &self,
        fragment: &Plan,
        shards: &[u32],
        tables: Vec<ShippedTable>,
        ctx: &Arc<QueryContext>,
    ) -> Result<Vec<Stream>> {
        self.host.gather(fragment, shards, tables, ctx)
    }
}
