//! Functions whose state is a few floats: statistics from sums of powers and products, and the compensated sum.

use tally_types::{Column, DataType, Result};

use crate::registry::Call;
use crate::{Accumulator, AggregateFunction, Groups};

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

fn columns<const N: usize>(states: &Column) -> Result<impl Iterator<Item = [f64; N]>> {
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
        for (&group, state) in groups.numbers().iter().zip(columns(states)?) {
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

fn function<const N: usize, K: Floats<N>>(
    call: &Call,
    arguments: usize,
    formula: impl Fn([f64; N]) -> f64 + Send + Sync + 'static,
) -> Option<AggregateFunction> {
    if call.arguments.len() != arguments || !call.arguments.iter().all(DataType::is_number) {
        return None;
    }
    let units = [0, arguments - 1].map(|index| 10f64.powi(call.arguments[index].scale().into()));
    let make = move || States::<N, K> { states: Vec::new(), units, kind: std::marker::PhantomData };
    let results = move |states: &Column| Ok(columns(states)?.map(&formula).collect::<Vec<_>>().into());
    Some(
        AggregateFunction::new(DataType::tuple([const { DataType::Float64 }; N]), make)
            .then(DataType::Float64, results),
    )
}

/// The sums over a group's rows.
pub(crate) struct Sums([f64; 6]);

impl Floats<6> for Sums {
    #[inline]
    fn of_row(x: f64, y: f64) -> [f64; 6] {
        [1.0, x, y, x * x, y * y, x * y]
    }
}

impl Sums {
    /// `lost` is the degrees of freedom to leave out: 1 for a sample.
    pub fn covariance(&self, lost: f64) -> f64 {
        let [n, x, y, _, _, xy] = self.0;
        if n <= lost { f64::NAN } else { (xy - x * y / n) / (n - lost) }
    }

    pub fn variance(&self, lost: f64) -> f64 {
        self.covariance(lost).clamp(0.0, f64::INFINITY)
    }

    pub fn correlation(&self) -> f64 {
        let [n, x, y, xx, yy, xy] = self.0;
        (n * xy - x * y) / ((n * xx - x * x) * (n * yy - y * y)).sqrt()
    }
}

pub(crate) fn statistic(call: &Call, arguments: usize, formula: fn(&Sums) -> f64) -> Option<AggregateFunction> {
    let function = function::<6, Sums>(call, arguments, move |sums| formula(&Sums(sums)))?;
    let is_narrow = call.arguments.iter().all(|argument| *argument == DataType::Float32);
    Some(if is_narrow { function.converted_to(DataType::Float32) } else { function })
}

struct Weighted;

impl Floats<2> for Weighted {
    #[inline]
    fn of_row(value: f64, weight: f64) -> [f64; 2] {
        [value * weight, weight]
    }
}

pub(crate) fn avg_weighted(call: &Call) -> Option<AggregateFunction> {
    function::<2, Weighted>(call, 2, |[total, weight]| total / weight)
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

pub(crate) fn sum_kahan(call: &Call) -> Option<AggregateFunction> {
    if call.only()?.is_decimal() {
        return crate::sums::sum(call);
    }
    function::<2, Compensated>(call, 1, |[sum, lost]| if sum.is_finite() { sum + lost } else { sum })
}
