//! The plan of a SELECT while its operators are being stacked.

use std::collections::HashMap;

use tally_plan::{Expr, Placeholder, Plan};

use crate::calls::position_of;

/// Where a method takes `arrays`, they are the arguments of the SELECT's `arrayJoin`s. Each is unfolded just below the
/// first operator that reads its elements.
pub struct PlanBuilder {
    pub plan: Plan,
    /// The columns of `plan` that placeholders have become.
    placed: HashMap<Placeholder, usize>,
}

impl PlanBuilder {
    pub fn new(plan: Plan) -> Self {
        PlanBuilder { plan, placed: HashMap::new() }
    }

    /// Puts an operator on top.
    pub fn wrap(&mut self, operator: impl FnOnce(Box<Plan>) -> Plan) {
        self.plan = operator(Box::new(std::mem::take(&mut self.plan)));
    }

    /// Puts an operator on top whose columns are not its input's.
    pub fn replace_columns(&mut self, operator: impl FnOnce(Box<Plan>) -> Plan) {
        self.wrap(operator);
        self.placed.clear();
    }

    /// Puts an operator on top that gives its input's columns, and then one for each of `results`.
    pub fn extend(&mut self, results: impl Iterator<Item = Placeholder>, operator: impl FnOnce(Box<Plan>) -> Plan) {
        self.placed.extend(results.zip(self.plan.types().len()..));
        self.wrap(operator);
    }

    /// Computes more columns beside those that there are, and gives the position of each expression's.
    pub fn append(&mut self, mut exprs: Vec<Expr>, arrays: &[Expr]) -> Vec<usize> {
        for expr in &mut exprs {
            self.place(expr, arrays);
        }
        let mut columns = self.plan.columns();
        let positions = exprs.into_iter().map(|expr| position_of(&mut columns, expr)).collect();
        self.wrap(|input| input.project(columns));
        positions
    }

    /// Unfolds the arrays that an expression needs, and points it at their elements.
    pub fn place(&mut self, expr: &mut Expr, arrays: &[Expr]) {
        for placeholder in expr.placeholders() {
            if let Placeholder::ArrayElement(number) = placeholder
                && !self.placed.contains_key(&placeholder)
            {
                let mut array = arrays[number].clone();
                self.place(&mut array, arrays);
                self.placed.insert(placeholder, self.plan.types().len());
                self.wrap(|input| Plan::ArrayJoin { input, arrays: vec![array], left: false });
            }
        }
        expr.place(&|placeholder| self.placed.get(&placeholder).copied());
    }

    pub fn filter(&mut self, mut predicate: Expr, arrays: &[Expr]) {
        self.place(&mut predicate, arrays);
        self.wrap(|input| input.filter(predicate));
    }

    pub fn project(&mut self, mut exprs: Vec<Expr>, arrays: &[Expr]) {
        for expr in &mut exprs {
            self.place(expr, arrays);
        }
        self.replace_columns(|input| input.project(exprs));
    }
}
