//! Merges and mutations, which the leader alone computes, so that replicas cannot diverge.
//!
//! The planner picks a job. The scheduler claims its parts, builds the new part, and proposes to replace the sources
//! with it. The state refuses a replacement whose sources are gone, so rows are neither lost nor doubled when jobs
//! race.

mod expiry;
mod expiry_clock;
pub mod job;
pub mod planner;
pub mod scheduler;
