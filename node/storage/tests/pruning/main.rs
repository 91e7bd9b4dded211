//! Skipping granules never changes an answer.
//!
//! A seed replays a case: `SEEDS=17..18 cargo test -p tally-storage --test pruning`. A wider range runs longer.

mod filters;
mod monotonic;
mod samples;
mod skip_indexes;

use std::ops::Range;

fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or("0..300".into());
    let (first, end) = given.split_once("..").expect("SEEDS is a range, such as 0..10000");
    first.parse().unwrap()..end.parse().unwrap()
}
