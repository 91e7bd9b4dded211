//! The state of a shard, and what each command does to it.

use std::collections::{BTreeMap, BTreeSet, HashSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_cluster::{Action, Feed, InsertCommit, REPLAN, Spread, StagedPart, Step, TokenUse, Topology, UniqueId};
use tally_plan::TableId;
use tally_types::{Error, Result, bail, error};

use super::commands::{
    Command, DetachedAction, DetachedChange, DetachedPart, GroupedInsert, InsertCommand, PartMetadata, ShardEntry,
};
use super::table::Stamp;
use super::tokens::Requests;
use super::{STAGING_MS, TableState, Time, Verdict};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ShardState {
    pub cluster_id: Option<UniqueId>,
    pub topology: Topology,
    pub catalog_version: u64,
    /// The latest log time in any entry so far.
    pub clock_ms: u64,
    /// The wall time in the last entry, if it had one.
    wall_ms: Option<u64>,
    pub tables: BTreeMap<TableId, TableState>,
    #[serde(rename = "chores")]
    pub detached_changes: VecDeque<DetachedChange>,
    #[serde(rename = "last_chore")]
    pub last_detached_change: u64,
    pub is_recovered: bool,
    requests: Requests,
}

impl ShardState {
    /// False for an insert that was stored before. `released` gains parts that may no longer be needed: those that
    /// are not among the [`live_parts`](Self::live_parts) afterwards never will be again.
    pub fn apply(&mut self, entry: ShardEntry, released: &mut Vec<UniqueId>) -> Result<bool> {
        self.clock_ms = self.clock_ms.max(entry.time_ms);
        self.wall_ms = entry.wall_ms;

        let staged = entry.command.staged_parts();
        let outcome = match entry.command {
            Command::Insert(group) => self.insert(group, &staged),
            command => self.check_fresh(&staged).and_then(|()| self.run(command, released)),
        };
        if outcome != Ok(true) {
            released.extend(staged);
        }
        outcome
    }

    /// The parts that every replica must hold.
    pub fn live_parts(&self) -> HashSet<UniqueId> {
        let detached = self.detached_changes.iter().flat_map(|change| change.action.part_ids());
        self.tables.values().flat_map(TableState::part_ids).chain(detached).collect()
    }

    /// Whether it is too late to commit a part.
    pub fn has_expired(&self, part: UniqueId) -> bool {
        part.time_ms().saturating_add(STAGING_MS) < self.clock_ms
    }

    /// When the last entry was made, for users.
    pub fn last_entry_wall_ms(&self) -> u64 {
        self.wall_ms.unwrap_or(self.clock_ms)
    }

    /// Whether a [`Command::Tick`] is due. Orphans expire by the time in the log, which only an entry moves.
    pub fn needs_tick(&self, now: Time) -> bool {
        self.clock_ms.saturating_add(STAGING_MS / 6) < now.log_ms || self.requests.has_rewind_ended(self.clock_ms, now)
    }

    /// Whether a [`Command::RewindRequests`] is due.
    pub fn needs_rewind(&self, now: Time) -> bool {
        self.requests.needs_rewind(now)
    }

    /// Whether it is already certain that the command will add no part: it is a repeat, or has come too late.
    pub fn is_settled(&self, command: &Command) -> bool {
        let is_repeat = match command {
            Command::Insert(group) => group.inserts.iter().any(|insert| self.verdict(insert.commit.id).is_some()),
            Command::Attach { id, .. } => self.verdict(*id).is_some(),
            _ => false,
        };
        is_repeat || command.staged_parts().into_iter().any(|part| self.has_expired(part))
    }

    fn stamp(&self) -> Stamp {
        Stamp { log_ms: self.clock_ms, wall_ms: self.wall_ms }
    }

    pub fn table(&self, id: TableId) -> Result<&TableState> {
        self.tables.get(&id).ok_or_else(dropped)
    }

    fn table_mut(&mut self, id: TableId) -> Result<&mut TableState> {
        self.tables.get_mut(&id).ok_or_else(dropped)
    }

    pub fn verdict(&self, request: UniqueId) -> Option<Verdict> {
        self.requests.find(request)
    }

    pub fn find_token(&self, table: TableId, text: &str) -> Option<TokenUse> {
        self.tables.get(&table)?.tokens.find(text).cloned()
    }

    /// Fails unless the tables are as an insert planned against `catalog_version` saw them.
    pub fn check_plan(&self, tables: &[TableId], catalog_version: u64) -> Result<()> {
        if tables.iter().any(|id| self.tables.get(id).is_none_or(|table| table.changed_at > catalog_version)) {
            return Err(Error::new(REPLAN, "The table or its views changed during the insert: send it again"));
        }
        Ok(())
    }

    /// The answer that an insert already has, or none if it is new and may be stored.
    pub fn screen(&self, tables: &[TableId], insert: &GroupedInsert) -> Option<Result<bool>> {
        let InsertCommit { id, token, .. } = &insert.commit;
        match self.requests.find(*id) {
            Some(Verdict::Refused) => {
                let reason = self.check_plan(tables, insert.catalog_version);
                return Some(reason.and(Err(error!(ABORTED, "The insert was refused: send it again"))));
            }
            Some(verdict) => return Some(Ok(verdict == Verdict::Stored)),
            None if self.requests.may_have_forgotten(*id, self.clock_ms) => {
                let cause = "The insert is older than all that the shard remembers: is a coordinator's clock wrong?";
                return Some(Err(error!(UNKNOWN_STATUS_OF_INSERT, "{cause}")));
            }
            None => {}
        }

        if let (Some(token), Some(&table)) = (token, tables.first()) {
            if let Some(used) = self.find_token(table, &token.text) {
                return Some(token.check_digest(used.digest).map(|()| false));
            }
            // An insert that had no token and ended in doubt told its client to use its id as one.
            if token.text.parse().is_ok_and(|id| self.requests.find(id) == Some(Verdict::Stored)) {
                return Some(Ok(false));
            }
        }
        self.check_plan(tables, insert.catalog_version).err().map(Err)
    }

    fn insert(&mut self, group: InsertCommand, staged: &[UniqueId]) -> Result<bool> {
        let InsertCommand { tables, inserts, parts } = group;
        let answer = inserts.iter().find_map(|insert| self.screen(&tables, insert));
        let is_stray = |part: &StagedPart| !tables.contains(&part.table);
        let stray =
            parts.iter().any(is_stray).then(|| Err(Error::internal("a part of a table that the insert does not list")));
        if let Some(answer) = answer.or(stray).or_else(|| self.check_fresh(staged).err().map(Err)) {
            let [only] = inserts.as_slice() else { bail!(ABORTED, "One insert of the group cannot be stored") };
            // The parts are about to be deleted, so a repeat of this request must never succeed.
            self.requests.record(only.commit.id, if answer.is_ok() { Verdict::Duplicate } else { Verdict::Refused });
            return answer;
        }

        let first = tables.first().copied().unwrap_or_default();
        let own_parts = parts.iter().filter(|part| part.table == first);
        let partitions: BTreeSet<_> = own_parts.map(|part| part.partition_id.clone()).collect();
        for GroupedInsert { commit, .. } in inserts {
            let Spread { shards, .. } = &commit.spread;
            if commit.token.is_some() || shards.len() > 1 {
                let used =
                    TokenUse { digest: commit.token.as_ref().map(|token| token.digest), spread: commit.spread.clone() };
                self.table_mut(first)?.tokens.record(&commit.token_text(), used, partitions.clone());
            }
            self.requests.record(commit.id, Verdict::Stored);
        }

        let now = self.stamp();
        for part in parts {
            self.table_mut(part.table)?.add(part, now);
        }
        Ok(true)
    }

    fn check_fresh(&self, staged: &[UniqueId]) -> Result<()> {
        if staged.iter().any(|&part| self.has_expired(part)) {
            bail!(TIMEOUT_EXCEEDED, "More than an hour passed between writing a part and committing it");
        }
        Ok(())
    }

    fn run(&mut self, command: Command, released: &mut Vec<UniqueId>) -> Result<bool> {
        let now = self.stamp();
        match command {
            Command::Follow { shard, after_version, feed } => self.follow(shard, after_version, feed, released),
            Command::Replace { table, replacement } => {
                released.extend(&replacement.sources);
                self.table_mut(table)?.replace(replacement, now)?;
            }
            Command::Attach { id, .. } if self.requests.find(id).is_some() => return Ok(false),
            Command::Attach { id, table: table_id, changed_at, parts, replace, taken, last_detached_change } => {
                let table = self.table_mut(table_id)?;
                if table.changed_at != changed_at
                    || (!taken.is_empty() && table.last_detached_change != last_detached_change)
                {
                    bail!(ABORTED, "The table or its detached parts changed meanwhile: run the statement again");
                }

                released.extend(replace.iter().flat_map(|scope| table.remove(scope)).map(|part| part.data.id));
                for part in parts {
                    table.add(part, now);
                }
                self.requests.record(id, Verdict::Stored);
                if !taken.is_empty() {
                    self.queue_detached_change(table_id, DetachedAction::Remove(taken));
                }
            }
            Command::ChangeDetached { table, action } => {
                self.table(table)?;
                self.queue_detached_change(table, action);
            }
            Command::RetireDetachedChanges(number) => {
                while let Some(change) = self.detached_changes.pop_front_if(|change| change.number <= number) {
                    released.extend(change.action.part_ids());
                }
            }
            Command::MutationFailed { table, id, failure } => {
                if let Some(mutation) =
                    self.table_mut(table)?.contents.mutations.iter_mut().find(|known| known.id == id)
                {
                    Arc::make_mut(mutation).failure = Some(failure);
                }
            }
            Command::Recovered { lost } => self.give_up(&lost),
            Command::RewindRequests => {
                self.requests.rewind(Time { log_ms: self.clock_ms, wall_ms: self.last_entry_wall_ms() });
            }
            Command::Tick | Command::Insert(_) => {}
        }
        Ok(true)
    }

    fn give_up(&mut self, lost: &[UniqueId]) {
        self.is_recovered = true;
        for table in self.tables.values_mut() {
            for contents in table.pins.values_mut().chain([&mut table.contents]) {
                contents.parts.retain(|part| !lost.contains(&part.data.id));
            }
        }
        for change in &mut self.detached_changes {
            if let DetachedAction::Put(parts) = &mut change.action {
                parts.retain(|part| !lost.contains(&part.id));
            }
        }
    }

    fn queue_detached_change(&mut self, table: TableId, action: DetachedAction) {
        self.last_detached_change += 1;
        self.detached_changes.push_back(DetachedChange { number: self.last_detached_change, table, action });
        self.tables.entry(table).and_modify(|table| table.last_detached_change = self.last_detached_change);
    }

    fn follow(&mut self, this_shard: u32, after_version: u64, feed: Feed, released: &mut Vec<UniqueId>) {
        let is_foreign = self.cluster_id.is_some_and(|own| own != feed.cluster_id);
        if after_version != self.catalog_version || is_foreign {
            return;
        }

        if feed.is_whole {
            let is_listed =
                |id| feed.steps.iter().any(|(_, step)| matches!(step, Step::Put(schema) if schema.id == id));
            let unlisted: Vec<_> = self.tables.keys().copied().filter(|&id| !is_listed(id)).collect();
            for id in unlisted {
                self.drop_table(id, released);
            }
        }

        for (version, step) in feed.steps {
            match step {
                Step::Put(schema) => {
                    let table = self.tables.entry(schema.id).or_insert_with(|| TableState::new(schema.clone()));
                    if table.changed_at == 0 || table.schema != schema {
                        table.set_schema(schema, self.clock_ms);
                        table.changed_at = version;
                        table.guard = Vec::new();
                    }
                }
                Step::Remove(id) => self.drop_table(id, released),
                Step::Act { shard: Some(shard), .. } if shard != this_shard => {}
                Step::Act { table, action, .. } => self.act(version, table, action, released),
            }
        }

        self.cluster_id = Some(feed.cluster_id);
        self.topology = feed.topology;
        self.catalog_version = feed.version;
    }

    fn drop_table(&mut self, id: TableId, released: &mut Vec<UniqueId>) {
        let pins = self.tables.values_mut().filter_map(|table| table.pins.remove(&id));
        released.extend(pins.flat_map(|pin| pin.parts).map(|part| part.data.id));

        let Some(table) = self.tables.remove(&id) else { return };
        released.extend(table.part_ids());
        if table.last_detached_change > 0 {
            self.queue_detached_change(id, DetachedAction::RemoveAll);
        }
    }

    fn act(&mut self, version: u64, id: TableId, action: Action, released: &mut Vec<UniqueId>) {
        let now = self.stamp();
        let Some(table) = self.tables.get_mut(&id) else { return };
        match action {
            Action::Mutate { commands, scope, text } => table.mutate(version, commands, &scope, text, now),
            Action::KillMutation { id } => table.kill(id),
            Action::Drop(scope) => released.extend(table.remove(&scope).iter().map(|part| part.data.id)),
            Action::Detach(scope) => {
                let parts = table.detach(&scope);
                let detach = |part: &Arc<super::PartEntry>| {
                    let schema = table.schema.clone();
                    let due = table.contents.due_commands(part);
                    let metadata = PartMetadata { cluster_id: self.cluster_id, schema, due, origin: None };
                    DetachedPart { name: part.name(), id: part.data.id, metadata }
                };
                let detached: Vec<_> = parts.iter().map(detach).collect();
                if !detached.is_empty() {
                    self.queue_detached_change(id, DetachedAction::Put(detached));
                }
            }
            Action::AllowMerges(allowed) => table.merges_allowed = allowed,
            Action::AllowTtlMerges(allowed) => table.is_ttl_stopped = !allowed,
            Action::Pin { view } => drop(table.pins.entry(view).or_insert_with(|| table.contents.clone())),
            Action::Unpin { view } => {
                released.extend(table.pins.remove(&view).unwrap_or_default().parts.iter().map(|part| part.data.id));
            }
            Action::Guard { checks, until_ms } => {
                // Inserts that were built before the guard have not passed it.
                if !checks.is_empty() {
                    table.changed_at = version;
                }
                table.set_guard(checks, until_ms, now);
            }
        }
    }
}

fn dropped() -> Error {
    error!(UNKNOWN_TABLE, "The table was dropped while the statement ran")
}
