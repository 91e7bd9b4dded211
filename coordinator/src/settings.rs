//! The layers of settings: defaults, the `default` profile, global ones, the user's profile, the session, the statement.

use tally_cluster::{Catalog, Change};
use tally_types::{Result, Settings, bail, error};

use crate::{Options, Session};

/// Starts the name of a catalog property that holds a global setting.
const GLOBAL_PREFIX: &str = "setting.";
/// Starts the name of a setting that is a query parameter's value.
pub(crate) const PARAMETER_PREFIX: &str = "param_";

impl Options {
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
        set_all(&mut settings, self.profile("default")?)?;
        for (name, value) in &catalog.properties {
            name.strip_prefix(GLOBAL_PREFIX).map_or(Ok(()), |name| settings.set(name, value))?;
        }
        if let Some(profile) = &session.profile {
            set_all(&mut settings, self.profile(profile)?)?;
        }
        Ok(settings)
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
        if settings.readonly == 1 && changed != *settings {
            bail!(READONLY, "Settings cannot be changed while readonly = 1");
        }
        if settings.readonly != 0 && changed.readonly == 0 {
            bail!(READONLY, "The setting readonly cannot be turned off");
        }
        Ok(changed)
    }
}

pub(crate) fn set_all(settings: &mut Settings, changes: &[(String, String)]) -> Result<()> {
    changes.iter().try_for_each(|(name, value)| set(settings, name, value))
}

fn set(settings: &mut Settings, name: &str, value: &str) -> Result<()> {
    let default = (value == "DEFAULT").then(|| settings.describe().into_iter().find(|info| info.name == name));
    settings.set(name, default.flatten().as_ref().map_or(value, |info| &info.default))
}

/// The catalog changes of SET GLOBAL.
pub(crate) fn global_changes(changes: &[(String, String)]) -> Result<Vec<Change>> {
    set_all(&mut Settings::default(), changes)?;
    if let Some((name, _)) = changes.iter().find(|(name, _)| name == "readonly") {
        bail!(BAD_ARGUMENTS, "Nobody could undo a global {name}: put it in a profile");
    }
    let change = |(name, value): &(String, String)| Change::SetProperty {
        name: format!("{GLOBAL_PREFIX}{name}"),
        value: (value != "DEFAULT").then(|| value.clone()),
    };
    Ok(changes.iter().map(change).collect())
}
