//! Table engines: their names, and the normal form of their arguments and settings.

use tally_sql::ast::{Create, Engine, Expr, Literal, TableKind, TableName};
use tally_types::{Code, Error, InertSetting, Result, Settings, bail, error, suggestion};

use super::Binder;

/// What an engine does with rows. Several engine names may share a kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    MergeTree(Family),
    /// Rows in the order of their inserts, on shard 1.
    Log,
    Set,
    Join,
    /// Has a schema, so that its views' inserts are fenced and deduplicated, but is never given rows.
    Null,
    Merge,
    Distributed,
    /// A dictionary, or a table that shows one.
    Dictionary,
    View,
    /// A materialized view with TO.
    ViewWithTarget,
}

/// What a MergeTree engine does with rows whose keys are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Plain,
    Summing,
    StatelessAggregating,
    Aggregating,
    Replacing,
    Collapsing,
    VersionedCollapsing,
    Coalescing,
}

/// Those of the MergeTree family may also start with `Replicated`.
pub(crate) const ENGINES: &[(&str, Kind)] = &[
    ("MergeTree", Kind::MergeTree(Family::Plain)),
    ("SummingMergeTree", Kind::MergeTree(Family::Summing)),
    ("StatelessAggregatingMergeTree", Kind::MergeTree(Family::StatelessAggregating)),
    ("AggregatingMergeTree", Kind::MergeTree(Family::Aggregating)),
    ("ReplacingMergeTree", Kind::MergeTree(Family::Replacing)),
    ("CollapsingMergeTree", Kind::MergeTree(Family::Collapsing)),
    ("VersionedCollapsingMergeTree", Kind::MergeTree(Family::VersionedCollapsing)),
    ("CoalescingMergeTree", Kind::MergeTree(Family::Coalescing)),
    ("Memory", Kind::Log),
    ("Log", Kind::Log),
    ("TinyLog", Kind::Log),
    ("StripeLog", Kind::Log),
    ("Set", Kind::Set),
    ("Join", Kind::Join),
    ("Null", Kind::Null),
    ("Merge", Kind::Merge),
    ("Distributed", Kind::Distributed),
    ("Dictionary", Kind::Dictionary),
];

/// The starts of names that stored definitions may hold with any value, and that are therefore never refused.
const TOLERATED_SETTINGS: &str = "add_minmax_index_ allow_ always_ auto_statistics_ cleanup_ compress_ \
    deduplicate_merge_projection_mode enable_ fsync_ index_granularity_bytes join_use_nulls marks_ max_bytes_to_merge_ \
    max_compress_ max_delay_ max_parts_ max_suspicious_ merge_ min_age_ min_bytes_ min_compress_ min_index_ \
    min_merge_ min_rows_for_ non_replicated_deduplication_ number_of_free_ old_parts_lifetime parts_to_ persistent \
    prewarm_ primary_key_ ratio_of_defaults_ remove_empty_parts replicated_ serialization_ storage_policy \
    string_serialization_ ttl_only_ use_ vertical_merge_ write_";

impl Kind {
    /// The kind of a definition whose engine [`normalise_engine`] has accepted.
    pub fn of(create: &Create) -> Kind {
        match &create.engine {
            Some(engine) => Kind::named(&engine.name).unwrap_or(Kind::View),
            None if create.dictionary.is_some() => Kind::Dictionary,
            None if create.to.is_some() => Kind::ViewWithTarget,
            None => Kind::View,
        }
    }

    fn named(name: &str) -> Option<Kind> {
        let stem = name.strip_prefix("Replicated").filter(|stem| stem.ends_with("MergeTree")).unwrap_or(name);
        ENGINES.iter().find(|(known, _)| *known == stem).map(|(_, kind)| *kind)
    }

    /// Whether shards know tables of this kind.
    pub fn has_schema(self) -> bool {
        matches!(self, Kind::MergeTree(_) | Kind::Log | Kind::Set | Kind::Join | Kind::Null)
    }
}

/// The arguments after a replicated engine's path and replica name.
pub(crate) fn own_arguments(engine: &Engine) -> &[Expr] {
    let is_text = |arg: &&Expr| matches!(arg, Expr::Literal(Literal::Str(_)));
    let most = if engine.name.starts_with("Replicated") { 2 } else { 0 };
    &engine.args[engine.args.iter().take(most).take_while(is_text).count()..]
}

/// The path that a Replicated engine was given, with its macros unexpanded.
pub(crate) fn replication_path(engine: &Engine) -> Option<String> {
    engine.args.first().filter(|_| own_arguments(engine).len() < engine.args.len())?.as_word()
}

/// The value that an engine's SETTINGS clause gives last.
pub(crate) fn setting<'a>(engine: &'a Engine, name: &str) -> Option<&'a str> {
    engine.settings.iter().rev().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
}

/// Checks an engine's name, clauses and settings, and rewrites old syntax and computed arguments.
pub(crate) fn normalise_engine(binder: &impl Binder, create: &mut Create) -> Result<()> {
    if create.engine.is_none() && create.kind != TableKind::View && create.to.is_none() {
        create.engine = Some(Engine { name: "MergeTree".into(), ..Engine::default() });
    }

    let Some(engine) = &mut create.engine else { return Ok(()) };
    let kind = Kind::named(&engine.name).ok_or_else(|| {
        let hint = suggestion(&engine.name, ENGINES.iter().map(|(name, _)| *name));
        error!(UNKNOWN_STORAGE, "The table engine {} is not supported{hint}", engine.name)
    })?;
    check_settings(engine)?;
    if matches!(kind, Kind::MergeTree(_)) {
        return normalise_keys(engine);
    }

    let clauses = [&engine.partition_by, &engine.primary_key, &engine.order_by, &engine.sample_by, &engine.shard_by];
    if clauses.into_iter().any(Option::is_some) {
        bail!(BAD_ARGUMENTS, "{} takes no keys: those belong to the MergeTree family", engine.name);
    }

    match (kind, &mut engine.args[..]) {
        (Kind::Merge, [pattern]) => {
            engine.args = vec![Expr::string(binder.current_database()), word_literal(binder, pattern)?]
        }
        (Kind::Merge, [database, pattern]) => {
            *database = database_literal(binder, database)?;
            *pattern = word_literal(binder, pattern)?;
        }
        (Kind::Merge, _) => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write Merge(database, 'pattern of tables')"),
        (Kind::Distributed, [cluster, database, table, rest @ ..]) if rest.len() <= 2 => {
            let name = binder.word(cluster)?;
            check_cluster(&name)?;
            *cluster = Expr::string(name);
            *database = database_literal(binder, database)?;
            *table = word_literal(binder, table)?;
        }
        (Kind::Distributed, _) => {
            bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write Distributed(cluster, database, table[, key])")
        }
        (Kind::Dictionary, [name]) => {
            let TableName { database, name: bare } = TableName::from_path(&binder.word(name)?);
            *name = Expr::string(format!("{}.{bare}", database.unwrap_or_else(|| binder.current_database())));
        }
        (Kind::Dictionary, _) => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write Dictionary(name of a dictionary)"),
        (Kind::Join, [strictness, side, _, ..])
            if is_one_of(strictness, &["ANY", "ALL", "SEMI", "ANTI"])
                && is_one_of(side, &["LEFT", "INNER", "RIGHT", "FULL"]) => {}
        (Kind::Join, _) => bail!(BAD_ARGUMENTS, "Write Join(ANY or ALL, LEFT or INNER, key columns)"),
        (_, []) => {}
        _ => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{} takes no arguments", engine.name),
    }
    Ok(())
}

/// Fails unless a name is that of the one cluster.
pub(crate) fn check_cluster(name: &str) -> Result<()> {
    if name != "default" && name != "{cluster}" {
        bail!(CLUSTER_DOESNT_EXIST, "There is no cluster '{name}'; the cluster is named 'default'");
    }
    Ok(())
}

fn word_literal(binder: &impl Binder, expr: &Expr) -> Result<Expr> {
    binder.word(expr).map(Expr::string)
}

fn database_literal(binder: &impl Binder, expr: &Expr) -> Result<Expr> {
    if let Some(("REGEXP", [_])) = expr.as_call() {
        return Ok(expr.clone());
    }
    binder.word(expr).map(|name| Expr::string(if name.is_empty() { binder.current_database() } else { name }))
}

fn is_one_of(expr: &Expr, words: &[&str]) -> bool {
    expr.as_word().is_some_and(|word| words.contains(&word.to_uppercase().as_str()))
}

fn check_settings(engine: &Engine) -> Result<()> {
    for (name, value) in &engine.settings {
        match name.as_str() {
            "index_granularity" if value.parse::<u64>().is_ok_and(|rows| rows > 0) => {}
            "index_granularity" => bail!(BAD_ARGUMENTS, "index_granularity must be a positive number of rows"),
            "summing_overflow" if value == "wrap" || value == "keep_apart" => {}
            "summing_overflow" => bail!(BAD_ARGUMENTS, "summing_overflow is 'keep_apart' or 'wrap'"),
            "ttl_only_drop_parts" | "materialize_ttl_recalculate_only" | "merge_with_ttl_timeout" => {
                // Definitions from before there was a TTL may hold any value, which matters only once they have one.
                if !engine.ttl.is_empty() {
                    super::ttl::ttl_setting(engine, name)?;
                }
            }
            "join_any_take_last_row" if engine.name == "Join" => {
                if !["0", "1", "false", "true"].contains(&value.to_lowercase().as_str()) {
                    bail!(BAD_ARGUMENTS, "join_any_take_last_row is 0 or 1");
                }
            }
            _ => check_inert_setting(name, value)?,
        }
    }
    Ok(())
}

/// Whether an insert is dropped when its content repeats an earlier one's. A window of any size but zero turns that on.
pub(crate) fn drops_repeated_inserts(engine: &Engine) -> bool {
    let is_replicated = engine.name.starts_with("Replicated");
    let window = if is_replicated { "replicated_deduplication_window" } else { "non_replicated_deduplication_window" };
    match engine.settings.iter().rfind(|(name, _)| name == window) {
        Some((_, size)) => size != "0",
        None => is_replicated,
    }
}

fn check_inert_setting(name: &str, value: &str) -> Result<()> {
    let outcome = match InertSetting::find(InertSetting::of_tables(), name) {
        Some(setting) => setting.check(value),
        // ClickHouse lets the settings of the statement follow those of the table.
        None => Settings::default().set(name, value),
    };

    match outcome {
        Err(_) if TOLERATED_SETTINGS.split_whitespace().any(|start| name.starts_with(start)) => {
            tracing::warn!("The table setting {name} = {value} has no effect");
            Ok(())
        }
        Err(problem) if problem.code == Code::UNKNOWN_SETTING => {
            let hint = suggestion(name, InertSetting::of_tables().iter().map(|setting| setting.name));
            bail!(UNKNOWN_SETTING, "Unknown table setting '{name}'{hint}")
        }
        outcome => outcome,
    }
}

/// Gives a MergeTree engine an ORDER BY clause, from its primary key or from the old syntax.
fn normalise_keys(engine: &mut Engine) -> Result<()> {
    if engine.order_by.is_none() {
        engine.order_by = engine.primary_key.clone();
    }
    // An engine that folds equal keys would fold all rows into one, so it must be told to.
    if engine.order_by.is_none() && engine.name == "MergeTree" && engine.args.is_empty() {
        engine.order_by = Some(Expr::call("tuple", Vec::new()));
    }
    if engine.order_by.is_some() {
        return Ok(());
    }

    // The old syntax: (date column, [sampling key,] key, granularity, the engine's own arguments).
    let own = own_arguments(engine).to_vec();
    let (date, sample, key, granularity, rest) = match &own[..] {
        _ if engine.partition_by.is_some() => return Err(missing_key(engine)),
        [date, key, Expr::Literal(Literal::Int(rows)), rest @ ..] => (date, None, key, rows, rest),
        [date, sample, key, Expr::Literal(Literal::Int(rows)), rest @ ..] => (date, Some(sample), key, rows, rest),
        _ => return Err(missing_key(engine)),
    };

    engine.args.truncate(engine.args.len() - own.len());
    engine.args.extend_from_slice(rest);
    engine.partition_by = Some(Expr::call("toYYYYMM", vec![date.clone()]));
    engine.order_by = Some(key.clone());
    engine.sample_by = sample.cloned();
    engine.settings.push(("index_granularity".into(), granularity.to_string()));
    check_settings(engine)
}

fn missing_key(engine: &Engine) -> Error {
    error!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{} needs ORDER BY; for no key, write ORDER BY tuple()", engine.name)
}
