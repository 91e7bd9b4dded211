//! Whether this node is fit to serve and to lead, and what it says of itself.
//!
//! Reports are made from memory, so that a node whose disk hangs can still give them.

pub mod status;
pub mod watchdog;
