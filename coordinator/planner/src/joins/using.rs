//! USING and NATURAL: keys that both sides have under one name, and that the result shows once.

use tally_functions::{common_supertype, comparison_type};
use tally_plan::{Expr, JoinKey, JoinKind};
use tally_sql::ast;
use tally_types::{DataType, Result, TimeZone, bail, error};

use super::keys::join_key;
use crate::binder::Binder;
use crate::scope::{Relation, Scope, ScopeColumn};

/// One name in USING, and each side's column for it.
pub struct UsingColumn {
    name: String,
    pub left: Expr,
    pub right: Expr,
    /// Their types before `join_use_nulls` has its say.
    declared: [DataType; 2],
}

impl UsingColumn {
    pub fn key(&self, zone: &TimeZone) -> Result<JoinKey> {
        join_key(self.left.clone(), self.right.clone(), false, zone)
            .ok_or_else(|| error!(NO_COMMON_TYPE, "The two sides of USING {} have no common type", self.name))
    }
}

/// The names that a bare `*` gives.
fn shown_names(scope: &Scope) -> Vec<String> {
    let shown = scope.columns.iter().filter(|column| !column.hidden && !column.merged);
    shown.map(|column| column.name.clone()).collect()
}

impl Binder<'_, '_> {
    /// Binds the names in USING. Both sides' columns take the type that holds either.
    pub(super) fn using_columns(
        &mut self,
        clause: &ast::Join,
        left: &mut Relation,
        right: &mut Relation,
    ) -> Result<Vec<UsingColumn>> {
        let mut items = clause.using.clone();
        if clause.natural {
            let others = shown_names(&right.scope);
            items
                .extend(shown_names(&left.scope).into_iter().filter(|name| others.contains(name)).map(ast::Expr::name));
        }

        let mut columns: Vec<UsingColumn> = Vec::new();
        for item in &items {
            let name = item.column_name();
            if columns.iter().any(|earlier| earlier.name == name) {
                bail!(BAD_ARGUMENTS, "USING names {name} twice");
            }

            // A side's own column goes before an alias of the SELECT list.
            let own = |scope: &Scope| scope.find(std::slice::from_ref(&name)).map(|(column, _)| column.value.clone());
            let left_key = own(&left.scope).map_or_else(|| self.bind_in(&left.scope, item), Ok)?;
            let right_key = own(&right.scope).map_or_else(|| self.bind_in(&right.scope, item), Ok)?;
            if right_key.columns().is_empty() && matches!(item, ast::Expr::Name(_)) && own(&right.scope).is_none() {
                bail!(UNKNOWN_IDENTIFIER, "The right side of the join has no column {name}");
            }

            // A DateTime does not hold every Date, so such keys are matched as they were given.
            let common = common_supertype(&[left_key.data_type.clone(), right_key.data_type.clone()]).ok();
            let is_lossy = common != comparison_type(&left_key.data_type, &right_key.data_type).ok();
            let key_column = |side: &mut Relation, key: Expr| {
                let converted = key.clone().cast_in(common.as_ref().unwrap_or(&key.data_type), self.context.zone());
                let converted = side.append(vec![converted]).remove(0);
                for column in &mut side.scope.columns {
                    if column.name == name && column.value == key {
                        column.value = converted.clone();
                    }
                }
                if is_lossy { side.append(vec![key]).remove(0) } else { converted }
            };

            let left = key_column(left, left_key);
            let right = key_column(right, right_key);
            let declared = [left.data_type.clone(), right.data_type.clone()];
            columns.push(UsingColumn { name, left, right, declared });
        }
        Ok(columns)
    }

    /// Puts one column for each name before all others. It stands for both sides' columns in a bare `*`.
    pub(super) fn add_using_columns(
        &self,
        joined: &mut Relation,
        using: Vec<UsingColumn>,
        kind: JoinKind,
        left_width: usize,
    ) -> Result<()> {
        for mut column in using.into_iter().rev() {
            column.right.renumber(&|position| position + left_width);
            let value = joined.append(vec![self.using_value(&column, kind)?]).remove(0);

            for namesake in joined.scope.columns.iter_mut().filter(|known| known.name == column.name) {
                namesake.merged = true;
            }
            joined.scope.columns.insert(0, ScopeColumn::of(&column.name, value));
        }
        Ok(())
    }

    /// A USING column holds the key of whichever side has the row.
    fn using_value(&self, column: &UsingColumn, kind: JoinKind) -> Result<Expr> {
        let UsingColumn { left, right, declared, .. } = column;
        let common = common_supertype(declared).unwrap_or(declared[0].clone());
        let common = if kind == JoinKind::Full && left.data_type.is_nullable() { common.nullable() } else { common };
        let left_value = left.clone().cast_in(&common, self.context.zone());
        let right_value = right.clone().cast_in(&common, self.context.zone());

        Ok(match kind {
            JoinKind::Inner | JoinKind::Left => left_value,
            JoinKind::Right => right_value,
            JoinKind::Full => {
                let default = Expr::literal(left.data_type.default_value(), left.data_type.clone());
                let left_is_default = self.function("isNotDistinctFrom", vec![left.clone(), default])?;
                let right_has_value = self.function("isNotNull", vec![right.clone()])?;
                let only_right = self.function("and", vec![left_is_default, right_has_value])?;
                self.function("if", vec![only_right, right_value, left_value])?.cast(&common)
            }
        })
    }
}
