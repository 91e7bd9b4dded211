//! Background loops that make the disk follow the state, and keep the log and the members current.
//!
//! Each round starts again from the state, so whatever fails is simply tried in the next one.

pub mod garbage;
pub mod leavers;
pub mod reconciler;
pub mod ticks;
