//! Narrowing a scan's granules by its table's skip indexes.

use std::collections::BTreeSet;

use tally_functions::{Predicate, Tokenizer};
use tally_plan::{ColumnId, Expr, MergeRule, MutationCommand, Placement, Scan, Summary, SummaryKind};
use tally_types::{DataType, Result, Settings, bail};

use super::judge::Judge;
use super::probes::probes;
use super::{Segment, final_overlap, stored};
use crate::Source;
use crate::fold::{final_key, follows_from};
use crate::hints::hints;
use crate::scan::folds;

/// What one skip index does for a scan.
#[derive(Clone, Debug, PartialEq)]
pub struct IndexUse {
    pub name: String,
    /// The size of its notes in all the parts.
    pub bytes: u64,
    /// Whether the scan's filters ask it anything.
    pub is_used: bool,
    /// How many parts and how many granules the ranges and the earlier indexes leave, and how many it leaves of those.
    pub parts: [usize; 2],
    pub granules: [usize; 2],
}

/// A filter, as far as skip indexes can judge it.
enum Test<'a> {
    /// With no members, it rules out nothing.
    All(Vec<Test<'a>>),
    Any(Vec<Test<'a>>),
    /// `index` is a position among the table's indexes.
    Note {
        index: usize,
        summary: &'a Summary,
        judge: Box<Judge>,
    },
}

/// The skip indexes' part in one scan.
pub struct Skipping<'a> {
    scan: &'a Scan,
    /// Rules out granules that the scan can do without.
    plain: Test<'a>,
    /// Under FINAL, rules out granules in which no row passes, though one may replace a row that does.
    of_versions: Test<'a>,
}

impl<'a> Skipping<'a> {
    /// Fails if the settings force an index that the scan cannot use.
    pub fn new(scan: &'a Scan, settings: &Settings) -> Result<Skipping<'a>> {
        let table = &scan.table;
        let mut skipping = Skipping { scan, plain: Test::All(Vec::new()), of_versions: Test::All(Vec::new()) };
        if !settings.use_skip_indexes || table.placement == Placement::FirstShard {
            return Ok(skipping);
        }

        let ignored = index_names(&settings.ignore_data_skipping_indices);
        let mut summaries = Vec::new();
        for (position, index) in table.skip_indexes.iter().enumerate() {
            if !ignored.contains(&index.name.as_str()) {
                summaries.extend(index.summaries.iter().map(|summary| (position, summary)));
            }
        }
        let test_of = |filter: &Option<Expr>, summaries: &[(usize, &'a Summary)]| match filter {
            Some(filter) if !summaries.is_empty() => Builder { summaries, settings }.build(filter, false),
            _ => Test::All(Vec::new()),
        };

        // A row that fails the filter still counts in FINAL, unless all the rows of its key are bound to fail alike.
        let before_fold = test_of(&scan.prewhere, &summaries);
        if folds(scan) {
            if matches!(table.merge_rule, MergeRule::Replacing { .. }) {
                skipping.of_versions = test_of(&scan.filter, &summaries);
            }
            let key = final_key(table, settings);
            summaries.retain(|(_, summary)| summary.exprs.iter().all(|expr| follows_from(expr, &key)));
        }
        skipping.plain =
            Test::all(vec![before_fold, test_of(&hints(scan), &summaries), test_of(&scan.filter, &summaries)]);

        for name in index_names(&settings.force_data_skipping_indices) {
            if !table.skip_indexes.iter().position(|index| index.name == name).is_some_and(|at| skipping.uses(at)) {
                bail!(
                    INDEX_NOT_USED,
                    "The filter cannot use the index {name}, which force_data_skipping_indices names"
                );
            }
        }
        Ok(skipping)
    }

    fn uses(&self, index: usize) -> bool {
        self.plain.uses(index) || self.of_versions.uses(index)
    }

    /// Clears, in each part's marks, those of the granules that the scan can do without.
    pub fn narrow(&mut self, sources: &[Source], marks: &mut [Vec<u8>]) -> Result<()> {
        self.narrow_by_first(usize::MAX, sources, marks)
    }

    fn narrow_by_first(&mut self, index_count: usize, sources: &[Source], marks: &mut [Vec<u8>]) -> Result<()> {
        let narrow = |test: &mut Test, marks: &mut [Vec<u8>]| -> Result<()> {
            for (source, marks) in sources.iter().zip(marks) {
                test.narrow(&PartNotes { source, index_count, changed: changed_columns(source) }, marks)?;
            }
            Ok(())
        };

        if !self.plain.is_unknown() {
            narrow(&mut self.plain, marks)?;
        }
        if !self.of_versions.is_unknown() {
            let mut candidates = marks.to_vec();
            narrow(&mut self.of_versions, &mut candidates)?;
            final_overlap::keep_versions(&self.scan.table, sources, &candidates, marks)?;
        }
        Ok(())
    }

    /// What each of the table's indexes would do in turn, starting from these marks.
    pub fn explain(&mut self, sources: &[Source], marks: Vec<Vec<u8>>) -> Result<Vec<IndexUse>> {
        let mut left = count_marked(&marks);
        let mut uses = Vec::new();
        for (position, index) in self.scan.table.skip_indexes.iter().enumerate() {
            let mut bytes = 0;
            for source in sources {
                let part = source.part.index()?;
                let notes = index.summaries.iter().filter_map(|summary| stored(part, summary));
                bytes += notes.map(|notes| notes.bytes()).sum::<u64>();
            }

            let before = left;
            let is_used = self.uses(position);
            if is_used {
                let mut marks = marks.clone();
                self.narrow_by_first(position + 1, sources, &mut marks)?;
                left = count_marked(&marks);
            }
            uses.push(IndexUse {
                name: index.name.clone(),
                bytes,
                is_used,
                parts: [before.0, left.0],
                granules: [before.1, left.1],
            });
        }
        Ok(uses)
    }
}

/// The parts that have a marked granule, and all the marked granules.
fn count_marked(marks: &[Vec<u8>]) -> (usize, usize) {
    let counts = marks.iter().map(|marks| marks.iter().filter(|&&mark| mark != 0).count());
    (counts.clone().filter(|&count| count > 0).count(), counts.sum())
}

/// The names in a setting, with commas between them and perhaps quotes round them.
fn index_names(list: &str) -> Vec<&str> {
    let names = list.split(',').map(|name| name.trim().trim_matches(['`', '"']));
    names.filter(|name| !name.is_empty()).collect()
}

/// The columns whose stored values a pending mutation overrides. Deleting rows leaves every note true.
fn changed_columns(source: &Source) -> BTreeSet<ColumnId> {
    let mut changed = BTreeSet::new();
    for command in &source.pending {
        match command {
            MutationCommand::Update { assignments, .. } => changed.extend(assignments.iter().map(|(id, _)| *id)),
            MutationCommand::Clear { column } | MutationCommand::Convert { column, .. } => changed.extend([*column]),
            MutationCommand::Assume { .. } | MutationCommand::Delete { .. } => {}
        }
    }
    changed
}

/// The notes of one part that may be used.
struct PartNotes<'a> {
    source: &'a Source,
    /// Only so many of the table's first indexes count.
    index_count: usize,
    changed: BTreeSet<ColumnId>,
}

impl PartNotes<'_> {
    fn narrow(&self, index: usize, summary: &Summary, judge: &mut Judge, mut marks: &mut [u8]) -> Result<()> {
        let is_outdated = summary.exprs.iter().any(|expr| !expr.columns().is_disjoint(&self.changed));
        let part = &self.source.part;
        let Some(notes) = stored(part.index()?, summary).filter(|_| index < self.index_count && !is_outdated) else {
            return Ok(());
        };

        let mut buffer = Vec::new();
        for Segment(granules, note) in &notes.segments {
            let own = marks.split_off_mut(..*granules as usize);
            let own = own.ok_or_else(|| crate::part::damaged("a skip index covers more granules than it has"))?;
            if let Some(note) = note.filter(|_| own.iter().any(|&mark| mark != 0))
                && !judge.may_hold(part.read(&[note], &mut buffer)?[0])?
            {
                own.fill(0);
            }
        }
        Ok(())
    }
}

impl<'a> Test<'a> {
    fn is_unknown(&self) -> bool {
        matches!(self, Test::All(members) if members.is_empty())
    }

    fn all(mut members: Vec<Test<'a>>) -> Test<'a> {
        members.retain(|member| !member.is_unknown());
        if members.len() == 1 { members.remove(0) } else { Test::All(members) }
    }

    fn any(members: Vec<Test<'a>>) -> Test<'a> {
        if members.iter().any(Test::is_unknown) {
            return Test::All(Vec::new());
        }

        let mut joined = Vec::<Test>::new();
        for mut member in members {
            if !joined.iter_mut().any(|known| known.absorb(&mut member)) {
                joined.push(member);
            }
        }
        Test::Any(joined)
    }

    /// Takes over the alternatives of another test of the same Bloom filter, so that an OR reads each note once.
    fn absorb(&mut self, other: &mut Test) -> bool {
        if let Test::Note { summary, judge, .. } = self
            && let Test::Note { summary: other_summary, judge: other_judge, .. } = other
            && std::ptr::eq(*summary, *other_summary)
            && let Judge::Bloom { alternatives, .. } = &mut **judge
            && let Judge::Bloom { alternatives: more, .. } = &mut **other_judge
        {
            alternatives.append(more);
            return true;
        }
        false
    }

    fn uses(&self, wanted: usize) -> bool {
        match self {
            Test::All(members) | Test::Any(members) => members.iter().any(|member| member.uses(wanted)),
            Test::Note { index, .. } => *index == wanted,
        }
    }

    /// Clears the marks of the granules in which the filter cannot hold. Notes are read only for marked ones.
    fn narrow(&mut self, notes: &PartNotes, marks: &mut [u8]) -> Result<()> {
        match self {
            Test::Note { index, summary, judge } => notes.narrow(*index, summary, judge, marks),
            Test::All(members) => members.iter_mut().try_for_each(|member| member.narrow(notes, marks)),
            Test::Any(members) => {
                // Each member is tried on the granules that those before it ruled out.
                let mut ruled_out = marks.to_vec();
                for member in members {
                    let mut possible = ruled_out.clone();
                    member.narrow(notes, &mut possible)?;
                    clear_marked(&mut ruled_out, &possible);
                }
                clear_marked(marks, &ruled_out);
                Ok(())
            }
        }
    }
}

fn clear_marked(marks: &mut [u8], cleared: &[u8]) {
    for (mark, &is_cleared) in marks.iter_mut().zip(cleared) {
        if is_cleared != 0 {
            *mark = 0;
        }
    }
}

struct Builder<'a, 'b> {
    /// Each with the position of its index.
    summaries: &'b [(usize, &'a Summary)],
    settings: &'b Settings,
}

impl<'a> Builder<'a, '_> {
    /// The test for `expr`, or for its negation.
    fn build(&self, expr: &Expr, negated: bool) -> Test<'a> {
        let Some((name, args)) = expr.as_call() else { return self.single(expr, negated) };
        let each = || args.iter().map(|arg| self.build(arg, negated)).collect();
        match (tally_functions::predicate(name), args, negated) {
            (Some(Predicate::Not), [inner], _) => self.build(inner, !negated),
            (Some(Predicate::And), _, false) | (Some(Predicate::Or), _, true) => Test::all(each()),
            (Some(Predicate::Or), _, false) | (Some(Predicate::And), _, true) => Test::any(each()),
            _ => self.single(expr, negated),
        }
    }

    /// What each summary says of a test that is no AND, OR or NOT.
    fn single(&self, test: &Expr, negated: bool) -> Test<'a> {
        let mut condition = test.clone();
        if negated {
            let truth = if test.data_type.is_nullable() { DataType::UInt8.nullable() } else { DataType::UInt8 };
            condition = Expr::call("not", vec![condition], truth);
        }
        let probes = probes(&condition, test, negated, self.settings);

        let mut tests = Vec::new();
        for &(index, summary) in self.summaries {
            let mut judges = Vec::new();
            match (&summary.kind, &summary.exprs[..]) {
                (SummaryKind::Set { .. }, members) => judges.extend(Judge::of_set(&condition, members, self.settings)),
                (SummaryKind::MinMax, ranged) => {
                    judges.extend(Judge::of_range(&condition, test, negated, ranged, self.settings));
                }
                (SummaryKind::Bloom { tokenizer, shape }, exprs) => {
                    let tokenizer = tokenizer.as_deref().map(Tokenizer::parse).transpose();
                    let (Ok(tokenizer), [indexed]) = (tokenizer, exprs) else { continue };
                    let needs = probes.iter().filter_map(|probe| probe.alternatives(indexed, tokenizer.as_ref()));
                    judges.extend(needs.map(|alternatives| Judge::Bloom { hashes: shape.hashes, alternatives }));
                }
            }
            tests.extend(judges.into_iter().map(|judge| Test::Note { index, summary, judge: Box::new(judge) }));
        }
        Test::all(tests)
    }
}
