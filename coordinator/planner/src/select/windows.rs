//! Calls over windows, and QUALIFY.

use std::cmp::Reverse;

use tally_plan::{Expr, Origin, Placeholder, Plan, SortKey, Window, WindowCall, WindowFunction};
use tally_sql::ast;
use tally_types::{DataType, Result, bail, suggestion};

use super::builder::PlanBuilder;
use super::frames::{NamedWindows, frame_for};
use super::order::{plan_order, sort_key};
use crate::binder::{Binder, has_lambda_parameter};
use crate::calls::position_of;
use crate::window_functions::{Framing, WINDOW_FUNCTIONS, WindowDeclaration, window_function};

/// The windows of one SELECT, as they are bound.
#[derive(Clone, Default)]
pub struct Windows {
    pub named: NamedWindows,
    /// The keys and the arguments of all calls.
    pub operands: Vec<Expr>,
    /// What `Placeholder::Window` numbers.
    calls: Vec<BoundCall>,
}

/// Its keys and arguments are positions in [`Windows::operands`].
#[derive(Clone, PartialEq)]
struct BoundCall {
    partition_by: Vec<usize>,
    order_by: Vec<SortKey>,
    call: WindowCall,
}

/// Whether a call over a window is written anywhere in the SELECT, outside its subqueries.
pub fn mentions_window(select: &ast::Select) -> bool {
    fn has_call(expr: &ast::Expr) -> bool {
        matches!(expr, ast::Expr::Window(_)) || expr.children().iter().any(has_call)
    }
    let order = select.order_by.iter().map(|item| &item.expr);
    select.with.iter().chain(&select.columns).chain(&select.qualify).chain(order).any(has_call)
}

impl Binder<'_, '_> {
    /// Whether it reads a window function's result, if only through `arrayJoin`.
    pub fn reads_window(&self, expr: &Expr) -> bool {
        expr.has_placeholder(&|placeholder| match placeholder {
            Placeholder::Window(_) => true,
            Placeholder::ArrayElement(number) => self.reads_window(&self.unfolded[number]),
            _ => false,
        })
    }

    /// Refuses a window function in a place that is computed before the windows are.
    pub fn refuse_windows<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>, place: &str) -> Result<()> {
        if exprs.into_iter().any(|expr| self.reads_window(expr)) {
            bail!(ILLEGAL_AGGREGATION, "{place} cannot hold a window function: use QUALIFY, or a subquery");
        }
        Ok(())
    }

    /// Resolves the keys of the WINDOW clause, so that a mistake shows even in a window that no call uses.
    pub fn check_named_windows(&self, select: &ast::Select) -> Result<()> {
        for (_, window) in &select.windows {
            // A copy, so that an aggregate in an unused window does not make the query aggregate.
            let mut binder = self.clone();
            for key in window.partition_by.iter().chain(window.order_by.iter().map(|item| &item.expr)) {
                binder.bind_all(std::slice::from_ref(key))?;
            }
        }
        Ok(())
    }

    pub fn window_call(&mut self, written: &ast::WindowCall) -> Result<Expr> {
        let name = &written.name;
        let window = self.windows.named.resolve(written.over())?;
        let declaration = window_function(name);
        let (function, args, result_type) = match declaration {
            Some(declaration) => self.declared_function(declaration, written)?,
            None => self.aggregate_function(written)?,
        };
        if function == WindowFunction::Ntile && window.order_by.is_empty() {
            bail!(BAD_ARGUMENTS, "{name} needs a window with ORDER BY");
        }
        let args = self.window_operands(args)?;

        // A constant divides no rows.
        let mut partition_keys = self.bind_all(&window.partition_by)?;
        partition_keys.retain(|key| key.as_literal().is_none());
        let partition_by = self.window_operands(partition_keys)?;

        let mut order_by = Vec::new();
        let mut order_types = Vec::new();
        for item in &window.order_by {
            let keys = self.bind_all(std::slice::from_ref(&item.expr))?;
            for column in self.window_operands(keys)? {
                let data_type = self.windows.operands[column].data_type.clone();
                order_by.push(sort_key(item, column, &data_type)?);
                order_types.push(data_type);
            }
        }

        let frame = window.frame.map(|frame| self.frame(&frame, &order_types)).transpose()?;
        let frame = frame_for(name, declaration.map_or(Framing::AsWritten, |declared| declared.framing), frame)?;
        let call = WindowCall { function, args, order_keys: order_by.len(), frame, result_type: result_type.clone() };
        let number = position_of(&mut self.windows.calls, BoundCall { partition_by, order_by, call });
        Ok(Expr::placeholder(Placeholder::Window(number), result_type))
    }

    fn window_operands(&mut self, exprs: Vec<Expr>) -> Result<Vec<usize>> {
        self.refuse_windows(&exprs, "A window, or the arguments of its function,")?;
        if exprs.iter().any(has_lambda_parameter) {
            bail!(ILLEGAL_AGGREGATION, "A window function cannot read a lambda's parameter");
        }
        Ok(exprs.into_iter().map(|expr| position_of(&mut self.windows.operands, expr)).collect())
    }

    /// Like the next, gives the function, its arguments and its result's type.
    fn aggregate_function(&mut self, written: &ast::WindowCall) -> Result<(WindowFunction, Vec<Expr>, DataType)> {
        let name = &written.name;
        if !tally_aggregates::is_aggregate(name) {
            let aggregates = tally_aggregates::declarations().map(|function| function.name);
            let known = WINDOW_FUNCTIONS.iter().flat_map(|function| function.names).copied().chain(aggregates);
            bail!(UNKNOWN_AGGREGATE_FUNCTION, "{name} is no window or aggregate function{}", suggestion(name, known));
        }

        let args = self.aggregate_arguments(name, written.args())?;
        let call = self.aggregate_call(name, &written.parameters, args)?;
        Ok((WindowFunction::Aggregate(call.signature), call.args, call.result_type))
    }

    fn declared_function(
        &mut self,
        declaration: &WindowDeclaration,
        written: &ast::WindowCall,
    ) -> Result<(WindowFunction, Vec<Expr>, DataType)> {
        let name = &written.name;
        if !written.parameters.is_empty() {
            bail!(BAD_ARGUMENTS, "The window function {name} takes no parameters");
        }
        let args = self.bind_all(written.args())?;
        if !declaration.arity.contains(&args.len()) {
            bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{name} is called as {name}{}", declaration.signature);
        }

        let function = declaration.function.clone();
        match function {
            WindowFunction::Rank | WindowFunction::DenseRank => Ok((function, Vec::new(), DataType::UInt64)),
            WindowFunction::PercentRank | WindowFunction::CumeDist => Ok((function, args, DataType::Float64)),
            WindowFunction::Ntile => {
                let buckets = args[0].data_type.plain();
                if !buckets.is_unsigned() || buckets.is_wide_integer() {
                    bail!(BAD_ARGUMENTS, "{name} needs an unsigned number of buckets, not {buckets}");
                }
                Ok((function, args, DataType::UInt64))
            }
            WindowFunction::Value { origin, .. } => self.value_function(name, origin, args),
            WindowFunction::Aggregate(_) => unreachable!("aggregate functions have declarations of their own"),
        }
    }

    /// Supplies the offset and the default that a call leaves out, and gives the value and the default one type.
    fn value_function(
        &self,
        name: &str,
        origin: Origin,
        args: Vec<Expr>,
    ) -> Result<(WindowFunction, Vec<Expr>, DataType)> {
        let value = args[0].clone();
        let offset = args.get(1).cloned().unwrap_or(Expr::literal(1, DataType::UInt8));
        if !offset.data_type.plain().is_integer() || offset.data_type.plain().is_wide_integer() {
            bail!(BAD_ARGUMENTS, "The offset of {name} must be an integer, not {}", offset.data_type);
        }

        let mut result_type = value.data_type.deeply_plain();
        let default = args.get(2).cloned().unwrap_or(Expr::literal(result_type.default_value(), result_type.clone()));
        if default.data_type.deeply_plain() != result_type {
            result_type = tally_functions::common_supertype(&[result_type, default.data_type.deeply_plain()])?;
        }

        let function = WindowFunction::Value { origin, offset: offset.as_literal().and_then(|offset| offset.as_u64()) };
        let args = vec![self.converted(value, &result_type)?, offset, self.converted(default, &result_type)?];
        Ok((function, args, result_type))
    }
}

/// Adds the operators that compute the SELECT's window functions. `operands` are those of [`Windows`], over the rows
/// that the builder has now.
pub fn plan_windows(binder: &Binder, builder: &mut PlanBuilder, operands: Vec<Expr>) {
    if binder.windows.calls.is_empty() {
        return;
    }
    let columns = builder.append(operands, &binder.unfolded);

    // A call shares the sort of another with the same partitions whose order starts with its own.
    let mut calls: Vec<(usize, &BoundCall)> = binder.windows.calls.iter().enumerate().collect();
    calls.sort_by_key(|(_, bound)| Reverse(bound.partition_by.len() + bound.order_by.len()));
    let mut operators: Vec<(Window, Vec<usize>)> = Vec::new();
    for (number, BoundCall { partition_by, order_by, call }) in calls {
        let serves = |window: &Window| window.partition_by == *partition_by && window.order_by.starts_with(order_by);
        if let Some((window, numbers)) = operators.iter_mut().find(|(window, _)| serves(window)) {
            window.calls.push(call.clone());
            numbers.push(number);
        } else {
            let (partition_by, order_by) = (partition_by.clone(), order_by.clone());
            let window = Window { input: Box::default(), partition_by, order_by, calls: vec![call.clone()] };
            operators.push((window, vec![number]));
        }
    }

    for (mut window, numbers) in operators {
        for column in window.columns_mut() {
            *column = columns[*column];
        }
        // One partition takes a plain sort, which the shards can share in, and which a sorted input spares.
        if window.partition_by.is_empty() {
            plan_order(builder, &window.order_by);
        }
        builder.extend(numbers.into_iter().map(Placeholder::Window), |input| Plan::Window(Window { input, ..window }));
    }
}
