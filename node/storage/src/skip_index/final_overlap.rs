//! Skip indexes under the FINAL of a ReplacingMergeTree.
//!
//! The row that survives is one of the stored rows, so it can pass the filter only in a *candidate* granule: one that
//! the indexes do not rule out. Whether it survives depends on the other rows of its key, so every granule that may
//! share a key with a candidate is read too. Those bring other keys, perhaps without their newest rows, but all their
//! rows fail the filter.

use tally_plan::TableSchema;
use tally_types::{Block, Result};

use crate::Source;

/// Comparing more pairs of granules would cost more than it is likely to save.
const MOST_PAIRS: usize = 4 << 20;

/// Clears the marks of the granules that are no `candidates` and share no key with one.
pub fn keep_versions(
    table: &TableSchema,
    sources: &[Source],
    candidates: &[Vec<u8>],
    marks: &mut [Vec<u8>],
) -> Result<()> {
    let candidates = marked_granules(candidates);
    let marked = marked_granules(marks);
    if candidates.len().saturating_mul(marked.len() - candidates.len()) > MOST_PAIRS {
        return Ok(());
    }

    // For each part, the lows and the highs of each member of the key that has them.
    let mut ends: Vec<Vec<Option<Block>>> = Vec::new();
    for source in sources {
        let index = source.part.index()?;
        ends.push(table.order_by.iter().map(|member| index.ends(member)).collect());
    }

    for (part, granule) in marked {
        let shares_keys = |&(other_part, other): &(usize, usize)| {
            let mut members = ends[part].iter().zip(&ends[other_part]);
            members.all(|(own, others)| {
                own.as_ref().zip(others.as_ref()).is_none_or(|(a, b)| overlap(a, granule, b, other))
            })
        };
        if candidates.binary_search(&(part, granule)).is_err() && !candidates.iter().any(shares_keys) {
            marks[part][granule] = 0;
        }
    }
    Ok(())
}

/// Each as the number of its part and its number there, in order.
fn marked_granules(marks: &[Vec<u8>]) -> Vec<(usize, usize)> {
    let mut granules = Vec::new();
    for (part, marks) in marks.iter().enumerate() {
        granules.extend((0..marks.len()).filter(|&granule| marks[granule] != 0).map(|granule| (part, granule)));
    }
    granules
}

/// Whether two granules' ranges have a value in common.
fn overlap(first: &Block, first_granule: usize, second: &Block, second_granule: usize) -> bool {
    first.columns[0].compare(first_granule, &second.columns[1], second_granule).is_le()
        && second.columns[0].compare(second_granule, &first.columns[1], first_granule).is_le()
}
