//! Runs statements over the shards.
