//! Runs statements over the shards: the one execution path behind every protocol and `local`.
//!
//! A coordinator keeps no durable state and knows no transport. Tables are defined in the cluster's catalog; sessions,
//! the process list and the query log live and die with the process.
//!
//! The modules form layers, and none imports from a layer above its own:
//!
//! 1. `coordinator` admits a statement, `rights` checks it, and `dispatch` hands it on. `refresher` starts the
//!    refreshes of views.
//! 2. `select`, `insert`, `ddl`, `alter` and `refresh` are the statements.
//! 3. `query` plans and runs the queries inside them, and `system` lists the system tables.
//! 4. `environment` is what a running statement can reach: `options`, `session`, `processes`, `dictionaries` and
//!    `files`.
//! 5. `catalog` says what names mean, and `table` what definitions mean. `sql_functions` and `refresh_state` read
//!    what else the catalog holds.
//!
//! `request`, `output`, `settings`, `syntax` and `fitting` serve any layer.

mod alter;
mod catalog;
mod coordinator;
mod ddl;
mod dictionaries;
mod dispatch;
mod environment;
mod files;
mod fitting;
mod insert;
mod options;
mod output;
mod processes;
mod query;
mod refresh;
mod refresh_state;
mod refresher;
mod request;
mod rights;
mod select;
mod session;
mod settings;
mod sql_functions;
mod syntax;
mod system;
mod table;

pub use coordinator::Coordinator;
pub use options::Options;
pub use refresher::Refresher;
pub use request::{BlockSource, ExternalTable, QueryHandle, Request, ResultHeader, Rows, Sink, Statistics};
pub use session::{Role, Session};
pub use table::{keeper_of, partition_text};
