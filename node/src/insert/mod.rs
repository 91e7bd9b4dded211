//! Inserts. A small one comes whole to the leader, and shares its parts with others. A large one is staged by any
//! replica, and committed by a later request.
//!
//! Either way one log entry holds an insert's parts, its views' parts and its token, so all count or none does, and the
//! state drops an entry whose id or token it knows.

pub mod batcher;
pub mod staging;
pub mod throttle;
