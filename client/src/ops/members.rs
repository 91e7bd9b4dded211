//! `tallyhouse replica ...`, `shard ...` and `status`.

use serde_json::json;
use tally_proto::admin::membership_change::Change;
use tally_proto::admin::{Empty, Member, MembershipChange, NewShard, Replica};
use tally_types::{Result, bail};

use super::progress::{Meter, POLL, Unit};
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
    let row = |r: &Replica| {
        let state = if r.problem.is_empty() { "ready" } else { &r.problem };
        let counts = [r.lag, r.parts, r.bytes, r.disk_free_bytes].map(|count| json!(count));
        [[json!(r.shard), json!(r.address), json!(state), json!(r.leader)], counts].concat()
    };
    let columns = &["shard", "address", "state", "leader", "lag", "parts", "bytes", "disk_free_bytes"];
    Report { columns, rows: replicas.iter().map(row).collect() }
}

impl Operator<'_> {
    pub(super) async fn status(&mut self) -> Result<()> {
        let replicas = self.replicas().await?;
        report(&replicas).print(self.common.output)?;
        match replicas.iter().filter(|replica| !replica.problem.is_empty()).count() {
            0 => Ok(()),
            unhealthy => bail!(TOO_FEW_LIVE_REPLICAS, "Unhealthy replicas: {unhealthy}"),
        }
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
        Ok(self.admin.status(self.signed(Empty {})?).await.map_err(network)?.into_inner().replicas)
    }

    async fn explain(&mut self, change: Change) -> Result<()> {
        let request = self.signed(MembershipChange { change: Some(change) })?;
        let affected = self.admin.explain_membership(request).await.map_err(network)?.into_inner().partitions;
        partitions::report(affected).print_trial(self.common.output)
    }

    async fn await_replica(&mut self, Node { shard, address, .. }: &Node) -> Result<()> {
        let (meter, mut silent_polls) = (Meter::new("Copying", Unit::Bytes), 0);
        loop {
            let replicas = self.replicas().await?;
            let Some(new) = replicas.iter().find(|replica| replica.address == *address) else {
                bail!(ABORTED, "{address} was taken out of shard {shard} meanwhile");
            };
            silent_polls = if new.problem == tally_proto::UNREACHABLE { silent_polls + 1 } else { 0 };
            if new.problem.is_empty() {
                return Ok(());
            } else if silent_polls > MOST_SILENT_POLLS {
                bail!(UNFINISHED, "{address} is a replica of shard {shard}, but has stopped answering");
            }
            let total = replicas.iter().filter(|replica| replica.shard == *shard).map(|replica| replica.bytes).max();
            meter.show(new.bytes.saturating_sub(new.missing_bytes), total.unwrap_or_default());
            tokio::time::sleep(POLL).await;
        }
    }
}
