//! Functions of numbers.

pub(crate) mod arithmetic;
pub(crate) mod bit_counts;
pub(crate) mod bits;
pub(crate) mod buckets;
mod composite;
mod decimal;
pub(crate) mod geo;
pub(crate) mod guards;
pub(crate) mod math;
pub(crate) mod random;
pub(crate) mod rounding;
mod string_bits;
mod wide;

use tally_types::{Column, DataType, Result};

use crate::call::{Bound, bound};
use crate::cast::relayout;
pub(crate) use decimal::narrow_results;

/// Computes in a wide type, and wraps the result to its own.
fn narrowed(result: DataType, kernel: impl Fn(&[Column]) -> Result<Column> + Send + Sync + 'static) -> Bound {
    bound(result.clone(), move |args, _| relayout(&kernel(args)?, &result))
}

fn is_signed(data_type: &DataType) -> bool {
    !data_type.is_unsigned() && !matches!(data_type, DataType::Date | DataType::DateTime(_))
}
