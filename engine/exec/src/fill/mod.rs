//! ORDER BY ... WITH FILL. It holds one block of its input, and gives a block at a time however long a gap is.

mod cursor;

use std::sync::Arc;

use cursor::Cursor;
use tally_plan::{Expr, Fill};
use tally_types::{Block, Column, ColumnBuilder, DataType, Result, Value};

use crate::{Evaluator, Pipeline, QueryContext, Stream, stream_from};

/// A block ends early once the rows added to it take this much.
const MOST_ADDED_BYTES: usize = 16 << 20;

/// `types` are those of the input.
pub fn build(spec: Fill, input: Pipeline, types: Vec<DataType>, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    let (stream, totals) = input.into_stream();
    let interpolated: Vec<Expr> = spec.interpolate.iter().map(|(_, value)| value.clone()).collect();
    let defaults: Vec<Value> = types.iter().map(DataType::default_value).collect();

    let mut filler = Filler {
        cursor: Cursor::new(&spec.keys, &types, ctx)?,
        interpolator: Evaluator::new(&interpolated, &ctx.settings)?,
        input: Some(stream),
        block: Block::default(),
        next_row: 0,
        prefix: None,
        previous: defaults.clone(),
        defaults,
        spec,
        types,
        ctx: ctx.clone(),
    };
    Ok(Pipeline { streams: vec![stream_from(move || filler.next_block())], totals })
}

struct Filler {
    spec: Fill,
    types: Vec<DataType>,
    defaults: Vec<Value>,
    cursor: Cursor,
    interpolator: Evaluator,
    /// `None` once it has ended.
    input: Option<Stream>,
    block: Block,
    next_row: usize,
    /// The prefix of the run of rows that is being filled. `None` before the first row.
    prefix: Option<Vec<Value>>,
    /// The last row given. It is kept up only if something is interpolated.
    previous: Vec<Value>,
    ctx: Arc<QueryContext>,
}

impl Filler {
    fn next_block(&mut self) -> Result<Option<Block>> {
        self.ctx.check()?;
        while self.next_row == self.block.rows
            && let Some(input) = &mut self.input
        {
            match input.next().transpose()? {
                Some(block) => {
                    self.block = block;
                    self.next_row = 0;
                }
                None => self.input = None,
            }
        }

        let first_row = self.next_row;
        let mut added: Vec<ColumnBuilder> = self.types.iter().map(ColumnBuilder::new).collect();
        let mut is_added = Vec::new();
        while is_added.len() < self.ctx.settings.block_rows() {
            let has_row = self.next_row < self.block.rows;
            if !has_row && self.input.is_some() {
                break;
            }

            if self.find_gap(has_row)? {
                self.add_row(&mut added)?;
                is_added.push(true);
                if added.iter().map(ColumnBuilder::byte_size).sum::<usize>() > MOST_ADDED_BYTES {
                    break;
                }
            } else if has_row {
                self.pass_row()?;
                is_added.push(false);
            } else {
                break;
            }
        }

        if is_added.is_empty() {
            return Ok(None);
        }
        let added = Block::from_columns(added.into_iter().map(ColumnBuilder::finish).collect());
        weave(self.block.slice(first_row..self.next_row), added, &is_added).map(Some)
    }

    fn next_values(&self, columns: impl Iterator<Item = usize>) -> Vec<Value> {
        columns.map(|column| self.block.columns[column].value(self.next_row)).collect()
    }

    fn next_keys(&self) -> Vec<Value> {
        self.next_values(self.spec.keys.iter().map(|key| key.column))
    }

    /// Moves the cursor to the next row that is missing before the input's next row, or before its end.
    fn find_gap(&mut self, has_row: bool) -> Result<bool> {
        if !has_row {
            return self.cursor.advance(None);
        }

        let prefix = self.next_values(self.spec.prefix.iter().copied());
        if self.prefix.as_ref().is_some_and(|current| *current != prefix) {
            if self.cursor.advance(None)? {
                return Ok(true);
            }
            self.cursor.restart();
        }
        self.prefix = Some(prefix);

        let keys = self.next_keys();
        self.cursor.advance(Some(&keys))
    }

    fn pass_row(&mut self) -> Result<()> {
        if self.spec.keys.iter().any(|key| key.staleness.is_some()) {
            let keys = self.next_keys();
            self.cursor.refresh(&keys)?;
        }
        if !self.spec.interpolate.is_empty() {
            self.previous = self.block.row(self.next_row);
        }
        self.next_row += 1;
        Ok(())
    }

    /// Adds the row at the cursor.
    fn add_row(&mut self, added: &mut [ColumnBuilder]) -> Result<()> {
        let mut row = self.defaults.clone();
        for (&column, value) in self.spec.prefix.iter().zip(self.prefix.iter().flatten()) {
            row[column] = value.clone();
        }
        for (key, value) in self.spec.keys.iter().zip(self.cursor.position()) {
            if let Some(value) = value {
                row[key.column] = value.clone();
            }
        }

        let interpolated = self.interpolate()?;
        for ((column, _), value) in self.spec.interpolate.iter().zip(interpolated) {
            row[*column] = value;
        }

        for (builder, value) in added.iter_mut().zip(&row) {
            builder.push_value(value);
        }
        self.previous = row;
        Ok(())
    }

    fn interpolate(&mut self) -> Result<Vec<Value>> {
        // Most often values are only repeated, which needs no evaluator.
        let repeated = |(_, value): &(usize, Expr)| Some(self.previous[value.as_column()?].clone());
        if let Some(values) = self.spec.interpolate.iter().map(repeated).collect::<Option<Vec<Value>>>() {
            return Ok(values);
        }

        let columns =
            self.types.iter().zip(&self.previous).map(|(data_type, value)| Column::from_values(data_type, [value]));
        Ok(self.interpolator.project(&Block::new(columns.collect(), 1))?.row(0))
    }
}

/// The rows of two blocks, each in its own order, as `is_added` alternates between them.
fn weave(passed: Block, added: Block, is_added: &[bool]) -> Result<Block> {
    if added.is_empty() {
        return Ok(passed);
    }
    if passed.is_empty() {
        return Ok(added);
    }

    let mut next = [0, passed.rows as u32];
    let mut order = Vec::with_capacity(is_added.len());
    for &is_added in is_added {
        order.push(next[usize::from(is_added)]);
        next[usize::from(is_added)] += 1;
    }
    Ok(Block::concat(&[passed, added])?.take(&order))
}
