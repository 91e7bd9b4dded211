//! The other replicas of this shard: carrying Raft's packets to them, and asking how they are.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use tally_cluster::{
    Frame, Frames, Group, NodeApi, RemoteNode, Request, Security, StatusReport, StreamRequest, next_frame,
};
use tally_consensus::Packet;
use tally_types::{Result, error};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::Node;

const QUEUED_PACKETS: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

/// Sends a group's packets, each peer's over a connection of its own so that no part transfer delays a heartbeat.
pub(crate) fn raft_sender(
    group: Group,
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

impl Node {
    /// Takes a peer's packets until either side goes.
    pub(crate) fn receive_packets(self: Arc<Self>, mut input: Frames) -> Frames {
        let stop = self.stop.clone();
        let receive = async move {
            while let Some(Frame::Packet { group, data }) = next_frame(&mut input).await? {
                match (group, &self.catalog) {
                    (Group::Catalog, Some(catalog)) => catalog.group.deliver(Packet::from_bytes(data)?),
                    (Group::Shard(shard), _) if shard == self.config.shard => {
                        self.group.deliver(Packet::from_bytes(data)?)
                    }
                    _ => {}
                }
            }
            Ok(Frame::End)
        };
        Box::pin(stream::once(async move { stop.run_until_cancelled(receive).await.unwrap_or(Ok(Frame::End)) }))
    }

    /// The members of the shard's group, but for this node.
    pub(crate) fn other_members(&self) -> Vec<String> {
        let members = self.group.status().members.into_iter().map(|member| member.address);
        members.filter(|address| *address != self.config.address).collect()
    }

    pub(crate) async fn statuses(&self, addresses: &[String]) -> Vec<Result<StatusReport>> {
        let ask = async |address: &String| {
            let answer = tokio::time::timeout(STATUS_TIMEOUT, self.router.ask(address, Request::Status)).await;
            answer.unwrap_or_else(|_| Err(error!(NETWORK_ERROR, "{address} does not answer")))
        };
        join_all(addresses.iter().map(ask).collect::<Vec<_>>()).await
    }
}
