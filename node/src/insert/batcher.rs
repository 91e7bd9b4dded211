//! Groups small inserts. Those that arrive while one group is being committed form the next, which shares its parts
//! and its log entry; so a lone insert waits for nothing, and many at once cost little more than one.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::{InsertCommit, InsertHeader};
use tally_plan::{MergeRule, TableId};
use tally_types::{Block, Code, Error, Reservation, Result, bail};
use tokio::sync::oneshot;
use tracing::{Instrument, Span, info_span};

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::insert::throttle::slow_down;
use crate::lifecycle::Lifecycle;
use crate::parts::builder::Builder;
use crate::parts::proposer::Proposer;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, GroupedInsert, InsertCommand, needs_own_partitions};
use crate::workers::{Workers, stopping};

const LONGEST_QUEUE: usize = 4096;
const GROUP_INSERTS: usize = 512;
const GROUP_BYTES: usize = 32 << 20;
const LONGEST_GATHERING: Duration = Duration::from_millis(10);

/// Inserts may share parts when their headers are equal but for the catalog's version.
type Kind = (Vec<TableId>, Option<u32>, bool);

struct Waiting {
    insert: GroupedInsert,
    blocks: Vec<(TableId, Block)>,
    /// The same throughout a group. None for an insert that [need not care](needs_own_partitions).
    partitions: Option<BTreeSet<String>>,
    memory: Reservation,
    answer: oneshot::Sender<Result<bool>>,
    span: Span,
}

impl Waiting {
    /// Whether both are tries of one insert, of which the later must see what became of the earlier.
    fn repeats(&self, other: &Waiting) -> bool {
        let own = &self.insert.commit;
        let other = &other.insert.commit;
        own.id == other.id
            || own.token.as_ref().zip(other.token.as_ref()).is_some_and(|(own, other)| own.text == other.text)
    }
}

/// Queues small inserts by kind, and commits each queue a group at a time.
pub(crate) struct Batcher {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    lifecycle: Arc<Lifecycle>,
    shard: Arc<Shard>,
    proposer: Arc<Proposer>,

    /// A kind is listed for as long as a task is committing its groups.
    queues: Mutex<HashMap<Kind, VecDeque<Waiting>>>,
}

impl Batcher {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, proposer: &Arc<Proposer>) -> Arc<Self> {
        Arc::new(Batcher {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            lifecycle: resources.lifecycle.clone(),
            shard: shard.clone(),
            proposer: proposer.clone(),
            queues: Mutex::default(),
        })
    }

    /// Waits until the insert's group is committed. False if the insert was stored before.
    pub async fn insert(
        self: &Arc<Self>,
        header: InsertHeader,
        commit: InsertCommit,
        blocks: Vec<(TableId, Block)>,
    ) -> Result<bool> {
        let mut memory = self.config.memory.reserve();
        memory.grow(blocks.iter().map(|(_, block)| block.byte_size()).sum())?;
        let partitions = self.own_partitions(&header, &commit, &blocks).await;

        let (answer, answered) = oneshot::channel();
        let insert = GroupedInsert { catalog_version: header.catalog_version, commit };
        let waiting = Waiting { insert, blocks, partitions, memory, answer, span: Span::current() };
        let kind = (header.tables, header.placed_over, header.optimize_on_insert);

        {
            let mut queues = self.queues.lock();
            let queue = queues.entry(kind.clone()).or_insert_with(|| {
                self.lifecycle.spawn(self.clone().commit_groups(kind));
                VecDeque::new()
            });
            if queue.len() >= LONGEST_QUEUE {
                bail!(TOO_MANY_SIMULTANEOUS_QUERIES, "{LONGEST_QUEUE} inserts into this table are waiting already");
            }
            queue.push_back(waiting);
        }

        self.lifecycle.stop.run_until_cancelled(answered).await.and_then(Result::ok).ok_or_else(stopping)?
    }

    /// None also for an insert that is bound to fail, which is left to meet its error where every other does.
    async fn own_partitions(
        &self,
        header: &InsertHeader,
        commit: &InsertCommit,
        blocks: &[(TableId, Block)],
    ) -> Option<BTreeSet<String>> {
        let schema = {
            let state = self.shard.state();
            state.check_plan(&header.tables, header.catalog_version).ok()?;
            state.tables.get(header.tables.first()?)?.schema.clone()
        };
        if schema.partition_by.is_empty() || !needs_own_partitions(commit) {
            return None;
        }

        let blocks = blocks.to_vec();
        let found = self.workers.run(move || {
            let mut partitions = BTreeSet::new();
            for (_, block) in blocks.iter().filter(|(table, _)| *table == schema.id) {
                partitions.append(&mut tally_storage::partitions_of(&schema, block)?);
            }
            Ok(partitions)
        });
        found.await.ok()
    }

    /// Clients that were just answered tend to send again, and would otherwise split into groups that take turns. Waits
    /// for them, but no longer than the commit that this may save, and not at all for one who is alone.
    async fn gather(&self, kind: &Kind, answered: usize, commit_time: Duration) {
        let queued = || self.queues.lock().get(kind).map_or(0, VecDeque::len);
        let expected = answered + queued();
        let deadline = Instant::now() + commit_time.min(LONGEST_GATHERING);
        while expected > 1 && queued() < expected.min(GROUP_INSERTS) && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Nothing once the queue is empty, which also ends the kind's listing.
    fn next_group(&self, kind: &Kind) -> Option<Vec<Waiting>> {
        let mut queues = self.queues.lock();
        let queue = queues.get_mut(kind)?;
        let mut group = Vec::<Waiting>::new();
        let mut bytes = 0;
        for next in std::mem::take(queue) {
            let fits = group.len() < GROUP_INSERTS
                && bytes < GROUP_BYTES
                && group.first().is_none_or(|first| first.partitions == next.partitions)
                && !group.iter().any(|member| member.repeats(&next));
            if fits {
                bytes += next.memory.bytes();
                group.push(next);
            } else {
                queue.push_back(next);
            }
        }
        if group.is_empty() {
            queues.remove(kind);
            return None;
        }
        Some(group)
    }

    async fn commit_groups(self: Arc<Self>, kind: Kind) {
        while let Some(arrivals) = self.next_group(&kind) {
            let mut group = Vec::new();
            // One whose caller has gone elsewhere may have been told by now that it failed.
            for waiting in arrivals.into_iter().filter(|waiting| !waiting.answer.is_closed()) {
                let known = self.shard.state().screen(&kind.0, &waiting.insert);
                match known {
                    Some(answer) => drop(waiting.answer.send(answer)),
                    None => group.push(waiting),
                }
            }
            if group.is_empty() {
                continue;
            }

            let started = Instant::now();
            let size = group.len();
            let outcome = self.commit_group(&kind, &group).await;
            let is_shared_fate =
                |code| matches!(code, Code::NOT_A_LEADER | Code::TOO_FEW_LIVE_REPLICAS | Code::NOT_ENOUGH_SPACE);
            // One insert's fault must not fail the others.
            let try_alone = group.len() > 1 && outcome.as_ref().is_err_and(|error| !is_shared_fate(error.code));

            for waiting in group {
                let answer = if try_alone {
                    self.commit_group(&kind, std::slice::from_ref(&waiting)).await
                } else {
                    outcome.clone()
                };
                let answer = match answer {
                    Err(error) => self.confirm_failure(&kind, &waiting.insert, error).await,
                    stored => stored,
                };
                let _ = waiting.answer.send(answer);
            }
            self.gather(&kind, size, started.elapsed()).await;
        }
    }

    /// An earlier try may have been stored by a newer leader, and then the client must not be told that it failed.
    async fn confirm_failure(&self, kind: &Kind, insert: &GroupedInsert, error: Error) -> Result<bool> {
        if error.code == Code::NOT_A_LEADER {
            return Err(error);
        }
        self.shard.group.read_barrier().await?;
        self.shard.state().screen(&kind.0, insert).filter(Result::is_ok).unwrap_or(Err(error))
    }

    fn any_collapses(&self, tables: &[TableId]) -> bool {
        let state = self.shard.state();
        let mut known = tables.iter().filter_map(|id| state.tables.get(id));
        known.any(|table| matches!(table.schema.merge_rule, MergeRule::Collapsing { .. }))
    }

    async fn commit_group(
        self: &Arc<Self>,
        (tables, placed_over, optimize_on_insert): &Kind,
        group: &[Waiting],
    ) -> Result<bool> {
        self.shard.check_leader()?;
        let term = self.shard.group.status().term;
        slow_down(&self.config, &self.shard, tables).await?;

        let inserts: Vec<_> = group.iter().map(|waiting| waiting.insert.clone()).collect();
        let catalog_version = inserts.iter().map(|insert| insert.catalog_version).min().unwrap_or(0);
        let header = InsertHeader {
            catalog_version,
            tables: tables.clone(),
            placed_over: *placed_over,
            // Which inserts share a group is chance, and that must not decide which rows cancel each other.
            optimize_on_insert: *optimize_on_insert && (group.len() == 1 || !self.any_collapses(tables)),
        };
        let blocks: Vec<_> = group.iter().flat_map(|waiting| waiting.blocks.clone()).collect();

        // Every traced insert shows how long the group's steps took, and the first also what they were made of.
        let traced = || group.iter().map(|waiting| &waiting.span).filter(|span| !span.is_none());
        let staging: Vec<_> = traced().map(|insert| info_span!(parent: insert, "stage")).collect();
        let built = self.workers.run_on(self, move |this| {
            let mut builder = Builder::new(&this.config, &this.folder, &this.shard, &header)?;
            for (table, block) in blocks {
                builder.push(table, block)?;
            }
            builder.finish()
        });
        let parts = self
            .proposer
            .replicate(built.await?)
            .instrument(staging.first().cloned().unwrap_or_else(Span::none))
            .await?;
        drop(staging);

        // After a stall this node may lead again, though another leader has answered these inserts in between.
        if self.shard.group.status().term != term {
            bail!(NOT_A_LEADER, "{} lost its leadership during the insert", self.config.address);
        }

        let _committing: Vec<_> = traced().map(|insert| info_span!(parent: insert, "commit")).collect();
        metrics::histogram!("tallyhouse_insert_group_size").record(group.len() as f64);
        self.proposer.propose(Command::Insert(InsertCommand { tables: tables.clone(), inserts, parts })).await
    }
}
