//! The commands that edit a table's definition.

use std::collections::BTreeMap;

use tally_cluster::{Action, Parts};
use tally_plan::{ColumnId, Expr, MutationCommand};
use tally_sql::ast::{self, AlterCommand, ColumnChange, ColumnDecl, ColumnPosition, Create, Engine, Query, TableKind};
use tally_types::{DataType, Error, Result, TimeZone, bail, error};

use super::{constraints, indexes, keys, ttl};
use crate::environment::Environment;
use crate::fitting::{checked_cast, lossless_cast};
use crate::query::QueryRunner;
use crate::syntax::{names_in, tuple_of, visit_names};
use crate::table::{
    CatalogEntry, Family, Kind, Table, check_ttl_columns, declaration_of, define, is_stored, no_such_column,
    own_arguments, stateless_functions,
};

/// A definition while commands are applied to it.
pub(super) struct Draft<'a> {
    env: &'a Environment<'a>,
    before: &'a Table,
    create: Create,
    entry: CatalogEntry,
    /// The columns that the table had, by their present names.
    ids: BTreeMap<String, ColumnId>,
    order_by: Option<ast::Expr>,
}

impl<'a> Draft<'a> {
    pub fn new(env: &'a Environment<'a>, before: &'a Table) -> Self {
        let columns = before.entry.schema.iter().flat_map(|schema| &schema.columns);
        let ids = columns.map(|column| (column.name.clone(), column.id)).collect();
        Draft { env, before, create: before.create.clone(), entry: (*before.entry).clone(), ids, order_by: None }
    }

    /// Edits the definition. A command that changes only rows does nothing here.
    pub fn apply(&mut self, command: &AlterCommand) -> Result<()> {
        match command {
            AlterCommand::ModifyComment(text) => {
                self.create.comment = Some(text.clone()).filter(|text| !text.is_empty())
            }
            _ if self.before.kind() == Kind::View => {
                bail!(NOT_IMPLEMENTED, "Change a view with CREATE OR REPLACE VIEW")
            }

            AlterCommand::AddColumn { name, if_not_exists: true, .. } if !self.members(name).is_empty() => {}
            AlterCommand::AddColumn { name, .. } if !self.members(name).is_empty() => {
                bail!(DUPLICATE_COLUMN, "Table {} already has a column {name}", self.create.name)
            }
            AlterCommand::AddColumn { columns, position, .. } => {
                let mut position = position.clone();
                for column in columns {
                    self.place(column.clone(), &position, self.create.columns.len())?;
                    position = ColumnPosition::After(column.name.clone());
                }
            }
            AlterCommand::Column { change: ColumnChange::Clear(_) | ColumnChange::Materialize(_), .. } => {}
            AlterCommand::Column { name, if_exists: true, .. } if self.members(name).is_empty() => {}
            AlterCommand::Column { name, change, .. } => self.change(name, change)?,

            AlterCommand::Index(command) => indexes::edit(self.before, &mut self.create, command)?,
            AlterCommand::Ttl(command) => ttl::edit(&mut self.create, command)?,
            AlterCommand::Projection(command) => super::projections::edit(self.before, &mut self.create, command)?,

            AlterCommand::ModifyOrderBy(key) => self.order_by = Some(key.clone()),
            AlterCommand::ModifySettings(changes) => {
                let settings = &mut self.engine()?.settings;
                settings.retain(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
                settings.extend(changes.iter().cloned());
            }
            AlterCommand::ResetSettings(names) => self.engine()?.settings.retain(|(name, _)| !names.contains(name)),

            AlterCommand::ModifyQuery(query) => self.modify_query(query.clone())?,
            AlterCommand::ModifyRefresh(refresh) => self.modify_refresh(refresh)?,

            AlterCommand::AddConstraint { constraint, if_not_exists } => {
                constraints::add(&self.env.catalog, &mut self.create, constraint, *if_not_exists)?
            }
            AlterCommand::DropConstraint { name, if_exists } => {
                constraints::remove(&mut self.create, name, *if_exists)?
            }
            _ => {}
        }
        Ok(())
    }

    /// Checks the edited definition as a whole, and gives the table that it makes.
    pub fn finish(mut self) -> Result<Table> {
        if let Some(key) = &self.order_by {
            let is_new = |column: &ColumnDecl| !self.ids.contains_key(&column.name) && column.default.is_none();
            let new_columns =
                self.create.columns.iter().filter(|column| is_new(column)).map(|column| column.name.clone()).collect();
            let shard_count = self.env.catalog.snapshot.topology.shard_count();
            keys::modify_order_by(shard_count, self.before, key, &new_columns, &mut self.create, &mut self.entry)?;
        }
        self.realign_functions()?;

        let after = define(&QueryRunner::new(self.env), self.create, self.entry, &self.ids)?.with_source_recorded()?;
        keys::check_key_types(self.before, &after)?;
        check_ttl_columns(&after)?;
        indexes::check_conversions(self.before, &after)?;
        Ok(after)
    }

    fn engine(&mut self) -> Result<&mut Engine> {
        self.create.engine.as_mut().ok_or_else(|| Error::unsupported("A table setting on a view"))
    }

    fn position(&self, name: &str) -> Result<usize> {
        let found = self.create.columns.iter().position(|column| column.name == name);
        found.ok_or_else(|| no_such_column(&self.create, name))
    }

    fn members(&self, name: &str) -> Vec<String> {
        members(&self.create, name)
    }

    /// Inserts a column where a clause says, or else at the index `otherwise`.
    fn place(&mut self, column: ColumnDecl, position: &ColumnPosition, otherwise: usize) -> Result<()> {
        let index = match position {
            ColumnPosition::Unstated => otherwise,
            ColumnPosition::First => 0,
            ColumnPosition::After(name) if *name == column.name => otherwise,
            ColumnPosition::After(name) => self.position(self.members(name).last().unwrap_or(name))? + 1,
        };
        self.create.columns.insert(index, column);
        Ok(())
    }

    fn change(&mut self, name: &str, change: &ColumnChange) -> Result<()> {
        if *change == ColumnChange::Drop {
            let members = self.members(name);
            return if members.is_empty() { self.position(name).map(drop) } else { self.drop_columns(&members) };
        }

        let index = self.position(name)?;
        match change {
            ColumnChange::Rename(new_name) => self.rename(index, new_name)?,
            ColumnChange::RemoveCodec => self.create.columns[index].codec.clear(),
            ColumnChange::RemoveTtl => {
                self.create.columns[index].ttl.take().ok_or_else(|| error!(BAD_ARGUMENTS, "{name} has no TTL"))?;
            }
            ColumnChange::RemoveDefault => {
                self.create.columns[index]
                    .default
                    .take()
                    .ok_or_else(|| error!(BAD_ARGUMENTS, "{name} has no default"))?;
            }
            ColumnChange::Modify(changes, position) => {
                let old = self.create.columns.remove(index);
                let changes = (**changes).clone();
                let column = ColumnDecl {
                    name: old.name,
                    data_type: changes.data_type.or(old.data_type),
                    settings: if changes.default.is_some() { changes.settings } else { old.settings },
                    default: changes.default.or(old.default),
                    comment: changes.comment.or(old.comment),
                    ttl: changes.ttl.or(old.ttl),
                    codec: if changes.codec.is_empty() { old.codec } else { changes.codec },
                    ..ColumnDecl::default()
                };
                if !is_stored(&column) && self.ids.contains_key(name) {
                    keys::require_free(self.before, name, "made an ALIAS")?;
                }
                self.place(column, position, index)?;
            }
            _ => {}
        }
        Ok(())
    }

    fn drop_columns(&mut self, names: &[String]) -> Result<()> {
        self.create.columns.retain(|column| !names.contains(&column.name));
        for name in names {
            keys::require_free(self.before, name, "dropped")?;
            let uses_it =
                |column: &&ColumnDecl| column.default.as_ref().is_some_and(|(_, expr)| names_in(expr).contains(name));
            if let Some(user) = self.create.columns.iter().find(uses_it) {
                bail!(ILLEGAL_COLUMN, "Column {name} cannot be dropped: the default of {} uses it", user.name);
            }

            self.ids.remove(name);
            if let Some(list) = self.column_list().filter(|list| names_in(list).contains(name)) {
                let others: Vec<_> =
                    list.members().iter().filter(|member| member.as_word().as_ref() != Some(name)).cloned().collect();
                if others.is_empty() {
                    bail!(
                        ALTER_OF_COLUMN_IS_FORBIDDEN,
                        "Column {name} cannot be dropped: the engine aggregates no other"
                    );
                }
                *list = tuple_of(others);
            }
        }
        Ok(())
    }

    fn rename(&mut self, index: usize, new_name: &str) -> Result<()> {
        let name = self.create.columns[index].name.clone();
        keys::require_free(self.before, &name, "renamed")?;
        if !self.members(new_name).is_empty() {
            bail!(DUPLICATE_COLUMN, "Table {} already has a column {new_name}", self.create.name);
        }
        let structure = |name: &str| name.split_once('.').map(|(prefix, _)| prefix.to_string());
        if structure(&name) != structure(new_name) {
            bail!(BAD_ARGUMENTS, "RENAME COLUMN cannot move {name} into or out of a Nested structure");
        }

        self.create.columns[index].name = new_name.into();
        if let Some(id) = self.ids.remove(&name) {
            self.ids.insert(new_name.to_string(), id);
        }

        ttl::rename_column(&mut self.create, &name, new_name);

        // The engine's list of columns, the indexes and the defaults follow the new name.
        let mut rename = |found: &str, node: &mut ast::Expr| {
            if found == name {
                *node = ast::Expr::name(new_name);
            }
        };
        if let Some(list) = self.column_list() {
            visit_names(list, &mut rename);
        }
        for constraint in &mut self.create.constraints {
            visit_names(&mut constraint.condition, &mut rename);
        }
        for expr in indexes::column_uses(&mut self.create) {
            visit_names(expr, &mut rename);
        }
        for (_, expr) in self.create.columns.iter_mut().filter_map(|column| column.default.as_mut()) {
            visit_names(expr, &mut rename);
        }
        Ok(())
    }

    /// The engine's argument that lists the columns to aggregate.
    fn column_list(&mut self) -> Option<&mut ast::Expr> {
        let engine = self.create.engine.as_mut()?;
        match (self.before.kind(), own_arguments(engine).len()) {
            (Kind::MergeTree(Family::Summing | Family::Coalescing), 1)
            | (Kind::MergeTree(Family::StatelessAggregating), 2) => engine.args.last_mut(),
            _ => None,
        }
    }

    /// A StatelessAggregatingMergeTree pairs functions with columns by position. Whatever was added, dropped or moved,
    /// each column keeps its function, and a new one takes the last.
    fn realign_functions(&mut self) -> Result<()> {
        let (Kind::MergeTree(Family::StatelessAggregating), Some(old), Some(new)) =
            (self.before.kind(), &self.before.create.engine, &mut self.create.engine)
        else {
            return Ok(());
        };
        let earlier = stateless_functions(old, self.before.schema()?)?;
        let Some(last) = own_arguments(old).first().and_then(|functions| functions.members().last()) else {
            return Ok(());
        };

        let columns: Vec<String> = match own_arguments(new).get(1) {
            Some(list) => list.members().iter().filter_map(ast::Expr::as_word).collect(),
            None => {
                let keys: Vec<_> = new.order_by.iter().chain(&new.partition_by).flat_map(names_in).collect();
                let has_own_fold =
                    |column: &ColumnDecl| column.data_type.as_ref().is_some_and(crate::table::folds_itself);
                let is_folded =
                    |column: &&ColumnDecl| is_stored(column) && !has_own_fold(column) && !keys.contains(&column.name);
                self.create.columns.iter().filter(is_folded).map(|column| column.name.clone()).collect()
            }
        };

        let function_of = |name: &String| {
            let kept = earlier.iter().find(|(column, _)| self.ids.get(name) == Some(&column.id));
            kept.map_or(last, |(_, function)| function).clone()
        };
        let mut functions: Vec<_> = columns.iter().map(function_of).collect();

        // The last function repeats, so equal ones at the end need not be written.
        while matches!(&functions[..], [.., a, b] if a == b) {
            functions.pop();
        }

        let at = new.args.len() - own_arguments(new).len();
        new.args[at] = if functions.is_empty() { last.clone() } else { tuple_of(functions) };
        Ok(())
    }

    /// Replaces the whole schedule. Whether the view appends stays as it is.
    fn modify_refresh(&mut self, wanted: &ast::Refresh) -> Result<()> {
        let Some(refresh) = &mut self.create.refresh else {
            bail!(NOT_IMPLEMENTED, "MODIFY REFRESH belongs to views that were created with REFRESH");
        };
        if wanted.appends && !refresh.appends {
            bail!(NOT_IMPLEMENTED, "MODIFY REFRESH cannot add APPEND: create the view again");
        }

        let depends_on = wanted.depends_on.iter().map(|name| self.env.catalog.qualified(name)).collect();
        **refresh = ast::Refresh { appends: refresh.appends, depends_on, ..wanted.clone() };
        Ok(())
    }

    fn modify_query(&mut self, mut query: Query) -> Result<()> {
        if self.create.kind != TableKind::MaterializedView {
            bail!(BAD_ARGUMENTS, "MODIFY QUERY belongs to materialized views");
        }
        self.env.catalog.qualify(&mut query);
        let results = QueryRunner::new(self.env).plan(&query)?.1;
        if self.create.to.is_some() {
            self.create.columns = results.iter().map(declaration_of).collect();
        }
        self.create.query = Some(query);
        Ok(())
    }
}

/// The column of that name, or else the members of the Nested structure of that name.
pub(super) fn members(create: &Create, name: &str) -> Vec<String> {
    let names = || create.columns.iter().map(|column| column.name.clone());
    match names().find(|column| column == name) {
        Some(column) => vec![column],
        None => names().filter(|column| column.split_once('.').is_some_and(|(prefix, _)| prefix == name)).collect(),
    }
}

/// The mutation that converts the columns whose types changed, and the casts that must first be seen to succeed.
pub(super) fn conversions(before: &Table, after: &Table, zone: &TimeZone) -> (Vec<Action>, Vec<Expr>) {
    let (Some(old), Some(new)) = (&before.entry.schema, &after.entry.schema) else { return Default::default() };

    let mut commands = Vec::new();
    let mut texts = Vec::new();
    let mut checks = Vec::new();
    for column in &new.columns {
        let Some(was) = old.column(column.id).filter(|was| was.data_type != column.data_type) else { continue };
        let mut value = Expr::column(was.id, was.data_type.clone());

        // NULLs take the column's default, if it can be computed from columns that stay as they are.
        let stays = |id: &ColumnId| old.type_of(*id) == new.type_of(*id) && old.column(*id).is_some();
        let default = column.default.as_ref().filter(|default| default.columns().iter().all(stays));
        let loses_nulls = was.data_type.is_nullable() && !column.data_type.is_nullable();
        if loses_nulls && let Some(default) = default {
            let predicate = Expr::call("isNull", vec![value.clone()], DataType::UInt8);
            let default = checked_cast(default.clone(), &was.data_type, zone);
            value = Expr::call("if", vec![predicate.clone(), default.clone(), value], was.data_type.deeply_plain());
            commands.push(MutationCommand::Update { assignments: vec![(was.id, default)], predicate });
        }

        // CAST takes any number for a time, so milliseconds would all become the last second of 2106.
        if was.data_type.base().is_integer() && matches!(column.data_type.base(), DataType::DateTime(_)) {
            checks.push(checked_cast(value.clone(), &DataType::UInt32.nullable(), zone));
        }
        if was.data_type.nullable().deeply_plain() != column.data_type.deeply_plain() {
            checks.push(lossless_cast(value, &column.data_type, zone));
        }
        commands.push(MutationCommand::Convert { column: column.id, data_type: column.data_type.clone() });
        texts.push(format!("MODIFY COLUMN {} {}", column.name, column.data_type));
    }

    let action = (!commands.is_empty()).then(|| Action::Mutate { commands, scope: Parts::All, text: texts.join(", ") });
    (action.into_iter().collect(), checks)
}
