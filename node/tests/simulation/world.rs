//! The hosts, the network between them, their clients and their faults, all drawn from one seed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tally_cluster::{Action, Feed, InsertCommit, Parts, Spread, StagedPart, Step, Token, Topology, UniqueId, encode};
use tally_consensus::{Effect, Member, Packet};
use tally_node::state::*;
use tally_plan::{MergeRule, Placement, TableId, TableSchema};

use crate::checks::*;
use crate::replica::*;

const FAULTY_TICKS: u64 = 300;
const CALM_TICKS: u64 = 2000;
/// So that staged parts expire within a run.
const TICK_MS: u64 = STAGING_MS / 100;

/// A safeguard to leave out, to show that the checks notice.
#[derive(Clone, Copy, PartialEq)]
pub enum Sabotage {
    None,
    NoLogSync,
    NoPartSync,
    NoMajority,
    NoTokens,
}

/// How often each thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

#[derive(Clone)]
enum Message {
    Raft(Box<Packet>),
    Store(u64, Vec<(UniqueId, Rows)>),
    Stored(u64),
    Fetch(UniqueId),
    Fetched(UniqueId, Rows),
}

/// What a ticket stands for.
#[derive(Clone)]
enum Intent {
    Insert(u64),
    Delete(u64),
    Read(Promised),
    Other(&'static str),
}

pub struct World {
    random: StdRng,
    sabotage: Sabotage,
    tick: u64,
    hosts: Vec<Host>,
    /// By when each arrives, with its sender and receiver.
    in_flight: BTreeMap<(u64, u64), (usize, usize, Message)>,
    /// Directions in which nothing passes.
    blocked: BTreeSet<(usize, usize)>,
    loss: f64,
    /// Parts have connections of their own, which may be stuck while Raft's packets pass.
    are_transfers_stuck: bool,
    /// The shard has been whole since it last lost a disk or changed its size.
    has_healed: bool,
    serial: u64,
    stagings: BTreeMap<u64, (usize, Quorum, Command)>,
    intents: BTreeMap<u64, Intent>,
    /// Rows that clients are still trying to insert.
    unacknowledged: BTreeSet<u64>,
    promised: Promised,
    doomed: BTreeSet<u64>,
    tally: Tally,
}

fn topology(replicas: usize) -> Topology {
    Topology { shards: vec![(0..replicas).map(address).collect()], has_grown: false }
}

fn schema(id: TableId) -> Step {
    let (merge_rule, placement) = (MergeRule::KeepAll, Placement::Spread);
    let (columns, partition_by, order_by) = (vec![], vec![], vec![]);
    Step::Put(Arc::new(TableSchema {
        id,
        version: 1,
        columns,
        partition_by,
        order_by,
        primary_key_len: 0,
        merge_rule,
        index_granularity: 1,
        placement,
    }))
}

/// The next catalog version for a shard in this state.
fn follow(state: &ShardState, topology: Topology, steps: Vec<Step>) -> Command {
    let version = state.catalog_version + 1;
    let steps = steps.into_iter().map(|step| (version, step)).collect();
    Command::Follow {
        shard: 1,
        after_version: state.catalog_version,
        feed: Feed { version, topology, steps, ..Feed::default() },
    }
}

impl World {
    pub fn run(seed: u64, sabotage: Sabotage) -> Result<Tally, String> {
        let mut world = World {
            random: StdRng::seed_from_u64(seed),
            sabotage,
            tick: 0,
            hosts: (0..HOSTS).map(|_| Host::default()).collect(),
            in_flight: BTreeMap::new(),
            blocked: BTreeSet::new(),
            loss: 0.0,
            are_transfers_stuck: false,
            has_healed: false,
            serial: 0,
            stagings: BTreeMap::new(),
            intents: BTreeMap::new(),
            unacknowledged: BTreeSet::new(),
            promised: Promised::default(),
            doomed: BTreeSet::new(),
            tally: Tally::new(),
        };
        // Raft panics when it finds that a peer has broken a promise.
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| world.live())).map_err(|_| "a replica panicked")??;
        Ok(world.tally)
    }

    fn live(&mut self) -> Result<(), String> {
        (0..HOSTS).for_each(|host| self.replace_disk(host));
        (0..3).for_each(|host| self.boot(host));
        let founders = (0..3)
            .map(|host| Member { id: self.hosts[host].raft_id, address: address(host), is_voter: true })
            .collect();
        self.hosts[0].process.as_mut().unwrap().found(1, founders).unwrap();
        while self.tick < FAULTY_TICKS {
            if !self.promised.inserted.is_empty() {
                self.cause_trouble();
            }
            self.work();
            self.advance()?;
        }
        self.blocked.clear();
        (self.loss, self.are_transfers_stuck) = (0.0, false);
        (0..HOSTS).for_each(|host| self.boot(host));
        while self.tick < FAULTY_TICKS + CALM_TICKS {
            if let Some(leader) = self.healthy_leader().filter(|_| self.unacknowledged.is_empty()) {
                let Host { parts, .. } = &self.hosts[leader];
                return check(self.hosts[leader].state().unwrap(), parts, &self.promised, &self.doomed);
            }
            if let Some(leader) = self.leader().filter(|_| self.tick.is_multiple_of(4)) {
                self.retry_insert(leader);
            }
            self.advance()?;
        }
        let leader = self.leader();
        let is_lost = |id: &UniqueId| self.hosts.iter().all(|host| !host.parts.contains_key(id));
        let has_lost_part = leader.is_some_and(|leader| self.hosts[leader].missing().iter().any(is_lost));
        if has_lost_part {
            return Err("a committed part is on no disk".into());
        }
        let describe = |host: &Host| {
            format!(
                "id {}, lacks {}: {:?}",
                host.raft_id,
                host.missing().len(),
                host.process.as_ref().map(|process| process.status())
            )
        };
        Err(format!(
            "the replicas did not converge:\n{}",
            self.hosts.iter().map(describe).collect::<Vec<_>>().join("\n")
        ))
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    fn pick<T>(&mut self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        (!items.is_empty()).then(|| items.swap_remove(self.random.random_range(0..items.len())))
    }

    fn boot(&mut self, host: usize) {
        if self.hosts[host].process.is_none() {
            // No two hosts wait equally long, or they could split every vote.
            let (election_ticks, boot_id) = (8 + host + HOSTS * self.random.random_range(0..2), self.next_serial());
            self.hosts[host].boot(host, election_ticks, boot_id);
        }
    }

    fn replace_disk(&mut self, host: usize) {
        self.hosts[host] = Host { raft_id: self.next_serial(), ..Host::default() };
        self.hosts[host].disk.skips_sync = self.sabotage == Sabotage::NoLogSync;
        self.stagings.retain(|_, (builder, ..)| *builder != host);
    }

    /// One who thinks that it leads, rightly or not.
    fn leader(&mut self) -> Option<usize> {
        let leads = |host: &Host| host.process.as_ref().is_some_and(|process| process.status().is_leader);
        self.pick((0..HOSTS).filter(|&host| leads(&self.hosts[host])).collect::<Vec<_>>())
    }

    /// The leader, if every listed replica votes, has the same state as it, and holds every part.
    fn healthy_leader(&mut self) -> Option<usize> {
        let leader = self.leader()?;
        let (status, state) = (self.hosts[leader].process.as_ref()?.status(), self.hosts[leader].state()?);
        let is_whole = |(host, member): (&Host, &Member)| {
            let is_current =
                host.process.as_ref().is_some_and(|process| process.status().applied_index == status.applied_index);
            member.is_voter
                && member.id == host.raft_id
                && is_current
                && host.missing().is_empty()
                && host.state() == Some(state)
        };
        let mut members =
            status.members.iter().map(|member| (&self.hosts[member.address.parse::<usize>().unwrap()], member));
        (state.topology.shards.first()?.len() == status.members.len() && members.all(is_whole)).then_some(leader)
    }

    fn cause_trouble(&mut self) {
        let (host, other) = (self.random.random_range(0..HOSTS), self.random.random_range(0..HOSTS));
        match self.random.random_range(0..300) {
            0..4 => self.cut_power(host),
            4 => (0..HOSTS).for_each(|host| self.cut_power(host)),
            5..8 => self.blocked.extend((0..HOSTS).flat_map(|other| [(host, other), (other, host)])),
            8..14 => drop(self.blocked.insert((host, other))),
            14..24 => self.blocked.clear(),
            24..30 => self.loss = [0.0, 0.0, 0.05, 0.3][other],
            30..40 => self.hosts[host].write_back(),
            // A majority survives the loss of one disk, and promises nothing of a second before it has healed.
            40..44 if self.has_healed => {
                self.has_healed = false;
                // The leader's disk is the likeliest to hold the only copy of something.
                let victim = self.leader().filter(|_| other < HOSTS / 2).unwrap_or(host);
                self.replace_disk(victim);
                self.count("wipe");
            }
            44..60 if !self.has_healed => self.has_healed = self.stagings.is_empty() && self.healthy_leader().is_some(),
            60..180 => self.boot(host),
            180..192 => self.are_transfers_stuck = other == 0,
            _ => {}
        }
    }

    fn cut_power(&mut self, host: usize) {
        self.hosts[host].cut_power();
        self.stagings.retain(|_, (builder, ..)| *builder != host);
        self.count("power cut");
    }

    fn work(&mut self) {
        let (reader, choice) = (self.random.random_range(0..HOSTS), self.random.random_range(0..100));
        if choice < 15 {
            let ticket = self.intend(Intent::Read(self.promised.clone()));
            return self.hosts[reader].process.iter_mut().for_each(|process| process.read(ticket));
        }
        let Some(leader) = self.leader().filter(|_| choice < 72) else { return };
        let state = self.hosts[leader].state().unwrap().clone();
        if state.tables.is_empty() {
            let ticket = self.intend(Intent::Other("create"));
            return self.propose(leader, ticket, follow(&state, topology(3), vec![schema(TABLE), schema(VIEW)]));
        }
        let act =
            |action| follow(&state, state.topology.clone(), vec![Step::Act { table: TABLE, shard: None, action }]);
        match choice {
            15..35 => {
                let row = self.next_serial();
                self.unacknowledged.insert(row);
                self.insert(leader, row);
            }
            35..45 => self.retry_insert(leader),
            45..57 => drop(self.merge(leader, &state)),
            57..61 => {
                let Some(row) = self.pick(self.promised.inserted.clone()) else { return };
                self.doomed.insert(row);
                let ticket = self.intend(Intent::Delete(row));
                self.propose(
                    leader,
                    ticket,
                    act(Action::Mutate { commands: vec![delete(row)], scope: Parts::All, text: row.to_string() }),
                );
            }
            61..63 => {
                let ticket = self.intend(Intent::Other("detach"));
                self.propose(leader, ticket, act(Action::Detach(Parts::PartitionId("1".into()))));
            }
            63..69 => drop(self.attach(leader, &state)),
            69..72 if self.healthy_leader().is_some() => {
                self.has_healed = false;
                let ticket = self.intend(Intent::Other("resize"));
                self.propose(leader, ticket, follow(&state, topology(7 - state.topology.shards[0].len()), Vec::new()));
            }
            _ => {}
        }
    }

    fn intend(&mut self, intent: Intent) -> u64 {
        let ticket = self.next_serial();
        self.intents.insert(ticket, intent);
        ticket
    }

    fn part(&mut self, table: TableId, partition_id: String) -> StagedPart {
        let id = UniqueId(self.tick * TICK_MS, self.next_serial());
        StagedPart { id, table, partition_id, partition: vec![], rows: 0, bytes: 0, placed_over: None }
    }

    fn retry_insert(&mut self, leader: usize) {
        if let Some(row) = self.pick(self.unacknowledged.clone()) {
            self.insert(leader, row);
        }
    }

    fn insert(&mut self, leader: usize, row: u64) {
        let ticket = self.intend(Intent::Insert(row));
        let token = (self.sabotage != Sabotage::NoTokens).then(|| Token { text: row.to_string(), digest: row });
        let joiners = vec![Joiner {
            catalog_version: u64::MAX,
            commit: InsertCommit { id: UniqueId(0, ticket), token, spread: Spread::default() },
        }];
        let parts = vec![self.part(TABLE, (row % 2).to_string()), self.part(VIEW, "all".into())];
        let files = parts.iter().map(|part| (part.id, vec![row])).collect();
        self.stage(leader, ticket, files, Command::Insert(InsertCommand { tables: vec![TABLE, VIEW], joiners, parts }));
    }

    fn merge(&mut self, leader: usize, state: &ShardState) -> Option<()> {
        let (&table, TableState { contents, .. }) = self.pick(&state.tables)?;
        let (partition, parts) = self.pick(contents.partitions())?;
        let start = self.random.random_range(0..parts.len());
        let parts = &parts[start..parts.len().min(start + 6)];
        let read = |part: &&Arc<PartEntry>| {
            Some(mutated(&self.hosts[leader].parts.get(&part.data.id)?.0, &contents.due_commands(part)))
        };
        let rows = parts.iter().map(read).collect::<Option<Vec<_>>>()?.concat();
        let due = contents.mutations.iter().filter(|mutation| parts.iter().any(|part| mutation.is_due_in(part)));
        let (ticket, part) = (self.intend(Intent::Other("merge")), self.part(table, partition.into()));
        let (sources, files) = (parts.iter().map(|part| part.data.id).collect(), vec![(part.id, rows)]);
        let replacement = Replacement {
            sources,
            mutations: due.map(|mutation| mutation.block).collect(),
            is_merge: true,
            result: Rewrite::Part(part),
        };
        self.stage(leader, ticket, files, Command::Replace { table, replacement });
        Some(())
    }

    fn attach(&mut self, leader: usize, state: &ShardState) -> Option<()> {
        let shelf = Some(shelf(state)).filter(|shelf| !shelf.is_empty())?;
        let read = |part: &Shelved| Some(mutated(&self.hosts[leader].parts.get(&part.id)?.0, &part.note.due));
        let rows = shelf.iter().map(read).collect::<Option<Vec<_>>>()?.concat();
        let (ticket, part) = (self.intend(Intent::Other("attach")), self.part(TABLE, "1".into()));
        let TableState { changed_at, last_chore, .. } = state.tables[&TABLE];
        let (files, taken) = (vec![(part.id, rows)], shelf.into_iter().map(|part| part.name).collect());
        let id = UniqueId(0, ticket);
        self.stage(
            leader,
            ticket,
            files,
            Command::Attach { id, table: TABLE, changed_at, parts: vec![part], replace: None, taken, last_chore },
        );
        Some(())
    }

    fn stage(&mut self, builder: usize, ticket: u64, files: Vec<(UniqueId, Rows)>, command: Command) {
        let members = self.hosts[builder].process.as_ref().unwrap().status().members;
        let voters = members.iter().filter(|member| member.is_voter).map(|member| member.address.clone()).collect();
        let quorum = Quorum::of(if self.sabotage == Sabotage::NoMajority { vec![address(builder)] } else { voters });
        self.stagings.insert(ticket, (builder, quorum, command));
        for member in members {
            self.send(builder, member.address.parse().unwrap(), Message::Store(ticket, files.clone()));
        }
    }

    fn propose(&mut self, host: usize, ticket: u64, command: Command) {
        let entry = encode(&ShardEntry { time_ms: self.tick * TICK_MS, command }).unwrap();
        self.hosts[host].process.as_mut().unwrap().propose(ticket, entry);
    }

    /// A message may be lost, repeated, and overtaken.
    fn send(&mut self, from: usize, to: usize, message: Message) {
        let is_stuck = self.are_transfers_stuck && !matches!(message, Message::Raft(_));
        if from != to && (is_stuck || self.blocked.contains(&(from, to)) || self.random.random_bool(self.loss)) {
            return;
        }
        for _ in 0..1 + u8::from(self.random.random_bool(self.loss)) {
            let longest_delay = if self.random.random_bool(self.loss / 4.0) { 40 } else { 1 };
            let arrival = (self.tick + self.random.random_range(0..=longest_delay), self.next_serial());
            self.in_flight.insert(arrival, (from, to, message.clone()));
        }
    }

    fn advance(&mut self) -> Result<(), String> {
        self.tick += 1;
        // Builders give up on replicas that do not answer.
        self.stagings.retain(|&ticket, _| ticket + 1500 > self.serial);
        for host in 0..HOSTS {
            if (self.tick + host as u64).is_multiple_of(5) {
                self.keep_disk(host);
            }
            self.hosts[host].process.iter_mut().for_each(|process| process.tick());
            self.process(host)?;
        }
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= self.tick) {
            let (from, to, message) = entry.remove();
            if self.hosts[to].process.is_some() {
                self.deliver(from, to, message);
                self.process(to)?;
            }
        }
        Ok(())
    }

    fn keep_disk(&mut self, host: usize) {
        self.hosts[host].collect_garbage();
        let missing = self.hosts[host].missing();
        self.hosts[host].process.iter_mut().for_each(|process| process.set_may_vote(missing.is_empty()));
        for id in missing {
            let peer = self.random.random_range(0..HOSTS);
            self.send(host, peer, Message::Fetch(id));
        }
    }

    fn deliver(&mut self, from: usize, to: usize, message: Message) {
        let is_synced = self.sabotage != Sabotage::NoPartSync;
        match message {
            Message::Raft(packet) => self.hosts[to].process.as_mut().unwrap().receive(*packet),
            Message::Store(ticket, files) => {
                self.hosts[to].parts.extend(files.into_iter().map(|(id, rows)| (id, (rows, is_synced))));
                self.send(to, from, Message::Stored(ticket));
            }
            Message::Stored(ticket) => {
                let Some((_, quorum, _)) = self.stagings.get_mut(&ticket) else { return };
                quorum.record(&address(from), true);
                if quorum.outcome() == Some(true) {
                    let (.., command) = self.stagings.remove(&ticket).unwrap();
                    self.propose(to, ticket, command);
                }
            }
            Message::Fetch(id) => {
                if let Some((rows, _)) = self.hosts[to].parts.get(&id).cloned() {
                    self.send(to, from, Message::Fetched(id, rows));
                }
            }
            Message::Fetched(id, rows) => {
                self.hosts[to].parts.insert(id, (rows, is_synced));
                self.count("fetch");
            }
        }
    }

    fn process(&mut self, host: usize) -> Result<(), String> {
        let (Some(process), mut effects) = (&mut self.hosts[host].process, Vec::new()) else { return Ok(()) };
        process.process(&mut |effect| effects.push(effect)).map_err(|error| error.to_string())?;
        for effect in effects {
            match effect {
                Effect::Send { address, packet } => self.send(host, address.parse().unwrap(), Message::Raft(packet)),
                Effect::Applied(ticket, Ok(Ok(is_new))) => self.acknowledge(host, ticket, is_new),
                Effect::Readable(ticket, Ok(())) if self.hosts[host].missing().is_empty() => {
                    let Some(Intent::Read(promised)) = self.intents.remove(&ticket) else { continue };
                    check(self.hosts[host].state().unwrap(), &self.hosts[host].parts, &promised, &self.doomed)?;
                    self.count("read");
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn acknowledge(&mut self, host: usize, ticket: u64, is_new: bool) {
        match self.intents.remove(&ticket) {
            // The answer itself may be lost, and the client then tries again.
            Some(Intent::Insert(_)) if self.random.random_bool(self.loss) => {}
            Some(Intent::Insert(row)) => {
                self.unacknowledged.remove(&row);
                self.promised.inserted.insert(row);
                self.count(if is_new { "insert" } else { "repeat" });
            }
            Some(Intent::Delete(row)) => {
                // A mutation passes over detached parts, and a catalog change that came second is skipped.
                let state = self.hosts[host].state().unwrap();
                let is_logged =
                    state.tables[&TABLE].contents.mutations.iter().any(|mutation| mutation.text == row.to_string());
                if is_logged && (row.is_multiple_of(2) || state.chores.is_empty()) {
                    self.promised.deleted.insert(row);
                    self.count("mutation");
                }
            }
            Some(Intent::Other(event)) => self.count(event),
            _ => {}
        }
    }
}
