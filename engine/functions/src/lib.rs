//! Scalar functions over whole columns, with ClickHouse's result types.
//!
//! Each function is one [`Declaration`], in the table at the top of the file that holds its kernel. To add a function,
//! add a declaration there: lookup, `system.functions`, the reference pages and the test of examples all read the
//! tables. Code that needs to know something about a function asks its declaration, and does not test its name.
//!
//! [`resolve`] deals with constants, dictionaries and NULLs, so most kernels see plain values. This crate knows neither
//! SQL nor plans. Lambdas never get here: a higher-order function takes the array of its lambda's results first.

mod addresses;
mod arrays;
mod bitmaps;
mod call;
mod cast;
mod conversion;
mod dates;
mod declaration;
mod function;
mod hashes;
mod json;
mod logic;
mod maps;
mod monotonic;
mod numbers;
mod operands;
mod predicate;
mod registry;
mod revision;
mod server;
mod states;
mod supertype;
mod text;
mod tuples;
mod utilities;
mod uuids;

pub use call::Arg;
pub use cast::{always_fits, cast, cast_exactly, checked_cast, holds_exact_numbers, lossless_cast, unpadded};
pub use declaration::{Declaration, Example, Literals, PassedOn, ShortCircuit, Volatility};
pub use function::{Function, resolve};
pub use monotonic::{Rise, monotonic_functions, rise};
pub use operands::truth;
pub use predicate::{
    Alternatives, Clue, Comparison, Derivation, FromTextIndex, Predicate, derivation, predicate, taken_from_text_index,
};
pub use registry::{
    FAMILIES, Family, declarations, gives_arbitrary_bits, is_harmless, is_volatile, is_wrapping_arithmetic, literals,
    passed_on, reads_zone, short_circuit, spelling, takes_lambda, volatility,
};
pub use revision::{REVISION, is_revised};
pub use supertype::{common_supertype, comparison_type};
pub use text::tokenizer::Tokenizer;
