//! The other replicas of this shard: carrying Raft's packets to them, and founding the groups with them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::stream::{self, StreamExt};
use tally_cluster::{
    Frame, Frames, Group, LOCAL_ADDRESS, NodeApi, RemoteNode, Request, Security, StatusReport, StreamRequest,
    next_frame,
};
use tally_consensus::{Member, Packet};
use tally_types::{Result, error};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::Node;

const QUEUED_PACKETS: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(50);
/// A node that lists only itself may have been given replicas since. Their packets reach it in this time.
const LISTEN_FIRST: Duration = Duration::from_secs(1);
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

    /// While a group has no leader: founds it if that is safe, and stops the node if its folder is a stranger's.
    pub(crate) async fn watch_peers(self: Arc<Self>) {
        let replicas = self.config.replicas();
        let mut last_complaint = None;
        if replicas.len() == 1 && self.config.address != LOCAL_ADDRESS && self.group.status().group_id == 0 {
            tokio::time::sleep(LISTEN_FIRST).await;
        }
        loop {
            let is_founding = self.groups().any(|group| group.status().group_id == 0);
            if self.groups().any(|group| group.status().leader.is_none()) {
                let answers = self.statuses(&replicas).await;
                let complaint = answers.iter().find_map(|answer| answer.clone().err());
                if let Some(error) = complaint.as_ref().filter(|_| complaint != last_complaint) {
                    tracing::info!(%error, "waiting for a replica");
                }
                last_complaint = complaint;
                let answers: Vec<_> = answers.into_iter().flatten().collect();
                if is_founding && !self.is_catalog_lost().await {
                    self.found_groups(&replicas, &answers);
                }
                self.check_company(replicas.len(), &answers);
            }
            tokio::time::sleep(Duration::from_millis(if is_founding { 50 } else { 500 })).await;
        }
    }

    /// Whether this is an empty node of shard 1 while other shards belong to a catalog. A new one would hide their tables.
    async fn is_catalog_lost(&self) -> bool {
        let others = self.config.topology.iter().skip(1).flatten().cloned().collect::<Vec<_>>();
        self.config.shard == 1 && self.statuses(&others).await.iter().flatten().any(|other| other.cluster_id.is_some())
    }

    /// The first listed replica founds a group, and only when every one of them says that it has never been in one.
    /// So a node that comes back empty joins what exists, and never starts a rival.
    fn found_groups(&self, replicas: &[String], answers: &[StatusReport]) {
        let all_answer =
            answers.len() == replicas.len() && answers.iter().all(|answer| answer.shard == self.config.shard);
        if !all_answer || replicas.first() != Some(&self.config.address) {
            return;
        }
        let member = |(address, answer): (&String, &StatusReport)| Member {
            id: answer.raft_id,
            address: address.clone(),
            is_voter: true,
        };
        let members = || replicas.iter().zip(answers).map(member).collect();
        if answers.iter().all(|answer| answer.shard_group_id == 0) {
            self.group.found(rand::random_range(1..u64::MAX), members());
        }
        if let Some(catalog) =
            self.catalog.as_ref().filter(|_| answers.iter().all(|answer| answer.catalog_group_id == 0))
        {
            catalog.group.found(rand::random_range(1..u64::MAX), members());
        }
    }

    fn check_company(&self, replica_count: usize, answers: &[StatusReport]) {
        let own = self.group.status().group_id;
        let strangers = answers.iter().filter(|answer| ![0, own].contains(&answer.shard_group_id));
        if own != 0 && strangers.count() * 2 > replica_count {
            let dir = self.config.data_dir.display();
            self.fail(error!(
                INVALID_CONFIG_PARAMETER,
                "The data folder {dir} is of another cluster, or from before a recovery: empty it to join this one"
            ));
        }
    }
}
