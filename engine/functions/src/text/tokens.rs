//! Cutting text into tokens, and searching for tokens.

use std::collections::HashMap;

use memchr::memmem;
use tally_types::{Column, DataType, Value, bail};

use super::splitting::string_arrays;
use super::tokenizer::{Tokenizer, is_separator};
use crate::call::{Bound, Call, bound, check_size};
use crate::declaration::{Declaration, Nulls, declare};
use crate::operands::{Strings, numbers};
use crate::predicate::{Alternatives, Clue, FromTextIndex, Predicate};

pub(crate) const FUNCTIONS: &[Declaration] = &[
    declare("tokens", tokens)
        .takes("(s[, tokenizer[, first[, second[, third]]]])", 1..=5)
        .nulls(Nulls::SeenExceptAsArray)
        .about(
            "The tokens of `s`. The tokenizers are `splitByNonAlpha`, which is the default and gives words, \
             `splitByString` with an array of separators, `ngrams` with a length, `sparseGrams` and `array`.",
        )
        .example("tokens('GET /cart_items')", "['GET','cart','items']"),
    declare("ngrams", ngrams)
        .takes("(s, length)", 2..=2)
        .nulls(Nulls::SeenExceptAsArray)
        .about("Every run of `length` characters.")
        .example("ngrams('größe', 4)", "['größ','röße']"),
    declare("hasToken", |call| has_word(call, Case::Sensitive, OnSeparator::Fail))
        .takes("(s, word)", 2..=2)
        .predicate(Predicate::Text(word_clues))
        .takes_from_text_index(FromTextIndex::Preprocessor)
        .about("Whether `s` has the whole word. Any ASCII character but a letter or a digit ends a word.")
        .example("hasToken('GET /cart_items', 'cart')", "1"),
    declare("hasTokenOrNull", |call| has_word(call, Case::Sensitive, OnSeparator::Null))
        .takes("(s, word)", 2..=2)
        .predicate(Predicate::Text(word_clues))
        .about("Like `hasToken`, but NULL and no error if `word` is more than a word.")
        .example("isNull(hasTokenOrNull('a b', 'a b'))", "1"),
    declare("hasTokenCaseInsensitive", |call| has_word(call, Case::Insensitive, OnSeparator::Fail))
        .takes("(s, word)", 2..=2)
        .predicate(Predicate::Text(any_case_clues))
        .about("Like `hasToken`, ignoring the case of ASCII letters.")
        .example("hasTokenCaseInsensitive('GET /cart', 'get')", "1"),
    declare("hasTokenCaseInsensitiveOrNull", |call| has_word(call, Case::Insensitive, OnSeparator::Null))
        .takes("(s, word)", 2..=2)
        .predicate(Predicate::Text(any_case_clues))
        .about("Like `hasTokenOrNull`, ignoring the case of ASCII letters.")
        .example("hasTokenCaseInsensitiveOrNull('GET /cart', 'get')", "1"),
    declare("hasAnyTokens", |call| has_tokens(call, Wanted::Any))
        .aliases(&["hasAnyToken"])
        .takes("(s, needles[, tokenizer])", 2..=3)
        .predicate(Predicate::Text(|args| Some(token_clues(args)?.into_iter().map(|clue| vec![clue]).collect())))
        .takes_from_text_index(FromTextIndex::PreprocessorAndTokenizer)
        .about(
            "Whether a string, or an array of them, has any of the tokens. `needles` is an array of tokens, or a \
             string to cut into tokens. The default tokenizer is that of a `text` index on `s`, or `splitByNonAlpha`.",
        )
        .example("hasAnyTokens('GET /cart', 'cart checkout')", "1"),
    declare("hasAllTokens", |call| has_tokens(call, Wanted::All))
        .aliases(&["hasAllToken"])
        .takes("(s, needles[, tokenizer])", 2..=3)
        .predicate(Predicate::Text(|args| Some(vec![token_clues(args)?])))
        .takes_from_text_index(FromTextIndex::PreprocessorAndTokenizer)
        .about("Like `hasAnyTokens`, for all of the tokens. With none it gives 0.")
        .example("hasAllTokens('GET /cart', ['cart', 'checkout'])", "0"),
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Case {
    Sensitive,
    Insensitive,
}

/// What becomes of a search for a word that holds a separator.
#[derive(Clone, Copy, PartialEq, Eq)]
enum OnSeparator {
    Fail,
    Null,
}

#[derive(Clone, Copy)]
enum Wanted {
    Any,
    All,
}

fn word_clues(args: &[Value]) -> Option<Alternatives> {
    Some(vec![vec![Clue::Token { tokenizer: Tokenizer::Words, token: args.first()?.as_bytes()?.to_vec() }]])
}

fn any_case_clues(args: &[Value]) -> Option<Alternatives> {
    Some(vec![vec![Clue::WordInAnyCase(args.first()?.as_bytes()?.to_vec())]])
}

fn token_clues(args: &[Value]) -> Option<Vec<Clue>> {
    let tokenizer = match args.get(1) {
        Some(name) => Tokenizer::parse(name.as_str()?).ok()?,
        None => Tokenizer::Words,
    };
    let needles = needles_of(args.first()?, &tokenizer);
    Some(needles.into_iter().map(|token| Clue::Token { tokenizer: tokenizer.clone(), token }).collect())
}

/// The members of an array, or the tokens of a string.
fn needles_of(given: &Value, tokenizer: &Tokenizer) -> Vec<Vec<u8>> {
    let members = given.as_slice().unwrap_or_default();
    let mut needles: Vec<Vec<u8>> = members.iter().filter_map(Value::as_bytes).map(<[u8]>::to_vec).collect();
    if let Some(text) = given.as_bytes() {
        tokenizer.split(text, &mut |token| needles.push(token.to_vec()));
    }
    needles
}

fn tokens(call: &Call) -> Bound {
    if call.args.len() == 1 {
        return split(call, Tokenizer::Words);
    }
    call.require(*call.type_of(1) == DataType::String)?;
    let name = call.text(1)?;
    let unparameterised = Tokenizer::parse(name)?;

    let count = call.args.len() - 2;
    let takes_array = match (&unparameterised, count) {
        (_, 0) => return split(call, unparameterised),
        (Tokenizer::Separated(_), 1) => true,
        (Tokenizer::Ngrams(_), 1) | (Tokenizer::Sparse(_), 2 | 3) => false,
        _ => bail!(NUMBER_OF_ARGUMENTS_DOESNT_MATCH, "The tokenizer {name} cannot take {count} parameters"),
    };

    let mut parameters = Vec::new();
    for index in 2..call.args.len() {
        let given = call.type_of(index);
        call.require(if takes_array { matches!(given, DataType::Array(_)) } else { given.is_unsigned() })?;
        parameters.push(call.constant(index)?.clone());
    }
    split(call, Tokenizer::named(name, &parameters)?)
}

fn ngrams(call: &Call) -> Bound {
    call.require(call.type_of(1).is_unsigned())?;
    split(call, Tokenizer::named("ngrams", std::slice::from_ref(call.constant(1)?))?)
}

/// NULL has no tokens.
fn split(call: &Call, tokenizer: Tokenizer) -> Bound {
    call.require(call.type_of(0).base().is_string())?;
    bound(DataType::array(DataType::String), move |args, rows| {
        let column = args[0].flatten();
        let texts = column.split_nulls().1.strings()?;
        let text_of = |row: usize| if column.is_null(row) { &[][..] } else { texts.get(row) };

        // N-grams overlap, so they may take many times the room of their text.
        if matches!(tokenizer, Tokenizer::Ngrams(_) | Tokenizer::Sparse(_)) {
            let mut bytes = 0;
            for row in 0..rows {
                tokenizer.split(text_of(row), &mut |token| bytes += token.len() as u128);
            }
            check_size(bytes)?;
        }
        string_arrays(rows, |row, pieces| tokenizer.split(text_of(row), &mut |token| pieces.push(token)))
    })
}

fn has_word(call: &Call, case: Case, on_separator: OnSeparator) -> Bound {
    let subject = call.type_of(0);
    call.require((subject.is_string() || subject.enum_values().is_some()) && *call.type_of(1) == DataType::String)?;
    if matches!(subject, DataType::FixedString(_)) {
        bail!(ILLEGAL_COLUMN, "{} cannot search a FixedString: convert it with toString", call.name());
    }

    let word = call.constant(1)?.as_bytes().unwrap_or_default().to_vec();
    let is_word = !word.iter().any(|&byte| is_separator(byte));
    if !is_word && on_separator == OnSeparator::Fail {
        bail!(BAD_ARGUMENTS, "{} seeks one word, without spaces or punctuation: see hasAllTokens", call.name());
    }

    let finder = memmem::Finder::new(&word).into_owned();
    let result = if on_separator == OnSeparator::Null { DataType::UInt8.nullable() } else { DataType::UInt8 };
    let kernel = bound(result, move |args, rows| {
        let texts = Strings::of(&args[0])?;
        let is_in = |text: &[u8]| match case {
            Case::Sensitive => finder.find_iter(text).any(|start| stands_alone(text, start, start + word.len())),
            Case::Insensitive => text.split(|&byte| is_separator(byte)).any(|token| token.eq_ignore_ascii_case(&word)),
        };

        let marks = numbers(rows, |row| u8::from(!word.is_empty() && is_in(texts.get(row))))?;
        Ok(match on_separator {
            OnSeparator::Fail => marks,
            OnSeparator::Null => Column::nullable(vec![u8::from(!is_word); rows], marks),
        })
    });
    call.with_casts(vec![DataType::String], kernel)
}

/// Whether no word goes on at either end of a stretch of the text.
fn stands_alone(text: &[u8], start: usize, end: usize) -> bool {
    text[..start].last().into_iter().chain(text.get(end)).all(|&byte| is_separator(byte))
}

/// Whether it is an array of strings, or `[]`.
fn is_string_array(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Array(element) if element.base().is_string() || *element.base() == DataType::Nothing)
}

fn has_tokens(call: &Call, wanted: Wanted) -> Bound {
    let is_text = |index: usize| call.type_of(index).is_string() || is_string_array(call.type_of(index));
    call.require(is_text(0) && is_text(1))?;
    let tokenizer = Tokenizer::parse(call.text_or(2, "splitByNonAlpha")?)?;

    let mut needles = HashMap::new();
    for needle in needles_of(call.constant(1)?, &tokenizer) {
        let number = needles.len();
        needles.entry(needle).or_insert(number);
    }
    let enough = match wanted {
        Wanted::Any => 1,
        Wanted::All => needles.len().max(1),
    };

    bound(DataType::UInt8, move |args, rows| {
        let column = args[0].flatten();
        let arrays = column.arrays().ok();
        let elements = arrays.map_or(&column, |arrays| &*arrays.values);
        let Ok(texts) = elements.split_nulls().1.strings() else { return numbers(rows, |_| 0u8) };

        // For each needle, the last row that had it.
        let mut seen_in = vec![usize::MAX; needles.len()];
        numbers(rows, |row| {
            let mut found = 0;
            let own = arrays.map_or(row..row + 1, |arrays| arrays.range(row));
            for element in own.filter(|&element| !elements.is_null(element)) {
                tokenizer.split(texts.get(element), &mut |token| {
                    if let Some(&needle) = needles.get(token) {
                        found += usize::from(std::mem::replace(&mut seen_in[needle], row) != row);
                    }
                });
            }
            u8::from(found >= enough)
        })
    })
}
