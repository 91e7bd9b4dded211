//! The parts that the log names: views of a table as it was at one moment, with its parts held on disk.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tally_cluster::{ColumnReport, MutationReport, PartDetails, PartReport, Parts};
use tally_plan::{MutationCommand, TableId, TableSchema};
use tally_storage::{ColumnSummary, Source};
use tally_types::{Error, Result, error};

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::disk::store::{LocalPart, Store, is_damage};
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Contents, PartEntry, PartMetadata, ShardState};

/// How long a read waits for a part to be fetched before another replica is asked.
const FETCH_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct View {
    pub schema: Arc<TableSchema>,
    /// Oldest first.
    pub parts: Vec<HeldPart>,
}

pub(crate) struct HeldPart {
    pub entry: Arc<PartEntry>,
    pub local: Arc<LocalPart>,
    pub due: Vec<MutationCommand>,
}

impl HeldPart {
    /// Opens its files if nobody has yet.
    pub fn source(&self) -> Result<Source> {
        Ok(Source { part: self.local.open()?, name: self.entry.name(), pending: self.due.clone() })
    }
}

impl View {
    pub fn sources(&self) -> Result<Vec<Source>> {
        self.parts.iter().map(HeldPart::source).collect()
    }
}

/// Joins the parts in the state to their folders on this disk.
pub(crate) struct LiveParts {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    store: Arc<Store>,
    shard: Arc<Shard>,

    /// Tables in which a read met damage.
    suspects: Mutex<BTreeSet<TableId>>,
}

impl LiveParts {
    pub fn new(resources: &Resources, shard: &Arc<Shard>) -> Arc<Self> {
        Arc::new(LiveParts {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            shard: shard.clone(),
            suspects: Mutex::default(),
        })
    }

    /// Holds the parts that `chosen` picks, or gives the name of one that is not here. The state must be locked.
    pub fn hold(&self, contents: &Contents, chosen: impl Fn(&PartEntry) -> bool) -> Result<Vec<HeldPart>, String> {
        let mut held = Vec::new();
        for entry in contents.parts.iter().filter(|entry| chosen(entry)) {
            let local = self.store.get(entry.data.id).ok_or_else(|| entry.name())?;
            held.push(HeldPart { entry: entry.clone(), local, due: contents.due_commands(entry) });
        }
        Ok(held)
    }

    /// Views of several tables at one moment, in their order. Waits a while for parts that are being fetched.
    pub async fn views(&self, tables: &[TableId], scope: &Parts, pinned_for: Option<TableId>) -> Result<Vec<View>> {
        let mut missing = String::new();
        let mut look = |state: &ShardState| {
            let mut views = Vec::new();
            for &id in tables {
                let table = state.table(id)?;
                let contents = pinned_for.and_then(|view| table.pins.get(&view)).unwrap_or(&table.contents);
                match self.hold(contents, |part| part.is_in(scope)) {
                    Ok(parts) => views.push(View { schema: table.schema.clone(), parts }),
                    Err(name) => {
                        missing = name;
                        return Ok(None);
                    }
                }
            }
            Ok(Some(views))
        };

        let patience = if self.shard.other_members().is_empty() { Duration::ZERO } else { FETCH_PATIENCE };
        let found = self.shard.wait_for(patience, || look(&self.shard.state()).transpose()).await;
        found.unwrap_or_else(|| {
            let shard = self.config.shard;
            Err(error!(CORRUPTED_DATA, "Shard {shard} lacks the part {missing}, which was broken or is still being fetched. If no replica has it, ALTER TABLE ... DROP PART '{missing}' gives it up"))
        })
    }

    pub async fn view(&self, table: TableId, scope: &Parts) -> Result<View> {
        Ok(self.views(&[table], scope, None).await?.remove(0))
    }

    /// What goes with a part that leaves its table.
    pub fn metadata_of(&self, view: &View, part: &HeldPart) -> PartMetadata {
        PartMetadata {
            cluster_id: self.shard.state().cluster_id,
            schema: view.schema.clone(),
            due: part.due.clone(),
            origin: None,
        }
    }

    /// Has the tables checked if the error is a sign of damage.
    pub fn suspect(&self, error: &Error, tables: impl IntoIterator<Item = TableId>) {
        if is_damage(error) {
            self.suspects.lock().extend(tables);
        }
    }

    pub fn take_suspects(&self) -> BTreeSet<TableId> {
        std::mem::take(&mut *self.suspects.lock())
    }

    pub fn part_reports(&self, only: Option<TableId>) -> Vec<PartReport> {
        self.reports_and_files(only).into_iter().map(|(report, _)| report).collect()
    }

    /// The reports with their details. This reads the parts' indexes, and so blocks.
    pub fn detailed_part_reports(&self, only: Option<TableId>) -> Vec<PartReport> {
        let mut reports = Vec::new();
        for (mut report, local) in self.reports_and_files(only) {
            // A damaged part is still listed. Finding and replacing it is the job of reads and checks.
            report.details = local.and_then(|local| details_of(&local).ok());
            reports.push(report);
        }
        reports
    }

    fn reports_and_files(&self, only: Option<TableId>) -> Vec<(PartReport, Option<Arc<LocalPart>>)> {
        let state = self.shard.state();
        let mut reports = Vec::new();
        for (&table, contents) in state.tables.iter().filter(|(id, _)| only.is_none_or(|only| only == **id)) {
            for part in &contents.contents.parts {
                let local = self.store.get(part.data.id);
                let report = PartReport {
                    table,
                    name: part.name(),
                    partition_id: part.data.partition_id.clone(),
                    partition: part.data.partition.clone(),
                    min_block: part.min_block,
                    max_block: part.max_block,
                    level: part.level,
                    data_version: part.min_block.max(part.mutated),
                    rows: part.data.rows,
                    bytes_on_disk: part.data.bytes,
                    created_ms: part.created_wall_ms.unwrap_or(part.created_ms),
                    path: self.folder.part(part.data.id).display().to_string(),
                    is_present: local.is_some(),
                    details: None,
                    deadlines: part.data.deadlines.clone(),
                };
                reports.push((report, local));
            }
        }
        reports
    }

    pub fn mutation_reports(&self) -> Vec<MutationReport> {
        let mut reports = Vec::new();
        for (&table, state) in &self.shard.state().tables {
            for mutation in &state.contents.mutations {
                let due = state.contents.parts.iter().filter(|part| mutation.is_due_in(part));
                let parts_to_do: Vec<_> = due.map(|part| part.name()).collect();
                reports.push(MutationReport {
                    table,
                    id: mutation.id,
                    text: mutation.text.clone(),
                    created_ms: mutation.created_wall_ms.unwrap_or(mutation.created_ms),
                    block_number: mutation.block,
                    failure: mutation.failure.clone().filter(|_| !parts_to_do.is_empty()),
                    parts_to_do,
                });
            }
        }
        reports
    }
}

fn details_of(local: &LocalPart) -> Result<PartDetails> {
    let summary = local.open()?.summary()?;

    let mut columns = Vec::new();
    for ColumnSummary { column, compressed_bytes, uncompressed_bytes, range } in summary.columns {
        let range = range.filter(|_| column.data_type.base().is_date_or_time());
        let range = range.and_then(|(least, greatest)| least.as_i64().zip(greatest.as_i64()));
        columns.push(ColumnReport {
            id: column.id,
            data_type: column.data_type,
            compressed_bytes,
            uncompressed_bytes,
            range,
        });
    }
    Ok(PartDetails { granules: summary.granules, columns })
}
