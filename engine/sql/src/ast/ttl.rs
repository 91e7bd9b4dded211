//! The TTL of a table or a column.

use super::{Expr, Partition, SettingList};

/// `deadline [action] [WHERE filter] [USING (settings)]`. That of a column has no action or filter.
#[derive(Clone, Debug, PartialEq)]
pub struct TtlDecl {
    pub deadline: Expr,
    pub filter: Option<Expr>,
    pub action: TtlEffect,
    /// The settings under which its expressions are read, if they are not the table's.
    pub settings: SettingList,
}

#[derive(Clone, Debug, PartialEq)]
pub enum TtlEffect {
    Delete,
    GroupBy { keys: Vec<Expr>, assignments: Vec<(String, Expr)> },
    Move { to_volume: bool, if_exists: bool, name: String },
    Recompress(Vec<Expr>),
}

/// What an ALTER does to a table's TTL.
#[derive(Clone, Debug, PartialEq)]
pub enum TtlCommand {
    Modify(Vec<TtlDecl>),
    Remove,
    Materialize(Partition),
}

impl TtlDecl {
    /// Its expressions over the table's columns.
    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        let mut exprs = vec![&mut self.deadline];
        exprs.extend(&mut self.filter);
        if let TtlEffect::GroupBy { keys, assignments } = &mut self.action {
            exprs.extend(keys);
            exprs.extend(assignments.iter_mut().map(|(_, value)| value));
        }
        exprs
    }
}
