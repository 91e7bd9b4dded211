//! Bringing parts into a table: from `detached`, or from another table.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use futures::future::join_all;
use tally_cluster::{DetachedReport, InsertHeader, PartSource, Parts, Request, ShardRequest, UniqueId};
use tally_plan::{ColumnDef, ColumnId, MergeRule, Placement, TableId, TableSchema};
use tally_storage::{Manifest, Source};
use tally_types::{Code, Error, Result, Settings, bail, error};

use crate::config::NodeConfig;
use crate::detached::folders::DetachedFolders;
use crate::detached::narrowing::check_values_fit;
use crate::disk::files::link_files;
use crate::disk::folder::{Draft, Folder};
use crate::disk::metadata::{METADATA_FILE, read_metadata};
use crate::disk::rows::{query_context, read_rows};
use crate::disk::store::{is_damage, open_part, verify_part};
use crate::parts::builder::{Builder, Built};
use crate::parts::live::LiveParts;
use crate::parts::proposer::Proposer;
use crate::parts::transfer::Transfers;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, DetachedAction, Mutation, conversions_between};
use crate::workers::Workers;

const MOST_CONFLICTS: usize = 20;

/// The table that parts are being made for, as of one moment.
#[derive(Clone)]
struct Target {
    schema: Arc<TableSchema>,
    changed_at: u64,
    last_detached_change: u64,
    is_guarded: bool,
    /// The table's mutations, which say how its columns were converted.
    mutations: Vec<Arc<Mutation>>,
}

/// The ids in `source` of the columns of `target`, which must have the same names and types.
fn match_columns(source: &TableSchema, target: &TableSchema) -> Result<Vec<ColumnId>> {
    let twin = |of: &ColumnDef, among: &TableSchema| {
        let found = among.columns.iter().find(|column| column.name == of.name && column.data_type == of.data_type);
        found.map(|column| column.id).ok_or_else(|| {
            error!(
                INCOMPATIBLE_COLUMNS,
                "The structures differ: only one side has the column {} {}", of.name, of.data_type
            )
        })
    };
    for column in &source.columns {
        twin(column, target)?;
    }
    target.columns.iter().map(|column| twin(column, source)).collect()
}

/// Enough of a schema to read a part that came with no metadata.
fn schema_of(manifest: &Manifest) -> TableSchema {
    let column = |stored: &tally_storage::StoredColumn| ColumnDef {
        id: stored.id,
        name: stored.name.clone(),
        data_type: stored.data_type.clone(),
        default: None,
    };
    TableSchema {
        id: 0,
        version: 0,
        columns: manifest.columns.iter().map(column).collect(),
        partition_by: Vec::new(),
        order_by: Vec::new(),
        primary_key_len: 0,
        merge_rule: MergeRule::KeepAll,
        index_granularity: 1,
        placement: Placement::Spread,
        skip_indexes: Vec::new(),
        ttl: None,
        projections: Vec::new(),
    }
}

/// Serves ATTACH, DROP DETACHED and the copying of partitions, on the leader.
pub(crate) struct Attacher {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    shard: Arc<Shard>,
    live_parts: Arc<LiveParts>,
    transfers: Arc<Transfers>,
    proposer: Arc<Proposer>,
    detached: Arc<DetachedFolders>,
}

impl Attacher {
    pub fn new(
        resources: &Resources,
        shard: &Arc<Shard>,
        live_parts: &Arc<LiveParts>,
        transfers: &Arc<Transfers>,
        proposer: &Arc<Proposer>,
        detached: &Arc<DetachedFolders>,
    ) -> Arc<Self> {
        Arc::new(Attacher {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            shard: shard.clone(),
            live_parts: live_parts.clone(),
            transfers: transfers.clone(),
            proposer: proposer.clone(),
            detached: detached.clone(),
        })
    }

    fn target(&self, table: TableId) -> Result<Target> {
        self.shard.check_leader()?;
        let state = self.shard.state();
        let table = state.table(table)?;
        let is_guarded = !table.guard(self.shard.clock.read(state.clock_ms)).is_empty();
        Ok(Target {
            schema: table.schema.clone(),
            changed_at: table.changed_at,
            last_detached_change: table.last_detached_change,
            is_guarded,
            mutations: table.contents.mutations.clone(),
        })
    }

    /// The matching folders of all live replicas' `detached`, by name, each with the replicas that have it.
    async fn find_detached(
        &self,
        table: TableId,
        scope: &Parts,
    ) -> Result<BTreeMap<String, (DetachedReport, Vec<String>)>> {
        let addresses = [vec![self.config.address.clone()], self.shard.other_members()].concat();
        let request = Request::Shard {
            shard: self.config.shard,
            catalog_version: 0,
            request: ShardRequest::Detached { table: Some(table) },
        };
        let asked: Vec<_> = addresses
            .iter()
            .map(|address| self.shard.router.ask::<Vec<DetachedReport>>(address, request.clone()))
            .collect();

        let mut found = BTreeMap::new();
        for (address, answer) in addresses.iter().zip(join_all(asked).await) {
            let reports = if *address == self.config.address { answer? } else { answer.unwrap_or_default() };
            for report in reports {
                if scope.includes(&report.name, &report.partition_id, &report.partition) {
                    found.entry(report.name.clone()).or_insert((report, Vec::new())).1.push(address.clone());
                }
            }
        }
        Ok(found)
    }

    pub async fn drop_detached(&self, table: TableId, scope: &Parts) -> Result<Vec<String>> {
        self.shard.check_leader()?;
        let names: Vec<_> = self.find_detached(table, scope).await?.into_keys().collect();
        if !names.is_empty() {
            let command = Command::ChangeDetached { table, action: DetachedAction::Remove(names.clone()) };
            self.proposer.propose(command).await?;
            self.detached.apply_changes().await?;
        }
        Ok(names)
    }

    pub async fn attach(self: &Arc<Self>, id: UniqueId, table: TableId, scope: &Parts) -> Result<Vec<String>> {
        for _ in 1..MOST_CONFLICTS {
            match self.attach_once(id, table, scope).await {
                Err(error) if error.code == Code::ABORTED => {}
                outcome => return outcome,
            }
        }
        self.attach_once(id, table, scope).await
    }

    async fn attach_once(self: &Arc<Self>, id: UniqueId, table: TableId, scope: &Parts) -> Result<Vec<String>> {
        let target = self.target(table)?;
        if self.shard.state().verdict(id).is_some() {
            return Ok(if let Parts::Named(name) = scope { vec![name.clone()] } else { Vec::new() });
        }

        let found = self.find_detached(table, scope).await?.into_iter();
        let mut found: Vec<_> = found.filter(|(_, (report, _))| report.is_attached_by(scope)).collect();
        // In the order of their inserts, which Replacing and anyLast go by.
        found.sort_by_key(|(name, _)| name.split('_').nth(1).and_then(|block| block.parse::<u64>().ok()));
        let taken: Vec<_> = found.iter().map(|(name, _)| name.clone()).collect();
        if taken.is_empty() {
            return Ok(taken);
        }

        let Target { changed_at, last_detached_change, .. } = target;
        let built = self.workers.run_on(self, move |this| {
            let mut built = Vec::new();
            for (name, (_, holders)) in found {
                let made = this.copy_detached(table, &name, &holders).and_then(|draft| this.fit(draft, &name, &target));
                built.extend(made.map_err(|error| refusal(error, &name))?);
            }
            Ok(built)
        });

        let built = built.await;
        let now = self.target(table);
        if !now.as_ref().is_ok_and(|now| now.last_detached_change == last_detached_change) {
            self.workers.discard(built);
            now?;
            bail!(ABORTED, "The detached parts changed meanwhile: run the statement again");
        }

        let parts = self.proposer.replicate(built?).await?;
        let command =
            Command::Attach { id, table, changed_at, parts, replace: None, taken: taken.clone(), last_detached_change };
        self.proposer.propose(command).await?;
        self.detached.apply_changes().await.map(|()| taken)
    }

    /// A checked copy of a detached part, from the first replica that has a sound one. Blocks.
    fn copy_detached(&self, table: TableId, name: &str, holders: &[String]) -> Result<Draft> {
        let copy = |holder: &String| {
            let draft = self.folder.draft()?;
            if *holder == self.config.address {
                link_files(&self.folder.detached(table).join(name), draft.path())?;
                verify_part(draft.path())?;
            } else {
                self.transfers.download(holder, PartSource::Detached { table, name: name.into() }, &draft)?;
            }
            Ok(draft)
        };

        let mut outcome = Err(error!(NO_SUCH_DATA_PART, "No replica has it"));
        for holder in holders {
            outcome = outcome.or_else(|_| copy(holder));
        }
        outcome
    }

    /// Makes parts for the table out of a detached one: itself if nothing has changed since, or else its rows.
    fn fit(&self, draft: Draft, name: &str, target: &Target) -> Result<Vec<Built>> {
        let part = open_part(draft.path())?;
        let schema = &target.schema;
        let Some(metadata) = read_metadata(draft.path())?.map(|file| file.metadata) else {
            let source_schema = Arc::new(schema_of(&part.manifest));
            let columns = match_columns(&source_schema, schema)?;
            let source = Source { part, name: name.into(), pending: Vec::new() };
            return self.rewrite(&source_schema, columns, source, target);
        };

        let is_own = metadata.schema.id == schema.id && metadata.cluster_id == self.shard.state().cluster_id;
        let is_current = metadata.due.is_empty() && metadata.schema == *schema && !part.manifest.has_ages();
        if is_own && is_current && !target.is_guarded {
            fs::remove_file(draft.path().join(METADATA_FILE))?;
            return Ok(vec![Built { draft, table: schema.id, placed_over: None }]);
        }

        let mut source = Source { part, name: name.into(), pending: metadata.due };
        // A table's own parts are read by column id, whatever has been renamed, added or converted since.
        if is_own {
            let ctx = query_context(&self.config, &self.folder, Settings::default());
            check_values_fit(&source, &metadata.schema, schema, &ctx)?;
            source.pending.extend(conversions_between(&metadata.schema, schema, &target.mutations));
            return self.rewrite(schema, schema.columns.iter().map(|column| column.id).collect(), source, target);
        }
        self.rewrite(&metadata.schema, match_columns(&metadata.schema, schema)?, source, target)
    }

    /// Inserts a part's rows anew, as parts of the target. Blocks.
    fn rewrite(
        &self,
        schema: &Arc<TableSchema>,
        columns: Vec<ColumnId>,
        source: Source,
        target: &Target,
    ) -> Result<Vec<Built>> {
        let table = target.schema.id;
        let header = InsertHeader {
            catalog_version: target.changed_at,
            tables: vec![table],
            placed_over: None,
            optimize_on_insert: false,
        };

        let changed = |_| error!(ABORTED, "The table changed meanwhile: run the statement again");
        let mut builder = Builder::new(&self.config, &self.folder, &self.shard, &header).map_err(changed)?;
        let ctx = query_context(&self.config, &self.folder, Settings::default());
        for block in read_rows(schema, columns, source, &ctx)? {
            builder.push(table, block?)?;
        }
        builder.finish()
    }

    pub async fn copy_partition(
        self: &Arc<Self>,
        id: UniqueId,
        from: TableId,
        to: TableId,
        scope: Parts,
        replace: bool,
    ) -> Result<Vec<String>> {
        let target = self.target(to)?;
        let Target { changed_at, last_detached_change, .. } = target;
        let view = self.live_parts.view(from, &scope).await?;
        let names = view.parts.iter().map(|part| part.entry.name()).collect();

        let columns = match_columns(&view.schema, &target.schema)?;
        let mut key = target.schema.partition_by.clone();
        for expr in &mut key {
            expr.renumber(&|id| target.schema.position(id).map_or(usize::MAX, |position| columns[position]));
        }
        if key != view.schema.partition_by {
            bail!(BAD_ARGUMENTS, "The tables have different partition keys");
        }

        let built = self.workers.run_on(self, move |this| {
            let rewrite = |source| this.rewrite(&view.schema, columns.clone(), source, &target);
            view.sources()?.into_iter().map(rewrite).collect::<Result<Vec<_>>>()
        });

        let parts = self.proposer.replicate(built.await?.into_iter().flatten().collect()).await?;
        let replace = replace.then_some(scope);
        let command =
            Command::Attach { id, table: to, changed_at, parts, replace, taken: Vec::new(), last_detached_change };
        self.proposer.propose(command).await?;
        Ok(names)
    }
}

/// A user's broken copy is no fault of this replica, so its error must not send the request to another.
fn refusal(mut error: Error, name: &str) -> Error {
    if is_damage(&error) {
        error.code = Code::INCORRECT_DATA;
    }
    error.context(format!("Cannot attach {name}"))
}
