//! A node's process. It wires the product's Raft driver, shard state and rules to the fake clock, network and disk,
//! as `node/src` wires them to real ones, and decides nothing itself.

mod machine;
mod upkeep;
mod writes;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tally_cluster::{StatusReport, UniqueId};
use tally_consensus::{Config, Effect, Replica, Status};
use tally_node::state::{DiskHealth, LogClock, ShardState, Time};
use tally_types::{Code, Result};

use crate::disk::FakeDisk;
use crate::env::{Checked, Env, Sabotage};
use crate::host::{HOSTS, Host, address, host_at};
use crate::network::{CLIENT, Message};
use crate::promises::{Insert, Known};
use crate::rows::Answer;
use machine::Machine;
use upkeep::Departure;
use writes::Job;

/// What a ticket of the Raft driver stands for.
enum Intent {
    Read(Known),
    Inserts(Vec<Insert>),
    Follow,
    Barrier,
    Other(&'static str),
}

pub struct Node {
    replica: Replica<Machine, FakeDisk>,
    /// As the Raft thread last published it.
    pub status: Status,
    boot_id: u64,
    intents: BTreeMap<u64, Intent>,
    /// What the Raft thread will do once a stalled write returns.
    held_effects: Vec<Effect<Result<bool>>>,
    /// The process is stopped, as by SIGSTOP.
    pub is_paused: bool,
    /// What has come while it could not run, by connection.
    backlog: Vec<(usize, VecDeque<Message>)>,

    clock: LogClock,
    health: DiskHealth,
    /// When the watchdog last looked, and since when the disk has not answered it, by the monotonic clock.
    watched_at_ms: u64,
    stalled_since_ms: Option<u64>,
    /// What other hosts have said of themselves, and at which tick it arrived.
    reports: BTreeMap<usize, (u64, StatusReport)>,
    departure: Option<Departure>,

    waiting_inserts: Vec<Insert>,
    jobs: BTreeMap<u64, Job>,
    /// The Raft ids of those who synced each large insert that it has staged, by its first part.
    holders: BTreeMap<UniqueId, BTreeSet<u64>>,
}

/// Nothing but a power cut may stop a replica.
fn check_survival(outcome: Result<()>, host: &Host) -> Checked {
    match outcome {
        Err(error) if !host.disk.is_torn() => Err(format!("a replica failed: {error}")),
        _ => Ok(()),
    }
}

impl Node {
    pub fn boot(host: &mut Host, env: &mut Env) -> Checked<Node> {
        // No two hosts wait equally long, or they could split every vote.
        let election_ticks = 8 + host.number + HOSTS * env.below(2);
        let boot_id = env.next_serial();
        let config = Config {
            id: host.raft_id,
            address: address(host.number),
            peers: (0..HOSTS).map(address).collect(),
            // A range of one value leaves raft nothing to draw from its own random numbers.
            election_ticks: election_ticks..election_ticks + 1,
            snapshot_every_entries: 24,
            boot_id,
        };
        let replica = match Replica::open(config, Machine::new(env), host.disk.clone()) {
            Ok(replica) => replica,
            Err(error) if error.code == Code::CORRUPTED_DATA && host.is_log_damaged => {
                host.abandon_log(env);
                env.count("rejoin with a damaged log");
                return Node::boot(host, env);
            }
            Err(error) => return Err(format!("a sound log is refused: {error}")),
        };

        Ok(Node {
            status: replica.status(),
            replica,
            boot_id,
            intents: BTreeMap::new(),
            held_effects: Vec::new(),
            is_paused: false,
            backlog: Vec::new(),
            clock: LogClock::default(),
            health: DiskHealth::default(),
            watched_at_ms: host.monotonic_ms(env),
            stalled_since_ms: None,
            reports: BTreeMap::new(),
            departure: None,
            waiting_inserts: Vec::new(),
            jobs: BTreeMap::new(),
            holders: BTreeMap::new(),
        })
    }

    pub fn state(&self) -> &ShardState {
        &self.replica.machine().state
    }

    /// The live parts that the host lacks, in a fixed order.
    pub fn missing(&self, host: &Host) -> Vec<UniqueId> {
        let mut missing: Vec<_> =
            self.state().live_parts().into_iter().filter(|id| !host.parts.contains_key(id)).collect();
        missing.sort();
        missing
    }

    fn now(&mut self, host: &Host, env: &Env) -> Time {
        let logged_ms = self.state().clock_ms;
        let now = self.clock.read(logged_ms, host.monotonic_ms(env), host.wall_ms(env));
        if host.runs_old_release || env.has(Sabotage::LogFollowsWallClock) {
            return Time { log_ms: now.wall_ms.max(logged_ms), ..now };
        }
        now
    }

    fn intend(&mut self, intent: Intent, env: &mut Env) -> u64 {
        let ticket = env.next_serial();
        self.intents.insert(ticket, intent);
        ticket
    }

    fn is_frozen(&self, host: &Host) -> bool {
        self.is_paused || host.disk.is_blocking() || host.disk.is_torn()
    }

    pub fn tick(&mut self, host: &mut Host, env: &mut Env) -> Checked {
        if !self.is_paused {
            self.watch_disk(host, env);
        }
        if self.is_frozen(host) {
            return Ok(());
        }

        for effect in std::mem::take(&mut self.held_effects) {
            self.carry_out(effect, host, env)?;
        }
        self.drain_backlog(host, env)?;
        if self.is_frozen(host) {
            return Ok(());
        }

        self.replica.tick();
        self.keep_up(host, env)?;
        if host.disk.is_torn() {
            return Ok(());
        }
        self.process(host, env)
    }

    pub fn receive(&mut self, from: usize, message: Message, host: &mut Host, env: &mut Env) -> Checked {
        if !self.is_frozen(host) && self.backlog.is_empty() && self.held_effects.is_empty() {
            return self.serve(from, message, host, env);
        }

        // Each request of a client has a connection of its own.
        match self.backlog.iter_mut().find(|(sender, _)| *sender == from && from != CLIENT) {
            Some((_, queue)) => queue.push_back(message),
            None => self.backlog.push((from, VecDeque::from([message]))),
        }
        Ok(())
    }

    /// Each connection keeps its order, and they are read in any.
    fn drain_backlog(&mut self, host: &mut Host, env: &mut Env) -> Checked {
        while !self.backlog.is_empty() && !self.is_frozen(host) {
            let position = env.below(self.backlog.len());
            let (from, queue) = &mut self.backlog[position];
            let from = *from;
            match queue.pop_front() {
                Some(message) => self.serve(from, message, host, env)?,
                None => drop(self.backlog.swap_remove(position)),
            }
        }
        Ok(())
    }

    fn serve(&mut self, from: usize, message: Message, host: &mut Host, env: &mut Env) -> Checked {
        let is_refused = from == CLIENT && self.refuses_requests(env);
        match message {
            _ if is_refused => {}
            Message::Raft(mut packet) => {
                if env.has(Sabotage::ReadContextIsReused) {
                    env.network.confuse_read_tries(host.number, &mut packet);
                }
                self.replica.receive(*packet);
            }
            Message::Read(known) => {
                let ticket = self.intend(Intent::Read(known), env);
                self.replica.read(ticket);
            }
            Message::AskStatus { boot_id } => {
                let report = Box::new(self.report(host));
                env.send(host.number, from, Message::Status { boot_id, report });
            }
            Message::Status { boot_id, report } => {
                if boot_id == self.boot_id {
                    self.reports.insert(from, (env.tick, *report));
                }
            }
            // All the rest needs the disk, and its sender gives up in the end.
            _ if host.disk.is_stalled() => {}
            message => self.serve_from_disk(from, message, host, env),
        }
        self.process(host, env)
    }

    fn serve_from_disk(&mut self, from: usize, message: Message, host: &mut Host, env: &mut Env) {
        match message {
            Message::Store { copy, group_id, files } => {
                let is_synced = group_id == self.status.group_id && host.store(files, env);
                env.send(host.number, from, Message::Copied { copy, is_synced });
            }
            Message::Probe { copy, parts } => {
                let is_synced = parts.iter().all(|id| host.parts.contains_key(id));
                env.send(host.number, from, Message::Copied { copy, is_synced });
            }
            Message::Copied { copy, is_synced } => self.count_copy(copy, is_synced, host, env),
            // Damage is found by the receiver, which tries elsewhere.
            Message::Fetch(id) if !host.has_sound_copy(id) => {}
            Message::Fetch(id) => env.send(host.number, from, Message::Fetched(id, host.parts[&id].rows.clone())),
            Message::Fetched(id, rows) => {
                host.store(vec![(id, rows)], env);
                env.count("fetch");
            }
            Message::Insert(insert) => self.waiting_inserts.push(insert),
            Message::Stage(insert) => self.stage_large_insert(insert, host, env),
            Message::Commit(insert, parts) => self.commit_large_insert(insert, parts, host, env),
            _ => unreachable!("no other message needs the disk"),
        }
    }

    /// One round of the Raft thread.
    fn process(&mut self, host: &mut Host, env: &mut Env) -> Checked {
        let mut effects = Vec::new();
        let outcome = self.replica.process(&mut |effect| {
            if host.disk.is_blocking() {
                self.held_effects.push(effect);
            } else {
                effects.push(effect);
            }
        });
        if outcome.is_ok() && !host.disk.is_blocking() {
            self.status = self.replica.status();
        }
        check_survival(outcome, host)?;

        for effect in effects {
            self.carry_out(effect, host, env)?;
        }
        Ok(())
    }

    fn carry_out(&mut self, effect: Effect<Result<bool>>, host: &mut Host, env: &mut Env) -> Checked {
        match effect {
            Effect::Send { address, packet } => env.send(host.number, host_at(&address), Message::Raft(packet)),
            Effect::Applied(ticket, outcome) => {
                if let (Some(intent), Ok(outcome)) = (self.intents.remove(&ticket), outcome) {
                    self.conclude(intent, outcome, host, env);
                }
            }
            Effect::Readable(ticket, outcome) => {
                if let (Some(Intent::Read(known)), Ok(())) = (self.intents.remove(&ticket), outcome)
                    && !host.disk.is_stalled()
                    && let Some(answer) = Answer::read(self.state(), host)
                {
                    env.promises.check(known, &answer)?;
                    env.count("read");
                }
            }
        }
        Ok(())
    }

    /// Acts on what the log made of a proposal.
    fn conclude(&mut self, intent: Intent, outcome: Result<bool>, host: &Host, env: &mut Env) {
        match (intent, outcome) {
            (Intent::Inserts(inserts), Ok(is_new)) => {
                if inserts.len() > 1 {
                    env.count("grouped insert");
                }
                for insert in inserts {
                    env.send(host.number, CLIENT, Message::Inserted { insert, is_new });
                }
            }
            (Intent::Follow, Ok(_)) if !host.disk.is_blocking() => {
                env.promises.followed_version = env.promises.followed_version.max(self.state().catalog_version);
            }
            (Intent::Barrier, Ok(_)) => self.pass_barrier(),
            (Intent::Other(event), Ok(_)) => env.count(event),
            (_, Err(error)) if error.code == Code::TIMEOUT_EXCEEDED => env.count("expired part"),
            _ => {}
        }
    }
}
