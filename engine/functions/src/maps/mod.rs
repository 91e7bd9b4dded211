//! Functions of maps. A map's column is an array of tuples of a key and a value, so many are functions of arrays.

pub(crate) mod entries;
pub(crate) mod series;
