//! The serialisable plan and table schema.
