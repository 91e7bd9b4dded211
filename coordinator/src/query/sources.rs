//! What each name in a FROM clause stands for: the planner's view of the catalog.

use regex::Regex;
use tally_plan::{Plan, Scan, TableId};
use tally_planner::{Alias, Source, Stored, Table as Relation, TableColumn};
use tally_sql::ast::{ColumnDecl, Expr, TableName};
use tally_types::{DataType, Error, Result, bail, error};

use super::{INSERTED_ROWS, QueryRunner, dictionaries};
use crate::system;
use crate::table::{
    Binder, Kind, Scope, Table, check_cluster, default_order, in_memory, is_ephemeral, is_ordinary, is_stored, of_plan,
    property, type_of,
};

/// How many Merge and Distributed tables may lie between a name and its rows.
const MOST_INDIRECTIONS: usize = 8;

/// What a table's name stands for. Inserted rows, external tables and temporary ones hide those of the catalog.
pub(super) fn named(runner: &QueryRunner, name: &TableName) -> Result<Relation> {
    if let Some(inserted) = &runner.inserted
        && inserted.source == *name
    {
        let table = &inserted.table;
        return Ok(whole_rows(table, Plan::Input { id: INSERTED_ROWS, types: stored_types(table) }));
    }

    let mut external_tables = runner.env.external_tables.iter();
    if let Some(table) = external_tables.find(|table| name.database.is_none() && table.name == name.name) {
        return Ok(in_memory(&table.schema, table.blocks.clone()));
    }
    if let Some((table, blocks)) = runner.env.session.temporary(name) {
        return Ok(whole_rows(&table, Plan::Values { types: stored_types(&table), blocks }));
    }
    permanent(runner, name, &[])
}

/// The table functions that need the catalog or the coordinator.
pub(super) fn table_function(runner: &QueryRunner, name: &str, args: &[Expr]) -> Result<Relation> {
    match (name.to_lowercase().as_str(), args) {
        ("merge", [pattern]) => merged(members(runner, &Expr::string(&*runner.catalog().database), pattern, &[])?),
        ("merge", [database, pattern]) => merged(members(runner, database, pattern, &[])?),
        ("merge", _) => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write merge([database,] 'pattern of tables')"),
        ("view", [Expr::Subquery(query)]) => {
            Ok(Relation { columns: vec![], source: Source::View { query: (**query).clone(), settings: Vec::new() } })
        }
        ("cluster", _) => on_cluster(runner, args, false),
        ("clusterallreplicas", _) => on_cluster(runner, args, true),
        ("dictionary", [name]) => {
            let table = runner.catalog().dictionary(&TableName::from_path(&runner.word(name)?))?;
            loaded_rows(runner, &table)
        }
        ("dictionary", _) => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write dictionary('name')"),
        ("file", _) => file(runner, args),
        ("format", _) => super::inline_data::format(runner, args),
        ("null", _) => super::inline_data::null(runner, args),
        _ => bail!(UNKNOWN_FUNCTION, "The table function {name} is not supported"),
    }
}

/// `cluster()` or `clusterAllReplicas()`. A table is on all shards already, and a system table describes them all.
fn on_cluster(runner: &QueryRunner, args: &[Expr], is_every_replica: bool) -> Result<Relation> {
    let words = args.iter().map(|arg| runner.word(arg)).collect::<Result<Vec<_>>>()?;
    let (cluster, database, table) = match &words[..] {
        [cluster, database, table] => (cluster, database.as_str(), table.as_str()),
        [cluster, path] if let Some((database, table)) = path.split_once('.') => (cluster, database, table),
        _ => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "Write cluster('default', database.table)"),
    };
    check_cluster(cluster)?;
    let name = TableName { database: Some(database.into()), name: table.into() };

    let Some(built_in) = system::find(runner.catalog(), &name) else {
        if is_every_replica {
            return Err(Error::unsupported("clusterAllReplicas() of anything but a system table"));
        }
        return permanent(runner, &name, &[]);
    };

    // A row that is about no shard in particular counts as the first one's.
    let mut relation = built_in.open(&runner.env)?;
    let has_shard = relation.columns.iter().any(|column| column.name == "shard");
    let alias = Alias { expr: if has_shard { Expr::name("shard") } else { Expr::int(1) }, settings: Vec::new() };
    let name = "_shard_num".into();
    relation.columns.push(TableColumn { name, data_type: DataType::UInt32, id: 0, hidden: true, alias: Some(alias) });
    Ok(relation)
}

fn file(runner: &QueryRunner, args: &[Expr]) -> Result<Relation> {
    let env = &runner.env;
    if !env.options.allow_files {
        bail!(PATH_ACCESS_DENIED, "A server reads no files: send the data with an INSERT, or use `tallyhouse local`");
    }

    let words = args.iter().map(|arg| runner.word(arg)).collect::<Result<Vec<_>>>()?;
    env.files.add(&words, &env.options.temp_dir, &env.ctx)
}

/// A system table or one of the catalog. `path` is the tables that led here.
fn permanent(runner: &QueryRunner, name: &TableName, path: &[TableId]) -> Result<Relation> {
    match system::find(runner.catalog(), name) {
        Some(built_in) => built_in.open(&runner.env),
        None => relation(runner, &runner.catalog().table(name)?, path),
    }
}

/// A table of the catalog, as its engine shows it.
fn relation(runner: &QueryRunner, table: &Table, path: &[TableId]) -> Result<Relation> {
    if path.len() > MOST_INDIRECTIONS {
        bail!(TOO_DEEP_RECURSION, "Table {} lies behind too many others, or behind itself", table.name());
    }
    if table.entry.properties.contains_key(property::POPULATING) {
        bail!(
            UNFINISHED,
            "View {} is still being populated. If its CREATE was interrupted, drop it and create it again",
            table.name()
        );
    }

    let path = &[path, &[table.entry.id]].concat();
    let declared = |source| Relation { columns: declared_columns(table), source };
    let args = table.create.engine.as_ref().map_or(&[][..], |engine| &engine.args);
    if let Some(target) = table.forwards_to() {
        return Ok(forwarded(table, &target, permanent(runner, &target, path)?));
    }

    Ok(match (table.kind(), args, &table.create.query) {
        (Kind::View, _, Some(query)) => {
            declared(Source::View { query: query.clone(), settings: table.query_settings() })
        }
        (Kind::Merge, [database, pattern], _) => declared(Source::Merge(members(runner, database, pattern, path)?)),
        (Kind::Dictionary, ..) => {
            let name = table.shown_dictionary().ok_or_else(|| Error::internal("a Dictionary table without a name"))?;
            let rows = loaded_rows(runner, &runner.catalog().dictionary(&name)?)?;
            if table.is_dictionary() { rows } else { forwarded(table, &name, rows) }
        }
        (Kind::Join, [strictness, side, ..], _)
            if is_word(strictness, "ANY") && !is_word(side, "RIGHT") && table.has_switch("join_any_take_last_row") =>
        {
            forwarded(table, table.name(), loaded_rows(runner, table)?)
        }
        (Kind::Null, ..) => whole_rows(table, Plan::Values { types: stored_types(table), blocks: Vec::new() }),
        (Kind::Join, [strictness, side, keys @ ..], _) if is_word(strictness, "ANY") && !is_word(side, "RIGHT") => {
            first_row_of_each_key(table, keys)?
        }
        _ => stored(runner, table)?,
    })
}

/// A dictionary or a Join table, as lookups find it.
fn loaded_rows(runner: &QueryRunner, table: &Table) -> Result<Relation> {
    Ok(of_plan(&table.lookup_table()?.shape.fields, dictionaries::rows_plan(&runner.env, table)?))
}

/// A table whose rows are read from its own parts.
fn stored(runner: &QueryRunner, table: &Table) -> Result<Relation> {
    let schema = table.schema()?.clone();
    let mut columns = declared_columns(table);
    for (column, stored) in columns.iter_mut().filter(|column| column.alias.is_none()).zip(&schema.columns) {
        column.id = stored.id;
    }

    let sample_by = table.create.engine.as_ref().and_then(|engine| engine.sample_by.as_ref());
    let sample_by = sample_by.map(|key| {
        let in_table = runner.under(&table.key_settings())?;
        Scope::new(&in_table, &table.create.columns, &schema.columns)?.bind(&in_table, key)
    });
    let source = Source::Stored(Stored { schema, sample_by: sample_by.transpose()?, distributed: false });
    Ok(Relation { columns, source })
}

/// The tables that a Merge table or `merge()` reads. It never reads itself.
fn members(runner: &QueryRunner, database: &Expr, pattern: &Expr, path: &[TableId]) -> Result<Vec<(String, Relation)>> {
    let compile = |pattern: &str| {
        Regex::new(pattern).map_err(|cause| error!(CANNOT_COMPILE_REGEXP, "The pattern of tables is invalid: {cause}"))
    };
    let databases = match database.as_call() {
        Some(("REGEXP", [pattern])) => compile(&runner.word(pattern)?)?,
        _ => {
            let name = Some(runner.word(database)?)
                .filter(|name| !name.is_empty())
                .unwrap_or(runner.catalog().database.clone());
            runner.catalog().require_database(&name)?;
            compile(&format!("^{}$", regex::escape(&name)))?
        }
    };
    let names = compile(&runner.word(pattern)?)?;

    let mut members = Vec::new();
    for (database, name, entry) in runner.catalog().snapshot.tables() {
        if databases.is_match(database) && names.is_match(name) && !entry.detached && !path.contains(&entry.id) {
            members.push((name.to_string(), relation(runner, &Table::open(database, name, entry)?, path)?));
        }
    }
    for built_in in system::all(runner.catalog()) {
        if databases.is_match(built_in.database) && names.is_match(&built_in.name) {
            members.push((built_in.name.clone(), built_in.open(&runner.env)?));
        }
    }
    Ok(members)
}

/// `merge()`, which has every column of any of its tables.
fn merged(members: Vec<(String, Relation)>) -> Result<Relation> {
    let mut columns = Vec::<TableColumn>::new();
    for column in members.iter().flat_map(|(_, member)| &member.columns) {
        match columns.iter_mut().find(|known| known.name == column.name) {
            Some(known) if known.data_type != column.data_type => {
                known.data_type =
                    tally_functions::common_supertype(&[known.data_type.clone(), column.data_type.clone()])?;
            }
            Some(_) => {}
            None => columns.push(TableColumn { alias: None, ..column.clone() }),
        }
    }

    if columns.is_empty() {
        bail!(UNKNOWN_TABLE, "No table matches the pattern, so there are no columns to take");
    }
    Ok(Relation { columns, source: Source::Merge(members) })
}

/// The columns of a Distributed table or of a view with TO, over the rows of the table behind it.
fn forwarded(table: &Table, target: &TableName, mut behind: Relation) -> Relation {
    let mut columns = declared_columns(table);

    // The rows can be scanned in place only if the table behind stores each of these columns.
    let mut is_direct = true;
    for column in columns.iter_mut().filter(|column| column.alias.is_none()) {
        let Some(stored) = behind.columns.iter().find(|other| other.name == column.name && other.alias.is_none())
        else {
            is_direct = false;
            break;
        };
        column.id = stored.id;
    }

    match &mut behind.source {
        Source::Stored(stored) if is_direct => {
            stored.distributed |= table.kind() == Kind::Distributed;
            Relation { columns, source: behind.source }
        }
        _ => Relation { columns, source: Source::Merge(vec![(target.name.clone(), behind)]) },
    }
}

fn is_word(expr: &Expr, wanted: &str) -> bool {
    expr.as_word().is_some_and(|word| word.eq_ignore_ascii_case(wanted))
}

/// A Join table declared ANY keeps every row, and shows only the first for each key.
fn first_row_of_each_key(table: &Table, keys: &[Expr]) -> Result<Relation> {
    let schema = table.schema()?;
    let position = |key: &Expr| {
        let found = schema.columns.iter().position(|column| Some(&column.name) == key.as_word().as_ref());
        found.ok_or_else(|| Error::unsupported(format!("The key {key} of a Join table")))
    };

    let columns = schema.columns.iter().map(|column| column.id).collect();
    let scan = Scan { table: schema.clone(), columns, prewhere: None, filter: None, is_final: false, shard: None };
    let keys = keys.iter().map(position).collect::<Result<_>>()?;
    Ok(whole_rows(table, Plan::Distinct { input: Box::new(Plan::Scan(scan)), keys }))
}

/// The stored columns, whose ids are their positions, and then each ALIAS column after those that it reads.
fn declared_columns(table: &Table) -> Vec<TableColumn> {
    let declared = &table.create.columns;
    let convert = |id, column: &ColumnDecl, alias| TableColumn {
        name: column.name.clone(),
        data_type: type_of(column),
        id,
        hidden: !is_ordinary(column),
        alias,
    };
    let stored = declared.iter().filter(|column| is_stored(column));
    let mut columns: Vec<_> = stored.enumerate().map(|(position, column)| convert(position, column, None)).collect();
    if columns.len() == declared.len() {
        return columns;
    }

    // No definition with a cycle is ever stored.
    for column in default_order(declared).unwrap_or_default().into_iter().map(|index| &declared[index]) {
        if let Some((_, expr)) = column.default.as_ref().filter(|_| !is_stored(column) && !is_ephemeral(column)) {
            let alias = Alias { expr: expr.clone(), settings: table.column_settings(column) };
            columns.push(convert(0, column, Some(alias)));
        }
    }
    columns
}

fn stored_types(table: &Table) -> Vec<DataType> {
    table.create.columns.iter().filter(|column| is_stored(column)).map(type_of).collect()
}

/// A table whose stored columns a plan gives.
fn whole_rows(table: &Table, plan: Plan) -> Relation {
    Relation { columns: declared_columns(table), source: Source::Plan(plan) }
}
