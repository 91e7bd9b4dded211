//! Column declarations: their types, their defaults, and expressions over them.

use std::collections::HashSet;

use tally_plan::{ColumnDef, ColumnId, Expr, ExprKind, PART_COLUMN, PARTITION_ID_COLUMN};
use tally_sql::ast::{self, ColumnDecl};
use tally_types::{DataType, Field, Result, bail};

use super::closure::own_settings;
use super::{Binder, field_of, is_ephemeral, is_stored, type_of};
use crate::fitting::before_check;
use crate::syntax::{has_subquery, names_in};

/// Bounds the expansion of ALIAS columns that each use the one before several times.
const MOST_EXPANDED_NODES: usize = 100_000;

/// The columns that an expression over a stored table may name.
#[derive(Clone)]
pub(crate) struct Scope {
    fields: Vec<Field>,
    /// What each field stands for, over column ids.
    meanings: Vec<Expr>,
    /// The EPHEMERAL columns that have no values here. Only defaults may name them, and get their defaults in turn.
    ephemeral: Vec<String>,
}

impl Scope {
    /// `binder` has the settings that the table's expressions share.
    pub fn new(binder: &impl Binder, declared: &[ColumnDecl], stored: &[ColumnDef]) -> Result<Scope> {
        let mut scope = Scope { fields: Vec::new(), meanings: Vec::new(), ephemeral: Vec::new() };
        for column in stored {
            scope.add(&column.name, Expr::column(column.id, column.data_type.clone()));
        }

        for column in default_order(declared)?.into_iter().map(|index| &declared[index]) {
            if !is_stored(column)
                && scope.meaning(&column.name).is_none()
                && let Some(meaning) = scope.bind_default(binder, column)?
            {
                if node_count(&meaning) > MOST_EXPANDED_NODES {
                    bail!(TOO_BIG_AST, "The ALIAS column {} expands to too large an expression", column.name);
                }
                scope.add(&column.name, meaning);
                if is_ephemeral(column) {
                    scope.ephemeral.push(column.name.clone());
                }
            }
        }
        Ok(scope)
    }

    /// Also `_part` and `_partition_id`.
    pub fn with_virtual_columns(mut self) -> Scope {
        for (name, id) in [("_part", PART_COLUMN), ("_partition_id", PARTITION_ID_COLUMN)] {
            if self.fields.iter().all(|field| field.name != name) {
                self.add(name, Expr::column(id, DataType::String));
            }
        }
        self
    }

    pub(super) fn add(&mut self, name: &str, meaning: Expr) {
        self.fields.push(Field::new(name, meaning.data_type.clone()));
        self.meanings.push(meaning);
    }

    /// What a name stands for, over column ids.
    pub fn meaning(&self, name: &str) -> Option<&Expr> {
        self.fields.iter().position(|field| field.name == name).map(|index| &self.meanings[index])
    }

    /// The expression over column ids.
    pub fn bind(&self, binder: &impl Binder, expr: &ast::Expr) -> Result<Expr> {
        if let Some(name) = self.ephemeral.iter().find(|name| names_in(expr).contains(*name)) {
            bail!(UNKNOWN_IDENTIFIER, "Column {name} is EPHEMERAL, so only defaults can read it");
        }
        self.bind_any(binder, expr)
    }

    fn bind_any(&self, binder: &impl Binder, expr: &ast::Expr) -> Result<Expr> {
        let mut bound = binder.bind(expr, &self.fields)?;
        bound.substitute(&|index, _| self.meanings[index].clone());
        Ok(bound)
    }

    /// As [`bind_checked_default`](Self::bind_checked_default), for reads, which must not fail on what is stored.
    pub fn bind_default(&self, binder: &impl Binder, column: &ColumnDecl) -> Result<Option<Expr>> {
        let Some(checked) = self.bind_checked_default(binder, column)? else { return Ok(None) };
        let zone = checked.zone().clone();
        Ok(Some(before_check(checked).cast_in(&type_of(column), &zone)))
    }

    /// A column's own expression, which fails where the column cannot hold its value. `binder` has the settings that
    /// the table's expressions share.
    pub fn bind_checked_default(&self, binder: &impl Binder, column: &ColumnDecl) -> Result<Option<Expr>> {
        let Some((_, expr)) = &column.default else { return Ok(None) };
        let binder = binder.under(&own_settings(column))?;
        self.bind_any(&binder, &tally_planner::for_column(expr, &type_of(column))).map(Some)
    }
}

fn node_count(expr: &Expr) -> usize {
    1 + expr.operands().map(node_count).sum::<usize>()
}

/// The positions of all the columns, each after those that its default names.
pub(crate) fn default_order(columns: &[ColumnDecl]) -> Result<Vec<usize>> {
    let mut waiting: Vec<(usize, Vec<usize>)> =
        columns.iter().map(|column| named_by_default(column, columns)).enumerate().collect();
    let mut order = Vec::new();
    let mut is_done = vec![false; columns.len()];

    // Each pass takes the columns whose needs are met. One that takes none has found a cycle.
    while let Some(&(first, _)) = waiting.first() {
        let before = waiting.len();
        waiting.retain(|(index, needs)| {
            let is_ready = needs.iter().all(|&needed| is_done[needed]);
            if is_ready {
                is_done[*index] = true;
                order.push(*index);
            }
            !is_ready
        });
        if waiting.len() == before {
            bail!(CYCLIC_ALIASES, "The default of column {} leads to a cycle of defaults", columns[first].name);
        }
    }
    Ok(order)
}

/// The positions of the columns that a column's default names, whole or by a member such as `point.x`.
fn named_by_default(column: &ColumnDecl, columns: &[ColumnDecl]) -> Vec<usize> {
    let names = column.default.as_ref().map(|(_, expr)| names_in(expr)).unwrap_or_default();
    if names.is_empty() {
        return Vec::new();
    }

    let is_named = |other: &str| {
        names.iter().any(|name| name.strip_prefix(other).is_some_and(|rest| rest.is_empty() || rest.starts_with('.')))
    };
    (0..columns.len()).filter(|&index| is_named(&columns[index].name)).collect()
}

/// Whether a column's default reads an EPHEMERAL column, and so cannot be computed again once the insert is over.
pub(crate) fn reads_ephemeral(column: &ColumnDecl, columns: &[ColumnDecl]) -> bool {
    named_by_default(column, columns).into_iter().any(|index| is_ephemeral(&columns[index]))
}

/// The name of the Nested structure that a column is a member of.
pub(crate) fn nested_prefix(column: &ColumnDef) -> Option<&str> {
    let (prefix, member) = column.name.split_once('.')?;
    (matches!(column.data_type.plain(), DataType::Array(_)) && !prefix.is_empty() && !member.is_empty())
        .then_some(prefix)
}

/// For a member of a Nested structure that was given no values: arrays of defaults as long as a sibling's arrays.
pub(crate) fn sized_like(column: &ColumnDef, all: &[ColumnDef], has_values: impl Fn(ColumnId) -> bool) -> Option<Expr> {
    let (prefix, element) = (nested_prefix(column)?, column.data_type.element()?);
    let siblings = all.iter().filter(|other| has_values(other.id) && nested_prefix(other) == Some(prefix));
    let sibling = siblings.min_by_key(|other| other.id)?;

    let kind = ExprKind::MapArrays {
        arrays: vec![Expr::column(sibling.id, sibling.data_type.clone())],
        captures: Vec::new(),
        body: Box::new(Expr::literal(element.default_value(), element)),
    };
    Some(Expr { kind, data_type: column.data_type.clone() })
}

/// Checks the declarations, and gives a type to each that has only a default.
pub(super) fn complete_columns(binder: &impl Binder, columns: &mut [ColumnDecl]) -> Result<()> {
    let mut seen = HashSet::new();
    if let Some(column) = columns.iter().find(|column| !seen.insert(&column.name)) {
        bail!(DUPLICATE_COLUMN, "Column {} is declared twice", column.name);
    }

    let is_alias = |column: &&ColumnDecl| !is_stored(column) && !is_ephemeral(column);
    if let Some(alias) = columns.iter().filter(is_alias).find(|alias| reads_ephemeral(alias, columns)) {
        bail!(UNKNOWN_IDENTIFIER, "The ALIAS {} cannot read an EPHEMERAL column: make it MATERIALIZED", alias.name);
    }

    let mut known = Vec::new();
    for index in default_order(columns)? {
        let column = &mut columns[index];
        let name = column.name.clone();
        complete_column(binder, column, &known).map_err(|error| error.context(format!("Column {name}")))?;
        known.push(field_of(column));
    }
    Ok(())
}

fn complete_column(binder: &impl Binder, column: &mut ColumnDecl, known: &[Field]) -> Result<()> {
    column.comment.take_if(|comment| comment.is_empty());
    if column.default.is_none() {
        column.settings.clear();
    }

    if let Some((_, expr)) = &column.default {
        if has_subquery(expr) {
            bail!(BAD_ARGUMENTS, "A default cannot hold a subquery");
        }
        let bound = binder.under(&own_settings(column))?.bind(expr, known)?;
        let data_type = column.data_type.get_or_insert_with(|| bound.data_type.clone());
        tally_exec::Evaluator::new(&[bound.cast(data_type)], binder.settings())?;
    }

    if column.data_type.is_none() {
        bail!(BAD_ARGUMENTS, "It needs a type or a default");
    }
    Ok(())
}

/// Fails for a type that a table cannot keep.
pub(super) fn check_storable(data_type: &DataType) -> Result<()> {
    match data_type {
        DataType::Nothing => {
            bail!(ILLEGAL_COLUMN, "A table cannot store the type {data_type}: CAST the value to another")
        }
        DataType::Dynamic => {
            bail!(ILLEGAL_COLUMN, "A table cannot store Dynamic outside JSON: CAST the value to one type")
        }
        DataType::AggregateFunction(signature) => tally_aggregates::resolve(signature).map(drop),
        DataType::SimpleAggregateFunction(signature) => {
            super::merge_rule::folding(signature.as_ref().clone()).map(drop)
        }
        DataType::Nullable(inner) | DataType::LowCardinality(inner) => check_storable(inner),
        _ => data_type.members().into_iter().try_for_each(check_storable),
    }
}
