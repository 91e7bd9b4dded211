//! A table's TTL: when its rows expire, and what becomes of them. Expressions refer to columns by id.

use serde::{Deserialize, Serialize};

use crate::{AggregateCall, ColumnId, Expr, PARTITION_ID_COLUMN};

/// In a TTL, the DateTime at which it is applied. It stands for `now()`.
pub const NOW_COLUMN: ColumnId = PARTITION_ID_COLUMN - 1;
/// In the assignments of a [`RollUp`], the result of its first aggregate. Those of the others follow.
pub const FIRST_RESULT_COLUMN: ColumnId = 1 << 30;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Ttl {
    /// In the order in which they apply: deletions, then roll-ups, then columns. Never empty.
    pub rules: Vec<TtlRule>,
    /// No part is rewritten only to delete some of its rows.
    pub only_drop_parts: bool,
    /// MATERIALIZE TTL notes the parts' deadlines, and leaves the expiry to the background.
    pub recalculate_only: bool,
    /// How long a part that has been rewritten is left alone before it is rewritten for the TTL's sake.
    pub merge_timeout_seconds: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TtlRule {
    /// Unique among all tables, and kept for as long as the rule picks the same rows at the same times.
    pub id: String,
    /// The deadline as SQL, for listings.
    pub text: String,
    /// A DateTime64 of whole seconds. A row has expired once the clock has reached it, unless it is zero.
    pub deadline: Expr,
    /// The rule is only for the rows in which this holds.
    pub filter: Option<Expr>,
    pub action: TtlAction,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum TtlAction {
    Delete,
    RollUp(RollUp),
    /// The column takes its default.
    Reset(ColumnId),
}

/// Expired rows that are equal in the first members of the sorting key become one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RollUp {
    pub key_len: usize,
    pub aggregates: Vec<AggregateCall>,
    /// Over the group's first row and the aggregates' results. Any other column keeps the first row's value.
    pub assignments: Vec<(ColumnId, Expr)>,
}

/// When the rows of one part expire under one rule, in seconds since 1970. Parts and logs store it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Deadlines {
    /// The id of the rule.
    pub rule: String,
    /// The earliest and the latest, if the rule is for any row.
    pub range: Option<(i64, i64)>,
    /// The earliest among the rows that the rule has not been applied to.
    pub next: Option<i64>,
    /// Whether every row has a deadline.
    pub is_for_all_rows: bool,
}

impl Ttl {
    /// Whether the rules delete every row of a part, which then need not be read.
    pub fn deletes_whole(&self, noted: &[Deadlines], now: i64) -> bool {
        let deleting = self.rules.iter().filter(|rule| rule.action == TtlAction::Delete);
        deleting
            .filter_map(|rule| rule.find(noted))
            .any(|deadlines| deadlines.is_for_all_rows && deadlines.range.is_some_and(|(_, latest)| latest <= now))
    }

    /// Whether a roll-up sets a column that `expr` reads.
    pub fn changes(&self, expr: &Expr) -> bool {
        let columns = expr.columns();
        self.rules.iter().any(|rule| match &rule.action {
            TtlAction::RollUp(roll_up) => roll_up.assignments.iter().any(|(id, _)| columns.contains(id)),
            TtlAction::Delete | TtlAction::Reset(_) => false,
        })
    }
}

impl TtlRule {
    /// Its own among a part's deadlines. A part has none for a rule that is newer than it.
    pub fn find<'a>(&self, noted: &'a [Deadlines]) -> Option<&'a Deadlines> {
        noted.iter().find(|deadlines| deadlines.rule == self.id)
    }

    /// The columns that say whether a row has expired.
    pub fn deciding_columns(&self) -> Vec<ColumnId> {
        self.filter.iter().chain([&self.deadline]).flat_map(Expr::columns).collect()
    }

    /// If it does, a part's deadlines hold only for the moment at which they were computed.
    pub fn reads_clock(&self) -> bool {
        self.deciding_columns().contains(&NOW_COLUMN)
    }

    pub fn rolls_up(&self) -> bool {
        matches!(self.action, TtlAction::RollUp(_))
    }
}
