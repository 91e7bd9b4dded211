//! The shard's state under Raft.

use std::cell::{Cell, RefCell};

use tally_cluster::{UniqueId, decode, encode};
use tally_consensus::StateMachine;
use tally_node::state::ShardState;
use tally_types::Result;

use crate::env::{Env, Sabotage};

#[derive(Default)]
pub struct Machine {
    pub state: ShardState,
    /// For the node to delete, unless they are still live.
    pub released: RefCell<Vec<UniqueId>>,
    /// The catalog version as of which the shard can do without the voters that it does not list.
    pub leavers_released_at: Cell<Option<u64>>,
    lets_leavers_go_at_once: bool,
}

impl Machine {
    pub fn new(env: &Env) -> Machine {
        Machine { lets_leavers_go_at_once: env.has(Sabotage::LeaversGoAtOnce), ..Machine::default() }
    }

    /// Nothing before the topology is known.
    pub fn listed(&self) -> &[String] {
        self.state.topology.shards.first().map_or(&[], Vec::as_slice)
    }
}

impl StateMachine for Machine {
    type Output = Result<bool>;

    fn apply(&mut self, command: &[u8]) -> Result<Result<bool>> {
        Ok(self.state.apply(decode(command)?, self.released.get_mut()))
    }

    fn snapshot(&self) -> Result<Vec<u8>> {
        encode(&self.state)
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<()> {
        self.released.get_mut().extend(self.state.live_parts());
        self.state = if snapshot.is_empty() { ShardState::default() } else { decode(snapshot)? };
        Ok(())
    }

    fn admits(&self, address: &str) -> bool {
        self.listed().is_empty() || self.listed().iter().any(|listed| listed == address)
    }

    fn can_spare_leavers(&self) -> bool {
        self.lets_leavers_go_at_once || self.leavers_released_at.get() == Some(self.state.catalog_version)
    }
}
