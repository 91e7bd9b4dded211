//! Serving the catalog, on shard 1, and following it, on every shard.
//!
//! A schema change commits in the catalog's log. Each shard's leader then copies it into the shard's log, by version,
//! so that it is ordered with that shard's inserts. No request is served before the shard has the version that it
//! names.

pub mod follower;
pub mod server;
