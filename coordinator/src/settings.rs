//! Changes to settings, as clients write them and as the catalog stores them.

use std::collections::BTreeMap;

use tally_cluster::Change;
use tally_sql::ast::Statement;
use tally_types::{InertSetting, Result, Settings, bail};

/// Starts the name of a catalog property that holds a global setting.
pub(crate) const GLOBAL_PREFIX: &str = "setting.";
/// Starts the name of a setting that is a query parameter's value.
pub(crate) const PARAMETER_PREFIX: &str = "param_";

/// The values that were given to settings which have no effect. Tools read them back from `system.settings`.
pub(crate) type InertValues = BTreeMap<&'static str, String>;

/// Notes a change, if it is to a setting that has no effect.
pub(crate) fn note_inert(values: &mut InertValues, name: &str, value: &str) {
    let Some(setting) = InertSetting::find(InertSetting::of_queries(), name) else { return };
    let shown = match value.to_ascii_lowercase().as_str() {
        _ if value == "DEFAULT" => setting.default.as_str(),
        "true" if setting.kind == "Bool" => "1",
        "false" if setting.kind == "Bool" => "0",
        _ => value,
    };
    values.insert(setting.name, shown.into());
}

pub(crate) fn set_all(settings: &mut Settings, changes: &[(String, String)]) -> Result<()> {
    for (name, value) in changes {
        set(settings, name, value)?;
    }
    Ok(())
}

/// Changes one setting. The value `DEFAULT` resets it.
pub(crate) fn set(settings: &mut Settings, name: &str, value: &str) -> Result<()> {
    if value == "DEFAULT" {
        if let Some(info) = settings.describe().into_iter().find(|info| info.name == name) {
            return settings.set(name, &info.default);
        }
        if InertSetting::find(InertSetting::of_queries(), name).is_some() {
            return Ok(());
        }
    }
    settings.set(name, value)
}

/// Drops the settings that are meant for reading, where they would keep rows from a statement that stores or checks them.
pub(crate) fn narrow_to_statement(settings: &mut Settings, statement: &Statement) {
    match statement {
        Statement::Select(_) | Statement::Explain(_) => {}
        // Part of an answer is of use to a reader. Stored, it would be a count that is wrong for good.
        Statement::Insert(_) | Statement::Create(_) => settings.forbid_partial_reads(),
        _ => {
            settings.forbid_partial_reads();
            settings.read_tables_as_stored();
        }
    }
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
