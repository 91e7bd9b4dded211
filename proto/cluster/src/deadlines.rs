//! How long a call to another process may take.
//!
//! These are the last resort. Long before them, a node whose disk hangs fails its calls itself, and the router passes
//! over one that has fallen silent. So they are generous, and a machine that is merely busy never meets one.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_types::{Error, Result, error};

use crate::{Request, ShardRequest, StreamRequest};

/// For an answer from memory.
const IMMEDIATE: Duration = Duration::from_secs(10);
/// For work of a bounded size, which may first wait for an election, for the catalog and for its turn.
const BOUNDED: Duration = Duration::from_secs(60);
/// What a stream has carried may have to be sorted, synced and copied before the answer, at no less than this speed.
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;

impl Request {
    /// None for work that grows with the data. It lasts while its node answers pings and finds its disk working.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        match self {
            Request::Topology | Request::Status | Request::Pulse | Request::Processes | Request::Discard(_) => {
                Some(IMMEDIATE)
            }
            Request::Catalog(_) | Request::Backup(_) | Request::Backups => Some(BOUNDED),
            Request::FrozenParts { .. } | Request::Unfreeze(_) => None,
            Request::Shard { request, .. } => request.deadline(),
        }
    }
}

impl ShardRequest {
    fn deadline(&self) -> Option<Duration> {
        match self {
            ShardRequest::Optimize { .. }
            | ShardRequest::Attach { .. }
            | ShardRequest::CopyPartition { .. }
            | ShardRequest::DropDetached { .. }
            | ShardRequest::Detached { .. }
            | ShardRequest::Freeze { .. }
            | ShardRequest::Check { .. } => None,
            _ => Some(BOUNDED),
        }
    }
}

impl StreamRequest {
    /// How long the node may go without sending a frame or taking one.
    pub(crate) fn patience(&self) -> Duration {
        match self {
            // A backup's pending mutations may leave nothing of a large part.
            StreamRequest::ReadBackup { .. } => 10 * BOUNDED,
            StreamRequest::Stage { .. } | StreamRequest::Store { .. } | StreamRequest::Import { .. } => 2 * BOUNDED,
            // A query reports its progress ten times a second, whether it has made any or not.
            _ => BOUNDED,
        }
    }
}

/// Sends the caller to another replica.
pub(crate) fn too_late(address: &str, waited: Duration) -> Error {
    error!(NETWORK_ERROR, "{address} gave no answer in {} seconds", waited.as_secs())
}

/// The deadline of one stream, which moves on whenever the stream does.
pub(crate) struct StreamDeadline {
    address: String,
    patience: Duration,
    input: Mutex<Input>,
}

/// How far the caller's side of a stream has come.
struct Input {
    last_taken: Instant,
    sent_bytes: u64,
    /// The node has taken all that there is so far. However long that lasts, it is not the node's fault.
    is_awaited: bool,
}

impl StreamDeadline {
    pub fn new(address: &str, patience: Duration) -> Self {
        let input = Input { last_taken: Instant::now(), sent_bytes: 0, is_awaited: false };
        StreamDeadline { address: address.to_string(), patience, input: Mutex::new(input) }
    }

    /// The connection took this much more of the input, or found its end.
    pub fn input_taken(&self, bytes: usize) {
        let mut input = self.input.lock();
        input.last_taken = Instant::now();
        input.sent_bytes += bytes as u64;
        input.is_awaited = false;
    }

    /// The connection asked for more input, and there was none yet.
    pub fn input_awaited(&self) {
        self.input.lock().is_awaited = true;
    }

    /// Waits for the node's next message, unless the stream stands still for too long.
    pub async fn wait<T>(&self, message: impl Future<Output = T>) -> Result<T> {
        let began = Instant::now();
        let mut message = std::pin::pin!(message);
        loop {
            if let Ok(message) = tokio::time::timeout(self.patience / 16, &mut message).await {
                return Ok(message);
            }

            let input = self.input.lock();
            let still_for = began.max(input.last_taken).elapsed();
            let allowed = self.patience + Duration::from_secs(input.sent_bytes / SLOWEST_BYTES_PER_SECOND);
            if !input.is_awaited && still_for > allowed {
                return Err(too_late(&self.address, still_for));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_millis(16);

    #[tokio::test]
    async fn a_stream_that_stands_still_fails_so_that_another_replica_is_tried() {
        let deadline = StreamDeadline::new("db1:9200", PATIENCE);
        deadline.input_taken(100);
        let error = deadline.wait(std::future::pending::<()>()).await.unwrap_err();
        assert!(crate::router::is_passing(&error) && error.message.contains("db1:9200"));
    }

    #[tokio::test]
    async fn neither_a_slow_sender_nor_a_large_input_is_held_against_the_node() {
        let deadline = StreamDeadline::new("db1:9200", PATIENCE);
        deadline.input_awaited();
        assert_eq!(deadline.wait(tokio::time::sleep(4 * PATIENCE)).await, Ok(()));

        deadline.input_taken(1 << 30);
        assert_eq!(deadline.wait(tokio::time::sleep(4 * PATIENCE)).await, Ok(()));
    }
}
