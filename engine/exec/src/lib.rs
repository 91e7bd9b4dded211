//! Runs a [`Plan`](tally_plan::Plan), a batch at a time, on plain threads.
//!
//! The same operators run on coordinators and on shards. They know nothing of storage or the network: rows that come
//! from either are asked of a [`Host`]. Whatever grows with its input reserves memory first, then spills or fails.

mod context;
mod pipeline;
mod spill;

pub use context::{Cancellation, Counts, Progress, QueryContext};
pub use pipeline::{
    Collected, Pipeline, STACK_BYTES, Stream, Totals, contain_panic, in_parallel, interleave, lazy, map_blocks,
    stream_from,
};
pub use spill::{Extent, SpillFile};
