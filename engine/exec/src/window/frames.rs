//! Where a row's partition, peers and frame lie among the rows that are held.
//!
//! A range stops at the first and the last row held. So it is true only if a later row is held, or the input has ended.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tally_plan::{Frame, FrameBound, FrameUnits, SortKey, WindowCall};
use tally_types::sort::{SortOrder, run_starts};
use tally_types::{Block, Buffer, Column, Error, Native, Result, Value, selected_rows};

/// The runs of rows with equal keys.
pub struct Runs {
    /// The first row of each, and then the number of rows.
    bounds: Vec<u32>,
    /// The run that was found last. Rows are mostly asked for in order.
    last_found: AtomicUsize,
}

impl Runs {
    /// A bound, and a mark while the bounds are sought.
    pub const BYTES_PER_ROW: usize = 5;

    pub fn new(keys: &Block) -> Self {
        let mut bounds =
            if keys.columns.is_empty() { vec![0] } else { selected_rows(&run_starts(&keys.columns, keys.rows)) };
        bounds.push(keys.rows as u32);
        Runs { bounds, last_found: AtomicUsize::new(0) }
    }

    /// The number of the run that has this row.
    fn find(&self, row: usize) -> usize {
        let row = row as u32;
        let last = self.last_found.load(Relaxed);
        let run = match self.bounds[last..] {
            [start, end, ..] if (start..end).contains(&row) => last,
            [_, start, end, ..] if (start..end).contains(&row) => last + 1,
            _ => self.bounds.partition_point(|&start| start <= row) - 1,
        };
        self.last_found.store(run, Relaxed);
        run
    }

    fn around(&self, row: usize) -> Range<usize> {
        let run = self.find(row);
        self.bounds[run] as usize..self.bounds[run + 1] as usize
    }
}

/// One end of a frame, ready to be found.
enum Edge {
    Partition,
    /// This many rows after the current one.
    Rows(i64),
    /// This many groups of peers after the current one.
    Groups(i64),
    /// Where the order key reaches the current row's plus `distance`.
    Integers {
        keys: Buffer<i128>,
        distance: i128,
    },
    Floats {
        keys: Buffer<f64>,
        distance: f64,
    },
}

/// The held rows, as one call sees them.
pub struct View {
    pub args: Vec<Column>,
    /// How many rows of the stream came before these.
    pub rows_dropped: u64,
    pub rows: usize,
    partitions: Arc<Runs>,
    /// `None` where each row is its own only peer.
    peers: Option<Arc<Runs>>,
    start: Edge,
    end: Edge,
    /// The order of the key that a RANGE's offsets are measured in, and its NULLs.
    order: SortOrder,
    nulls: Option<Buffer<u8>>,
}

fn offset_of(bound: &FrameBound) -> Option<&Value> {
    match bound {
        FrameBound::Preceding(offset) | FrameBound::Following(offset) => Some(offset),
        FrameBound::Unbounded | FrameBound::CurrentRow => None,
    }
}

/// How many ends of a frame are distances in the order key.
fn measured_edges(frame: &Frame) -> usize {
    let offsets = offset_of(&frame.start).into_iter().chain(offset_of(&frame.end));
    if frame.units == FrameUnits::Range { offsets.count() } else { 0 }
}

impl View {
    /// At most what a view adds to the rows that it sees.
    pub fn bytes_per_row(call: &WindowCall) -> usize {
        let has_peers = call.frame.units != FrameUnits::Rows && call.order_keys > 0;
        usize::from(has_peers) * Runs::BYTES_PER_ROW + measured_edges(&call.frame) * size_of::<i128>()
    }

    /// `key` is the window's first order key.
    pub fn new(
        call: &WindowCall,
        key: Option<&SortKey>,
        held: &Block,
        rows_dropped: u64,
        partitions: Arc<Runs>,
        peers: Option<Arc<Runs>>,
    ) -> Result<View> {
        let order = key.map(|key| key.order).unwrap_or_default();
        let measured = match key {
            Some(key) if measured_edges(&call.frame) > 0 => Some(held.column(key.column)?.flatten()),
            _ => None,
        };
        let (nulls, keys) = measured.as_ref().map(Column::split_nulls).unzip();

        Ok(View {
            args: held.project(&call.args)?.columns,
            rows_dropped,
            rows: held.rows,
            partitions,
            peers,
            start: Edge::new(&call.frame.start, call.frame.units, keys, order)?,
            end: Edge::new(&call.frame.end, call.frame.units, keys, order)?,
            order,
            nulls: nulls.flatten().cloned(),
        })
    }

    pub fn partition(&self, row: usize) -> Range<usize> {
        self.partitions.around(row)
    }

    pub fn peers(&self, row: usize) -> Range<usize> {
        self.peers.as_ref().map_or(row..row + 1, |peers| peers.around(row))
    }

    pub fn frame(&self, row: usize) -> Range<usize> {
        let partition = self.partition(row);
        self.locate(&self.start, false, row, &partition)..self.locate(&self.end, true, row, &partition)
    }

    /// The first row of the frame, or if `is_end` the row after its last.
    fn locate(&self, edge: &Edge, is_end: bool, row: usize, partition: &Range<usize>) -> usize {
        let own_group = || if is_end { self.peers(row).end } else { self.peers(row).start };
        let moved = |from: usize, by: i64| (from + usize::from(is_end)).saturating_add_signed(by as isize);

        let found = match (edge, &self.peers) {
            (Edge::Partition, _) if is_end => partition.end,
            (Edge::Partition, _) => partition.start,
            (Edge::Rows(count), _) | (Edge::Groups(count), None) => moved(row, *count),
            (Edge::Groups(count), Some(peers)) => {
                peers.bounds[moved(peers.find(row), *count).min(peers.bounds.len() - 1)] as usize
            }
            // NULL and NaN are at no distance from anything but their peers.
            (Edge::Integers { .. } | Edge::Floats { .. }, _) if self.is_null(row) => own_group(),
            (Edge::Floats { keys, .. }, _) if keys[row].is_nan() => own_group(),
            (Edge::Integers { keys, distance }, _) => {
                let target = keys[row].saturating_add(*distance);
                self.search(partition, is_end, |other| Some(keys[other].cmp(&target)))
            }
            (Edge::Floats { keys, distance }, _) => {
                let target = keys[row] + distance;
                self.search(partition, is_end, |other| keys[other].partial_cmp(&target))
            }
        };
        found.clamp(partition.start, partition.end)
    }

    fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls[row] != 0)
    }

    /// The first of `rows` that does not sort before a value, or if `is_end` the first that sorts after it.
    fn search(&self, rows: &Range<usize>, is_end: bool, compare: impl Fn(usize) -> Option<Ordering>) -> usize {
        let before = if self.order.descending { Ordering::Greater } else { Ordering::Less };
        let mut low = rows.start;
        let mut high = rows.end;
        while low < high {
            let middle = low.midpoint(high);
            let is_before = match compare(middle).filter(|_| !self.is_null(middle)) {
                Some(Ordering::Equal) => is_end,
                Some(ordering) => ordering == before,
                None => self.order.nulls_first,
            };
            if is_before {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}

impl Edge {
    fn new(bound: &FrameBound, units: FrameUnits, keys: Option<&Column>, order: SortOrder) -> Result<Edge> {
        let (offset, sign) = match bound {
            FrameBound::Unbounded => return Ok(Edge::Partition),
            FrameBound::CurrentRow => return Ok(Edge::Groups(0)),
            FrameBound::Preceding(offset) => (offset, -1),
            FrameBound::Following(offset) => (offset, 1),
        };

        match units {
            FrameUnits::Rows => Ok(Edge::Rows(i64::from_value(offset) * i64::from(sign))),
            FrameUnits::Groups => Ok(Edge::Groups(i64::from_value(offset) * i64::from(sign))),
            FrameUnits::Range => {
                let keys = keys.ok_or_else(|| Error::internal("a RANGE with an offset has no key"))?;
                let sign: i8 = if order.descending { -sign } else { sign };
                Ok(match offset {
                    Value::Float(offset) => {
                        Edge::Floats { keys: keys.to_numbers()?, distance: offset * f64::from(sign) }
                    }
                    _ => Edge::Integers {
                        keys: keys.to_numbers()?,
                        distance: i128::from_value(offset) * i128::from(sign),
                    },
                })
            }
        }
    }
}
