//! Aggregation by dictionary codes, ahead of the table: a row then needs no look-up at all.
//!
//! While all keys keep their dictionaries, their codes together index the states. When a dictionary changes, the
//! entries that were used go to the table as groups.

use std::sync::Arc;

use tally_aggregates::{AccumulatorSet, Groups};
use tally_grouping::long_runs;
use tally_types::cpu::with_avx2;
use tally_types::{Block, Buffer, Column, DictColumn, Result, selected_rows};

use super::table::{BlockKind, GroupTable, Shape};

/// Combinations of several dictionaries' entries may be mostly unused, so they get fewer slots than one's entries.
const MOST_ENTRIES: usize = 1 << 22;
const MOST_COMBINATIONS: usize = 1 << 17;

/// Slots must be cleared and swept, which only dictionaries that have lasted for a while are likely to repay.
const LEAST_ROWS: usize = 8192;
const SLOTS_PER_ROW_SEEN: usize = 16;

/// States with one slot for each combination of the keys' dictionary entries.
pub struct ByCode<'a> {
    shape: &'a Shape,
    dictionaries: Vec<Arc<Column>>,
    /// With these dictionaries.
    rows_seen: usize,
    states: AccumulatorSet,
    /// Whether each slot has had a row. Empty while the rows go to the table.
    used: Vec<u8>,
    /// Every slot before this one has had a row.
    all_used_below: usize,
}

impl<'a> ByCode<'a> {
    /// `None` unless the functions suit: entries may repeat, and then their rows are folded out of order.
    pub fn new(shape: &'a Shape) -> Option<Self> {
        let suits = !shape.key_types.is_empty()
            && shape.functions.iter().all(|function| function.has_small_state() && !function.depends_on_order());
        if !suits {
            return None;
        }

        let states = AccumulatorSet::new(&shape.functions);
        Some(ByCode { shape, dictionaries: Vec::new(), rows_seen: 0, states, used: Vec::new(), all_used_below: 0 })
    }

    pub fn byte_size(&self) -> usize {
        self.states.byte_size() + self.used.len()
    }

    /// Takes the rows, or hands them to the table.
    pub fn add(&mut self, rows: &Block, table: &mut GroupTable) -> Result<()> {
        let keys = rows.columns[..self.shape.key_types.len()].iter();
        let keys = keys.map(|key| if let Column::Dict(dict) = key { Some(dict) } else { None });
        let Some(keys) = keys.collect::<Option<Vec<_>>>() else { return table.add(BlockKind::Rows, rows) };

        let has_same_dictionaries =
            keys.iter().map(|key| Arc::as_ptr(&key.values)).eq(self.dictionaries.iter().map(Arc::as_ptr));
        if !has_same_dictionaries {
            self.flush(table)?;
            self.dictionaries = keys.iter().map(|key| key.values.clone()).collect();
        }

        let slots = keys.iter().fold(1usize, |slots, key| slots.saturating_mul(key.values.len()));
        let most_slots = if keys.len() == 1 { MOST_ENTRIES } else { MOST_COMBINATIONS };
        self.rows_seen += rows.rows;
        if slots > most_slots || self.rows_seen < LEAST_ROWS.max(slots / SLOTS_PER_ROW_SEEN) {
            return table.add(BlockKind::Rows, rows);
        }

        self.used.resize(slots, 0);
        self.states.resize(slots);
        let codes = combined(&keys);
        let feeds = super::table::feeds(&self.shape.inputs, BlockKind::Rows, rows)?;
        let Some(mut bounds) = long_runs(&[Column::U32(codes.clone())], rows.rows) else {
            self.mark_used(&codes);
            return self.states.add(Groups::Each(&codes), &feeds);
        };

        // Sorted input comes in long runs of one key, each of which is folded at once.
        let groups: Vec<u32> = bounds.iter().map(|&row| codes[row as usize]).collect();
        bounds.push(rows.rows as u32);
        self.mark_used(&groups);
        self.states.add(Groups::Runs { bounds: &bounds, groups: &groups }, &feeds)
    }

    fn mark_used(&mut self, slots: &[u32]) {
        let used = self.used.as_mut_slice();
        if self.all_used_below < used.len() {
            for &slot in slots {
                used[slot as usize] = 1;
            }
            self.all_used_below += used[self.all_used_below..].iter().take_while(|&&used| used != 0).count();
        }
    }

    /// Moves the groups to the table.
    pub fn flush(&mut self, table: &mut GroupTable) -> Result<()> {
        self.rows_seen = 0;
        self.all_used_below = 0;
        if self.used.is_empty() {
            return Ok(());
        }

        // Take each used slot apart into its keys' codes.
        let slots = selected_rows(&std::mem::take(&mut self.used));
        let mut columns = Vec::new();
        let mut stride = 1;
        for entries in &self.dictionaries {
            let count = entries.len() as u32;
            columns.push(match self.dictionaries.len() {
                1 if slots.len() == entries.len() => (**entries).clone(),
                1 => entries.take(&slots),
                _ => {
                    let codes = slots.iter().map(|slot| slot / stride % count).collect();
                    Column::Dict(DictColumn { codes, values: entries.clone() })
                }
            });
            stride *= count;
        }

        let states = std::mem::replace(&mut self.states, AccumulatorSet::new(&self.shape.functions)).take_states()?;
        columns.extend(states.into_iter().map(|all| if all.len() == slots.len() { all } else { all.take(&slots) }));
        table.add(BlockKind::Groups, &Block::new(columns, slots.len()))
    }
}

/// Each row's slot. The first key's code varies fastest.
fn combined(keys: &[&DictColumn]) -> Buffer<u32> {
    if let [only] = keys {
        return only.codes.clone();
    }

    let mut slots = keys[0].codes.to_vec();
    let mut stride = keys[0].values.len() as u32;
    for key in &keys[1..] {
        let slots: &mut [u32] = &mut slots;
        let codes: &[u32] = &key.codes;
        with_avx2(move || {
            for (slot, code) in slots.iter_mut().zip(codes) {
                *slot += code * stride;
            }
        });
        stride *= key.values.len() as u32;
    }
    slots.into()
}
