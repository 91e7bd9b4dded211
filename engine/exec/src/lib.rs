//! Runs a [`Plan`](tally_plan::Plan), a batch at a time, on plain threads.
//!
//! The same operators run on coordinators and on shards. They know nothing of storage or the network: rows that come
//! from either are asked of a [`Host`]. Whatever grows with its input reserves memory first, then spills or fails.

mod aggregate;
mod array_join;
mod context;
mod distinct;
mod evaluator;
mod execute;
mod fill;
pub mod fold;
mod join;
mod limit;
mod null_policy;
mod pipeline;
mod recursive;
mod sort;
mod sources;
mod spill;
pub mod stored_keys;
mod window;

pub use aggregate::StateBuilder;
pub use context::{Cancellation, Counts, Progress, QueryContext};
pub use evaluator::Evaluator;
pub use execute::{Host, NoHost, ShippedTable, execute, resolve_sets};
pub use pipeline::{
    Collected, Pipeline, STACK_BYTES, Stream, THREAD_KEEP_ALIVE, Totals, contain_panic, in_parallel, interleave, lazy,
    map_blocks, stream_from,
};
pub use sort::{merge_sorted, sorted};
pub use sources::{concat, pieces};
pub use tally_grouping::Interner;
