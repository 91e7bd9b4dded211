//! One table on one shard: its parts and mutations.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_cluster::{MutationFailure, Parts, StagedPart, UniqueId};
use tally_plan::{Deadlines, Expr, MutationCommand, TableId, TableSchema};
use tally_types::{Result, bail};

use super::Time;
use super::tokens::Tokens;

const FINISHED_MUTATIONS_KEPT: usize = 100;
/// How long inserts stay guarded if the ALTER that asked for it never ends.
const GUARD_MS: u64 = 3_600_000;

/// When an entry was made. Those of earlier releases have no wall time, and their log time stands in for it.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub log_ms: u64,
    pub wall_ms: Option<u64>,
}

/// A committed part. Inserts and mutations take block numbers from one counter, which orders them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartEntry {
    pub data: StagedPart,
    pub min_block: u64,
    pub max_block: u64,
    /// The number of merges behind it.
    pub level: u32,
    /// The block number of the last mutation written into it, or zero.
    pub mutated: u64,
    /// In log time.
    pub created_ms: u64,
    #[serde(default)]
    pub created_wall_ms: Option<u64>,
}

impl PartEntry {
    pub fn name(&self) -> String {
        let PartEntry { data, min_block, max_block, level, mutated, .. } = self;
        let name = format!("{}_{min_block}_{max_block}_{level}", data.partition_id);
        if *mutated == 0 { name } else { format!("{name}_{mutated}") }
    }

    /// Mutations with higher block numbers have yet to be written into it.
    pub fn data_version(&self) -> u64 {
        self.max_block.max(self.mutated)
    }

    pub fn is_in(&self, scope: &Parts) -> bool {
        let name = if matches!(scope, Parts::Named(_)) { self.name() } else { String::new() };
        scope.includes(&name, &self.data.partition_id, &self.data.partition)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mutation {
    pub id: u64,
    pub block: u64,
    pub commands: Vec<(MutationCommand, Parts)>,
    pub text: String,
    /// In log time.
    pub created_ms: u64,
    #[serde(default)]
    pub created_wall_ms: Option<u64>,
    pub failure: Option<MutationFailure>,
}

impl Mutation {
    pub fn is_due_in(&self, part: &PartEntry) -> bool {
        self.block > part.data_version() && self.commands.iter().any(|(_, scope)| part.is_in(scope))
    }
}

/// A table's rows at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    /// Oldest first.
    pub parts: Vec<Arc<PartEntry>>,
    /// Oldest first.
    pub mutations: Vec<Arc<Mutation>>,
}

impl Contents {
    /// What must still be done to the part's rows, in order.
    pub fn due_commands(&self, part: &PartEntry) -> Vec<MutationCommand> {
        let later = self.mutations.iter().filter(|mutation| mutation.block > part.data_version());
        let commands = later.flat_map(|mutation| &mutation.commands).filter(|(_, scope)| part.is_in(scope));
        commands.map(|(command, _)| command.clone()).collect()
    }

    pub fn is_done(&self, mutation: &Mutation) -> bool {
        !self.parts.iter().any(|part| mutation.is_due_in(part))
    }

    /// Each partition's parts, oldest first.
    pub fn partitions(&self) -> BTreeMap<&str, Vec<&Arc<PartEntry>>> {
        let mut partitions = BTreeMap::<_, Vec<_>>::new();
        for part in &self.parts {
            partitions.entry(part.data.partition_id.as_str()).or_default().push(part);
        }
        partitions
    }
}

/// A merge, or a mutation of one part.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replacement {
    /// Neighbours in one partition, oldest first.
    pub sources: Vec<UniqueId>,
    /// The block numbers of the mutations that were due in them, and are now written.
    pub mutations: Vec<u64>,
    pub is_merge: bool,
    pub result: Rewrite,
    /// The deadlines of an untouched source, if the job has computed them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub deadlines: Option<Vec<Deadlines>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Rewrite {
    Part(StagedPart),
    NoRows,
    /// The mutations touch no row of the one source, whose files stay.
    Untouched,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableState {
    pub schema: Arc<TableSchema>,
    /// Inserts planned against a catalog older than this are refused.
    pub changed_at: u64,
    pub contents: Contents,
    /// By the view that is being populated.
    pub pins: BTreeMap<TableId, Contents>,
    pub merges_allowed: bool,
    /// By SYSTEM STOP TTL MERGES.
    #[serde(default)]
    pub is_ttl_stopped: bool,
    /// When its TTL last gained a rule, in log time.
    #[serde(default)]
    pub ttl_changed_ms: u64,
    /// The number of the last change to its `detached` folder.
    #[serde(rename = "last_chore")]
    pub last_detached_change: u64,
    pub(super) guard: Vec<Expr>,
    /// By the coordinator's wall clock. It counts only where `guarded_at_ms` is missing.
    guard_until_ms: u64,
    /// In log time. Missing if an earlier release logged the guard.
    #[serde(default)]
    guarded_at_ms: Option<u64>,
    pub(super) tokens: Tokens,
    last_block: u64,
}

impl TableState {
    pub(super) fn new(schema: Arc<TableSchema>) -> Self {
        TableState {
            schema,
            changed_at: 0,
            contents: Contents::default(),
            pins: BTreeMap::new(),
            merges_allowed: true,
            is_ttl_stopped: false,
            ttl_changed_ms: 0,
            last_detached_change: 0,
            guard: Vec::new(),
            guard_until_ms: 0,
            guarded_at_ms: None,
            tokens: Tokens::default(),
            last_block: 0,
        }
    }

    pub(super) fn set_schema(&mut self, schema: Arc<TableSchema>, log_ms: u64) {
        let had_rule = |id: &String| self.schema.ttl.iter().flat_map(|ttl| &ttl.rules).any(|rule| rule.id == *id);
        if schema.ttl.iter().flat_map(|ttl| &ttl.rules).any(|rule| !had_rule(&rule.id)) {
            // A part of this same millisecond was there before.
            self.ttl_changed_ms = log_ms.saturating_add(1);
        }
        self.schema = schema;
    }

    /// Expressions that must succeed on every new row.
    pub fn guard(&self, now: Time) -> &[Expr] {
        let is_in_force = match self.guarded_at_ms {
            Some(guarded_at_ms) => now.log_ms < guarded_at_ms.saturating_add(GUARD_MS),
            None => now.wall_ms < self.guard_until_ms,
        };
        if is_in_force { &self.guard } else { &[] }
    }

    pub(super) fn set_guard(&mut self, checks: Vec<Expr>, until_wall_ms: u64, now: Stamp) {
        self.guard = checks;
        self.guard_until_ms = until_wall_ms;
        self.guarded_at_ms = now.wall_ms.is_some().then_some(now.log_ms);
    }

    pub fn part_ids(&self) -> impl Iterator<Item = UniqueId> {
        self.pins.values().chain([&self.contents]).flat_map(|contents| &contents.parts).map(|part| part.data.id)
    }

    pub(super) fn add(&mut self, data: StagedPart, now: Stamp) {
        self.last_block += 1;
        let block = self.last_block;
        let part = PartEntry {
            data,
            min_block: block,
            max_block: block,
            level: 0,
            mutated: 0,
            created_ms: now.log_ms,
            created_wall_ms: now.wall_ms,
        };
        self.contents.parts.push(Arc::new(part));
    }

    /// Takes parts out, and keeps their inserts' tokens: the rows may come back.
    pub(super) fn detach(&mut self, scope: &Parts) -> Vec<Arc<PartEntry>> {
        self.contents.parts.extract_if(.., |part| part.is_in(scope)).collect()
    }

    /// Takes parts out for good, so that their inserts can be made again.
    pub(super) fn remove(&mut self, scope: &Parts) -> Vec<Arc<PartEntry>> {
        let removed = self.detach(scope);
        match scope {
            Parts::All => self.tokens = Tokens::default(),
            Parts::Named(_) => {}
            _ => self.tokens.forget(&removed.iter().map(|part| part.data.partition_id.clone()).collect()),
        }
        removed
    }

    pub(super) fn mutate(&mut self, id: u64, commands: Vec<MutationCommand>, scope: &Parts, text: String, now: Stamp) {
        let commands = commands.into_iter().map(|command| (command, scope.clone()));
        if let Some(same) = self.contents.mutations.last_mut().filter(|last| last.id == id).map(Arc::make_mut) {
            same.commands.extend(commands);
            same.text = format!("{}, {text}", same.text);
            return;
        }
        let finished: Vec<_> =
            self.contents.mutations.iter().filter(|old| self.contents.is_done(old)).map(|old| old.id).collect();
        let forgotten = &finished[..finished.len().saturating_sub(FINISHED_MUTATIONS_KEPT)];
        self.contents.mutations.retain(|old| !forgotten.contains(&old.id));
        self.last_block += 1;
        let mutation = Mutation {
            id,
            block: self.last_block,
            commands: commands.collect(),
            text,
            created_ms: now.log_ms,
            created_wall_ms: now.wall_ms,
            failure: None,
        };
        self.contents.mutations.push(Arc::new(mutation));
    }

    /// What a change of schema needs is never killed: the column would read as something else.
    pub(super) fn kill(&mut self, id: u64) {
        let converts = |(command, _): &(MutationCommand, Parts)| matches!(command, MutationCommand::Convert { .. });
        self.contents.mutations.retain(|mutation| mutation.id != id || mutation.commands.iter().any(converts));
    }

    pub(super) fn replace(&mut self, replacement: Replacement, now: Stamp) -> Result<()> {
        let Replacement { sources, mutations, is_merge, result, deadlines } = replacement;
        let parts = &mut self.contents.parts;
        let Some(start) = parts.iter().position(|part| Some(&part.data.id) == sources.first()) else {
            bail!(ABORTED, "The parts changed during the merge");
        };
        let partition = parts[start].data.partition_id.clone();
        let old: Vec<_> =
            parts[start..].iter().filter(|part| part.data.partition_id == partition).take(sources.len()).collect();
        if !old.iter().map(|part| &part.data.id).eq(&sources) {
            bail!(ABORTED, "The parts changed during the merge");
        }
        let known: BTreeSet<u64> = self.contents.mutations.iter().map(|mutation| mutation.block).collect();
        if !mutations.iter().all(|block| known.contains(block)) {
            bail!(ABORTED, "A mutation was killed during the merge");
        }
        let data = match result {
            Rewrite::Part(data) => Some(data),
            Rewrite::Untouched => {
                let data = old[0].data.clone();
                Some(StagedPart { deadlines: deadlines.unwrap_or(data.deadlines), ..data })
            }
            Rewrite::NoRows => None,
        };
        let new = data.map(|data| PartEntry {
            data,
            min_block: old[0].min_block,
            max_block: old[old.len() - 1].max_block,
            level: old.iter().map(|part| part.level).max().unwrap_or(0) + u32::from(is_merge),
            mutated: old.iter().map(|part| part.mutated).chain(mutations).max().unwrap_or(0),
            created_ms: now.log_ms,
            created_wall_ms: now.wall_ms,
        });
        let sources: BTreeSet<_> = sources.into_iter().collect();
        parts.retain(|part| !sources.contains(&part.data.id));
        parts.splice(start..start, new.map(Arc::new));
        Ok(())
    }
}
