//! The `detached` folders. Users may do as they like in them, so the log holds only chores: changes that each replica
//! makes to its own, once.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use tally_cluster::{DetachedReport, Frame, Frames, Parts, UniqueId};
use tally_plan::TableId;
use tally_types::{Result, bail, error};

use crate::Node;
use crate::folder::{Folder, link_files, names_in, read_json, remove_dir, safe_name, to_json, vacant_path};
use crate::state::{Chore, Command, Note, Shelved, Task};
use crate::store::open_part;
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
}

pub(crate) struct Chores {
    done: AtomicU64,
    turn: parking_lot::Mutex<()>,
}

impl Chores {
    pub fn open(folder: &Folder) -> Result<Chores> {
        let ChoresFile { done } = read_json(&folder.chores_file())?.unwrap_or_default();
        Ok(Chores { done: done.into(), turn: parking_lot::Mutex::default() })
    }

    /// For a recovery, after which the log may give the numbers above `last_chore` to other chores.
    pub fn rewind(folder: &Folder, last_chore: u64) -> Result<()> {
        let done = Chores::open(folder)?.done().min(last_chore);
        folder.write_json(&folder.chores_file(), &ChoresFile { done })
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

    pub(crate) async fn do_chores(self: &Arc<Self>) -> Result<()> {
        if self.next_chore().is_none() {
            return Ok(());
        }
        self.work(|node| {
            let _turn = node.chores.turn.lock();
            while let Some(Chore { number, table, task }) = node.next_chore() {
                node.do_chore(table, task)?;
                node.folder.write_json(&node.folder.chores_file(), &ChoresFile { done: number })?;
                node.chores.done.store(number, Relaxed);
            }
            Ok(())
        })
        .await
    }

    /// Safe to repeat after a crash.
    fn do_chore(&self, table: TableId, task: Task) -> Result<()> {
        let dir = self.folder.detached(table);
        match task {
            Task::RemoveAll => remove_dir(&dir),
            Task::Remove(names) => {
                names.iter().try_for_each(|name| remove_dir(&dir.join(safe_name(name)?)))?;
                if dir.exists() { self.folder.sync(&dir) } else { Ok(()) }
            }
            Task::Put(parts) => self.shelve(table, parts),
        }
    }

    fn shelve(&self, table: TableId, mut parts: Vec<Shelved>) -> Result<()> {
        let mut locals = Vec::new();
        for part in &parts {
            if self.store.get(part.id).is_none() {
                let fetched = self.fetch(part.id, &self.folder.draft()?, &self.other_members());
                // A lone replica that lacks a part has set it aside as broken, and nobody else will ever have it.
                if let (Err(error), false) = (fetched, self.other_members().is_empty()) {
                    bail!(
                        NETWORK_ERROR,
                        "{} is still fetching a part to detach: {}",
                        self.config.address,
                        error.message
                    );
                }
            }
            locals.extend(self.store.get(part.id));
        }
        let partition = |dir: &Path| open_part(dir).ok().map(|part| part.manifest.partition_id.clone());
        let partitions: Vec<_> = locals.iter().map(|local| partition(&local.dir)).collect();
        let origin = parts.first().and_then(|part| part.note.origin.clone());
        let ids: Vec<_> = parts.iter().map(|part| part.id).collect();
        for old in names_in(&self.folder.detached(table))?.iter().map(|name| self.folder.detached(table).join(name)) {
            let Ok(Some(NoteFile { source, note })) = read_note(&old) else { continue };
            if ids.contains(&source) {
                parts.retain(|part| part.id != source);
            } else if origin.is_some() && note.origin == origin && partitions.contains(&partition(&old)) {
                remove_dir(&old)?;
            }
        }
        for Shelved { name, id, note } in parts {
            let Some(local) = locals.iter().find(|local| local.id == id) else { continue };
            let draft = self.folder.draft()?;
            link_files(&local.dir, draft.path())?;
            self.folder.write_json(&draft.path().join(NOTE_FILE), &NoteFile { source: id, note })?;
            self.folder.place(draft.path(), &self.vacant_detached(table, safe_name(&name)?))?;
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
