//! Builds the pipeline of a plan.

use std::sync::Arc;

use tally_plan::{Expr, Plan, ProjectionRead, Scan, SetSource};
use tally_types::{Block, Code, DataType, Error, Reservation, Result};

use crate::context::within;
use crate::{Evaluator, Pipeline, QueryContext, Stream, array_join, distinct, join, limit, map_blocks, sort, sources};

/// A table that goes to the shards with a fragment: the id of its `Plan::Input`, and its rows.
pub type ShippedTable = (u32, Vec<Block>);

/// The process that runs a plan, and supplies the rows that operators cannot make.
pub trait Host {
    /// Any subquery in the scan's filters has been run, and is a constant set.
    fn scan(&self, _scan: &Scan, _ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        Err(Error::internal("this process stores no tables"))
    }

    /// Runs a read whose input is `scan`, which is as [`scan`](Self::scan) gets it.
    fn read_projection(&self, _read: &ProjectionRead, _scan: &Scan, _ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        Err(Error::internal("this process stores no tables"))
    }

    /// The rows of a `Plan::Input`. May be asked for one id more than once.
    fn input(&self, id: u32, _ctx: &Arc<QueryContext>) -> Result<Vec<Stream>> {
        Err(Error::internal(format!("no input {id}")))
    }

    /// Starts `fragment` on each of the shards, and gives one stream for each, in the fragment's own order.
    ///
    /// The shards run it under `ctx.settings`, and what they report goes to [`QueryContext::add_progress`].
    fn gather(
        &self,
        _fragment: &Plan,
        _shards: &[u32],
        _tables: Vec<ShippedTable>,
        _ctx: &Arc<QueryContext>,
    ) -> Result<Vec<Stream>> {
        Err(Error::internal("this process reaches no shards"))
    }
}

/// The host of plans that read nothing but constants and numbers.
pub struct NoHost;

impl Host for NoHost {}

/// Opens a plan. Sets, shipped tables, the right sides of joins and the first phase of aggregations are computed
/// before this returns, so call it on a query thread; all other work happens as the streams are read.
pub fn execute(plan: Plan, host: &dyn Host, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    Executor { host }.open(plan, ctx, false)
}

/// Runs the subqueries of an expression's INs, leaving constant sets. Their memory is held by the reservation.
pub fn resolve_sets(expr: &mut Expr, host: &dyn Host, ctx: &Arc<QueryContext>, held: &mut Reservation) -> Result<()> {
    expr.visit_sets(&mut |set| {
        let SetSource::Query { plan, .. } = set else { return Ok(()) };
        let plan = std::mem::take(&mut **plan);
        let types = plan.types();
        let settings = &ctx.settings;

        let members = distinct::build(execute(plan, host, &ctx.for_subquery())?, &types, distinct::Use::Set, ctx);
        let blocks = sources::hold(members, ctx, held, |rows, bytes| {
            within(rows, settings.max_rows_in_set, "max_rows_in_set", Code::SET_SIZE_LIMIT_EXCEEDED)?;
            within(bytes, settings.max_bytes_in_set, "max_bytes_in_set", Code::SET_SIZE_LIMIT_EXCEEDED)
        })?;

        *set = SetSource::Constant(Arc::new(sources::concat(&types, &blocks.blocks)?.flatten()));
        Ok(())
    })
}

struct Executor<'a> {
    host: &'a dyn Host,
}

impl Executor<'_> {
    /// `under_limit` says that a LIMIT lies above, so that one here is a subquery's own.
    fn open(&self, mut plan: Plan, ctx: &Arc<QueryContext>, under_limit: bool) -> Result<Pipeline> {
        ctx.check()?;

        // Sets and shipped tables stay in memory for as long as the operator's streams do.
        let mut held = ctx.memory.reserve();
        for expr in plan.exprs_mut() {
            resolve_sets(expr, self.host, ctx, &mut held)?;
        }

        let pipeline = self.operator(plan, ctx, under_limit, &mut held)?;
        Ok(if held.bytes() == 0 { pipeline } else { sources::keep_alive(pipeline, held) })
    }

    /// Opens an input whose dropped rows would not have reached the outermost LIMIT one for one.
    fn open_inner(&self, plan: Plan, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
        self.open(plan, &ctx.for_subquery(), true)
    }

    fn operator(
        &self,
        plan: Plan,
        ctx: &Arc<QueryContext>,
        under_limit: bool,
        held: &mut Reservation,
    ) -> Result<Pipeline> {
        let settings = &ctx.settings;
        let input_types = plan.inputs().first().map_or_else(Vec::new, |input| input.types());
        match plan {
            Plan::Scan(scan) => self.host.scan(&scan, ctx).map(Pipeline::new),
            Plan::ProjectionRead(mut read) => {
                for filter in read.input.exprs_mut() {
                    resolve_sets(filter, self.host, ctx, held)?;
                }
                let Plan::Scan(scan) = std::mem::take(&mut *read.input) else {
                    return Err(Error::internal("a projection of something other than a table"));
                };
                self.host.read_projection(&read, &scan, ctx).map(Pipeline::new)
            }
            Plan::Values { blocks, .. } => Ok(sources::values(blocks, ctx)),
            Plan::Numbers { start, count } => Ok(sources::numbers(start, count, ctx)),
            Plan::Input { id, .. } => self.host.input(id, ctx).map(Pipeline::new),
            Plan::Gather(gather) => {
                let mut tables = Vec::new();
                for (id, plan) in gather.shipped {
                    tables.push((id, sources::shipment(self.open_inner(plan, ctx)?, ctx, held)?));
                }
                self.host.gather(&gather.fragment, &gather.shards, tables, ctx).map(Pipeline::new)
            }
            Plan::Filter { input, predicate } => {
                let predicate = Evaluator::new(&[predicate], settings)?;
                Ok(self.open_inner(*input, ctx)?.map_streams(|stream| {
                    let mut predicate = predicate.clone();
                    map_blocks(stream, move |block| Ok(block.filter(&predicate.filter_mask(&block)?)))
                }))
            }
            Plan::Project { input, exprs } => {
                Ok(project(self.open(*input, ctx, under_limit)?, Evaluator::new(&exprs, settings)?))
            }
            Plan::ArrayJoin { input, arrays, left } => {
                array_join::build(self.open_inner(*input, ctx)?, &arrays, left, ctx)
            }
            Plan::Aggregate(mut spec) => {
                let input =
                    std::mem::replace(&mut *spec.input, Plan::Values { types: input_types, blocks: Vec::new() });
                crate::aggregate::build(&spec, self.open_inner(input, ctx)?, ctx)
            }
            Plan::Join(mut spec) => {
                let mut left = std::mem::take(&mut *spec.left);
                let right = std::mem::take(&mut *spec.right);

                let right_types: Vec<DataType> = right.types();
                let table = join::RightSide::build(&spec, self.open_inner(right, ctx)?, &right_types, ctx)?;
                table.narrow_scan(&spec, &mut left);
                join::build(&spec, self.open_inner(left, ctx)?, &input_types, table, ctx)
            }
            Plan::Sort { input, keys, limit, merge_only } => {
                let input = self.open(*input, ctx, under_limit || limit.is_some())?;
                sort::build(input, &keys, limit, merge_only, ctx)
            }
            Plan::Window(mut spec) => {
                let input = self.open_inner(std::mem::take(&mut *spec.input), ctx)?;
                crate::window::build(spec, input, &input_types, ctx)
            }
            Plan::Fill(mut spec) => {
                let input = self.open_inner(std::mem::take(&mut *spec.input), ctx)?;
                crate::fill::build(spec, input, input_types, ctx)
            }
            Plan::Distinct { input, keys } => {
                Ok(distinct::build(self.open_inner(*input, ctx)?, &input_types, distinct::Use::Distinct(keys), ctx))
            }
            Plan::LimitBy { input, keys, offset, limit } => {
                let by = distinct::Use::LimitBy { keys, offset, limit };
                Ok(distinct::build(self.open_inner(*input, ctx)?, &input_types, by, ctx))
            }
            Plan::Limit { input, offset, limit, ties } => {
                let ctx = &if under_limit { ctx.for_subquery() } else { ctx.clone() };
                Ok(limit::build(self.open(*input, ctx, true)?, offset, limit, ties, ctx))
            }
            Plan::Fold { input, table, layout } => {
                let folder = crate::fold::Folder::new(&table, &layout, true)?;
                let rows = map_blocks(self.open_inner(*input, ctx)?.into_stream().0, |block| Ok(block.flatten()));
                Ok(Pipeline::new(vec![folder.fold_stream(rows)]))
            }
            Plan::Recursive(spec) => crate::recursive::build(spec, self.host, ctx),
            Plan::Union { inputs } => {
                Ok(sources::union(inputs.into_iter().map(|input| self.open_inner(input, ctx)).collect::<Result<_>>()?))
            }
            Plan::WithSettings { input, settings } => self.open(*input, &ctx.with_settings(settings), under_limit),
        }
    }
}

fn project(input: Pipeline, mut exprs: Evaluator) -> Pipeline {
    let mut output = input.map_streams(|stream| {
        let mut exprs = exprs.clone();
        map_blocks(stream, move |block| exprs.project(&block))
    });
    if let Some(totals) = output.totals.take() {
        output.totals = Some(Box::new(move || totals()?.map(|row| exprs.project(&row)).transpose()));
    }
    output
}
