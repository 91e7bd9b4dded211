//! Statistics that come from sums of powers and products.

use tally_types::{Column, DataType, Result};

use crate::AggregateFunction;
use crate::accumulator::{fed, together};
use crate::registry::Call;
use crate::sums::sum_as;

/// The sums over a group's rows. With one argument, `y` is `x`.
pub(crate) struct Sums {
    n: f64,
    x: f64,
    pub y: f64,
    xx: f64,
    yy: f64,
    pub xy: f64,
}

impl Sums {
    /// `lost` is the degrees of freedom to leave out: 1 for a sample.
    pub fn covariance(&self, lost: f64) -> f64 {
        if self.n <= lost { f64::NAN } else { (self.xy - self.x * self.y / self.n) / (self.n - lost) }
    }

    pub fn variance(&self, lost: f64) -> f64 {
        self.covariance(lost).clamp(0.0, f64::INFINITY)
    }

    pub fn correlation(&self) -> f64 {
        let spread = |sum: f64, squares: f64| self.n * squares - sum * sum;
        (self.n * self.xy - self.x * self.y) / (spread(self.x, self.xx) * spread(self.y, self.yy)).sqrt()
    }
}

pub(crate) fn statistic(call: &Call, arguments: usize, formula: fn(&Sums) -> f64) -> Option<AggregateFunction> {
    const TERMS: [fn(f64, f64) -> f64; 6] = [|_, _| 1.0, |x, _| x, |_, y| y, |x, _| x * x, |_, y| y * y, |x, y| x * y];
    if call.arguments.len() != arguments || !call.arguments.iter().all(DataType::is_number) {
        return None;
    }
    let [x_unit, y_unit] = [0, arguments - 1].map(|index| 10f64.powi(call.arguments[index].scale().into()));
    let term = |term: fn(f64, f64) -> f64| {
        Some(fed(sum_as(DataType::Float64)?, move |sum, groups, args| {
            let (xs, ys) = (args[0].to_numbers::<f64>()?, args[arguments - 1].to_numbers::<f64>()?);
            let terms: Vec<f64> = xs.iter().zip(ys.iter()).map(|(x, y)| term(x / x_unit, y / y_unit)).collect();
            sum.update(groups, &[terms.into()])
        }))
    };
    Some(together(TERMS.into_iter().map(term).collect::<Option<_>>()?).then(DataType::Float64, move |sums| {
        let f = sums.fields()?.iter().map(Column::numbers::<f64>).collect::<Result<Vec<_>>>()?;
        let of =
            |i: usize| formula(&Sums { n: f[0][i], x: f[1][i], y: f[2][i], xx: f[3][i], yy: f[4][i], xy: f[5][i] });
        Ok((0..sums.len()).map(of).collect::<Vec<_>>().into())
    }))
}
