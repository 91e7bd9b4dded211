//! From a table's INDEX declarations to the summaries that its parts keep.

use tally_functions::Tokenizer;
use tally_plan::{BloomShape, Expr, SkipIndex, Summary, SummaryKind, TextSearch};
use tally_sql::ast::{self, Create, IndexDecl, Literal};
use tally_types::{DataType, Error, Field, Result, bail, error};

use super::{Binder, Kind, Scope};
use crate::syntax::{any_node, has_subquery, is_volatile};

const DEFAULT_FALSE_POSITIVE_RATE: f64 = 0.025;
/// A filter of tokens gets no more room than it needs for this rate.
const TOKEN_FALSE_POSITIVE_RATE: f64 = 0.001;
/// Each bit that a term sets is work for every row, and with this many one false positive in a million is left.
const MOST_HASHES: u32 = 20;

/// The name by which a preprocessor reads its string.
const PREPROCESSED: &str = "_indexed_text";

/// Fails if a table has indexes, and an engine that cannot keep them.
pub(super) fn check_engine(create: &Create) -> Result<()> {
    if !create.indexes.is_empty() && !matches!(Kind::of(create), Kind::MergeTree(_)) {
        bail!(BAD_ARGUMENTS, "Only tables of the MergeTree family have skip indexes");
    }
    Ok(())
}

pub(super) fn derive(binder: &impl Binder, scope: &Scope, declared: &[IndexDecl]) -> Result<Vec<SkipIndex>> {
    let mut indexes = Vec::<SkipIndex>::new();
    for declaration in declared {
        let name = &declaration.name;
        if indexes.iter().any(|index| index.name == *name) {
            bail!(ILLEGAL_INDEX, "Index {name} is declared twice");
        }
        let index = derive_one(binder, scope, declaration).map_err(|error| error.context(format!("Index {name}")))?;

        // The functions of tokens would not know whose tokenizer to take.
        let subject_of = |index: &SkipIndex| index.text_search.as_ref().map(|search| search.subject.clone());
        if index.text_search.is_some() && indexes.iter().any(|other| subject_of(other) == subject_of(&index)) {
            bail!(BAD_ARGUMENTS, "{} cannot have more than one text index", declaration.expr);
        }
        indexes.push(index);
    }
    Ok(indexes)
}

fn derive_one(binder: &impl Binder, scope: &Scope, declaration: &IndexDecl) -> Result<SkipIndex> {
    let mut members = Vec::new();
    for member in declaration.expr.members() {
        check_repeatable(member)?;
        let bound = scope.bind(binder, member)?;
        if bound.columns().is_empty() {
            bail!(INCORRECT_QUERY, "{member} is a constant");
        }
        members.push(bound);
    }
    if members.is_empty() {
        bail!(INCORRECT_QUERY, "It needs at least one expression");
    }

    let IndexDecl { name, args, granularity, .. } = declaration;
    let summary = |exprs: Vec<Expr>, kind: SummaryKind| Summary { exprs, kind, granularity: *granularity };
    let each = |members: Vec<Expr>, kind: SummaryKind| -> Vec<Summary> {
        members.into_iter().map(|member| summary(vec![member], kind.clone())).collect()
    };

    let summaries = match declaration.type_name.as_str() {
        "minmax" => each(with_ranges(members)?, SummaryKind::MinMax),
        "set" => vec![summary(members, set_kind(args)?)],
        "bloom_filter" => {
            members.iter().try_for_each(|member| check_hashable(&member.data_type))?;
            each(members, value_filter(args)?)
        }
        "tokenbf_v1" | "ngrambf_v1" => {
            members.iter().try_for_each(|member| check_text(&member.data_type))?;
            each(members, token_filter(&declaration.type_name, args)?)
        }
        "text" => return text_index(binder, declaration, members),
        "hypothesis" | "vector_similarity" | "sparse_grams" => {
            return Err(Error::unsupported(format!("An index of the type {}", declaration.type_name)));
        }
        other => bail!(
            INCORRECT_QUERY,
            "There is no index type {other}: use minmax, set, bloom_filter, tokenbf_v1, ngrambf_v1 or text"
        ),
    };
    Ok(SkipIndex { name: name.clone(), summaries, text_search: None })
}

/// Fails unless an expression gives one value for a row, and always the same.
pub(super) fn check_repeatable(expr: &ast::Expr) -> Result<()> {
    if is_volatile(expr) || has_subquery(expr) {
        bail!(BAD_ARGUMENTS, "{expr} may give another value for the same row later");
    }
    if any_node(expr, &|node| matches!(node.as_call(), Some(("arrayJoin", _)))) {
        bail!(INCORRECT_QUERY, "{expr} gives several values for a row: use the array itself");
    }
    Ok(())
}

/// Arrays, tuples and maps are accepted, and have no ranges.
fn with_ranges(mut members: Vec<Expr>) -> Result<Vec<Expr>> {
    if members.iter().any(|member| holds_states(&member.data_type)) {
        bail!(BAD_ARGUMENTS, "Aggregate states have no least and greatest value");
    }
    members.retain(|member| member.data_type.base().members().is_empty() && !member.data_type.is_dynamic());
    Ok(members)
}

fn holds_states(data_type: &DataType) -> bool {
    let base = data_type.base();
    matches!(base, DataType::AggregateFunction(_)) || base.members().into_iter().any(holds_states)
}

fn whole_number(arg: &ast::Expr) -> Option<u64> {
    if let ast::Expr::Literal(Literal::Int(number)) = arg { u64::try_from(*number).ok() } else { None }
}

fn set_kind(args: &[ast::Expr]) -> Result<SummaryKind> {
    match args.iter().map(whole_number).collect::<Vec<_>>()[..] {
        [Some(0)] => Ok(SummaryKind::Set { most_rows: u64::MAX }),
        [Some(most_rows)] => Ok(SummaryKind::Set { most_rows }),
        _ => bail!(INCORRECT_QUERY, "set takes one number: the most values to keep, or 0 for any number"),
    }
}

/// The type of a value, or of an array's elements.
fn indexed_type(data_type: &DataType) -> &DataType {
    match data_type.base() {
        DataType::Array(element) => element.base(),
        other => other,
    }
}

fn check_hashable(data_type: &DataType) -> Result<()> {
    let indexed = indexed_type(data_type);
    if matches!(indexed, DataType::Array(_)) {
        bail!(BAD_ARGUMENTS, "A bloom_filter cannot hold the arrays in {data_type}");
    }
    if !indexed.members().is_empty() || holds_states(indexed) || indexed.is_decimal() || indexed.is_dynamic() {
        bail!(ILLEGAL_COLUMN, "A bloom_filter cannot hold {data_type}. For a map, index mapKeys or mapValues of it");
    }
    Ok(())
}

fn check_text(data_type: &DataType) -> Result<()> {
    if !indexed_type(data_type).is_string() {
        bail!(BAD_ARGUMENTS, "Only strings and arrays of them have tokens, and not {data_type}");
    }
    Ok(())
}

/// The best filter for a rate of false positives.
fn shape_for(rate: f64) -> BloomShape {
    let false_positive_rate = rate.clamp(0.5f64.powi(MOST_HASHES as i32), 0.5);
    BloomShape { hashes: (-false_positive_rate.log2()).round() as u32, false_positive_rate, most_bytes: u64::MAX }
}

fn value_filter(args: &[ast::Expr]) -> Result<SummaryKind> {
    let rate = match args {
        [] => Some(DEFAULT_FALSE_POSITIVE_RATE),
        [ast::Expr::Literal(rate)] => rate.as_float().filter(|rate| (0.0..=1.0).contains(rate)),
        [_] => None,
        _ => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "bloom_filter takes only its rate of false positives"),
    };
    let rate =
        rate.ok_or_else(|| error!(BAD_ARGUMENTS, "The rate of false positives is a fraction between 0 and 1"))?;
    Ok(SummaryKind::Bloom { tokenizer: None, shape: shape_for(rate) })
}

/// The seed only picks among equally good filters, and is not used.
fn token_filter(type_name: &str, args: &[ast::Expr]) -> Result<SummaryKind> {
    let numbers: Vec<u64> = args.iter().map(whole_number).collect::<Option<_>>().unwrap_or_default();
    let (tokenizer, most_bytes, hashes) = match (type_name, &numbers[..]) {
        ("tokenbf_v1", &[bytes @ (1..), hashes @ (1..), _]) => (Tokenizer::Words, bytes, hashes),
        ("ngrambf_v1", &[length @ (1..), bytes @ (1..), hashes @ (1..), _]) => {
            (Tokenizer::Ngrams(length as usize), bytes, hashes)
        }
        _ => bail!(
            BAD_ARGUMENTS,
            "Write tokenbf_v1(bytes, hashes, seed) or ngrambf_v1(length, bytes, hashes, seed), with whole numbers of \
             which only the seed may be 0"
        ),
    };

    let hashes = hashes.min(MOST_HASHES.into()) as u32;
    let shape = BloomShape { hashes, false_positive_rate: TOKEN_FALSE_POSITIVE_RATE, most_bytes };
    Ok(SummaryKind::Bloom { tokenizer: Some(tokenizer.to_string()), shape })
}

/// ClickHouse's text index finds single granules whatever its GRANULARITY, so this one has a filter for each.
fn text_index(binder: &impl Binder, declaration: &IndexDecl, members: Vec<Expr>) -> Result<SkipIndex> {
    let Ok([subject]) = <[Expr; 1]>::try_from(members) else {
        bail!(INCORRECT_NUMBER_OF_COLUMNS, "A text index has one expression");
    };
    check_text(&subject.data_type)?;

    let mut tokenizer = None;
    let mut preprocessor = None;
    for arg in &declaration.args {
        let Some(("equals", [name, value])) = arg.as_call() else {
            bail!(BAD_ARGUMENTS, "A text index takes arguments of the form name = value, and not {arg}");
        };
        match name.as_word().unwrap_or_default().as_str() {
            "tokenizer" => tokenizer = Some(Tokenizer::parse(&value.as_word().unwrap_or_else(|| value.to_string()))?),
            "preprocessor" => preprocessor = Some(bind_preprocessor(binder, value, declaration, &subject)?),
            // These tune ClickHouse's own structure.
            tuning if tuning.starts_with("dictionary_") || tuning.starts_with("posting_list_") => {}
            _ => bail!(BAD_ARGUMENTS, "A text index takes a tokenizer and a preprocessor, and not {name}"),
        }
    }
    let Some(tokenizer) = tokenizer.map(|tokenizer| tokenizer.to_string()) else {
        bail!(BAD_ARGUMENTS, "A text index needs a tokenizer, as in text(tokenizer = splitByNonAlpha)");
    };

    let kind = SummaryKind::Bloom { tokenizer: Some(tokenizer.clone()), shape: shape_for(TOKEN_FALSE_POSITIVE_RATE) };
    let search = TextSearch { subject, tokenizer, preprocessor };
    let summary = Summary { exprs: vec![search.preprocessed(search.subject.clone())], kind, granularity: 1 };
    Ok(SkipIndex { name: declaration.name.clone(), summaries: vec![summary], text_search: Some(search) })
}

/// The preprocessor as a function of one string, for which it spells out the index's expression.
fn bind_preprocessor(binder: &impl Binder, expr: &ast::Expr, index: &IndexDecl, subject: &Expr) -> Result<Expr> {
    fn name_subject(expr: &mut ast::Expr, subject: &[ast::Expr]) {
        if subject.contains(expr) {
            *expr = ast::Expr::name(PREPROCESSED);
        }
        for child in expr.children_mut() {
            name_subject(child, subject);
        }
    }

    check_repeatable(expr)?;
    let mut body = expr.clone();
    name_subject(&mut body, index.expr.members());

    let text_type = subject.data_type.element().unwrap_or_else(|| subject.data_type.clone());
    let bound = binder.bind(&body, &[Field::new(PREPROCESSED, text_type)])?;
    if !bound.data_type.base().is_string() || bound.columns().is_empty() {
        bail!(INCORRECT_QUERY, "The preprocessor must make a string of {}", index.expr);
    }
    Ok(bound)
}
