//! CollapsingMergeTree.
//!
//! A key's balance is the sum of its signs. FINAL shows the key's last state row if the balance is positive, or if it
//! is zero and that row is the last of all. So whoever sees only some of a key's rows must keep their balance, and
//! must keep the last state row and the last row for as long as those could decide.

use std::ops::Range;

use tally_types::sort::run_starts;
use tally_types::{Block, Column, Result, bail, selected_rows};

use crate::Stream;

/// A key whose rows do not cancel is passed on in pieces of about this many rows.
const MOST_OPEN_ROWS: usize = 8192;

/// A block number and a row number: see [`age`](super::age).
type Age = (u64, u64);

/// What is known of a key's rows outside those being collapsed.
#[derive(Clone, Copy, Default)]
struct Outside {
    oldest: Option<Age>,
    newest_state: Option<Age>,
}

impl Outside {
    const OLDER_ROWS: Outside = Outside { oldest: Some((0, 0)), newest_state: None };
}

/// The rows of a table that a merge leaves out, but for those that are newer than all of its own.
pub struct OtherRows {
    /// `None` if they are not known.
    stream: Option<Stream>,
    unread: Block,
}

impl OtherRows {
    pub fn none() -> OtherRows {
        OtherRows::sorted(Box::new(std::iter::empty()))
    }

    /// Any key may have older rows.
    pub fn unknown() -> OtherRows {
        OtherRows { stream: None, unread: Block::default() }
    }

    /// Blocks of the sign, the age and the key, sorted by the key. Rows without an age count as older.
    /// They are read only as far as a key with several rows asks.
    pub fn sorted(stream: Stream) -> OtherRows {
        OtherRows { stream: Some(stream), unread: Block::default() }
    }

    /// Each key may be asked for once, in rising order.
    fn of_key(&mut self, key: &[Column], row: usize) -> Result<Outside> {
        let Some(stream) = &mut self.stream else { return Ok(Outside::OLDER_ROWS) };
        let mut outside = Outside::default();
        loop {
            if self.unread.is_empty() {
                let Some(block) = stream.next().transpose()? else { return Ok(outside) };
                self.unread = block;
            }

            let (values, other_key) = self.unread.columns.split_at(self.unread.columns.len() - key.len());
            let equal = equal_rows(other_key, self.unread.rows, key, row);
            for other in equal.clone() {
                let age = match values {
                    [_, block, row] => age_at(block, row, other),
                    _ => (0, 0),
                };
                outside.oldest = Some(outside.oldest.map_or(age, |oldest| oldest.min(age)));
                if values[0].value(other).as_i64() == Some(1) {
                    outside.newest_state = outside.newest_state.max(Some(age));
                }
            }

            if equal.end < self.unread.rows {
                return Ok(outside);
            }
            self.unread = Block::default();
        }
    }
}

/// The rows of the `sorted` columns that equal one row of `key`.
fn equal_rows(sorted: &[Column], rows: usize, key: &[Column], key_row: usize) -> Range<usize> {
    let compare = |row: usize| {
        let mut orderings = sorted.iter().zip(key).map(|(column, key)| column.compare(row, key, key_row));
        orderings.find(|ordering| ordering.is_ne()).unwrap_or(std::cmp::Ordering::Equal)
    };

    let mut start = 0;
    let mut high = rows;
    while start < high {
        let middle = start.midpoint(high);
        if compare(middle).is_lt() {
            start = middle + 1;
        } else {
            high = middle;
        }
    }
    start..(start..rows).find(|&row| compare(row).is_ne()).unwrap_or(rows)
}

fn age_at(blocks: &Column, rows: &Column, row: usize) -> Age {
    (blocks.value(row).as_u64().unwrap_or(0), rows.value(row).as_u64().unwrap_or(0))
}

/// What is remembered of a key besides its rows.
#[derive(Clone, Copy, Default)]
struct Memory {
    /// The balance of the rows that were dropped without cancelling each other.
    dropped_balance: i64,
    /// Once it has been looked up.
    outside: Option<Outside>,
}

pub(super) struct Collapser {
    sign: usize,
    age: Option<(usize, usize)>,
    first_key: usize,
    /// Whether a key with no rows elsewhere comes to one state or cancel row at most, whatever its balance.
    pub settles: bool,
    pub others: OtherRows,
    /// What the last key has come to so far. The next block may have more of it.
    open: Option<(Block, Memory)>,
}

impl Collapser {
    pub fn new(sign: usize, age: Option<(usize, usize)>, first_key: usize) -> Collapser {
        Collapser { sign, age, first_key, settles: true, others: OtherRows::none(), open: None }
    }

    /// Takes the next rows, and gives what is left of the keys that are complete.
    pub fn push(&mut self, block: Block) -> Result<Block> {
        match self.open.take() {
            Some((open, memory)) => self.collapse(&Block::concat(&[open, block])?, memory, false),
            None => self.collapse(&block, Memory::default(), false),
        }
    }

    /// What is left of the last key.
    pub fn finish(&mut self) -> Result<Option<Block>> {
        self.open.take().map(|(open, memory)| self.collapse(&open, memory, true)).transpose()
    }

    /// Collapses a block that is the whole input.
    pub fn whole(&mut self, block: &Block) -> Result<Block> {
        self.collapse(block, Memory::default(), true)
    }

    /// `memory` is that of the block's first key.
    fn collapse(&mut self, block: &Block, mut memory: Memory, is_end: bool) -> Result<Block> {
        let signs = block.columns[self.sign].to_numbers::<i8>()?;
        if let Some(other) = signs.iter().find(|sign| sign.unsigned_abs() != 1) {
            bail!(INCORRECT_DATA, "The sign of a CollapsingMergeTree row must be 1 or -1, not {other}");
        }

        let starts = selected_rows(&run_starts(&block.columns[self.first_key..], block.rows));
        let mut kept = vec![0; block.rows];
        for (index, &start) in starts.iter().enumerate() {
            let rows = start as usize..starts.get(index + 1).map_or(block.rows, |&end| end as usize);
            let is_complete = is_end || rows.end < block.rows;
            let mut run = Run { signs: &signs[rows.clone()], kept: &mut kept[rows.clone()] };
            self.choose(block, rows.end - 1, &mut run, &mut memory, is_complete)?;

            if !is_complete {
                self.hold_back(block.slice(rows), run.kept, memory);
            }
            memory = Memory::default();
        }
        Ok(block.filter(&kept))
    }

    /// Marks the rows of one key that stay.
    fn choose(
        &mut self,
        block: &Block,
        last_row: usize,
        run: &mut Run,
        memory: &mut Memory,
        is_complete: bool,
    ) -> Result<()> {
        if run.signs.len() == 1 {
            run.kept[0] = 1;
            return Ok(());
        }

        let outside = match memory.outside {
            Some(known) => known,
            None => *memory.outside.insert(self.others.of_key(&block.columns[self.first_key..], last_row)?),
        };
        let balance = memory.dropped_balance + run.signs.iter().map(|&sign| i64::from(sign)).sum::<i64>();

        if self.settles && outside.oldest.is_none() {
            if is_complete {
                run.keep_uncancelled(balance.signum());
            } else {
                run.keep_first_cancels(1);
                run.keep_deciding_rows();
                memory.dropped_balance = balance - run.kept_balance();
            }
        } else if is_complete && self.only_balance_matters(block, last_row, outside) {
            run.keep_uncancelled(balance);
        } else {
            run.keep_deciding_rows();
            run.keep_more(balance - run.kept_balance());
        }
        Ok(())
    }

    /// A state row that is cancelled here may yet be the one to show, if an older state row is still to be cancelled.
    /// It cannot be if there is no older row, or if there is a newer state row.
    fn only_balance_matters(&self, block: &Block, last_row: usize, outside: Outside) -> bool {
        let last_age = match self.age {
            Some((blocks, rows)) => age_at(&block.columns[blocks], &block.columns[rows], last_row),
            None => (u64::MAX, u64::MAX),
        };
        outside.oldest.is_none_or(|oldest| oldest > last_age) || outside.newest_state > Some(last_age)
    }

    /// Moves the `kept` rows of the last key out of the result, to go in front of the next block.
    fn hold_back(&mut self, rows: Block, kept: &mut [u8], mut memory: Memory) {
        let mut open = rows.filter(kept);
        if open.rows > MOST_OPEN_ROWS {
            open = open.slice(open.rows - 1..open.rows);
            memory.outside = Some(Outside::OLDER_ROWS);
            kept[rows.rows - 1] = 0;
        } else {
            kept.fill(0);
        }
        self.open = Some((open, memory));
    }
}

/// The rows of one key, oldest first, and a mark on each that stays.
struct Run<'a> {
    signs: &'a [i8],
    kept: &'a mut [u8],
}

impl Run<'_> {
    /// Keeps rows that come to `balance`. A cancel row and a later state row do not cancel each other.
    fn keep_uncancelled(&mut self, balance: i64) {
        if balance == 0 && self.signs.last() == Some(&1) {
            self.keep_first_cancels(1);
            self.keep_last_states(1);
        }
        self.keep_more(balance);
    }

    /// Keeps the last state row and the last row.
    fn keep_deciding_rows(&mut self) {
        self.keep_last_states(1);
        self.kept[self.signs.len() - 1] = 1;
    }

    /// Keeps further rows, whose signs add up to `balance`.
    fn keep_more(&mut self, balance: i64) {
        if balance > 0 {
            self.keep_last_states(balance as usize);
        } else {
            self.keep_first_cancels(balance.unsigned_abs() as usize);
        }
    }

    fn keep_last_states(&mut self, count: usize) {
        let states = self.kept.iter_mut().zip(self.signs).rev().filter(|(kept, sign)| **kept == 0 && **sign > 0);
        for (kept, _) in states.take(count) {
            *kept = 1;
        }
    }

    fn keep_first_cancels(&mut self, count: usize) {
        let cancels = self.kept.iter_mut().zip(self.signs).filter(|(kept, sign)| **kept == 0 && **sign < 0);
        for (kept, _) in cancels.take(count) {
            *kept = 1;
        }
    }

    fn kept_balance(&self) -> i64 {
        self.kept.iter().zip(self.signs).map(|(&kept, &sign)| i64::from(kept) * i64::from(sign)).sum()
    }
}
