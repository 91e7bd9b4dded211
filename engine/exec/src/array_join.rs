//! ARRAY JOIN: one row for each element.

use std::sync::Arc;

use tally_plan::Expr;
use tally_types::{Block, Column, DataType, Result};

use crate::evaluator::unfold;
use crate::sources::{default_row, pieces};
use crate::{Evaluator, Pipeline, QueryContext, Stream, lazy};

/// Appends a column of elements for each array. With `left`, a row whose arrays are empty stays, with defaults.
pub fn build(input: Pipeline, arrays: &[Expr], left: bool, ctx: &Arc<QueryContext>) -> Result<Pipeline> {
    let element_types: Vec<DataType> = arrays.iter().filter_map(|array| array.data_type.element()).collect();
    let unfolder = Unfolder {
        arrays: Evaluator::new(arrays, &ctx.settings)?,
        defaults: default_row(&element_types),
        left,
        ctx: ctx.clone(),
    };

    let mut output = input.map_streams(|stream| {
        let mut unfolder = unfolder.clone();
        Box::new(stream.flat_map(move |block| {
            let unfolded = block.and_then(|block| unfolder.unfold(block));
            lazy(|| unfolded)
        }))
    });

    // The totals row has no elements, and takes defaults.
    if let Some(totals) = output.totals.take() {
        let widen = move |row: Block| Block::new([row.columns, unfolder.defaults.columns].concat(), 1);
        output.totals = Some(Box::new(move || Ok(totals()?.map(widen))));
    }
    Ok(output)
}

#[derive(Clone)]
struct Unfolder {
    arrays: Evaluator,
    /// One row, with a default for each array's element.
    defaults: Block,
    left: bool,
    ctx: Arc<QueryContext>,
}

impl Unfolder {
    /// The other columns are repeated a batch at a time, since long arrays multiply them.
    fn unfold(&mut self, block: Block) -> Result<Stream> {
        let (shape, elements) = unfold(&self.arrays.evaluate(&block)?)?;
        let mut elements = Block::from_columns(elements);
        let mut owners = shape.element_rows();

        // LEFT ARRAY JOIN gives each empty array one element: the defaults, which go after the real elements.
        if self.left && shape.ranges().any(|range| range.is_empty()) {
            let filler = elements.rows..elements.rows + 1;
            let picks = shape.ranges().map(|range| if range.is_empty() { filler.clone() } else { range });
            let pairs = picks.zip(0u32..).flat_map(|(range, row)| range.map(move |element| (element as u32, row)));
            let (picked, rows): (Vec<u32>, Vec<u32>) = pairs.unzip();
            elements = Block::concat(&[elements, self.defaults.clone()])?.take(&picked);
            owners = rows;
        }

        let ctx = self.ctx.clone();
        let rows = block.batch_rows(ctx.settings.block_rows());
        let block = Block::new(block.columns.iter().map(Column::for_repeating).collect(), block.rows);
        Ok(Box::new(pieces(elements, rows).enumerate().map(move |(index, piece)| {
            ctx.check()?;
            let repeated: Vec<Column> = block.take(&owners[index * rows..][..piece.rows]).columns;
            Ok(Block::new([repeated, piece.columns].concat(), piece.rows))
        })))
    }
}
