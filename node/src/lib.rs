//! A shard replica.
