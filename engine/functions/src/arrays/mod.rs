//! Functions of arrays.

pub(crate) mod building;
pub(crate) mod columns;
pub(crate) mod folding;
pub(crate) mod picking;
pub(crate) mod reshaping;
pub(crate) mod searching;
pub(crate) mod sets;
