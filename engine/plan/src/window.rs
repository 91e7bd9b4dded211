//! The operator of window functions.

use serde::{Deserialize, Serialize};
use tally_types::{AggregateSignature, DataType, Value};

use crate::{Plan, SortKey};

/// Gives the input's columns and then one for each call.
///
/// With `partition_by` it sorts its input itself, each partition in one of several streams. Without, the input is one
/// partition, and must come sorted by `order_by`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub input: Box<Plan>,
    pub partition_by: Vec<usize>,
    pub order_by: Vec<SortKey>,
    pub calls: Vec<WindowCall>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct WindowCall {
    pub function: WindowFunction,
    /// Columns of the input.
    pub args: Vec<usize>,
    /// How many keys of `order_by` are this call's own. Rows of a partition that are equal in those are peers.
    pub order_keys: usize,
    pub frame: Frame,
    pub result_type: DataType,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WindowFunction {
    Aggregate(AggregateSignature),
    /// In a frame of ROWS every row is its own only peer, so this is also `row_number`.
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    /// Its argument is the number of buckets.
    Ntile,
    /// The value in another row of the frame. Its arguments are the value, an offset, and what to give if the frame has
    /// no such row. `offset` repeats the second if that is a constant.
    Value {
        origin: Origin,
        offset: Option<u64>,
    },
}

/// Where an offset counts from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    /// Back from the current row.
    Behind,
    /// On from the current row.
    Ahead,
    /// The first row of the frame has offset 1.
    FrameStart,
}

/// The rows of its partition that a row's result is computed from. The start never lies after the end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    pub units: FrameUnits,
    pub start: FrameBound,
    pub end: FrameBound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FrameUnits {
    Rows,
    /// Offsets are distances in the one key of `order_by`, held as that key's values are.
    Range,
    /// Offsets count groups of peers.
    Groups,
}

/// Offsets are never negative.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FrameBound {
    Unbounded,
    CurrentRow,
    Preceding(Value),
    Following(Value),
}

impl Window {
    /// Every place that names a column of the input.
    pub fn columns_mut(&mut self) -> Vec<&mut usize> {
        let order = self.order_by.iter_mut().map(|key| &mut key.column);
        let args = self.calls.iter_mut().flat_map(|call| &mut call.args);
        self.partition_by.iter_mut().chain(order).chain(args).collect()
    }
}
