//! One merge or mutation, and the computing of its part.

use std::sync::Arc;

use tally_cluster::UniqueId;
use tally_exec::QueryContext;
use tally_plan::{MergeRule, TableSchema, Ttl, TtlRule};
use tally_storage::{Cleanup, Purpose, Source};
use tally_types::Result;

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::merges::expiry::{Spared, has_wholly_expired, without_rewrite};
use crate::parts::builder::Built;
use crate::parts::live::HeldPart;
use crate::state::{Contents, Mutation, Rewrite, ShardState, TableState};

/// One new part to be made from some neighbours.
pub(super) struct Job {
    pub schema: Arc<TableSchema>,
    pub parts: Vec<HeldPart>,
    /// The parts whose rows say how far a CollapsingMergeTree's may collapse, if they are to be read.
    pub others: Option<Vec<HeldPart>>,
    /// Those that it writes.
    pub mutations: Vec<Arc<Mutation>>,
    pub kind: Kind,
    pub cleanup: Cleanup,
    pub ctx: Arc<QueryContext>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Merge,
    Mutation,
    Optimize,
    /// A merge, mostly of one part, for the sake of a TTL.
    Expiry,
}

impl Job {
    pub fn sources(&self) -> Vec<UniqueId> {
        self.parts.iter().map(|part| part.local.id).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.entry.data.bytes).sum()
    }

    /// Whether the shard would still take its result.
    pub fn is_wanted(&self, state: &ShardState) -> bool {
        let Some(table) = state.tables.get(&self.schema.id) else { return false };
        let TableState { contents, merges_allowed, .. } = table;
        let has_part = |held: &HeldPart| contents.parts.iter().any(|part| part.data.id == held.local.id);
        let has_mutation = |own: &Arc<Mutation>| contents.mutations.iter().any(|mutation| mutation.id == own.id);
        (*merges_allowed || self.kind == Kind::Optimize)
            && self.parts.iter().all(has_part)
            && self.mutations.iter().all(has_mutation)
            && !self.misses_a_mutation(contents)
            && !self.misses_a_change_of_ttl(table)
    }

    /// Whether it may fold, expire or deduplicate rows.
    pub fn folds_rows(&self) -> bool {
        (self.kind != Kind::Mutation && self.schema.merge_rule != MergeRule::KeepAll)
            || self.cleanup.expiry.is_some()
            || self.cleanup.deduplicate_by.is_some()
    }

    /// Once an ALTER or SYSTEM STOP TTL MERGES has been answered, no row may expire by the earlier rules.
    pub fn misses_a_change_of_ttl(&self, table: &TableState) -> bool {
        let is_stopped = table.is_ttl_stopped && self.kind != Kind::Mutation;
        self.cleanup.expiry.is_some() && (is_stopped || table.schema.ttl != self.schema.ttl)
    }

    /// Reads show a mutation that began after this job on the rows as they are now. On folded rows it would give
    /// another answer: `UPDATE a = a + 1` adds one for each row.
    pub fn misses_a_mutation(&self, contents: &Contents) -> bool {
        let is_missed = |mutation: &Arc<Mutation>| {
            self.parts.iter().any(|part| mutation.is_due_in(&part.entry))
                && !self.mutations.iter().any(|own| own.id == mutation.id)
        };
        self.folds_rows() && contents.mutations.iter().any(is_missed)
    }
}

/// The first of a job's mutations that cannot be applied to its part. Blocks.
pub(super) fn first_failing(job: &Job) -> Result<Option<Arc<Mutation>>> {
    let [part] = job.parts.as_slice() else { return Ok(None) };
    let mut source = part.source()?;
    let mut tried = Contents::default();
    for mutation in &job.mutations {
        tried.mutations.push(mutation.clone());
        source.pending = tried.due_commands(&part.entry);
        if tally_storage::check_mutation(&job.schema, &source, true, &job.ctx).is_err() {
            // A job that was cancelled meanwhile has shown nothing.
            return job.ctx.check().map(|()| Some(mutation.clone()));
        }
    }
    Ok(None)
}

/// The new part, or why there is none. Blocks.
pub(super) fn build(config: &NodeConfig, folder: &Folder, job: &Job) -> Result<Result<Built, Spared>> {
    let no_rows = Spared { result: Rewrite::NoRows, deadlines: None };
    if has_wholly_expired(job) {
        return Ok(Err(no_rows));
    }

    let open = |parts: &[HeldPart]| parts.iter().map(HeldPart::source).collect::<Result<Vec<Source>>>();
    let sources = open(&job.parts)?;
    if let (Kind::Mutation | Kind::Expiry, [part], [source]) = (job.kind, job.parts.as_slice(), sources.as_slice())
        && !tally_storage::check_mutation(&job.schema, source, false, &job.ctx)?
        && let Some(spared) = without_rewrite(job, part, source)?
    {
        return Ok(Err(spared));
    }

    let others = job.others.as_deref().map(open).transpose()?;
    let purpose = match job.kind {
        Kind::Mutation => Purpose::Mutation,
        Kind::Merge | Kind::Expiry => Purpose::Merge { others: others.as_deref() },
        Kind::Optimize => Purpose::Optimize { others: others.as_deref() },
    };

    folder.check_space(config, job.bytes())?;
    let draft = folder.unmade_draft();
    if !tally_storage::rewrite_with(&job.schema, &sources, purpose, &job.cleanup, draft.path(), &job.ctx)? {
        return Ok(Err(no_rows));
    }

    // A roll-up may give a row a key that belongs to another shard.
    let rolls_up = job.cleanup.expiry.iter().flat_map(|expiry| &expiry.rules).any(TtlRule::rolls_up);
    let sets_key = |ttl: &Ttl| job.schema.placement_key().iter().any(|member| ttl.changes(member));
    let misplaces_rows = rolls_up && job.schema.ttl.as_deref().is_some_and(sets_key);
    let placed = |part: &HeldPart| part.entry.data.placed_over.filter(|_| !misplaces_rows);
    let placed_over =
        job.parts.first().and_then(placed).filter(|&first| job.parts.iter().all(|part| placed(part) == Some(first)));
    Ok(Ok(Built { draft, table: job.schema.id, placed_over }))
}
