//! Window functions, over streams that are sorted by partition and order.
//!
//! Each block waits in a queue until the rows that its results depend on have been read, and then leaves with a column
//! for each call. The queue spills. Beside it, the keys and arguments are held in memory, but only for the rows that some
//! call can still reach: a few for `lag` or a running sum, and a whole partition for `sum(x) OVER (PARTITION BY k)`.

mod feeder;
mod frames;
mod queue;
mod ranking;
mod running;
mod sliding;
mod values;

use std::ops::Range;
use std::sync::Arc;

use frames::{Runs, View};
use queue::Queue;
use tally_plan::{FrameBound, FrameUnits, SortKey, Window, WindowCall, WindowFunction};
use tally_types::sort::SortOrder;
use tally_types::{Block, Column, DataType, Reservation, Result, bail};

use crate::fold::holds_floats;
use crate::{Pipeline, QueryContext, Stream, sort, stream_from};

/// Computes one call. It is given every row once, in order.
trait Kernel: Send {
    /// The rows that must be held to compute this one. Neither end moves back from one row to the next.
    fn reach(&self, view: &View, row: usize) -> Range<usize>;

    /// The results of the next rows.
    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column>;
}

fn kernel(call: &WindowCall, ctx: &Arc<QueryContext>) -> Result<Box<dyn Kernel>> {
    Ok(match &call.function {
        WindowFunction::Aggregate(signature) => {
            let function = tally_aggregates::resolve(signature)?;
            if call.frame.start == FrameBound::Unbounded {
                Box::new(running::Running::new(function, ctx)?)
            } else {
                Box::new(sliding::Sliding::new(function, ctx))
            }
        }
        WindowFunction::Rank => Box::new(ranking::Rank::default()),
        WindowFunction::DenseRank => Box::new(ranking::DenseRank::default()),
        WindowFunction::PercentRank => Box::new(ranking::Share(ranking::percent_rank)),
        WindowFunction::CumeDist => Box::new(ranking::Share(ranking::cume_dist)),
        WindowFunction::Ntile => Box::new(ranking::Ntile),
        WindowFunction::Value { origin, offset } => Box::new(values::OtherRow { origin: *origin, offset: *offset }),
    })
}

/// `types` are those of the input. If there are partitions, the input is read and sorted before this returns.
pub fn build(spec: Window, input: Pipeline, types: &[DataType], ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    let Pipeline { streams, totals } = input;
    let sorted = if spec.partition_by.is_empty() {
        vec![crate::interleave(streams)]
    } else {
        let ascending = |&column: &usize| SortKey { column, order: SortOrder::default(), collation: None };
        let keys: Vec<SortKey> = spec.partition_by.iter().map(ascending).chain(spec.order_by.clone()).collect();
        // Floats that sort as equal may hash differently.
        let spread_by: Vec<usize> =
            spec.partition_by.iter().copied().filter(|&column| !holds_floats(&types[column])).collect();
        sort::sort_partitions(streams, &spread_by, &keys, ctx)?
    };

    let sharers = sorted.len();
    let mut output = Pipeline::new(Vec::new());
    for stream in sorted {
        let mut lane = Lane::new(spec.clone(), stream, sharers, ctx)?;
        output.streams.push(stream_from(move || lane.next_block()));
    }

    // The totals row is a partition of its own.
    if let Some(totals) = totals {
        let ctx = ctx.clone();
        output.totals = Some(Box::new(move || {
            let Some(row) = totals()? else { return Ok(None) };
            Lane::new(spec, Box::new(std::iter::once(Ok(row))), 1, &ctx)?.next_block()
        }));
    }
    Ok(output)
}

/// The window functions of one sorted stream.
struct Lane {
    /// Its keys and arguments name the columns of `held`.
    spec: Window,
    /// The columns of the input that `held` has.
    operands: Vec<usize>,
    /// `None` once it has ended.
    input: Option<Stream>,
    queue: Queue,
    held: Block,
    reservation: Reservation,
    /// How many rows of the stream came before `held`.
    rows_dropped: u64,
    /// The row of `held` with which the queue starts.
    next_row: usize,
    /// These two have one item for each call.
    kernels: Vec<Box<dyn Kernel>>,
    views: Vec<View>,
    ctx: Arc<QueryContext>,
}

impl Lane {
    fn new(mut spec: Window, input: Stream, sharers: usize, ctx: &Arc<QueryContext>) -> Result<Self> {
        let mut operands: Vec<usize> = spec.columns_mut().into_iter().map(|column| *column).collect();
        operands.sort_unstable();
        operands.dedup();
        for column in spec.columns_mut() {
            *column = operands.partition_point(|known| known < column);
        }

        Ok(Lane {
            kernels: spec.calls.iter().map(|call| kernel(call, ctx)).collect::<Result<_>>()?,
            views: Vec::new(),
            spec,
            operands,
            input: Some(input),
            queue: Queue::new(sharers, ctx),
            held: Block::default(),
            reservation: ctx.memory.reserve(),
            rows_dropped: 0,
            next_row: 0,
            ctx: ctx.clone(),
        })
    }

    fn next_block(&mut self) -> Result<Option<Block>> {
        self.ctx.check()?;
        while self.input.is_some() && !self.is_ready() {
            self.read_more()?;
        }
        let Some(mut block) = self.queue.pop()? else { return Ok(None) };

        let rows = self.next_row..self.next_row + block.rows;
        for (kernel, view) in self.kernels.iter_mut().zip(&self.views) {
            block.columns.push(kernel.evaluate(view, rows.clone())?);
        }
        self.next_row = rows.end;
        Ok(Some(block))
    }

    /// Whether no row yet to come can change the results of the queue's first block.
    fn is_ready(&self) -> bool {
        let Some(rows) = self.queue.first_block_rows() else { return false };
        let end = self.next_row + rows;

        // Only a row beyond a reach shows that the reach has ended.
        let reaches = self.kernels.iter().zip(&self.views).map(|(kernel, view)| kernel.reach(view, end - 1));
        reaches.map(|reach| reach.end).fold(end, usize::max) < self.held.rows
    }

    /// Drops the rows that are out of reach, and reads at least as many as stay, which keeps the copying linear.
    fn read_more(&mut self) -> Result<()> {
        // The row before the next one stays too: it shows whether that one starts a partition.
        let reaches = self.kernels.iter().zip(&self.views).map(|(kernel, view)| kernel.reach(view, self.next_row));
        let first_kept = reaches.map(|reach| reach.start).fold(self.next_row.saturating_sub(1), usize::min);
        let kept = self.held.slice(first_kept..self.held.rows);
        self.rows_dropped += first_kept as u64;
        self.next_row -= first_kept;
        self.views.clear();

        let kept_rows = kept.rows;
        let mut new_rows = 0;
        let mut bytes = self.bytes_to_hold(&kept);
        let mut pieces = Vec::from_iter((kept_rows > 0).then_some(kept));
        while new_rows < kept_rows.max(1)
            && let Some(input) = &mut self.input
        {
            match input.next().transpose()? {
                Some(block) if block.is_empty() => {}
                Some(block) => {
                    let piece = block.project(&self.operands)?;
                    new_rows += piece.rows;
                    bytes += self.bytes_to_hold(&piece);
                    self.reserve(bytes)?;
                    pieces.push(piece);
                    self.queue.push(block)?;
                }
                None => self.input = None,
            }
        }

        if kept_rows + new_rows > u32::MAX as usize {
            bail!(TOO_MANY_ROWS, "A window's frame may span at most {} rows", u32::MAX);
        }
        if !pieces.is_empty() {
            self.held = Block::concat(&pieces)?;
            self.views = self.views_of_held()?;
        }
        Ok(())
    }

    /// The keys and arguments of these rows, and at most what the views add to them.
    fn bytes_to_hold(&self, rows: &Block) -> usize {
        let has_keys = !self.spec.partition_by.is_empty() || !self.spec.order_by.is_empty();
        let mut row_bytes = if has_keys { Runs::BYTES_PER_ROW } else { 0 };
        for call in &self.spec.calls {
            row_bytes += View::bytes_per_row(call);
        }
        rows.columns.iter().map(Column::flat_byte_size).sum::<usize>() + row_bytes * rows.rows
    }

    /// The queue gives way, since it can wait on disk.
    fn reserve(&mut self, bytes: usize) -> Result<()> {
        if self.reservation.resize(bytes).is_ok() {
            return Ok(());
        }
        self.queue.spill()?;
        self.reservation.resize(bytes).map_err(|error| error.context("Cannot hold the rows of a window's frame"))
    }

    fn views_of_held(&self) -> Result<Vec<View>> {
        let runs_by = |order_keys: usize| -> Result<Arc<Runs>> {
            let order = self.spec.order_by[..order_keys].iter().map(|key| key.column);
            let keys: Vec<usize> = self.spec.partition_by.iter().copied().chain(order).collect();
            Ok(Arc::new(Runs::new(&self.held.project(&keys)?)))
        };

        // By the number of order keys. With none, the runs are the partitions.
        let partitions = runs_by(0)?;
        let mut known = vec![None; self.spec.order_by.len() + 1];
        known[0] = Some(partitions.clone());

        let mut views = Vec::new();
        for call in &self.spec.calls {
            let peers = match &mut known[call.order_keys] {
                _ if call.frame.units == FrameUnits::Rows => None,
                Some(peers) => Some(peers.clone()),
                unknown => Some(unknown.insert(runs_by(call.order_keys)?).clone()),
            };
            let key = self.spec.order_by.first();
            views.push(View::new(call, key, &self.held, self.rows_dropped, partitions.clone(), peers)?);
        }
        Ok(views)
    }
}
