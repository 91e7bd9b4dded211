//! The catalog: databases, tables and the cluster's shape, and the changes that move it from version to version.
//!
//! Every shard replays the catalog's changes in order through its own log. That is why statements on a whole table,
//! such as TRUNCATE or a mutation, are catalog changes too: once committed, they finish whoever dies.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tally_plan::{Expr, MutationCommand, TableId, TableSchema};
use tally_types::{Result, Value, bail, error};

use crate::UniqueId;

/// One version of all that the cluster knows of itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    /// Rises by one with every batch of changes.
    pub version: u64,
    pub cluster_id: UniqueId,
    pub topology: Topology,
    pub databases: BTreeMap<String, Arc<Database>>,
    /// No table has ever had this id or a higher one.
    pub next_table_id: TableId,
    /// The coordinators' own, such as global settings.
    pub properties: BTreeMap<String, String>,
}

/// A database's tables, by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Database {
    pub tables: BTreeMap<String, Arc<CatalogEntry>>,
    /// The coordinators' own.
    pub properties: BTreeMap<String, String>,
}

/// What the catalog keeps of a table, a view or anything else that has a table's name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CatalogEntry {
    pub id: TableId,
    /// SQL that only coordinators read.
    pub definition: String,
    /// Hidden by DETACH TABLE. Its data stays.
    pub detached: bool,
    /// Present when shards store rows for the table. Raising its version refuses inserts planned before, so raise it
    /// also when the set of views that the table feeds changes.
    pub schema: Option<Arc<TableSchema>>,
    /// The coordinators' own.
    pub properties: BTreeMap<String, String>,
}

/// Which nodes make up which shards.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topology {
    /// The `host:port` of each shard's replicas. Shard 1 comes first, and also hosts the catalog.
    pub shards: Vec<Vec<String>>,
    /// Whether a shard was ever added, so that a retried insert may first have been split another way.
    pub has_grown: bool,
}

impl Topology {
    pub fn shard_count(&self) -> u32 {
        self.shards.len() as u32
    }

    /// Every shard's number, from 1.
    pub fn shard_numbers(&self) -> Vec<u32> {
        (1..=self.shard_count()).collect()
    }

    /// The addresses of a shard's replicas. Fails if there is no such shard.
    pub fn replicas(&self, shard: u32) -> Result<&[String]> {
        let found = (shard as usize).checked_sub(1).and_then(|index| self.shards.get(index)).map(Vec::as_slice);
        found.ok_or_else(|| error!(BAD_ARGUMENTS, "There is no shard {shard}: the cluster has {}", self.shards.len()))
    }
}

/// One step of a batch. A table's data is dropped when a batch leaves its id under no name, so RENAME and EXCHANGE
/// are removals and puts in one batch.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Change {
    /// Creates the database, or replaces its properties.
    PutDatabase {
        name: String,
        properties: BTreeMap<String, String>,
    },
    /// Removes the database with its tables.
    RemoveDatabase {
        name: String,
    },
    /// Creates or replaces the table of that name. New tables take ids from [`Catalog::next_table_id`] upwards.
    PutTable {
        database: String,
        name: String,
        table: Arc<CatalogEntry>,
    },
    RemoveTable {
        database: String,
        name: String,
    },
    SetProperty {
        name: String,
        value: Option<String>,
    },
    SetTopology(Topology),
    /// Acts on a table's rows, on one shard or on all, after the batch's other changes.
    Act {
        table: TableId,
        shard: Option<u32>,
        action: Action,
    },
}

/// Something that happens to a table's rows at one point of each shard's log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// Changes the rows inserted so far. The mutation's id is the batch's version; those of one batch are one.
    /// MODIFY COLUMN and CLEAR COLUMN put their `Convert` and `Clear` in the batch that changes the schema.
    Mutate {
        commands: Vec<MutationCommand>,
        scope: Parts,
        text: String,
    },
    /// Parts that were already rewritten stay so. A mutation that converts a column is not killed.
    KillMutation {
        id: u64,
    },
    /// TRUNCATE, DROP PARTITION and DROP PART.
    Drop(Parts),
    Detach(Parts),
    /// SYSTEM START and STOP MERGES.
    AllowMerges(bool),
    /// Keeps the rows of this moment readable, for POPULATE, until `Unpin` or until the view is dropped.
    Pin {
        view: TableId,
    },
    Unpin {
        view: TableId,
    },
    /// Until the schema next changes or the time passes, refuses new rows on which an expression fails.
    Guard {
        checks: Vec<Expr>,
        until_ms: u64,
    },
    /// SYSTEM START and STOP TTL MERGES.
    AllowTtlMerges(bool),
}

/// Some of a table's parts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Parts {
    All,
    /// The partition with these values of the partition key, in the key's types.
    Partition(Vec<Value>),
    PartitionId(String),
    /// The partitions whose ids start so.
    PartitionPrefix(String),
    Named(String),
}

impl Parts {
    /// Whether they include the part with this name, partition id and partition value.
    pub fn includes(&self, name: &str, partition_id: &str, partition: &[Value]) -> bool {
        match self {
            Parts::All => true,
            Parts::Partition(values) => values == partition,
            Parts::PartitionId(id) => id == partition_id,
            Parts::PartitionPrefix(prefix) => partition_id.starts_with(prefix),
            Parts::Named(wanted) => wanted == name,
        }
    }
}

/// Changes that apply together, and only to the catalog of version `version - 1`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// Tells a retry from a conflict.
    pub id: UniqueId,
    pub version: u64,
    pub changes: Vec<Change>,
}

impl Catalog {
    pub fn table(&self, database: &str, name: &str) -> Option<&Arc<CatalogEntry>> {
        self.databases.get(database)?.tables.get(name)
    }

    /// Every table, after its database's name and its own.
    pub fn tables(&self) -> impl Iterator<Item = (&str, &str, &Arc<CatalogEntry>)> {
        self.databases.iter().flat_map(|(database, contents)| {
            contents.tables.iter().map(move |(name, table)| (database.as_str(), name.as_str(), table))
        })
    }

    /// A table with its database's name and its own. It searches all tables.
    pub fn table_by_id(&self, id: TableId) -> Option<(&str, &str, &Arc<CatalogEntry>)> {
        self.tables().find(|(_, _, table)| table.id == id)
    }

    /// The catalog after a batch, and the ids of the tables that the batch dropped.
    pub fn after(&self, batch: &Batch) -> Result<(Catalog, Vec<TableId>)> {
        let mut next = Catalog { version: batch.version, ..self.clone() };
        let mut dropped = Vec::new();
        for change in &batch.changes {
            next.change(change, &mut dropped)?;
        }

        // A table that only moved to another name is not dropped.
        dropped.retain(|&id| next.table_by_id(id).is_none());
        Ok((next, dropped))
    }

    /// Applies one change, and adds to `displaced` the tables that it takes from their names.
    fn change(&mut self, change: &Change, displaced: &mut Vec<TableId>) -> Result<()> {
        match change {
            Change::PutDatabase { name, properties } => {
                Arc::make_mut(self.databases.entry(name.clone()).or_default()).properties = properties.clone();
            }
            Change::RemoveDatabase { name } => {
                if let Some(removed) = self.databases.remove(name) {
                    displaced.extend(removed.tables.values().map(|table| table.id));
                }
            }
            Change::PutTable { database, name, table } => {
                self.next_table_id = self.next_table_id.max(table.id.saturating_add(1));
                if let Some(old) = self.tables_mut(database)?.insert(name.clone(), table.clone()) {
                    displaced.push(old.id);
                }
            }
            Change::RemoveTable { database, name } => {
                if let Some(old) = self.tables_mut(database)?.remove(name) {
                    displaced.push(old.id);
                }
            }
            Change::SetProperty { name, value: Some(value) } => {
                self.properties.insert(name.clone(), value.clone());
            }
            Change::SetProperty { name, value: None } => {
                self.properties.remove(name);
            }
            Change::SetTopology(topology) => self.topology = topology.clone(),
            // The shards carry out an action. Here it only has to name one that exists.
            Change::Act { shard: Some(shard), .. } => {
                self.topology.replicas(*shard)?;
            }
            Change::Act { shard: None, .. } => {}
        }
        Ok(())
    }

    fn tables_mut(&mut self, database: &str) -> Result<&mut BTreeMap<String, Arc<CatalogEntry>>> {
        let Some(found) = self.databases.get_mut(database) else {
            bail!(UNKNOWN_DATABASE, "Database {database} does not exist");
        };
        Ok(&mut Arc::make_mut(found).tables)
    }
}

/// What a shard must do to follow the catalog, from the version that it has to `version`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Feed {
    pub cluster_id: UniqueId,
    pub topology: Topology,
    pub version: u64,
    /// The steps put every stored table, and the shard drops any other.
    pub is_whole: bool,
    /// Each with the version of its batch.
    pub steps: Vec<(u64, Step)>,
}

/// What one change to the catalog means to a shard.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Put(Arc<TableSchema>),
    Remove(TableId),
    Act { table: TableId, shard: Option<u32>, action: Action },
}
