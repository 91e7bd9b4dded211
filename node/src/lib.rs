//! A shard replica: it stores parts, orders changes to them through Raft, and runs plan fragments over them.
//!
//! Logs order changes, and bulk data travels beside them. Whatever makes a part (an insert, a merge, a mutation,
//! ATTACH or FETCH) builds it in `tmp`, streams it to the other replicas, and proposes it once a majority has synced
//! it. [`state`] applies the log and touches no disk; the loops of `upkeep` then make the disk follow the state,
//! fetching what it lacks and deleting what nothing needs. This crate knows nothing of SQL or of coordinators.
//!
//! A node is made of small types, each of which owns its state and holds only the types below it that it uses. `node`
//! builds them, and `dispatch` takes each request to one of them. `docs/architecture.md` lists the layers.

mod backup;
mod catalog;
mod config;
mod detached;
mod dictionaries;
mod disk;
mod dispatch;
mod founder;
mod health;
mod insert;
mod lifecycle;
mod merges;
mod node;
mod parts;
mod query;
mod raft;
mod recovery;
mod resources;
pub mod state;
mod upkeep;
mod workers;

pub use config::NodeConfig;
pub use node::Node;
pub use recovery::{Recovery, recover};
