//! Random numbers from named distributions, and random strings. None of them is fit for secrets.

use std::f64::consts::TAU;

use tally_types::{DataType, Result, bail};

use crate::call::{Bound, Call, bound, check_size, constant};
use crate::cast::{cast, relayout};
use crate::declaration::{Declaration, Nulls, Volatility, declare};
use crate::operands::{integers_or, numbers, strings};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("randConstant", |_| constant(DataType::UInt32, rand::random::<u32>()))
        .takes("([x])", 0..=1)
        .nulls(Nulls::Seen)
        .volatility(Volatility::PerStatement)
        .about("A random UInt32 that is the same for every row.")
        .example("randConstant() >= 0", "1"),
    declare("randCanonical", |_| drawing(DataType::Float64, rand::random))
        .takes("([x])", 0..=1)
        .nulls(Nulls::Seen)
        .volatility(Volatility::PerCall)
        .about("A random number from 0 up to 1.")
        .example("randCanonical() < 1", "1"),
    declare("randUniform", uniform)
        .takes("(low, high[, x])", 2..=3)
        .volatility(Volatility::PerCall)
        .about("A random number between two others.")
        .example("randUniform(5, 6) >= 5", "1"),
    declare("randNormal", |call| normal(call, |x| x))
        .takes("(mean, deviation[, x])", 2..=3)
        .volatility(Volatility::PerCall)
        .about("A draw from the normal distribution.")
        .example("isFinite(randNormal(10, 2))", "1"),
    declare("randLogNormal", |call| normal(call, f64::exp))
        .takes("(mean, deviation[, x])", 2..=3)
        .volatility(Volatility::PerCall)
        .about("A number whose logarithm is a draw from the normal distribution.")
        .example("randLogNormal(1, 1) > 0", "1"),
    declare("randExponential", |call| of_positive(call, |rate| -open_unit().ln() / rate))
        .takes("(rate[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("A draw from the exponential distribution.")
        .example("randExponential(2) >= 0", "1"),
    declare("randChiSquared", |call| of_positive(call, chi_squared))
        .takes("(freedom[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("A draw from the chi-squared distribution.")
        .example("randChiSquared(3) >= 0", "1"),
    declare("randStudentT", |call| of_positive(call, student_t))
        .takes("(freedom[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("A draw from Student's distribution.")
        .example("isFinite(randStudentT(9))", "1"),
    declare("randFisherF", fisher_f)
        .takes("(first, second[, x])", 2..=3)
        .volatility(Volatility::PerCall)
        .about("A draw from the F-distribution with these degrees of freedom.")
        .example("randFisherF(3, 9) >= 0", "1"),
    declare("randBernoulli", bernoulli)
        .takes("(probability[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("1 with that probability, and otherwise 0.")
        .example("randBernoulli(1)", "1"),
    declare("randBinomial", binomial)
        .takes("(trials, probability[, x])", 2..=3)
        .volatility(Volatility::PerCall)
        .about("The number of successes in so many trials.")
        .example("randBinomial(10, 0.5) <= 10", "1"),
    declare("randNegativeBinomial", negative_binomial)
        .takes("(successes, probability[, x])", 2..=3)
        .volatility(Volatility::PerCall)
        .about("The number of failures before so many successes.")
        .example("randNegativeBinomial(10, 0.5) >= 0", "1"),
    declare("randPoisson", poisson)
        .takes("(mean[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("A draw from the Poisson distribution.")
        .example("randPoisson(10) >= 0", "1"),
    declare("randomString", |call| random_text(call, DataType::String, rand::random))
        .takes("(length[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("So many random bytes.")
        .example("length(randomString(3))", "3"),
    declare("randomPrintableASCII", |call| random_text(call, DataType::String, || rand::random_range(b' '..=b'~')))
        .takes("(length[, x])", 1..=2)
        .volatility(Volatility::PerCall)
        .about("So many random characters, from the space to `~`.")
        .example("length(randomPrintableASCII(3))", "3"),
    declare("randomFixedString", random_fixed_string)
        .takes("(length)", 1..=1)
        .volatility(Volatility::PerCall)
        .about("A FixedString of random bytes.")
        .example("toTypeName(randomFixedString(3))", "FixedString(3)"),
];

fn random_text(call: &Call, result: DataType, draw: fn() -> u8) -> Bound {
    call.expect("i_")?;
    call.require(!call.type_of(0).is_wide_integer())?;
    bound(result, move |args, rows| {
        let lengths = integers_or(args, 0, 0)?;
        if lengths.iter().any(|length| *length < 0) {
            bail!(ARGUMENT_OUT_OF_BOUND, "The length of a random string cannot be negative");
        }
        check_size(lengths.iter().map(|length| length.unsigned_abs()).sum())?;

        strings(rows, |row, out| {
            out.extend((0..lengths[row]).map(|_| draw()));
            Ok(())
        })
    })
}

fn random_fixed_string(call: &Call) -> Bound {
    let result = DataType::parse(&format!("FixedString({})", call.integer_or(0, 0)?))?;
    random_text(call, result, rand::random)
}

fn drawing(result: DataType, draw: impl Fn() -> f64 + Send + Sync + 'static) -> Bound {
    bound(result.clone(), move |_, rows| relayout(&numbers(rows, |_| draw())?, &result))
}

/// A constant argument that must be a finite number, and pass a test.
fn parameter(call: &Call, index: usize, wanted: &str, is_valid: impl Fn(f64) -> bool) -> Result<f64> {
    let given = call.type_of(index);
    call.require(given.is_number())?;
    let column = tally_types::Column::from_values(given, [call.constant(index)?]);
    let number = cast(&column, given, &DataType::Float64, &call.settings.session_timezone)?.to_numbers::<f64>()?[0];
    if !number.is_finite() || !is_valid(number) {
        bail!(BAD_ARGUMENTS, "Argument {} of {} must be {wanted}, not {number}", index + 1, call.name());
    }
    Ok(number)
}

fn positive(call: &Call, index: usize) -> Result<f64> {
    parameter(call, index, "positive", |number| number > 0.0)
}

fn not_negative(call: &Call, index: usize) -> Result<f64> {
    parameter(call, index, "zero or more", |number| number >= 0.0)
}

fn probability(call: &Call, index: usize) -> Result<f64> {
    parameter(call, index, "from 0 to 1", |number| (0.0..=1.0).contains(&number))
}

fn uniform(call: &Call) -> Bound {
    let low = parameter(call, 0, "finite", |_| true)?;
    let high = parameter(call, 1, "no less than the first", |high| high >= low)?;
    drawing(DataType::Float64, move || low + (high - low) * rand::random::<f64>())
}

fn normal(call: &Call, transform: fn(f64) -> f64) -> Bound {
    let mean = parameter(call, 0, "finite", |_| true)?;
    let deviation = not_negative(call, 1)?;
    drawing(DataType::Float64, move || transform(mean + deviation * standard_normal()))
}

fn of_positive(call: &Call, draw: fn(f64) -> f64) -> Bound {
    let parameter = positive(call, 0)?;
    drawing(DataType::Float64, move || draw(parameter))
}

fn fisher_f(call: &Call) -> Bound {
    let first = positive(call, 0)?;
    let second = positive(call, 1)?;
    drawing(DataType::Float64, move || (chi_squared(first) / first) / (chi_squared(second) / second))
}

fn bernoulli(call: &Call) -> Bound {
    let chance = probability(call, 0)?;
    drawing(DataType::UInt8, move || f64::from(rand::random::<f64>() < chance))
}

fn binomial(call: &Call) -> Bound {
    let trials = not_negative(call, 0)?.floor();
    let chance = probability(call, 1)?;
    drawing(DataType::UInt64, move || successes(trials, chance))
}

fn negative_binomial(call: &Call) -> Bound {
    let wanted = positive(call, 0)?;
    let chance = parameter(call, 1, "above 0 and at most 1", |chance| chance > 0.0 && chance <= 1.0)?;
    drawing(DataType::UInt64, move || arrivals(gamma(wanted) * (1.0 - chance) / chance))
}

fn poisson(call: &Call) -> Bound {
    let mean = not_negative(call, 0)?;
    drawing(DataType::UInt64, move || arrivals(mean))
}

/// Above zero and at most one, so that it has a logarithm.
fn open_unit() -> f64 {
    1.0 - rand::random::<f64>()
}

/// By the method of Box and Muller.
fn standard_normal() -> f64 {
    (-2.0 * open_unit().ln()).sqrt() * (TAU * open_unit()).cos()
}

/// By the method of Marsaglia and Tsang, which accepts at least 95% of its candidates.
fn gamma(shape: f64) -> f64 {
    if shape < 1.0 {
        return gamma(shape + 1.0) * open_unit().powf(shape.recip());
    }

    let centre = shape - 1.0 / 3.0;
    loop {
        let normal = standard_normal();
        let factor = (1.0 + normal / (3.0 * centre.sqrt())).powi(3);
        if factor > 0.0 && open_unit().ln() < normal * normal / 2.0 + centre * (1.0 - factor + factor.ln()) {
            return centre * factor;
        }
    }
}

fn chi_squared(freedom: f64) -> f64 {
    2.0 * gamma(freedom / 2.0)
}

fn student_t(freedom: f64) -> f64 {
    standard_normal() / (chi_squared(freedom) / freedom).sqrt()
}

/// Up to this many events are drawn one by one.
const FEW_EVENTS: f64 = 16.0;

/// A draw from the binomial distribution. Each step draws the median trial, which settles half of them.
fn successes(mut trials: f64, mut chance: f64) -> f64 {
    let mut count = 0.0;
    while trials > FEW_EVENTS {
        let rank = (trials / 2.0).ceil();
        let below = gamma(rank);
        let median = below / (below + gamma(trials + 1.0 - rank));
        if median < chance {
            count += rank;
            trials -= rank;
            chance = (chance - median) / (1.0 - median);
        } else {
            trials = rank - 1.0;
            chance /= median;
        }
    }
    count + (0..trials as u32).filter(|_| rand::random::<f64>() < chance).count() as f64
}

/// A draw from the Poisson distribution: the arrivals, one for each unit of time on average, within `time`.
fn arrivals(time: f64) -> f64 {
    let mut time = time.min(u64::MAX as f64);
    let mut count = 0.0;
    while time > FEW_EVENTS {
        let batch = (time * 0.875).floor();
        let taken = gamma(batch);
        if taken >= time {
            return count + successes(batch - 1.0, time / taken);
        }
        count += batch;
        time -= taken;
    }

    loop {
        time += open_unit().ln();
        if time <= 0.0 {
            return count;
        }
        count += 1.0;
    }
}
