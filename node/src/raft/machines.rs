//! Puts the replicated state under Raft, and shares it with the rest of the node.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tally_cluster::{Topology, UniqueId, decode, encode};
use tally_consensus::StateMachine;
use tally_plan::TableId;
use tally_types::{Result, bail};
use tokio::sync::Notify;

use crate::state::{CatalogState, Command, ShardEntry, ShardState};

/// Of the logs' entries and snapshots. Raising it stops replicas that are yet to be upgraded, so additions leave it as
/// it is: they are fields that older replicas skip, or commands that are written only once all replicas know them.
const FORMAT_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stamped<T> {
    format_version: u32,
    body: T,
}

/// A log entry or a snapshot.
pub(crate) fn stamp(body: &impl Serialize) -> Result<Vec<u8>> {
    encode(&Stamped { format_version: FORMAT_VERSION, body })
}

pub(crate) fn unstamp<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Stamp {
        format_version: u32,
    }
    match decode::<Stamped<T>>(bytes) {
        Ok(Stamped { format_version: ..=FORMAT_VERSION, body }) => Ok(body),
        Err(error) if decode::<Stamp>(bytes)?.format_version <= FORMAT_VERSION => Err(error),
        _ => bail!(UNKNOWN_FORMAT_VERSION, "The Raft log was written by a later release: upgrade this node"),
    }
}

fn restored<T: DeserializeOwned + Default>(snapshot: &[u8]) -> Result<T> {
    if snapshot.is_empty() { Ok(T::default()) } else { unstamp(snapshot) }
}

/// Before the topology is known, whoever asks belongs.
fn lists(topology: &Topology, shard: u32, address: &str) -> bool {
    topology.replicas(shard).ok().is_none_or(|replicas| replicas.iter().any(|replica| replica == address))
}

/// A table that was not dropped, but that a recovered catalog does not know.
#[derive(Clone)]
pub(crate) struct ForgottenTable {
    pub table: TableId,
    pub parts: Vec<UniqueId>,
}

#[derive(Default)]
pub(crate) struct SharedShard {
    pub state: RwLock<ShardState>,
    /// For the garbage collector to delete, unless they are still live.
    pub released: Mutex<Vec<UniqueId>>,
    /// For the reconciler to set aside.
    pub forgotten: Mutex<Vec<ForgottenTable>>,
    /// The catalog version as of which the shard can do without the voters that it does not list.
    pub leavers_released_at: Mutex<Option<u64>>,
    /// Wakes all who wait, whenever the state or the parts on disk change.
    pub changed: Notify,
}

pub(crate) struct ShardMachine {
    pub shard: u32,
    pub shared: Arc<SharedShard>,
}

impl StateMachine for ShardMachine {
    type Output = Result<bool>;

    fn apply(&mut self, command: &[u8]) -> Result<Result<bool>> {
        let entry: ShardEntry = unstamp(command)?;
        let mut released = Vec::new();
        let mut state = self.shared.state.write();

        // A whole feed removes the tables that it does not list, though nobody has dropped them.
        let mut forgotten = Vec::new();
        if matches!(&entry.command, Command::Follow { feed, .. } if feed.is_whole) {
            for (&table, contents) in &state.tables {
                forgotten.push(ForgottenTable { table, parts: contents.part_ids().collect() });
            }
        }
        let outcome = state.apply(entry, &mut released);
        forgotten.retain(|before| !state.tables.contains_key(&before.table));
        released.retain(|id| forgotten.iter().all(|table| !table.parts.contains(id)));
        self.shared.forgotten.lock().extend(forgotten);
        drop(state);

        self.shared.released.lock().extend(released);
        self.shared.changed.notify_waiters();
        Ok(outcome)
    }

    fn snapshot(&self) -> Result<Vec<u8>> {
        stamp(&*self.shared.state.read())
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<()> {
        let new = restored(snapshot)?;
        let old = std::mem::replace(&mut *self.shared.state.write(), new);
        self.shared.released.lock().extend(old.live_parts());
        self.shared.changed.notify_waiters();
        Ok(())
    }

    fn admits(&self, address: &str) -> bool {
        lists(&self.shared.state.read().topology, self.shard, address)
    }

    fn can_spare_leavers(&self) -> bool {
        let catalog_version = self.shared.state.read().catalog_version;
        *self.shared.leavers_released_at.lock() == Some(catalog_version)
    }
}

pub(crate) struct CatalogMachine(pub Arc<RwLock<CatalogState>>);

impl StateMachine for CatalogMachine {
    type Output = Result<bool>;

    fn apply(&mut self, command: &[u8]) -> Result<Result<bool>> {
        let command = unstamp(command)?;
        Ok(self.0.write().apply(command))
    }

    fn snapshot(&self) -> Result<Vec<u8>> {
        stamp(&*self.0.read())
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<()> {
        *self.0.write() = restored(snapshot)?;
        Ok(())
    }

    fn admits(&self, address: &str) -> bool {
        lists(&self.0.read().catalog.topology, 1, address)
    }
}
