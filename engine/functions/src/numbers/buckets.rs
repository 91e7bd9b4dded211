//! Sorting numbers into buckets, and whole powers.

use tally_types::sort::{SortOrder, sorted_rows};
use tally_types::{Column, DataType, Native, Result, bail, match_number};

use super::narrowed;
use crate::call::{Bound, Call, bound, flat};
use crate::cast::{cast, relayout};
use crate::common_supertype;
use crate::declaration::{Declaration, declare};
use crate::operands::unary;
use crate::supertype::{integer_type, width};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("roundDown", round_down)
        .takes("(x, bounds)", 2..=2)
        .about("The greatest element of a constant array that is not above `x`, or else its least.")
        .example("roundDown(7, [1, 5, 10])", "5"),
    declare("roundDuration", |call| round_to_steps(call, DataType::UInt16, DURATIONS))
        .takes("(seconds)", 1..=1)
        .about(
            "Rounds down to one of 0, 1, 10, 30, 60, 120, 180, 240, 300, 600, 1200, 1800, 3600, 7200, 18000 and 36000.",
        )
        .example("roundDuration(75)", "60"),
    declare("roundAge", |call| round_to_steps(call, DataType::UInt8, AGES))
        .takes("(years)", 1..=1)
        .about("0 below 1, 17 for a minor, and otherwise rounds down to one of 18, 25, 35, 45 and 55.")
        .example("roundAge(40)", "35"),
    declare("roundToExp2", round_to_power_of_two)
        .takes("(x)", 1..=1)
        .about("Rounds towards zero to a power of two. An integer below 1 gives zero.")
        .example("roundToExp2(100)", "64"),
    declare("widthBucket", width_bucket)
        .aliases(&["width_bucket"])
        .takes("(x, low, high, count)", 4..=4)
        .about("Which of `count` equal buckets holds `x`, from 1. It is 0 below them, and `count + 1` above.")
        .example("widthBucket(35, 0, 100, 10)", "4"),
    declare("intExp2", |call| whole_power(call, 2))
        .takes("(x)", 1..=1)
        .about("2 to the power `x`, as a UInt64 that stops at its ends.")
        .example("intExp2(10)", "1024"),
    declare("intExp10", |call| whole_power(call, 10))
        .takes("(x)", 1..=1)
        .about("10 to the power `x`, as a UInt64 that stops at its ends.")
        .example("intExp10(3)", "1000"),
    declare("factorial", factorial)
        .takes("(n)", 1..=1)
        .about("The product of the numbers from 1 to `n`, which is at most 20.")
        .example("factorial(5)", "120"),
];

/// Pairs of the least number in a bucket, and the bucket's name.
type Steps = &'static [(u16, u16)];

const AGES: Steps = &[(1, 17), (18, 18), (25, 25), (35, 35), (45, 45), (55, 55)];
const DURATIONS: Steps = &[
    (1, 1),
    (10, 10),
    (30, 30),
    (60, 60),
    (120, 120),
    (180, 180),
    (240, 240),
    (300, 300),
    (600, 600),
    (1200, 1200),
    (1800, 1800),
    (3600, 3600),
    (7200, 7200),
    (18000, 18000),
    (36000, 36000),
];

fn require_integer_or_float(call: &Call) -> Result<()> {
    call.require(call.all_types(|given| given.is_integer() || given.is_float()))
}

fn round_to_steps(call: &Call, result: DataType, steps: Steps) -> Bound {
    require_integer_or_float(call)?;
    narrowed(result, move |args| {
        unary(&args[0], |x: f64| {
            let passed = steps.partition_point(|&(least, _)| x >= f64::from(least) || x.is_nan());
            steps[..passed].last().map_or(0, |&(_, name)| name)
        })
    })
}

fn round_down(call: &Call) -> Bound {
    let element = call.element(1)?;
    call.require(call.type_of(0).is_number() && element.is_number())?;
    let Some(bounds) = call.constant(1)?.as_slice().filter(|bounds| !bounds.is_empty()) else {
        bail!(ILLEGAL_COLUMN, "roundDown needs at least one bound");
    };

    let common = common_supertype(&[call.type_of(0).clone(), element.clone()])?;
    let bounds = cast(&Column::from_values(&element, bounds), &element, &common, &call.settings.session_timezone)?;
    let bounds = bounds.take(&sorted_rows(std::slice::from_ref(&bounds), &[SortOrder::default()], bounds.len()));

    let kernel = flat(common.clone(), move |args, _| {
        let picks = match_number!(&args[0], values => bounds_below(values, &bounds)?,
            other => return Err(other.mismatch("numbers")));
        Ok(bounds.take(&picks))
    });
    call.with_casts(vec![common], kernel)
}

/// For each value, the position of the last of the sorted bounds that is not above it, or else zero.
fn bounds_below<T: Native>(values: &[T], bounds: &Column) -> Result<Vec<u32>> {
    let bounds = bounds.numbers::<T>()?;
    Ok(values.iter().map(|value| bounds.partition_point(|bound| bound <= value).saturating_sub(1) as u32).collect())
}

fn round_to_power_of_two(call: &Call) -> Bound {
    const MANTISSA: u64 = (1 << 52) - 1;
    require_integer_or_float(call)?;

    let given = call.type_of(0).clone();
    if given.is_float() {
        return narrowed(given, |args| unary(&args[0], |x: f64| f64::from_bits(x.to_bits() & !MANTISSA)));
    }
    call.require(!given.is_wide_integer())?;
    narrowed(given, |args| unary(&args[0], |x: i128| x.checked_ilog2().map_or(0u64, |bit| 1 << bit)))
}

fn width_bucket(call: &Call) -> Bound {
    require_integer_or_float(call)?;
    call.require(call.type_of(3).is_unsigned() && !call.any_type(DataType::is_wide_integer))?;
    let result = integer_type(false, width(call.type_of(3)).max(2));
    let most_buckets = u64::MAX >> (64 - 8 * width(&result));

    bound(result.clone(), move |args, rows| {
        let values = args[0].to_numbers::<f64>()?;
        let lows = args[1].to_numbers::<f64>()?;
        let highs = args[2].to_numbers::<f64>()?;
        let counts = args[3].to_numbers::<u64>()?;

        let mut buckets = Vec::with_capacity(rows);
        for row in 0..rows {
            let (value, low, high, count) = (values[row], lows[row], highs[row], counts[row]);
            if count == 0 || count >= most_buckets {
                bail!(BAD_ARGUMENTS, "widthBucket takes from 1 to {} buckets", most_buckets - 1);
            }
            if value.is_nan() || !low.is_finite() || !high.is_finite() {
                bail!(BAD_ARGUMENTS, "widthBucket cannot take NaN, or an infinite bound");
            }

            buckets.push(if value < low || low >= high {
                0
            } else if value >= high {
                count + 1
            } else {
                ((count as f64 * ((value - low) / (high - low)) + 1.0) as u64).min(count)
            });
        }
        relayout(&buckets.into(), &result)
    })
}

fn whole_power(call: &Call, base: u64) -> Bound {
    require_integer_or_float(call)?;
    let name = call.name();
    bound(DataType::UInt64, move |args, _| {
        if args[0].to_numbers::<f64>()?.iter().any(|x| x.is_nan()) {
            bail!(BAD_ARGUMENTS, "{name} cannot take NaN");
        }
        unary(&args[0], |x: f64| if x < 0.0 { 0 } else { base.saturating_pow(x as u32) })
    })
}

fn factorial(call: &Call) -> Bound {
    call.expect("i")?;
    bound(DataType::UInt64, |args, _| {
        if args[0].to_numbers::<f64>()?.iter().any(|&n| n > 20.0) {
            bail!(BAD_ARGUMENTS, "factorial takes at most 20, beyond which no UInt64 holds it");
        }
        unary(&args[0], |n: f64| (1..=n as u64).product::<u64>())
    })
}
