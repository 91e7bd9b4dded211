//! The least and the greatest of several values.

use tally_types::sort::SortOrder;
use tally_types::{Column, DataType};

use crate::call::{Bound, Call, bound};
use crate::cast::relayout;
use crate::common_supertype;
use crate::declaration::{Declaration, MANY, Nulls, PassedOn, declare};
use crate::operands::choose;
use crate::revision::Revised;

/// The winner is the first in its order, in which any number comes before NaN, and NaN before NULL.
const ASCENDING: SortOrder = SortOrder { descending: false, nulls_first: false };
const DESCENDING: SortOrder = SortOrder { descending: true, nulls_first: false };

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("least", |call| extreme(call, ASCENDING, DataType::Int64))
        .takes("(a, ...)", 1..=MANY)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .passes_on(PassedOn::All)
        .about("The least argument that is not NULL.")
        .example("least(3, NULL, 2)", "2"),
    declare("greatest", |call| extreme(call, DESCENDING, DataType::UInt64))
        .takes("(a, ...)", 1..=MANY)
        .nulls(Nulls::Seen)
        .keeps_low_cardinality()
        .passes_on(PassedOn::All)
        .revised(Revised::OverFloats)
        .about("The greatest argument that is not NULL.")
        .example("greatest(3, NULL, 2)", "3"),
];

/// `mixed_result` is the result type for integers without a common type: of an Int64 and a UInt64, the lesser always
/// fits the one, and the greater the other.
fn extreme(call: &Call, order: SortOrder, mixed_result: DataType) -> Bound {
    call.require_order(0..call.args.len())?;
    let (common, narrowed) = match common_supertype(&call.types()) {
        Ok(common) => (common, None),
        Err(error) if !call.all_types(DataType::is_number) => return Err(error),
        Err(_) if call.any_type(DataType::is_float) => (DataType::Float64, None),
        Err(_) if call.any_type(DataType::is_decimal) => {
            let scale = call.args.iter().map(|arg| arg.data_type.base().scale()).max().unwrap_or(0);
            (DataType::Decimal { precision: DataType::DECIMAL256_PRECISION, scale }, None)
        }
        Err(_) => (DataType::Decimal { precision: 38, scale: 0 }, Some(mixed_result)),
    };

    let targets = vec![common.clone(); call.args.len()];
    let kernel = bound(narrowed.clone().unwrap_or(common), move |args, rows| {
        let chosen = choose(args, (0..rows).map(|row| best_argument(args, row, order)))?;
        match &narrowed {
            Some(narrowed) => relayout(&chosen, narrowed),
            None => Ok(chosen),
        }
    });
    call.with_casts(targets, kernel)
}

/// The position of the row's extreme value. It is that of a NULL only if all are NULL.
#[inline]
fn best_argument(args: &[Column], row: usize, order: SortOrder) -> usize {
    let mut best = 0;
    for (index, arg) in args.iter().enumerate().skip(1) {
        if order.compare(arg, row, &args[best], row).is_lt() {
            best = index;
        }
    }
    best
}
