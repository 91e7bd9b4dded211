//! Values whose place in a plan is not known yet, while a query is being bound.

use std::collections::BTreeSet;
use std::fmt;

use tally_types::DataType;

use crate::{Expr, ExprKind};

/// The planner replaces each of these with a column or a literal, so none is stored, shipped or evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Placeholder {
    /// The result of the SELECT's aggregate call of this number.
    Aggregate(usize),
    /// The result of the SELECT's call over a window of this number.
    Window(usize),
    /// An element of the SELECT's `arrayJoin` of this number.
    ArrayElement(usize),
    /// A parameter of the lambdas being bound, counted from the outermost one's first.
    LambdaParameter(usize),
    /// The number of the row's grouping set.
    GroupingSet,
    /// Some value of the enclosing query's row.
    OuterValue,
    /// The result of the earlier stage of this number, which has not run. Only EXPLAIN keeps a plan with one.
    Stage(usize),
}

impl fmt::Display for Placeholder {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Placeholder::Stage(number) => write!(f, "${number}"),
            other => write!(f, "{other:?}"),
        }
    }
}

impl Expr {
    pub fn placeholder(placeholder: Placeholder, data_type: DataType) -> Expr {
        Expr { kind: ExprKind::Placeholder(placeholder), data_type }
    }

    pub fn as_placeholder(&self) -> Option<Placeholder> {
        if let ExprKind::Placeholder(placeholder) = self.kind { Some(placeholder) } else { None }
    }

    /// The placeholders that it reads. A lambda's body has none: they are among its captures.
    pub fn placeholders(&self) -> BTreeSet<Placeholder> {
        self.as_placeholder().into_iter().chain(self.operands().flat_map(Expr::placeholders)).collect()
    }

    /// Whether it reads a placeholder that passes the test.
    pub fn has_placeholder(&self, test: &dyn Fn(Placeholder) -> bool) -> bool {
        self.as_placeholder().is_some_and(test) || self.operands().any(|operand| operand.has_placeholder(test))
    }

    /// Turns placeholders into the columns that `position` gives for them, and leaves the others.
    pub fn place(&mut self, position: &dyn Fn(Placeholder) -> Option<usize>) {
        if let Some(column) = self.as_placeholder().and_then(position) {
            self.kind = ExprKind::Column(column);
        }
        for operand in self.operands_mut() {
            operand.place(position);
        }
    }
}
