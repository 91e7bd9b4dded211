//! The `detached` folders. Users may do as they like in them, so the log holds only chores: changes that each replica
//! makes to its own, once.
//!
//! Chores are done in order, so one that can never finish would block all that follow. None may depend on a part
//! that is lost, or on what a user has left in the folder.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use tally_cluster::{DetachedReport, Frame, Frames, PartSource, Parts, UniqueId};
use tally_plan::TableId;
use tally_types::{Code, Result, bail, error};

use crate::Node;
use crate::folder::{Folder, link_files, names_in, read_json, remove_dir, safe_name, to_json, vacant_path};
use crate::state::{Chore, Command, Note, Shelved, TableState, Task};
use crate::store::{LocalPart, is_damage, open_part};
use crate::strays::{BROKEN, UNEXPECTED};
use crate::transfer::{Built, send_files};

/// Beside the files of a part that is outside its table.
pub(crate) const NOTE_FILE: &str = "note.json";

#[derive(Serialize, Deserialize)]
pub(crate) struct NoteFile {
    /// The stored part that the files were linked from.
    pub source: UniqueId,
    pub note: Note,
}

#[derive(Default, Serialize, Deserialize)]
struct ChoresFile {
    done: u64,
    /// `done` with every bit inverted. The first release did not write it.
    #[serde(default)]
    check: Option<u64>,
}

impl ChoresFile {
    fn new(done: u64) -> ChoresFile {
        ChoresFile { done, check: Some(!done) }
    }

    /// A damaged file counts as none. Repeating a chore is safe, while skipping a DETACH would lose its rows.
    fn load(folder: &Folder) -> Result<ChoresFile> {
        match read_json::<ChoresFile>(&folder.chores_file()) {
            Ok(None) => return Ok(ChoresFile::default()),
            Ok(Some(file)) if file.check.is_none_or(|check| check == !file.done) => return Ok(file),
            Err(error) if !crate::store::is_damage(&error) => return Err(error),
            Ok(Some(_)) | Err(_) => {}
        }

        tracing::warn!("chores.json is damaged: repeating the unfinished changes to detached parts");
        Ok(ChoresFile::default())
    }
}

pub(crate) struct Chores {
    done: AtomicU64,
    turn: parking_lot::Mutex<()>,
}

impl Chores {
    pub fn open(folder: &Folder) -> Result<Chores> {
        let done = ChoresFile::load(folder)?.done;
        Ok(Chores { done: done.into(), turn: parking_lot::Mutex::default() })
    }

    /// For a recovery, after which the log may give the numbers above `last_chore` to other chores.
    pub fn rewind(folder: &Folder, last_chore: u64) -> Result<()> {
        let done = Chores::open(folder)?.done().min(last_chore);
        folder.write_json(&folder.chores_file(), &ChoresFile::new(done))
    }

    pub fn done(&self) -> u64 {
        self.done.load(Relaxed)
    }
}

pub(crate) fn read_note(dir: &Path) -> Result<Option<NoteFile>> {
    read_json(&dir.join(NOTE_FILE))
}

impl Node {
    fn next_chore(&self) -> Option<Chore> {
        self.shard.state.read().chores.iter().find(|chore| chore.number > self.chores.done()).cloned()
    }

    /// The live parts, less those that are kept only for other replicas to finish their chores.
    pub(crate) fn needed_parts(&self) -> HashSet<UniqueId> {
        let state = self.shard.state.read();
        let undone = state.chores.iter().filter(|chore| chore.number > self.chores.done());
        let to_detach = undone.flat_map(|chore| chore.task.part_ids());
        state.tables.values().flat_map(TableState::part_ids).chain(to_detach).collect()
    }

    pub(crate) async fn do_chores(self: &Arc<Self>) -> Result<()> {
        if self.next_chore().is_none() && self.last_missed_chore().is_none() {
            return Ok(());
        }
        self.work(|node| {
            let _turn = node.chores.turn.lock();
            if let Some(number) = node.last_missed_chore() {
                node.distrust_detached()?;
                node.finish_chore(number)?;
            }
            while let Some(Chore { number, table, task }) = node.next_chore() {
                // The chore may be the one that empties the folder of a table that was forgotten, and not dropped.
                node.keep_forgotten_tables()?;
                node.do_chore(table, task)?;
                node.finish_chore(number)?;
            }
            Ok(())
        })
        .await
    }

    fn finish_chore(&self, number: u64) -> Result<()> {
        self.folder.write_json(&self.folder.chores_file(), &ChoresFile::new(number))?;
        self.chores.done.store(number, Relaxed);
        Ok(())
    }

    /// The last of the chores that the shard retired while this disk was no member, if there were any.
    fn last_missed_chore(&self) -> Option<u64> {
        let state = self.shard.state.read();
        let last_retired = state.chores.front().map_or(state.last_chore, |chore| chore.number - 1);
        (last_retired > self.chores.done()).then_some(last_retired)
    }

    /// A missed chore may have been the ATTACH of any of these parts, so from now on each must be asked for by name.
    fn distrust_detached(&self) -> Result<()> {
        let tables: Vec<_> = self.shard.state.read().tables.keys().copied().collect();
        for table in tables {
            let dir = self.folder.detached(table);
            for name in names_in(&dir)? {
                if !name.starts_with(UNEXPECTED) && dir.join(&name).join(NOTE_FILE).exists() {
                    self.folder.place(&dir.join(&name), &vacant_path(&dir, &format!("{UNEXPECTED}{name}")))?;
                }
            }
        }
        Ok(())
    }

    /// Safe to repeat after a crash.
    fn do_chore(&self, table: TableId, task: Task) -> Result<()> {
        let dir = self.folder.detached(table);
        match task {
            Task::RemoveAll => self.remove_detached(&dir),
            Task::Remove(names) => {
                // No folder is ever listed or made under a name that is not safe.
                for name in names.iter().filter_map(|name| safe_name(name).ok()) {
                    self.remove_detached(&dir.join(name))?;
                }
                Ok(())
            }
            Task::Put(parts) => self.shelve(table, parts),
        }
    }

    /// Durably takes a folder out of `detached`, and deletes as much of it as can be deleted.
    fn remove_detached(&self, dir: &Path) -> Result<()> {
        // A user's file that happens to have the name is not a part, and stays.
        if dir.is_dir()
            && let Err(error) = remove_dir(dir)
        {
            // It may hold another user's files. Under a name that is not listed, it cannot be attached twice.
            let hidden = dir.with_file_name(format!(".removed-{}", UniqueId::generate()));
            fs::rename(dir, &hidden)?;
            tracing::warn!(%error, path = %hidden.display(), "cannot delete a detached part: delete it by hand");
        }
        match dir.parent() {
            Some(parent) if parent.is_dir() => self.folder.sync(parent),
            _ => Ok(()),
        }
    }

    /// The part, fetched if need be. None if this replica's `detached` must do without it.
    ///
    /// That loses nothing. The part stays live until every member has done the chore, so one that holds it after all
    /// puts it in its own `detached`, where ATTACH finds it.
    fn part_to_detach(&self, id: UniqueId) -> Result<Option<Arc<LocalPart>>> {
        if let Some(part) = self.store.get(id) {
            return Ok(Some(part));
        }

        let peers = self.other_members();
        let mut lacking = 1;
        let mut last_failure = String::new();
        for peer in &peers {
            let draft = self.folder.draft()?;
            match self.download(peer, PartSource::Stored(id), &draft) {
                Ok(()) => {
                    self.store.sync(&[self.store.adopt(id, &draft)?])?;
                    return Ok(self.store.get(id));
                }
                // Waiting for room would also hold up the DROP DETACHED that is meant to make some.
                Err(error) if error.code == Code::NOT_ENOUGH_SPACE => return Ok(None),
                Err(error) if error.code == Code::NO_SUCH_DATA_PART || is_damage(&error) => lacking += 1,
                Err(error) => last_failure = error.message,
            }
        }

        // A majority once had it, so if a majority lacks it now, it is not merely on its way.
        if lacking * 2 <= peers.len() + 1 {
            bail!(NETWORK_ERROR, "{} is still fetching a part to detach: {last_failure}", self.config.address);
        }
        tracing::error!(part = %id, "a part to detach is lost: no replica that answers has a sound copy");
        Ok(None)
    }

    fn shelve(&self, table: TableId, parts: Vec<Shelved>) -> Result<()> {
        let mut held = Vec::new();
        for part in parts {
            if let Some(local) = self.part_to_detach(part.id)? {
                held.push((part, local));
            }
        }

        // A file where the table's folder belongs is moved out of the way.
        let dir = self.folder.detached(table);
        if dir.symlink_metadata().is_ok() && !dir.is_dir() {
            fs::rename(&dir, dir.with_extension(UniqueId::generate().to_string()))?;
        }

        // Skip what an interrupted try has placed, and remove what an earlier FETCH of the same partitions left.
        let partition = |dir: &Path| open_part(dir).ok().map(|part| part.manifest.partition_id.clone());
        let partitions: Vec<_> = held.iter().map(|(_, local)| partition(&local.dir)).collect();
        let origin = held.first().and_then(|(part, _)| part.note.origin.clone());
        let ids: Vec<_> = held.iter().map(|(part, _)| part.id).collect();
        for old in names_in(&dir)?.iter().map(|name| dir.join(name)) {
            let Ok(Some(NoteFile { source, note })) = read_note(&old) else { continue };
            if ids.contains(&source) {
                held.retain(|(part, _)| part.id != source);
            } else if origin.is_some() && note.origin == origin && partitions.contains(&partition(&old)) {
                self.remove_detached(&old)?;
            }
        }

        for (Shelved { name, id, note }, local) in held {
            let draft = self.folder.draft()?;
            link_files(&local.dir, draft.path())?;
            self.folder.write_json(&draft.path().join(NOTE_FILE), &NoteFile { source: id, note })?;
            let name = if safe_name(&name).is_ok() { name } else { id.to_string() };
            self.folder.place(draft.path(), &self.vacant_detached(table, &name))?;
        }
        Ok(())
    }

    /// A path in `detached` with this name, or a numbered one if that is taken.
    pub(crate) fn vacant_detached(&self, table: TableId, name: &str) -> PathBuf {
        vacant_path(&self.folder.detached(table), name)
    }

    /// As the leader, lets go of the chores that every member has done.
    pub(crate) async fn retire_chores(&self) {
        let Some(oldest) = self.shard.state.read().chores.front().map(|chore| chore.number) else { return };
        if !self.group.is_leader() {
            return;
        }
        let answers = self.statuses(&self.other_members()).await;
        let done = answers
            .iter()
            .map(|answer| answer.as_ref().map_or(0, |status| status.chores_done))
            .fold(self.chores.done(), u64::min);
        if done >= oldest {
            let _ = self.propose(Command::RetireChores(done)).await;
        }
    }

    pub(crate) async fn detached_reports(self: &Arc<Self>, only: Option<TableId>) -> Result<Vec<DetachedReport>> {
        self.do_chores().await?;
        let tables: Vec<_> =
            self.shard.state.read().tables.keys().copied().filter(|&id| only.is_none_or(|only| only == id)).collect();
        self.work(move |node| {
            // After a recovery an operator attaches what this lists, so no part may still be on its way.
            if let Err(error) = node.keep_forgotten_tables().and_then(|()| node.sort_strays()) {
                tracing::warn!(%error, "cannot set a part aside");
            }

            let mut reports = Vec::new();
            for table in tables {
                let dir = node.folder.detached(table);
                reports.extend(
                    names_in(&dir)?
                        .into_iter()
                        .filter(|name| dir.join(name).is_dir())
                        .map(|name| describe(table, &dir, name)),
                );
            }
            Ok(reports)
        })
        .await
    }

    /// The source's side of FETCH.
    pub(crate) async fn export(self: Arc<Self>, table: TableId, scope: &Parts) -> Result<Frames> {
        let view = self.view(table, scope).await?;
        if view.parts.is_empty() {
            bail!(
                PARTITION_DOESNT_EXIST,
                "Shard {} of the source table has no such partition or part",
                self.config.shard
            );
        }
        let (node, permit) = (self.clone(), self.transfer_permit()?);
        Ok(self.workers.produce(move |send| {
            let _permit = permit;
            for part in &view.parts {
                send_files(&part.local.dir, &part.entry.name(), &[], send)?;
                let data = to_json(&NoteFile { source: part.local.id, note: node.note(&view, part) })?.into();
                send(Frame::File { part: part.entry.name(), file: NOTE_FILE.into(), data })?;
            }
            Ok(())
        }))
    }

    /// The target's side of FETCH: the parts reach every replica's `detached` the way that all parts travel.
    pub(crate) fn import(self: Arc<Self>, table: TableId, origin: String, input: Frames) -> Result<Frames> {
        self.check_leader()?;
        let (node, permit) = (self.clone(), self.transfer_permit()?);
        Ok(self.workers.produce(move |_| {
            let _permit = permit;
            let (mut notes, mut built) = (Vec::new(), Vec::new());
            for (name, draft) in node.receive_parts(input)? {
                let file = read_note(draft.path())?
                    .ok_or_else(|| error!(INCORRECT_DATA, "The part {name} came without its note"))?;
                fs::remove_file(draft.path().join(NOTE_FILE))?;
                notes.push((name, Note { origin: Some(origin.clone()), ..file.note }));
                built.push(Built { draft, table, placed_over: None });
            }
            node.runtime.block_on(async {
                let staged = node.replicate(built).await?;
                let shelved =
                    notes.into_iter().zip(staged).map(|((name, note), part)| Shelved { name, id: part.id, note });
                node.propose(Command::Chore { table, task: Task::Put(shelved.collect()) }).await?;
                node.do_chores().await
            })
        }))
    }
}

pub(crate) fn describe(table: TableId, dir: &Path, name: String) -> DetachedReport {
    let path = dir.join(&name);
    let manifest = open_part(&path).ok().map(|part| part.manifest.clone());
    let reason = match &manifest {
        _ if name.starts_with(BROKEN) => "broken",
        None => "unreadable",
        Some(_) if name.starts_with(UNEXPECTED) => "unexpected",
        Some(_) => "",
    };
    let (rows, bytes_on_disk) = manifest.as_ref().map_or((0, 0), |manifest| (manifest.rows, manifest.bytes));
    let (partition_id, partition) =
        manifest.map(|manifest| (manifest.partition_id, manifest.partition_values)).unwrap_or_default();
    DetachedReport {
        table,
        name,
        partition_id,
        partition,
        reason: reason.into(),
        rows,
        bytes_on_disk,
        path: path.display().to_string(),
    }
}
