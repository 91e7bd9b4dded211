//! What must hold of the hosts together, which no client could see until it was too late.

use tally_consensus::Member;

use crate::env::Checked;
use crate::host::{HOSTS, Host, host_at};
use crate::node::Node;
use crate::rows::Answer;
use crate::world::World;

impl World {
    fn running(&self) -> impl Iterator<Item = (&Host, &Node)> {
        self.hosts.iter().zip(&self.nodes).filter_map(|(host, node)| Some((host, node.as_ref()?)))
    }

    pub fn check_one_group(&mut self) -> Checked {
        for node in self.nodes.iter().flatten().filter(|node| node.status.group_id != 0) {
            if *self.group_id.get_or_insert(node.status.group_id) != node.status.group_id {
                return Err("the shard has two groups".into());
            }
        }
        Ok(())
    }

    /// Unless the shard has yet to recover from one, the loss of any disk must leave every committed part.
    pub fn check_copies(&self) -> Checked {
        // To any other state, a part that was rightly deleted since would look lost.
        let is_newest = |(host, node): &(&Host, &Node)| {
            node.status.applied_index == self.highest_applied_index && !host.disk.is_blocking()
        };
        let Some((_, node)) = self.running().find(is_newest) else { return Ok(()) };

        let voters = node.status.members.iter().filter(|member| member.is_voter);
        let disks: Vec<_> = voters.map(|member| &self.hosts[host_at(&member.address)]).collect();
        for part in node.state().live_parts() {
            match disks.iter().filter(|host| host.has_sound_copy(part)).count() {
                0 => return Err("a committed part is on no voter's disk".into()),
                1 if !self.has_lost_data => return Err("a committed part is on one voter's disk alone".into()),
                _ => {}
            }
        }
        Ok(())
    }

    /// The leader, if the members are the listed hosts, and each votes, has applied the log and holds every part.
    pub fn leader_of_whole_shard(&self) -> Option<usize> {
        let is_current = |node: &Node| node.status.applied_index == self.highest_applied_index;
        let (leader_host, leader) = self.running().find(|(_, node)| node.status.is_leader && is_current(node))?;
        let catalog = &self.env.catalog;
        if leader.state().catalog_version < catalog.version || leader.status.members.len() != catalog.listed.len() {
            return None;
        }

        let live = leader.state().live_parts();
        let is_whole = |member: &Member| {
            let host = &self.hosts[host_at(&member.address)];
            member.is_voter
                && member.id == host.raft_id
                && catalog.listed.contains(&host.number)
                && self.nodes[host.number].as_ref().is_some_and(is_current)
                && live.iter().all(|&part| host.has_sound_copy(part))
        };
        leader.status.members.iter().all(is_whole).then_some(leader_host.number)
    }

    /// For a whole shard: every replica has the leader's state, and that has all that was promised.
    pub fn check_replicas(&mut self, leader: usize) -> Checked {
        let state = self.nodes[leader].as_ref().unwrap().state();
        for &host in &self.env.catalog.listed {
            if self.nodes[host].as_ref().unwrap().state() != state {
                return Err(format!("host {host} has diverged from the leader"));
            }
        }
        let answer = Answer::read(state, &mut self.hosts[leader]).unwrap();
        self.env.promises.check(self.env.promises.known(), &answer)
    }

    /// Whether a replica holds a part that nothing needs. An old release may have dated its own in the future.
    pub fn has_orphans(&self) -> bool {
        self.running().filter(|(host, _)| self.env.catalog.listed.contains(&host.number)).any(|(host, node)| {
            let live = node.state().live_parts();
            host.parts.keys().any(|id| !live.contains(id) && !self.env.promises.parts_of_old_release.contains(id))
        })
    }

    /// Each orphan's host, and how far its id's time is ahead of the log's.
    pub fn describe_orphans(&self) -> String {
        let mut text = String::new();
        for (host, node) in self.running() {
            let live = node.state().live_parts();
            for id in host.parts.keys().filter(|id| !live.contains(id)) {
                let ahead_ms = i128::from(id.time_ms()) - i128::from(node.state().clock_ms);
                text += &format!(" host {} has one {ahead_ms} ms ahead of the log;", host.number);
            }
        }
        text
    }

    pub fn describe(&self) -> String {
        let mut text = format!("tick {}, listed {:?}", self.env.tick, self.env.catalog.listed);
        for number in 0..HOSTS {
            let host = &self.hosts[number];
            text += &format!("\nhost {number}, id {}: ", host.raft_id);
            text += &match &self.nodes[number] {
                Some(node) => format!("lacks {} parts, {:?}", node.missing(host).len(), node.status),
                None => "down".to_string(),
            };
        }
        text
    }
}
