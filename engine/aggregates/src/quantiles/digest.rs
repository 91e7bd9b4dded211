//! `quantileTDigest`: values merged into centroids, which are smallest at the two tails.

use tally_types::{ArrayColumn, Column, DataType, Result};

use crate::AggregateFunction;
use crate::accumulator::{compacting, update_rows, with_input};
use crate::declaration::{Call, Declaration, StateFits, declare};
use crate::lists::{offsets, row_lists};
use crate::quantiles::{LevelCount, Levels};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("quantileTDigest", |call| quantile_digest(call, LevelCount::One, 1))
        .aliases(&["medianTDigest"])
        .takes_parameters("[(level)](x)")
        .state_fits(StateFits::UnscaledArguments)
        .about("A quantile from a t-digest, best at the tails.")
        .example("quantileTDigest(0.5)(number) FROM numbers(5)", "2"),
    declare("quantilesTDigest", |call| quantile_digest(call, LevelCount::Several, 1))
        .takes_parameters("(level, ...)(x)")
        .state_fits(StateFits::UnscaledArguments)
        .shares_states_with("quantileTDigest")
        .about("Several of `quantileTDigest`.")
        .example("quantilesTDigest(0.5, 0.9)(number) FROM numbers(5)", "[2,4]"),
    declare("quantileTDigestWeighted", |call| quantile_digest(call, LevelCount::One, 2))
        .aliases(&["medianTDigestWeighted"])
        .takes_parameters("[(level)](x, weight)")
        .about("Like `quantileTDigest`, counting each value `weight` times.")
        .example("quantileTDigestWeighted(0.5)(number, 1) FROM numbers(5)", "2"),
    declare("quantilesTDigestWeighted", |call| quantile_digest(call, LevelCount::Several, 2))
        .takes_parameters("(level, ...)(x, weight)")
        .shares_states_with("quantileTDigestWeighted")
        .about("Several of `quantileTDigestWeighted`.")
        .example("quantilesTDigestWeighted(0.5, 0.9)(number, 1) FROM numbers(5)", "[2,4]"),
];

/// The share of all values that a centroid at the median may hold.
const WIDEST_SHARE: f64 = 0.01;

#[derive(Clone, Copy)]
struct Centroid {
    mean: f64,
    weight: f64,
}

/// A second argument is the row's weight.
fn quantile_digest(call: &Call, level_count: LevelCount, arguments: usize) -> Option<AggregateFunction> {
    let levels = Levels::of(call, level_count, arguments)?;
    if !call.arguments[1..].iter().all(DataType::is_integer) {
        return None;
    }

    // Each value comes in as a centroid of its own.
    let centroids = compacting(row_lists(&[DataType::Float64, DataType::Float64]), compress);
    let function = with_input(centroids, |centroids, groups, args| {
        let means = Column::F64(args[0].to_numbers()?);
        let Some(weights) = args.get(1) else {
            return centroids.update(groups, &[means, vec![1.0; args[0].len()].into()]);
        };

        let weights = weights.to_numbers::<f64>()?;
        let kept: Vec<u32> = (0..weights.len() as u32).filter(|&row| weights[row as usize] > 0.0).collect();
        update_rows(centroids, groups, &[means, Column::F64(weights)], &kept)
    });

    let output = levels.interpolated_type(DataType::Float32);
    Some(levels.finish(function, output, |digests, levels| {
        let results = |digest: Vec<Centroid>| levels.iter().map(move |&level| quantile(&digest, level));
        Ok(sorted_digests(digests.arrays()?)?.flat_map(results).collect::<Vec<_>>().into())
    }))
}

/// Each group's centroids in the order of their means, without NaN.
fn sorted_digests(digests: &ArrayColumn) -> Result<impl Iterator<Item = Vec<Centroid>>> {
    let fields = digests.values.fields()?;
    let means = fields[0].numbers::<f64>()?;
    let weights = fields[1].numbers::<f64>()?;

    Ok(digests.ranges().map(|rows| {
        let centroids = rows.map(|row| Centroid { mean: means[row], weight: weights[row] });
        let mut digest: Vec<Centroid> = centroids.filter(|centroid| !centroid.mean.is_nan()).collect();
        digest.sort_unstable_by(|a, b| a.mean.total_cmp(&b.mean));
        digest
    }))
}

/// Joins neighbouring centroids for as long as they stay within the weight that their level allows.
fn compress(digests: &ArrayColumn) -> Result<Column> {
    let mut sizes = Vec::new();
    let mut kept: Vec<Centroid> = Vec::new();
    for mut digest in sorted_digests(digests)? {
        let total: f64 = digest.iter().map(|centroid| centroid.weight).sum();
        let mut before = 0.0;
        digest.dedup_by(|next, last| {
            let weight = last.weight + next.weight;
            let [low, high] = [before / total, (before + weight) / total].map(|level| level * (1.0 - level));
            let gap = if next.mean == last.mean { 0.0 } else { next.mean - last.mean };
            let joins = gap.is_finite() && weight <= total * WIDEST_SHARE * 4.0 * low.min(high);
            if joins {
                *last = Centroid { mean: last.mean + gap * next.weight / weight, weight };
            } else {
                before += last.weight;
            }
            joins
        });

        sizes.push(digest.len() as u64);
        kept.append(&mut digest);
    }

    let (means, weights): (Vec<f64>, Vec<f64>) = kept.iter().map(|centroid| (centroid.mean, centroid.weight)).unzip();
    Ok(Column::array(offsets(sizes), Column::tuple(vec![means.into(), weights.into()], kept.len())))
}

/// Interpolates between the middles of two centroids. A single value is known exactly, and holds its whole width.
fn quantile(digest: &[Centroid], level: f64) -> f64 {
    let wanted = level * digest.iter().map(|centroid| centroid.weight).sum::<f64>();
    let margin = |centroid: &Centroid| if centroid.weight == 1.0 { 0.5 } else { 0.0 };

    let mut middle = digest.first().map_or(0.0, |first| first.weight / 2.0);
    for (low, high) in digest.iter().zip(digest.iter().skip(1)) {
        let next_middle = middle + (low.weight + high.weight) / 2.0;
        let from = middle + margin(low);
        let to = next_middle - margin(high);
        if wanted <= from {
            return low.mean;
        }
        if wanted < to && low.mean != high.mean {
            let share = (wanted - from) / (to - from);
            return low.mean * (1.0 - share) + high.mean * share;
        }
        middle = next_middle;
    }
    digest.last().map_or(f64::NAN, |last| last.mean)
}
