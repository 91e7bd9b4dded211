//! GROUP BY: its keys and sets, and rewriting the later clauses over its output.

use tally_plan::{Aggregate, AggregateStage, Cast, Expr, ExprKind, Placeholder, Plan};
use tally_sql::ast::{self, Grouping};
use tally_types::{DataType, Result, Value, bail, error};

use super::builder::PlanBuilder;
use crate::binder::{Binder, has_aggregate, has_array_join, has_window, uses_grouping};
use crate::calls::position_of;

const MAX_CUBE_KEYS: usize = 12;

/// A GROUP BY clause, bound over the rows.
pub struct Groups {
    pub keys: Vec<Expr>,
    /// The positions of the keys that each grouping set keeps. A plain GROUP BY has none.
    pub sets: Vec<Vec<usize>>,
    /// Whether GROUPING SETS listed the sets.
    pub are_listed: bool,
    /// Whether a key that a set leaves out is NULL, and not its type's default.
    pub has_null_keys: bool,
}

impl Groups {
    /// The type that a key has among the groups.
    fn type_of(&self, key: &Expr) -> DataType {
        let is_nullable = self.has_null_keys && key.as_literal().is_none();
        if is_nullable { key.data_type.nullable() } else { key.data_type.clone() }
    }
}

/// The largest parts of an expression that do not aggregate.
fn plain_parts(expr: &Expr, parts: &mut Vec<Expr>) {
    if has_aggregate(expr) || has_window(expr) {
        expr.operands().for_each(|operand| plain_parts(operand, parts));
    } else if expr.as_literal().is_none() {
        position_of(parts, expr.clone());
    }
}

/// Adds the aggregation, if the SELECT has one, and HAVING. `outputs` are rewritten over what those give.
pub fn plan_groups(
    select: &ast::Select,
    binder: &mut Binder,
    builder: &mut PlanBuilder,
    groups: Groups,
    mut having: Option<Expr>,
    outputs: &mut [Expr],
) -> Result<()> {
    binder.refuse_windows(&groups.keys, "GROUP BY")?;
    binder.refuse_windows(&having, "HAVING")?;

    if !binder.aggregates.is_empty() || !select.group_by.is_empty() || !groups.keys.is_empty() {
        for expr in outputs.iter_mut().chain(&mut having) {
            binder.over_groups(expr, &groups)?;
        }

        let mut keys: Vec<Expr> = groups.keys.iter().map(|key| key.clone().cast(&groups.type_of(key))).collect();
        let mut calls = binder.aggregates.clone();
        for expr in keys.iter_mut().chain(calls.iter_mut().flat_map(|call| &mut call.args)) {
            builder.place(expr, &binder.unfolded);
        }

        let keys_made_nullable =
            (0..keys.len()).filter(|&at| keys[at].data_type != groups.keys[at].data_type).collect();

        // The aggregation tests HAVING itself, unless an array must be unfolded first.
        let own_having = having.take_if(|having| !has_array_join(having));
        builder.replace_columns(|input| {
            Plan::Aggregate(Aggregate {
                input,
                keys,
                calls,
                stage: AggregateStage::Whole,
                grouping_sets: groups.sets,
                empty_set_has_row: groups.are_listed,
                having: own_having,
                with_totals: select.with_totals,
                keys_made_nullable,
            })
        });
    } else if select.with_totals || outputs.iter().chain(&having).any(uses_grouping) {
        bail!(NOT_IMPLEMENTED, "WITH TOTALS and GROUPING need GROUP BY or an aggregate function");
    }

    if let Some(having) = having {
        builder.filter(having, &binder.unfolded);
    }
    Ok(())
}

impl Binder<'_, '_> {
    pub fn groups(&mut self, select: &ast::Select, results: &[Expr]) -> Result<Groups> {
        let mut keys = Vec::new();
        let mut listed = Vec::new();
        for item in &select.group_by {
            let spread =
                select.grouping == Grouping::Sets || select.group_by.len() == 1 && select.grouping != Grouping::Plain;
            let mut set = Vec::new();
            for member in if spread { item.members() } else { std::slice::from_ref(item) } {
                for key in self.positional(member, results)? {
                    // The members of a tuple are keys too, so that the query may select them.
                    let members = key
                        .as_call()
                        .filter(|call| call.0 == "tuple" && !call.1.is_empty())
                        .map(|call| call.1.to_vec());
                    set.extend(members.unwrap_or(vec![key]).into_iter().map(|key| position_of(&mut keys, key)));
                }
            }
            listed.push(set);
        }

        if select.grouping == Grouping::All {
            for result in results {
                plain_parts(result, &mut keys);
            }
        }
        if keys.iter().any(has_aggregate) {
            bail!(ILLEGAL_AGGREGATION, "GROUP BY cannot hold an aggregate function");
        }

        let count = keys.len();
        let sets = match select.grouping {
            Grouping::Plain | Grouping::All => Vec::new(),
            Grouping::Sets => listed,
            Grouping::Rollup => (0..=count).rev().map(|kept| (0..kept).collect()).collect(),
            Grouping::Cube if count > MAX_CUBE_KEYS => bail!(BAD_ARGUMENTS, "CUBE takes at most {MAX_CUBE_KEYS} keys"),
            Grouping::Cube => (0..1usize << count)
                .rev()
                .map(|bits| (0..count).filter(|key| bits >> (count - 1 - key) & 1 == 1).collect())
                .collect(),
        };
        let has_null_keys = self.context.settings.group_by_use_nulls && !sets.is_empty();
        Ok(Groups { keys, sets, are_listed: select.grouping == Grouping::Sets, has_null_keys })
    }

    /// Rewrites an expression over the rows as one over the groups.
    fn over_groups(&mut self, expr: &mut Expr, groups: &Groups) -> Result<()> {
        if let Some(key) = groups.keys.iter().position(|key| key == expr).filter(|_| expr.as_literal().is_none()) {
            *expr = Expr::column(key, groups.type_of(expr));
            return Ok(());
        }
        if let Some(("grouping", [_, args @ ..])) = expr.as_call() {
            *expr = self.grouping(args, groups)?;
            return Ok(());
        }

        match expr.kind {
            ExprKind::Placeholder(Placeholder::Aggregate(number)) => {
                expr.kind = ExprKind::Column(groups.keys.len() + number);
            }
            ExprKind::Placeholder(Placeholder::ArrayElement(number)) => {
                let mut array = self.unfolded[number].clone();
                self.over_groups(&mut array, groups)?;
                *expr = self.unfold(array)?;
            }
            ExprKind::Column(_) => {
                let name =
                    self.scope.columns.iter().find(|column| column.value == *expr).map_or("?", |column| &column.name);
                bail!(NOT_AN_AGGREGATE, "Column {name} is neither in GROUP BY nor inside an aggregate function");
            }
            _ => {
                let types: Vec<DataType> = expr.operands().map(|operand| operand.data_type.clone()).collect();
                for operand in expr.operands_mut() {
                    self.over_groups(operand, groups)?;
                }
                if expr.operands().zip(&types).any(|(operand, before)| operand.data_type != *before) {
                    self.retype(expr, &types)?;
                }
            }
        }
        Ok(())
    }

    /// Brings an expression into line with operands that have become Nullable. They had the types `before`.
    fn retype(&mut self, expr: &mut Expr, before: &[DataType]) -> Result<()> {
        if let Some(value) = expr.as_cast(Cast::Plain) {
            *expr = value.clone().cast_in(&expr.data_type.nullable(), expr.zone());
        } else if let Some((name, args)) = expr.as_call() {
            *expr = self.function(name, args.to_vec())?;
        } else if let ExprKind::In { null_is_value, .. } = expr.kind {
            if !null_is_value {
                expr.data_type = expr.data_type.nullable();
            }
        } else {
            // A lambda's body was bound for those types, so it sees the default in place of NULL.
            for (operand, data_type) in expr.operands_mut().zip(before) {
                let default = Expr::literal(data_type.default_value(), data_type.clone());
                if operand.data_type != *data_type {
                    *operand = self.function("ifNull", vec![operand.clone(), default])?.cast(data_type);
                }
            }
        }
        Ok(())
    }

    /// `grouping(a, b)` has a bit set for each argument that the row's set leaves out.
    fn grouping(&mut self, args: &[Expr], groups: &Groups) -> Result<Expr> {
        let key = |arg: &Expr| {
            groups
                .keys
                .iter()
                .position(|key| key == arg)
                .ok_or_else(|| error!(BAD_ARGUMENTS, "GROUPING takes keys of GROUP BY"))
        };
        let keys = args.iter().map(key).collect::<Result<Vec<_>>>()?;
        if groups.sets.is_empty() {
            return Ok(Expr::literal(0, DataType::UInt64));
        }

        let bits =
            |set: &Vec<usize>| Value::from(keys.iter().fold(0, |bits, key| bits << 1 | u64::from(!set.contains(key))));
        let by_set =
            Expr::literal(Value::Array(groups.sets.iter().map(bits).collect()), DataType::array(DataType::UInt64));
        let set = Expr::column(groups.keys.len() + self.aggregates.len(), DataType::UInt64);
        self.function(
            "arrayElement",
            vec![by_set, self.function("plus", vec![set, Expr::literal(1, DataType::UInt8)])?],
        )
    }
}
