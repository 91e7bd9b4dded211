//! Turns rows into parts in `tmp`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use tally_cluster::InsertHeader;
use tally_exec::{Evaluator, STACK_BYTES, contain_panic};
use tally_plan::{Expr, TableId, TableSchema};
use tally_storage::DATA_FILE;
use tally_types::{Block, Error, Reservation, Result, Settings};

use crate::config::NodeConfig;
use crate::disk::folder::{Draft, Folder};
use crate::disk::rows::query_context;
use crate::raft::shard::Shard;

/// A table's rows become parts when this many, or this many bytes, have come.
const PART_ROWS: usize = 1 << 20;
const PART_BYTES: usize = 128 << 20;

/// A part in `tmp`, complete and not yet named.
pub(crate) struct Built {
    pub draft: Draft,
    pub table: TableId,
    pub placed_over: Option<u32>,
}

/// Gathers rows by table, and writes them as parts in `tmp`. Its methods block.
pub(crate) struct Builder {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    targets: BTreeMap<TableId, Target>,
    fold: bool,
    built: Vec<Built>,
    /// The last full lot, which is written while the next one gathers.
    writing: Option<JoinHandle<Result<Vec<Built>>>>,
}

struct Target {
    schema: Arc<TableSchema>,
    /// What a running change of column types needs of every row.
    guard: Vec<Expr>,
    placed_over: Option<u32>,
    blocks: Vec<Block>,
    rows: usize,
    memory: Reservation,
}

impl Builder {
    /// Fails if the tables have changed since the insert was planned.
    pub fn new(
        config: &Arc<NodeConfig>,
        folder: &Arc<Folder>,
        shard: &Shard,
        header: &InsertHeader,
    ) -> Result<Builder> {
        let state = shard.state();
        state.check_plan(&header.tables, header.catalog_version)?;

        let mut targets = BTreeMap::new();
        for (position, &id) in header.tables.iter().enumerate() {
            let table = state.table(id)?;
            let target = Target {
                schema: table.schema.clone(),
                guard: table.guard(shard.clock.read(state.clock_ms)).to_vec(),
                placed_over: header.placed_over.filter(|_| position == 0),
                blocks: Vec::new(),
                rows: 0,
                memory: config.memory.reserve(),
            };
            targets.insert(id, target);
        }

        Ok(Builder {
            config: config.clone(),
            folder: folder.clone(),
            targets,
            fold: header.optimize_on_insert,
            built: Vec::new(),
            writing: None,
        })
    }

    pub fn push(&mut self, table: TableId, block: Block) -> Result<()> {
        let target = self
            .targets
            .get_mut(&table)
            .ok_or_else(|| Error::internal("rows of a table that the insert does not list"))?;
        if block.columns.len() != target.schema.columns.len() {
            return Err(Error::internal("an insert's rows do not have the table's columns"));
        }
        let checked = target.evaluate(&target.guard, &block);
        checked.map_err(|error| error.context("A running ALTER could not convert an inserted row"))?;

        // Sorting takes a second copy. Short of memory, write smaller parts.
        let is_short = target.memory.grow(2 * block.byte_size()).is_err();
        target.rows += block.rows;
        target.blocks.push(block);

        if is_short || target.rows >= PART_ROWS || target.memory.bytes() >= 2 * PART_BYTES {
            let lot = target.take(&self.config);
            let config = self.config.clone();
            let folder = self.folder.clone();
            let fold = self.fold;
            let written = self.await_writer()?;
            let writer = std::thread::Builder::new().name("part-writer".into()).stack_size(STACK_BYTES);
            self.writing = Some(writer.spawn(move || contain_panic(|| lot.write(&config, &folder, fold)))?);

            // Waiting for the disk here overlaps the writer's work, and leaves little for the sync before the commit.
            for part in &written {
                self.folder.sync(&part.draft.path().join(DATA_FILE))?;
            }
            self.built.extend(written);
            if is_short {
                let written = self.await_writer()?;
                self.built.extend(written);
            }
        }
        Ok(())
    }

    fn await_writer(&mut self) -> Result<Vec<Built>> {
        let died = |_| Error::internal("the writer of a part died");
        self.writing.take().map_or(Ok(Vec::new()), |writer| writer.join().map_err(died)?)
    }

    pub fn finish(mut self) -> Result<Vec<Built>> {
        let mut rest = Vec::new();
        for target in self.targets.values_mut() {
            rest.extend(target.take(&self.config).write(&self.config, &self.folder, self.fold)?);
        }
        let written = self.await_writer()?;

        let mut built = std::mem::take(&mut self.built);
        built.extend(written);
        built.extend(rest);
        Ok(built)
    }
}

/// A failed insert has left nothing behind by the time that it is reported.
impl Drop for Builder {
    fn drop(&mut self) {
        _ = self.await_writer();
    }
}

impl Target {
    fn evaluate(&self, exprs: &[Expr], block: &Block) -> Result<()> {
        if exprs.is_empty() {
            return Ok(());
        }

        let mut exprs = exprs.to_vec();
        for expr in &mut exprs {
            expr.renumber(&|id| self.schema.position(id).unwrap_or(usize::MAX));
        }
        Evaluator::new(&exprs, &Settings::default())?.evaluate(block).map(drop)
    }

    /// Its rows and their memory, leaving none.
    fn take(&mut self, config: &NodeConfig) -> Target {
        Target {
            schema: self.schema.clone(),
            guard: Vec::new(),
            placed_over: self.placed_over,
            blocks: std::mem::take(&mut self.blocks),
            rows: std::mem::take(&mut self.rows),
            memory: std::mem::replace(&mut self.memory, config.memory.reserve()),
        }
    }

    fn write(self, config: &NodeConfig, folder: &Folder, fold: bool) -> Result<Vec<Built>> {
        let blocks = self.blocks;
        let mut drafts = Vec::new();
        if blocks.is_empty() {
            return Ok(Vec::new());
        }
        folder.check_space(config, 0)?;

        // The watchdog's clock starts anew for each part, and only once the rows are sorted.
        let bytes = blocks.iter().map(Block::byte_size).sum::<usize>() as u64;
        let mut watched = None;
        let mut new_dir = || {
            watched = Some(folder.monitor.watch(bytes));
            let draft = folder.unmade_draft();
            let path = draft.path().to_path_buf();
            drafts.push(draft);
            path
        };
        let ctx = query_context(config, folder, Settings::default());
        let written = tally_storage::write_within(&ctx, &self.schema, &blocks, fold, &mut new_dir)?;
        drop(watched);

        metrics::counter!("tallyhouse_part_rows_written_total").increment(self.rows as u64);
        drafts.retain(|draft| written.iter().any(|dir| dir == draft.path()));
        Ok(drafts
            .into_iter()
            .map(|draft| Built { draft, table: self.schema.id, placed_over: self.placed_over })
            .collect())
    }
}
