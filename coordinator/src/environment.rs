//! What a running statement can reach. This holds state, and knows no statement.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tally_cluster::{Change, Cluster};
use tally_exec::QueryContext;
use tally_plan::TableId;
use tally_sql::ast::TableName;
use tally_types::{Result, Settings};

use crate::catalog::CatalogView;
use crate::dictionaries::{Dictionaries, UsedDictionaries};
use crate::files::Files;
use crate::options::Options;
use crate::processes::{Process, Processes};
use crate::request::ExternalTable;
use crate::session::{Role, Session};
use crate::settings::InertValues;
use crate::table::Table;

/// Cheap to clone, which is how a part of a statement gets another catalog or other settings.
#[derive(Clone)]
pub(crate) struct Environment<'a> {
    pub cluster: &'a Cluster,
    pub options: &'a Options,
    /// All the statements of this coordinator.
    pub processes: &'a Processes,
    pub session: &'a Session,
    /// This statement's entry among the `processes`.
    pub process: &'a Process,
    pub parameters: &'a BTreeMap<String, String>,
    pub inert_values: &'a InertValues,
    pub external_tables: &'a [ExternalTable],
    pub files: &'a Files,
    /// What the shards have said, for each table asked about, of whether its rows lie where its placement says.
    pub placed: &'a Mutex<BTreeMap<TableId, bool>>,
    pub dictionaries: &'a Dictionaries,
    pub used_dictionaries: &'a UsedDictionaries,
    /// The dictionaries whose sources this part of the statement is reading, outermost first.
    pub loading: &'a [TableId],
    /// Whether this part of the statement runs a materialized view, whose rows any user can read.
    pub is_in_view: bool,
    pub catalog: CatalogView,
    pub ctx: Arc<QueryContext>,
}

impl Environment<'_> {
    /// This statement as it sees another version of the catalog.
    pub fn at(&self, catalog: CatalogView) -> Self {
        Environment { catalog, ..self.clone() }
    }

    /// This statement as it sees the newest catalog.
    pub fn refreshed(&self) -> Result<Self> {
        Ok(self.at(self.catalog.at(self.cluster.catalog()?)))
    }

    pub fn with_settings(&self, settings: Settings) -> Self {
        Environment { ctx: self.ctx.with_settings(Arc::new(settings)), ..self.clone() }
    }

    /// This statement as it runs a materialized view.
    pub fn for_view(&self, view: &Table) -> Result<Self> {
        Ok(Environment { is_in_view: true, ..self.with_settings(view.view_settings(&self.ctx.settings)?) })
    }

    /// Whether system tables show what belongs to a user. A view gains no rights from the user who sets it off.
    pub fn shows_rows_of(&self, user: &str) -> bool {
        !self.is_in_view && self.session.oversees(user)
    }

    /// Whether system tables show what only an admin may see.
    pub fn shows_admin_rows(&self) -> bool {
        !self.is_in_view && self.session.role == Role::Admin
    }

    /// Commits what `decide` makes of the newest catalog, and gives this statement as it sees the outcome.
    ///
    /// `decide` is called again if another change commits first.
    pub fn commit(&self, mut decide: impl FnMut(&CatalogView) -> Result<Vec<Change>>) -> Result<Self> {
        let committed = self.cluster.update_catalog(|newest| {
            self.ctx.check()?;
            decide(&self.catalog.at(newest.clone()))
        })?;
        Ok(self.at(self.catalog.at(committed)))
    }

    /// Waits for the shards to follow this catalog, unless `alter_sync` is off.
    pub fn sync(&self) -> Result<()> {
        if self.ctx.settings.alter_sync == 0 {
            return Ok(());
        }
        self.cluster.sync(&self.catalog.snapshot)
    }

    /// The shard that `SETTINGS shard` narrows the statement to. Fails if there is no such shard.
    pub fn only_shard(&self) -> Result<Option<u32>> {
        let shard = u32::try_from(self.ctx.settings.shard).unwrap_or(u32::MAX);
        if shard == 0 {
            return Ok(None);
        }
        self.catalog.snapshot.topology.replicas(shard)?;
        Ok(Some(shard))
    }

    /// The shards that the statement acts on.
    pub fn shards(&self) -> Result<Vec<u32>> {
        match self.only_shard()? {
            Some(shard) => Ok(vec![shard]),
            None => Ok(self.catalog.snapshot.topology.shard_numbers()),
        }
    }

    /// The temporary table that a name means, or else the catalog's.
    pub fn definition(&self, name: &TableName) -> Result<Option<Table>> {
        match self.session.temporary(name) {
            Some((table, _)) => Ok(Some(table)),
            None => self.catalog.find(name),
        }
    }
}
