//! Noting when a part's rows expire, so that nobody has to read them to find out.

use std::sync::Arc;

use tally_exec::{Evaluator, QueryContext};
use tally_plan::{Deadlines, TableSchema, TtlAction, TtlRule};
use tally_types::{Block, Result, Settings};

use super::{Expiry, deadlines_of, deciding_exprs};
use crate::Source;
use crate::rows::{Formula, Rows};
use crate::scan::{BATCH_ROWS, batches};
use crate::write::{column_ids, evaluator};

/// Gathers the deadlines of one rule from the rows of a new part.
pub(crate) struct DeadlineWriter {
    deciding: Evaluator,
    deadlines: Deadlines,
    /// The rule has just been applied to the rows that expired up to this time.
    applied_until: i64,
}

impl DeadlineWriter {
    /// One for each rule whose deadlines last.
    pub fn all(schema: &TableSchema) -> Result<Vec<DeadlineWriter>> {
        let mut writers = Vec::new();
        for rule in schema.ttl.iter().flat_map(|ttl| &ttl.rules).filter(|rule| !rule.reads_clock()) {
            let deciding = evaluator(&deciding_exprs(rule, 0), &column_ids(schema))?;
            writers.push(DeadlineWriter { deciding, deadlines: of_no_rows(rule), applied_until: i64::MIN });
        }
        Ok(writers)
    }

    /// Rolled-up and reset rows stay expired, and must not make their part due again.
    pub fn note_applied(&mut self, expiry: &Expiry) {
        if expiry.rules.iter().any(|rule| rule.id == self.deadlines.rule && rule.action != TtlAction::Delete) {
            self.applied_until = expiry.now;
        }
    }

    /// Takes blocks that begin with the table's columns.
    pub fn push(&mut self, block: &Block) -> Result<()> {
        add(&mut self.deadlines, &deadlines_of(&self.deciding.evaluate(block)?)?, self.applied_until);
        Ok(())
    }

    pub fn finish(self) -> Deadlines {
        self.deadlines
    }
}

fn of_no_rows(rule: &TtlRule) -> Deadlines {
    Deadlines { rule: rule.id.clone(), range: None, next: None, is_for_all_rows: true }
}

fn add(noted: &mut Deadlines, deadlines: &[i64], applied_until: i64) {
    for &deadline in deadlines {
        if deadline == 0 {
            noted.is_for_all_rows = false;
            continue;
        }

        let (earliest, latest) = noted.range.get_or_insert((deadline, deadline));
        *earliest = deadline.min(*earliest);
        *latest = deadline.max(*latest);
        if deadline > applied_until && noted.next.is_none_or(|next| deadline < next) {
            noted.next = Some(deadline);
        }
    }
}

/// Computes a stored part's deadlines under one rule, reading only the columns that decide them.
pub fn survey(
    schema: &Arc<TableSchema>,
    source: &Source,
    rule: &TtlRule,
    now: i64,
    ctx: &QueryContext,
) -> Result<Deadlines> {
    let mut deciding = Formula::new(&deciding_exprs(rule, now), &Settings::default())?;
    let mut noted = of_no_rows(rule);
    let mut rows = Rows::new(source, schema)?;
    for batch in batches(source, None, BATCH_ROWS)? {
        ctx.check()?;
        rows.seek(batch.group, batch.granules)?;
        if !rows.is_empty() {
            add(&mut noted, &deadlines_of(&rows.evaluate(&mut deciding)?.columns)?, i64::MIN);
        }
    }
    Ok(noted)
}

/// A part that lacks a column computes its default, which may change. Its deadlines would then be wrong.
pub fn stores_deciding_columns(schema: &TableSchema, source: &Source, rule: &TtlRule) -> bool {
    rule.deciding_columns().into_iter().all(|id| schema.column(id).is_none() || source.part.find(id).is_some())
}
