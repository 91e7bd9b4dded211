//! Functions whose state is a few floats: statistics from sums of powers and products, and the compensated sum.

pub(crate) mod shape;

use tally_types::{Column, DataType, Result};

use crate::declaration::{Call, Declaration, declare};
use crate::{Accumulator, AggregateFunction, Groups};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("sumKahan", sum_kahan)
        .takes("(x)")
        .about("The sum, with the rounding errors of floats compensated.")
        .example("sumKahan(0.1) FROM numbers(10)", "1"),
    declare("avgWeighted", avg_weighted)
        .takes("(x, weight)")
        .about("The weighted mean.")
        .example("avgWeighted(number, number) FROM numbers(5)", "3"),
    declare("varPop", |call| statistic(call, 1, |sums| sums.variance(POPULATION)))
        .aliases(&["VAR_POP"])
        .takes("(x)")
        .about("Population variance.")
        .example("varPop(number) FROM numbers(5)", "2"),
    declare("varSamp", |call| statistic(call, 1, |sums| sums.variance(SAMPLE)))
        .aliases(&["VAR_SAMP"])
        .takes("(x)")
        .about("Sample variance.")
        .example("varSamp(number) FROM numbers(5)", "2.5"),
    declare("stddevPop", |call| statistic(call, 1, |sums| sums.variance(POPULATION).sqrt()))
        .aliases(&["STDDEV_POP", "STD"])
        .takes("(x)")
        .about("Population standard deviation.")
        .example("stddevPop(number) FROM numbers(7)", "2"),
    declare("stddevSamp", |call| statistic(call, 1, |sums| sums.variance(SAMPLE).sqrt()))
        .aliases(&["STDDEV_SAMP", "STDDEV"])
        .takes("(x)")
        .about("Sample standard deviation.")
        .example("stddevSamp(arrayJoin([1, 4, 7]))", "3"),
    declare("covarPop", |call| statistic(call, 2, |sums| sums.covariance(POPULATION)))
        .aliases(&["COVAR_POP"])
        .takes("(x, y)")
        .about("Population covariance.")
        .example("covarPop(number, 2 * number) FROM numbers(5)", "4"),
    declare("covarSamp", |call| statistic(call, 2, |sums| sums.covariance(SAMPLE)))
        .aliases(&["COVAR_SAMP"])
        .takes("(x, y)")
        .about("Sample covariance.")
        .example("covarSamp(number, 2 * number) FROM numbers(5)", "5"),
    declare("corr", |call| statistic(call, 2, Sums::correlation))
        .takes("(x, y)")
        .about("Pearson's correlation.")
        .example("corr(number, 10 - number) FROM numbers(5)", "-1"),
];

/// The degrees of freedom that a variance or a covariance leaves out.
const POPULATION: f64 = 0.0;
const SAMPLE: f64 = 1.0;

/// A state of `N` floats, which start as zeros.
trait Floats<const N: usize>: Send + 'static {
    /// The state of one row. With one argument, `y` is `x`.
    fn of_row(x: f64, y: f64) -> [f64; N];

    #[inline]
    fn merge(state: &mut [f64; N], other: [f64; N]) {
        state.iter_mut().zip(other).for_each(|(sum, more)| *sum += more);
    }
}

struct States<const N: usize, K> {
    states: Vec<[f64; N]>,
    /// What the raw numbers of a decimal are divided by.
    units: [f64; 2],
    kind: std::marker::PhantomData<K>,
}

fn state_rows<const N: usize>(states: &Column) -> Result<impl Iterator<Item = [f64; N]>> {
    let fields = states.fields()?.iter().map(Column::numbers::<f64>).collect::<Result<Vec<_>>>()?;
    Ok((0..states.len()).map(move |row| std::array::from_fn(|field| fields[field][row])))
}

impl<const N: usize, K: Floats<N>> Accumulator for States<N, K> {
    fn resize(&mut self, groups: usize) {
        self.states.resize(groups, [0.0; N]);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let floats = |arg: &Column, unit: f64| {
            let raw = arg.to_numbers::<f64>()?;
            Result::<_>::Ok(if unit == 1.0 { raw } else { raw.iter().map(|value| value / unit).collect() })
        };
        let xs = floats(&args[0], self.units[0])?;
        let ys = args.get(1).map_or(Ok(xs.clone()), |arg| floats(arg, self.units[1]))?;

        groups.for_each_run(|group, rows| {
            let mut state = self.states[group];
            rows.for_each(|row| K::merge(&mut state, K::of_row(xs[row], ys[row])));
            self.states[group] = state;
        });
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        for (&group, state) in groups.numbers().iter().zip(state_rows(states)?) {
            K::merge(&mut self.states[group as usize], state);
        }
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let states = std::mem::take(&mut self.states);
        let field = |index: usize| states.iter().map(|state| state[index]).collect::<Vec<_>>().into();
        Ok(Column::tuple((0..N).map(field).collect(), states.len()))
    }

    fn byte_size(&self) -> usize {
        8 * N * self.states.capacity()
    }
}

/// The function of this many numbers whose states are of kind `K`, and whose result is `formula` of a state.
fn float_function<const N: usize, K: Floats<N>>(
    call: &Call,
    arguments: usize,
    formula: impl Fn([f64; N]) -> f64 + Send + Sync + 'static,
) -> Option<AggregateFunction> {
    if call.arguments.len() != arguments || !call.arguments.iter().all(DataType::is_number) {
        return None;
    }

    let units = [0, arguments - 1].map(|index| 10f64.powi(call.arguments[index].scale().into()));
    let make = move || States::<N, K> { states: Vec::new(), units, kind: std::marker::PhantomData };
    let results = move |states: &Column| Ok(state_rows(states)?.map(&formula).collect::<Vec<_>>().into());
    let state_type = DataType::tuple([const { DataType::Float64 }; N]);
    Some(AggregateFunction::new(state_type, make).then(DataType::Float64, results))
}

/// The sums of 1, x, y, x², y² and xy over a group's rows.
struct Sums([f64; 6]);

impl Floats<6> for Sums {
    #[inline]
    fn of_row(x: f64, y: f64) -> [f64; 6] {
        [1.0, x, y, x * x, y * y, x * y]
    }
}

impl Sums {
    /// `lost` is the degrees of freedom to leave out: 1 for a sample.
    fn covariance(&self, lost: f64) -> f64 {
        let [n, x, y, _, _, xy] = self.0;
        if n <= lost { f64::NAN } else { (xy - x * y / n) / (n - lost) }
    }

    fn variance(&self, lost: f64) -> f64 {
        self.covariance(lost).clamp(0.0, f64::INFINITY)
    }

    fn correlation(&self) -> f64 {
        let [n, x, y, xx, yy, xy] = self.0;
        (n * xy - x * y) / ((n * xx - x * x) * (n * yy - y * y)).sqrt()
    }
}

fn statistic(call: &Call, arguments: usize, formula: fn(&Sums) -> f64) -> Option<AggregateFunction> {
    Some(in_width_of_arguments(call, float_function::<6, Sums>(call, arguments, move |sums| formula(&Sums(sums)))?))
}

/// Gives Float32 if all arguments are, and otherwise Float64.
fn in_width_of_arguments(call: &Call, function: AggregateFunction) -> AggregateFunction {
    let is_narrow = call.arguments.iter().all(|argument| *argument == DataType::Float32);
    if is_narrow { function.converted_to(DataType::Float32) } else { function }
}

/// The sum of the weighted values, and that of the weights.
struct Weighted;

impl Floats<2> for Weighted {
    #[inline]
    fn of_row(value: f64, weight: f64) -> [f64; 2] {
        [value * weight, weight]
    }
}

fn avg_weighted(call: &Call) -> Option<AggregateFunction> {
    float_function::<2, Weighted>(call, 2, |[total, weight]| total / weight)
}

/// A sum, and what rounding has taken from it.
struct Compensated;

impl Floats<2> for Compensated {
    #[inline]
    fn of_row(value: f64, _: f64) -> [f64; 2] {
        [value, 0.0]
    }

    #[inline]
    fn merge([sum, lost]: &mut [f64; 2], [more, more_lost]: [f64; 2]) {
        let total = *sum + more;
        let of_more = total - *sum;
        *lost += (*sum - (total - of_more)) + (more - of_more) + more_lost;
        *sum = total;
    }
}

fn sum_kahan(call: &Call) -> Option<AggregateFunction> {
    if call.only()?.is_decimal() {
        return crate::sums::sum(call);
    }
    float_function::<2, Compensated>(call, 1, |[sum, lost]| if sum.is_finite() { sum + lost } else { sum })
}
