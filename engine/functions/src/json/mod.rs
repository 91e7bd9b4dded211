//! Functions of JSON text, and of the types JSON and Dynamic. `tally_types::json` does the scanning.

pub(crate) mod dynamic;
pub(crate) mod extract;
pub(crate) mod inspect;
mod lookup;
pub(crate) mod objects;
pub(crate) mod path_query;
pub(crate) mod simple;
