//! JOIN and ARRAY JOIN.

use tally_functions::{common_supertype, comparison_type};
use tally_plan::{Expr, Join, JoinKey, JoinKind, Plan, Strictness};
use tally_sql::ast;
use tally_types::{DataType, DefaultStrictness, Result, Settings, TimeZone, bail, error};

use crate::binder::{AGGREGATES, Binder};
use crate::from::{is_local, relation};
use crate::scope::{Relation, Scope, ScopeColumn, all_columns};

/// Two expressions as a join key, if one type holds both.
fn key(left: Expr, right: Expr, null_is_value: bool, zone: &TimeZone) -> Option<JoinKey> {
    let integers = (left.data_type.base().is_integer() && right.data_type.base().is_integer())
        .then_some(DataType::Decimal { precision: 38, scale: 0 });
    let common = comparison_type(left.data_type.base(), right.data_type.base()).ok().or(integers)?;

    let cast = |side: Expr| {
        if *side.data_type.base() == common {
            return side;
        }
        // A value beyond the common type equals nothing on the other side, and neither does NULL.
        if !null_is_value && may_overflow(side.data_type.base(), &common) {
            let type_name = Expr::literal(common.to_string(), DataType::String);
            return Expr::call("accurateCastOrNull", vec![side, type_name], common.nullable()).in_zone(zone);
        }
        let data_type = if side.data_type.is_nullable() { common.nullable() } else { common.clone() };
        side.cast_in(&data_type, zone)
    };
    Some(JoinKey { left: cast(left), right: cast(right), null_is_value })
}

/// Whether the digits that a key gains after its point may leave no room for those before it.
fn may_overflow(own: &DataType, common: &DataType) -> bool {
    let gained = common.scale().saturating_sub(own.scale());
    match own {
        DataType::Decimal { precision, .. } => precision + gained > DataType::MAX_DECIMAL_PRECISION,
        DataType::UInt64 => gained >= 19,
        DataType::Date32 => gained >= 8,
        _ => false,
    }
}

/// The key that a condition over a join's output comes to, if it equates something of each side.
pub fn as_key(condition: &Expr, left_width: usize) -> Option<JoinKey> {
    let (name @ ("equals" | "isNotDistinctFrom"), [a, b]) = condition.as_call()? else { return None };
    let is_left = |side: &Expr| side.columns().last().is_some_and(|last| *last < left_width);
    let is_right = |side: &Expr| side.columns().first().is_some_and(|first| *first >= left_width);
    let (left, right) = [(a, b), (b, a)].into_iter().find(|(left, right)| is_left(left) && is_right(right))?;
    let mut right = right.clone();
    right.renumber(&|column| column - left_width);
    key(left.clone(), right, name != "equals", condition.zone())
}

fn make_nullable(relation: &mut Relation) {
    let nullable: Vec<Expr> = all_columns(&relation.plan)
        .into_iter()
        .map(|column| column.clone().cast(&column.data_type.nullable()))
        .collect();
    relation.plan = std::mem::take(&mut relation.plan).project(nullable);
    relation.scope.columns.iter_mut().for_each(|column| column.value.data_type = column.value.data_type.nullable());
}

fn shape(clause: &ast::Join, settings: &Settings) -> Result<(JoinKind, Strictness)> {
    let kind = match clause.kind {
        ast::JoinKind::Inner | ast::JoinKind::Cross => JoinKind::Inner,
        ast::JoinKind::Left => JoinKind::Left,
        ast::JoinKind::Right => JoinKind::Right,
        ast::JoinKind::Full => JoinKind::Full,
    };
    let any = if settings.any_join_distinct_right_table_keys { Strictness::Any } else { Strictness::AnyOnce };
    let strictness = match (clause.strictness, settings.join_default_strictness) {
        (Some(ast::Strictness::Semi | ast::Strictness::Anti), _)
            if matches!(kind, JoinKind::Inner | JoinKind::Full) =>
        {
            bail!(SYNTAX_ERROR, "A SEMI or ANTI join is LEFT or RIGHT")
        }
        (Some(ast::Strictness::Semi), _) => Strictness::Semi,
        (Some(ast::Strictness::Anti), _) => Strictness::Anti,
        _ if clause.kind == ast::JoinKind::Cross => Strictness::All,
        (Some(ast::Strictness::Any), _) | (None, DefaultStrictness::Any) => any,
        (None, DefaultStrictness::Unset) => {
            bail!(SYNTAX_ERROR, "Write ANY or ALL in the join, or set join_default_strictness")
        }
        _ => Strictness::All,
    };
    Ok((kind, strictness))
}

impl Binder<'_, '_> {
    /// Binds an expression of the FROM clause against some of its columns.
    fn bind_in(&mut self, scope: &Scope, expr: &ast::Expr) -> Result<Expr> {
        self.scope = scope.clone();
        let bound = self.bind(expr)?;
        if bound.columns().range(AGGREGATES..).next().is_some() {
            bail!(INVALID_JOIN_ON_EXPRESSION, "A join's expressions cannot aggregate or use arrayJoin");
        }
        Ok(bound)
    }

    pub fn join(&mut self, mut left: Relation, clause: &ast::Join) -> Result<Relation> {
        let (settings, mut right) = (&self.context.settings, relation(&clause.table, self.context)?);
        let (kind, strictness) = shape(clause, settings)?;
        let (names, mut left_keys, mut right_keys) = self.using_keys(clause, &mut left, &mut right)?;
        let using_types: Vec<_> = left_keys
            .iter()
            .zip(&right_keys)
            .map(|(left, right)| [left.data_type.clone(), right.data_type.clone()])
            .collect();
        for (side, keys, own_kind) in
            [(&mut left, &mut left_keys, JoinKind::Right), (&mut right, &mut right_keys, JoinKind::Left)]
        {
            if settings.join_use_nulls && (kind == own_kind || kind == JoinKind::Full) {
                make_nullable(side);
                keys.iter_mut().for_each(|key| key.data_type = key.data_type.nullable());
            }
        }
        let left_width = left.plan.types().len();
        right.scope.columns.iter_mut().for_each(|column| column.value.renumber(&|column| column + left_width));
        let scope = Scope { columns: [left.scope.columns, right.scope.columns].concat(), joins: left.scope.joins + 1 };
        let (mut keys, mut residual) = (Vec::new(), Vec::new());
        for ((left, right), name) in left_keys.iter().zip(&right_keys).zip(&names) {
            keys.push(
                key(left.clone(), right.clone(), false, self.context.zone())
                    .ok_or_else(|| error!(NO_COMMON_TYPE, "The two sides of USING {name} have no common type"))?,
            );
        }
        if let Some(on) = &clause.on {
            for condition in crate::select::condition(self.bind_in(&scope, on)?)?.conjuncts() {
                match as_key(condition, left_width) {
                    Some(key) => keys.push(key),
                    None => residual.push(condition.clone()),
                }
            }
        }
        let per_shard = left.distributed && !clause.global && is_local(&clause.table.source, self.context)?;
        let join = Join {
            left: Box::new(left.plan),
            right: Box::new(right.plan),
            kind,
            strictness,
            keys,
            residual: Expr::conjunction(residual),
            per_shard,
        };
        let mut joined = Relation { plan: Plan::Join(join), scope, distributed: left.distributed };
        right_keys.iter_mut().for_each(|key| key.renumber(&|column| column + left_width));
        for (index, name) in names.iter().enumerate().rev() {
            let value = self.using_value(&left_keys[index], &right_keys[index], &using_types[index], kind)?;
            joined
                .scope
                .columns
                .iter_mut()
                .filter(|column| column.name == *name)
                .for_each(|column| column.merged = true);
            let value = joined.append(vec![value]).remove(0);
            joined.scope.columns.insert(0, ScopeColumn { value, ..ScopeColumn::new(name, 0, &DataType::Nothing) });
        }
        Ok(joined)
    }

    /// The names in USING, and each side's columns for them. Both sides' columns take the type that holds either.
    fn using_keys(
        &mut self,
        clause: &ast::Join,
        left: &mut Relation,
        right: &mut Relation,
    ) -> Result<(Vec<String>, Vec<Expr>, Vec<Expr>)> {
        let shown = |scope: &Scope| -> Vec<String> {
            scope
                .columns
                .iter()
                .filter(|column| !column.hidden && !column.merged)
                .map(|column| column.name.clone())
                .collect()
        };
        let mut using = clause.using.clone();
        if clause.natural {
            let others = shown(&right.scope);
            using.extend(shown(&left.scope).into_iter().filter(|name| others.contains(name)).map(ast::Expr::name));
        }
        let (mut names, mut left_keys, mut right_keys) = (Vec::new(), Vec::new(), Vec::new());
        for item in &using {
            let name = item.column_name();
            if names.contains(&name) {
                bail!(BAD_ARGUMENTS, "USING names {name} twice");
            }
            let own = |scope: &Scope| scope.find(std::slice::from_ref(&name)).map(|found| found.0.value.clone());
            let left_key = own(&left.scope).map_or_else(|| self.bind_in(&left.scope, item), Ok)?;
            let right_key = own(&right.scope).map_or_else(|| self.bind_in(&right.scope, item), Ok)?;
            if right_key.columns().is_empty() && matches!(item, ast::Expr::Name(_)) && own(&right.scope).is_none() {
                bail!(UNKNOWN_IDENTIFIER, "The right side of the join has no column {name}");
            }
            let common = common_supertype(&[left_key.data_type.clone(), right_key.data_type.clone()]).ok();
            let is_lossy = common != comparison_type(&left_key.data_type, &right_key.data_type).ok();
            for (side, key, keys) in [(&mut *left, left_key, &mut left_keys), (&mut *right, right_key, &mut right_keys)]
            {
                let value = side
                    .append(vec![key.clone().cast_in(common.as_ref().unwrap_or(&key.data_type), self.context.zone())])
                    .remove(0);
                let same = side.scope.columns.iter_mut().filter(|column| column.name == name && column.value == key);
                same.for_each(|column| column.value = value.clone());

                // A DateTime does not hold every Date, so such keys are matched as they were given.
                keys.push(if is_lossy { side.append(vec![key]).remove(0) } else { value });
            }
            names.push(name);
        }
        Ok((names, left_keys, right_keys))
    }

    /// A USING column holds the key of whichever side has the row.
    fn using_value(&self, left: &Expr, right: &Expr, declared: &[DataType], kind: JoinKind) -> Result<Expr> {
        let common = common_supertype(declared).unwrap_or(declared[0].clone());
        let common = if kind == JoinKind::Full && left.data_type.is_nullable() { common.nullable() } else { common };
        let left_value = left.clone().cast_in(&common, self.context.zone());
        let right_value = right.clone().cast_in(&common, self.context.zone());
        Ok(match kind {
            JoinKind::Inner | JoinKind::Left => left_value,
            JoinKind::Right => right_value,
            JoinKind::Full => {
                let is_default = |side: &Expr| {
                    self.function(
                        "isNotDistinctFrom",
                        vec![side.clone(), Expr::literal(side.data_type.default_value(), side.data_type.clone())],
                    )
                };
                let only_right =
                    self.function("and", vec![is_default(left)?, self.function("isNotNull", vec![right.clone()])?])?;
                self.function("if", vec![only_right, right_value, left_value])?.cast(&common)
            }
        })
    }

    pub fn array_join(&mut self, mut relation: Relation, items: &[ast::Expr], left: bool) -> Result<Relation> {
        // Each array, with the name that its element takes.
        let mut arrays: Vec<(String, Expr)> = Vec::new();
        // Whether the element takes the place of its column in `*`.
        let mut replacing = Vec::new();
        for item in items {
            if let ast::Expr::Star { .. } = item {
                self.scope = relation.scope.clone();
                arrays.extend(self.bind_list(std::slice::from_ref(item))?);
                replacing.resize(arrays.len(), true);
                continue;
            }
            let (inner, name) =
                (if let ast::Expr::Alias(inner, _) = item { &**inner } else { item }, item.column_name());
            let prefix = format!("{}.", inner.column_name());
            let nested = relation.scope.columns.iter().filter_map(|column| {
                Some((format!("{name}.{}", column.name.strip_prefix(&prefix)?), column.value.clone()))
            });
            let before = arrays.len();
            arrays.extend(
                nested.filter(|member| matches!(inner, ast::Expr::Name(_)) && member.1.data_type.element().is_some()),
            );
            if arrays.len() == before {
                let array = self.bind_in(&relation.scope, inner)?;
                let own = relation
                    .scope
                    .columns
                    .iter()
                    .find(|column| column.value == array && matches!(item, ast::Expr::Name(_)));
                arrays.push((own.map_or(name.clone(), |column| column.name.clone()), array));
            }
            replacing.resize(arrays.len(), !matches!(item, ast::Expr::Alias(..)));
            self.aliases.remove(&name);
        }
        if arrays.is_empty() {
            bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "ARRAY JOIN has no array to unfold");
        }
        let width = relation.plan.types().len();
        let mut added = Vec::new();
        for (((name, array), replaces), position) in arrays.iter().zip(replacing).zip(width..) {
            let element = array
                .data_type
                .element()
                .ok_or_else(|| error!(TYPE_MISMATCH, "ARRAY JOIN needs an array, not {}", array.data_type))?;
            match relation
                .scope
                .columns
                .iter_mut()
                .find(|column| replaces && column.name == *name && column.value == *array)
            {
                Some(replaced) => replaced.value = Expr::column(position, element),
                None => added.push(ScopeColumn { hidden: true, ..ScopeColumn::new(name, position, &element) }),
            }
        }
        relation.scope.columns.splice(..0, added);
        relation.plan = Plan::ArrayJoin {
            input: Box::new(relation.plan),
            arrays: arrays.into_iter().map(|array| array.1).collect(),
            left,
        };
        Ok(relation)
    }
}
