//! The Raft driver, its log and its transport.
