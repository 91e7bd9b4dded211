//! Parts that the log cannot account for. They are never deleted, but set aside for an operator to attach or drop.
//!
//! A stray first goes to `detached/unknown/<table id>`, which needs no log. Once the node knows its tables, the stray
//! moves on to its table's `detached` folder if there is such a table.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use tally_cluster::UniqueId;
use tally_plan::{TableId, TableSchema};
use tally_storage::Manifest;
use tally_types::Result;

use crate::Node;
use crate::detached::{NOTE_FILE, NoteFile};
use crate::folder::{Folder, names_in, vacant_path};
use crate::state::{Note, ShardState};
use crate::store::{LocalPart, Store, open_part};

/// Opens the name of a sound part that the log does not name.
pub(crate) const UNEXPECTED: &str = "unexpected_";
/// Opens the name of a part that failed its checks.
pub(crate) const BROKEN: &str = "broken_";

/// Moves a part out of the store, and gives its new path.
pub(crate) fn set_aside(folder: &Folder, store: &Store, part: &Arc<LocalPart>, prefix: &str) -> Result<PathBuf> {
    let table = Manifest::load(&part.dir).ok().and_then(|manifest| manifest.table);
    let target = vacant_path(&folder.strays_of(table), &format!("{prefix}{}", part.id));
    tracing::warn!(path = %target.display(), "setting a part aside");
    store.set_aside(part, &target)?;
    Ok(target)
}

/// Where a stray belongs.
struct Home {
    table: TableId,
    name: String,
    /// With one, ATTACH finds the columns by id, whatever has been altered since.
    note: Option<NoteFile>,
}

impl Node {
    /// Keeps the parts of tables that a recovered catalog has never heard of. Blocks.
    pub(crate) fn keep_forgotten_tables(&self) -> Result<()> {
        let _moving = self.keeper.moving_strays.lock();
        loop {
            let Some(forgotten) = self.shard.forgotten.lock().last().cloned() else { return Ok(()) };
            for part in forgotten.parts.iter().filter_map(|&id| self.store.get(id)) {
                let name = format!("{UNEXPECTED}{}", part.id);
                self.store.set_aside(&part, &vacant_path(&self.folder.strays_of(Some(forgotten.table)), &name))?;
            }

            let detached = self.folder.detached(forgotten.table);
            for name in names_in(&detached)? {
                let target = vacant_path(&self.folder.strays_of(Some(forgotten.table)), &name);
                self.folder.place(&detached.join(name), &target)?;
            }
            self.shard.forgotten.lock().retain(|other| other.table != forgotten.table);
        }
    }

    /// Moves each stray whose table is known to that table's `detached` folder. Blocks.
    pub(crate) fn sort_strays(&self) -> Result<()> {
        let _moving = self.keeper.moving_strays.lock();
        for table in names_in(&self.folder.strays())? {
            let dir = self.folder.strays().join(table);
            for name in names_in(&dir)? {
                let stray = dir.join(&name);
                let Some(home) = self.home_of(&stray, name) else { continue };
                if let Some(note) = &home.note {
                    self.folder.write_json(&stray.join(NOTE_FILE), note)?;
                }
                self.folder.place(&stray, &vacant_path(&self.folder.detached(home.table), &home.name))?;
            }
        }
        Ok(())
    }

    fn home_of(&self, stray: &Path, name: String) -> Option<Home> {
        if let Some(id) = name.strip_prefix(BROKEN) {
            let id: UniqueId = id.parse().ok()?;
            let state = self.shard.state.read();
            let mut entries = state.tables.values().flat_map(|table| &table.contents.parts);
            let entry = entries.find(|entry| entry.data.id == id)?;
            return Some(Home { table: entry.data.table, name: format!("{BROKEN}{}", entry.name()), note: None });
        }

        let source: UniqueId = name.strip_prefix(UNEXPECTED)?.parse().ok()?;
        let part = open_part(stray).ok()?;
        let state = self.shard.state.read();
        let schema = owner_of(&part.manifest, &state)?;

        // No table has version 0, so ATTACH sorts and partitions the rows anew.
        let as_written = Arc::new(TableSchema { version: 0, ..schema.clone() });
        let note = Note { cluster_id: state.cluster_id, schema: as_written, due: Vec::new(), origin: None };
        Some(Home { table: schema.id, name, note: Some(NoteFile { source, note }) })
    }
}

/// The table that a part was written for, if that can be told.
fn owner_of<'a>(manifest: &Manifest, state: &'a ShardState) -> Option<&'a TableSchema> {
    if let Some(id) = manifest.table {
        // A column may have been dropped, renamed or converted since. One that differs in both is another table's.
        let schema = &*state.tables.get(&id)?.schema;
        let agrees = manifest.columns.iter().all(|stored| {
            let column = schema.column(stored.id);
            column.is_none_or(|column| column.name == stored.name || column.data_type == stored.data_type)
        });
        return agrees.then_some(schema);
    }

    // Older parts do not name their table, and can only be told by columns that no other table has.
    let has_its_columns = |schema: &&TableSchema| {
        let own = schema.columns.iter().map(|column| (column.id, &column.name, &column.data_type));
        own.eq(manifest.columns.iter().map(|stored| (stored.id, &stored.name, &stored.data_type)))
    };
    let mut candidates = state.tables.values().map(|table| &*table.schema).filter(has_its_columns);
    let only = candidates.next()?;
    candidates.next().is_none().then_some(only)
}
