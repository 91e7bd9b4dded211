//! One run: the hosts found a shard, serve it through trouble, and must then recover, carry one sick node and tidy up.

use std::panic::{AssertUnwindSafe, catch_unwind};

use tally_node::state::STAGING_MS;

use crate::clients::Clients;
use crate::env::{Checked, Env, Sabotage, TICK_MS, Tally};
use crate::faults::{SICKNESSES, Sickness, TROUBLES, Trouble};
use crate::host::{HOSTS, Host};
use crate::network::{CLIENT, Message};
use crate::node::Node;

const TROUBLED_TICKS: u64 = 300;
const RECOVERY_TICKS: u64 = 600;
/// How soon writes resume when one node falls sick. Elections take twice as long here as they really do.
const FAILOVER_TICKS: u64 = 12_000 / TICK_MS;

pub struct World {
    pub env: Env,
    pub hosts: Vec<Host>,
    /// The process on each host, while it has power.
    pub nodes: Vec<Option<Node>>,
    clients: Clients,
    /// Since the shard was last whole.
    pub has_lost_data: bool,
    pub has_changed_members: bool,
    /// A host that pauses when it has got this many more of Raft's packets.
    pub pause_next: Option<(usize, usize)>,
    pub group_id: Option<u64>,
    pub highest_applied_index: u64,
}

impl World {
    pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Checked<Tally> {
        let mut env = Env::new(seed, sabotage);
        let hosts = (0..HOSTS).map(|number| Host::new(number, &mut env)).collect();
        let mut world = World {
            env,
            hosts,
            nodes: (0..HOSTS).map(|_| None).collect(),
            clients: Clients::default(),
            has_lost_data: false,
            // Founding is the first change.
            has_changed_members: true,
            pause_next: None,
            group_id: None,
            highest_applied_index: 0,
        };

        // Raft panics when it finds that a peer has broken a promise.
        let outcome = catch_unwind(AssertUnwindSafe(|| world.live())).unwrap_or(Err("a replica panicked".into()));
        match outcome {
            Ok(()) => Ok(world.env.tally),
            Err(broken) => Err(format!("{broken}\n{}", world.describe())),
        }
    }

    fn live(&mut self) -> Checked {
        self.serve_through_trouble()?;
        self.recover()?;
        self.carry_one_sick_node()?;
        self.recover()?;
        self.tidy_up()
    }

    fn serve_through_trouble(&mut self) -> Checked {
        let troubles: Vec<_> = TROUBLES.into_iter().filter(|_| self.env.one_in(2)).collect();
        if troubles.contains(&Trouble::Clocks) && self.env.one_in(3) {
            for host in &mut self.hosts {
                host.runs_old_release = true;
            }
        }

        self.env.is_busy = true;
        while self.env.tick < TROUBLED_TICKS {
            for &trouble in &troubles {
                self.cause(trouble);
            }
            self.relieve()?;
            let target = self.target();
            self.clients.work(target, &mut self.env);
            self.advance()?;

            if (self.has_lost_data || self.has_changed_members) && self.leader_of_whole_shard().is_some() {
                self.has_lost_data = false;
                self.has_changed_members = false;
            }
        }
        self.env.is_busy = false;
        self.pause_next = None;
        Ok(())
    }

    /// With nothing wrong any more, the shard must become whole and answer every insert.
    fn recover(&mut self) -> Checked {
        self.heal()?;
        let is_recovered = |world: &World| world.clients.are_answered() && world.leader_of_whole_shard().is_some();
        if !self.wait(RECOVERY_TICKS, is_recovered)? {
            return Err("the shard does not recover".into());
        }
        self.has_lost_data = false;
        self.check_replicas(self.leader_of_whole_shard().unwrap())
    }

    fn carry_one_sick_node(&mut self) -> Checked {
        if self.env.catalog.listed.len() < 3 {
            return Ok(());
        }

        // Watchdogs take a moment to trust a disk again, and until then its node would be a second sick one.
        self.wait(tally_node::state::RECOVERED_AFTER_MS / TICK_MS + 2, |_| false)?;
        let sickness = self.env.pick(SICKNESSES).unwrap();
        let host =
            if self.env.one_in(4) { self.env.pick(self.env.catalog.listed.clone()).unwrap() } else { self.target() };
        self.sicken(host, sickness);

        self.clients.insert_new_row(host, &mut self.env);
        if !self.wait(FAILOVER_TICKS, |world| world.clients.are_answered())? {
            return Err(format!("writes do not resume with host {host} sick: {sickness:?}"));
        }
        self.env.count("failover");
        Ok(())
    }

    /// Whatever the wall clocks have done, every orphan goes an hour after its time. The log may be behind that time
    /// by hours that really passed, if the only replica that counted them lost its lead before it could write.
    fn tidy_up(&mut self) -> Checked {
        let uncounted_rounds = (self.env.now_ms - crate::env::START_MS).div_ceil(2 * STAGING_MS);
        for _ in 0..1 + uncounted_rounds.max(1) {
            self.env.now_ms += 2 * STAGING_MS;
            if self.wait(FAILOVER_TICKS, |world| !world.has_orphans())? {
                return Ok(());
            }
        }
        Err(format!("an orphan is never deleted:{}", self.describe_orphans()))
    }

    /// Lets time pass while clients try again. False if the condition has not come to hold.
    fn wait(&mut self, most_ticks: u64, holds: impl Fn(&World) -> bool) -> Checked<bool> {
        for waited in 0..most_ticks {
            if waited.is_multiple_of(3) {
                for host in self.leaders() {
                    self.clients.retry_all(host, &mut self.env);
                }
            }
            self.advance()?;
            if holds(self) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Those who think that they lead, rightly or not.
    fn leaders(&self) -> Vec<usize> {
        (0..HOSTS).filter(|&host| self.nodes[host].as_ref().is_some_and(|node| node.status.is_leader)).collect()
    }

    /// One of the [`leaders`](Self::leaders), or any host if there is none.
    pub fn target(&mut self) -> usize {
        let leaders = self.leaders();
        self.env.pick(leaders).unwrap_or_else(|| self.env.below(HOSTS))
    }

    pub fn boot(&mut self, host: usize) -> Checked {
        if self.nodes[host].is_none() {
            self.nodes[host] = Some(Node::boot(&mut self.hosts[host], &mut self.env)?);
        }
        Ok(())
    }

    pub fn cut_power(&mut self, host: usize) {
        self.nodes[host] = None;
        self.hosts[host].cut_power();
    }

    fn advance(&mut self) -> Checked {
        self.env.tick += 1;
        self.env.now_ms += TICK_MS;
        for host in 0..HOSTS {
            if let Some(node) = &mut self.nodes[host] {
                node.tick(&mut self.hosts[host], &mut self.env)?;
                self.observe(host);
            }
        }
        while let Some((from, to, message)) = self.env.network.next_arrival(self.env.tick) {
            self.deliver(from, to, message)?;
        }

        self.check_one_group()?;
        self.check_copies()
    }

    fn deliver(&mut self, from: usize, to: usize, message: Message) -> Checked {
        if to == CLIENT {
            self.clients.receive(message, &mut self.env);
            return Ok(());
        }
        let Some(node) = &mut self.nodes[to] else { return Ok(()) };

        let is_raft = matches!(message, Message::Raft(_));
        node.receive(from, message, &mut self.hosts[to], &mut self.env)?;
        self.observe(to);

        match &mut self.pause_next {
            Some((host, 1)) if is_raft && *host == to => {
                self.pause_next = None;
                self.sicken(to, Sickness::Paused);
            }
            Some((host, packets)) if is_raft && *host == to => *packets -= 1,
            _ => {}
        }
        Ok(())
    }

    /// Follows up a step of a host's process.
    fn observe(&mut self, host: usize) {
        if let Some(node) = &self.nodes[host] {
            self.highest_applied_index = self.highest_applied_index.max(node.status.applied_index);
        }
        if self.hosts[host].disk.is_torn() {
            self.cut_power(host);
            self.env.count("torn write");
        }
    }
}
