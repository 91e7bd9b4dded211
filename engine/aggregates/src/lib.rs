//! Aggregate functions, their states and combinators.
