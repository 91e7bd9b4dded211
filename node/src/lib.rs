//! A shard replica: it stores parts, orders changes to them through Raft, and runs plan fragments over them.
//!
//! Logs order changes, and bulk data travels beside them. Whatever makes a part (an insert, a merge, a mutation,
//! ATTACH or FETCH) builds it in `tmp`, streams it to the other replicas, and proposes it once a majority has synced
//! it. [`state`] applies the log and touches no disk; the keeper then makes the disk follow the state, fetching what
//! it lacks and deleting what nothing needs. This crate knows nothing of SQL or of coordinators.

mod api;
mod attach;
mod backup;
mod batcher;
mod catalog;
mod clock;
mod config;
mod copies;
mod detached;
mod disk_monitor;
mod folder;
mod founder;
mod insert;
mod keeper;
mod log_disk;
mod logs;
mod machines;
mod merges;
mod narrowing;
mod node;
mod peers;
mod query;
mod recovery;
mod reports;
pub mod state;
mod store;
mod strays;
mod transfer;
mod view;
mod watchdog;
mod workers;

pub use config::NodeConfig;
pub use node::Node;
pub use recovery::{Recovery, recover};
