//! Skip indexes.
//!
//! A part is cut into *segments* of a few granules, and for each [`Summary`] of its table it stores a *note* on each
//! segment: a range, a set of rows or a Bloom filter. The notes lie between the row groups of the data file, so they
//! are checked, copied and backed up with it, and other readers pass over them.
//!
//! A note may only rule rows out. Wherever one is missing, or cannot judge a filter, the granules are read.

mod bloom;
mod final_overlap;
mod judge;
mod notes;
mod probes;
mod skipping;
mod terms;

use std::collections::BTreeMap;

pub(crate) use notes::NoteWriter;
use serde::{Deserialize, Serialize};
pub use skipping::IndexUse;
pub(crate) use skipping::Skipping;
use tally_plan::{IndexChange, MutationCommand, Summary, TableSchema};
use tally_types::Result;

use crate::Source;
use crate::index::Index;
use crate::part::Span;

/// Where a part has the notes of one summary.
#[derive(Serialize, Deserialize)]
pub struct StoredSummary {
    summary: Summary,
    /// They cover the part's granules, in order.
    segments: Vec<Segment>,
}

/// Its number of granules, and its note if one could be made.
#[derive(Serialize, Deserialize)]
struct Segment(u32, Option<Span>);

impl StoredSummary {
    fn bytes(&self) -> u64 {
        self.segments.iter().filter_map(|Segment(_, note)| *note).map(|Span(_, length, _)| length).sum()
    }
}

/// A part's notes for a summary, if it has them and today's functions would make the same.
fn stored<'a>(index: &'a Index, summary: &Summary) -> Option<&'a StoredSummary> {
    let found = index.summaries.iter().find(|stored| stored.summary == *summary)?;
    summary.exprs.iter().all(|expr| index.agrees_on(expr)).then_some(found)
}

/// For each index that a part's pending mutations name, whether they leave it materialized.
fn wanted_indexes(source: &Source) -> BTreeMap<&str, bool> {
    let mut wanted = BTreeMap::new();
    for command in &source.pending {
        let MutationCommand::Assume { indexes, .. } = command else { continue };
        for change in indexes {
            match change {
                IndexChange::Materialize(name) => wanted.insert(name.as_str(), true),
                IndexChange::Clear(name) => wanted.insert(name.as_str(), false),
                IndexChange::MaterializeProjection(_) | IndexChange::ClearProjection(_) => continue,
            };
        }
    }
    wanted
}

/// Whether a pending MATERIALIZE INDEX or CLEAR INDEX finds the part other than it wants it.
pub(crate) fn needs_rewrite(schema: &TableSchema, source: &Source) -> Result<bool> {
    let wanted = wanted_indexes(source);
    for index in &schema.skip_indexes {
        let Some(&is_wanted) = wanted.get(index.name.as_str()) else { continue };
        for summary in &index.summaries {
            if stored(source.part.index()?, summary).is_some() != is_wanted {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The schema in which to rewrite these parts: without the indexes that are being cleared.
pub(crate) fn without_cleared(schema: &TableSchema, sources: &[Source]) -> TableSchema {
    let mut schema = schema.clone();
    for source in sources {
        let wanted = wanted_indexes(source);
        schema.skip_indexes.retain(|index| wanted.get(index.name.as_str()) != Some(&false));
    }
    schema
}
