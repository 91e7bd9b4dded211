//! Puts the replicated state under Raft, and shares it with the rest of the node.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tally_cluster::{Topology, UniqueId, decode, encode};
use tally_consensus::{Replica, SledDisk, StateMachine};
use tally_types::{Result, bail};
use tokio::sync::Notify;

use crate::NodeConfig;
use crate::folder::{FORMAT_VERSION, Folder};
use crate::state::{CatalogState, ShardState};

/// With a tick of 50 ms, a follower stands 1 to 1.6 seconds after it last heard of a leader.
const ELECTION_TICKS: std::ops::Range<usize> = 20..32;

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

pub(crate) fn open_replica<M: StateMachine>(
    config: &NodeConfig,
    folder: &Folder,
    name: &str,
    machine: M,
) -> Result<Replica<M, SledDisk>> {
    let raft = tally_consensus::Config {
        id: folder.raft_id,
        address: config.address.clone(),
        peers: config.replicas(),
        election_ticks: ELECTION_TICKS,
        snapshot_every_entries: config.snapshot_every_entries,
        boot_id: rand::random(),
    };
    Replica::open(raft, machine, SledDisk::open(&folder.raft(name), config.sync)?)
}

#[derive(Default)]
pub(crate) struct SharedShard {
    pub state: RwLock<ShardState>,
    /// For the keeper to delete, unless they are still live.
    pub released: Mutex<Vec<UniqueId>>,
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
        let (entry, mut released) = (unstamp(command)?, Vec::new());
        let outcome = self.shared.state.write().apply(entry, &mut released);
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
