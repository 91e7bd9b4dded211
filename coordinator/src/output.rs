//! A statement's result on its way to the sink: limits, extremes and statistics.

use std::cmp::Ordering;
use std::sync::Arc;

use tally_exec::{Pipeline, QueryContext};
use tally_types::{Block, Column, DataType, Field, OverflowMode, Result, Schema, Settings, Value, bail};

use crate::request::{ResultHeader, Sink, Statistics};

/// Where a statement writes its result, if it has one.
pub(crate) struct Output<'a> {
    sink: &'a mut dyn Sink,
    format: String,
    ctx: &'a Arc<QueryContext>,
    statistics: &'a mut Statistics,
    is_started: bool,
}

impl<'a> Output<'a> {
    pub fn new(
        sink: &'a mut dyn Sink,
        format: String,
        ctx: &'a Arc<QueryContext>,
        statistics: &'a mut Statistics,
    ) -> Self {
        Output { sink, format, ctx, statistics, is_started: false }
    }

    /// Sends a small result whose columns are all strings.
    pub fn strings(&mut self, names: &[&str], rows: &[Vec<Value>]) -> Result<()> {
        self.rows(names.iter().map(|&name| Field::new(name, DataType::String)).collect(), rows)
    }

    /// Sends the one value that answers EXISTS.
    pub fn flag(&mut self, result: bool) -> Result<()> {
        self.rows(vec![Field::new("result", DataType::UInt8)], &[vec![result.into()]])
    }

    /// Sends a small result.
    pub fn rows(&mut self, schema: Schema, rows: &[Vec<Value>]) -> Result<()> {
        let block = Block::from_rows(&schema, rows);
        self.start(schema)?;
        self.block(block)
    }

    /// Runs a query, and sends its rows, totals and extremes.
    pub fn pipeline(&mut self, schema: Schema, pipeline: Pipeline, has_limit: bool) -> Result<()> {
        let settings = self.ctx.settings.clone();
        let (mut stream, totals) = pipeline.into_stream();

        // Most failures come before the first rows, and a client can be told of those in the plainest way.
        let first = stream.next().transpose()?;
        self.start(schema.clone())?;

        let mut extremes = None;
        for block in first.map(Ok).into_iter().chain(stream) {
            self.ctx.check()?;
            let mut block = block?;
            self.ctx.check_total_read()?;
            let is_over = self.apply_limits(&mut block)?;

            if settings.extremes && !block.is_empty() {
                let candidates: Vec<Block> = extremes.take().into_iter().chain([extremes_of(&block)]).collect();
                extremes = Some(extremes_of(&Block::concat(&candidates)?));
            }
            self.block(block)?;
            if is_over {
                return Ok(());
            }
        }

        self.ctx.check_total_read()?;

        if let Some(row) = totals.map(|totals| totals()).transpose()?.flatten() {
            self.sink.totals(row)?;
        }
        let before_limit = self.statistics.result_rows + self.ctx.progress.counts().cut_rows;
        self.statistics.rows_before_limit = has_limit.then_some(before_limit);
        if let Some(rows) = extremes {
            self.sink.extremes(rows)?;
        }
        Ok(())
    }

    /// Fails or cuts the block if it takes the result over a limit, and says whether it must be the last.
    fn apply_limits(&self, block: &mut Block) -> Result<bool> {
        let Settings { max_result_rows, max_result_bytes, result_overflow_mode, .. } = *self.ctx.settings;
        let throws = result_overflow_mode == OverflowMode::Throw;

        let room = max_result_rows.saturating_sub(self.statistics.result_rows);
        let is_too_long = max_result_rows > 0 && block.rows as u64 > room;
        if is_too_long && throws {
            bail!(TOO_MANY_ROWS_OR_BYTES, "The result is longer than max_result_rows, {max_result_rows}");
        } else if is_too_long {
            *block = block.slice(0..room as usize);
        }

        let is_too_large =
            max_result_bytes > 0 && self.statistics.result_bytes + block.byte_size() as u64 > max_result_bytes;
        if is_too_large && throws {
            bail!(TOO_MANY_ROWS_OR_BYTES, "The result is larger than max_result_bytes, {max_result_bytes}");
        }
        Ok(is_too_long || is_too_large)
    }

    /// Completes the statistics however the statement ended, and the result if it went well.
    pub fn finish(self, outcome: Result<()>) -> Result<()> {
        self.statistics.counts = self.ctx.progress.counts();
        self.statistics.elapsed = self.ctx.elapsed();
        self.statistics.peak_memory_bytes = self.ctx.memory.peak_bytes() as u64;

        outcome?;
        if self.is_started { self.sink.finish(self.statistics) } else { Ok(()) }
    }

    fn start(&mut self, schema: Schema) -> Result<()> {
        self.is_started = true;
        self.sink.start(&ResultHeader { schema, format: self.format.clone(), settings: self.ctx.settings.clone() })
    }

    fn block(&mut self, block: Block) -> Result<()> {
        if block.is_empty() {
            return Ok(());
        }
        self.statistics.result_rows += block.rows as u64;
        self.statistics.result_bytes += block.byte_size() as u64;
        self.sink.block(block)
    }
}

/// The minimums and the maximums of a block that has rows.
fn extremes_of(block: &Block) -> Block {
    Block::new(block.columns.iter().map(|column| column_extremes(&column.flatten())).collect(), 2)
}

/// NULL and NaN count only when there is nothing else. Each member of a tuple has its own extremes.
fn column_extremes(column: &Column) -> Column {
    if let Column::Tuple(tuple) = column {
        return Column::tuple(tuple.fields.iter().map(column_extremes).collect(), 2);
    }

    let is_nan = |row: usize| match column.split_nulls().1 {
        Column::F32(numbers) => numbers[row].is_nan(),
        Column::F64(numbers) => numbers[row].is_nan(),
        _ => false,
    };

    let rows = || (0..column.len()).filter(|&row| !column.is_null(row) && !is_nan(row));
    let order = |a: &usize, b: &usize| -> Ordering { column.compare(*a, column, *b) };
    let fallback = (0..column.len()).find(|&row| !column.is_null(row)).unwrap_or(0);
    column.take(&[rows().min_by(order), rows().max_by(order)].map(|row| row.unwrap_or(fallback) as u32))
}
