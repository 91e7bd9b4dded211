//! JOIN and ARRAY JOIN.

mod array;
mod asof;
mod keys;
mod using;

pub use keys::as_key;
use tally_plan::{Expr, Join, JoinKind, Plan, Strictness};
use tally_sql::ast;
use tally_types::{DefaultStrictness, Result, Settings, bail};

use crate::binder::{Binder, needs_operator};
use crate::from::{is_local, relation};
use crate::scope::{Relation, Scope};

/// Makes every column of one side Nullable, and so the `references` to them.
fn make_nullable(side: &mut Relation, references: Vec<&mut Expr>) {
    let nullable = side.plan.columns().into_iter().map(|column| column.clone().cast(&column.data_type.nullable()));
    side.plan = std::mem::take(&mut side.plan).project(nullable.collect());

    for value in side.scope.columns.iter_mut().map(|column| &mut column.value).chain(references) {
        value.data_type = value.data_type.nullable();
    }
}

fn kind_and_strictness(clause: &ast::Join, settings: &Settings) -> Result<(JoinKind, Strictness)> {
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
        if needs_operator(&bound) {
            bail!(INVALID_JOIN_ON_EXPRESSION, "A join's expressions cannot aggregate or use arrayJoin");
        }
        Ok(bound)
    }

    /// Joins one more table to the FROM clause so far.
    pub fn join(&mut self, mut left: Relation, clause: &ast::Join) -> Result<Relation> {
        if let Some(on) = &clause.on {
            self.declare(on)?;
        }
        let settings = &self.context.settings;
        let mut right = relation(&clause.table, self.context)?;
        let (kind, strictness) = kind_and_strictness(clause, settings)?;
        let mut using = self.using_columns(clause, &mut left, &mut right)?;

        // A side without a match gives its types' defaults, and that of a Nullable type is NULL.
        if settings.join_use_nulls && matches!(kind, JoinKind::Right | JoinKind::Full) {
            make_nullable(&mut left, using.iter_mut().map(|column| &mut column.left).collect());
        }
        if settings.join_use_nulls && matches!(kind, JoinKind::Left | JoinKind::Full) {
            make_nullable(&mut right, using.iter_mut().map(|column| &mut column.right).collect());
        }

        // The right side's columns follow the left side's.
        let left_width = left.plan.types().len();
        for column in &mut right.scope.columns {
            column.value.renumber(&|column| column + left_width);
        }
        let scope = Scope { columns: [left.scope.columns, right.scope.columns].concat(), joins: left.scope.joins + 1 };

        let mut keys = using.iter().map(|column| column.key(self.context.zone())).collect::<Result<Vec<_>>>()?;
        let mut residual = Vec::new();
        if let Some(on) = &clause.on {
            for condition in crate::select::condition(self.bind_in(&scope, on)?)?.conjuncts() {
                match as_key(condition, left_width) {
                    Some(key) => keys.push(key),
                    None => residual.push(condition.clone()),
                }
            }
        }

        let mut join = Join {
            left: Box::new(left.plan),
            right: Box::new(right.plan),
            kind,
            strictness,
            keys,
            residual: Expr::conjunction(residual),
            per_shard: left.distributed && !clause.global && is_local(&clause.table.source, self.context)?,
        };
        if clause.strictness == Some(ast::Strictness::Asof) {
            asof::make_asof(&mut join, !using.is_empty(), left_width)?;
        }

        let mut joined = Relation { plan: Plan::Join(join), scope, distributed: left.distributed };
        self.add_using_columns(&mut joined, using, kind, left_width)?;
        Ok(joined)
    }
}
