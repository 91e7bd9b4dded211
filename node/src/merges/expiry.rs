//! Which parts a TTL is due in, and which of its rules a job applies.
//!
//! The log has each part's deadlines, so choosing reads no part. Expired rows go by an ordinary replacement of parts:
//! the leader alone looks at a clock, and replicas cannot disagree.

use std::sync::Arc;

use tally_plan::{Deadlines, MergeRule, MutationCommand, TableSchema, Ttl, TtlAction, TtlRule};
use tally_storage::{Expiry, Source};
use tally_types::Result;

use crate::merges::job::{Job, Kind};
use crate::parts::live::HeldPart;
use crate::state::{FRESH_MS, Mutation, PartEntry, Rewrite, TableState};

/// A table's TTL at one moment.
#[derive(Clone, Copy)]
pub(super) struct TtlAt<'a> {
    table: &'a TableState,
    ttl: &'a Ttl,
    /// By the [expiry clock](super::expiry_clock), in seconds.
    now: i64,
}

/// Whether it is a MATERIALIZE TTL.
pub(super) fn materializes_ttl(mutation: &Arc<Mutation>) -> bool {
    mutation.commands.iter().any(|(command, _)| command.applies_ttl())
}

/// A row that a newer part replaces must not be added to a sum, so such a table rolls up only whole partitions.
fn rolls_up_whole_partitions(schema: &TableSchema) -> bool {
    matches!(schema.merge_rule, MergeRule::Replacing { .. })
}

impl<'a> TtlAt<'a> {
    /// Nothing if the table has no TTL, or the time is not known.
    pub fn new(table: &'a TableState, now: Option<i64>) -> Option<Self> {
        Some(TtlAt { table, ttl: table.schema.ttl.as_deref()?, now: now? })
    }

    /// The parts of one partition to expire next: one, or all if they must roll up together.
    pub fn choose<'p>(
        &self,
        parts: &'p [&'p Arc<PartEntry>],
        is_free: &dyn Fn(&PartEntry) -> bool,
        log_ms: u64,
        largest_bytes: u64,
    ) -> Option<&'p [&'p Arc<PartEntry>]> {
        let age_ms = |part: &PartEntry| log_ms.saturating_sub(part.created_ms);
        let timeout_ms = self.ttl.merge_timeout_seconds.saturating_mul(1000).max(FRESH_MS);
        let has_rested = |part: &PartEntry| age_ms(part) >= if part.level == 0 { FRESH_MS } else { timeout_ms };
        let may_rewrite = |run: &[&Arc<PartEntry>]| {
            has_rested(run[0])
                && run.iter().all(|part| is_free(part))
                && run.iter().map(|part| part.data.bytes).sum::<u64>() <= largest_bytes
        };

        for (index, part) in parts.iter().enumerate() {
            let alone = &parts[index..=index];
            if self.ttl.deletes_whole(&part.data.deadlines, self.now) && age_ms(part) >= FRESH_MS && is_free(part) {
                return Some(alone);
            }

            for rule in self.ttl.rules.iter().filter(|rule| self.is_due(rule, part)) {
                let run = if rule.rolls_up() && rolls_up_whole_partitions(&self.table.schema) { parts } else { alone };
                if may_rewrite(run) {
                    return Some(run);
                }
            }
        }
        None
    }

    /// Whether a part is worth a job for one rule's sake.
    fn is_due(&self, rule: &TtlRule, part: &PartEntry) -> bool {
        match rule.find(&part.data.deadlines) {
            Some(_) if self.ttl.only_drop_parts && rule.action == TtlAction::Delete => false,
            Some(deadlines) => deadlines.next.is_some_and(|next| next <= self.now),
            // A part that was there before the rule waits for MATERIALIZE TTL, or for a merge.
            None => rule.reads_clock() || part.created_ms >= self.table.ttl_changed_ms,
        }
    }

    /// The rules that a job on these parts applies.
    pub fn for_job(&self, kind: Kind, parts: &[HeldPart]) -> Expiry {
        let partition = parts.first().map(|part| &part.entry.data.partition_id);
        let in_partition = self.table.contents.parts.iter().filter(|part| Some(&part.data.partition_id) == partition);
        let folds_whole_partition = kind != Kind::Mutation && in_partition.count() == parts.len();
        let may_roll_up = folds_whole_partition || !rolls_up_whole_partitions(&self.table.schema);

        let is_applied = |rule: &&TtlRule| match rule.action {
            _ if kind == Kind::Mutation && self.ttl.recalculate_only => false,
            TtlAction::Delete => !(self.ttl.only_drop_parts && matches!(kind, Kind::Mutation | Kind::Expiry)),
            // A roll-up costs a sort, which is spared if no row can have expired.
            TtlAction::RollUp(_) => may_roll_up && parts.iter().any(|part| self.may_have_expired_rows(rule, part)),
            TtlAction::Reset(_) => true,
        };
        Expiry { rules: self.ttl.rules.iter().filter(is_applied).cloned().collect(), now: self.now }
    }

    fn may_have_expired_rows(&self, rule: &TtlRule, part: &HeldPart) -> bool {
        let noted = rule.find(&part.entry.data.deadlines).filter(|_| !changes_rows(part));
        noted.is_none_or(|deadlines| deadlines.range.is_some_and(|(earliest, _)| earliest <= self.now))
    }
}

/// Whether a pending mutation may change a part's rows, and so their deadlines.
fn changes_rows(part: &HeldPart) -> bool {
    part.due.iter().any(|command| !matches!(command, MutationCommand::Assume { .. }))
}

/// Whether the log alone shows that nothing is left of a job's parts.
pub(super) fn has_wholly_expired(job: &Job) -> bool {
    let (Some(ttl), Some(expiry)) = (&job.schema.ttl, &job.cleanup.expiry) else { return false };
    job.parts.iter().all(|part| !changes_rows(part) && ttl.deletes_whole(&part.entry.data.deadlines, expiry.now))
}

/// For a job on one part that no mutation changes: its result, if the part need not be rewritten. Blocks.
pub(super) fn without_rewrite(job: &Job, part: &HeldPart, source: &Source) -> Result<Option<Spared>> {
    let (Some(ttl), Some(expiry)) = (&job.schema.ttl, &job.cleanup.expiry) else {
        return Ok(Some(Spared { result: Rewrite::Untouched, deadlines: None }));
    };

    let mut noted = Vec::new();
    let mut lasting = Vec::new();
    let mut needs_rewrite = false;
    for rule in &ttl.rules {
        let deadlines = match rule.find(&part.entry.data.deadlines) {
            Some(known) => known.clone(),
            None => tally_storage::survey(&job.schema, source, rule, expiry.now, &job.ctx)?,
        };
        let is_applied = expiry.rules.iter().any(|applied| applied.id == rule.id);
        needs_rewrite |= is_applied && deadlines.next.is_some_and(|next| next <= expiry.now);
        if !rule.reads_clock() {
            needs_rewrite |= !tally_storage::stores_deciding_columns(&job.schema, source, rule);
            lasting.push(deadlines.clone());
        }
        noted.push(deadlines);
    }

    if ttl.deletes_whole(&noted, expiry.now) {
        return Ok(Some(Spared { result: Rewrite::NoRows, deadlines: None }));
    }
    Ok((!needs_rewrite).then_some(Spared { result: Rewrite::Untouched, deadlines: Some(lasting) }))
}

/// The result of a job that wrote no part.
pub(super) struct Spared {
    pub result: Rewrite,
    /// Those of a part that stays, if they were looked at.
    pub deadlines: Option<Vec<Deadlines>>,
}
