//! Bringing parts into a table: from `detached`, or from another table.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use futures::future::join_all;
use tally_cluster::{DetachedReport, InsertHeader, PartSource, Parts, Request, ShardRequest, UniqueId};
use tally_exec::{QueryContext, Stream};
use tally_plan::{ColumnDef, ColumnId, MergeRule, Placement, Scan, TableId, TableSchema};
use tally_storage::{Manifest, Source};
use tally_types::{Code, Result, Settings, bail, error};

use crate::Node;
use crate::detached::{NOTE_FILE, read_note};
use crate::folder::{Draft, link_files};
use crate::insert::Builder;
use crate::narrowing::check_values_fit;
use crate::state::{Command, Mutation, Task, conversions_between};
use crate::store::verify_part;
use crate::transfer::Built;

const MOST_CONFLICTS: usize = 20;

/// The table that parts are being made for, as of one moment.
#[derive(Clone)]
struct Target {
    schema: Arc<TableSchema>,
    changed_at: u64,
    last_chore: u64,
    is_guarded: bool,
    /// The table's mutations, which say how its columns were converted.
    mutations: Vec<Arc<Mutation>>,
}

/// A part's rows in their order, with its pending mutations applied.
pub(crate) fn read_rows(
    schema: &Arc<TableSchema>,
    columns: Vec<ColumnId>,
    source: Source,
    ctx: &Arc<QueryContext>,
) -> Result<Stream> {
    let scan = Scan { table: schema.clone(), columns, prewhere: None, filter: None, is_final: false, shard: None };
    let ctx = ctx.with_settings(Arc::new(Settings { max_threads: 1, ..Settings::default() }));
    Ok(Box::new(tally_storage::scan(&scan, &[source], &ctx)?.into_iter().flatten()))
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
    source.columns.iter().try_for_each(|column| twin(column, target).map(drop))?;
    target.columns.iter().map(|column| twin(column, source)).collect()
}

/// Enough of a schema to read a part that came with no note.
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
    }
}

impl Node {
    fn target(&self, table: TableId) -> Result<Target> {
        self.check_leader()?;
        let state = self.shard.state.read();
        let table = state.table(table)?;
        let is_guarded = !table.guard(self.clock.read(state.clock_ms)).is_empty();
        Ok(Target {
            schema: table.schema.clone(),
            changed_at: table.changed_at,
            last_chore: table.last_chore,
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
        let addresses = [vec![self.config.address.clone()], self.other_members()].concat();
        let request = Request::Shard {
            shard: self.config.shard,
            catalog_version: 0,
            request: ShardRequest::Detached { table: Some(table) },
        };
        let asked: Vec<_> =
            addresses.iter().map(|address| self.router.ask::<Vec<DetachedReport>>(address, request.clone())).collect();
        let mut found = BTreeMap::new();
        for (address, answer) in addresses.iter().zip(join_all(asked).await) {
            let reports = if *address == self.config.address { answer? } else { answer.unwrap_or_default() };
            for report in reports
                .into_iter()
                .filter(|report| scope.includes(&report.name, &report.partition_id, &report.partition))
            {
                found.entry(report.name.clone()).or_insert((report, Vec::new())).1.push(address.clone());
            }
        }
        Ok(found)
    }

    pub(crate) async fn drop_detached(self: &Arc<Self>, table: TableId, scope: &Parts) -> Result<Vec<String>> {
        self.check_leader()?;
        let names: Vec<_> = self.find_detached(table, scope).await?.into_keys().collect();
        if !names.is_empty() {
            self.propose(Command::Chore { table, task: Task::Remove(names.clone()) }).await?;
            self.do_chores().await?;
        }
        Ok(names)
    }

    pub(crate) async fn attach(self: &Arc<Self>, id: UniqueId, table: TableId, scope: &Parts) -> Result<Vec<String>> {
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
        if self.shard.state.read().verdict(id).is_some() {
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
        let Target { changed_at, last_chore, .. } = target;
        let built = self.work(move |node| {
            let mut built = Vec::new();
            for (name, (_, holders)) in found {
                let made = node.copy_detached(table, &name, &holders).and_then(|draft| node.fit(draft, &name, &target));
                built.extend(made.map_err(|error| refusal(error, &name))?);
            }
            Ok(built)
        });
        let built = built.await;
        let now = self.target(table);
        if !now.as_ref().is_ok_and(|now| now.last_chore == last_chore) {
            self.workers.discard(built);
            now?;
            bail!(ABORTED, "The detached parts changed meanwhile: run the statement again");
        }
        let parts = self.replicate(built?).await?;
        self.propose(Command::Attach { id, table, changed_at, parts, replace: None, taken: taken.clone(), last_chore })
            .await?;
        self.do_chores().await.map(|()| taken)
    }

    /// A checked copy of a detached part, from the first replica that has a sound one. Blocks.
    fn copy_detached(&self, table: TableId, name: &str, holders: &[String]) -> Result<Draft> {
        let copy = |holder: &String| {
            let draft = self.folder.draft()?;
            if *holder == self.config.address {
                link_files(&self.folder.detached(table).join(name), draft.path())?;
                verify_part(draft.path())?;
            } else {
                self.download(holder, PartSource::Detached { table, name: name.into() }, &draft)?;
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
    fn fit(self: &Arc<Self>, draft: Draft, name: &str, target: &Target) -> Result<Vec<Built>> {
        let (part, schema) = (crate::store::open_part(draft.path())?, &target.schema);
        let Some(note) = read_note(draft.path())?.map(|file| file.note) else {
            let source_schema = Arc::new(schema_of(&part.manifest));
            let columns = match_columns(&source_schema, schema)?;
            return self.rewrite(
                &source_schema,
                columns,
                Source { part, name: name.into(), pending: Vec::new() },
                target,
            );
        };
        let is_own = note.schema.id == schema.id && note.cluster_id == self.shard.state.read().cluster_id;
        let is_current = note.due.is_empty() && note.schema == *schema && !part.manifest.has_ages();
        if is_own && is_current && !target.is_guarded {
            fs::remove_file(draft.path().join(NOTE_FILE))?;
            return Ok(vec![Built { draft, table: schema.id, placed_over: None }]);
        }
        let mut source = Source { part, name: name.into(), pending: note.due };
        // A table's own parts are read by column id, whatever has been renamed, added or converted since.
        if is_own {
            check_values_fit(&source, &note.schema, schema, &self.context(Settings::default()))?;
            source.pending.extend(conversions_between(&note.schema, schema, &target.mutations));
            return self.rewrite(schema, schema.columns.iter().map(|column| column.id).collect(), source, target);
        }
        self.rewrite(&note.schema, match_columns(&note.schema, schema)?, source, target)
    }

    fn rewrite(
        self: &Arc<Self>,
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
        let mut builder = Builder::new(self, &header).map_err(changed)?;
        read_rows(schema, columns, source, &self.context(Settings::default()))?
            .try_for_each(|block| builder.push(table, block?))?;
        builder.finish()
    }

    pub(crate) async fn copy_partition(
        self: &Arc<Self>,
        id: UniqueId,
        from: TableId,
        to: TableId,
        scope: Parts,
        replace: bool,
    ) -> Result<Vec<String>> {
        let target = self.target(to)?;
        let Target { changed_at, last_chore, .. } = target;
        let view = self.view(from, &scope).await?;
        let names = view.parts.iter().map(|part| part.entry.name()).collect();
        let columns = match_columns(&view.schema, &target.schema)?;
        let mut key = target.schema.partition_by.clone();
        key.iter_mut().for_each(|expr| {
            expr.renumber(&|id| target.schema.position(id).map_or(usize::MAX, |position| columns[position]))
        });
        if key != view.schema.partition_by {
            bail!(BAD_ARGUMENTS, "The tables have different partition keys");
        }
        let built = self.work(move |node| {
            let rewrite = |source| node.rewrite(&view.schema, columns.clone(), source, &target);
            view.sources()?.into_iter().map(rewrite).collect::<Result<Vec<_>>>()
        });
        let parts = self.replicate(built.await?.into_iter().flatten().collect()).await?;
        let replace = replace.then_some(scope);
        self.propose(Command::Attach { id, table: to, changed_at, parts, replace, taken: Vec::new(), last_chore })
            .await?;
        Ok(names)
    }
}

/// A user's broken copy is no fault of this replica, so its error must not send the request to another.
fn refusal(mut error: tally_types::Error, name: &str) -> tally_types::Error {
    if crate::store::is_damage(&error) {
        error.code = Code::INCORRECT_DATA;
    }
    error.context(format!("Cannot attach {name}"))
}
