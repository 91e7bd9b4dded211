//! Users and their coordinators: they insert until they are answered, read, and change the table.

use std::collections::BTreeMap;

use tally_cluster::{Action, Parts, StagedPart, UniqueId};

use crate::env::Env;
use crate::host::HOSTS;
use crate::network::{CLIENT, Message};
use crate::promises::Insert;
use crate::rows::{DETACHED, DROPPED, KEPT, delete, partition_of};

/// Clients make no new insert while this many are unanswered.
const MOST_PENDING: usize = 12;

struct Pending {
    insert: Insert,
    /// The parts of a large insert that waits to be committed.
    staged: Option<Vec<StagedPart>>,
}

#[derive(Default)]
pub struct Clients {
    /// By row.
    pending: BTreeMap<u64, Pending>,
    last_row: u64,
    has_detached: bool,
}

impl Clients {
    pub fn are_answered(&self) -> bool {
        self.pending.is_empty()
    }

    /// One tick of the workload. `target` is a host that thinks that it leads, or any host if none does.
    pub fn work(&mut self, target: usize, env: &mut Env) {
        if env.one_in(3) {
            let host = if env.one_in(2) { target } else { env.below(HOSTS) };
            read(host, env);
        }
        match env.below(100) {
            0..12 => {
                for _ in 0..=env.below(3) {
                    self.insert_new_row(target, env);
                }
            }
            12..18 => self.stage_new_row(env),
            18..36 => self.retry_one(target, env),
            36..40 => self.reload(target, env),
            40..42 => self.delete_row(env),
            42 => {
                self.has_detached = true;
                env.catalog.act(Action::Detach(Parts::PartitionId(DETACHED.into())));
                env.count("detach");
            }
            43 => {
                let version = env.catalog.act(Action::Drop(Parts::PartitionId(DROPPED.into())));
                env.promises.drops.push((version, env.promises.acknowledged.len()));
                env.count("drop partition");
            }
            _ => {}
        }
    }

    fn new_request(&mut self, row: u64, env: &mut Env) -> Insert {
        let insert = Insert { row, id: UniqueId(env.now_ms, env.next_serial()), catalog_version: env.catalog.version };
        *env.promises.requests.entry(row).or_default() += 1;
        self.pending.insert(row, Pending { insert, staged: None });
        insert
    }

    fn new_row(&mut self, env: &mut Env) -> Option<Insert> {
        if self.pending.len() >= MOST_PENDING {
            return None;
        }
        self.last_row += 1;
        Some(self.new_request(self.last_row, env))
    }

    pub fn insert_new_row(&mut self, target: usize, env: &mut Env) {
        if let Some(insert) = self.new_row(env) {
            env.send(CLIENT, target, Message::Insert(insert));
        }
    }

    fn stage_new_row(&mut self, env: &mut Env) {
        if let Some(insert) = self.new_row(env) {
            let host = env.below(HOSTS);
            env.send(CLIENT, host, Message::Stage(insert));
        }
    }

    /// Sends a row of the dropped partition again under its old token, whether or not it has been dropped yet.
    fn reload(&mut self, target: usize, env: &mut Env) {
        let rows = env.promises.acknowledged.iter().map(|insert| insert.row);
        let rows: Vec<_> =
            rows.filter(|row| partition_of(*row) == DROPPED && !self.pending.contains_key(row)).collect();
        if let Some(row) = env.pick(rows) {
            let insert = self.new_request(row, env);
            env.send(CLIENT, target, Message::Insert(insert));
        }
    }

    fn delete_row(&mut self, env: &mut Env) {
        let rows = env.promises.acknowledged.iter().map(|insert| insert.row);
        let rows: Vec<_> = rows.filter(|row| partition_of(*row) != DROPPED).collect();
        let Some(row) = env.pick(rows) else { return };
        let version =
            env.catalog.act(Action::Mutate { commands: vec![delete(row)], scope: Parts::All, text: String::new() });

        // A mutation passes over detached parts.
        let is_sure = partition_of(row) == KEPT || !self.has_detached;
        env.promises.deleted.entry(row).or_insert(is_sure.then_some(version));
        env.count("mutation");
    }

    fn retry_one(&mut self, target: usize, env: &mut Env) {
        if let Some(row) = env.pick(self.pending.keys().copied()) {
            self.retry(row, target, env);
        }
    }

    pub fn retry_all(&mut self, target: usize, env: &mut Env) {
        for row in self.pending.keys().copied().collect::<Vec<_>>() {
            self.retry(row, target, env);
        }
    }

    /// Mostly the coordinator repeats its request. Sometimes it gives up, and the user makes a new one.
    fn retry(&mut self, row: u64, target: usize, env: &mut Env) {
        if env.one_in(4) {
            self.new_request(row, env);
        }
        let message = match &self.pending[&row] {
            Pending { insert, staged: Some(parts) } => Message::Commit(*insert, parts.clone()),
            Pending { insert, staged: None } => Message::Insert(*insert),
        };
        env.send(CLIENT, target, message);
    }

    pub fn receive(&mut self, message: Message, env: &mut Env) {
        match message {
            // The commit waits for a retry, as it would for a slow shard, and the members may change meanwhile.
            Message::Staged(insert, parts) => {
                if let Some(pending) = self.pending.get_mut(&insert.row).filter(|own| own.insert.id == insert.id) {
                    pending.staged = Some(parts);
                }
            }
            Message::Inserted { insert, is_new } => {
                self.pending.remove(&insert.row);
                env.promises.acknowledged.push(insert);
                env.count(if is_new { "insert" } else { "repeat" });
            }
            _ => unreachable!("clients get answers alone"),
        }
    }
}

pub fn read(host: usize, env: &mut Env) {
    let known = env.promises.known();
    env.send(CLIENT, host, Message::Read(known));
}
