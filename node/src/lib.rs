//! A shard replica.

pub mod state;
