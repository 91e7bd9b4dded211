//! Replicates a state machine with Raft. It knows nothing of tables, and of the network only addresses and bytes.
//!
//! [`Replica`] is the whole protocol: it takes packets and ticks, writes to a [`Disk`] and returns effects, so tests
//! run it over a fake clock, network and disk. [`Group`] runs one on its own thread.
//!
//! Membership follows from two rules, and needs no operator:
//! - A Raft id belongs to a disk. A node that comes back empty has a new id, asks to join, replaces the member that
//!   had its address, and votes only once it has caught up. A log that has lost any of what it acknowledged is
//!   refused, and its node comes back in the same way. So no id ever forgets a vote or an entry.
//! - The state machine says which addresses belong, and the leader adds and removes members, one at a time, to match.

mod disk;
mod group;
mod log;
mod mark;
mod mark_file;
mod membership;
mod reads;
mod replica;
#[cfg(test)]
mod tests;
mod wire;

pub use disk::{Disk, SledDisk, Stored, replace_file, sync_path};
pub use group::Group;
pub use mark::Mark;
pub use replica::{Config, Effect, Replica, Status};
use tally_types::Result;
pub use wire::{Entry, HardState, Member, Packet, Snapshot};

/// What a group replicates. Every replica must reach the same state from the same commands.
pub trait StateMachine: Send + 'static {
    /// The answer to whoever proposed a command, refusals included.
    type Output: Send + 'static;

    /// An error is a fault of this replica alone, such as a command of a later release, and stops it.
    fn apply(&mut self, command: &[u8]) -> Result<Self::Output>;

    /// The whole state, as [`restore`](Self::restore) reads it.
    fn snapshot(&self) -> Result<Vec<u8>>;

    /// Replaces the state with a snapshot. An empty one stands for the first state.
    fn restore(&mut self, snapshot: &[u8]) -> Result<()>;

    /// Whether the node at this address should be a member.
    fn admits(&self, address: &str) -> bool;

    /// Whether the voters that it does not admit may be removed yet. Only a leader asks, so the answer may depend on
    /// what that replica alone knows, such as who holds the data that lies beside the log.
    fn can_spare_leavers(&self) -> bool {
        true
    }
}
