//! What the truth of a call says of its arguments. A scan skips granules on the strength of this.

use tally_types::Value;

use crate::Tokenizer;
use crate::registry::find_canonical;

/// How a function makes a condition.
#[derive(Clone, Copy)]
pub enum Predicate {
    /// It holds where all its arguments do.
    And,
    /// It holds where any of its arguments does.
    Or,
    Not,
    Comparison(Comparison),
    /// It tells NULL from all other values.
    NullTest {
        holds_for_null: bool,
    },
    /// It holds only where its second argument is an element of its first, or a key if that is a map.
    Has,
    /// It holds only where its second argument is a value of its first, a map.
    HasMapValue,
    /// It holds only where two arrays share an element.
    HasAny,
    /// It holds only where the first array has all the elements of the second.
    HasAll,
    /// It holds only where its first argument, a string or an array of them, fits what this finds in the others.
    Text(fn(&[Value]) -> Option<Alternatives>),
    /// It always holds, and lets a scan skip the granules in which its arguments do not.
    Hint,
}

/// A text fits if all the clues of any one list are true of it.
pub type Alternatives = Vec<Vec<Clue>>;

/// Something that is true of a text.
#[derive(Clone, Debug, PartialEq)]
pub enum Clue {
    /// It contains these bytes, perhaps as its start or its end.
    Part {
        text: Vec<u8>,
        at_start: bool,
        at_end: bool,
    },
    Token {
        tokenizer: Tokenizer,
        token: Vec<u8>,
    },
    /// It has this word, but for the case of ASCII letters.
    WordInAnyCase(Vec<u8>),
}

impl Clue {
    pub(crate) fn anywhere(text: &[u8]) -> Clue {
        Clue::Part { text: text.to_vec(), at_start: false, at_end: false }
    }

    /// What follows for the text with its ASCII letters in lower case.
    pub fn lowered(&self) -> Clue {
        match self {
            &Clue::Part { ref text, at_start, at_end } => {
                Clue::Part { text: text.to_ascii_lowercase(), at_start, at_end }
            }
            Clue::Token { tokenizer: Tokenizer::Words, token } | Clue::WordInAnyCase(token) => {
                Clue::Token { tokenizer: Tokenizer::Words, token: token.to_ascii_lowercase() }
            }
            Clue::Token { token, .. } => Clue::anywhere(&token.to_ascii_lowercase()),
        }
    }
}

/// How a function's result comes from its first argument, so that an index of one says something of the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Derivation {
    MapKeys,
    MapValues,
    /// The element of an array or the value of a map that the second argument picks, or else a default.
    Element,
    AsciiLowerCase,
}

/// What the function with this canonical name has declared.
pub fn derivation(name: &str) -> Option<Derivation> {
    find_canonical(name)?.derivation
}

/// What a search of two arguments takes from a `text` index on its first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FromTextIndex {
    Preprocessor,
    /// The tokenizer becomes a third argument.
    PreprocessorAndTokenizer,
}

/// What the function with this canonical name has declared.
pub fn taken_from_text_index(name: &str) -> Option<FromTextIndex> {
    find_canonical(name)?.from_text_index
}

/// What the function with this canonical name has declared.
pub fn predicate(name: &str) -> Option<Predicate> {
    find_canonical(name)?.predicate
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equals,
    NotEquals,
    Less,
    Greater,
    LessOrEquals,
    GreaterOrEquals,
}

impl Comparison {
    /// The canonical name of its function.
    pub const fn name(self) -> &'static str {
        match self {
            Comparison::Equals => "equals",
            Comparison::NotEquals => "notEquals",
            Comparison::Less => "less",
            Comparison::Greater => "greater",
            Comparison::LessOrEquals => "lessOrEquals",
            Comparison::GreaterOrEquals => "greaterOrEquals",
        }
    }

    /// The one that says the same when the two sides change places.
    pub fn mirrored(self) -> Comparison {
        match self {
            Comparison::Equals | Comparison::NotEquals => self,
            Comparison::Less => Comparison::Greater,
            Comparison::Greater => Comparison::Less,
            Comparison::LessOrEquals => Comparison::GreaterOrEquals,
            Comparison::GreaterOrEquals => Comparison::LessOrEquals,
        }
    }

    /// The one that holds where this does not, for values that are neither NULL nor NaN.
    pub fn negated(self) -> Comparison {
        match self {
            Comparison::Equals => Comparison::NotEquals,
            Comparison::NotEquals => Comparison::Equals,
            Comparison::Less => Comparison::GreaterOrEquals,
            Comparison::Greater => Comparison::LessOrEquals,
            Comparison::LessOrEquals => Comparison::Greater,
            Comparison::GreaterOrEquals => Comparison::Less,
        }
    }
}
