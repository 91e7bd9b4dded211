//! Opens a node's Raft logs, and decides what becomes of one that is damaged.

use std::sync::Arc;

use parking_lot::RwLock;
use tally_consensus::{Member, Replica, SledDisk, StateMachine};
use tally_types::{Code, Result, bail};

use crate::config::NodeConfig;
use crate::disk::files::names_in;
use crate::disk::folder::{CATALOG_LOG, Folder, SHARD_LOG};
use crate::raft::log_disk::LogDisk;
use crate::raft::machines::{CatalogMachine, ShardMachine, SharedShard};
use crate::state::CatalogState;

/// With a tick of 50 ms, a follower stands 1 to 1.6 seconds after it last heard of a leader.
const ELECTION_TICKS: std::ops::Range<usize> = 20..32;

/// A replica, and the state that it keeps up to date.
type Log<Machine, State> = (Replica<Machine, LogDisk>, Arc<State>);

pub(crate) struct Logs {
    pub shard: Log<ShardMachine, SharedShard>,
    pub catalog: Option<Log<CatalogMachine, RwLock<CatalogState>>>,
}

impl Logs {
    /// A node with a damaged log starts over under a new id and keeps its parts, unless it has nobody to learn from.
    pub fn open(config: &NodeConfig, folder: &mut Folder) -> Result<Logs> {
        if folder.is_recovering() {
            bail!(UNFINISHED, "Its recovery did not finish: run `tallyhouse recover --accept-data-loss` again");
        }

        let logs = match Logs::open_as_they_are(config, folder) {
            Err(damage) if damage.code == Code::CORRUPTED_DATA && config.replicas().len() > 1 => {
                tracing::error!(%damage, "setting the Raft logs aside, to rejoin the shard as a learner");
                folder.start_over()?;
                Logs::open_as_they_are(config, folder)?
            }
            Err(damage) if damage.code == Code::CORRUPTED_DATA => bail!(
                CORRUPTED_DATA,
                "{}, and no other replica is listed. If the shard has been given one, list it in --topology. Otherwise \
                 restore the folder from a copy, or go on with what is left: run `tallyhouse recover \
                 --accept-data-loss` with the same options, which deletes no part",
                damage.message
            ),
            opened => opened?,
        };

        folder.raise_format()?;
        Ok(logs)
    }

    fn open_as_they_are(config: &NodeConfig, folder: &Folder) -> Result<Logs> {
        // Marks cannot tell of a folder from before there were marks, nor of one that lost them with its logs.
        let has_parts = !names_in(&folder.parts())?.is_empty();
        let has_log = |name| SledDisk::has_history(&folder.raft(name));
        let is_rejoining = folder.has_lost_log() && config.replicas().len() > 1;
        if !folder.has_raft_folder() || (has_parts && !has_log(SHARD_LOG) && !is_rejoining) {
            bail!(CORRUPTED_DATA, "The Raft log is missing");
        }

        // Shard 1 makes both marks' files before either log has a history, so one log shows that the other was there.
        let is_gone = |name| !has_log(name) && !folder.mark(name).exists();
        let lacks_one = (has_log(SHARD_LOG) && is_gone(CATALOG_LOG)) || (has_log(CATALOG_LOG) && is_gone(SHARD_LOG));
        // A lone node founds its catalog first. Another in its place would be of a cluster that the shard is not in.
        let lacks_catalog = config.replicas().len() == 1 && has_log(SHARD_LOG) && !has_log(CATALOG_LOG);
        if config.shard == 1 && (lacks_one || lacks_catalog) {
            bail!(CORRUPTED_DATA, "The Raft log is missing");
        }

        let shard = Arc::<SharedShard>::default();
        let machine = ShardMachine { shard: config.shard, shared: shard.clone() };
        let mut logs = Logs { shard: (open_replica(config, folder, SHARD_LOG, machine)?, shard), catalog: None };
        check_own(&logs.shard.0.status().members, config, folder)?;
        if config.shard == 1 {
            let state = Arc::default();
            let machine = CatalogMachine(Arc::clone(&state));
            logs.catalog = Some((open_replica(config, folder, CATALOG_LOG, machine)?, state));
        }
        Ok(logs)
    }
}

/// A node whose id is not that of its group's only member would wait for that member for ever.
fn check_own(members: &[Member], config: &NodeConfig, folder: &Folder) -> Result<()> {
    if let [only] = members
        && only.address == config.address
        && only.id != folder.raft_id()
    {
        bail!(CORRUPTED_DATA, "The Raft log is damaged (node.json gives another id than the log)");
    }
    Ok(())
}

fn open_replica<M: StateMachine>(
    config: &NodeConfig,
    folder: &Folder,
    name: &str,
    machine: M,
) -> Result<Replica<M, LogDisk>> {
    Replica::open(raft_config(config, folder), machine, LogDisk::open(folder, name)?)
}

pub(crate) fn open_disk(folder: &Folder, name: &str) -> Result<SledDisk> {
    SledDisk::open(&folder.raft(name), &folder.mark(name), folder.syncs)
}

pub(crate) fn raft_config(config: &NodeConfig, folder: &Folder) -> tally_consensus::Config {
    tally_consensus::Config {
        id: folder.raft_id(),
        address: config.address.clone(),
        peers: config.replicas(),
        election_ticks: ELECTION_TICKS,
        snapshot_every_entries: config.snapshot_every_entries,
        boot_id: rand::random(),
    }
}
