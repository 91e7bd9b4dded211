//! This node's place in its Raft groups: the shard's, and on shard 1 also the catalog's.
//!
//! Only a group's own thread changes its state, by applying the log; everything else reads it. Commands for the shard
//! go through [`crate::parts::proposer`], which first makes sure of their parts.

pub mod catalog;
pub mod clock;
pub mod founding;
pub mod groups;
pub mod log_disk;
pub mod logs;
pub mod machines;
pub mod sender;
pub mod shard;
