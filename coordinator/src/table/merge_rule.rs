//! What each engine does with rows whose keys are equal. A rule that could lose counts is refused at CREATE.

use std::collections::{BTreeMap, BTreeSet};

use tally_plan::{ColumnDef, ColumnFold, ColumnId, Expr, FoldRule, MergeRule, SummedMap, TableSchema};
use tally_sql::ast::{self, Engine, Literal};
use tally_types::{AggregateSignature, DataType, Result, Value, bail, error};

use super::engine::setting;
use super::{Family, nested_prefix, own_arguments};

/// The merge rule that an engine and its arguments ask for.
pub(super) fn derive(family: Family, engine: &Engine, schema: &TableSchema) -> Result<MergeRule> {
    // The id of the column that an argument names, which must have a type that fits its role.
    let column = |arg: &ast::Expr, role: &str, wanted: &str, is_fit: fn(&DataType) -> bool| {
        let column = named(schema, arg)?;
        if !is_fit(column.data_type.plain()) {
            bail!(BAD_TYPE_OF_FIELD, "The {role} column {} is {}, and must be {wanted}", column.name, column.data_type);
        }
        Ok(column.id)
    };
    let is_ordered = |data_type: &DataType| data_type.is_integer() || data_type.is_date_or_time();
    let fold = |columns, maps, drop_zero_rows| {
        let wrap_on_overflow = setting(engine, "summing_overflow") == Some("wrap");
        MergeRule::Fold(FoldRule { columns, maps, drop_zero_rows, wrap_on_overflow })
    };

    Ok(match (family, own_arguments(engine)) {
        (Family::Plain, []) => MergeRule::KeepAll,
        (Family::Aggregating, []) => fold(self_folding(schema)?, Vec::new(), false),
        (Family::Summing, listed @ ([] | [_])) => {
            let columns = [self_folding(schema)?, summed(schema, listed.first())?].concat();
            fold(columns, summed_maps(schema), true)
        }
        (Family::StatelessAggregating, [_] | [_, _]) => {
            let mut columns = self_folding(schema)?;
            for (column, function) in stateless_functions(engine, schema)? {
                let signature = folding(signature_of(&function, &column.data_type)?);
                let signature = signature.map_err(|error| error.context(format!("Column {}", column.name)))?;
                columns.push((column.id, ColumnFold::Function(signature)));
            }
            fold(columns, Vec::new(), false)
        }
        (Family::StatelessAggregating, _) => bail!(
            NUMBER_OF_ARGUMENTS_DOESNT_MATCH,
            "Write {}(function or (functions)[, (columns)]), for example with (sum, anyLast)",
            engine.name
        ),
        (Family::Replacing, args) if args.len() <= 2 => {
            let version = args.first().map(|arg| column(arg, "version", "an integer, a date or a time", is_ordered));
            let is_flag = |data_type: &DataType| matches!(data_type, DataType::UInt8 | DataType::Bool);
            let is_deleted = args.get(1).map(|arg| column(arg, "is_deleted", "UInt8", is_flag));
            MergeRule::Replacing { version: version.transpose()?, is_deleted: is_deleted.transpose()? }
        }
        (Family::Collapsing, [sign]) => {
            MergeRule::Collapsing { sign: column(sign, "sign", "Int8", |data_type| *data_type == DataType::Int8)? }
        }
        (Family::VersionedCollapsing, [sign, version]) => MergeRule::VersionedCollapsing {
            sign: column(sign, "sign", "Int8", |data_type| *data_type == DataType::Int8)?,
            version: column(version, "version", "an integer, a date or a time", is_ordered)?,
        },
        (Family::Coalescing, listed @ ([] | [_])) => {
            fold([self_folding(schema)?, coalesced(schema, listed.first())?].concat(), Vec::new(), false)
        }
        (_, args) => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{} cannot take {} arguments", engine.name, args.len()),
    })
}

/// How `system.columns` names what a merge does to a column.
pub(crate) fn rule_name(schema: &TableSchema, id: ColumnId) -> String {
    let name = match &schema.merge_rule {
        MergeRule::VersionedCollapsing { version, .. } if *version == id => "version",
        _ if key_columns(schema).contains(&id) => "key",
        MergeRule::KeepAll => "",
        MergeRule::Replacing { version, .. } if *version == Some(id) => "version",
        MergeRule::Replacing { is_deleted, .. } if *is_deleted == Some(id) => "is_deleted",
        MergeRule::Replacing { .. } => "replace",
        MergeRule::Collapsing { sign } | MergeRule::VersionedCollapsing { sign, .. } if *sign == id => "sign",
        MergeRule::Collapsing { .. } | MergeRule::VersionedCollapsing { .. } => "collapse",
        MergeRule::Fold(rule) => match rule.columns.iter().find(|(column, _)| *column == id) {
            Some((_, ColumnFold::Sum)) => "sum",
            Some((_, ColumnFold::Function(signature))) => &signature.name,
            Some((_, ColumnFold::MergeStates)) => "merge states",
            None if rule.maps.iter().any(|map| map.keys.contains(&id)) => "map key",
            None if rule.maps.iter().any(|map| map.values.contains(&id)) => "sum by map key",
            None => "any",
        },
    };
    name.into()
}

/// The columns that the sorting key or the partition key uses.
fn key_columns(schema: &TableSchema) -> BTreeSet<ColumnId> {
    schema.order_by.iter().chain(&schema.partition_by).flat_map(Expr::columns).collect()
}

/// The columns that no key uses.
fn value_columns(schema: &TableSchema) -> impl Iterator<Item = &ColumnDef> {
    let keys = key_columns(schema);
    schema.columns.iter().filter(move |column| !keys.contains(&column.id))
}

/// The stored column that an engine's argument names.
fn named<'a>(schema: &'a TableSchema, name: &ast::Expr) -> Result<&'a ColumnDef> {
    let word = name.as_word();
    let found = schema.columns.iter().find(|column| Some(&column.name) == word.as_ref());
    found.ok_or_else(|| error!(NO_SUCH_COLUMN_IN_TABLE, "The engine names {name}, which is not a stored column"))
}

/// The stored column that an engine names, which must be in no key.
fn named_value<'a>(schema: &'a TableSchema, name: &ast::Expr) -> Result<&'a ColumnDef> {
    let column = named(schema, name)?;
    if key_columns(schema).contains(&column.id) {
        bail!(BAD_ARGUMENTS, "Column {} is in a key, and keys are never aggregated: take it off the list", column.name);
    }
    Ok(column)
}

/// Whether a type says how its columns fold.
pub(crate) fn folds_itself(data_type: &DataType) -> bool {
    matches!(data_type, DataType::AggregateFunction(_) | DataType::SimpleAggregateFunction(_))
}

/// The columns whose types say how they fold.
fn self_folding(schema: &TableSchema) -> Result<Vec<(ColumnId, ColumnFold)>> {
    let fold = |column: &ColumnDef| match &column.data_type {
        DataType::SimpleAggregateFunction(signature) => folding(signature.as_ref().clone()).map(ColumnFold::Function),
        _ => Ok(ColumnFold::MergeStates),
    };
    value_columns(schema)
        .filter(|column| folds_itself(&column.data_type))
        .map(|column| Ok((column.id, fold(column)?)))
        .collect()
}

fn is_summable(data_type: &DataType) -> bool {
    data_type.base().is_number() && *data_type.base() != DataType::Bool
}

/// The columns that a SummingMergeTree adds up: those `listed`, or else every number outside the keys.
fn summed(schema: &TableSchema, listed: Option<&ast::Expr>) -> Result<Vec<(ColumnId, ColumnFold)>> {
    let listed = listed.map_or(&[][..], ast::Expr::members);
    let mut chosen = BTreeSet::new();
    for name in listed {
        // The name of a Nested structure may be listed, and changes nothing.
        let word = name.as_word();
        if word.is_some() && schema.columns.iter().any(|column| nested_prefix(column) == word.as_deref()) {
            continue;
        }

        let column = named_value(schema, name)?;
        if !is_summable(&column.data_type) && !folds_itself(&column.data_type) && nested_prefix(column).is_none() {
            bail!(ILLEGAL_TYPE_OF_ARGUMENT, "Column {} is {}, which cannot be summed", column.name, column.data_type);
        }
        chosen.insert(column.id);
    }

    let is_summed = |column: &&ColumnDef| {
        is_summable(&column.data_type)
            && !folds_itself(&column.data_type)
            && (listed.is_empty() || chosen.contains(&column.id))
    };
    Ok(value_columns(schema).filter(is_summed).map(|column| (column.id, ColumnFold::Sum)).collect())
}

/// The columns in which a CoalescingMergeTree keeps the last value that is not NULL: those `listed`, or else all.
fn coalesced(schema: &TableSchema, listed: Option<&ast::Expr>) -> Result<Vec<(ColumnId, ColumnFold)>> {
    let listed = listed.map_or(&[][..], ast::Expr::members);
    let chosen = listed.iter().map(|name| Ok(named_value(schema, name)?.id)).collect::<Result<BTreeSet<_>>>()?;

    let mut folds = Vec::new();
    for column in value_columns(schema).filter(|column| !folds_itself(&column.data_type)) {
        if listed.is_empty() || chosen.contains(&column.id) {
            let signature = signature_of(&ast::Expr::name("anyLast"), &column.data_type)?;
            folds.push((column.id, ColumnFold::Function(folding(signature)?)));
        }
    }
    Ok(folds)
}

/// The Nested structures named `...Map`. Their keys are the first member, and those named `...ID`, `Key` or `Type`.
fn summed_maps(schema: &TableSchema) -> Vec<SummedMap> {
    let mut structures = BTreeMap::<&str, Vec<&ColumnDef>>::new();
    for column in &schema.columns {
        if let Some(prefix) = nested_prefix(column).filter(|prefix| prefix.ends_with("Map")) {
            structures.entry(prefix).or_default().push(column);
        }
    }

    let table_keys = key_columns(schema);
    structures.into_values().filter_map(|members| summed_map(&members, &table_keys)).collect()
}

/// The members of a Nested structure as a map, if its keys compare exactly, and it has values, all of which add up.
fn summed_map(members: &[&ColumnDef], table_keys: &BTreeSet<ColumnId>) -> Option<SummedMap> {
    let mut map = SummedMap { keys: Vec::new(), values: Vec::new() };
    for member in members {
        if table_keys.contains(&member.id) {
            return None;
        }

        let element = member.data_type.element()?;
        let is_key = map.keys.is_empty() || ["ID", "Key", "Type"].iter().any(|ending| member.name.ends_with(ending));
        let is_exact = element.base().integer_range().is_some() || element.base().is_string();
        if is_key && is_exact {
            map.keys.push(member.id);
        } else if !is_key && is_summable(&element) && !element.is_nullable() {
            map.values.push(member.id);
        } else {
            return None;
        }
    }
    if map.values.is_empty() { None } else { Some(map) }
}

/// The columns that a StatelessAggregatingMergeTree applies functions to, each with its own. The last one repeats.
pub(crate) fn stateless_functions<'a>(
    engine: &Engine,
    schema: &'a TableSchema,
) -> Result<Vec<(&'a ColumnDef, ast::Expr)>> {
    let args = own_arguments(engine);
    let functions = args.first().map_or(&[][..], ast::Expr::members);
    let Some(last) = functions.last() else { bail!(BAD_ARGUMENTS, "{} needs an aggregate function", engine.name) };

    let columns: Vec<&ColumnDef> = match args.get(1) {
        Some(listed) => listed.members().iter().map(|name| named_value(schema, name)).collect::<Result<_>>()?,
        None => value_columns(schema).filter(|column| !folds_itself(&column.data_type)).collect(),
    };
    let distinct: BTreeSet<ColumnId> = columns.iter().map(|column| column.id).collect();
    if distinct.len() < columns.len() {
        bail!(DUPLICATE_COLUMN, "{} lists a column twice", engine.name);
    }
    if functions.len() > columns.len().max(1) {
        bail!(BAD_ARGUMENTS, "{} names {} functions for {} columns", engine.name, functions.len(), columns.len());
    }

    let pairs = columns.into_iter().zip(functions.iter().chain(std::iter::repeat(last)).cloned());
    Ok(pairs.filter(|(column, _)| !folds_itself(&column.data_type)).collect())
}

/// A function that an engine names, such as `max` or `groupUniqArray(10)`, over a column of this type.
fn signature_of(function: &ast::Expr, data_type: &DataType) -> Result<AggregateSignature> {
    let refusal = || error!(BAD_ARGUMENTS, "{function} is not an aggregate function with constant parameters");
    let (name, parameters) = match function.as_call() {
        Some((name, parameters)) => (name.to_string(), parameters),
        None => (function.as_word().ok_or_else(refusal)?, &[][..]),
    };

    let value = |parameter: &ast::Expr| match parameter {
        ast::Expr::Literal(Literal::Int(number)) => Ok(Value::from(*number)),
        ast::Expr::Literal(literal) => literal.as_float().map(Value::Float).ok_or_else(refusal),
        _ => Err(refusal()),
    };
    let parameters = parameters.iter().map(value).collect::<Result<_>>()?;
    Ok(AggregateSignature { name, parameters, arguments: vec![data_type.deeply_plain()] })
}

/// Whether two types are the same but for the precisions of their decimals.
fn differ_only_in_precision(first: &DataType, second: &DataType) -> bool {
    if first.is_decimal() && second.is_decimal() {
        return first.scale() == second.scale();
    }

    let firsts = first.members();
    let seconds = second.members();
    if firsts.is_empty() || firsts.len() != seconds.len() {
        return first == second;
    }
    firsts.into_iter().zip(seconds).all(|(first, second)| differ_only_in_precision(first, second))
}

/// The function in its canonical spelling, if merges may apply it again and again to a column of its argument's type.
pub(super) fn folding(mut signature: AggregateSignature) -> Result<AggregateSignature> {
    signature.arguments = signature.arguments.iter().map(DataType::deeply_plain).collect();
    let name = &signature.name;
    let [stored] = &signature.arguments[..] else {
        bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "{} must be given one type to fold", signature.name);
    };

    let function = tally_aggregates::resolve(&signature)
        .map_err(|error| error.context(format!("Use a function that takes {stored}, such as anyLast or max")))?;
    if !function.name.can_fold_parts() {
        bail!(
            BAD_ARGUMENTS,
            "{name} would give different results as parts merge in different groupings: \
             declare the column AggregateFunction({name}, {stored}) and insert {name}State values"
        );
    }

    let result = function.result_type.deeply_plain();
    // sumMap widens decimals. A merge narrows them again, and leaves the rows apart where they do not fit.
    let is_narrowed = function.name.is_narrowed_in_merges() && differ_only_in_precision(&result, stored);
    if result != *stored && !is_narrowed {
        let or_wrap = function.name.wrapping_variant().map(|other| format!(", or use {other}")).unwrap_or_default();
        bail!(TYPE_MISMATCH, "{name} of {stored} gives {result}: declare the column {result}{or_wrap}");
    }
    Ok(AggregateSignature { name: function.signature.name.clone(), ..signature })
}
