//! Turns expression trees into steps, with each distinct subexpression once.

use std::collections::HashMap;
use std::sync::Arc;

use tally_functions::Arg;
use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::key::encode_value;
use tally_types::{Column, DataType, Error, Result, Settings, TimeZone};

use super::set::Membership;
use super::{Branching, Evaluator, Operation, Step};

/// What makes two steps the same. Literals compare by their bits, which tells 0 from -0.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    Input(usize),
    Literal(Vec<u8>, DataType),
    Call(String, Vec<usize>, TimeZone),
}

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
            ExprKind::MapArrays { .. } | ExprKind::In { .. } => None,
        };
        if let Some(step) = identity.as_ref().and_then(|identity| self.known.get(identity)) {
            return Ok(*step);
        }
        let operation = self.operation(expr)?;
        let branching = expr.as_call().and_then(|(name, _)| Branching::of(name));
        let data_type = expr.data_type.clone();
        self.steps.push(Step { operation, args, data_type, branching, has_failed: false, cache: Default::default() });
        self.known.extend(identity.map(|identity| (identity, self.steps.len() - 1)));
        Ok(self.steps.len() - 1)
    }

    fn operation(&self, expr: &Expr) -> Result<Operation> {
        Ok(match &expr.kind {
            ExprKind::Column(index) => Operation::Input(*index),
            ExprKind::Literal(value) => Operation::Literal(Column::constant(&expr.data_type, value, 1)),
            ExprKind::Call { name, args, zone } => {
                let describe =
                    |arg: &Expr| Arg { data_type: arg.data_type.clone(), constant: arg.as_literal().cloned() };
                let args: Vec<Arg> = args.iter().map(describe).collect();
                let settings = Settings { session_timezone: zone.clone(), ..self.settings.clone() };
                Operation::Call(tally_functions::resolve(name, &args, &settings)?)
            }
            ExprKind::MapArrays { arrays, body, .. } => Operation::MapArrays {
                arrays: arrays.len(),
                body: Evaluator::new(std::slice::from_ref(body), self.settings)?,
            },
            ExprKind::In { keys, set: SetSource::Constant(members), negated, null_is_value } => {
                Operation::In(Arc::new(Membership::new(keys, members, *negated, *null_is_value, &expr.data_type)?))
            }
            ExprKind::In { .. } => return Err(Error::unsupported("A subquery in this place")),
        })
    }
}
