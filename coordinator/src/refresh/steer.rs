//! SYSTEM REFRESH, WAIT, START, STOP and CANCEL VIEW. Each acts on the whole cluster, and outlasts a restart.

use std::time::Duration;

use tally_cluster::now_ms;
use tally_sql::ast::{RefreshAction, TableName};
use tally_types::{Result, bail, error};

use crate::catalog::CatalogView;
use crate::environment::Environment;
use crate::refresh_state::{RefreshState, RefreshableView, Status};

const WAIT_POLL: Duration = Duration::from_millis(50);

/// With no name, it acts on all views.
pub(crate) fn steer(env: &Environment, name: Option<&TableName>, action: RefreshAction) -> Result<()> {
    if let (RefreshAction::Wait, Some(name)) = (action, name) {
        return wait(env, name);
    }

    env.commit(|catalog| {
        let views = match name {
            Some(name) => vec![named(catalog, name)?],
            None => RefreshableView::all(catalog),
        };

        let mut changes = Vec::new();
        for mut view in views {
            apply(&mut view.state, action);
            changes.push(view.put());
        }
        Ok(changes)
    })?;
    Ok(())
}

fn named(catalog: &CatalogView, name: &TableName) -> Result<RefreshableView> {
    RefreshableView::of(catalog.table(name)?).ok_or_else(|| error!(BAD_ARGUMENTS, "{name} is no refreshable view"))
}

fn apply(state: &mut RefreshState, action: RefreshAction) {
    match action {
        RefreshAction::Request => state.is_requested = true,
        RefreshAction::Start => state.is_stopped = false,
        RefreshAction::Stop => {
            // The refresh that this cuts short is still due when the view starts again.
            state.is_stopped = true;
            state.is_requested = false;
            state.claim.clear();
        }
        RefreshAction::Cancel if state.is_running() => {
            state.end_attempt(now_ms(), "The refresh was cancelled".into(), None)
        }
        RefreshAction::Cancel | RefreshAction::Wait => {}
    }
}

/// Waits for the refresh that is running or due, and fails if the last one has failed.
fn wait(env: &Environment, name: &TableName) -> Result<()> {
    let at_first = named(&env.catalog, name)?.state;
    let mut catalog = env.catalog.clone();
    loop {
        let view = named(&catalog, name)?;
        let state = &view.state;
        let is_busy = matches!(view.status(&catalog, now_ms())?, Status::Running | Status::Scheduling);

        // A view that is due again as soon as it ends must not keep this waiting for good.
        let is_served = !at_first.is_requested || (!state.is_requested && !state.is_running());
        let has_ended = is_served && state.ended_ms != at_first.ended_ms;
        if has_ended || !is_busy {
            if !state.error.is_empty() {
                bail!(REFRESH_FAILED, "The refresh of {name} failed: {}", state.error);
            }
            return Ok(());
        }

        env.ctx.check()?;
        std::thread::sleep(WAIT_POLL);
        catalog = env.refreshed()?.catalog;
    }
}
