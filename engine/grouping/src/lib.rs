//! Gives each distinct key a dense number, a batch at a time. It knows nothing of what is then done for each group.
//!
//! Every key column becomes an unsigned code: a number's bits, or the number of an interned value. Codes are packed
//! into words, each in as few bits as its range needs (`layout`). A short word indexes an array, and a longer one a
//! hash table (`slots`). Keys of several words, and strings, are found by a hash and then compared.

mod grouper;
mod hashed;
mod interner;
mod keys;
mod layout;
mod lookup;
mod runs;
mod slots;
#[cfg(test)]
mod tests;

pub use grouper::Grouper;
pub use interner::Interner;
pub use lookup::Lookup;
pub use runs::long_runs;

/// The number of a key that a [`Lookup`] does not have.
pub const ABSENT: u32 = slots::EMPTY;
