//! Query plans: trees of operators over positional columns.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_types::sort::SortOrder;
use tally_types::{AggregateSignature, Block, DataType, Settings};

use crate::{ColumnId, Expr, Fill, ProjectionRead, TableSchema, Window};

/// An operator and its inputs. A totals row travels beside the rows: `Project` and `Join` transform it, `Aggregate`
/// replaces it, and the rest pass it on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Plan {
    /// The rows of a stored table: on one shard under a `Gather`, and of the whole table before the split.
    Scan(Scan),
    /// Rows known at planning time: VALUES, a temporary, external or system table.
    Values {
        types: Vec<DataType>,
        blocks: Vec<Block>,
    },
    /// One UInt64 column counting up from `start`, without end if there is no `count`.
    Numbers {
        start: u64,
        count: Option<u64>,
    },
    /// Rows that the host of the plan supplies under an id: a shipped table, or a file being read.
    Input {
        id: u32,
        types: Vec<DataType>,
    },
    /// Runs `fragment` on each of the shards, and gives all their rows.
    Gather(Gather),
    /// Keeps the rows where the predicate, a number, is neither zero nor NULL.
    Filter {
        input: Box<Plan>,
        predicate: Expr,
    },
    Project {
        input: Box<Plan>,
        exprs: Vec<Expr>,
    },
    /// Gives the input's columns and then one element column for each of `arrays`, which unfold in step.
    /// With `left`, empty arrays give one row of defaults.
    ArrayJoin {
        input: Box<Plan>,
        arrays: Vec<Expr>,
        left: bool,
    },
    Aggregate(Aggregate),
    Join(Join),
    /// With a `limit`, only that many first rows are needed. With `merge_only`, each stream of the input is sorted.
    Sort {
        input: Box<Plan>,
        keys: Vec<SortKey>,
        limit: Option<u64>,
        merge_only: bool,
    },
    /// Keeps the first row for each value of the `keys` columns.
    Distinct {
        input: Box<Plan>,
        keys: Vec<usize>,
    },
    LimitBy {
        input: Box<Plan>,
        keys: Vec<usize>,
        offset: u64,
        limit: u64,
    },
    /// Rows that tie with the last one on the `ties` columns are also kept.
    Limit {
        input: Box<Plan>,
        offset: u64,
        limit: Option<u64>,
        ties: Vec<usize>,
    },
    /// Ends a FINAL whose equal keys lie on several shards. Its input is one stream of the columns of `layout` and then
    /// the key, sorted by that key.
    Fold {
        input: Box<Plan>,
        table: Arc<TableSchema>,
        layout: Vec<ColumnId>,
    },
    Recursive(Recursive),
    /// UNION ALL of one or more inputs of the same types.
    Union {
        inputs: Vec<Plan>,
    },
    /// Runs its input under other settings, for a subquery with its own SETTINGS clause.
    WithSettings {
        input: Box<Plan>,
        settings: Arc<Settings>,
    },
    Window(Window),
    Fill(Fill),
    ProjectionRead(ProjectionRead),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scan {
    /// The table as the planner saw it. Rows come back in these types, whatever a part stores.
    pub table: Arc<TableSchema>,
    /// The output, by id. May be empty, and may name virtual columns.
    pub columns: Vec<ColumnId>,
    /// Over column ids; applied before FINAL folds rows. PREWHERE and SAMPLE go here.
    pub prewhere: Option<Expr>,
    /// Over column ids; applied exactly, after FINAL. Both filters also choose the parts and granules to read.
    pub filter: Option<Expr>,
    pub is_final: bool,
    /// The one shard to read, counted from 1.
    pub shard: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gather {
    pub fragment: Box<Plan>,
    /// Counted from 1.
    pub shards: Vec<u32>,
    /// Plans that run once where the `Gather` does. Their rows go with the fragment, as the `Input` of that id.
    pub shipped: Vec<(u32, Plan)>,
}

/// Gives the rows of `anchor`, and then those of `step` over the rows that came last, until there are none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Recursive {
    pub anchor: Box<Plan>,
    pub step: Box<Plan>,
    /// The id of the `Input` by which `step` reads those rows.
    pub working_table: u32,
    /// Only that many first rows are needed.
    pub limit: Option<u64>,
}

/// Gives the keys and then the aggregates' results.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Aggregate {
    pub input: Box<Plan>,
    pub keys: Vec<Expr>,
    pub calls: Vec<AggregateCall>,
    pub stage: AggregateStage,
    /// For ROLLUP, CUBE and GROUPING SETS: the keys that each set keeps, the others taking their type's default.
    /// When there are any, a last UInt64 output column gives the number of the row's set.
    pub grouping_sets: Vec<Vec<usize>>,
    /// Whether a set without keys has its row even if no row comes: so in GROUPING SETS, but not in ROLLUP or CUBE.
    #[serde(default)]
    pub empty_set_has_row: bool,
    /// Over the output. It is here, and no `Filter`, because `totals_mode` depends on it.
    pub having: Option<Expr>,
    pub with_totals: bool,
    /// The keys that only `group_by_use_nulls` made Nullable. In the totals they keep their own type's default.
    #[serde(default)]
    pub keys_made_nullable: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AggregateStage {
    /// Rows in, results out.
    Whole,
    /// Rows in; out come keys and states, bucket by bucket, in one stream whose layout only `Merge` reads.
    /// The layout depends on `grouping_sets` and `with_totals`, which must be the `Merge`'s.
    Partial,
    /// One stream in from each `Partial`, results out. `keys` and `calls` are the `Partial`'s, and give only types.
    Merge,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AggregateCall {
    /// Its argument types are those of `args`.
    pub signature: AggregateSignature,
    pub args: Vec<Expr>,
    pub result_type: DataType,
}

/// A hash join that holds `right` in memory. Gives the left columns and then the right ones.
///
/// A side without a match takes its types' defaults: for `join_use_nulls`, make that input's columns Nullable.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Join {
    pub left: Box<Plan>,
    pub right: Box<Plan>,
    pub kind: JoinKind,
    pub strictness: Strictness,
    /// With none, every pair of rows is a candidate.
    pub keys: Vec<JoinKey>,
    /// The rest of the ON condition, over the output's columns.
    pub residual: Option<Expr>,
    /// Each shard joins with its own rows of `right`.
    pub per_shard: bool,
}

/// Two expressions of one type, or its Nullable twin, each over its own side.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct JoinKey {
    pub left: Expr,
    pub right: Expr,
    /// NULL matches NULL.
    pub null_is_value: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Strictness {
    All,
    /// Each left row takes only the first right row that matches.
    Any,
    /// ANY as ClickHouse has it without `any_join_distinct_right_table_keys`: each right row is also used at most once
    /// in an inner join, and exactly once in a right join.
    AnyOnce,
    /// The rows of the side that `kind` names which have a match, once each.
    Semi,
    /// The rows of that side which have none.
    Anti,
    /// The last key is not matched: each left row takes the right row in which it is nearest.
    Asof(Nearest),
}

/// Where an ASOF join looks for the right row's time, from the left row's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nearest {
    pub is_later: bool,
    pub may_equal: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SortKey {
    pub column: usize,
    pub order: SortOrder,
    /// An ICU locale.
    pub collation: Option<String>,
}

impl Plan {
    /// The types of the output columns. Those of a `Partial` aggregate are private to it, and not listed.
    pub fn types(&self) -> Vec<DataType> {
        let of = |exprs: &[Expr]| exprs.iter().map(|expr| expr.data_type.clone()).collect::<Vec<_>>();
        match self {
            Plan::Scan(scan) => scan.columns.iter().map(|&id| scan.table.type_of(id)).collect(),
            Plan::Values { types, .. } | Plan::Input { types, .. } => types.clone(),
            Plan::Numbers { .. } => vec![DataType::UInt64],
            Plan::Gather(gather) => gather.fragment.types(),
            Plan::Project { exprs, .. } => of(exprs),
            Plan::ArrayJoin { input, arrays, .. } => {
                input.types().into_iter().chain(arrays.iter().filter_map(|array| array.data_type.element())).collect()
            }
            Plan::Aggregate(aggregate) if aggregate.stage == AggregateStage::Partial => Vec::new(),
            Plan::Aggregate(aggregate) => {
                let results = aggregate.calls.iter().map(|call| call.result_type.clone());
                let set_number = (!aggregate.grouping_sets.is_empty()).then_some(DataType::UInt64);
                of(&aggregate.keys).into_iter().chain(results).chain(set_number).collect()
            }
            Plan::ProjectionRead(read) => read.types(),
            Plan::Join(join) => [join.left.types(), join.right.types()].concat(),
            Plan::Window(window) => window
                .input
                .types()
                .into_iter()
                .chain(window.calls.iter().map(|call| call.result_type.clone()))
                .collect(),
            _ => self.inputs().first().map_or_else(Vec::new, |input| input.types()),
        }
    }

    /// A reference to each output column.
    pub fn columns(&self) -> Vec<Expr> {
        self.types().into_iter().enumerate().map(|(position, data_type)| Expr::column(position, data_type)).collect()
    }

    /// The operators whose rows this one reads in the same process.
    pub fn inputs(&self) -> Vec<&Plan> {
        match self {
            Plan::Scan(_) | Plan::Values { .. } | Plan::Numbers { .. } | Plan::Input { .. } | Plan::Gather(_) => vec![],
            Plan::Filter { input, .. }
            | Plan::Project { input, .. }
            | Plan::ArrayJoin { input, .. }
            | Plan::Aggregate(Aggregate { input, .. })
            | Plan::Sort { input, .. }
            | Plan::Window(Window { input, .. })
            | Plan::Fill(Fill { input, .. })
            | Plan::ProjectionRead(ProjectionRead { input, .. })
            | Plan::Distinct { input, .. }
            | Plan::LimitBy { input, .. }
            | Plan::Limit { input, .. }
            | Plan::Fold { input, .. }
            | Plan::WithSettings { input, .. } => vec![input],
            Plan::Join(join) => vec![&join.left, &join.right],
            Plan::Recursive(recursive) => vec![&recursive.anchor, &recursive.step],
            Plan::Union { inputs } => inputs.iter().collect(),
        }
    }

    pub fn inputs_mut(&mut self) -> Vec<&mut Plan> {
        match self {
            Plan::Scan(_) | Plan::Values { .. } | Plan::Numbers { .. } | Plan::Input { .. } | Plan::Gather(_) => vec![],
            Plan::Filter { input, .. }
            | Plan::Project { input, .. }
            | Plan::ArrayJoin { input, .. }
            | Plan::Aggregate(Aggregate { input, .. })
            | Plan::Sort { input, .. }
            | Plan::Window(Window { input, .. })
            | Plan::Fill(Fill { input, .. })
            | Plan::ProjectionRead(ProjectionRead { input, .. })
            | Plan::Distinct { input, .. }
            | Plan::LimitBy { input, .. }
            | Plan::Limit { input, .. }
            | Plan::Fold { input, .. }
            | Plan::WithSettings { input, .. } => vec![input],
            Plan::Join(join) => vec![&mut join.left, &mut join.right],
            Plan::Recursive(recursive) => vec![&mut recursive.anchor, &mut recursive.step],
            Plan::Union { inputs } => inputs.iter_mut().collect(),
        }
    }

    /// The expressions that this operator itself evaluates.
    pub fn exprs_mut(&mut self) -> Vec<&mut Expr> {
        match self {
            Plan::Scan(scan) => scan.prewhere.iter_mut().chain(&mut scan.filter).collect(),
            Plan::Filter { predicate, .. } => vec![predicate],
            Plan::Project { exprs, .. } | Plan::ArrayJoin { arrays: exprs, .. } => exprs.iter_mut().collect(),
            Plan::Aggregate(Aggregate { stage: AggregateStage::Merge, having, .. }) => having.iter_mut().collect(),
            Plan::Aggregate(Aggregate { keys, calls, having, .. }) => {
                keys.iter_mut().chain(calls.iter_mut().flat_map(|call| &mut call.args)).chain(having).collect()
            }
            Plan::Join(Join { keys, residual, .. }) => {
                keys.iter_mut().flat_map(|key| [&mut key.left, &mut key.right]).chain(residual).collect()
            }
            Plan::ProjectionRead(read) => read.exprs_mut(),
            Plan::Fill(fill) => fill.interpolate.iter_mut().map(|(_, value)| value).collect(),
            _ => vec![],
        }
    }

    pub fn filter(self, predicate: Expr) -> Plan {
        Plan::Filter { input: Box::new(self), predicate }
    }

    pub fn project(self, exprs: Vec<Expr>) -> Plan {
        Plan::Project { input: Box::new(self), exprs }
    }
}

/// No columns and no rows, so that a rewrite can `std::mem::take` a subtree.
impl Default for Plan {
    fn default() -> Self {
        Plan::Values { types: Vec::new(), blocks: Vec::new() }
    }
}
