//! What a node does unasked: it watches its disk, founds its group, keeps its parts, and as the leader keeps the log.

use tally_cluster::{StatusReport, UniqueId};
use tally_node::state::founding::{Listed, Past, shard_founders};
use tally_node::state::{Barrier, Command, Quorum};

use super::{Intent, Node, check_survival};
use crate::env::{Checked, Env, Sabotage};
use crate::host::{FOUNDERS, HOSTS, Host, address, host_at};
use crate::network::Message;

/// Fetches, sweeps and questions to peers are repeated this often.
const ROUND_TICKS: u64 = 4;
/// A peer that has not answered for this long counts as silent.
const REPORT_TICKS: u64 = 10;
const LEAST_FREE_BYTES: u64 = 1 << 20;

/// A leader's wait to remove the voters that the catalog no longer lists.
pub struct Departure {
    /// The term, the catalog's version and the quorum, with any of which the wait starts again.
    begun_under: (u64, u64, Quorum),
    barrier: Option<Barrier>,
}

impl Node {
    pub(super) fn keep_up(&mut self, host: &mut Host, env: &mut Env) -> Checked {
        let is_round = (env.tick + host.number as u64).is_multiple_of(ROUND_TICKS);
        self.reports.retain(|_, (tick, _)| *tick + REPORT_TICKS > env.tick);
        if is_round && (self.status.group_id == 0 || self.departure.is_some() || self.health.is_short()) {
            for peer in 0..HOSTS {
                env.send(host.number, peer, Message::AskStatus { boot_id: self.boot_id });
            }
        }
        if host.disk.is_stalled() {
            return Ok(());
        }

        if self.status.group_id == 0 {
            return self.found(host, env);
        }
        if is_round {
            self.keep_parts(host, env);
        }
        self.end_overdue_jobs(host, env);
        self.commit_waiting_inserts(host, env);
        self.lead(host, env);
        Ok(())
    }

    pub(super) fn report(&self, host: &Host) -> StatusReport {
        StatusReport {
            shard: 1,
            raft_id: host.raft_id,
            shard_group_id: self.status.group_id,
            has_lost_log: host.has_lost_log,
            is_voter: self.status.is_voter,
            applied_index: self.status.applied_index,
            missing_bytes: self.missing(host).len() as u64,
            detached_changes_done: self.state().last_detached_change,
            disk_free_bytes: u64::from(self.health.has_room()),
            ..StatusReport::default()
        }
    }

    fn voter_count(&self) -> usize {
        self.status.members.iter().filter(|member| member.is_voter).count()
    }

    pub(super) fn refuses_requests(&self, env: &Env) -> bool {
        self.health.refuses(self.voter_count()) && !env.has(Sabotage::WatchdogIsIgnored)
    }

    pub(super) fn watch_disk(&mut self, host: &Host, env: &Env) {
        let now_ms = host.monotonic_ms(env);
        self.stalled_since_ms = host.disk.is_stalled().then(|| self.stalled_since_ms.unwrap_or(now_ms));
        let late_ms = self.stalled_since_ms.map_or(0, |since_ms| now_ms - since_ms);
        self.health.observe_delay(now_ms - self.watched_at_ms, late_ms);
        self.health.observe_space(if host.is_full { 0 } else { u64::MAX }, LEAST_FREE_BYTES);
        self.watched_at_ms = now_ms;

        let others = self.reports.iter().filter(|(peer, _)| **peer != host.number);
        let others_with_room = others.filter(|(_, (_, report))| report.is_voter && report.disk_free_bytes > 0).count();
        let may_lead = self.health.may_lead(self.voter_count(), others_with_room);
        self.replica.set_may_lead(may_lead || env.has(Sabotage::WatchdogIsIgnored));
    }

    /// The first host founds the group, if the answers of the replicas that it was started with allow it.
    fn found(&mut self, host: &Host, env: &mut Env) -> Checked {
        if host.number != 0 {
            return Ok(());
        }

        let mut replicas = Vec::new();
        for peer in 0..FOUNDERS {
            let mut past = self.reports.get(&peer).map(|(_, report)| Past::from(report));
            if past.is_none()
                && self.reports.contains_key(&0)
                && env.promises.followed_version > 0
                && env.has(Sabotage::SilenceMeansEmpty)
            {
                past = Some(Past { shard: 1, raft_id: env.next_serial(), ..Past::default() });
            }
            replicas.push(Listed { address: address(peer), past });
        }
        let Ok(members) = shard_founders(1, &replicas) else { return Ok(()) };

        env.count("founding");
        let outcome = self.replica.found(env.next_serial(), members);
        check_survival(outcome, host)
    }

    fn keep_parts(&mut self, host: &mut Host, env: &mut Env) {
        let machine = self.replica.machine();
        let live = machine.state.live_parts();
        let released = machine.released.take();
        host.parts.retain(|id, _| live.contains(id) || !(released.contains(id) || machine.state.has_expired(*id)));

        if self.status.leader.is_some() {
            let mut missing: Vec<_> = live.into_iter().filter(|id| !host.parts.contains_key(id)).collect();
            missing.sort();
            self.replica.set_may_vote(missing.is_empty());
            self.fetch(&missing, host, env);
        }
    }

    pub(super) fn fetch(&self, parts: &[UniqueId], host: &Host, env: &mut Env) {
        for &part in parts {
            let members = self.status.members.iter().map(|member| host_at(&member.address));
            if let Some(peer) = env.pick(members.filter(|&peer| peer != host.number)) {
                env.send(host.number, peer, Message::Fetch(part));
            }
        }
    }

    fn lead(&mut self, host: &mut Host, env: &mut Env) {
        // Every replica reads its clock all the time, which keeps it running.
        let now = self.now(host, env);
        if !self.status.is_leader {
            self.departure = None;
            return;
        }

        let after_version = self.state().catalog_version;
        let is_following = self.intents.values().any(|intent| matches!(intent, Intent::Follow));
        if after_version < env.catalog.version && !is_following {
            let feed = env.catalog.feed(after_version);
            self.propose(Command::Follow { shard: 1, after_version, feed }, Intent::Follow, host, env);
        }
        if self.state().needs_tick(now) {
            self.propose(Command::Tick, Intent::Other("tick"), host, env);
        }
        self.release_leavers(host, env);

        if env.is_busy && env.one_in(7) {
            self.merge(host, env);
        }
        if env.is_busy && env.one_in(20) {
            self.attach(host, env);
        }
    }

    fn release_leavers(&mut self, host: &Host, env: &mut Env) {
        let quorum = self.quorum();
        if !quorum.has_leavers() {
            self.departure = None;
            return;
        }

        let catalog_version = self.state().catalog_version;
        let situation = (self.status.term, catalog_version, quorum.clone());
        let is_awaiting_barrier = self.intents.values().any(|intent| matches!(intent, Intent::Barrier));
        match &self.departure {
            Some(Departure { begun_under, barrier: Some(barrier) }) if *begun_under == situation => {
                let reports: Vec<_> = self.reports.values().map(|(_, report)| report.clone()).collect();
                if quorum.can_spare_leavers(*barrier, &reports) {
                    self.replica.machine().leavers_released_at.set(Some(catalog_version));
                }
            }
            _ if is_awaiting_barrier => {}
            _ => {
                self.departure = Some(Departure { begun_under: situation, barrier: None });
                self.propose(Command::Tick, Intent::Barrier, host, env);
            }
        }
    }

    pub(super) fn pass_barrier(&mut self) {
        let barrier = Barrier {
            index: self.replica.status().applied_index,
            last_detached_change: self.state().last_detached_change,
        };
        if let Some(departure) = &mut self.departure {
            departure.barrier = Some(barrier);
        }
    }
}
