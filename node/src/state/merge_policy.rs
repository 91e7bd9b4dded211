//! Which parts to merge next.
//!
//! A run of neighbours is worth merging when its size is a good multiple of its largest member's, which bounds how
//! often a row is rewritten by the logarithm of the partition's size. The multiple falls as parts age or pile up.

use std::ops::Range;
use std::sync::Arc;

use super::PartEntry;

/// Stands for the cost of a part, however small: opening it, syncing it and logging it.
const PART_OVERHEAD_BYTES: u64 = 256 << 10;
const WIDEST_MERGE: usize = 64;
/// A partition of so few parts is left alone while they are fresh, since more inserts are likely to follow.
const FEW_PARTS: usize = 16;
pub const FRESH_MS: u64 = 2_000;

#[derive(Clone, Copy, Debug)]
pub struct MergeLimits {
    /// In log time.
    pub now_ms: u64,
    pub largest_bytes: u64,
}

/// The best run among one partition's parts, oldest first, with its cost: the bytes written for each part removed.
pub fn choose_merge(
    parts: &[&Arc<PartEntry>],
    is_free: &dyn Fn(&PartEntry) -> bool,
    limits: MergeLimits,
) -> Option<(Range<usize>, u64)> {
    let free: Vec<bool> = parts.iter().map(|part| is_free(part)).collect();
    let mut best: Option<(Range<usize>, u64)> = None;
    for start in 0..parts.len() {
        let mut bytes = 0;
        let mut largest = 0;
        let mut age_ms = u64::MAX;
        for (end, part) in parts.iter().enumerate().skip(start).take(WIDEST_MERGE).take_while(|(end, _)| free[*end]) {
            bytes += part.data.bytes + PART_OVERHEAD_BYTES;
            largest = largest.max(part.data.bytes + PART_OVERHEAD_BYTES);
            age_ms = age_ms.min(limits.now_ms.saturating_sub(part.created_ms));
            if end == start
                || bytes > limits.largest_bytes
                || (bytes as f64) < largest as f64 * multiple(parts.len(), age_ms)
            {
                continue;
            }
            let cost = bytes / (end - start) as u64;
            if best.as_ref().is_none_or(|(_, lowest)| cost < *lowest) {
                best = Some((start..end + 1, cost));
            }
        }
    }
    best
}

fn multiple(part_count: usize, age_ms: u64) -> f64 {
    match (part_count, age_ms) {
        (..=FEW_PARTS, ..FRESH_MS) => f64::INFINITY,
        (_, 600_000..) => 1.2,
        (200.., _) | (_, 30_000..) => 1.9,
        (_, FRESH_MS..) => 4.0,
        _ => 8.0,
    }
}

#[cfg(test)]
mod tests {
    use tally_cluster::{StagedPart, UniqueId};

    use super::*;

    fn part(bytes: u64, created_ms: u64) -> Arc<PartEntry> {
        let id = UniqueId::default();
        let partition_id = "all".into();
        let data = StagedPart {
            id,
            table: 1,
            partition_id,
            partition: vec![],
            rows: 1,
            bytes,
            placed_over: None,
            deadlines: vec![],
        };
        Arc::new(PartEntry {
            data,
            min_block: 0,
            max_block: 0,
            level: 0,
            mutated: 0,
            created_ms,
            created_wall_ms: None,
        })
    }

    #[test]
    fn steady_inserts_keep_few_parts_and_rewrite_each_row_few_times() {
        let mut parts = Vec::new();
        let mut written = 0;
        let mut most_parts = 0;
        const INSERTS: u64 = 3000;
        for now_ms in (0..INSERTS).map(|insert| insert * 10) {
            parts.push(part(1 << 20, now_ms));
            most_parts = most_parts.max(parts.len());
            let limits = MergeLimits { now_ms, largest_bytes: u64::MAX };
            if let Some((run, _)) = choose_merge(&parts.iter().collect::<Vec<_>>(), &|_| true, limits) {
                let bytes = parts[run.clone()].iter().map(|part| part.data.bytes).sum();
                parts.splice(run, [part(bytes, now_ms)]);
                written += bytes;
            }
        }
        assert!(most_parts < 50, "{most_parts} parts");
        assert!(written < 6 * (INSERTS << 20), "{written} bytes");
    }

    #[test]
    fn a_run_never_crosses_a_busy_part() {
        let parts = [part(1, 0), part(1, 0), part(2, 0), part(1, 0)];
        let limits = MergeLimits { now_ms: 60_000, largest_bytes: u64::MAX };
        let chosen = choose_merge(&parts.iter().collect::<Vec<_>>(), &|part| part.data.bytes == 1, limits);
        assert_eq!(chosen.unwrap().0, 0..2);
    }
}
