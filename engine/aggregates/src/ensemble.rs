//! The states of all the functions of one aggregation.

use tally_types::{Column, Result};

use crate::tallies::{Tallies, Term};
use crate::{Accumulator, AggregateFunction, Groups};

/// What one function is given for a batch. The columns are flat, or are strings as dictionary codes.
pub enum Feed {
    Arguments(Vec<Column>),
    States(Column),
}

enum Member {
    Own(Box<dyn Accumulator>),
    /// Its state is this next term of the tallies, or a tuple of several.
    Tallied(Vec<Term>),
}

/// Like one [`Accumulator`] for each function, but faster where several of them count or sum.
pub struct Ensemble {
    members: Vec<Member>,
    tallies: Tallies,
}

impl Ensemble {
    pub fn new(functions: &[AggregateFunction]) -> Self {
        let terms = Some(functions.iter().flat_map(|function| function.terms.clone()).collect::<Vec<_>>());
        let terms = terms.filter(|terms| terms.len() > 1).unwrap_or_default();
        let member = |function: &AggregateFunction| match terms.is_empty() || function.terms.is_empty() {
            true => Member::Own(function.accumulator()),
            false => Member::Tallied(function.terms.clone()),
        };
        Ensemble { members: functions.iter().map(member).collect(), tallies: Tallies::new(terms) }
    }

    /// Makes room for `groups` groups.
    pub fn resize(&mut self, groups: usize) {
        self.tallies.resize(groups);
        for member in &mut self.members {
            if let Member::Own(accumulator) = member {
                accumulator.resize(groups);
            }
        }
    }

    /// Takes one feed for each function.
    pub fn add(&mut self, groups: Groups, feeds: &[Feed]) -> Result<()> {
        let mut tallied = Vec::new();
        for (member, feed) in self.members.iter_mut().zip(feeds) {
            match (member, feed) {
                (Member::Own(accumulator), Feed::Arguments(args)) if accumulator.takes_codes() => {
                    accumulator.update(groups, args)?;
                }
                (Member::Own(accumulator), Feed::Arguments(args)) => {
                    accumulator.update(groups, &args.iter().map(Column::flatten).collect::<Vec<_>>())?;
                }
                (Member::Own(accumulator), Feed::States(states)) => accumulator.merge(groups, states)?,
                (Member::Tallied(terms), Feed::Arguments(args)) => {
                    tallied.extend(terms.iter().map(|term| args.first().filter(|_| *term != Term::Count)));
                }
                (Member::Tallied(terms), Feed::States(states)) if terms.len() == 1 => tallied.push(Some(states)),
                (Member::Tallied(_), Feed::States(states)) => tallied.extend(states.fields()?.iter().map(Some)),
            }
        }
        if tallied.is_empty() { Ok(()) } else { self.tallies.add(groups, &tallied) }
    }

    /// One column of states for each function, leaving no groups.
    pub fn take_states(&mut self) -> Result<Vec<Column>> {
        let mut tallied = self.tallies.take();
        let states = |member: &mut Member| match member {
            Member::Own(accumulator) => accumulator.take_states(),
            Member::Tallied(terms) if terms.len() == 1 => Ok(tallied.remove(0)),
            Member::Tallied(terms) => {
                let rows = tallied[0].len();
                Ok(Column::tuple(tallied.drain(..terms.len()).collect(), rows))
            }
        };
        self.members.iter_mut().map(states).collect()
    }

    pub fn byte_size(&self) -> usize {
        let own = |member: &Member| if let Member::Own(accumulator) = member { accumulator.byte_size() } else { 0 };
        self.tallies.byte_size() + self.members.iter().map(own).sum::<usize>()
    }
}
