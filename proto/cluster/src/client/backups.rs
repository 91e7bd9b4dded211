//! Making, finding, reading and deleting backups, which lie in the nodes' `shadow` folders.

use std::collections::BTreeMap;
use std::sync::Arc;

use tally_exec::{QueryContext, Stream};
use tally_plan::TableId;
use tally_types::{Error, Result, bail, error};

use super::Cluster;
use super::tables::flatten;
use crate::router::is_passing;
use crate::{
    Catalog, DetachedReport, FromReplica, FrozenShard, FrozenTable, Parts, Request, ShardRequest, StreamRequest,
    frames_of,
};

/// One table of a backup, with a node that holds each of its shards.
#[derive(Clone, Debug)]
pub struct Backup {
    pub name: String,
    pub frozen: FrozenTable,
    pub shards: Vec<FromReplica<FrozenShard>>,
}

/// Why FREEZE refuses a name, whether a node finds it so or a dry run does.
pub fn backup_name_taken(name: &str) -> Error {
    error!(DIRECTORY_ALREADY_EXISTS, "The backup '{name}' already holds this table: choose another name")
}

impl Cluster {
    /// Hard-links a table's parts and writes its definition under `shadow/<backup>/` on every live replica.
    pub fn freeze(
        &self,
        catalog: &Catalog,
        shards: &[u32],
        table: TableId,
        scope: Parts,
        backup: &str,
    ) -> Result<Vec<FromReplica<FrozenShard>>> {
        let (database, name, table) =
            catalog.table_by_id(table).ok_or_else(|| error!(UNKNOWN_TABLE, "The table was dropped"))?;
        let frozen =
            FrozenTable { database: database.into(), name: name.into(), table: table.clone(), shards: shards.to_vec() };
        self.list(catalog, shards, ShardRequest::Freeze { backup: backup.into(), frozen, scope })
    }

    /// Fails if [`freeze`](Self::freeze) would refuse the name.
    pub fn check_backup_name(&self, catalog: &Catalog, shards: &[u32], table: TableId, name: &str) -> Result<()> {
        let answers = self.ask_replicas(catalog, shards, Request::Backup(name.into()))?;
        let is_taken = |found: &FromReplica<FrozenShard>| {
            found.report.frozen.table.id == table && found.report.shard == found.shard
        };
        if flatten(answers)?.iter().any(is_taken) {
            return Err(backup_name_taken(name));
        }
        Ok(())
    }

    /// The tables of a backup, from the `shadow` folders of all nodes. Fails unless every frozen shard is found.
    pub fn find_backup(&self, catalog: &Catalog, name: &str) -> Result<Vec<Backup>> {
        let shards = catalog.topology.shard_numbers();
        let answers = self.ask_replicas(catalog, &shards, Request::Backup(name.into()))?;

        // Several nodes may hold the same shard, and any one of them will do.
        let mut tables = BTreeMap::<TableId, Backup>::new();
        for found in flatten::<FrozenShard>(answers)? {
            let frozen = &found.report.frozen;
            let new = || Backup { name: name.into(), frozen: frozen.clone(), shards: Vec::new() };
            let backup = tables.entry(frozen.table.id).or_insert_with(new);
            if backup.shards.iter().all(|known| known.report.shard != found.report.shard) {
                backup.shards.push(found);
            }
        }

        for Backup { frozen, shards, .. } in tables.values() {
            let is_found = |shard: u32| shards.iter().any(|found| found.report.shard == shard);
            if let Some(lost) = frozen.shards.iter().find(|&&shard| !is_found(shard)) {
                bail!(
                    FILE_DOESNT_EXIST,
                    "Backup '{name}' lacks shard {lost} of {}.{}: copy that shard's shadow/{name} to any node",
                    frozen.database,
                    frozen.name
                );
            }
        }
        if tables.is_empty() {
            bail!(FILE_DOESNT_EXIST, "No node has a backup in shadow/{name}");
        }
        Ok(tables.into_values().collect())
    }

    /// The parts that a restore would read. Fails if one is missing.
    pub fn frozen_parts(&self, backup: &Backup) -> Result<Vec<DetachedReport>> {
        let ask = async |from: &FromReplica<FrozenShard>| {
            let table = from.report.frozen.table.id;
            let shard = from.report.shard;
            let request = Request::FrozenParts { backup: backup.name.clone(), table, shard };
            self.router
                .ask::<Vec<DetachedReport>>(&from.address, request)
                .await
                .map_err(|error| error.context(&from.address))
        };
        Ok(self.block_on(futures::future::try_join_all(backup.shards.iter().map(ask)))?.concat())
    }

    /// What each live node holds of each backup, with the backup's name.
    pub fn backups(&self, catalog: &Catalog) -> Result<Vec<FromReplica<(String, FrozenShard)>>> {
        let shards = catalog.topology.shard_numbers();
        flatten(self.ask_replicas(catalog, &shards, Request::Backups)?)
    }

    /// Deletes a backup from every live node.
    pub fn unfreeze(&self, catalog: &Catalog, name: &str) -> Result<()> {
        let shards = catalog.topology.shard_numbers();
        let mut was_found = false;
        for answer in self.ask_replicas::<bool>(catalog, &shards, Request::Unfreeze(name.into()))? {
            match answer.report {
                Ok(held_some) => was_found |= held_some,
                Err(error) if is_passing(&error) => {}
                Err(error) => return Err(error),
            }
        }

        if !was_found {
            bail!(FILE_DOESNT_EXIST, "No live node has a backup in shadow/{name}");
        }
        Ok(())
    }

    /// The rows of one of a backup's shards, with the columns of its `schema`, in the same order every time.
    pub fn read_backup(&self, backup: &str, from: &FromReplica<FrozenShard>, ctx: &Arc<QueryContext>) -> Stream {
        let request = StreamRequest::ReadBackup {
            backup: backup.into(),
            table: from.report.frozen.table.id,
            shard: from.report.shard,
        };

        let router = self.router.clone();
        let address = from.address.clone();
        let shard = from.shard;
        self.receive(ctx, Arc::default(), move |sink| async move {
            let node = router.node(&address).await?;
            let frames = node.stream(request, frames_of(Vec::new())).await?;
            sink.drain(shard, frames).await
        })
    }
}
