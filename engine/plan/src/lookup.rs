//! Lookups in dictionaries and in Join tables, and how their rows reach whoever evaluates them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
pub use tally_dictionary as dictionary;
use tally_dictionary::{Dictionary, LoadId, Shape, Wanted};
use tally_types::{Error, Result};

use crate::{Expr, ExprKind, Plan, SetSource, TableId};

/// What an expression asks of a dictionary.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lookup {
    pub table: TableId,
    /// For plans and errors to show.
    pub name: String,
    pub wanted: Wanted,
    pub contents: Contents,
}

/// The rows that a [`Lookup`] reads.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Contents {
    /// As the binder leaves it. The coordinator loads the dictionary just before the expression runs.
    Unloaded,
    /// Serialised with the expression.
    Inline(Arc<Dictionary>),
    /// Serialised without its rows, which a node keeps from one query to the next.
    Cached {
        load: LoadId,
        shape: Shape,
        /// Still here for a node in the coordinator's own process.
        #[serde(skip)]
        local: Option<Arc<Dictionary>>,
    },
}

impl Lookup {
    /// Fails unless its rows are at hand.
    pub fn dictionary(&self) -> Result<&Arc<Dictionary>> {
        match &self.contents {
            Contents::Inline(dictionary) | Contents::Cached { local: Some(dictionary), .. } => Ok(dictionary),
            Contents::Unloaded | Contents::Cached { local: None, .. } => {
                Err(Error::unsupported(format!("A lookup in {} in this place", self.name)))
            }
        }
    }
}

impl Expr {
    pub fn has_lookup(&self) -> bool {
        self.any(&|node| matches!(node.kind, ExprKind::Lookup { .. }))
    }

    /// Visits every lookup, those in lambdas and subqueries included.
    pub fn visit_lookups(&mut self, visit: &mut dyn FnMut(&mut Lookup) -> Result<()>) -> Result<()> {
        match &mut self.kind {
            ExprKind::Lookup { lookup, .. } => visit(lookup)?,
            ExprKind::In { set: SetSource::Query { plan, .. }, .. } => plan.visit_lookups(visit)?,
            ExprKind::MapArrays { body, .. } | ExprKind::FoldArrays { body, .. } => body.visit_lookups(visit)?,
            _ => {}
        }
        self.operands_mut().try_for_each(|operand| operand.visit_lookups(visit))
    }
}

impl Plan {
    /// Visits every lookup, wherever it runs.
    pub fn visit_lookups(&mut self, visit: &mut dyn FnMut(&mut Lookup) -> Result<()>) -> Result<()> {
        if let Plan::Gather(gather) = self {
            gather.fragment.visit_lookups(visit)?;
            for (_, shipped) in &mut gather.shipped {
                shipped.visit_lookups(visit)?;
            }
        }

        for expr in self.exprs_mut() {
            expr.visit_lookups(visit)?;
        }
        self.inputs_mut().into_iter().try_for_each(|input| input.visit_lookups(visit))
    }
}
