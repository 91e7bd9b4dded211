//! From finished groups to result rows: HAVING, totals and grouping sets.

use std::sync::Arc;

use parking_lot::Mutex;
use tally_types::{Block, Column, DataType, Result, TotalsMode};

use super::table::{Shape, Table};
use crate::sources::default_row;
use crate::{Evaluator, QueryContext};

/// The states behind WITH TOTALS, which all output streams add to.
pub struct TotalsRow {
    table: Table,
    groups_seen: usize,
    groups_passed: usize,
}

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
            table: Table::new(&shape.without_keys(), ctx),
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
        let rows = mask.as_ref().map_or(rows.clone(), |mask| rows.filter(mask));
        let counted =
            mask.filter(|_| self.totals.is_some() && self.ctx.settings.totals_mode != TotalsMode::BeforeHaving);
        self.add_to_totals(&counted.map_or(groups.clone(), |mask| groups.filter(&mask)), groups.rows)?;
        Ok(rows)
    }

    fn add_to_totals(&self, passed: &Block, seen: usize) -> Result<()> {
        let Some(mut totals) = self.totals.as_ref().map(|totals| totals.lock()) else { return Ok(()) };
        totals.groups_seen += seen;
        totals.groups_passed += passed.rows;
        totals.table.merge(passed)
    }

    /// The result rows of one grouping set, which folds the groups further.
    pub fn set_rows(&mut self, groups: &[Block], kept_keys: &[usize], number: usize) -> Result<Block> {
        let mut table = Table::new(&self.shape, &self.ctx);
        let blank = |block: &mut Block| {
            for (index, data_type) in
                self.shape.key_types.iter().enumerate().filter(|(index, _)| !kept_keys.contains(index))
            {
                block.columns[index] = Column::defaults(data_type, block.rows);
            }
        };
        for mut block in groups.iter().cloned() {
            if number == 0 {
                self.add_to_totals(&block, block.rows)?;
            }
            blank(&mut block);
            table.merge(&block)?;
        }
        self.finish_set(&table.take()?, number)
    }

    /// The result row of a grouping set without keys, over no rows.
    pub fn row_of_nothing(&mut self, number: usize) -> Result<Block> {
        let group = self.only_group(&mut Table::new(&self.shape.without_keys(), &self.ctx))?;
        self.finish_set(&group, number)
    }

    /// The group of a table without keys, with defaults in their place.
    fn only_group(&self, table: &mut Table) -> Result<Block> {
        table.touch();
        Ok(Block::new([default_row(&self.shape.key_types).columns, table.take()?.columns].concat(), 1))
    }

    fn finish_set(&mut self, groups: &Block, number: usize) -> Result<Block> {
        let mut rows = self.shape.finish(groups)?;
        rows.columns.push(Column::constant(&DataType::UInt64, &number.into(), rows.rows));
        Ok(match &mut self.having {
            Some(having) => rows.filter(&having.filter_mask(&rows)?),
            None => rows,
        })
    }

    /// Call once, after all rows.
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
        overflow.iter().filter(|_| with_overflow).try_for_each(|group| totals.table.merge(group))?;
        self.shape.finish(&self.only_group(&mut totals.table)?).map(Some)
    }
}
