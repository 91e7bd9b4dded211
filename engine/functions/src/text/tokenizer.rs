//! The ways to cut text into tokens. Skip indexes store the tokens' hashes, so the cuts must never change.

use std::fmt::{Display, Formatter};

use tally_types::{Column, DataType, Error, Result, TimeZone, Value, bail, error, quote_string};

use super::sparse_grams::SparseGrams;
use crate::predicate::Clue;

/// ClickHouse's other tokenizers.
const UNSUPPORTED: &[&str] = &["asciiCJK", "unicodeWord", "unicode_word", "icu", "splitByRegexp", "keyValuePairs"];

/// A way to cut text into tokens. It prints as [`parse`](Tokenizer::parse) reads it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tokenizer {
    /// Runs of ASCII letters, digits and bytes beyond ASCII.
    Words,
    /// Every run of so many UTF-8 characters.
    Ngrams(usize),
    /// What lies between any of these separators.
    Separated(Vec<String>),
    /// The whole text.
    Whole,
    Sparse(SparseGrams),
}

/// Whether a byte ends a word.
pub(crate) fn is_separator(byte: u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric()
}

impl Tokenizer {
    /// Reads a name, or a name with parameters such as `ngrams(3)`.
    pub fn parse(text: &str) -> Result<Tokenizer> {
        let Some((name, rest)) = text.split_once('(') else { return Tokenizer::named(text.trim(), &[]) };
        let malformed = || error!(BAD_ARGUMENTS, "Cannot read the parameters of the tokenizer {text}");
        let list = rest.trim_end().strip_suffix(')').ok_or_else(malformed)?.trim();

        let element = if list.starts_with('[') { DataType::array(DataType::String) } else { DataType::UInt64 };
        let as_array = Column::from_values(&DataType::String, [&Value::from(format!("[{list}]"))]);
        let parameters = crate::cast(&as_array, &DataType::String, &DataType::array(element), &TimeZone::UTC);
        let parameters = parameters.map_err(|_| malformed())?.value(0);
        Tokenizer::named(name.trim(), parameters.as_slice().unwrap_or_default())
    }

    pub(crate) fn named(name: &str, parameters: &[Value]) -> Result<Tokenizer> {
        Ok(match (name, parameters) {
            ("splitByNonAlpha" | "tokenbf_v1", []) => Tokenizer::Words,
            ("array" | "keyword", []) => Tokenizer::Whole,
            ("ngrams" | "ngrambf_v1", []) => Tokenizer::Ngrams(3),
            ("ngrams" | "ngrambf_v1", [length]) => match length.as_u64() {
                Some(length @ 1..) => Tokenizer::Ngrams(length as usize),
                _ => bail!(BAD_ARGUMENTS, "The length of an n-gram must be a number of at least 1"),
            },
            ("splitByString", []) => Tokenizer::Separated(vec![" ".into()]),
            ("splitByString", [separators]) => Tokenizer::Separated(read_separators(separators)?),
            ("sparseGrams" | "sparse_grams", _) => Tokenizer::Sparse(SparseGrams::new(parameters)?),
            _ if UNSUPPORTED.contains(&name) => return Err(Error::unsupported(format!("The tokenizer {name}"))),
            _ => bail!(
                BAD_ARGUMENTS,
                "There is no tokenizer '{name}' of {} parameters: use splitByNonAlpha, splitByString([separators]), \
                 ngrams(length), sparseGrams or array",
                parameters.len()
            ),
        })
    }

    /// Gives each token in turn, repeats included. None is empty.
    pub fn split<'a>(&self, text: &'a [u8], emit: &mut dyn FnMut(&'a [u8])) {
        match self {
            Tokenizer::Words => {
                for word in text.split(|&byte| is_separator(byte)).filter(|word| !word.is_empty()) {
                    emit(word);
                }
            }
            Tokenizer::Ngrams(length) => {
                let ends = character_bounds(text).skip(*length);
                for (start, end) in character_bounds(text).zip(ends) {
                    emit(&text[start..end]);
                }
            }
            Tokenizer::Separated(separators) => split_at_any(text, separators, emit),
            Tokenizer::Whole if text.is_empty() => {}
            Tokenizer::Whole => emit(text),
            Tokenizer::Sparse(grams) => grams.split(text, emit),
        }
    }

    /// Gives tokens that every text has of which the clue is true.
    pub fn implied_tokens<'a>(&self, clue: &'a Clue, emit: &mut dyn FnMut(&'a [u8])) {
        match clue {
            Clue::Token { tokenizer, token } if tokenizer == self => emit(token),
            Clue::Token { token, .. } => self.inner_tokens(token, false, false, emit),
            Clue::Part { text, at_start, at_end } => self.inner_tokens(text, *at_start, *at_end, emit),
            Clue::WordInAnyCase(_) => {}
        }
    }

    /// The tokens of a part of a text that are tokens of the text too, whatever surrounds the part.
    fn inner_tokens<'a>(&self, part: &'a [u8], at_start: bool, at_end: bool, emit: &mut dyn FnMut(&'a [u8])) {
        match self {
            _ if at_start && at_end => self.split(part, emit),
            Tokenizer::Words => {
                // A word at an open end may go on.
                let first = if at_start { Some(0) } else { part.iter().position(|&byte| is_separator(byte)) };
                let end = if at_end { Some(part.len()) } else { part.iter().rposition(|&byte| is_separator(byte)) };
                if let Some((first, end)) = first.zip(end) {
                    self.split(&part[first..end], emit);
                }
            }
            // Only whole characters are cut alike in any surroundings.
            Tokenizer::Ngrams(_) if std::str::from_utf8(part).is_ok() => self.split(part, emit),
            Tokenizer::Ngrams(_) | Tokenizer::Separated(_) | Tokenizer::Whole | Tokenizer::Sparse(_) => {}
        }
    }
}

impl Display for Tokenizer {
    fn fmt(&self, f: &mut Formatter<'_>) -> std::fmt::Result {
        match self {
            Tokenizer::Words => f.write_str("splitByNonAlpha"),
            Tokenizer::Ngrams(length) => write!(f, "ngrams({length})"),
            Tokenizer::Separated(separators) => {
                let quoted: Vec<String> = separators.iter().map(|separator| quote_string(separator)).collect();
                write!(f, "splitByString([{}])", quoted.join(","))
            }
            Tokenizer::Whole => f.write_str("array"),
            Tokenizer::Sparse(SparseGrams { shortest, longest, cutoff }) => {
                write!(f, "sparseGrams({shortest},{longest},{cutoff})")
            }
        }
    }
}

fn read_separators(array: &Value) -> Result<Vec<String>> {
    let text = |item: &Value| item.as_str().filter(|text| !text.is_empty()).map(String::from);
    let separators: Option<Vec<String>> = array.as_slice().unwrap_or_default().iter().map(text).collect();
    separators
        .filter(|separators| !separators.is_empty())
        .ok_or_else(|| error!(BAD_ARGUMENTS, "splitByString needs an array of one or more strings, none of them empty"))
}

/// Where separators overlap, the one that is listed first counts.
fn split_at_any<'a>(text: &'a [u8], separators: &[String], emit: &mut dyn FnMut(&'a [u8])) {
    let mut start = 0;
    let mut at = 0;
    while at < text.len() {
        let Some(separator) = separators.iter().find(|separator| text[at..].starts_with(separator.as_bytes())) else {
            at += 1;
            continue;
        };
        if start < at {
            emit(&text[start..at]);
        }
        at += separator.len();
        start = at;
    }

    if start < text.len() {
        emit(&text[start..]);
    }
}

/// Where each character starts, and then where the last ends. A character takes no more continuation bytes than its
/// first byte announces, so that invalid text does not change how the valid text beside it is cut.
pub(super) fn character_bounds(text: &[u8]) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(0), move |&start| {
        let announced = text.get(start)?.leading_ones().saturating_sub(1) as usize;
        let following = text[start + 1..].iter().take(announced).take_while(|&&byte| byte & 0xC0 == 0x80);
        Some(start + 1 + following.count())
    })
}
