//! The one path for parts: build them, copy them to a majority, count the copies again, and propose.

use std::collections::{BTreeMap, BTreeSet};

use tally_cluster::{InsertCommit, Spread, StagedPart, Token, UniqueId, encode};
use tally_node::state::{
    Command, GroupedInsert, InsertCommand, MergeLimits, Quorum, Replacement, Rewrite, ShardEntry, TableState,
    choose_merge, needs_own_partitions,
};
use tally_plan::TableId;

use super::{Intent, Node};
use crate::catalog::{TABLE, VIEW};
use crate::env::{Env, Sabotage};
use crate::host::{Host, Rows, host_at};
use crate::network::{CLIENT, CopyId, Message};
use crate::promises::Insert;
use crate::rows::{DETACHED, detached_parts, partition_of, read_detached, read_mutated};

/// How long a job waits for the other members.
const COPY_TICKS: u64 = 12;

/// A command whose parts are being counted.
pub struct Job {
    command: Command,
    intent: Intent,
    step: Step,
    quorum: Quorum,
    deadline_tick: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// The first copies of a large insert, which its client will commit.
    Stage,
    Copy,
    /// Who holds the parts is unknown, or they were too few.
    Probe,
    CopyAgain,
}

fn grouped_insert(insert: Insert, env: &Env) -> GroupedInsert {
    let token = Token { text: format!("row {}", insert.row), digest: insert.row };
    let token = (!env.has(Sabotage::InsertsHaveNoTokens)).then_some(token);
    let commit = InsertCommit { id: insert.id, token, spread: Spread::default() };
    GroupedInsert { catalog_version: insert.catalog_version, commit }
}

fn insert_command(inserts: &[Insert], parts: Vec<StagedPart>, env: &Env) -> Command {
    let grouped = inserts.iter().map(|&insert| grouped_insert(insert, env)).collect();
    Command::Insert(InsertCommand { tables: vec![TABLE, VIEW], inserts: grouped, parts })
}

impl Node {
    /// Nothing if the disk has no room.
    fn build(
        &mut self,
        table: TableId,
        partition: &str,
        rows: Rows,
        host: &mut Host,
        env: &mut Env,
    ) -> Option<StagedPart> {
        let id = UniqueId(self.now(host, env).log_ms, env.next_serial());
        let part = StagedPart {
            id,
            table,
            partition_id: partition.into(),
            partition: Vec::new(),
            rows: rows.len() as u64,
            bytes: 8 * rows.len() as u64,
            placed_over: None,
            deadlines: Vec::new(),
        };
        if host.runs_old_release {
            env.promises.parts_of_old_release.insert(id);
        }
        host.store(vec![(id, rows)], env).then_some(part)
    }

    fn build_inserts(&mut self, inserts: &[Insert], host: &mut Host, env: &mut Env) -> Option<Command> {
        let rows: Rows = inserts.iter().map(|insert| insert.row).collect();
        let mut partitions = BTreeMap::<_, Rows>::new();
        for &row in &rows {
            partitions.entry(partition_of(row)).or_default().push(row);
        }

        let mut parts = vec![self.build(VIEW, "all", rows, host, env)?];
        for (partition, rows) in partitions {
            parts.push(self.build(TABLE, partition, rows, host, env)?);
        }
        Some(insert_command(inserts, parts, env))
    }

    /// Commits the small inserts that have come since the last tick, in as few groups as it may.
    pub(super) fn commit_waiting_inserts(&mut self, host: &mut Host, env: &mut Env) {
        let mut groups = BTreeMap::<_, Vec<Insert>>::new();
        for insert in std::mem::take(&mut self.waiting_inserts) {
            if !self.status.is_leader {
                continue;
            }
            if self.state().catalog_version < insert.catalog_version {
                self.waiting_inserts.push(insert);
                continue;
            }

            let grouped_insert = grouped_insert(insert, env);
            match self.state().screen(&[TABLE, VIEW], &grouped_insert) {
                Some(outcome) => self.conclude(Intent::Inserts(vec![insert]), outcome, host, env),
                None => {
                    let is_apart =
                        needs_own_partitions(&grouped_insert.commit) && !env.has(Sabotage::GroupsMixPartitions);
                    let group = groups.entry(is_apart.then(|| partition_of(insert.row))).or_default();
                    if group.iter().all(|member| member.row != insert.row) {
                        group.push(insert);
                    }
                }
            }
        }

        for group in groups.into_values() {
            if let Some(command) = self.build_inserts(&group, host, env) {
                self.start_job(Step::Copy, command, Intent::Inserts(group), host, env);
            }
        }
    }

    pub(super) fn stage_large_insert(&mut self, insert: Insert, host: &mut Host, env: &mut Env) {
        if self.status.leader.is_some()
            && self.state().catalog_version >= insert.catalog_version
            && let Some(command) = self.build_inserts(&[insert], host, env)
        {
            self.start_job(Step::Stage, command, Intent::Inserts(vec![insert]), host, env);
        }
    }

    pub(super) fn commit_large_insert(
        &mut self,
        insert: Insert,
        parts: Vec<StagedPart>,
        host: &mut Host,
        env: &mut Env,
    ) {
        if self.status.is_leader && self.state().catalog_version >= insert.catalog_version {
            let holders = self.holders.remove(&parts[0].id).unwrap_or_default();
            let command = insert_command(&[insert], parts, env);
            self.commit(command, Intent::Inserts(vec![insert]), &holders, host, env);
        }
    }

    /// Merges what the policy chooses, or else any neighbours, as OPTIMIZE and mutations do.
    pub(super) fn merge(&mut self, host: &mut Host, env: &mut Env) -> Option<()> {
        let limits = MergeLimits { now_ms: self.now(host, env).log_ms, largest_bytes: u64::MAX };
        let (&table, TableState { contents, .. }) = env.pick(&self.state().tables)?;
        let (partition, parts) = env.pick(contents.partitions())?;
        let chosen = choose_merge(&parts, &|part| host.parts.contains_key(&part.data.id), limits);
        let parts = match chosen {
            Some((run, _)) => &parts[run],
            None => &parts[env.below(parts.len())..],
        };

        let mut rows = Rows::new();
        for part in parts {
            rows.extend(read_mutated(host, part.data.id, &contents.due_commands(part))?);
        }
        let due = contents.mutations.iter().filter(|mutation| parts.iter().any(|part| mutation.is_due_in(part)));
        let mutations = due.map(|mutation| mutation.block).collect();
        let sources = parts.iter().map(|part| part.data.id).collect();

        let partition = partition.to_string();
        let result = Rewrite::Part(self.build(table, &partition, rows, host, env)?);
        let replacement = Replacement { sources, mutations, is_merge: true, result, deadlines: None };
        self.start_job(Step::Copy, Command::Replace { table, replacement }, Intent::Other("merge"), host, env);
        Some(())
    }

    pub(super) fn attach(&mut self, host: &mut Host, env: &mut Env) -> Option<()> {
        let state = self.state();
        let taken: Vec<_> = detached_parts(state).into_iter().map(|part| part.name.clone()).collect();
        if taken.is_empty() {
            return None;
        }
        let rows = read_detached(state, host)?;
        let TableState { changed_at, last_detached_change, .. } = state.tables[&TABLE];

        let parts = vec![self.build(TABLE, DETACHED, rows, host, env)?];
        let id = UniqueId(host.wall_ms(env), env.next_serial());
        let command =
            Command::Attach { id, table: TABLE, changed_at, parts, replace: None, taken, last_detached_change };
        self.start_job(Step::Copy, command, Intent::Other("attach"), host, env);
        Some(())
    }

    /// An empty count over the members of this moment.
    pub(super) fn quorum(&self) -> Quorum {
        Quorum::of(&self.status.members, self.replica.machine().listed())
    }

    fn start_job(&mut self, step: Step, command: Command, intent: Intent, host: &mut Host, env: &mut Env) {
        let parts = command.staged_parts();
        let mut files = Vec::new();
        if step != Step::Probe {
            for &id in &parts {
                let Some(rows) = host.read_part(id) else { return self.fetch(&parts, host, env) };
                files.push((id, rows.clone()));
            }
        }

        let job = env.next_serial();
        for member in &self.status.members {
            let copy = CopyId { job, raft_id: member.id };
            let message = match step {
                Step::Probe => Message::Probe { copy, parts: parts.clone() },
                _ => Message::Store { copy, group_id: self.status.group_id, files: files.clone() },
            };
            env.send(host.number, host_at(&member.address), message);
        }
        self.jobs
            .insert(job, Job { command, intent, step, quorum: self.quorum(), deadline_tick: env.tick + COPY_TICKS });
    }

    pub(super) fn count_copy(&mut self, copy: CopyId, is_synced: bool, host: &mut Host, env: &mut Env) {
        let Some(job) = self.jobs.get_mut(&copy.job) else { return };
        job.quorum.record(copy.raft_id, is_synced);
        let outcome = if env.has(Sabotage::OwnCopyIsEnough) { Some(true) } else { job.quorum.outcome() };
        if let Some(has_majority) = outcome {
            self.end_job(copy.job, has_majority, host, env);
        }
    }

    pub(super) fn end_overdue_jobs(&mut self, host: &mut Host, env: &mut Env) {
        let overdue = self.jobs.iter().filter(|(_, job)| job.deadline_tick <= env.tick);
        for job in overdue.map(|(&job, _)| job).collect::<Vec<_>>() {
            self.end_job(job, false, host, env);
        }
    }

    fn end_job(&mut self, job: u64, has_majority: bool, host: &mut Host, env: &mut Env) {
        let Job { command, intent, step, quorum, .. } = self.jobs.remove(&job).unwrap();
        if !has_majority {
            match step {
                Step::Stage | Step::Copy => self.replica.machine().released.borrow_mut().extend(command.staged_parts()),
                Step::Probe => self.start_job(Step::CopyAgain, command, intent, host, env),
                // An earlier try may yet commit these parts, so they stay.
                Step::CopyAgain => {}
            }
            return;
        }

        if step == Step::CopyAgain {
            env.count("copies made again");
        }
        match (step, command, intent) {
            (Step::Stage, Command::Insert(InsertCommand { parts, .. }), Intent::Inserts(inserts)) => {
                self.holders.insert(parts[0].id, quorum.holders().clone());
                env.send(host.number, CLIENT, Message::Staged(inserts[0], parts));
            }
            (_, command, intent) => self.commit(command, intent, quorum.holders(), host, env),
        }
    }

    fn commit(&mut self, command: Command, intent: Intent, holders: &BTreeSet<u64>, host: &mut Host, env: &mut Env) {
        let is_unchecked = env.has(Sabotage::CopiesAreNotRecounted) || env.has(Sabotage::OwnCopyIsEnough);
        if is_unchecked || self.quorum().is_met_by(holders) || self.state().is_settled(&command) {
            self.propose(command, intent, host, env);
        } else if self.status.is_leader {
            self.start_job(Step::Probe, command, intent, host, env);
        }
    }

    pub(super) fn propose(&mut self, command: Command, intent: Intent, host: &Host, env: &mut Env) {
        let mut entry = ShardEntry::at(self.now(host, env), command);
        if host.runs_old_release {
            entry.wall_ms = None;
        }
        let ticket = self.intend(intent, env);
        self.replica.propose(ticket, encode(&entry).unwrap());
    }
}
