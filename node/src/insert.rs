//! Turning an insert's rows into parts, and committing them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tally_cluster::{Frame, Frames, InsertCommit, InsertHeader, StagedPart, next_frame};
use tally_exec::{Evaluator, STACK_BYTES, contain_panic};
use tally_plan::{Expr, TableId, TableSchema};
use tally_storage::DATA_FILE;
use tally_types::{Block, Error, Reservation, Result, Settings, bail};

use crate::Node;
use crate::state::{Command, InsertCommand, Joiner};
use crate::transfer::Built;

/// A table's rows become parts when this many, or this many bytes, have come.
const PART_ROWS: usize = 1 << 20;
const PART_BYTES: usize = 128 << 20;
const LONGEST_SLOWING: Duration = Duration::from_secs(1);

/// Gathers rows by table, and writes them as parts in `tmp`. Its methods block.
pub(crate) struct Builder {
    node: Arc<Node>,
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
    pub fn new(node: &Arc<Node>, header: &InsertHeader) -> Result<Builder> {
        let state = node.shard.state.read();
        state.check_plan(&header.tables, header.catalog_version)?;
        let mut targets = BTreeMap::new();
        for (position, &id) in header.tables.iter().enumerate() {
            let table = state.table(id)?;
            let target = Target {
                schema: table.schema.clone(),
                guard: table.guard(node.clock.read(state.clock_ms)).to_vec(),
                placed_over: header.placed_over.filter(|_| position == 0),
                blocks: Vec::new(),
                rows: 0,
                memory: node.config.memory.reserve(),
            };
            targets.insert(id, target);
        }
        Ok(Builder { node: node.clone(), targets, fold: header.optimize_on_insert, built: Vec::new(), writing: None })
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
            let (lot, node, fold) = (target.take(&self.node), self.node.clone(), self.fold);
            let written = self.await_writer()?;
            let writer = std::thread::Builder::new().name("part-writer".into()).stack_size(STACK_BYTES);
            self.writing = Some(writer.spawn(move || contain_panic(|| lot.write(&node, fold)))?);
            // Waiting for the disk here overlaps the writer's work, and leaves little for the sync before the commit.
            written.iter().try_for_each(|part| self.node.folder.sync(&part.draft.path().join(DATA_FILE)))?;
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
        let rest = self.targets.values_mut().map(|target| target.take(&self.node).write(&self.node, self.fold));
        let (rest, written) = (rest.collect::<Result<Vec<_>>>()?, self.await_writer()?);
        Ok(std::mem::take(&mut self.built).into_iter().chain(written).chain(rest.into_iter().flatten()).collect())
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
        exprs.iter_mut().for_each(|expr| expr.renumber(&|id| self.schema.position(id).unwrap_or(usize::MAX)));
        Evaluator::new(&exprs, &Settings::default())?.evaluate(block).map(drop)
    }

    /// Its rows and their memory, leaving none.
    fn take(&mut self, node: &Node) -> Target {
        Target {
            schema: self.schema.clone(),
            guard: Vec::new(),
            placed_over: self.placed_over,
            blocks: std::mem::take(&mut self.blocks),
            rows: std::mem::take(&mut self.rows),
            memory: std::mem::replace(&mut self.memory, node.config.memory.reserve()),
        }
    }

    fn write(self, node: &Node, fold: bool) -> Result<Vec<Built>> {
        let (blocks, mut drafts) = (self.blocks, Vec::new());
        if blocks.is_empty() {
            return Ok(Vec::new());
        }
        node.check_space(0)?;

        // The watchdog's clock starts anew for each part, and only once the rows are sorted.
        let bytes = blocks.iter().map(Block::byte_size).sum::<usize>() as u64;
        let mut watched = None;
        let mut new_dir = || {
            watched = Some(node.folder.monitor.watch(bytes));
            let draft = node.folder.unmade_draft();
            let path = draft.path().to_path_buf();
            drafts.push(draft);
            path
        };
        let written = tally_storage::write(&self.schema, &blocks, fold, &mut new_dir)?;
        drop(watched);

        metrics::counter!("tallyhouse_part_rows_written_total").increment(self.rows as u64);
        drafts.retain(|draft| written.iter().any(|dir| dir == draft.path()));
        Ok(drafts
            .into_iter()
            .map(|draft| Built { draft, table: self.schema.id, placed_over: self.placed_over })
            .collect())
    }
}

impl Node {
    /// Delays an insert while merges are behind, and refuses it only when they are far behind.
    pub(crate) async fn slow_down(&self, tables: &[TableId]) -> Result<()> {
        let (most, slowed_from) = (self.config.max_parts_in_partition, self.config.max_parts_in_partition / 10);
        let crowd = {
            let state = self.shard.state.read();
            let crowded = tables
                .iter()
                .filter_map(|id| state.tables.get(id))
                .filter(|table| table.contents.parts.len() > slowed_from);
            crowded
                .flat_map(|table| table.contents.partitions().into_values().map(|parts| parts.len()))
                .max()
                .unwrap_or(0)
        };
        if crowd > slowed_from {
            if crowd >= most {
                bail!(
                    TOO_MANY_PARTS,
                    "A partition has {crowd} parts, because merges are stopped or behind: insert less often, in larger batches"
                );
            }
            metrics::counter!("tallyhouse_inserts_delayed_total").increment(1);
            tokio::time::sleep(LONGEST_SLOWING.mul_f64((crowd - slowed_from) as f64 / (most - slowed_from) as f64))
                .await;
        }
        Ok(())
    }

    /// Builds and replicates the parts of a large insert. Any replica can, and then any leader can commit them.
    pub(crate) async fn stage_stream(self: Arc<Self>, header: InsertHeader, mut input: Frames) -> Result<Frames> {
        let Ok(turn) = self.staging.clone().try_acquire_owned() else {
            bail!(
                TOO_MANY_SIMULTANEOUS_QUERIES,
                "Shard {} is taking too many large inserts at once",
                self.config.shard
            );
        };
        self.slow_down(&header.tables).await?;
        let (node, mut builder) = (self.clone(), Builder::new(&self, &header)?);
        Ok(self.workers.produce(move |send| {
            let _turn = turn;
            while let Some(Frame::Block(table, block)) = node.runtime.block_on(next_frame(&mut input))? {
                builder.push(table, block)?;
            }
            send(Frame::Staged(node.runtime.block_on(node.replicate(builder.finish()?))?))
        }))
    }

    pub(crate) async fn commit_staged(
        &self,
        header: InsertHeader,
        commit: InsertCommit,
        parts: Vec<StagedPart>,
    ) -> Result<bool> {
        let joiners = vec![Joiner { catalog_version: header.catalog_version, commit }];
        self.propose(Command::Insert(InsertCommand { tables: header.tables, joiners, parts })).await
    }

    /// Meets the errors that a small insert would, without the cost of syncing or sending its parts.
    pub(crate) async fn rehearse(
        self: &Arc<Self>,
        header: InsertHeader,
        commit: InsertCommit,
        blocks: Vec<(TableId, Block)>,
    ) -> Result<()> {
        self.check_leader()?;
        let joiner = Joiner { catalog_version: header.catalog_version, commit };
        if let Some(answer) = self.shard.state.read().screen(&header.tables, &joiner) {
            return answer.map(drop);
        }
        if blocks.is_empty() {
            return Ok(());
        }
        self.slow_down(&header.tables).await?;
        self.work(move |node| {
            let mut builder = Builder::new(node, &header)?;
            blocks.into_iter().try_for_each(|(table, block)| builder.push(table, block))?;
            builder.finish().map(drop)
        })
        .await
    }
}
