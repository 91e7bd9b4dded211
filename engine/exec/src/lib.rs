//! Operators that run a plan.
