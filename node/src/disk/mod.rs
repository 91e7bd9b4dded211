//! The data folder and the parts in it. Nothing here knows of Raft or of other nodes.
//!
//! Whatever is new is written in `tmp`, synced, and only then renamed into place, so a power cut never leaves a name
//! with nothing behind it. A part's folder stays for as long as anyone holds its handle.

pub mod files;
pub mod folder;
pub mod metadata;
pub mod monitor;
pub mod rows;
pub mod store;
