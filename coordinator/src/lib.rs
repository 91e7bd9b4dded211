//! Runs statements over the shards: the one execution path behind HTTP, gRPC and `local`.
//!
//! A coordinator keeps no durable state and knows no transport. Tables are defined in the cluster's catalog; sessions,
//! the process list and the query log live and die with the process.
//!
//! `coordinator` admits a statement and `run` hands it on: to `select`, `insert`, `ddl` or `alter`. All of them learn
//! of tables from `table`, and reach the planner through `sources`.

mod alter;
mod coordinator;
mod ddl;
mod files;
mod fitting;
mod insert;
mod output;
mod processes;
mod request;
mod rights;
mod run;
mod select;
mod session;
mod settings;
mod sources;
mod syntax;
mod system;
mod table;
mod temporary;

pub use coordinator::{Coordinator, Options};
pub use request::{ExternalTable, QueryHandle, Request, ResultHeader, Rows, Sink, Statistics};
pub use session::{Role, Session};
pub use table::{keeper_of, partition_text};
