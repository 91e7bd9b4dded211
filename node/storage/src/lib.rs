//! Parts, indexes, merge rules and mutations.
