//! Skewness and kurtosis, variances that stay accurate far from zero, and straight lines through points.

use tally_types::{DataType, TupleField};

use super::{Floats, POPULATION, SAMPLE, Sums, float_function, in_width_of_arguments};
use crate::AggregateFunction;
use crate::accumulator::tuple_of;
use crate::declaration::{Call, Declaration, declare};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("skewPop", |call| of_powers(call, |powers| powers.skewness(POPULATION)))
        .takes("(x)")
        .about("Population skewness.")
        .example("round(skewPop(number * number), 4) FROM numbers(10)", "0.6736"),
    declare("skewSamp", |call| of_powers(call, |powers| powers.skewness(SAMPLE)))
        .takes("(x)")
        .about("Sample skewness.")
        .example("round(skewSamp(number * number), 4) FROM numbers(10)", "0.5751"),
    declare("kurtPop", |call| of_powers(call, |powers| powers.kurtosis(POPULATION)))
        .takes("(x)")
        .about("Population kurtosis.")
        .example("round(kurtPop(number * number), 4) FROM numbers(10)", "2.14"),
    declare("kurtSamp", |call| of_powers(call, |powers| powers.kurtosis(SAMPLE)))
        .takes("(x)")
        .about("Sample kurtosis.")
        .example("round(kurtSamp(number * number), 4) FROM numbers(10)", "1.7334"),
    declare("varPopStable", |call| stable(call, 1, |centred| centred.covariance(POPULATION)))
        .takes("(x)")
        .about("Like `varPop`, slower, and accurate where the mean is far larger than the spread.")
        .example("varPopStable(1e9 + number) FROM numbers(5)", "2"),
    declare("varSampStable", |call| stable(call, 1, |centred| centred.covariance(SAMPLE)))
        .takes("(x)")
        .about("The same for `varSamp`.")
        .example("varSampStable(1e9 + number) FROM numbers(5)", "2.5"),
    declare("stddevPopStable", |call| stable(call, 1, |centred| centred.covariance(POPULATION).sqrt()))
        .takes("(x)")
        .about("The same for `stddevPop`.")
        .example("stddevPopStable(1e9 + number) FROM numbers(7)", "2"),
    declare("stddevSampStable", |call| stable(call, 1, |centred| centred.covariance(SAMPLE).sqrt()))
        .takes("(x)")
        .about("The same for `stddevSamp`.")
        .example("stddevSampStable(arrayJoin([1, 4, 7]))", "3"),
    declare("covarPopStable", |call| stable(call, 2, |centred| centred.covariance(POPULATION)))
        .takes("(x, y)")
        .about("The same for `covarPop`.")
        .example("covarPopStable(number, 2 * number) FROM numbers(5)", "4"),
    declare("covarSampStable", |call| stable(call, 2, |centred| centred.covariance(SAMPLE)))
        .takes("(x, y)")
        .about("The same for `covarSamp`.")
        .example("covarSampStable(number, 2 * number) FROM numbers(5)", "5"),
    declare("corrStable", |call| stable(call, 2, Centred::correlation))
        .takes("(x, y)")
        .about("The same for `corr`.")
        .example("corrStable(number, 10 - number) FROM numbers(5)", "-1"),
    declare("simpleLinearRegression", regression)
        .takes("(x, y)")
        .about("The slope and the intercept of the line of least squares.")
        .example("simpleLinearRegression(number, 3 * number + 1) FROM numbers(5)", "(3,1)"),
    declare("boundingRatio", bounding_ratio)
        .takes("(x, y)")
        .about("The slope from the point with the least `x` to the one with the greatest.")
        .example("boundingRatio(number, number * number) FROM numbers(5)", "4"),
];

/// The sums of the powers of x, from 0 to 4.
struct Powers([f64; 5]);

impl Floats<5> for Powers {
    #[inline]
    fn of_row(x: f64, _: f64) -> [f64; 5] {
        [1.0, x, x * x, x * x * x, x * x * x * x]
    }
}

impl Powers {
    /// A central moment in units of the variance raised to `power`, or NaN if there is no variance.
    fn standardized(&self, moment: f64, power: f64, lost: f64) -> f64 {
        let [n, x, xx, ..] = self.0;
        let variance = (xx - x * x / n) / (n - lost);
        if n > 1.0 && variance > 0.0 { moment / variance.powf(power) } else { f64::NAN }
    }

    fn skewness(&self, lost: f64) -> f64 {
        let [n, x, xx, xxx, _] = self.0;
        self.standardized((xxx - (3.0 * xx - 2.0 * x * x / n) * x / n) / n, 1.5, lost)
    }

    fn kurtosis(&self, lost: f64) -> f64 {
        let [n, x, xx, xxx, xxxx] = self.0;
        self.standardized((xxxx - (4.0 * xxx - (6.0 * xx - 3.0 * x * x / n) * x / n) * x / n) / n, 2.0, lost)
    }
}

fn of_powers(call: &Call, formula: fn(&Powers) -> f64) -> Option<AggregateFunction> {
    Some(in_width_of_arguments(call, float_function::<5, Powers>(call, 1, move |sums| formula(&Powers(sums)))?))
}

/// The count, the two means, and the sums of x², y² and xy about the means.
struct Centred([f64; 6]);

impl Floats<6> for Centred {
    #[inline]
    fn of_row(x: f64, y: f64) -> [f64; 6] {
        [1.0, x, y, 0.0, 0.0, 0.0]
    }

    /// Chan's update, which for one row is Welford's.
    #[inline]
    fn merge([n, x, y, xx, yy, xy]: &mut [f64; 6], [more, other_x, other_y, other_xx, other_yy, other_xy]: [f64; 6]) {
        if more == 0.0 {
            return;
        }
        let total = *n + more;
        let step_x = other_x - *x;
        let step_y = other_y - *y;
        let weight = *n * more / total;

        *xx += other_xx + step_x * step_x * weight;
        *yy += other_yy + step_y * step_y * weight;
        *xy += other_xy + step_x * step_y * weight;
        *x += step_x * (more / total);
        *y += step_y * (more / total);
        *n = total;
    }
}

/// Over too few rows these give infinity, as in ClickHouse, where the others give NaN.
impl Centred {
    fn covariance(&self, lost: f64) -> f64 {
        let [n, .., xy] = self.0;
        if n <= lost { f64::INFINITY } else { xy / (n - lost) }
    }

    fn correlation(&self) -> f64 {
        let [n, _, _, xx, yy, xy] = self.0;
        if n < 2.0 { f64::INFINITY } else { xy / (xx * yy).sqrt() }
    }
}

fn stable(call: &Call, arguments: usize, formula: fn(&Centred) -> f64) -> Option<AggregateFunction> {
    float_function::<6, Centred>(call, arguments, move |state| formula(&Centred(state)))
}

fn regression(call: &Call) -> Option<AggregateFunction> {
    let slope = |[n, x, y, xx, _, xy]: [f64; 6]| (n * xy - x * y) / (n * xx - x * x);
    let intercept = move |sums @ [n, x, y, ..]: [f64; 6]| (y - slope(sums) * x) / n;
    let line =
        tuple_of(vec![float_function::<6, Sums>(call, 2, slope)?, float_function::<6, Sums>(call, 2, intercept)?]);

    let fields = ["k", "b"].map(|name| TupleField { name: Some(name.into()), data_type: DataType::Float64 });
    Some(AggregateFunction { result_type: DataType::Tuple(fields.to_vec()), ..line })
}

/// Whether there is a row, and then x and y of the leftmost point and of the rightmost.
struct Ends;

impl Floats<5> for Ends {
    #[inline]
    fn of_row(x: f64, y: f64) -> [f64; 5] {
        [1.0, x, y, x, y]
    }

    #[inline]
    fn merge(state: &mut [f64; 5], other: [f64; 5]) {
        if other[0] == 0.0 {
            return;
        }
        let is_first = state[0] == 0.0;

        state[0] = 1.0;
        if is_first || other[1] < state[1] {
            state[1..3].copy_from_slice(&other[1..3]);
        }
        if is_first || other[3] > state[3] {
            state[3..].copy_from_slice(&other[3..]);
        }
    }
}

fn bounding_ratio(call: &Call) -> Option<AggregateFunction> {
    // A time counts as its number of days or seconds.
    let as_number = |given: &DataType| match given {
        _ if given.is_date_or_time() => DataType::Decimal { precision: 18, scale: given.scale() },
        _ => given.clone(),
    };
    let arguments: Vec<DataType> = call.arguments.iter().map(as_number).collect();

    let slope = |[_, left_x, left_y, right_x, right_y]: [f64; 5]| (right_y - left_y) / (right_x - left_x);
    float_function::<5, Ends>(&Call { parameters: &[], arguments: &arguments }, 2, slope)
}
