//! What the truth of a call says of its arguments. A scan skips granules on the strength of this.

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
    /// It holds only where its first argument, a String, starts with what this finds in its second.
    Prefix(fn(&[u8]) -> &[u8]),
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
