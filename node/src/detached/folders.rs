//! Carries out the log's changes to the `detached` folders, and lists them.
//!
//! Changes are done in order, so one that can never finish would block all that follow. None may depend on a part
//! that is lost, or on what a user has left in the folder.

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tally_cluster::{DetachedReport, PartSource, UniqueId};
use tally_plan::TableId;
use tally_types::{Code, Result, bail};

use crate::config::NodeConfig;
use crate::detached::progress::Progress;
use crate::detached::strays::Strays;
use crate::disk::files::{link_files, names_in, remove_dir, safe_name, vacant_path};
use crate::disk::folder::Folder;
use crate::disk::metadata::{METADATA_FILE, MetadataFile, read_metadata};
use crate::disk::store::{BROKEN, LocalPart, Store, UNEXPECTED, is_damage, open_part};
use crate::parts::proposer::Proposer;
use crate::parts::transfer::Transfers;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{Command, DetachedAction, DetachedChange, DetachedPart, TableState};
use crate::workers::Workers;

/// This replica's `detached` folders.
pub(crate) struct DetachedFolders {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    store: Arc<Store>,
    workers: Arc<Workers>,
    shard: Arc<Shard>,
    transfers: Arc<Transfers>,
    proposer: Arc<Proposer>,
    strays: Arc<Strays>,

    pub progress: Progress,
    /// Held while changes are made.
    turn: Mutex<()>,
}

impl DetachedFolders {
    pub fn new(
        resources: &Resources,
        shard: &Arc<Shard>,
        transfers: &Arc<Transfers>,
        proposer: &Arc<Proposer>,
        strays: &Arc<Strays>,
        progress: Progress,
    ) -> Arc<Self> {
        Arc::new(DetachedFolders {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            workers: resources.workers.clone(),
            shard: shard.clone(),
            transfers: transfers.clone(),
            proposer: proposer.clone(),
            strays: strays.clone(),
            progress,
            turn: Mutex::default(),
        })
    }

    fn next_change(&self) -> Option<DetachedChange> {
        self.shard.state().detached_changes.iter().find(|change| change.number > self.progress.done()).cloned()
    }

    /// The live parts, less those that are kept only for other replicas to finish their changes.
    pub fn needed_parts(&self) -> HashSet<UniqueId> {
        let state = self.shard.state();
        let undone = state.detached_changes.iter().filter(|change| change.number > self.progress.done());
        let to_detach = undone.flat_map(|change| change.action.part_ids());
        state.tables.values().flat_map(TableState::part_ids).chain(to_detach).collect()
    }

    pub async fn apply_changes(self: &Arc<Self>) -> Result<()> {
        if self.next_change().is_none() && self.last_missed_change().is_none() {
            return Ok(());
        }
        let work = self.workers.run_on(self, |this| {
            let _turn = this.turn.lock();
            if let Some(number) = this.last_missed_change() {
                this.distrust_detached()?;
                this.progress.finish(&this.folder, number)?;
            }

            while let Some(DetachedChange { number, table, action }) = this.next_change() {
                // The change may be the one that empties the folder of a table that was forgotten, and not dropped.
                this.strays.keep_forgotten_tables()?;
                this.apply_change(table, action)?;
                this.progress.finish(&this.folder, number)?;
            }
            Ok(())
        });
        work.await
    }

    /// The last of the changes that the shard retired while this disk was no member, if there were any.
    fn last_missed_change(&self) -> Option<u64> {
        let state = self.shard.state();
        let last_retired =
            state.detached_changes.front().map_or(state.last_detached_change, |change| change.number - 1);
        (last_retired > self.progress.done()).then_some(last_retired)
    }

    /// A missed change may have been the ATTACH of any of these parts, so from now on each must be asked for by name.
    fn distrust_detached(&self) -> Result<()> {
        let tables: Vec<_> = self.shard.state().tables.keys().copied().collect();
        for table in tables {
            let dir = self.folder.detached(table);
            for name in names_in(&dir)? {
                if !name.starts_with(UNEXPECTED) && dir.join(&name).join(METADATA_FILE).exists() {
                    self.folder.place(&dir.join(&name), &vacant_path(&dir, &format!("{UNEXPECTED}{name}")))?;
                }
            }
        }
        Ok(())
    }

    /// Safe to repeat after a crash.
    fn apply_change(&self, table: TableId, action: DetachedAction) -> Result<()> {
        let dir = self.folder.detached(table);
        match action {
            DetachedAction::RemoveAll => self.remove_detached(&dir),
            DetachedAction::Remove(names) => {
                // No folder is ever listed or made under a name that is not safe.
                for name in names.iter().filter_map(|name| safe_name(name).ok()) {
                    self.remove_detached(&dir.join(name))?;
                }
                Ok(())
            }
            DetachedAction::Put(parts) => self.put_parts(table, parts),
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
    /// That loses nothing. The part stays live until every member has done the change, so one that holds it after all
    /// puts it in its own `detached`, where ATTACH finds it.
    fn part_to_detach(&self, id: UniqueId) -> Result<Option<Arc<LocalPart>>> {
        if let Some(part) = self.store.get(id) {
            return Ok(Some(part));
        }

        let peers = self.shard.other_members();
        let mut lacking = 1;
        let mut last_failure = String::new();
        for peer in &peers {
            let draft = self.folder.draft()?;
            match self.transfers.download(peer, PartSource::Stored(id), &draft) {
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

    fn put_parts(&self, table: TableId, parts: Vec<DetachedPart>) -> Result<()> {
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
        let origin = held.first().and_then(|(part, _)| part.metadata.origin.clone());
        let ids: Vec<_> = held.iter().map(|(part, _)| part.id).collect();
        for old in names_in(&dir)?.iter().map(|name| dir.join(name)) {
            let Ok(Some(MetadataFile { source, metadata })) = read_metadata(&old) else { continue };
            if ids.contains(&source) {
                held.retain(|(part, _)| part.id != source);
            } else if origin.is_some() && metadata.origin == origin && partitions.contains(&partition(&old)) {
                self.remove_detached(&old)?;
            }
        }

        for (DetachedPart { name, id, metadata }, local) in held {
            let draft = self.folder.draft()?;
            link_files(&local.dir, draft.path())?;
            self.folder.write_json(&draft.path().join(METADATA_FILE), &MetadataFile { source: id, metadata })?;
            let name = if safe_name(&name).is_ok() { name } else { id.to_string() };
            self.folder.place(draft.path(), &vacant_path(&self.folder.detached(table), &name))?;
        }
        Ok(())
    }

    /// As the leader, lets go of the changes that every member has done.
    pub async fn retire_changes(&self) {
        let Some(oldest) = self.shard.state().detached_changes.front().map(|change| change.number) else { return };
        if !self.shard.group.is_leader() {
            return;
        }

        let answers = self.shard.statuses(&self.shard.other_members()).await;
        let done = answers
            .iter()
            .map(|answer| answer.as_ref().map_or(0, |status| status.detached_changes_done))
            .fold(self.progress.done(), u64::min);
        if done >= oldest {
            let _ = self.proposer.propose(Command::RetireDetachedChanges(done)).await;
        }
    }

    pub async fn reports(self: &Arc<Self>, only: Option<TableId>) -> Result<Vec<DetachedReport>> {
        self.apply_changes().await?;
        let tables: Vec<_> =
            self.shard.state().tables.keys().copied().filter(|&id| only.is_none_or(|only| only == id)).collect();
        let work = self.workers.run_on(self, move |this| {
            // After a recovery an operator attaches what this lists, so no part may still be on its way.
            if let Err(error) = this.strays.keep_forgotten_tables().and_then(|()| this.strays.sort()) {
                tracing::warn!(%error, "cannot set a part aside");
            }

            let mut reports = Vec::new();
            for table in tables {
                let dir = this.folder.detached(table);
                for name in names_in(&dir)? {
                    if dir.join(&name).is_dir() {
                        reports.push(describe(table, &dir, name));
                    }
                }
            }
            Ok(reports)
        });
        work.await
    }
}

/// Reports on the folder `name` in `dir`, which need not be a sound part.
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
