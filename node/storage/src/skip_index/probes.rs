//! What a test asks of a Bloom filter: the terms without which it cannot hold.

use tally_functions::{Alternatives, Clue, Comparison, Derivation, Predicate, Tokenizer, derivation};
use tally_plan::{Expr, ExprKind, SetSource};
use tally_types::{Block, Column, DataType, Settings, Value};

use super::judge::{evaluator_over, may_hold_in};
use super::terms::{self, Sought};

/// Among more values than this, a filter takes one for present nearly every time.
const MOST_SOUGHT_VALUES: usize = 10_000;

/// Some of the values in each row.
#[derive(Clone, Copy, PartialEq)]
enum Place<'a> {
    /// The value of an expression, or the elements of an array.
    Own(&'a Expr),
    MapKeys(&'a Expr),
    MapValues(&'a Expr),
    /// A string, with its ASCII letters in lower case.
    Lowered(&'a Expr),
}

impl<'a> Place<'a> {
    /// What a filter of this expression holds, and what `has` searches in it.
    fn of(expr: &'a Expr) -> Place<'a> {
        match expr.as_call().map(|(name, args)| (derivation(name), args)) {
            Some((Some(Derivation::MapKeys), [map])) => Place::MapKeys(map),
            Some((Some(Derivation::MapValues), [map])) => Place::MapValues(map),
            Some((Some(Derivation::AsciiLowerCase), [text])) if *text.data_type.base() == DataType::String => {
                Place::Lowered(text)
            }
            _ if is_map(expr) => Place::MapKeys(expr),
            _ => Place::Own(expr),
        }
    }
}

fn is_map(expr: &Expr) -> bool {
    matches!(expr.data_type.base(), DataType::Map(..))
}

/// What a row that passes a test must have in some place.
pub struct Probe<'a> {
    place: Place<'a>,
    wanted: Wanted,
}

enum Wanted {
    AnyOf(Vec<Sought>),
    AllOf(Vec<Sought>),
    Text(Alternatives),
}

/// Everything that follows from a test, or from its negation. `condition` is whichever of the two is to hold.
pub fn probes<'a>(condition: &Expr, test: &'a Expr, negated: bool, settings: &Settings) -> Vec<Probe<'a>> {
    let mut probes = direct_probes(test, negated).unwrap_or_default();

    // A test of `m[key]` that fails where the key is missing needs the key, and a value that passes.
    if let Some((element, collection, key)) = find_element(test)
        && fails_when_missing(condition, element, collection, settings)
    {
        let values = if is_map(collection) { Place::MapValues(collection) } else { Place::of(collection) };
        for Probe { place, wanted } in direct_probes(test, negated).unwrap_or_default() {
            if place == Place::Own(element) && element.data_type.base().members().is_empty() {
                probes.push(Probe { place: values, wanted });
            }
        }
        if is_map(collection) {
            let key = constant(key).into_iter().collect();
            probes.push(Probe { place: Place::MapKeys(collection), wanted: Wanted::AllOf(key) });
        }
    }
    probes
}

/// The first `collection[constant]` in an expression: itself, and its two arguments.
fn find_element(expr: &Expr) -> Option<(&Expr, &Expr, &Expr)> {
    match expr.as_call() {
        Some((name, [collection, key])) if derivation(name) == Some(Derivation::Element) => {
            key.as_literal().map(|_| (expr, collection, key))
        }
        _ => expr.operands().find_map(find_element),
    }
}

/// Whether a condition reads only the element, and does not hold of an empty collection.
fn fails_when_missing(condition: &Expr, element: &Expr, collection: &Expr, settings: &Settings) -> bool {
    let over = |member: &Expr| evaluator_over(condition, std::slice::from_ref(member), settings);
    let Some(mut on_collection) = over(element).and_then(|_| over(collection)) else { return false };
    !may_hold_in(&mut on_collection, &Block::new(vec![Column::defaults(&collection.data_type, 1).flatten()], 1))
}

fn direct_probes(test: &Expr, negated: bool) -> Option<Vec<Probe<'_>>> {
    if let ExprKind::In { keys, set: SetSource::Constant(set), negated: not_in, .. } = &test.kind {
        if *not_in != negated || set.rows > MOST_SOUGHT_VALUES {
            return None;
        }
        let mut probes = Vec::new();
        for (key, members) in keys.iter().zip(&set.columns) {
            let member = |value| Sought { value, data_type: key.data_type.clone(), text_zone: None };
            probes.extend(of_scalar(key, Wanted::AnyOf(members.values().map(member).collect())));
        }
        return Some(probes);
    }

    let (name, args) = test.as_call()?;
    let probe = match (tally_functions::predicate(name)?, args) {
        (Predicate::Comparison(comparison), [left, right]) => {
            let comparison = if negated { comparison.negated() } else { comparison };
            if comparison != Comparison::Equals {
                return None;
            }
            let (subject, other) = if left.as_literal().is_some() { (right, left) } else { (left, right) };
            let sought = Sought { text_zone: Some(test.zone().clone()), ..constant(other)? };
            of_scalar(subject, Wanted::AnyOf(vec![sought]))?
        }
        _ if negated => return None,
        (Predicate::Has, [list, subject]) if list.as_literal().is_some() => {
            of_scalar(subject, Wanted::AnyOf(elements(list)?))?
        }
        (Predicate::Has, [collection, sought]) => {
            Probe { place: Place::of(collection), wanted: Wanted::AnyOf(vec![constant(sought)?]) }
        }
        (Predicate::HasMapValue, [map, sought]) => {
            Probe { place: Place::MapValues(map), wanted: Wanted::AnyOf(vec![constant(sought)?]) }
        }
        (Predicate::HasAny, [left, right]) => {
            let (array, list) = if left.as_literal().is_some() { (right, left) } else { (left, right) };
            Probe { place: Place::of(array), wanted: Wanted::AnyOf(elements(list)?) }
        }
        (Predicate::HasAll, [array, list]) => Probe { place: Place::of(array), wanted: Wanted::AllOf(elements(list)?) },
        (Predicate::Text(clues_of), [subject, others @ ..]) => {
            let constants: Vec<Value> = others.iter().map(|arg| arg.as_literal().cloned()).collect::<Option<_>>()?;
            Probe { place: Place::of(subject), wanted: Wanted::Text(clues_of(&constants)?) }
        }
        _ => return None,
    };
    Some(vec![probe])
}

/// A test of a whole array says nothing here of its elements.
fn of_scalar(subject: &Expr, wanted: Wanted) -> Option<Probe<'_>> {
    subject.data_type.base().members().is_empty().then(|| Probe { place: Place::of(subject), wanted })
}

fn constant(expr: &Expr) -> Option<Sought> {
    Some(Sought { value: expr.as_literal()?.clone(), data_type: expr.data_type.clone(), text_zone: None })
}

/// The members of a constant array.
fn elements(array: &Expr) -> Option<Vec<Sought>> {
    let DataType::Array(element) = array.data_type.base() else { return None };
    let members = array.as_literal()?.as_slice().filter(|members| members.len() <= MOST_SOUGHT_VALUES)?;
    let sought = |value: &Value| Sought { value: value.clone(), data_type: (**element).clone(), text_zone: None };
    Some(members.iter().map(sought).collect())
}

impl Probe<'_> {
    /// Lists of terms, one of which a filter of `indexed` must hold whole. Nothing if that filter cannot help.
    pub fn alternatives(&self, indexed: &Expr, tokenizer: Option<&Tokenizer>) -> Option<Vec<Vec<u64>>> {
        // What is in a string is in its lower case too, in lower case.
        let is_lowered = match (Place::of(indexed), self.place) {
            (held, asked) if held == asked => false,
            (Place::Lowered(text), Place::Own(asked)) if text == asked && tokenizer.is_some() => true,
            _ => return None,
        };

        let stored = indexed.data_type.element().unwrap_or_else(|| indexed.data_type.clone());
        let of_clues = |clues: &[Clue]| Some(token_terms(clues, tokenizer?, is_lowered));
        let of_value = |sought: &Sought| match tokenizer {
            Some(_) => of_clues(&sought.clues(stored.base())?),
            None => Some(vec![sought.term(stored.base())?]),
        };

        let alternatives: Vec<Vec<u64>> = match &self.wanted {
            Wanted::AnyOf(values) => values.iter().map(of_value).collect::<Option<_>>()?,
            Wanted::AllOf(values) => vec![values.iter().filter_map(of_value).flatten().collect()],
            Wanted::Text(alternatives) => alternatives.iter().map(|clues| of_clues(clues)).collect::<Option<_>>()?,
        };
        alternatives.iter().all(|terms| !terms.is_empty()).then_some(alternatives)
    }
}

fn token_terms(clues: &[Clue], tokenizer: &Tokenizer, is_lowered: bool) -> Vec<u64> {
    let mut found = Vec::new();
    for clue in clues {
        let clue = if is_lowered { clue.lowered() } else { clue.clone() };
        tokenizer.implied_tokens(&clue, &mut |token| found.push(terms::of_token(token)));
    }
    found
}
