//! The functions of a row's place in its partition.

use std::ops::Range;

use tally_types::{Column, Result, bail};

use super::Kernel;
use super::frames::View;

#[derive(Default)]
pub struct Rank {
    /// These two are of the last row computed.
    row_number: u64,
    rank: u64,
}

impl Kernel for Rank {
    fn reach(&self, _: &View, row: usize) -> Range<usize> {
        row..row + 1
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        let mut ranks = Vec::with_capacity(rows.len());
        for row in rows {
            self.row_number = if view.partition(row).start == row { 1 } else { self.row_number + 1 };
            if view.peers(row).start == row {
                self.rank = self.row_number;
            }
            ranks.push(self.rank);
        }
        Ok(ranks.into())
    }
}

#[derive(Default)]
pub struct DenseRank {
    /// Of the last row computed.
    rank: u64,
}

impl Kernel for DenseRank {
    fn reach(&self, _: &View, row: usize) -> Range<usize> {
        row..row + 1
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        let mut ranks = Vec::with_capacity(rows.len());
        for row in rows {
            if view.partition(row).start == row {
                self.rank = 0;
            }
            self.rank += u64::from(view.peers(row).start == row);
            ranks.push(self.rank);
        }
        Ok(ranks.into())
    }
}

/// A function of where a row's peers lie in its partition, which are its two arguments.
pub struct Share(pub fn(Range<usize>, Range<usize>) -> f64);

pub fn percent_rank(peers: Range<usize>, partition: Range<usize>) -> f64 {
    (peers.start - partition.start) as f64 / (partition.len() - 1).max(1) as f64
}

pub fn cume_dist(peers: Range<usize>, partition: Range<usize>) -> f64 {
    (peers.end - partition.start) as f64 / partition.len() as f64
}

impl Kernel for Share {
    fn reach(&self, view: &View, row: usize) -> Range<usize> {
        view.partition(row)
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        Ok(rows.map(|row| (self.0)(view.peers(row), view.partition(row))).collect::<Vec<f64>>().into())
    }
}

pub struct Ntile;

impl Kernel for Ntile {
    fn reach(&self, view: &View, row: usize) -> Range<usize> {
        view.partition(row)
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        let mut tiles = Vec::with_capacity(rows.len());
        let mut row = rows.start;
        while row < rows.end {
            let partition = view.partition(row);
            let Some(buckets) = view.args[0].value(partition.start).as_i64().filter(|buckets| *buckets > 0) else {
                bail!(BAD_ARGUMENTS, "ntile takes from 1 to {} buckets", i64::MAX);
            };

            // The first buckets take one more row each, until none is left over.
            let small_size = partition.len() / buckets as usize;
            let large_count = partition.len() % buckets as usize;
            let rows_in_large = large_count * (small_size + 1);
            let end = partition.end.min(rows.end);
            for place in row - partition.start..end - partition.start {
                let tile = match place.checked_sub(rows_in_large) {
                    Some(beyond) => large_count + beyond / small_size,
                    None => place / (small_size + 1),
                };
                tiles.push(tile as u64 + 1);
            }
            row = end;
        }
        Ok(tiles.into())
    }
}
