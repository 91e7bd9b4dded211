//! One merge or mutation, and the computing of its part.

use std::sync::Arc;

use tally_cluster::UniqueId;
use tally_exec::QueryContext;
use tally_plan::{MergeRule, TableSchema};
use tally_storage::{Purpose, Source};
use tally_types::Result;

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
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
    pub ctx: Arc<QueryContext>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Merge,
    Mutation,
    Optimize,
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
        let Some(TableState { contents, merges_allowed, .. }) = state.tables.get(&self.schema.id) else { return false };
        let has_part = |held: &HeldPart| contents.parts.iter().any(|part| part.data.id == held.local.id);
        let has_mutation = |own: &Arc<Mutation>| contents.mutations.iter().any(|mutation| mutation.id == own.id);
        (*merges_allowed || self.kind == Kind::Optimize)
            && self.parts.iter().all(has_part)
            && self.mutations.iter().all(has_mutation)
            && !self.misses_a_mutation(contents)
    }

    pub fn folds_rows(&self) -> bool {
        self.kind != Kind::Mutation && self.schema.merge_rule != MergeRule::KeepAll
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
pub(super) fn build(config: &NodeConfig, folder: &Folder, job: &Job) -> Result<Result<Built, Rewrite>> {
    let open = |parts: &[HeldPart]| parts.iter().map(HeldPart::source).collect::<Result<Vec<Source>>>();
    let sources = open(&job.parts)?;
    if let (Kind::Mutation, [source]) = (job.kind, sources.as_slice())
        && !tally_storage::check_mutation(&job.schema, source, false, &job.ctx)?
    {
        return Ok(Err(Rewrite::Untouched));
    }

    let others = job.others.as_deref().map(open).transpose()?;
    let purpose = match job.kind {
        Kind::Mutation => Purpose::Mutation,
        Kind::Merge => Purpose::Merge { others: others.as_deref() },
        Kind::Optimize => Purpose::Optimize { others: others.as_deref() },
    };

    folder.check_space(config, job.bytes())?;
    let draft = folder.unmade_draft();
    if !tally_storage::rewrite(&job.schema, &sources, purpose, draft.path(), &job.ctx)? {
        return Ok(Err(Rewrite::NoRows));
    }

    let placed = |part: &HeldPart| part.entry.data.placed_over;
    let placed_over =
        job.parts.first().and_then(placed).filter(|&first| job.parts.iter().all(|part| placed(part) == Some(first)));
    Ok(Ok(Built { draft, table: job.schema.id, placed_over }))
}
