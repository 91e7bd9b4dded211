//! Comparing values, combining truths, and choosing by them.

pub(crate) mod comparison;
pub(crate) mod conditional;
pub(crate) mod connectives;
pub(crate) mod extremes;
pub(crate) mod mixed_order;
