//! The entries that a leader writes for the sake of time alone.

use std::sync::Arc;
use std::time::Duration;

use crate::parts::proposer::Proposer;
use crate::raft::shard::Shard;
use crate::state::{COMMANDS_VERSION, Command};

const ROUND: Duration = Duration::from_secs(1);

/// As the leader, moves the log's time on while nothing else is written.
pub(crate) async fn keep_time(shard: Arc<Shard>, proposer: Arc<Proposer>) {
    loop {
        let now = shard.now();
        if shard.group.is_leader() {
            let (needs_tick, needs_rewind) = {
                let state = shard.state();
                (state.needs_tick(now), state.needs_rewind(now))
            };
            // Whatever fails is still needed in the next round.
            if needs_rewind && do_members_know_every_command(&shard).await {
                let _ = proposer.propose(Command::RewindRequests).await;
            } else if needs_tick {
                let _ = proposer.propose(Command::Tick).await;
            }
        }
        tokio::time::sleep(ROUND).await;
    }
}

/// A member of an earlier release would stop at a command that it does not know.
async fn do_members_know_every_command(shard: &Shard) -> bool {
    let answers = shard.statuses(&shard.other_members()).await;
    answers.iter().all(|answer| answer.as_ref().is_ok_and(|status| status.commands_version >= COMMANDS_VERSION))
}
