//! `TTL ... GROUP BY ... SET`. A roll-up that could lose or double a sum is refused.
//!
//! Parts expire one at a time, so a row that was rolled up is rolled up again with others later.

use tally_plan::{
    AggregateCall, ColumnDef, ColumnFold, ColumnId, Expr, FIRST_RESULT_COLUMN, FoldRule, MergeRule, RollUp, SummedMap,
    TableSchema,
};
use tally_sql::ast::{self, Engine, TtlEffect};
use tally_types::{AggregateSignature, DataType, Result, Settings, Value, bail};

use super::ttl::bind_repeatable;
use super::{Binder, Scope};
use crate::fitting::checked_cast;
use crate::syntax::tuple_of;

/// The members of the sorting key that every roll-up keeps, if the table has one. Rows that are placed by them meet.
pub(super) fn coarsest_key(engine: &Engine) -> Option<ast::Expr> {
    let lengths = engine.ttl.iter().filter_map(|rule| match &rule.action {
        TtlEffect::GroupBy { keys, .. } => Some(keys.iter().flat_map(ast::Expr::members).count()),
        _ => None,
    });
    let members = engine.order_by.as_ref()?.members().get(..lengths.min()?)?;
    Some(tuple_of(members.to_vec()))
}

pub(super) fn derive(
    binder: &impl Binder,
    scope: &Scope,
    schema: &TableSchema,
    keys: &[ast::Expr],
    assignments: &[(String, ast::Expr)],
) -> Result<RollUp> {
    if schema.merge_rule.sign().is_some() {
        bail!(BAD_TTL_EXPRESSION, "A table that collapses rows cannot roll them up: nothing could cancel them later");
    }

    // The keys only name members of the sorting key, which is read under the table's settings.
    let keys: Vec<&ast::Expr> = keys.iter().flat_map(ast::Expr::members).collect();
    for (index, key) in keys.iter().enumerate() {
        let bound = bind_repeatable(binder, scope, key)?;
        if !schema.order_by.get(index).is_some_and(|member| differ_only_in_zone(member, &bound)) {
            bail!(BAD_TTL_EXPRESSION, "GROUP BY must list the first members of ORDER BY, and {key} is not the next");
        }
    }

    let roll_up = RollUp { key_len: keys.len(), aggregates: Vec::new(), assignments: Vec::new() };
    let mut builder = Builder { schema, roll_up };
    for (name, value) in assignments {
        builder.assign(binder, scope, name, value)?;
    }
    if let MergeRule::Fold(rule) = &schema.merge_rule {
        builder.fold_the_rest(rule)?;
    }

    let values: Vec<Expr> = builder.roll_up.assignments.iter().map(|(_, value)| value.clone()).collect();
    tally_exec::Evaluator::new(&values, &Settings::default())?;
    Ok(builder.roll_up)
}

fn differ_only_in_zone(first: &Expr, second: &Expr) -> bool {
    match (first.as_call(), second.as_call()) {
        (Some((name, args)), Some((other_name, others))) => {
            name == other_name
                && args.len() == others.len()
                && args.iter().zip(others).all(|(arg, other)| differ_only_in_zone(arg, other))
        }
        _ => first == second,
    }
}

struct Builder<'a> {
    schema: &'a TableSchema,
    roll_up: RollUp,
}

impl Builder<'_> {
    fn is_assigned(&self, id: ColumnId) -> bool {
        self.roll_up.assignments.iter().any(|(assigned, _)| *assigned == id)
    }

    fn stored(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.schema.type_of(id))
    }

    /// Adds an aggregate, and gives the expression for its result.
    fn aggregate(&mut self, name: &str, parameters: Vec<Value>, args: Vec<Expr>) -> Result<Expr> {
        let arguments = args.iter().map(|arg| arg.data_type.deeply_plain()).collect();
        let function = tally_aggregates::resolve(&AggregateSignature { name: name.into(), parameters, arguments })?;
        let result = Expr::column(FIRST_RESULT_COLUMN + self.roll_up.aggregates.len(), function.result_type.clone());

        let signature = (*function.signature).clone();
        self.roll_up.aggregates.push(AggregateCall { signature, args, result_type: function.result_type });
        Ok(result)
    }

    /// One assignment of SET.
    fn assign(&mut self, binder: &impl Binder, scope: &Scope, name: &str, value: &ast::Expr) -> Result<()> {
        let Some(column) = self.schema.columns.iter().find(|column| column.name == name) else {
            bail!(NO_SUCH_COLUMN_IN_TABLE, "SET names {name}, which is not a stored column");
        };
        if self.is_assigned(column.id) {
            bail!(BAD_TTL_EXPRESSION, "Column {name} is assigned twice");
        }

        let earlier_count = self.roll_up.aggregates.len();
        let mut with_results = scope.clone();
        let mut value = value.clone();
        self.name_aggregates(binder, scope, &mut value, &mut with_results)?;
        let own = &self.roll_up.aggregates[earlier_count..];
        if own.is_empty() {
            bail!(BAD_TTL_EXPRESSION, "The value of {name} needs an aggregate function, such as sum({name})");
        }
        check_repeatable_sum(column, own)?;

        let value = bind_repeatable(binder, &with_results, &tally_planner::for_column(&value, &column.data_type))?;
        self.roll_up.assignments.push((column.id, value));
        Ok(())
    }

    /// Replaces each call of an aggregate function with a name for its result, which is added to `with_results`.
    fn name_aggregates(
        &mut self,
        binder: &impl Binder,
        scope: &Scope,
        expr: &mut ast::Expr,
        with_results: &mut Scope,
    ) -> Result<()> {
        if let ast::Expr::Call { name, parameters, args } = &*expr
            && tally_aggregates::is_aggregate(name)
        {
            let parameters = parameters.iter().map(|parameter| Ok(binder.constant(parameter)?.0));
            let args = args.iter().filter(|arg| **arg != ast::Expr::star());
            let args = args.map(|arg| bind_repeatable(binder, scope, arg)).collect::<Result<_>>()?;
            let result = self.aggregate(name, parameters.collect::<Result<_>>()?, args)?;

            let result_name = format!("_ttl_result_{}", self.roll_up.aggregates.len());
            with_results.add(&result_name, result);
            *expr = ast::Expr::name(result_name);
            return Ok(());
        }

        for child in expr.children_mut() {
            self.name_aggregates(binder, scope, child, with_results)?;
        }
        Ok(())
    }

    /// The columns that SET leaves out fold as the engine folds them. Taking one row's value would lose the others'.
    fn fold_the_rest(&mut self, rule: &FoldRule) -> Result<()> {
        for (id, fold) in &rule.columns {
            if self.is_assigned(*id) {
                continue;
            }

            let data_type = self.schema.type_of(*id);
            let (name, parameters) = match (fold, &data_type) {
                (ColumnFold::Function(signature), _) => (signature.name.clone(), signature.parameters.clone()),
                (ColumnFold::MergeStates, DataType::AggregateFunction(stored)) => {
                    (format!("{}MergeState", stored.name), Vec::new())
                }
                _ if rule.wrap_on_overflow => ("sumWithOverflow".into(), Vec::new()),
                _ => ("sum".into(), Vec::new()),
            };
            let mut result = self.aggregate(&name, parameters, vec![self.stored(*id)])?;
            if *fold == ColumnFold::MergeStates {
                result.data_type = data_type;
            }
            self.set(*id, result);
        }

        for map in &rule.maps {
            self.fold_map(map)?;
        }
        Ok(())
    }

    fn fold_map(&mut self, map: &SummedMap) -> Result<()> {
        let members = [&map.keys[..], &map.values].concat();
        if members.iter().all(|&id| self.is_assigned(id)) {
            return Ok(());
        }
        if map.keys.len() > 1 || members.iter().any(|&id| self.is_assigned(id)) {
            bail!(BAD_TTL_EXPRESSION, "SET must assign all members of a summed map, or none of one with a single key");
        }

        let summed = self.aggregate("sumMap", Vec::new(), members.iter().map(|&id| self.stored(id)).collect())?;
        for ((&id, data_type), number) in members.iter().zip(summed.data_type.members()).zip(1u64..) {
            let args = vec![summed.clone(), Expr::literal(number, DataType::UInt64)];
            self.set(id, Expr::call("tupleElement", args, data_type.clone()));
        }
        Ok(())
    }

    fn set(&mut self, id: ColumnId, value: Expr) {
        let value = checked_cast(value, &self.schema.type_of(id), &tally_types::TimeZone::UTC);
        self.roll_up.assignments.push((id, value));
    }
}

/// A total that does not read its own column would forget, in the next roll-up, what this one had added up.
fn check_repeatable_sum(column: &ColumnDef, aggregates: &[AggregateCall]) -> Result<()> {
    let adds_up = |call: &AggregateCall| ["sum", "count"].iter().any(|stem| call.signature.name.starts_with(stem));
    let reads_column = |call: &AggregateCall| call.args.iter().any(|arg| arg.columns().contains(&column.id));
    if aggregates.iter().all(adds_up) && !aggregates.iter().any(reads_column) {
        let name = &column.name;
        bail!(
            BAD_TTL_EXPRESSION,
            "Rolled-up rows are rolled up again, which would lose the total in {name}: give the column a DEFAULT that \
             is one row's share, such as 1, and write {name} = sum({name})"
        );
    }
    Ok(())
}
