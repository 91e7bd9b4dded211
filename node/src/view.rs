//! A table as it was at one moment, with its parts held on disk.

use std::sync::Arc;
use std::time::Duration;

use tally_cluster::Parts;
use tally_plan::{MutationCommand, TableId, TableSchema};
use tally_storage::Source;
use tally_types::{Result, error};

use crate::Node;
use crate::state::{Contents, Note, PartEntry, ShardState};
use crate::store::LocalPart;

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

impl Node {
    /// Holds the parts that `chosen` picks, or gives the name of one that is not here. The state must be locked.
    pub(crate) fn hold(
        &self,
        contents: &Contents,
        chosen: impl Fn(&PartEntry) -> bool,
    ) -> Result<Vec<HeldPart>, String> {
        let hold = |entry: &Arc<PartEntry>| {
            let local = self.store.get(entry.data.id).ok_or_else(|| entry.name())?;
            Ok(HeldPart { entry: entry.clone(), local, due: contents.due_commands(entry) })
        };
        contents.parts.iter().filter(|entry| chosen(entry)).map(hold).collect()
    }

    /// Views of several tables at one moment, in their order. Waits a while for parts that are being fetched.
    pub(crate) async fn views(
        &self,
        tables: &[TableId],
        scope: &Parts,
        pinned_for: Option<TableId>,
    ) -> Result<Vec<View>> {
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
        let patience = if self.other_members().is_empty() { Duration::ZERO } else { FETCH_PATIENCE };
        let found = self.wait_for(patience, || look(&self.shard.state.read()).transpose()).await;
        found.unwrap_or_else(|| {
            let shard = self.config.shard;
            Err(error!(CORRUPTED_DATA, "Shard {shard} lacks the part {missing}, which was broken or is still being fetched. If no replica has it, ALTER TABLE ... DROP PART '{missing}' gives it up"))
        })
    }

    pub(crate) async fn view(&self, table: TableId, scope: &Parts) -> Result<View> {
        Ok(self.views(&[table], scope, None).await?.remove(0))
    }

    /// What goes with a part that leaves its table.
    pub(crate) fn note(&self, view: &View, part: &HeldPart) -> Note {
        Note {
            cluster_id: self.shard.state.read().cluster_id,
            schema: view.schema.clone(),
            due: part.due.clone(),
            origin: None,
        }
    }
}
