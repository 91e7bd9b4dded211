//! ClickHouse's SQL as text and as a tree. Nothing here knows which tables, columns or functions exist.
//!
//! Queries are bytes: string literals need not be UTF-8, and an INSERT's inline data is never looked at. Depth is
//! bounded here, once, so that every later pass may recurse.

pub mod ast;
mod dollar_tags;
mod lexer;
mod normalize;
mod operators;
mod parser;
mod passwords;
mod printer;

pub use normalize::normalize;
pub use parser::{IfFileExists, Infile, Outfile, take_infile, take_vertical_mark};
pub use parser::{MAX_QUERY_BYTES, parse, parse_expr, parse_query, parse_with, split_script, take_outfile};
pub use passwords::hide_passwords;
