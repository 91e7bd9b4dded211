//! Aggregates over frames whose start moves.
//!
//! A narrow frame is aggregated from its rows. A wide one is merged from the nodes of a segment tree over the held rows,
//! so it takes a number of merges that grows only with the logarithm of its width.

use std::ops::Range;
use std::sync::Arc;

use tally_aggregates::AggregateFunction;
use tally_types::{Column, Reservation, Result};

use super::Kernel;
use super::feeder::{Feeder, Source, Span};
use super::frames::View;
use crate::QueryContext;

/// How many rows or nodes a node of the tree covers.
const FANOUT: usize = 4;
/// Frames up to this wide do without the tree.
const NARROW_ROWS: usize = 32;
/// How many states are built at once.
const BATCH_STATES: usize = 2048;
/// Where a state may grow with its rows, how many rows the frames of one batch may have together.
const BATCH_FRAME_ROWS: usize = 1 << 18;

pub struct Sliding {
    feeder: Feeder,
    /// `tree[0]` has the state of each [`FANOUT`] rows, and each next level that of as many nodes. Levels are built when
    /// a frame first needs them.
    tree: Vec<Column>,
    /// The place in the stream and the number of the rows under the tree.
    tree_covers: (u64, usize),
    tree_held: Reservation,
}

/// The pieces of a batch of frames that lie on one level, the rows being level 0.
#[derive(Default)]
struct Level {
    /// Those before the pieces of higher levels, and those after.
    leading: Vec<Span>,
    trailing: Vec<Span>,
}

impl Sliding {
    pub fn new(function: AggregateFunction, ctx: &Arc<QueryContext>) -> Self {
        Sliding {
            feeder: Feeder::new(function, ctx),
            tree: Vec::new(),
            tree_covers: (0, 0),
            tree_held: ctx.memory.reserve(),
        }
    }

    fn add_tree_level(&mut self, view: &View) -> Result<()> {
        let below = self.tree.last().cloned();
        let source = below.as_ref().map_or(Source::Rows(&view.args), Source::States);
        let nodes = below.as_ref().map_or(view.rows, Column::len) / FANOUT;

        let mut pieces = Vec::new();
        for first in (0..nodes).step_by(BATCH_STATES) {
            let batch = first..nodes.min(first + BATCH_STATES);
            let spans: Vec<Span> =
                batch.zip(0..).map(|(node, group)| (group, node * FANOUT..(node + 1) * FANOUT)).collect();
            self.feeder.start(spans.len());
            self.feeder.feed(source, &spans)?;

            let states = self.feeder.take_states()?;
            self.tree_held.grow(states.byte_size())?;
            pieces.push(states);
        }
        self.tree.push(Column::concat(&pieces)?.flatten());
        Ok(())
    }

    /// Has the feeder keep the result of each frame.
    fn aggregate(&mut self, view: &View, frames: &[Range<usize>]) -> Result<()> {
        let levels = cut_into_levels(frames);
        while self.tree.len() + 1 < levels.len() {
            self.add_tree_level(view)?;
        }
        let source = |level: usize| match level.checked_sub(1) {
            Some(height) => Source::States(&self.tree[height]),
            None => Source::Rows(&view.args),
        };

        // Up the tree and down again is the order of the rows, on which some functions depend.
        self.feeder.start(frames.len());
        for (number, level) in levels.iter().enumerate() {
            self.feeder.feed(source(number), &level.leading)?;
        }
        for (number, level) in levels.iter().enumerate().rev() {
            self.feeder.feed(source(number), &level.trailing)?;
        }

        let states = self.feeder.take_states()?;
        self.feeder.finish(&states).map(drop)
    }
}

/// Covers each frame with rows and whole nodes.
fn cut_into_levels(frames: &[Range<usize>]) -> Vec<Level> {
    let mut levels: Vec<Level> = Vec::new();
    for (frame, group) in frames.iter().zip(0..) {
        let mut rest = frame.clone();
        for number in 0.. {
            if number == levels.len() {
                levels.push(Level::default());
            }
            let level = &mut levels[number];

            let parents = rest.start.div_ceil(FANOUT)..rest.end / FANOUT;
            if parents.is_empty() || frame.len() <= NARROW_ROWS {
                level.leading.push((group, rest));
                break;
            }
            level.leading.push((group, rest.start..parents.start * FANOUT));
            level.trailing.push((group, parents.end * FANOUT..rest.end));
            rest = parents;
        }
    }
    levels
}

impl Kernel for Sliding {
    fn reach(&self, view: &View, row: usize) -> Range<usize> {
        view.frame(row)
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        if self.tree_covers != (view.rows_dropped, view.rows) {
            self.tree_covers = (view.rows_dropped, view.rows);
            self.tree.clear();
            self.tree_held.release();
        }

        // Peers often share a frame, which is then computed once.
        let mut frames: Vec<Range<usize>> = Vec::new();
        let mut frame_of_row = Vec::with_capacity(rows.len());
        for row in rows {
            let frame = view.frame(row);
            if frames.last() != Some(&frame) {
                frames.push(frame);
            }
            frame_of_row.push(frames.len() as u32 - 1);
        }

        let batch_frames = if self.feeder.function.has_small_state() {
            BATCH_STATES
        } else {
            let widest = frames.iter().map(|frame| frame.len()).fold(1, usize::max);
            (BATCH_FRAME_ROWS / widest).clamp(1, BATCH_STATES)
        };
        for batch in frames.chunks(batch_frames) {
            self.aggregate(view, batch)?;
        }
        self.feeder.take_results(&frame_of_row)
    }
}
