//! `histogram`: bins that adapt to the values.

use tally_types::{ArrayColumn, Column, DataType, Result};

use crate::AggregateFunction;
use crate::accumulator::{compacting, update_rows, with_input};
use crate::declaration::{Call, Declaration, declare};
use crate::keyed::sorted_by;
use crate::lists::row_lists;

pub(crate) const FUNCTIONS: &[Declaration] = &[declare("histogram", histogram)
    .takes_parameters("(n)(x)")
    .about("Up to n bins, and at most 250, each as its lower bound, its upper bound and its smoothed height.")
    .example("histogram(5)(number % 2) FROM numbers(10)", "[(0,0.5,5),(0.5,1,5)]")];

const MOST_BINS: usize = 250;

/// A state has up to about twice as many bins.
const STATE_BINS: f64 = 256.0;

#[derive(Clone, Copy)]
struct Bin {
    mean: f64,
    weight: f64,
    least: f64,
    greatest: f64,
}

impl Bin {
    fn absorb(&mut self, other: Bin) {
        self.weight += other.weight;
        self.mean += (other.mean - self.mean) * other.weight / self.weight;
        self.least = self.least.min(other.least);
        self.greatest = self.greatest.max(other.greatest);
    }
}

fn histogram(call: &Call) -> Option<AggregateFunction> {
    call.only().filter(|input| input.is_integer() || input.is_float())?;
    let wanted = call.size(0).filter(|bins| (1..=MOST_BINS).contains(bins))?;

    // Each value comes in as a bin of its own.
    let bins = compacting(row_lists(&[const { DataType::Float64 }; 4]), compress);
    let function = with_input(bins, |bins, groups, args| {
        let values = args[0].to_numbers::<f64>()?;
        let finite: Vec<u32> = (0..values.len() as u32).filter(|&row| values[row as usize].is_finite()).collect();
        let ones = vec![1.0; values.len()].into();
        let values = Column::F64(values);
        update_rows(bins, groups, &[values.clone(), ones, values.clone(), values], &finite)
    });

    let result_type = DataType::array(DataType::tuple([const { DataType::Float64 }; 3]));
    Some(function.then(result_type, move |states| map_bins(states.arrays()?, |bins| bars(narrowed(bins, wanted)))))
}

/// For each group, the array of tuples that `map` makes of its bins in the order of their means.
fn map_bins<const N: usize>(states: &ArrayColumn, map: impl Fn(Vec<Bin>) -> Vec<[f64; N]>) -> Result<Column> {
    let sorted = sorted_by(states, 0, false)?;
    let fields = sorted.values.fields()?.iter().map(Column::numbers::<f64>).collect::<Result<Vec<_>>>()?;
    let bin_at =
        |at: usize| Bin { mean: fields[0][at], weight: fields[1][at], least: fields[2][at], greatest: fields[3][at] };

    let mut offsets = vec![0];
    let mut rows = Vec::new();
    for group in sorted.ranges() {
        rows.extend(map(group.map(bin_at).collect()));
        offsets.push(rows.len() as u64);
    }

    let field = |index: usize| rows.iter().map(|row| row[index]).collect::<Vec<f64>>().into();
    Ok(Column::array(offsets, Column::tuple((0..N).map(field).collect(), rows.len())))
}

/// Joins neighbours that are equal, or light enough.
fn joined(bins: Vec<Bin>) -> Vec<Bin> {
    let heaviest = bins.iter().map(|bin| bin.weight).sum::<f64>() / STATE_BINS;
    let mut kept: Vec<Bin> = Vec::new();
    for bin in bins {
        match kept.last_mut() {
            Some(last) if last.mean == bin.mean || last.weight + bin.weight <= heaviest => last.absorb(bin),
            _ => kept.push(bin),
        }
    }
    kept
}

fn compress(states: &ArrayColumn) -> Result<Column> {
    map_bins(states, |bins| joined(bins).iter().map(|bin| [bin.mean, bin.weight, bin.least, bin.greatest]).collect())
}

/// Joins the two closest and lightest neighbours until few enough are left.
fn narrowed(bins: Vec<Bin>, wanted: usize) -> Vec<Bin> {
    let mut bins = joined(bins);
    while bins.len() > wanted {
        let cost = |at: &usize| (bins[at + 1].mean - bins[*at].mean) * (bins[at + 1].weight + bins[*at].weight);
        let Some(cheapest) = (0..bins.len() - 1).min_by(|a, b| cost(a).total_cmp(&cost(b))) else { break };
        let next = bins.remove(cheapest + 1);
        bins[cheapest].absorb(next);
    }
    bins
}

/// Each bin reaches half way to its neighbours, and takes an eighth of its height from each.
fn bars(bins: Vec<Bin>) -> Vec<[f64; 3]> {
    let least = bins.iter().map(|bin| bin.least).fold(f64::INFINITY, f64::min);
    let greatest = bins.iter().map(|bin| bin.greatest).fold(f64::NEG_INFINITY, f64::max);

    let mut bars = Vec::new();
    for (at, bin) in bins.iter().enumerate() {
        let before = at.checked_sub(1).map(|before| &bins[before]);
        let after = bins.get(at + 1);
        let lower = before.map_or(least, |before| before.mean.midpoint(bin.mean));
        let upper = after.map_or(greatest, |after| after.mean.midpoint(bin.mean));
        let height = (before.unwrap_or(bin).weight + 6.0 * bin.weight + after.unwrap_or(bin).weight) / 8.0;
        bars.push([lower, upper, height]);
    }
    bars
}
