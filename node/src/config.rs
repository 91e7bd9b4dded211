//! How a node is set up.

use std::path::PathBuf;
use std::sync::Arc;

use tally_cluster::{LOCAL_ADDRESS, Security, Topology, now_ms};
use tally_types::{MemoryBudget, Result, bail};

#[derive(Clone)]
pub struct NodeConfig {
    pub data_dir: PathBuf,
    /// The `host:port` by which others reach this node. It is the node's name, and never changes.
    pub address: String,
    /// The `host:port` to listen on, if not `address`.
    pub listen: Option<String>,
    /// Counted from 1.
    pub shard: u32,
    /// Each shard's addresses. It founds the cluster; afterwards the catalog decides, and this only helps to find it.
    pub topology: Vec<Vec<String>>,
    pub security: Security,
    /// The process's budget, which queries and merges share.
    pub memory: Arc<MemoryBudget>,
    /// Turn off only for data that is thrown away at exit.
    pub sync: bool,
    /// Inserts are refused when less than this is free, so that the logs and DROP still have room.
    pub min_free_disk_bytes: u64,
    /// The speed at which a replica that is catching up fetches parts.
    pub fetch_bytes_per_second: u64,
    pub max_concurrent_queries: usize,
    /// Inserts slow down once a partition has a tenth of this many parts, and are refused at this many.
    pub max_parts_in_partition: usize,
    pub snapshot_every_entries: u64,
    /// Gives the milliseconds since 1970. Tests replace it with a clock that jumps.
    pub wall_clock: Arc<dyn Fn() -> u64 + Send + Sync>,
}

impl NodeConfig {
    /// One shard of one replica, which opens no port.
    pub fn standalone(data_dir: impl Into<PathBuf>) -> Self {
        NodeConfig {
            data_dir: data_dir.into(),
            address: LOCAL_ADDRESS.to_string(),
            listen: None,
            shard: 1,
            topology: vec![vec![LOCAL_ADDRESS.to_string()]],
            security: Security::default(),
            memory: MemoryBudget::root(0),
            sync: true,
            min_free_disk_bytes: 128 << 20,
            fetch_bytes_per_second: 200 << 20,
            max_concurrent_queries: 256,
            max_parts_in_partition: 3000,
            snapshot_every_entries: 10_000,
            wall_clock: Arc::new(now_ms),
        }
    }

    /// What parts must leave free. The logs need a little even if `min_free_disk_bytes` is zero.
    pub(crate) fn least_free_bytes(&self) -> u64 {
        self.min_free_disk_bytes.max(2 << 20)
    }

    pub(crate) fn first_topology(&self) -> Topology {
        Topology { shards: self.topology.clone(), has_grown: false }
    }

    /// The configured replicas of this node's shard, itself included.
    pub(crate) fn replicas(&self) -> Vec<String> {
        self.first_topology().replicas(self.shard).unwrap_or_default().to_vec()
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !self.replicas().contains(&self.address) {
            bail!(INVALID_CONFIG_PARAMETER, "The topology does not list {} under shard {}", self.address, self.shard);
        }
        let all = self.topology.concat();
        if let Some(twice) = all.iter().find(|address| all.iter().filter(|other| other == address).count() > 1) {
            bail!(INVALID_CONFIG_PARAMETER, "The topology lists {twice} twice");
        }
        if self.topology.iter().any(Vec::is_empty) {
            bail!(INVALID_CONFIG_PARAMETER, "The topology has a shard with no replica");
        }
        if [self.fetch_bytes_per_second, self.max_concurrent_queries as u64, self.snapshot_every_entries].contains(&0) {
            bail!(
                INVALID_CONFIG_PARAMETER,
                "The fetch rate, the number of queries and the snapshot interval cannot be 0"
            );
        }
        Ok(())
    }
}
