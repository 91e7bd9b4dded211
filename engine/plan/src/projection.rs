//! Projections: the rollups that a part keeps of its own rows, and what can be answered from one.

use serde::{Deserialize, Serialize};
use tally_types::{AggregateSignature, DataType};

use crate::{AggregateCall, ColumnId, Expr, Plan, Scan, TableSchema, time_grain};

/// One PROJECTION of a table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Projection {
    pub name: String,
    /// `None` for one that only sorts rows another way. Nothing is stored for it.
    pub rollup: Option<Rollup>,
}

/// An aggregation of a table's rows, over column ids. A part stores this beside the groups, which serve only a
/// projection that asks for exactly the same. So no change of a type or of a definition can make old groups mislead.
///
/// The columns of the groups are numbered from zero: the keys, and then a state for each call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rollup {
    pub keys: Vec<Expr>,
    pub calls: Vec<AggregateCall>,
    /// Only the rows in which all of these hold are counted.
    pub conditions: Vec<Expr>,
}

/// Gives the keys and then the calls' stored states. A group may come in several rows, whose states must be merged.
///
/// The answer is the same with or without the projection: it only spares reading the parts that have its rollup.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProjectionRead {
    /// Always a `Scan` without FINAL.
    pub input: Box<Plan>,
    pub projection: String,
    /// They hold no subquery.
    pub keys: Vec<Expr>,
    pub calls: Vec<AggregateCall>,
}

/// A scan's filters and a list of values, over the columns of a rollup's groups.
pub struct OverGroups {
    pub prewhere: Option<Expr>,
    pub filter: Option<Expr>,
    pub values: Vec<Expr>,
}

impl Rollup {
    /// All that it computes of a row.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().chain(self.calls.iter().flat_map(|call| &call.args)).chain(&self.conditions)
    }

    /// An expression over column ids as one over the keys, if it is the same for all the rows of a group.
    pub fn over_keys(&self, expr: &Expr) -> Option<Expr> {
        if let Some(position) = self.keys.iter().position(|key| key == expr) {
            return Some(Expr::column(position, expr.data_type.clone()));
        }
        if expr.as_column().is_some() {
            return None;
        }
        if let Some(coarser) = time_grain::over_finer_key(expr, &self.keys) {
            return Some(coarser);
        }

        let mut rewritten = expr.clone();
        for operand in rewritten.operands_mut() {
            *operand = self.over_keys(operand)?;
        }
        Some(rewritten)
    }

    /// How to get some keys and states of a scan's rows from the groups, if they can be had. All are over column ids.
    pub fn answer(&self, scan: &Scan, keys: &[Expr], calls: &[AggregateCall]) -> Option<OverGroups> {
        let asked: Vec<&Expr> = scan.prewhere.iter().chain(&scan.filter).flat_map(Expr::conjuncts).collect();
        if scan.is_final || !self.conditions.iter().all(|condition| asked.contains(&condition)) {
            return None;
        }

        let remaining = |filter: &Option<Expr>| {
            let open = filter.iter().flat_map(Expr::conjuncts).filter(|condition| !self.conditions.contains(condition));
            open.map(|condition| self.over_keys(condition)).collect::<Option<_>>().map(Expr::conjunction)
        };

        let mut values = keys.iter().map(|key| self.over_keys(key)).collect::<Option<Vec<_>>>()?;
        for call in calls {
            let position = self.calls.iter().position(|kept| kept == call)?;
            values.push(Expr::column(self.keys.len() + position, DataType::String));
        }
        Some(OverGroups { prewhere: remaining(&scan.prewhere)?, filter: remaining(&scan.filter)?, values })
    }
}

impl ProjectionRead {
    pub fn types(&self) -> Vec<DataType> {
        let keys = self.keys.iter().map(|key| key.data_type.clone());
        keys.chain(self.calls.iter().map(AggregateCall::stored_state_type)).collect()
    }

    /// The keys, and the calls' arguments.
    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        self.keys.iter_mut().chain(self.calls.iter_mut().flat_map(|call| &mut call.args)).collect()
    }

    /// A copy whose expressions are over column ids, given those of its input.
    pub fn over_ids(&self, ids: &[ColumnId]) -> ProjectionRead {
        let mut read = self.clone();
        for expr in read.exprs_mut() {
            expr.renumber(&|position| ids.get(position).copied().unwrap_or(ColumnId::MAX));
        }
        read
    }
}

impl AggregateCall {
    /// The `AggregateFunction` type of its states.
    pub fn stored_state_type(&self) -> DataType {
        let arguments = self.signature.arguments.iter().map(DataType::deeply_plain).collect();
        DataType::AggregateFunction(AggregateSignature { arguments, ..self.signature.clone() }.into())
    }
}

impl TableSchema {
    /// The aggregating projections, with their names.
    pub fn rollups(&self) -> impl Iterator<Item = (&str, &Rollup)> {
        self.projections.iter().filter_map(|projection| Some((projection.name.as_str(), projection.rollup.as_ref()?)))
    }
}
