//! The changes to the catalog that begin, prolong and give up an attempt to refresh, and that clear up after it.

use tally_cluster::{Change, REPLAN};
use tally_sql::ast::TableName;
use tally_types::{Code, Error, Result};

use crate::catalog::CatalogView;
use crate::refresh_state::{RefreshState, RefreshableView, Status};
use crate::table::{CatalogEntry, RetryPolicy, property};

/// How long a view waits for a coordinator that has died.
pub(crate) const LEASE_MS: u64 = 30_000;

/// Gives a view to the attempt named `claim`, if the view is still due.
pub(crate) fn claim(catalog: &CatalogView, name: &TableName, claim: &str, now_ms: u64) -> Result<Vec<Change>> {
    let Some(mut view) = catalog.find(name)?.and_then(RefreshableView::of) else { return Ok(Vec::new()) };
    if view.status(catalog, now_ms)? != Status::Scheduling {
        return Ok(Vec::new());
    }

    // To take over is to finish an earlier refresh, which does not answer a later request.
    if !view.state.is_running() {
        view.state.is_requested = false;
    }
    view.state.claim = claim.into();
    view.state.started_ms = now_ms;
    view.state.lease_end_ms = now_ms + LEASE_MS;
    Ok(vec![view.put()])
}

/// Moves the end of an attempt's lease. Zero hands the view to whoever comes next.
pub(crate) fn set_lease(catalog: &CatalogView, claim: &str, lease_end_ms: u64) -> Vec<Change> {
    let Some(mut view) = RefreshableView::claimed_by(catalog, claim) else { return Vec::new() };
    view.state.lease_end_ms = lease_end_ms;
    vec![view.put()]
}

/// Records that an attempt has failed.
pub(crate) fn fail(catalog: &CatalogView, claim: &str, error: &Error, now_ms: u64) -> Result<Vec<Change>> {
    let Some(mut view) = RefreshableView::claimed_by(catalog, claim) else { return Ok(Vec::new()) };

    // Staged rows are given up only if no shard can have any: this attempt was their first, and was plainly refused.
    let is_in_doubt = [Code::UNKNOWN_STATUS_OF_INSERT, REPLAN, Code::LOGICAL_ERROR].contains(&error.code);
    if view.state.staged == claim && !is_in_doubt {
        view.state.staged.clear();
    }

    let pause_ms = RetryPolicy::of(&view.refresh)?.pause_ms(view.state.retries_made);
    view.state.end_attempt(now_ms, error.to_string(), pause_ms);
    Ok(vec![view.put()])
}

/// Drops the drafts that no attempt will use, and the replaced tables whose readers have had their time.
pub(crate) fn clear_up(catalog: &CatalogView, now_ms: u64) -> Vec<Change> {
    let is_in_use = |attempt: &String| {
        let views =
            catalog.snapshot.tables().filter(|(.., entry)| entry.properties.contains_key(property::REFRESHABLE));
        views
            .map(|(.., entry)| RefreshState::of(entry))
            .any(|state| state.claim == *attempt || state.staged == *attempt)
    };
    let is_garbage = |entry: &CatalogEntry| {
        let kept_until_ms = entry.properties.get(property::RETIRED_UNTIL_MS).and_then(|text| text.parse::<u64>().ok());
        kept_until_ms.is_some_and(|until_ms| until_ms < now_ms)
            || entry.properties.get(property::DRAFT_OF).is_some_and(|attempt| !is_in_use(attempt))
    };

    let garbage = catalog.snapshot.tables().filter(|(.., entry)| is_garbage(entry));
    garbage.map(|(database, name, _)| Change::RemoveTable { database: database.into(), name: name.into() }).collect()
}
