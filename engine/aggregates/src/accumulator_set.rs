//! The states of all the functions of one aggregation.

use tally_types::{Column, Result};

use crate::interleaved::{InterleavedSums, Term};
use crate::{Accumulator, AggregateFunction, Groups};

/// What one function is given for a batch. The columns are flat, or are strings as dictionary codes.
pub enum Feed {
    /// Rows to aggregate.
    Arguments(Vec<Column>),
    /// States to merge.
    States(Column),
}

/// Where one function keeps its states.
enum Member {
    Own(Box<dyn Accumulator>),
    /// Its state is this next term of the interleaved sums, or a tuple of several.
    Interleaved(Vec<Term>),
}

/// Like one [`Accumulator`] for each function, but faster where several of them count or sum.
pub struct AccumulatorSet {
    members: Vec<Member>,
    sums: InterleavedSums,
}

impl AccumulatorSet {
    /// A set with no groups yet.
    pub fn new(functions: &[AggregateFunction]) -> Self {
        // A single term has no other to share a cache line with.
        let term_count: usize = functions.iter().map(|function| function.terms.len()).sum();
        let interleaves = term_count > 1;

        let mut members = Vec::new();
        let mut terms = Vec::new();
        for function in functions {
            if interleaves && !function.terms.is_empty() {
                terms.extend_from_slice(&function.terms);
                members.push(Member::Interleaved(function.terms.clone()));
            } else {
                members.push(Member::Own(function.accumulator()));
            }
        }
        AccumulatorSet { members, sums: InterleavedSums::new(terms) }
    }

    /// Makes room for `groups` groups.
    pub fn resize(&mut self, groups: usize) {
        self.sums.resize(groups);
        for member in &mut self.members {
            if let Member::Own(accumulator) = member {
                accumulator.resize(groups);
            }
        }
    }

    /// Takes one feed for each function.
    pub fn add(&mut self, groups: Groups, feeds: &[Feed]) -> Result<()> {
        // For each term, the column to add to it, or `None` to count the rows.
        let mut addends = Vec::new();
        for (member, feed) in self.members.iter_mut().zip(feeds) {
            match (member, feed) {
                (Member::Own(accumulator), Feed::Arguments(args)) if accumulator.takes_codes() => {
                    accumulator.update(groups, args)?;
                }
                (Member::Own(accumulator), Feed::Arguments(args)) => {
                    let flat: Vec<Column> = args.iter().map(Column::flatten).collect();
                    accumulator.update(groups, &flat)?;
                }
                (Member::Own(accumulator), Feed::States(states)) => accumulator.merge(groups, states)?,
                (Member::Interleaved(terms), Feed::Arguments(args)) => {
                    for &term in terms.iter() {
                        addends.push(if term == Term::Count { None } else { args.first() });
                    }
                }
                (Member::Interleaved(terms), Feed::States(states)) if terms.len() == 1 => addends.push(Some(states)),
                (Member::Interleaved(_), Feed::States(states)) => addends.extend(states.fields()?.iter().map(Some)),
            }
        }

        if addends.is_empty() {
            return Ok(());
        }
        self.sums.add(groups, &addends)
    }

    /// One column of states for each function, leaving no groups.
    pub fn take_states(&mut self) -> Result<Vec<Column>> {
        let mut sums = self.sums.take();
        let mut states = Vec::with_capacity(self.members.len());
        for member in &mut self.members {
            states.push(match member {
                Member::Own(accumulator) => accumulator.take_states()?,
                Member::Interleaved(terms) if terms.len() == 1 => sums.remove(0),
                Member::Interleaved(terms) => {
                    let rows = sums[0].len();
                    Column::tuple(sums.drain(..terms.len()).collect(), rows)
                }
            });
        }
        Ok(states)
    }

    /// The memory that the states hold.
    pub fn byte_size(&self) -> usize {
        let mut bytes = self.sums.byte_size();
        for member in &self.members {
            if let Member::Own(accumulator) = member {
                bytes += accumulator.byte_size();
            }
        }
        bytes
    }
}
