//! Functions of arrays.

pub(crate) mod building;
pub(crate) mod columns;
pub(crate) mod folding;
pub(crate) mod searching;
