//! Parts that the log cannot account for. They are never deleted, but set aside for an operator to attach or drop.
//!
//! A stray first goes to `detached/unknown/<table id>`, which needs no log. Once the node knows its tables, the stray
//! moves on to its table's `detached` folder if there is such a table.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use tally_cluster::UniqueId;
use tally_plan::{TableId, TableSchema};
use tally_storage::Manifest;
use tally_types::Result;

use crate::disk::files::{names_in, vacant_path};
use crate::disk::folder::Folder;
use crate::disk::metadata::{METADATA_FILE, MetadataFile};
use crate::disk::store::{BROKEN, Store, UNEXPECTED, open_part};
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{PartMetadata, ShardState};

/// Where a stray belongs.
struct Home {
    table: TableId,
    name: String,
    /// With one, ATTACH finds the columns by id, whatever has been altered since.
    metadata: Option<MetadataFile>,
}

/// Moves parts that were set aside to where an operator can reach them.
pub(crate) struct Strays {
    folder: Arc<Folder>,
    store: Arc<Store>,
    shard: Arc<Shard>,

    /// Held while parts that were set aside move between the folders of `detached`.
    moving: Mutex<()>,
}

impl Strays {
    pub fn new(resources: &Resources, shard: &Arc<Shard>) -> Arc<Self> {
        Arc::new(Strays {
            folder: resources.folder.clone(),
            store: resources.store.clone(),
            shard: shard.clone(),
            moving: Mutex::default(),
        })
    }

    /// Keeps the parts of tables that a recovered catalog has never heard of. Blocks.
    pub fn keep_forgotten_tables(&self) -> Result<()> {
        let _moving = self.moving.lock();
        loop {
            let Some(forgotten) = self.shard.shared.forgotten.lock().last().cloned() else { return Ok(()) };
            for part in forgotten.parts.iter().filter_map(|&id| self.store.get(id)) {
                let name = format!("{UNEXPECTED}{}", part.id);
                self.store.set_aside(&part, &vacant_path(&self.folder.strays_of(Some(forgotten.table)), &name))?;
            }

            let detached = self.folder.detached(forgotten.table);
            for name in names_in(&detached)? {
                let target = vacant_path(&self.folder.strays_of(Some(forgotten.table)), &name);
                self.folder.place(&detached.join(name), &target)?;
            }
            self.shard.shared.forgotten.lock().retain(|other| other.table != forgotten.table);
        }
    }

    /// Moves each stray whose table is known to that table's `detached` folder. Blocks.
    pub fn sort(&self) -> Result<()> {
        let _moving = self.moving.lock();
        for table in names_in(&self.folder.strays())? {
            let dir = self.folder.strays().join(table);
            for name in names_in(&dir)? {
                let stray = dir.join(&name);
                let Some(home) = self.home_of(&stray, name) else { continue };
                if let Some(metadata) = &home.metadata {
                    self.folder.write_json(&stray.join(METADATA_FILE), metadata)?;
                }
                self.folder.place(&stray, &vacant_path(&self.folder.detached(home.table), &home.name))?;
            }
        }
        Ok(())
    }

    fn home_of(&self, stray: &Path, name: String) -> Option<Home> {
        if let Some(id) = name.strip_prefix(BROKEN) {
            let id: UniqueId = id.parse().ok()?;
            let state = self.shard.state();
            let mut entries = state.tables.values().flat_map(|table| &table.contents.parts);
            let entry = entries.find(|entry| entry.data.id == id)?;
            return Some(Home { table: entry.data.table, name: format!("{BROKEN}{}", entry.name()), metadata: None });
        }

        let source: UniqueId = name.strip_prefix(UNEXPECTED)?.parse().ok()?;
        let part = open_part(stray).ok()?;
        let state = self.shard.state();
        let schema = owner_of(&part.manifest, &state)?;

        // No table has version 0, so ATTACH sorts and partitions the rows anew.
        let as_written = Arc::new(TableSchema { version: 0, ..schema.clone() });
        let metadata = PartMetadata { cluster_id: state.cluster_id, schema: as_written, due: Vec::new(), origin: None };
        Some(Home { table: schema.id, name, metadata: Some(MetadataFile { source, metadata }) })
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
