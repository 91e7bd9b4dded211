//! The settings under which a definition's expressions are read.
//!
//! A key, a default or a view must mean the same whoever inserts, reads or alters later. So the settings that could
//! change its meaning are written into the definition when the expression is, in one of four clauses:
//!
//! - the engine's, for the keys and for the columns that have no clause of their own;
//! - a column's, if its expression was written under other settings than the table;
//! - a TTL's, likewise;
//! - that of a view's last SELECT, for its whole query.
//!
//! A setting that a stored clause leaves out has its default value.
//!
//! Definitions from before these clauses lack the properties `CLOSED_COLUMNS` and `CLOSED_QUERY`. They keep the meaning
//! that they had: keys are in UTC, and defaults and views follow the session that uses them.

use std::sync::LazyLock;

use tally_plan::holds_time;
use tally_sql::ast::{
    AlterCommand, ColumnChange, ColumnDecl, Create, DictionaryDecl, Expr, Literal, Query, SettingList, TableName,
    TtlCommand, TtlDecl,
};
use tally_types::{GroupByOverflowMode, OverflowMode, Result, Settings, bail};

use super::{Binder, Kind, Table, property};
use crate::settings::set_all;
use crate::syntax::qualify_lookups;

const ZONE: &str = "session_timezone";

/// The settings that can change the value of an expression over one row.
const OF_EXPRESSIONS: &[&str] = &[ZONE, "transform_null_in", "cast_keep_nullable"];

/// The settings that can change the rows of a query.
const OF_QUERIES: &[&str] = &[
    ZONE,
    "transform_null_in",
    "cast_keep_nullable",
    "prefer_column_name_to_alias",
    "count_distinct_implementation",
    "aggregate_functions_null_for_empty",
    "join_use_nulls",
    "join_default_strictness",
    "any_join_distinct_right_table_keys",
    "union_default_mode",
    "intersect_default_mode",
    "except_default_mode",
    "group_by_use_nulls",
    "enable_positional_arguments",
    "empty_result_for_aggregation_by_empty_set",
    "distributed_product_mode",
    "do_not_merge_across_partitions_select_final",
];

static DEFAULTS: LazyLock<SettingList> = LazyLock::new(|| values_in(&Settings::default(), OF_QUERIES));

impl Table {
    /// The settings of its keys.
    pub fn key_settings(&self) -> SettingList {
        key_settings(&self.create)
    }

    /// The settings of the expressions that have no clause of their own. None, if those follow the session.
    pub fn shared_settings(&self) -> SettingList {
        if self.has_closed_columns() { self.key_settings() } else { Vec::new() }
    }

    /// The settings of a column's DEFAULT, MATERIALIZED or ALIAS expression. None, if it follows the session.
    pub fn column_settings(&self, column: &ColumnDecl) -> SettingList {
        if column.settings.is_empty() { self.shared_settings() } else { own_settings(column) }
    }

    /// The settings of a view's query. None, if it follows the session.
    pub fn query_settings(&self) -> SettingList {
        match &self.create.query {
            Some(query) if self.has(property::CLOSED_QUERY) => spelled_out(last_clause(query), OF_QUERIES),
            _ => Vec::new(),
        }
    }

    /// The settings that a materialized view runs under. Nothing that the session has set may keep rows from the view.
    pub fn view_settings(&self, session: &Settings) -> Result<Settings> {
        let mut settings = Settings { shard: 0, apply_mutations_on_fly: true, ..session.clone() };
        settings.read_tables_as_stored();
        set_all(&mut settings, &self.query_settings())?;

        if settings.group_by_overflow_mode != GroupByOverflowMode::Throw {
            settings.max_rows_to_group_by = 0;
        }
        if settings.distinct_overflow_mode != OverflowMode::Throw {
            settings.max_rows_in_distinct = 0;
            settings.max_bytes_in_distinct = 0;
        }
        Ok(settings)
    }

    /// Whether the keys of two tables are read under the same settings.
    pub fn has_key_settings_of(&self, other: &Table) -> bool {
        mean_the_same(&self.key_settings(), &other.key_settings())
    }

    /// The statement that makes such a table again in a session with these settings.
    pub fn statement_for(&self, session: &Settings) -> String {
        let changed = session.changed();
        let guard = |clause: &mut SettingList, fixed: SettingList| {
            for (name, value) in fixed {
                if value_of(&changed, &name).is_some() && value_of(clause, &name).is_none() {
                    clause.push((name, value));
                }
            }
        };

        let mut create = self.create.clone();
        if let Some(engine) = &mut create.engine {
            guard(&mut engine.settings, self.key_settings());
        }
        if let Some(query) = &mut create.query {
            guard(last_clause_mut(query), self.query_settings());
        }
        create.to_string()
    }

    /// An older table counts too if it has no expression whose meaning a session could change.
    /// Whether it is a view from before fractions were checked. Refusing its values would stop its source's inserts.
    pub fn query_cuts_fractions(&self) -> bool {
        !self.has(property::CLOSED_QUERY)
    }

    /// The same for a table's defaults.
    pub fn defaults_cut_fractions(&self) -> bool {
        !self.has_closed_columns()
    }

    fn has_closed_columns(&self) -> bool {
        self.has(property::CLOSED_COLUMNS)
            || (self.kind() != Kind::Distributed && !self.create.columns.iter().any(may_read_settings))
    }

    fn has(&self, property: &str) -> bool {
        self.entry.properties.contains_key(property)
    }

    /// Drops what an older engine's clause says of these settings, since it never had any effect.
    pub(super) fn without_idle_settings(mut self) -> Table {
        if !self.has(property::CLOSED_COLUMNS)
            && let Some(engine) = &mut self.create.engine
        {
            engine.settings.retain(|(name, _)| !OF_EXPRESSIONS.contains(&name.as_str()));
        }
        self
    }

    /// This table as an ALTER of `before` leaves it. Fails if the ALTER would change the meaning of what is stored.
    pub fn closed_after(self, before: &Table, commands: &[AlterCommand]) -> Result<Table> {
        if !self.has_key_settings_of(before) {
            bail!(
                BAD_ARGUMENTS,
                "The rows of {} are stored by its {}, which cannot change: copy them to a new table",
                before.name(),
                OF_EXPRESSIONS.join(" and ")
            );
        }

        let has_new_query = commands.iter().any(|command| matches!(command, AlterCommand::ModifyQuery(_)));
        Ok(self.edited(|entry| {
            if before.has_closed_columns() {
                entry.properties.insert(property::CLOSED_COLUMNS.into(), String::new());
            }
            if has_new_query {
                entry.properties.insert(property::CLOSED_QUERY.into(), String::new());
            }
        }))
    }
}

/// Writes this session's settings into the engine and the columns of a new table.
pub(super) fn close_table(binder: &impl Binder, create: &mut Create) -> Result<()> {
    let mut writer = binder.clone();
    if let Some(engine) = &mut create.engine {
        let stated: SettingList =
            engine.settings.extract_if(.., |(name, _)| OF_EXPRESSIONS.contains(&name.as_str())).collect();
        writer = binder.under(&stated)?;
        add_changed(&mut engine.settings, writer.settings(), OF_EXPRESSIONS);
    }

    let shared = key_settings(create);
    for column in &mut create.columns {
        close_column(&writer, column, &shared)?;
    }

    let of_table = create.engine.iter_mut().flat_map(|engine| &mut engine.ttl);
    for rule in of_table.chain(create.columns.iter_mut().filter_map(|column| column.ttl.as_deref_mut())) {
        close_ttl(&writer, rule, &shared)?;
    }
    Ok(())
}

/// Writes this session's settings into a view's query.
pub(super) fn close_query(settings: &Settings, query: &mut Query) {
    add_changed(last_clause_mut(query), settings, OF_QUERIES);
}

/// Writes this session's settings into a dictionary, whose source is read under them.
pub(crate) fn close_dictionary(settings: &Settings, dictionary: &mut DictionaryDecl) {
    add_changed(&mut dictionary.settings, settings, OF_QUERIES);
}

/// The command with this session's settings written into the expressions that it adds to a table's definition.
pub(crate) fn close_command(binder: &impl Binder, table: &Table, command: &AlterCommand) -> Result<AlterCommand> {
    let mut command = command.clone();
    let shared = table.shared_settings();
    match &mut command {
        AlterCommand::AddColumn { columns, .. } => {
            for column in columns {
                close_column(binder, column, &shared)?;
            }
        }
        AlterCommand::Column { change: ColumnChange::Modify(column, _), .. } => close_column(binder, column, &shared)?,
        AlterCommand::ModifyQuery(query) => close_query(binder.settings(), query),
        _ => {}
    }

    let rules: Vec<&mut TtlDecl> = match &mut command {
        AlterCommand::Ttl(TtlCommand::Modify(rules)) => rules.iter_mut().collect(),
        AlterCommand::AddColumn { columns, .. } => {
            columns.iter_mut().filter_map(|column| column.ttl.as_deref_mut()).collect()
        }
        AlterCommand::Column { change: ColumnChange::Modify(column, _), .. } => {
            column.ttl.as_deref_mut().into_iter().collect()
        }
        _ => Vec::new(),
    };
    for rule in rules {
        close_ttl(binder, rule, &table.key_settings())?;
    }
    Ok(command)
}

/// Gives a TTL a clause of its own, unless the table's `shared` settings say the same.
fn close_ttl(binder: &impl Binder, rule: &mut TtlDecl, shared: &SettingList) -> Result<()> {
    let settings = stated_settings(binder, &std::mem::take(&mut rule.settings), "TTL")?;
    if !mean_the_same(shared, &values_in(&settings, OF_EXPRESSIONS)) {
        rule.settings = own_clause(&settings);
    }
    Ok(())
}

/// The session's settings, with those that the clause of a column or a TTL states.
fn stated_settings(binder: &impl Binder, stated: &SettingList, owner: &str) -> Result<Settings> {
    if let Some((name, _)) = stated.iter().find(|(name, _)| !OF_EXPRESSIONS.contains(&name.as_str())) {
        bail!(UNKNOWN_SETTING, "A {owner} takes the settings {}, and not {name}", OF_EXPRESSIONS.join(" and "));
    }
    Ok(binder.under(stated)?.settings().clone())
}

fn own_clause(settings: &Settings) -> SettingList {
    // Naming the zone even when it is UTC keeps the clause from being empty.
    let mut clause = values_in(settings, &[ZONE]);
    add_changed(&mut clause, settings, OF_EXPRESSIONS);
    clause
}

/// Gives a column a clause of its own, unless the table's `shared` settings say the same.
fn close_column(binder: &impl Binder, column: &mut ColumnDecl, shared: &SettingList) -> Result<()> {
    if let Some((_, expr)) = &mut column.default {
        let exists = |name: &str| {
            let name = TableName { database: None, name: name.into() };
            binder.dictionary(&name).is_ok() || binder.join_table(&name).is_ok()
        };
        qualify_lookups(expr, &binder.current_database(), &exists);
    }

    let settings = stated_settings(binder, &std::mem::take(&mut column.settings), "column")?;
    let is_shared = !shared.is_empty() && mean_the_same(shared, &values_in(&settings, OF_EXPRESSIONS));
    if may_read_settings(column) && !is_shared {
        column.settings = own_clause(&settings);
    }
    Ok(())
}

/// The columns of a table for CREATE TABLE AS, which mean in the new table what they do in this one.
pub(crate) fn copy_columns(binder: &impl Binder, original: &Table) -> Result<Vec<ColumnDecl>> {
    let mut columns = original.create.columns.clone();
    for column in columns.iter_mut().filter(|column| column.default.is_some()) {
        let reader = binder.under(&original.column_settings(column))?;
        column.settings = values_in(reader.settings(), OF_EXPRESSIONS);
    }
    for rule in columns.iter_mut().filter_map(|column| column.ttl.as_deref_mut()) {
        rule.settings = if rule.settings.is_empty() { original.key_settings() } else { ttl_settings(rule) };
    }
    Ok(columns)
}

pub(super) fn key_settings(create: &Create) -> SettingList {
    spelled_out(create.engine.as_ref().map_or(&[], |engine| &engine.settings), OF_EXPRESSIONS)
}

/// The settings by which a column departs from its table. None, if it has no clause.
pub(super) fn own_settings(column: &ColumnDecl) -> SettingList {
    if column.settings.is_empty() { Vec::new() } else { spelled_out(&column.settings, OF_EXPRESSIONS) }
}

/// The same for a TTL.
pub(super) fn ttl_settings(rule: &TtlDecl) -> SettingList {
    if rule.settings.is_empty() { Vec::new() } else { spelled_out(&rule.settings, OF_EXPRESSIONS) }
}

/// False for a column with no expression, or with a literal that cannot be taken for a time.
fn may_read_settings(column: &ColumnDecl) -> bool {
    match (&column.default, &column.data_type) {
        (None | Some((_, Expr::Literal(Literal::Null))), _) => false,
        (Some((_, Expr::Literal(_))), Some(data_type)) => holds_time(data_type),
        _ => true,
    }
}

/// Each of the named settings, with the value that a clause gives it or else its default.
fn spelled_out(clause: &[(String, String)], names: &[&str]) -> SettingList {
    let named = DEFAULTS.iter().filter(|(name, _)| names.contains(&name.as_str()));
    named.map(|(name, default)| (name.clone(), value_of(clause, name).unwrap_or(default).clone())).collect()
}

fn value_of<'c>(clause: &'c [(String, String)], name: &str) -> Option<&'c String> {
    clause.iter().rev().find(|(stated, _)| stated == name).map(|(_, value)| value)
}

fn values_in(settings: &Settings, names: &[&str]) -> SettingList {
    let named = settings.describe().into_iter().filter(|info| names.contains(&info.name));
    named.map(|info| (info.name.to_string(), info.value)).collect()
}

/// Adds to a clause the named settings that it does not state, where they differ from their defaults.
fn add_changed(clause: &mut SettingList, settings: &Settings, names: &[&str]) {
    for (name, value) in settings.changed() {
        if names.contains(&name.as_str()) && value_of(clause, &name).is_none() {
            clause.push((name, value));
        }
    }
}

/// Compares by value, since `1` and `true` are one.
fn mean_the_same(first: &SettingList, second: &SettingList) -> bool {
    let read = |clause: &SettingList| {
        let mut settings = Settings::default();
        set_all(&mut settings, clause).map(|()| settings)
    };
    read(first) == read(second)
}

/// The clause that governs a whole query.
fn last_clause(query: &Query) -> &SettingList {
    match query {
        Query::Select(select) => &select.settings,
        Query::Union { right, .. } => last_clause(right),
    }
}

fn last_clause_mut(query: &mut Query) -> &mut SettingList {
    match query {
        Query::Select(select) => &mut select.settings,
        Query::Union { right, .. } => last_clause_mut(right),
    }
}
