//! Parts outside their tables, and the ways in and out: DETACH, ATTACH, FETCH and DROP DETACHED.
//!
//! Users may do as they like in the `detached` folders, so the log does not list what is in them. It holds only
//! numbered changes, which each replica makes to its own folders, once and in order.

pub mod attach;
pub mod exchange;
pub mod folders;
pub mod narrowing;
pub mod progress;
pub mod strays;
