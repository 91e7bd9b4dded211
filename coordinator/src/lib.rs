//! Runs statements over the shards: the one execution path behind HTTP, gRPC and `local`.
//!
//! A coordinator keeps no durable state and knows no transport. Tables are defined in the cluster's catalog; sessions,
//! the process list and the query log live and die with the process.

mod coordinator;
mod request;
mod session;

pub use coordinator::{Coordinator, Options};
pub use request::{ExternalTable, QueryHandle, Request, ResultHeader, Rows, Sink, Statistics};
pub use session::{Role, Session};
