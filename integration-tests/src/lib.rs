//! Starts real Tallyhouse processes and talks to them.
