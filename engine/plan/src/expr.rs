//! Typed expressions.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_types::{Block, DataType, Result, TimeZone, Value};

use crate::{Lookup, Placeholder, Plan};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expr {
    pub kind: ExprKind,
    pub data_type: DataType,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ExprKind {
    /// A position in the input block. In a table's schema, a mutation or a scan's filter, a column's id instead.
    Column(usize),
    Literal(Value),
    /// A scalar function by its canonical name. Literal arguments are the function's constants; a cast is
    /// `CAST(value, 'Type')`.
    Call {
        name: String,
        args: Vec<Expr>,
        /// The zone of the times whose type names none. The settings of whoever evaluates the call have no say.
        #[serde(default, skip_serializing_if = "TimeZone::is_utc", with = "crate::zone::by_name")]
        zone: TimeZone,
    },
    /// A lambda applied to the elements of arrays of equal lengths, giving the array of its results.
    ///
    /// The columns of `body` are the elements of `arrays`, and then `captures`.
    MapArrays {
        arrays: Vec<Expr>,
        captures: Vec<Expr>,
        body: Box<Expr>,
    },
    /// Membership of the row made of `keys`. The set has one column for each key, of the key's type or its Nullable
    /// or non-Nullable twin.
    ///
    /// Unless `null_is_value`, a NULL on either side matches nothing, and a NULL key gives NULL if the result type is
    /// Nullable.
    In {
        keys: Vec<Expr>,
        set: SetSource,
        negated: bool,
        null_is_value: bool,
    },
    /// A lambda applied to an accumulator and to the elements of arrays in turn, giving the last accumulator.
    ///
    /// The first of `captures` is the initial accumulator. The columns of `body` are those of
    /// [`MapArrays`](Self::MapArrays), with the current accumulator in its place.
    FoldArrays {
        arrays: Vec<Expr>,
        captures: Vec<Expr>,
        body: Box<Expr>,
    },
    /// What a dictionary or a Join table has for the key that `args` make up.
    Lookup {
        args: Vec<Expr>,
        lookup: Box<Lookup>,
    },
    /// Only while a query is being bound. It stays the last variant, since it has no serialised form.
    #[serde(skip)]
    Placeholder(Placeholder),
}

/// The right side of an IN.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SetSource {
    Constant(Arc<Block>),
    /// Runs once, before any row is tested. With `per_shard`, each shard runs it over its own rows.
    Query {
        plan: Box<Plan>,
        per_shard: bool,
    },
}

/// The functions that convert a value to a named type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cast {
    /// SQL's CAST, which may wrap or cut.
    Plain,
    /// Fails where a value does not fit, but lets a float lose its fraction.
    Checked,
    /// Fails where anything would be lost.
    Lossless,
}

impl Cast {
    pub fn function(self) -> &'static str {
        match self {
            Cast::Plain => "CAST",
            Cast::Checked => "checkedCast",
            Cast::Lossless => "losslessCast",
        }
    }
}

impl Expr {
    pub fn column(index: usize, data_type: DataType) -> Expr {
        Expr { kind: ExprKind::Column(index), data_type }
    }

    pub fn literal(value: impl Into<Value>, data_type: DataType) -> Expr {
        Expr { kind: ExprKind::Literal(value.into()), data_type }
    }

    /// A call whose result type the caller already knows. It is in UTC until [`in_zone`](Self::in_zone) moves it.
    pub fn call(name: impl Into<String>, args: Vec<Expr>, data_type: DataType) -> Expr {
        Expr { kind: ExprKind::Call { name: name.into(), args, zone: TimeZone::UTC }, data_type }
    }

    /// This expression as `data_type`: itself if it has that type already. For times, see [`cast_in`](Self::cast_in).
    pub fn cast(self, data_type: &DataType) -> Expr {
        if self.data_type == *data_type {
            return self;
        }
        self.cast_by(Cast::Plain, data_type)
    }

    pub fn cast_by(self, cast: Cast, data_type: &DataType) -> Expr {
        let type_name = Expr::literal(data_type.to_string(), DataType::String);
        Expr::call(cast.function(), vec![self, type_name], data_type.clone())
    }

    pub fn as_column(&self) -> Option<usize> {
        if let ExprKind::Column(index) = self.kind { Some(index) } else { None }
    }

    pub fn as_literal(&self) -> Option<&Value> {
        if let ExprKind::Literal(value) = &self.kind { Some(value) } else { None }
    }

    pub fn as_call(&self) -> Option<(&str, &[Expr])> {
        if let ExprKind::Call { name, args, .. } = &self.kind { Some((name, args)) } else { None }
    }

    /// The value that is converted, if this is a cast of that kind.
    pub fn as_cast(&self, cast: Cast) -> Option<&Expr> {
        let (name, args) = self.as_call()?;
        if name == cast.function() { args.first() } else { None }
    }

    /// The operands that read the same input as this expression, which a lambda's body does not.
    pub fn operands(&self) -> impl Iterator<Item = &Expr> {
        let (first, second): (&[Expr], &[Expr]) = match &self.kind {
            ExprKind::Column(_) | ExprKind::Literal(_) | ExprKind::Placeholder(_) => (&[], &[]),
            ExprKind::Call { args, .. } | ExprKind::In { keys: args, .. } | ExprKind::Lookup { args, .. } => {
                (args, &[])
            }
            ExprKind::MapArrays { arrays, captures, .. } | ExprKind::FoldArrays { arrays, captures, .. } => {
                (arrays, captures)
            }
        };
        first.iter().chain(second)
    }

    pub fn operands_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let (first, second): (&mut [Expr], &mut [Expr]) = match &mut self.kind {
            ExprKind::Column(_) | ExprKind::Literal(_) | ExprKind::Placeholder(_) => (&mut [], &mut []),
            ExprKind::Call { args, .. } | ExprKind::In { keys: args, .. } | ExprKind::Lookup { args, .. } => {
                (args, &mut [])
            }
            ExprKind::MapArrays { arrays, captures, .. } | ExprKind::FoldArrays { arrays, captures, .. } => {
                (arrays, captures)
            }
        };
        first.iter_mut().chain(second)
    }

    /// Whether any node passes the test, those in lambdas included.
    pub fn any(&self, test: &dyn Fn(&Expr) -> bool) -> bool {
        test(self)
            || self.operands().any(|operand| operand.any(test))
            || matches!(&self.kind, ExprKind::MapArrays { body, .. } | ExprKind::FoldArrays { body, .. } if body.any(test))
    }

    /// The input columns that it reads.
    pub fn columns(&self) -> BTreeSet<usize> {
        self.as_column().into_iter().chain(self.operands().flat_map(Expr::columns)).collect()
    }

    /// Replaces each column reference, given its number and type.
    pub fn substitute(&mut self, replacement: &dyn Fn(usize, &DataType) -> Expr) {
        match self.as_column() {
            Some(index) => *self = replacement(index, &self.data_type),
            None => self.operands_mut().for_each(|operand| operand.substitute(replacement)),
        }
    }

    /// Points each column reference at another position.
    pub fn renumber(&mut self, new_index: &dyn Fn(usize) -> usize) {
        self.substitute(&|index, data_type| Expr::column(new_index(index), data_type.clone()));
    }

    /// Visits the set of every IN, those in lambdas included.
    pub fn visit_sets(&mut self, visit: &mut dyn FnMut(&mut SetSource) -> Result<()>) -> Result<()> {
        match &mut self.kind {
            ExprKind::In { set, .. } => visit(set)?,
            ExprKind::MapArrays { body, .. } | ExprKind::FoldArrays { body, .. } => body.visit_sets(visit)?,
            _ => {}
        }
        self.operands_mut().try_for_each(|operand| operand.visit_sets(visit))
    }

    /// The conditions that are ANDed together at the top.
    pub fn conjuncts(&self) -> Vec<&Expr> {
        match self.as_call() {
            Some(("and", args)) => args.iter().flat_map(Expr::conjuncts).collect(),
            _ => vec![self],
        }
    }

    /// The AND of the conditions, or nothing if there are none.
    pub fn conjunction(mut conditions: Vec<Expr>) -> Option<Expr> {
        if conditions.len() < 2 {
            return conditions.pop();
        }
        let nullable = conditions.iter().any(|condition| condition.data_type.is_nullable());
        Some(Expr::call("and", conditions, if nullable { DataType::UInt8.nullable() } else { DataType::UInt8 }))
    }
}
