//! Work on stored tables: merges, mutations, partitions and listings.
//!
//! `shards` is always the shards to act on, counted from 1.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::StreamExt;
use tally_exec::{Counts, QueryContext};
use tally_plan::{Expr, Plan, Scan, TableId, TableSchema};
use tally_types::{Error, Result};

use super::{Cluster, ReadOptions};
use crate::router::is_passing;
use crate::{
    Action, Catalog, Change, CheckReport, DetachedReport, Frame, FromReplica, Group, MergeReport, MutationReport,
    NodeApi, Optimization, PartReport, Parts, ProcessReport, Reply, Request, ShardRequest, StreamRequest, UniqueId,
    frames_of, next_frame, now_ms,
};

/// How long inserts stay guarded if the ALTER that asked for it never ends.
const GUARD_MS: u64 = 3_600_000;

impl Cluster {
    /// Commits an action on a table's rows, waits for the shards, and gives the catalog whose version is its id.
    pub fn act(&self, table: TableId, shard: Option<u32>, action: Action) -> Result<Arc<Catalog>> {
        let catalog = self.update_catalog(|_| Ok(vec![Change::Act { table, shard, action: action.clone() }]))?;
        self.sync(&catalog)?;
        Ok(catalog)
    }

    /// Runs `alter`, which commits a change of column types, only if `casts` (over column ids) succeed on every
    /// stored row. Meanwhile, inserts of rows on which they fail are refused.
    pub fn with_checked_conversion<T>(
        &self,
        table: &Arc<TableSchema>,
        casts: Vec<Expr>,
        ctx: &Arc<QueryContext>,
        alter: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let guard = Action::Guard { checks: casts.clone(), until_ms: now_ms() + GUARD_MS };
        let outcome = self.act(table.id, None, guard).and_then(|catalog| {
            self.try_on_every_row(&catalog, table, casts, ctx)?;
            alter()
        });

        // Nobody waits for the shards here: the next insert makes its shard follow the catalog.
        let lift =
            Change::Act { table: table.id, shard: None, action: Action::Guard { checks: Vec::new(), until_ms: 0 } };
        if outcome.is_err()
            && let Err(error) = self.without_query().update_catalog(|_| Ok(vec![lift.clone()]))
        {
            tracing::warn!(%error, "a failed ALTER could not lift its guard on inserts");
        }
        outcome
    }

    /// Computes expressions over column ids for every stored row, and gives the first error.
    fn try_on_every_row(
        &self,
        catalog: &Catalog,
        table: &Arc<TableSchema>,
        mut exprs: Vec<Expr>,
        ctx: &Arc<QueryContext>,
    ) -> Result<()> {
        let columns: Vec<_> = exprs.iter().flat_map(Expr::columns).collect();
        let position_of = |id| columns.iter().position(|&column| column == id).expect("every column is listed");
        for expr in &mut exprs {
            expr.renumber(&position_of);
        }

        // The filter keeps every result on its shard.
        let scan = Scan { table: table.clone(), columns, prewhere: None, filter: None, is_final: false, shard: None };
        let plan = Plan::Scan(scan).project(exprs).filter(Expr::literal(0u64, tally_types::DataType::UInt8));
        let options = ReadOptions { catalog_version: catalog.version, ..ReadOptions::default() };
        let streams = self.gather(&plan, &catalog.topology.shard_numbers(), Vec::new(), &options, ctx)?;
        for block in streams.into_iter().flatten() {
            block?;
        }
        Ok(())
    }

    /// Waits until a mutation is written on the shards. Fails with its error if it fails.
    pub fn await_mutation(&self, catalog: &Catalog, table: TableId, id: u64, ctx: &QueryContext) -> Result<()> {
        while !self.is_mutation_done_soon(catalog, table, id, ctx)? {}
        Ok(())
    }

    /// Waits a few seconds at most for a mutation, and says whether it is written. Fails with its error if it fails.
    pub fn is_mutation_done_soon(
        &self,
        catalog: &Catalog,
        table: TableId,
        id: u64,
        ctx: &QueryContext,
    ) -> Result<bool> {
        let shards = catalog.topology.shard_numbers();
        let is_done =
            self.wait(ctx, self.on_shards::<bool>(catalog, &shards, ShardRequest::AwaitMutation { table, id }))?;
        Ok(!is_done.contains(&false))
    }

    /// Merges each chosen partition into one part.
    pub fn optimize(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        table: TableId,
        scope: Parts,
        how: Optimization,
        ctx: &QueryContext,
    ) -> Result<()> {
        let request =
            ShardRequest::Optimize { table, scope, is_final: how.is_final, deduplicate_by: how.deduplicate_by };
        self.wait(ctx, self.on_shards::<()>(catalog, shards, request))?;
        Ok(())
    }

    /// Attaches the matching parts from any replica's `detached` folder, and gives their names there.
    pub fn attach(&self, catalog: &Catalog, shards: &[u32], table: TableId, scope: Parts) -> Result<Vec<String>> {
        self.change_parts(catalog, shards, ShardRequest::Attach { id: UniqueId::generate(), table, scope })
    }

    /// ATTACH PARTITION FROM, or with `replace` REPLACE PARTITION FROM. Columns are matched by name.
    pub fn copy_partition(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        from: TableId,
        to: TableId,
        scope: Parts,
        replace: bool,
    ) -> Result<Vec<String>> {
        self.change_parts(
            catalog,
            shards,
            ShardRequest::CopyPartition { id: UniqueId::generate(), from, to, scope, replace },
        )
    }

    /// Deletes the matching parts from the `detached` folders, and gives their names.
    pub fn drop_detached(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        table: TableId,
        scope: Parts,
    ) -> Result<Vec<String>> {
        self.change_parts(catalog, shards, ShardRequest::DropDetached { table, scope })
    }

    /// Sends a request that goes on even if the statement is stopped, and gives the names of the parts that it touched.
    fn change_parts(&self, catalog: &Catalog, shards: &[u32], request: ShardRequest) -> Result<Vec<String>> {
        let cluster = self.without_query();
        let catalog = Catalog { version: catalog.version, topology: catalog.topology.clone(), ..Catalog::default() };
        let shards = shards.to_vec();
        let change = async move { cluster.on_shards::<Vec<String>>(&catalog, &shards, request).await };
        Ok(self.see_through(change)??.concat())
    }

    /// Downloads parts of one shard of a table of `source`, which may be this cluster, into the `detached` folders of
    /// one shard of a table here. Both are given as `(table, shard)`. A repeat replaces what the last one fetched.
    pub fn fetch_partition(
        &self,
        to: (TableId, u32),
        source: &Cluster,
        from: (TableId, u32),
        scope: Parts,
        ctx: &QueryContext,
    ) -> Result<()> {
        let (to_table, to_shard) = to;
        let (from_table, from_shard) = from;
        let here = self.catalog()?;
        let there = source.catalog_while(|| ctx.check())?;
        here.topology.replicas(to_shard)?;
        there.topology.replicas(from_shard)?;

        let origin = format!("{}/{from_table}/{from_shard}", there.cluster_id);
        let export =
            &StreamRequest::Export { shard: from_shard, catalog_version: there.version, table: from_table, scope };
        let import = &StreamRequest::Import { shard: to_shard, catalog_version: here.version, table: to_table, origin };

        // The files pass through this process, from one replica's export to the other's import.
        let attempt = |target: Arc<dyn NodeApi>| async move {
            let open = |node: Arc<dyn NodeApi>| async move { node.stream(export.clone(), frames_of(Vec::new())).await };
            let files = source.router.retry(Group::Shard(from_shard), open).await?;
            let progress = ctx.progress.clone();
            let files = Box::pin(files.inspect(move |frame| {
                if let Ok(Frame::File { data, .. }) = frame {
                    progress.add(&Counts { read_bytes: data.len() as u64, ..Counts::default() });
                }
            }));
            next_frame(&mut target.stream(import.clone(), files).await?).await.map(drop)
        };
        self.wait(ctx, self.router.retry(Group::Shard(to_shard), attempt))
    }

    /// Verifies every part on every live replica. A broken one is set aside and fetched again.
    pub fn check_table(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        table: TableId,
    ) -> Result<Vec<FromReplica<CheckReport>>> {
        self.list(catalog, shards, ShardRequest::Check { table })
    }

    /// The active parts of one table or of all: each part once, or with `every_replica` once for each live replica.
    pub fn parts(
        &self,
        catalog: &Catalog,
        table: Option<TableId>,
        every_replica: bool,
    ) -> Result<Vec<FromReplica<PartReport>>> {
        let all =
            self.list(catalog, &catalog.topology.shard_numbers(), ShardRequest::Parts { table, with_details: false })?;
        Ok(if every_replica { all } else { first_replicas(all) })
    }

    /// As [`parts`](Self::parts) of all tables, with details for which the nodes read each part's index.
    pub fn detailed_parts(&self, catalog: &Catalog, every_replica: bool) -> Result<Vec<FromReplica<PartReport>>> {
        let request = ShardRequest::Parts { table: None, with_details: true };
        let all = self.list(catalog, &catalog.topology.shard_numbers(), request)?;
        Ok(if every_replica { all } else { first_replicas(all) })
    }

    /// The active parts of one table that are in `scope`, each once.
    pub fn parts_in(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        table: TableId,
        scope: &Parts,
    ) -> Result<Vec<FromReplica<PartReport>>> {
        let all =
            self.list::<PartReport>(catalog, shards, ShardRequest::Parts { table: Some(table), with_details: false })?;
        let mut parts = first_replicas(all);
        parts
            .retain(|FromReplica { report, .. }| scope.includes(&report.name, &report.partition_id, &report.partition));
        Ok(parts)
    }

    /// What lies in each live replica's `detached` folder.
    pub fn detached_parts(
        &self,
        catalog: &Catalog,
        table: Option<TableId>,
    ) -> Result<Vec<FromReplica<DetachedReport>>> {
        self.list(catalog, &catalog.topology.shard_numbers(), ShardRequest::Detached { table })
    }

    /// Each mutation, once for each shard.
    pub fn mutations(&self, catalog: &Catalog) -> Result<Vec<FromReplica<MutationReport>>> {
        self.list(catalog, &catalog.topology.shard_numbers(), ShardRequest::Mutations).map(first_replicas)
    }

    /// The merges and mutations that are running on live replicas.
    pub fn merges(&self, catalog: &Catalog) -> Result<Vec<FromReplica<MergeReport>>> {
        self.list(catalog, &catalog.topology.shard_numbers(), ShardRequest::Merges)
    }

    /// The fragments that are running on live nodes.
    pub fn processes(&self, catalog: &Catalog) -> Result<Vec<FromReplica<ProcessReport>>> {
        flatten(self.ask_replicas(catalog, &catalog.topology.shard_numbers(), Request::Processes)?)
    }

    /// Asks every live replica, and fails if a shard has none.
    pub(super) fn list<T>(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        request: ShardRequest,
    ) -> Result<Vec<FromReplica<T>>>
    where
        Vec<T>: TryFrom<Reply, Error = Error>,
    {
        self.block_on(async {
            self.on_shards::<()>(catalog, shards, ShardRequest::Sync).await?;
            let request = |shard| Request::Shard { shard, catalog_version: catalog.version, request: request.clone() };
            let answers: Vec<FromReplica<Result<Vec<T>>>> = self.on_replicas(catalog, shards, request).await;

            for &shard in shards {
                let mut reports = answers.iter().filter(|answer| answer.shard == shard).map(|answer| &answer.report);
                let Some(Err(error)) = reports.next() else { continue };
                if reports.all(Result::is_err) {
                    let error = error.clone();
                    return Err(if is_passing(&error) { error.context(format!("Shard {shard}")) } else { error });
                }
            }
            flatten(answers)
        })
    }
}

/// One item a line, leaving out the replicas that are down.
pub(super) fn flatten<T>(answers: Vec<FromReplica<Result<Vec<T>>>>) -> Result<Vec<FromReplica<T>>> {
    let mut lines = Vec::new();
    for FromReplica { shard, replica, address, report } in answers {
        let items = match report {
            Ok(items) => items,
            Err(error) if is_passing(&error) => continue,
            Err(error) => return Err(error),
        };
        lines.extend(items.into_iter().map(|report| FromReplica { shard, replica, address: address.clone(), report }));
    }
    Ok(lines)
}

/// For each shard, only the lines of the first replica that gave any.
fn first_replicas<T>(mut lines: Vec<FromReplica<T>>) -> Vec<FromReplica<T>> {
    let mut first = BTreeMap::new();
    lines.retain(|line| *first.entry(line.shard).or_insert(line.replica) == line.replica);
    lines
}
