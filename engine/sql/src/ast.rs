//! The syntax tree. Operators are calls by their functions' names: `a + b` is `plus(a, b)`.

mod alter;
mod definition;
mod dictionary;
mod query;
mod refresh;
mod rewrite;
mod statement;
mod ttl;
mod window;

pub use alter::*;
pub use definition::*;
pub use dictionary::*;
pub use query::*;
pub use refresh::*;
pub use rewrite::Rewriter;
pub use statement::*;
use tally_types::DataType;
pub use ttl::*;
pub use window::*;

#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    Null,
    Bool(bool),
    /// An Int64 or a UInt64. As in ClickHouse, a wider literal is a float, and `LongNumber` keeps its digits.
    Int(i128),
    Float(f64),
    /// A Float64 that was written with digits that a float does not keep. A decimal may need them all.
    LongNumber(String),
    Str(Vec<u8>),
}

impl Literal {
    /// The value of a literal whose type is Float64.
    pub fn as_float(&self) -> Option<f64> {
        match self {
            Literal::Float(number) => Some(*number),
            Literal::LongNumber(text) => text.parse().ok(),
            _ => None,
        }
    }
}

/// An expression. Operators and keyword forms such as CASE are calls of the functions that they stand for.
#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Literal(Literal),
    /// `a`, or `a.b.c`.
    Name(Vec<String>),
    Star {
        qualifier: Vec<String>,
        steps: Vec<StarStep>,
    },
    /// `name(parameters)(args)`; only aggregate functions have parameters.
    Call {
        name: String,
        parameters: Vec<Expr>,
        args: Vec<Expr>,
    },
    Window(Box<WindowCall>),
    Lambda {
        parameters: Vec<String>,
        body: Box<Expr>,
    },
    Subquery(Box<Query>),
    Alias(Box<Expr>, String),
    /// `{name:Type}`
    Parameter(String, DataType),
}

/// What narrows or changes the columns of a `*`. `COLUMNS(...)` is a `*` that starts with one of the first two.
#[derive(Clone, Debug, PartialEq)]
pub enum StarStep {
    Matching(String),
    Only(Vec<Vec<String>>),
    Except { names: Vec<String>, strict: bool },
    ExceptMatching(String),
    Replace { pairs: Vec<(String, Expr)>, strict: bool },
    Apply { parameter: String, body: Expr },
}

impl Expr {
    /// A bare `*`.
    pub fn star() -> Expr {
        Expr::Star { qualifier: Vec::new(), steps: Vec::new() }
    }

    pub fn call(name: impl Into<String>, args: Vec<Expr>) -> Expr {
        Expr::Call { name: name.into(), parameters: Vec::new(), args }
    }

    pub fn string(text: impl Into<Vec<u8>>) -> Expr {
        Expr::Literal(Literal::Str(text.into()))
    }

    pub fn int(number: i128) -> Expr {
        Expr::Literal(Literal::Int(number))
    }

    pub fn name(name: impl Into<String>) -> Expr {
        Expr::Name(vec![name.into()])
    }

    /// The function's name and its arguments, if this is a call.
    pub fn as_call(&self) -> Option<(&str, &[Expr])> {
        if let Expr::Call { name, args, .. } = self { Some((name, args)) } else { None }
    }

    /// A name with its dots, or the text of a string literal.
    pub fn as_word(&self) -> Option<String> {
        match self {
            Expr::Name(parts) => Some(parts.join(".")),
            Expr::Literal(Literal::Str(text)) => String::from_utf8(text.clone()).ok(),
            _ => None,
        }
    }

    /// The two sides of `name = value`.
    pub fn as_named_argument(&self) -> Option<(&str, &Expr)> {
        match self.as_call()? {
            ("equals", [Expr::Name(parts), value]) if parts.len() == 1 => Some((&parts[0], value)),
            _ => None,
        }
    }

    /// The members of a tuple, or the expression alone.
    pub fn members(&self) -> &[Expr] {
        match self.as_call() {
            Some(("tuple", members)) => members,
            _ => std::slice::from_ref(self),
        }
    }

    /// The expressions directly inside this one. Those of a subquery are not among them.
    pub fn children(&self) -> &[Expr] {
        match self {
            Expr::Call { args, .. } => args,
            Expr::Window(call) => &call.operands,
            Expr::Lambda { body: inner, .. } | Expr::Alias(inner, _) => std::slice::from_ref(inner),
            _ => &[],
        }
    }

    pub fn children_mut(&mut self) -> &mut [Expr] {
        match self {
            Expr::Call { args, .. } => args,
            Expr::Window(call) => &mut call.operands,
            Expr::Lambda { body: inner, .. } | Expr::Alias(inner, _) => std::slice::from_mut(inner),
            _ => &mut [],
        }
    }
}

/// Names and values, the values without their quotes.
pub type SettingList = Vec<(String, String)>;
