//! Turns expression trees into steps, with each distinct subexpression once.

use std::collections::HashMap;
use std::sync::Arc;

use tally_plan::dictionary::{LoadId, Wanted};
use tally_plan::{Expr, ExprKind, SetSource, TableId};
use tally_types::key::encode_value;
use tally_types::{Column, DataType, Error, Result, Settings, TimeZone};

use super::set::Membership;
use super::{Evaluator, Operation, Step};
use crate::stored_keys::described;

/// What makes two steps the same. Literals compare by their bits, which tells 0 from -0.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Input(usize),
    Literal(Vec<u8>, DataType),
    Call(String, Vec<usize>, TimeZone),
    Lookup(TableId, Option<LoadId>, Wanted, Vec<usize>),
}

/// The steps of the expressions that have been added so far.
pub(super) struct Compiler<'a> {
    settings: &'a Settings,
    pub steps: Vec<Step>,
    known: HashMap<Identity, usize>,
}

impl<'a> Compiler<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Compiler { settings, steps: Vec::new(), known: HashMap::new() }
    }

    /// The number of the step that gives the expression's value.
    pub fn add(&mut self, expr: &Expr) -> Result<usize> {
        let args = expr.operands().map(|operand| self.add(operand)).collect::<Result<Vec<_>>>()?;

        let identity = match &expr.kind {
            ExprKind::Column(index) => Some(Identity::Input(*index)),
            ExprKind::Literal(value) => {
                let mut bits = Vec::new();
                encode_value(&Column::from_values(&expr.data_type, [value]), 0, &mut bits);
                Some(Identity::Literal(bits, expr.data_type.clone()))
            }
            ExprKind::Call { name, zone, .. } => Some(Identity::Call(name.clone(), args.clone(), zone.clone())),
            ExprKind::Lookup { lookup, .. } => {
                let load = lookup.dictionary().ok().map(|dictionary| dictionary.load);
                Some(Identity::Lookup(lookup.table, load, lookup.wanted, args.clone()))
            }
            ExprKind::MapArrays { .. }
            | ExprKind::FoldArrays { .. }
            | ExprKind::In { .. }
            | ExprKind::Placeholder(_) => None,
        };
        if let Some(step) = identity.as_ref().and_then(|identity| self.known.get(identity)) {
            return Ok(*step);
        }

        let operation = self.operation(expr)?;
        let short_circuit = expr.as_call().and_then(|(name, _)| tally_functions::short_circuit(name));
        let data_type = expr.data_type.clone();

        let step = self.steps.len();
        self.steps.push(Step {
            operation,
            args,
            data_type,
            short_circuit,
            has_failed: false,
            cache: Default::default(),
        });
        if let Some(identity) = identity {
            self.known.insert(identity, step);
        }
        Ok(step)
    }

    fn operation(&self, expr: &Expr) -> Result<Operation> {
        Ok(match &expr.kind {
            ExprKind::Column(index) => Operation::Input(*index),
            ExprKind::Literal(value) => Operation::Literal(Column::constant(&expr.data_type, value, 1)),
            ExprKind::Call { name, args, zone } => {
                let settings = Settings { session_timezone: zone.clone(), ..self.settings.clone() };
                Operation::Call(tally_functions::resolve(name, &described(args), &settings)?)
            }
            ExprKind::MapArrays { arrays, body, .. } => Operation::MapArrays {
                arrays: arrays.len(),
                body: Evaluator::new(std::slice::from_ref(body), self.settings)?,
            },
            ExprKind::FoldArrays { arrays, body, .. } => Operation::FoldArrays {
                arrays: arrays.len(),
                body: Evaluator::new(std::slice::from_ref(body), self.settings)?,
            },
            ExprKind::In { keys, set: SetSource::Constant(members), negated, null_is_value } => {
                Operation::In(Arc::new(Membership::new(keys, members, *negated, *null_is_value, &expr.data_type)?))
            }
            ExprKind::Lookup { lookup, .. } => Operation::Lookup(lookup.clone()),
            ExprKind::In { .. } => return Err(Error::unsupported("A subquery in this place")),
            ExprKind::Placeholder(unplaced) => return Err(Error::internal(format!("{unplaced} has no value"))),
        })
    }
}
