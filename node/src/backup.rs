//! FREEZE, and reading what it left: `shadow/<backup>/<table id>/shard-<number>/`.
//!
//! No two shards write the same path, so the `shadow` folders of several nodes can be copied over each other.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tally_cluster::{DetachedReport, Frame, Frames, FrozenShard, FrozenTable, Parts, backup_name_taken};
use tally_plan::TableId;
use tally_storage::Source;
use tally_types::{Error, Result, Settings, error};

use crate::config::NodeConfig;
use crate::detached::folders::describe;
use crate::disk::files::{link_files, names_in, read_json, safe_name};
use crate::disk::folder::Folder;
use crate::disk::metadata::{METADATA_FILE, MetadataFile, read_metadata};
use crate::disk::rows::{query_context, read_rows};
use crate::disk::store::open_part;
use crate::parts::live::LiveParts;
use crate::parts::transfer::Transfers;
use crate::resources::Resources;
use crate::workers::Workers;

const INDEX_FILE: &str = "frozen.json";

fn read_index(dir: &Path) -> Result<Option<FrozenShard>> {
    Ok(read_json(&dir.join(INDEX_FILE))?.map(|index| FrozenShard { path: dir.display().to_string(), ..index }))
}

fn incomplete(dir: &Path) -> Error {
    error!(FILE_DOESNT_EXIST, "{} is incomplete or damaged: copy it again", dir.display())
}

fn make_read_only(dir: &Path) -> Result<()> {
    for file in names_in(dir)?.iter().map(|name| dir.join(name)).filter(|path| path.is_file()) {
        let mut permissions = fs::metadata(&file)?.permissions();
        permissions.set_readonly(true);
        fs::set_permissions(file, permissions)?;
    }
    Ok(())
}

/// The frozen copies of tables on this disk.
pub(crate) struct Backups {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    live_parts: Arc<LiveParts>,
    transfers: Arc<Transfers>,
}

impl Backups {
    pub fn new(resources: &Resources, live_parts: &Arc<LiveParts>, transfers: &Arc<Transfers>) -> Arc<Self> {
        Arc::new(Backups {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            live_parts: live_parts.clone(),
            transfers: transfers.clone(),
        })
    }

    fn frozen_dir(&self, backup: &str, table: TableId, shard: u32) -> Result<PathBuf> {
        Ok(self.folder.shadow(backup)?.join(table.to_string()).join(format!("shard-{shard}")))
    }

    pub async fn freeze(self: &Arc<Self>, backup: &str, frozen: FrozenTable, scope: &Parts) -> Result<FrozenShard> {
        let target = self.frozen_dir(backup, frozen.table.id, self.config.shard)?;
        let name_taken = backup_name_taken(backup);
        let view = self.live_parts.view(frozen.table.id, scope).await?;
        let work = self.workers.run_on(self, move |this| {
            if target.exists() {
                return Err(name_taken);
            }

            let draft = this.folder.draft()?;
            for part in &view.parts {
                let dir = draft.path().join(part.entry.name());
                fs::create_dir(&dir)?;
                link_files(&part.local.dir, &dir)?;
                this.folder.write_json(
                    &dir.join(METADATA_FILE),
                    &MetadataFile { source: part.local.id, metadata: this.live_parts.metadata_of(&view, part) },
                )?;
                make_read_only(&dir)?;
            }

            fs::write(draft.path().join("table.sql"), &frozen.table.definition)?;
            this.folder.sync(&draft.path().join("table.sql"))?;

            let index = FrozenShard {
                frozen,
                schema: view.schema.clone(),
                shard: this.config.shard,
                parts: view.parts.iter().map(|part| part.entry.name()).collect(),
                rows: view.parts.iter().map(|part| part.entry.data.rows).sum(),
                bytes_on_disk: view.parts.iter().map(|part| part.entry.data.bytes).sum(),
                path: target.display().to_string(),
            };
            this.folder.write_json(&draft.path().join(INDEX_FILE), &index)?;
            make_read_only(draft.path())?;
            this.folder.place(draft.path(), &target).map(|()| index)
        });
        work.await
    }

    /// Blocks.
    pub fn find(&self, backup: &str) -> Result<Vec<FrozenShard>> {
        let root = self.folder.shadow(backup)?;
        let mut found = Vec::new();
        for table in names_in(&root)?.iter().map(|name| root.join(name)) {
            for shard in names_in(&table)?.iter().map(|name| table.join(name)).filter(|path| path.is_dir()) {
                found.extend(read_index(&shard)?);
            }
        }
        Ok(found)
    }

    /// Blocks.
    pub fn frozen_parts(&self, backup: &str, table: TableId, shard: u32) -> Result<Vec<DetachedReport>> {
        let dir = self.frozen_dir(backup, table, shard)?;
        let report = |name: String| {
            let part = dir.join(safe_name(&name)?);
            let report = describe(table, &dir, name);
            if report.reason.is_empty() && read_metadata(&part)?.is_some() {
                Ok(report)
            } else {
                Err(incomplete(&part))
            }
        };
        read_index(&dir)?.ok_or_else(|| incomplete(&dir))?.parts.into_iter().map(report).collect()
    }

    /// Leaves out a backup that cannot be read, so that it hides no other. Blocks.
    pub fn list(&self) -> Result<Vec<(String, FrozenShard)>> {
        let mut all = Vec::new();
        for backup in names_in(&self.folder.shadows())? {
            match self.find(&backup) {
                Ok(shards) => all.extend(shards.into_iter().map(|shard| (backup.clone(), shard))),
                Err(error) => tracing::warn!(%error, backup, "cannot read a backup"),
            }
        }
        Ok(all)
    }

    /// Whether there was such a backup here. It goes by way of `tmp`, so that a crash leaves all of it or none. Blocks.
    pub fn unfreeze(&self, backup: &str) -> Result<bool> {
        let dir = self.folder.shadow(backup)?;
        let doomed = self.folder.unmade_draft();
        if !dir.is_dir() {
            return Ok(false);
        }
        fs::rename(dir, doomed.path())?;
        self.folder.sync(&self.folder.shadows()).map(|()| true)
    }

    pub fn read(&self, backup: &str, table: TableId, shard: u32) -> Result<Frames> {
        let dir = self.frozen_dir(backup, table, shard)?;
        let permit = self.transfers.permit()?;
        let ctx = query_context(&self.config, &self.folder, Settings::default());
        Ok(self.workers.produce(move |send| {
            let _permit = permit;
            let FrozenShard { schema, parts, .. } = read_index(&dir)?.ok_or_else(|| incomplete(&dir))?;
            for name in parts {
                let dir = dir.join(safe_name(&name)?);
                let pending = read_metadata(&dir)?.ok_or_else(|| incomplete(&dir))?.metadata.due;
                let columns = schema.columns.iter().map(|column| column.id).collect();
                let rows = read_rows(&schema, columns, Source { part: open_part(&dir)?, name, pending }, &ctx)?;
                for block in rows {
                    send(Frame::Block(0, block?))?;
                }
            }
            Ok(())
        }))
    }
}
