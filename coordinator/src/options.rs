//! A coordinator's configuration, and the layers of settings that start from its profiles.
//!
//! Each layer overrides those before it: the defaults, the `default` profile, global settings, the user's profile, the
//! session, the statement.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tally_cluster::{Catalog, Cluster};
use tally_sql::ast::SettingList;
use tally_types::{MemoryBudget, Result, Settings, bail, error};

use crate::session::{Role, Session};
use crate::settings::{GLOBAL_PREFIX, InertValues, PARAMETER_PREFIX, note_inert, set, set_all};

/// How a coordinator is configured.
#[derive(Clone)]
pub struct Options {
    /// Where spill files go.
    pub temp_dir: PathBuf,
    /// The process's budget, which a node in the same process shares.
    pub memory: Arc<MemoryBudget>,
    /// Whether `file()` may read this machine's files. Never on a server.
    pub allow_files: bool,
    /// Statements beyond this number wait briefly, and are then refused.
    pub max_concurrent_queries: usize,
    /// Named lists of settings. The one called `default` applies to every session.
    pub profiles: BTreeMap<String, Vec<(String, String)>>,
    /// The configured users, for the system tables. It is the API that checks who is calling.
    pub users: BTreeMap<String, Role>,
    /// Other clusters, by the names that FETCH PARTITION knows them under.
    pub other_clusters: BTreeMap<String, Cluster>,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            temp_dir: std::env::temp_dir(),
            memory: MemoryBudget::root(0),
            allow_files: false,
            max_concurrent_queries: 100,
            profiles: BTreeMap::new(),
            users: BTreeMap::new(),
            other_clusters: BTreeMap::new(),
        }
    }
}

impl Options {
    /// The settings of a profile. The one called `default` need not be configured.
    pub(crate) fn profile(&self, name: &str) -> Result<&[(String, String)]> {
        let found = self.profiles.get(name).map(Vec::as_slice).or((name == "default").then_some(&[]));
        found.ok_or_else(|| error!(THERE_IS_NO_PROFILE, "There is no settings profile '{name}'"))
    }

    /// The settings of a session before a statement's own.
    pub(crate) fn session_settings(&self, session: &Session, catalog: &Catalog) -> Result<Settings> {
        if let Some(settings) = &session.settings {
            return Ok(settings.clone());
        }

        let mut settings = Settings::default();
        set_all(&mut settings, &self.starting_changes(session, catalog)?)?;
        Ok(settings)
    }

    /// What the profiles and the global settings change for a new session, in their order.
    pub(crate) fn starting_changes(&self, session: &Session, catalog: &Catalog) -> Result<SettingList> {
        let mut changes = self.profile("default")?.to_vec();
        for (name, value) in &catalog.properties {
            if let Some(name) = name.strip_prefix(GLOBAL_PREFIX) {
                changes.push((name.into(), value.clone()));
            }
        }
        if let Some(profile) = &session.profile {
            changes.extend_from_slice(self.profile(profile)?);
        }
        Ok(changes)
    }

    /// The values of the settings that have no effect, after some changes.
    pub(crate) fn change_inert(&self, values: &InertValues, changes: &[(String, String)]) -> Result<InertValues> {
        let mut changed = values.clone();
        for (name, value) in changes {
            if name == "profile" {
                for (name, value) in self.profile(value)? {
                    note_inert(&mut changed, name, value);
                }
            } else {
                note_inert(&mut changed, name, value);
            }
        }
        Ok(changed)
    }

    /// Applies a client's changes, as far as `readonly` lets it make them.
    pub(crate) fn change(&self, settings: &Settings, changes: &[(String, String)]) -> Result<Settings> {
        let mut changed = settings.clone();
        for (name, value) in changes.iter().filter(|(name, _)| !name.starts_with(PARAMETER_PREFIX)) {
            match name.as_str() {
                "profile" => set_all(&mut changed, self.profile(value)?)?,
                _ => set(&mut changed, name, value)?,
            }
        }

        // Drivers and the console send these with any request, and they change nothing that a reader sees.
        let Settings { log_queries, date_time_input_format, .. } = *settings;
        if settings.readonly == 1 && (Settings { log_queries, date_time_input_format, ..changed.clone() }) != *settings
        {
            bail!(READONLY, "Settings cannot be changed while readonly = 1");
        }
        if settings.readonly != 0 && changed.readonly == 0 {
            bail!(READONLY, "The setting readonly cannot be turned off");
        }
        Ok(changed)
    }
}
