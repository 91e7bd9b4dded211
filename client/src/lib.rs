//! The Rust client library, the SQL shell and the ops commands. They reach a cluster only through its gRPC interface.

mod connection;
pub mod ops;
pub mod shell;

pub use connection::{Client, ClientOptions, Reply, Statement};
