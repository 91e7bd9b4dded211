//! Carries Raft's packets to the other replicas.

use std::collections::HashMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use tally_cluster::{Frame, Group as GroupName, NodeApi, RemoteNode, Security, StreamRequest, next_frame};
use tally_consensus::Packet;
use tally_types::Result;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

const QUEUED_PACKETS: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);

/// Sends a group's packets, each peer's over a connection of its own so that no part transfer delays a heartbeat.
pub(crate) fn raft_sender(
    group: GroupName,
    security: Security,
    runtime: Handle,
) -> impl FnMut(&str, Packet) + Send + use<> {
    let mut links = HashMap::<String, mpsc::Sender<Frame>>::new();
    move |address, packet| {
        let link = links.entry(address.to_string()).or_insert_with(|| {
            let (link, queue) = mpsc::channel(QUEUED_PACKETS);
            runtime.spawn(carry(address.to_string(), security.clone(), queue));
            link
        });
        // Raft repeats what is lost.
        let _ = link.try_send(Frame::Packet { group, data: packet.to_bytes() });
    }
}

async fn carry(address: String, security: Security, mut queue: mpsc::Receiver<Frame>) -> Result<()> {
    let peer = RemoteNode::new(&address, &security)?;
    while let Some(first) = queue.recv().await {
        let (wire, rest) = mpsc::channel(64);
        let input = stream::iter([first]).chain(tokio_stream::wrappers::ReceiverStream::new(rest)).map(Ok);
        let forward = async {
            while let Some(frame) = queue.recv().await
                && wire.send(frame).await.is_ok()
            {}
        };
        let connection = async { next_frame(&mut peer.stream(StreamRequest::Raft, Box::pin(input)).await?).await };
        tokio::select! {
            () = forward => {}
            ended = connection => tracing::debug!(address, error = ?ended.err(), "lost a Raft connection"),
        }

        tokio::time::sleep(RECONNECT_PAUSE).await;
        while queue.try_recv().is_ok() {}
    }
    Ok(())
}
