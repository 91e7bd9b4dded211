//! How far this node is with entering its groups. The founder writes it, and those who serve requests read it.

use parking_lot::Mutex;
use tally_types::Error;
use tokio::sync::SetOnce;

#[derive(Default)]
pub(crate) struct FoundingStatus {
    /// Set once the other replicas have been asked whether they went on without this one. Until then it serves nobody.
    pub has_asked_peers: SetOnce<()>,
    /// Why the node is not in its groups yet.
    obstacle: Mutex<Option<Error>>,
}

impl FoundingStatus {
    pub fn obstacle(&self) -> Option<Error> {
        self.obstacle.lock().clone()
    }

    pub fn set_obstacle(&self, obstacle: Option<Error>) {
        let mut known = self.obstacle.lock();
        if let Some(reason) = obstacle.as_ref().filter(|_| obstacle != *known) {
            tracing::info!(reason = reason.message, "not in a group yet");
        }
        *known = obstacle;
    }
}
