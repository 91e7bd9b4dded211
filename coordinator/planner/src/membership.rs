//! IN. The right side is converted to the left side's types, and members that those cannot hold are left out.

use std::sync::Arc;

use tally_functions::{cast_exactly, comparison_type};
use tally_plan::{Expr, ExprKind, Plan, SetSource};
use tally_sql::ast;
use tally_types::{Block, Column, DataType, Result, Value, bail};

use crate::Planned;
use crate::binder::Binder;
use crate::exact::Purpose;
use crate::from::{names_local_table, select_all};
use crate::stages::StageRows;

/// How many tuples and arrays a value is wrapped in.
fn depth(data_type: &DataType) -> usize {
    data_type
        .base()
        .members()
        .first()
        .map_or(usize::from(matches!(data_type, DataType::Tuple(_))), |first| 1 + depth(first))
}

/// Whether `value` could be one value of type `key`, and so is not a list of them.
fn same_shape(key: &DataType, value: &DataType) -> bool {
    let (key, value) = (key.base(), value.base());
    let (keys, values) = (key.members(), value.members());
    let same_kind = std::mem::discriminant(key) == std::mem::discriminant(value) && keys.len() == values.len();
    depth(value) == 0 && (depth(key) == 0 || *value == DataType::Nothing)
        || same_kind && keys.into_iter().zip(values).all(|(key, value)| same_shape(key, value))
}

impl Binder<'_, '_> {
    pub fn membership(&mut self, left: &ast::Expr, right: &ast::Expr, negated: bool, global: bool) -> Result<Expr> {
        let left = self.bind(left)?;
        let null_is_value = self.context.settings.transform_null_in;
        let data_type =
            if left.data_type.is_nullable() && !null_is_value { DataType::UInt8.nullable() } else { DataType::UInt8 };

        let (keys, set) = match self.set_query(right) {
            Some(query) if self.wants_constants => {
                let (keys, plan) = self.subquery_set(left.clone(), &query)?;
                match self.set_as_stage(&left, &query)? {
                    StageRows::Unknown(placeholder) => return Ok(Expr::placeholder(placeholder, data_type)),
                    StageRows::Known(blocks) => {
                        (keys, SetSource::Constant(Arc::new(tally_exec::concat(&plan.types(), &blocks)?.flatten())))
                    }
                }
            }
            Some(query) => {
                let (keys, plan) = self.subquery_set(left, &query)?;
                let per_shard = !global && self.over_distributed && names_local_table(&query, self.context)?;
                (keys, SetSource::Query { plan: Box::new(plan), per_shard })
            }
            None => {
                let right = self.bind_members(right, &left.data_type)?;
                let Some(members) = right.as_literal() else { return self.varying_membership(left, right, negated) };
                let members = self.constant_set(&left.data_type, members, &right.data_type)?;
                let keys = self.members(left)?;
                let columns = if !members.fields().is_ok_and(|fields| !fields.is_empty()) {
                    vec![members.clone()]
                } else {
                    members.fields()?.to_vec()
                };
                (keys, SetSource::Constant(Arc::new(Block::new(columns, members.len()))))
            }
        };

        let is_constant = matches!(set, SetSource::Constant(_)) && keys.iter().all(|key| key.as_literal().is_some());
        let test = Expr { kind: ExprKind::In { keys, set, negated, null_is_value }, data_type };
        if !is_constant {
            return Ok(test);
        }
        Ok(Expr::literal(self.context.evaluate(&test)?.value(0), test.data_type))
    }

    /// The members of a subquery's set, where the answer is needed while planning.
    fn set_as_stage(&self, left: &Expr, query: &ast::Query) -> Result<StageRows> {
        let stage = self.context.stage(format!("{} IN {query}", left.data_type), &|| {
            let (keys, members) = self.subquery_set(left.clone(), query)?;
            let plan = Plan::Distinct { input: Box::new(members), keys: (0..keys.len()).collect() };
            Ok(Planned { plan, schema: Vec::new() })
        })?;
        Ok(stage.rows)
    }

    /// Binds the right side, whose literals keep their digits where the key is a decimal.
    fn bind_members(&mut self, right: &ast::Expr, key: &DataType) -> Result<Expr> {
        let plain = self.bind(right)?;
        let target = if same_shape(key, &plain.data_type) { key.clone() } else { DataType::array(key.clone()) };
        Ok(self.bind_exactly(right, &target, Purpose::Compare).unwrap_or(plain))
    }

    /// The query that a right side stands for, if it is a subquery or names a table.
    fn set_query(&self, right: &ast::Expr) -> Option<ast::Query> {
        match right {
            ast::Expr::Subquery(query) => Some((**query).clone()),
            ast::Expr::Alias(inner, _) => self.set_query(inner),
            ast::Expr::Name(parts) => match (self.alias(&parts[0]), parts.as_slice()) {
                (Some(ast::Expr::Subquery(query)), [_]) => Some(*query),
                (Some(_), _) => None,
                _ if self.scope.find(parts).is_some() || self.parameters.iter().any(|(name, _)| *name == parts[0]) => {
                    None
                }
                (_, [name]) => Some(select_all(ast::TableName { database: None, name: name.clone() })),
                (_, [database, name]) => {
                    Some(select_all(ast::TableName { database: Some(database.clone()), name: name.clone() }))
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// The members of a tuple, or the value alone.
    pub fn members(&self, value: Expr) -> Result<Vec<Expr>> {
        match (value.as_call(), value.data_type.plain()) {
            (_, DataType::Tuple(fields)) if fields.is_empty() => Ok(vec![value]),
            (Some(("tuple", members)), _) => Ok(members.to_vec()),
            (_, DataType::Tuple(fields)) => (1..=fields.len())
                .map(|number| {
                    self.context.count_nodes(crate::optimize::size(&value))?;
                    self.function("tupleElement", vec![value.clone(), Expr::literal(number, DataType::UInt64)])
                })
                .collect(),
            _ => Ok(vec![value]),
        }
    }

    /// The members that a literal lists, in the key's type.
    fn constant_set(&self, key: &DataType, members: &Value, listed: &DataType) -> Result<Column> {
        let is_list = !same_shape(key, listed);
        let mut pieces = vec![Column::empty(key)];
        let values = members.as_slice().unwrap_or_default();
        let typed: Vec<(&[Value], &DataType)> = match listed.base() {
            DataType::Array(element) if is_list => {
                vec![(values, element)]
            }
            DataType::Tuple(fields) if is_list => {
                values.chunks(1).zip(fields.iter().map(|field| &field.data_type)).collect()
            }
            _ => vec![(std::slice::from_ref(members), listed)],
        };

        for (values, data_type) in typed {
            if *data_type.base() == DataType::Nothing && !key.is_nullable() {
                continue;
            }
            let (given, zone) = (Column::from_values(data_type, values), &self.context.settings.session_timezone);
            let (converted, unfit) = cast_exactly(&given, data_type, key, zone)?;
            // Mistyped text is an error, and not a member that matches nothing.
            if data_type.plain().is_string()
                && !key.base().is_string()
                && key.base().enum_values().is_none()
                && unfit.contains(&1)
            {
                let widest = if key.base().is_number() { &DataType::Float64 } else { key.base() };
                tally_functions::cast(&given, data_type, widest, zone)?;
            }
            pieces.push(converted.filter(&unfit.iter().map(|unfit| unfit ^ 1).collect::<Vec<_>>()));
        }
        Column::concat(&pieces)
    }

    /// `x IN (a, b)` over columns is a row of comparisons, and `x IN array` a search.
    fn varying_membership(&mut self, left: Expr, right: Expr, negated: bool) -> Result<Expr> {
        let found = if matches!(right.data_type.plain(), DataType::Array(_))
            && depth(&right.data_type) > depth(&left.data_type)
        {
            self.function("has", vec![right, left])?
        } else {
            let members =
                if depth(&right.data_type) > depth(&left.data_type) { self.members(right)? } else { vec![right] };
            let no = Expr::literal(0, DataType::UInt8);
            let equal = |member| {
                self.function("ifNull", vec![self.function("equals", vec![left.clone(), member])?, no.clone()])
            };
            let found =
                self.function("or", members.into_iter().map(equal).chain([Ok(no.clone())]).collect::<Result<_>>()?)?;
            match left.data_type.is_nullable() && !self.context.settings.transform_null_in {
                true => self.function(
                    "if",
                    vec![self.function("isNull", vec![left])?, Expr::literal(Value::Null, DataType::null()), found],
                )?,
                false => found,
            }
        };
        if negated { self.function("not", vec![found]) } else { Ok(found) }
    }

    /// The keys of the left side, and the plan of the members, which has the keys' types.
    fn subquery_set(&self, left: Expr, query: &ast::Query) -> Result<(Vec<Expr>, Plan)> {
        let mut plan = crate::select::plan_query(query, self.context)?.plan;
        let mut columns = plan.columns();
        let mut keys = if columns.len() == 1 && depth(&left.data_type) == depth(&columns[0].data_type) {
            vec![left]
        } else {
            self.members(left)?
        };
        if keys.len() != columns.len() {
            bail!(
                NUMBER_OF_COLUMNS_DOESNT_MATCH,
                "IN has {} values on its left, and {} columns on its right",
                keys.len(),
                columns.len()
            );
        }

        for (key, column) in
            keys.iter_mut().zip(&mut columns).filter(|(key, column)| key.data_type.base() != column.data_type.base())
        {
            let null_is_value = self.context.settings.transform_null_in;
            let are_numbers = key.data_type.base().is_number() && column.data_type.base().is_number();
            if key.data_type.can_be_nullable()
                && *key.data_type.base() != DataType::Nothing
                && (!null_is_value || are_numbers)
            {
                let name = Expr::literal(key.data_type.base().to_string(), DataType::String);
                let converted = self.function("accurateCastOrNull", vec![column.clone(), name])?;
                if null_is_value {
                    // A member that the key's type cannot hold must not pass for a NULL.
                    let was_null = self.function("isNull", vec![column.clone()])?;
                    let is_null = self.function("isNull", vec![converted.clone()])?;
                    plan = plan.filter(self.function("equals", vec![was_null, is_null])?);
                }
                *column = converted;
            } else {
                let common = comparison_type(&key.data_type, &column.data_type)?;
                *key = key.clone().cast_in(&common, self.context.zone());
                *column = column.clone().cast_in(&common, self.context.zone());
            }
        }
        Ok((keys, plan.project(columns)))
    }
}
