//! The commands that change rows. What they leave to the shards gives the same result wherever and whenever it runs.

use std::collections::BTreeMap;

use tally_cluster::{Action, Parts};
use tally_exec::Evaluator;
use tally_plan::{ColumnDef, ColumnId, Contents, Expr, ExprKind, MutationCommand, Plan, Scan, SetSource};
use tally_sql::ast::{
    self, AlterCommand, ColumnChange, ColumnDecl, DefaultKind, Partition, PartitionAction, TtlCommand,
};
use tally_types::{Block, DataType, Result, Settings, bail, error};

use super::columns;
use super::partitions::existing_parts;
use crate::environment::Environment;
use crate::fitting::without_wrapping;
use crate::query::QueryRunner;
use crate::table::{
    Binder, Scope, Table, default_order, is_ordinary, nested_prefix, no_such_column, reads_ephemeral, select_parts,
};

const SMALL_SET_ROWS: usize = 10_000;
const MOST_SET_BYTES: usize = 16 << 20;

/// What a command asks of the shards, beyond a new definition.
pub(super) fn action_of(env: &Environment, table: &Table, command: &AlterCommand) -> Result<Option<Action>> {
    let (commands, partition, text) = match command {
        AlterCommand::Partition(action @ (PartitionAction::Drop | PartitionAction::Detach), partition) => {
            super::require_merge_tree(table, "A partition command")?;
            let act = if *action == PartitionAction::Drop { Action::Drop } else { Action::Detach };
            return existing_parts(env, table, partition).map(act).map(Some);
        }
        AlterCommand::Partition(..) | AlterCommand::Restore { .. } => {
            bail!(BAD_ARGUMENTS, "ATTACH, REPLACE, FETCH, FREEZE, RESTORE and DROP DETACHED each need their own ALTER")
        }
        AlterCommand::Index(command) => return super::indexes::action_of(env, table, command),
        AlterCommand::Ttl(TtlCommand::Materialize(partition)) => return super::ttl::materialize(env, table, partition),
        AlterCommand::Projection(command) => return super::projections::action_of(env, table, command),
        AlterCommand::Delete { is_lightweight, predicate, partition } => {
            if *is_lightweight {
                table.check_lightweight_delete()?;
            }
            let command =
                MutationCommand::Delete { predicate: MutationBuilder::new(env, table)?.predicate(predicate)? };
            (vec![command], partition, format!("DELETE WHERE {predicate}"))
        }
        AlterCommand::Update { assignments, predicate, partition } => {
            let list: Vec<_> = assignments.iter().map(|(name, value)| format!("{name} = {value}")).collect();
            let command = MutationBuilder::new(env, table)?.update(assignments, predicate)?;
            (vec![command], partition, format!("UPDATE {} WHERE {predicate}", list.join(", ")))
        }
        AlterCommand::Column { name, if_exists, change } if super::rewrites_rows(command) => {
            let members = columns::members(&table.create, name);
            let builder = MutationBuilder::new(env, table)?;
            match change {
                _ if members.is_empty() && *if_exists => return Ok(None),
                _ if members.is_empty() => return Err(no_such_column(&table.create, name)),
                ColumnChange::Clear(partition) => {
                    let clear = |name: &String| Ok(MutationCommand::Clear { column: builder.changeable(name)?.id });
                    (members.iter().map(clear).collect::<Result<_>>()?, partition, format!("CLEAR COLUMN {name}"))
                }
                ColumnChange::Materialize(partition) => {
                    (vec![builder.materialize(name)?], partition, format!("MATERIALIZE COLUMN {name}"))
                }
                _ => return Ok(None),
            }
        }
        _ => return Ok(None),
    };

    let text = if *partition == Partition::All { text } else { format!("{text} (in one partition)") };
    Ok(Some(Action::Mutate { commands, scope: select_parts(&QueryRunner::new(env), table, partition)?, text }))
}

/// Writes the new columns whose defaults read a dictionary into the stored rows, since shards cannot compute those.
pub(super) fn looked_up_columns(env: &Environment, before: &Table, after: &Table) -> Result<Vec<Action>> {
    let (Some(old), Some(new)) = (&before.entry.schema, &after.entry.schema) else { return Ok(Vec::new()) };
    let declared = &after.create.columns;

    let mut actions = Vec::new();
    for declaration in default_order(declared)?.into_iter().map(|index| &declared[index]) {
        let added =
            new.columns.iter().find(|column| column.name == declaration.name && old.column(column.id).is_none());
        let (Some(column @ ColumnDef { default: None, .. }), Some((_, expr))) = (added, &declaration.default) else {
            continue;
        };

        let builder = MutationBuilder::new(env, after)?;
        let Some(default) = builder.scope.bind_checked_default(&builder.in_table, declaration)? else { continue };
        let value = builder.checked(builder.settle(default, expr)?, column)?;

        let predicate = Expr::literal(1u8, DataType::UInt8);
        let commands = vec![MutationCommand::Update { assignments: vec![(column.id, value)], predicate }];
        actions.push(Action::Mutate {
            commands,
            scope: Parts::All,
            text: format!("MATERIALIZE COLUMN {}", column.name),
        });
    }
    Ok(actions)
}

/// The sets of a mutation travel in the catalog's log and in every shard's, where bulk would hold up all other changes.
/// So do its dictionaries, as they are now, for every replica must find the same values whenever it applies it.
fn check_size(expr: &mut Expr) -> Result<()> {
    expr.visit_lookups(&mut |lookup| {
        let narrowed = lookup.dictionary()?.narrowed(lookup.wanted);
        if narrowed.rows_and_defaults().byte_size() > MOST_SET_BYTES {
            bail!(
                SET_SIZE_LIMIT_EXCEEDED,
                "A mutation may read {MOST_SET_BYTES} bytes of {}: use a smaller dictionary, or INSERT ... SELECT",
                lookup.name
            );
        }
        lookup.contents = Contents::Inline(narrowed.into());
        Ok(())
    })?;

    expr.visit_sets(&mut |set| match set {
        SetSource::Constant(set) if set.byte_size() > MOST_SET_BYTES => {
            bail!(SET_SIZE_LIMIT_EXCEEDED, "A mutation's set may take {MOST_SET_BYTES} bytes: split the mutation")
        }
        _ => Ok(()),
    })
}

/// Turns a statement's expressions into the steps of a mutation of one table.
struct MutationBuilder<'a> {
    env: &'a Environment<'a>,
    table: &'a Table,
    /// Under the statement's settings.
    runner: QueryRunner<'a>,
    /// Under the settings that the table's own expressions share.
    in_table: QueryRunner<'a>,
    scope: Scope,
}

impl<'a> MutationBuilder<'a> {
    fn new(env: &'a Environment<'a>, table: &'a Table) -> Result<Self> {
        let runner = QueryRunner::new(env);
        let in_table = runner.under(&table.shared_settings())?;
        let scope = Scope::new(&in_table, &table.create.columns, &table.schema()?.columns)?.with_virtual_columns();
        Ok(MutationBuilder { env, table, runner, in_table, scope })
    }

    /// Binds an expression, running its subqueries and reading the clock now.
    fn bind(&self, expr: &ast::Expr) -> Result<Expr> {
        self.settle(self.scope.bind(&self.runner, expr)?, expr)
    }

    /// Runs the subqueries of `expr`, which is already bound, and checks that nothing else in it can vary.
    fn settle(&self, mut bound: Expr, expr: &ast::Expr) -> Result<Expr> {
        self.runner.resolve_sets(&mut bound, &mut self.env.ctx.memory.reserve())?;
        tally_planner::follow_text_indexes_of(self.table.schema()?, &mut bound);

        let is_volatile = |node: &Expr| {
            node.as_call().is_some_and(|(name, _)| {
                tally_functions::volatility(name) == Some(tally_functions::Volatility::PerCall)
            })
        };
        if bound.any(&is_volatile) {
            bail!(
                BAD_ARGUMENTS,
                "A mutation must give the same result each time it is applied, which {expr} would not"
            );
        }
        Ok(bound)
    }

    fn predicate(&self, expr: &ast::Expr) -> Result<Expr> {
        let mut bound = self.bind(expr)?;
        self.narrow_sets(&mut bound)?;
        check_size(&mut bound)?;

        if !bound.data_type.base().is_number() && *bound.data_type.base() != DataType::Nothing {
            bail!(ILLEGAL_TYPE_OF_COLUMN_FOR_FILTER, "WHERE needs a number, and {expr} is {}", bound.data_type);
        }
        Ok(bound)
    }

    /// Cuts the large set of a condition `key IN set` down to the keys that the table has now. Keys never change, so
    /// this spares only rows inserted since the mutation began.
    fn narrow_sets(&self, predicate: &mut Expr) -> Result<()> {
        let schema = self.table.schema()?;
        let condition = predicate.clone();
        match &mut predicate.kind {
            ExprKind::Call { name, args, .. } if name == "and" => {
                args.iter_mut().try_for_each(|arg| self.narrow_sets(arg))
            }
            ExprKind::In { keys: members, set: SetSource::Constant(set), negated: false, .. }
                if set.rows > SMALL_SET_ROWS
                    && condition.columns().is_subset(&schema.key_columns())
                    && !self.env.session.is_temporary(self.table.name()) =>
            {
                let columns: Vec<_> = condition.columns().into_iter().collect();
                let mut members = members.clone();
                for member in &mut members {
                    member.renumber(&|id| columns.partition_point(|&known| known < id));
                }

                let filter = Some(condition);
                let scan =
                    Scan { table: schema.clone(), columns, prewhere: None, filter, is_final: false, shard: None };
                let keys = (0..members.len()).collect();
                let present = Plan::Distinct { input: Box::new(Plan::Scan(scan).project(members)), keys };
                *set = tally_exec::concat(&present.types(), &self.runner.collect(present)?)?.flatten().into();
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// The stored column of that name, if a mutation may change its values.
    fn changeable(&self, name: &str) -> Result<&'a ColumnDef> {
        let schema = self.table.schema()?;
        let name = &self.table.column(name)?.name;
        let column = schema.columns.iter().find(|column| column.name == *name);
        let column = column.ok_or_else(|| {
            error!(CANNOT_UPDATE_COLUMN, "Column {name} is an ALIAS or EPHEMERAL, and stores nothing")
        })?;
        if schema.key_columns().contains(&column.id) {
            bail!(CANNOT_UPDATE_COLUMN, "Column {name} is in a key, so its values cannot be changed");
        }
        Ok(column)
    }

    /// The value that the statement assigns, in the column's type.
    fn value(&self, expr: &ast::Expr, column: &ColumnDef) -> Result<Expr> {
        let value = self.scope.bind(&self.runner, &tally_planner::for_column(expr, &column.data_type))?;
        let value = without_wrapping(self.settle(value, expr)?, &self.env.ctx.settings.session_timezone);
        self.checked(value, column)
    }

    /// The value of a MATERIALIZED column, as an insert would compute it. Nothing for any other column, or
    /// for one that comes from an EPHEMERAL column, whose values are gone.
    fn materialized(&self, column: &ColumnDecl) -> Result<Option<Expr>> {
        match column.default {
            _ if reads_ephemeral(column, &self.table.create.columns) => Ok(None),
            Some((DefaultKind::Materialized, _)) => self.scope.bind_checked_default(&self.in_table, column),
            _ => Ok(None),
        }
    }

    /// A constant that does not fit fails here, and not on every later read.
    fn checked(&self, mut value: Expr, column: &ColumnDef) -> Result<Expr> {
        check_size(&mut value)?;
        if value.columns().is_empty() {
            let computed = Evaluator::new(&[value], &self.env.ctx.settings)?.project(&Block::new(Vec::new(), 1))?;
            return Ok(Expr::literal(computed.column(0)?.value(0), column.data_type.clone()));
        }
        Evaluator::new(std::slice::from_ref(&value), &Settings::default()).map(|_| value)
    }

    fn update(&self, assignments: &[(String, ast::Expr)], predicate: &ast::Expr) -> Result<MutationCommand> {
        let mut values = BTreeMap::new();
        for (name, expr) in assignments {
            let column = self.changeable(name)?;
            if !is_ordinary(self.table.column(name)?) {
                bail!(CANNOT_UPDATE_COLUMN, "Column {name} is MATERIALIZED: update the columns that it comes from");
            }
            if values.insert(column.id, self.value(expr, column)?).is_some() {
                bail!(DUPLICATE_COLUMN, "Column {name} is assigned twice");
            }
        }

        self.add_dependents(&mut values)?;
        let predicate = self.predicate(predicate)?;
        self.check_nested_sizes(&values, &predicate)?;
        Ok(MutationCommand::Update { assignments: values.into_iter().collect(), predicate })
    }

    /// Computes again the MATERIALIZED columns that come from those being set.
    fn add_dependents(&self, values: &mut BTreeMap<ColumnId, Expr>) -> Result<()> {
        let declared = &self.table.create.columns;
        for column in default_order(declared)?.into_iter().map(|index| &declared[index]) {
            let (Some((_, expr)), Some(computed)) = (&column.default, self.materialized(column)?) else { continue };
            if computed.columns().iter().any(|id| values.contains_key(id)) {
                let dependent = self.changeable(&column.name)?;
                let mut value = self.checked(self.settle(computed, expr)?, dependent)?;
                value.substitute(&|id, data_type| {
                    values.get(&id).cloned().unwrap_or(Expr::column(id, data_type.clone()))
                });
                values.insert(dependent.id, value);
            }
        }
        Ok(())
    }

    fn materialize(&self, name: &str) -> Result<MutationCommand> {
        let Some((_, expr)) = &self.table.column(name)?.default else {
            bail!(BAD_ARGUMENTS, "Column {name} has no expression to materialize");
        };
        let column = self.changeable(name)?;

        // Values given to a DEFAULT column are the user's, and only those never stored are to be computed.
        let value = match self.materialized(self.table.column(name)?)? {
            Some(computed) => self.checked(self.settle(computed, expr)?, column)?,
            None => Expr::column(column.id, column.data_type.clone()),
        };

        let mut values = BTreeMap::from([(column.id, value)]);
        self.add_dependents(&mut values)?;
        Ok(MutationCommand::Update {
            assignments: values.into_iter().collect(),
            predicate: Expr::literal(1u8, DataType::UInt8),
        })
    }

    /// Reads the rows to be updated, and fails if the members of a Nested structure would differ in length in any.
    fn check_nested_sizes(&self, values: &BTreeMap<ColumnId, Expr>, predicate: &Expr) -> Result<()> {
        let schema = self.table.schema()?;
        let length = |column: &ColumnDef| {
            let array = values.get(&column.id).cloned().unwrap_or(Expr::column(column.id, column.data_type.clone()));
            Expr::call("length", vec![array], DataType::UInt64)
        };

        for column in &schema.columns {
            if !values.contains_key(&column.id) || nested_prefix(column).is_none() {
                continue;
            }

            let is_sibling =
                |other: &&ColumnDef| other.id != column.id && nested_prefix(other) == nested_prefix(column);
            for sibling in schema.columns.iter().filter(is_sibling) {
                let differs = Expr::call("notEquals", vec![length(column), length(sibling)], DataType::UInt8);
                let (prewhere, filter) = (Some(predicate.clone()), Some(differs));
                let scan =
                    Scan { table: schema.clone(), columns: Vec::new(), prewhere, filter, is_final: false, shard: None };
                let first =
                    Plan::Limit { input: Box::new(Plan::Scan(scan)), offset: 0, limit: Some(1), ties: Vec::new() };
                if !self.env.session.is_temporary(self.table.name())
                    && self.runner.collect(first)?.iter().any(|block| !block.is_empty())
                {
                    bail!(SIZES_OF_ARRAYS_DONT_MATCH, "{} and {} would differ in length", column.name, sibling.name);
                }
            }
        }
        Ok(())
    }
}
