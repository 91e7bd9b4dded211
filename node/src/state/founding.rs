//! When a group may be founded, and when a node must leave its shard to another group.
//!
//! Founding twice would hide rows behind an empty history, so silence is never taken for emptiness: a node founds only
//! on the word of everyone who could know of an earlier group.

use tally_cluster::{StatusReport, UniqueId};
use tally_consensus::Member;

/// What a node says of its past.
#[derive(Clone, Debug, Default)]
pub struct Past {
    pub shard: u32,
    pub raft_id: u64,
    /// Zero until it has been in the group.
    pub shard_group_id: u64,
    pub catalog_group_id: u64,
    /// When its shard's group was made by a recovery, or zero.
    pub recovered_at_ms: u64,
    pub cluster_id: Option<UniqueId>,
    /// It has been in a group, and its log was damaged.
    pub has_lost_log: bool,
}

impl From<&StatusReport> for Past {
    fn from(status: &StatusReport) -> Past {
        Past {
            shard: status.shard,
            raft_id: status.raft_id,
            shard_group_id: status.shard_group_id,
            catalog_group_id: status.catalog_group_id,
            recovered_at_ms: status.recovered_at_ms,
            cluster_id: status.cluster_id,
            has_lost_log: status.has_lost_log,
        }
    }
}

/// A node that the topology lists, with its answer if it gave one.
#[derive(Clone, Debug)]
pub struct Listed {
    pub address: String,
    pub past: Option<Past>,
}

/// The members with which the first of `replicas` may found their shard's group, or else what to wait for. The catalog
/// must also agree that the shard is new, since all of its disks may have been lost.
pub fn shard_founders(shard: u32, replicas: &[Listed]) -> Result<Vec<Member>, String> {
    let is_member = |past: &Past| past.shard_group_id != 0;
    if let Some(member) = find(replicas, is_member) {
        return Err(waiting_to_join(member));
    }
    check_unused(replicas)?;
    members(shard, replicas)
}

/// The same for the catalog, which the `replicas` of shard 1 hold. `others` are the nodes of all other shards.
pub fn catalog_founders(replicas: &[Listed], others: &[Listed]) -> Result<Vec<Member>, String> {
    if let Some(member) = find(replicas, |past| past.catalog_group_id != 0) {
        return Err(waiting_to_join(member));
    }
    if let Some(witness) = find(others, |past| past.cluster_id.is_some() || past.has_lost_log) {
        return Err(format!(
            "{witness} belongs to a cluster whose catalog no replica of shard 1 has: bring one of their folders back"
        ));
    }

    check_unused(replicas)?;
    check_unused(others)?;
    if let Some(witness) = find(replicas, |past| past.cluster_id.is_some()) {
        return Err(format!("The log of {witness} was damaged, and no replica has the catalog: run `recover` there"));
    }
    members(1, replicas)
}

fn find(nodes: &[Listed], test: impl Fn(&Past) -> bool) -> Option<&str> {
    let found = nodes.iter().find(|node| node.past.as_ref().is_some_and(&test))?;
    Some(&found.address)
}

fn waiting_to_join(member: &str) -> String {
    format!("Waiting to join the group of {member}. If most of its replicas are lost for good, run `recover` there")
}

fn check_unused(nodes: &[Listed]) -> Result<(), String> {
    if let Some(silent) = nodes.iter().find(|node| node.past.is_none()) {
        return Err(format!("Waiting for {} to answer, since it may hold data", silent.address));
    }
    if let Some(damaged) = find(nodes, |past| past.has_lost_log) {
        return Err(format!("The log of {damaged} was damaged, and no replica has a whole one: run `recover` there"));
    }
    Ok(())
}

fn members(shard: u32, replicas: &[Listed]) -> Result<Vec<Member>, String> {
    let mut members = Vec::new();
    for Listed { address, past } in replicas {
        match past {
            Some(past) if past.shard == shard => {
                members.push(Member { id: past.raft_id, address: address.clone(), is_voter: true });
            }
            _ => return Err(format!("{address} was not started for shard {shard}")),
        }
    }
    Ok(members)
}

/// Why a node must stop serving its shard.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rival {
    /// The replica at this address has gone on without it, by a recovery.
    Recovered(String),
    /// Most replicas are of another group, which has followed a catalog.
    Majority,
}

/// Whether the shard belongs to another group than the node's own, by the answers of all its listed replicas.
pub fn find_rival(own: &Past, replicas: &[Listed]) -> Option<Rival> {
    if own.shard_group_id == 0 {
        return None;
    }

    // A group that has never followed a catalog holds nothing, and so is no rival.
    let is_stranger = |past: &Past| {
        past.shard == own.shard && ![0, own.shard_group_id].contains(&past.shard_group_id) && past.cluster_id.is_some()
    };
    let is_same_cluster = |past: &Past| own.cluster_id.is_none() || past.cluster_id == own.cluster_id;

    // A recovery is an operator's decision, so the latest one outweighs any number of replicas.
    let is_later = |past: &Past| is_same_cluster(past) && past.recovered_at_ms > own.recovered_at_ms;
    if let Some(survivor) = find(replicas, |past| is_stranger(past) && is_later(past)) {
        return Some(Rival::Recovered(survivor.to_string()));
    }

    let is_earlier = |past: &Past| is_same_cluster(past) && past.recovered_at_ms < own.recovered_at_ms;
    let answers = replicas.iter().filter_map(|node| node.past.as_ref());
    let rivals = answers.filter(|past| is_stranger(past) && !is_earlier(past)).count();
    (rivals * 2 > replicas.len()).then_some(Rival::Majority)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(pasts: impl IntoIterator<Item = Option<Past>>) -> Vec<Listed> {
        pasts.into_iter().zip(1..).map(|(past, number)| Listed { address: format!("node{number}"), past }).collect()
    }

    fn empty(shard: u32) -> Past {
        Past { shard, raft_id: 9, ..Past::default() }
    }

    fn member(shard_group_id: u64, recovered_at_ms: u64) -> Past {
        Past { shard_group_id, recovered_at_ms, cluster_id: Some(UniqueId(1, 1)), ..empty(2) }
    }

    #[test]
    fn the_catalog_is_founded_only_when_every_node_says_that_it_is_new() {
        let replicas = listed([Some(empty(1)), Some(empty(1))]);
        let founders = |other| catalog_founders(&replicas, &listed([Some(empty(2)), other]));

        assert_eq!(founders(Some(empty(2))).unwrap().len(), 2);
        assert!(founders(None).unwrap_err().contains("node2 to answer"));
        assert!(founders(Some(member(5, 0))).unwrap_err().contains("bring one of their folders back"));
    }

    #[test]
    fn a_shard_that_has_followed_a_catalog_founds_no_other() {
        let replicas = listed([Some(empty(1)), Some(Past { shard: 1, ..member(5, 0) })]);
        assert!(catalog_founders(&replicas, &[]).unwrap_err().contains("no replica has the catalog"));
    }

    #[test]
    fn replicas_that_lost_their_logs_never_found() {
        let replicas = listed([Some(empty(2)), Some(Past { has_lost_log: true, ..empty(2) })]);
        assert!(shard_founders(2, &replicas).unwrap_err().contains("The log of node2 was damaged"));
    }

    #[test]
    fn a_recovered_survivor_outweighs_the_replicas_that_return() {
        let replicas = listed([Some(member(5, 0)), Some(member(5, 0)), Some(member(6, 100))]);

        assert_eq!(find_rival(&member(5, 0), &replicas), Some(Rival::Recovered("node3".into())));
        assert_eq!(find_rival(&member(6, 100), &replicas), None);
    }

    #[test]
    fn an_empty_group_does_not_turn_out_the_last_copy() {
        let unused = Past { shard_group_id: 7, ..empty(2) };
        let replicas = listed([Some(unused.clone()), Some(unused), Some(member(5, 0))]);
        assert_eq!(find_rival(&member(5, 0), &replicas), None);
    }
}
