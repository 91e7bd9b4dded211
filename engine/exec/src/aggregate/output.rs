//! From finished groups to result rows: HAVING, totals and grouping sets.

use std::sync::Arc;

use parking_lot::Mutex;
use tally_types::{Block, Column, DataType, Result, TotalsMode};

use super::table::{GroupTable, Shape};
use crate::sources::default_row;
use crate::{Evaluator, QueryContext};

/// The states behind WITH TOTALS, which all output streams add to.
pub struct TotalsRow {
    table: GroupTable,
    groups_seen: usize,
    groups_passed: usize,
}

/// Makes result rows of groups. Each stream has a clone.
#[derive(Clone)]
pub struct Output {
    pub shape: Arc<Shape>,
    pub ctx: Arc<QueryContext>,
    pub having: Option<Evaluator>,
    pub totals: Option<Arc<Mutex<TotalsRow>>>,
}

impl TotalsRow {
    pub fn new(shape: &Shape, ctx: &Arc<QueryContext>) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(TotalsRow {
            table: GroupTable::new(&shape.without_keys(), ctx),
            groups_seen: 0,
            groups_passed: 0,
        }))
    }
}

impl Output {
    /// The result rows for a block of groups.
    pub fn rows(&mut self, groups: &Block) -> Result<Block> {
        let rows = self.shape.finish(groups)?;
        let mask = self.having.as_mut().map(|having| having.filter_mask(&rows)).transpose()?;
        let Some(mask) = mask else {
            self.add_to_totals(groups, groups.rows)?;
            return Ok(rows);
        };

        if self.totals.is_some() && self.ctx.settings.totals_mode != TotalsMode::BeforeHaving {
            self.add_to_totals(&groups.filter(&mask), groups.rows)?;
        } else {
            self.add_to_totals(groups, groups.rows)?;
        }
        Ok(rows.filter(&mask))
    }

    /// Adds the groups that count towards the totals, of `seen` groups in all.
    fn add_to_totals(&self, passed: &Block, seen: usize) -> Result<()> {
        let Some(mut totals) = self.totals.as_ref().map(|totals| totals.lock()) else { return Ok(()) };
        totals.groups_seen += seen;
        totals.groups_passed += passed.rows;
        totals.table.merge(passed)
    }

    /// The result rows of one grouping set, which folds the groups further.
    pub fn set_rows(&mut self, groups: &[Block], kept_keys: &[usize], number: usize) -> Result<Block> {
        let mut table = GroupTable::new(&self.shape, &self.ctx);
        for mut block in groups.iter().cloned() {
            // Every set sees the same groups, so only the first counts them.
            if number == 0 {
                self.add_to_totals(&block, block.rows)?;
            }

            for (index, data_type) in self.shape.key_types.iter().enumerate() {
                if !kept_keys.contains(&index) {
                    block.columns[index] = Column::defaults(data_type, block.rows);
                }
            }
            table.merge(&block)?;
        }
        self.finish_set(&table.take()?, number)
    }

    /// The result row of a grouping set without keys, over no rows.
    pub fn row_of_nothing(&mut self, number: usize) -> Result<Block> {
        let group = self.only_group(&mut GroupTable::new(&self.shape.without_keys(), &self.ctx))?;
        self.finish_set(&group, number)
    }

    /// The group of a table without keys, with defaults in their place.
    fn only_group(&self, table: &mut GroupTable) -> Result<Block> {
        table.ensure_one_group();
        Ok(Block::new([default_row(&self.shape.key_types).columns, table.take()?.columns].concat(), 1))
    }

    /// The result rows that pass HAVING, with the set's number as their last column.
    fn finish_set(&mut self, groups: &Block, number: usize) -> Result<Block> {
        let mut rows = self.shape.finish(groups)?;
        rows.columns.push(Column::constant(&DataType::UInt64, &number.into(), rows.rows));
        Ok(match &mut self.having {
            Some(having) => rows.filter(&having.filter_mask(&rows)?),
            None => rows,
        })
    }

    /// The row of WITH TOTALS, if there is one. Call once, after all rows.
    pub fn totals_row(&self, overflow: &[Block]) -> Result<Option<Block>> {
        let Some(mut totals) = self.totals.as_ref().map(|totals| totals.lock()) else { return Ok(None) };

        let settings = &self.ctx.settings;
        let with_overflow = match settings.totals_mode {
            TotalsMode::BeforeHaving | TotalsMode::AfterHavingInclusive => true,
            TotalsMode::AfterHavingExclusive => false,
            TotalsMode::AfterHavingAuto => {
                totals.groups_passed as f64 >= settings.totals_auto_threshold * totals.groups_seen as f64
            }
        };

        if with_overflow {
            for group in overflow {
                totals.table.merge(group)?;
            }
        }
        self.shape.finish(&self.only_group(&mut totals.table)?).map(Some)
    }
}
