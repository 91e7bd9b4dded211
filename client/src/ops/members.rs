//! `tallyhouse replica ...`, `shard ...` and `status`.

use serde_json::json;
use tally_proto::admin::membership_change::Change;
use tally_proto::admin::{Empty, Member, MembershipChange, NewShard, Replica};
use tally_types::{Result, bail};

use super::progress::{POLL_INTERVAL, ProgressMeter, Unit};
use super::report::{Report, confirm};
use super::{Operator, Trial, partitions};
use crate::connection::network;

/// Polls in a row that a node may leave unanswered before a wait for it gives up.
const MOST_SILENT_POLLS: u32 = 30;

#[derive(clap::Args)]
pub struct Node {
    /// The shard's number, from 1
    shard: u32,
    /// The node's host:port
    address: String,
    #[command(flatten)]
    trial: Trial,
}

#[derive(clap::Subcommand)]
pub enum ReplicaVerb {
    /// List every shard's replicas
    List,
    /// Add the running node at host:port to a shard
    Add {
        #[command(flatten)]
        node: Node,
        /// Return only when it holds every part; it goes on copying if the wait is interrupted
        #[arg(long)]
        wait: bool,
    },
    /// Take a node out of its shard
    Remove(Node),
}

#[derive(clap::Subcommand)]
pub enum ShardVerb {
    /// Make the running nodes at these host:port a new shard; old rows stay where they are
    Add {
        /// Each replica's host:port
        #[arg(required = true)]
        addresses: Vec<String>,
        #[command(flatten)]
        trial: Trial,
    },
}

impl Node {
    fn member(&self) -> Member {
        Member { shard: self.shard, address: self.address.clone() }
    }
}

fn report(replicas: &[Replica]) -> Report {
    let columns = &["shard", "address", "state", "leader", "lag", "parts", "bytes", "disk_free_bytes"];
    let mut rows = Vec::new();
    for replica in replicas {
        let state = if replica.problem.is_empty() { "ready" } else { &replica.problem };
        rows.push(vec![
            json!(replica.shard),
            json!(replica.address),
            json!(state),
            json!(replica.leader),
            json!(replica.lag),
            json!(replica.parts),
            json!(replica.bytes),
            json!(replica.disk_free_bytes),
        ]);
    }
    Report { columns, rows }
}

impl Operator<'_> {
    pub(super) async fn status(&mut self) -> Result<()> {
        let replicas = self.replicas().await?;
        report(&replicas).print(self.common.output)?;

        let unhealthy = replicas.iter().filter(|replica| !replica.problem.is_empty()).count();
        if unhealthy > 0 {
            bail!(TOO_FEW_LIVE_REPLICAS, "Unhealthy replicas: {unhealthy}");
        }
        Ok(())
    }

    pub(super) async fn replica(&mut self, verb: &ReplicaVerb) -> Result<()> {
        match verb {
            ReplicaVerb::List => {}
            ReplicaVerb::Add { node, .. } if node.trial.dry_run => {
                return self.explain(Change::AddReplica(node.member())).await;
            }
            ReplicaVerb::Add { node, wait } => {
                self.admin.add_replica(self.signed(node.member())?).await.map_err(network)?;
                if *wait {
                    self.await_replica(node).await?;
                }
            }
            ReplicaVerb::Remove(node) if node.trial.dry_run => {
                return self.explain(Change::RemoveReplica(node.member())).await;
            }
            ReplicaVerb::Remove(node) => {
                confirm(&format!("Take {} out of shard {}?", node.address, node.shard), self.common.yes)?;
                self.admin.remove_replica(self.signed(node.member())?).await.map_err(network)?;
            }
        }
        report(&self.replicas().await?).print(self.common.output)
    }

    pub(super) async fn shard(&mut self, ShardVerb::Add { addresses, trial }: &ShardVerb) -> Result<()> {
        let shard = NewShard { addresses: addresses.clone() };
        if trial.dry_run {
            return self.explain(Change::AddShard(shard)).await;
        }

        confirm("Add a shard? It cannot be removed again.", self.common.yes)?;
        self.admin.add_shard(self.signed(shard)?).await.map_err(network)?;
        report(&self.replicas().await?).print(self.common.output)
    }

    async fn replicas(&mut self) -> Result<Vec<Replica>> {
        let request = self.signed(Empty {})?;
        let response = self.admin.status(request).await.map_err(network)?;
        Ok(response.into_inner().replicas)
    }

    /// Prints the partitions that a change of members would affect.
    async fn explain(&mut self, change: Change) -> Result<()> {
        let request = self.signed(MembershipChange { change: Some(change) })?;
        let affected = self.admin.explain_membership(request).await.map_err(network)?.into_inner().partitions;
        partitions::report(affected).print_dry_run(self.common.output)
    }

    /// Waits until a new replica is healthy, showing how much of its shard it has copied.
    async fn await_replica(&mut self, Node { shard, address, .. }: &Node) -> Result<()> {
        let meter = ProgressMeter::new("Copying", Unit::Bytes);
        let mut silent_polls = 0;
        loop {
            let replicas = self.replicas().await?;
            let Some(added) = replicas.iter().find(|replica| replica.address == *address) else {
                bail!(ABORTED, "{address} was taken out of shard {shard} meanwhile");
            };
            if added.problem.is_empty() {
                return Ok(());
            }

            silent_polls = if added.problem == tally_proto::UNREACHABLE { silent_polls + 1 } else { 0 };
            if silent_polls > MOST_SILENT_POLLS {
                bail!(UNFINISHED, "{address} is a replica of shard {shard}, but has stopped answering");
            }

            let peers = replicas.iter().filter(|replica| replica.shard == *shard);
            let total_bytes = peers.map(|replica| replica.bytes).max().unwrap_or_default();
            let copied_bytes = added.bytes.saturating_sub(added.missing_bytes);
            meter.show(copied_bytes, total_bytes);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}
