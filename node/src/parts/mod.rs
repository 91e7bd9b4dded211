//! How a part comes to be, travels, and is read.
//!
//! 1. A builder writes it in `tmp`.
//! 2. The proposer names it, and has it streamed to every member.
//! 3. Once a majority has synced it, a command that adds it may be proposed.
//!
//! So every part that the log names is on a majority, and a replica that lacks one can fetch it.

pub mod builder;
pub mod live;
pub mod proposer;
pub mod transfer;
