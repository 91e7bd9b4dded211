//! The operator of ORDER BY ... WITH FILL.

use serde::{Deserialize, Serialize};
use tally_types::Value;
use tally_types::sort::SortOrder;

use crate::{Expr, Plan};

/// Adds the rows that a sorted stream lacks. In an added row, a column that is not named here has its type's default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fill {
    pub input: Box<Plan>,
    /// The columns that sort before `keys`. Each run of rows that are equal in these is filled by itself.
    pub prefix: Vec<usize>,
    /// At least one.
    pub keys: Vec<FillKey>,
    /// Columns, with their values in an added row as expressions over the row before it.
    pub interpolate: Vec<(usize, Expr)>,
}

/// A column of numbers, dates or times. Its bounds and steps are held as its values are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FillKey {
    pub column: usize,
    pub order: SortOrder,
    pub from: Option<Value>,
    /// The first value that is not added.
    pub to: Option<Value>,
    pub step: FillStep,
    /// How far from a row of the input the filling stops.
    pub staleness: Option<FillStep>,
}

/// A move in the direction of the key's order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FillStep {
    /// Adds this number.
    Fixed(Value),
    /// A move whose length depends on the calendar, as an expression whose one column is the value to move.
    Calendar(Expr),
}
