//! What coordinators and nodes say to each other.
//!
//! A node implements [`NodeApi`]. A coordinator holds a [`Cluster`], which finds the right node, in its own process
//! or over gRPC, and retries whatever is safe to retry. This crate knows nothing of SQL, Raft or files.
//!
//! The [`Catalog`] and its changes are also stored in the Raft logs: add fields with `#[serde(default)]`, rename none.

mod catalog;
mod client;
mod deadlines;
mod dialer;
mod dictionaries;
mod grpc;
mod ids;
mod peer;
mod placement;
mod protocol;
mod reports;
mod router;
pub mod trace;

pub use catalog::*;
pub use client::{Backup, Cluster, Insert, InsertOptions, ReadOptions, backup_name_taken};
pub use dictionaries::{DICTIONARY_NOT_CACHED, dictionary_frame_id};
pub use grpc::{MutualTls, NodeService, RemoteNode, Security, node_service};
pub use ids::{UniqueId, now_ms};
pub use protocol::*;
pub use reports::*;
pub use router::{Group, Router};
