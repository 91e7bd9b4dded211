//! The Rust client library, the SQL shell and the ops commands. They reach a cluster only through its gRPC interface.

mod connection;
pub mod ops;
pub mod shell;
mod stdout;

pub use connection::{Client, ClientOptions, Reply, Statement};
pub use stdout::{READER_HAS_LEFT, Stdout};
