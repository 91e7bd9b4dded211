//! How far a view's refreshes have come. It is kept among the view's properties, and so follows RENAME and DROP.

use std::collections::BTreeMap;

use tally_cluster::Change;
use tally_sql::ast::Refresh;
use tally_types::Result;

use crate::catalog::CatalogView;
use crate::table::{CatalogEntry, Table, next_refresh_ms, property};

/// Starts the key of each property of a [`RefreshState`]. The keys are stored: rename none.
const PREFIX: &str = "refresh.";

/// Times are since 1970, and zero stands for never.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RefreshState {
    pub is_stopped: bool,
    /// By SYSTEM REFRESH VIEW.
    pub is_requested: bool,
    /// The schedule counts from here. A view for which this is zero is due at once.
    pub counted_from_ms: u64,
    /// Names the attempt that is running, if one is.
    pub claim: String,
    /// After this time, another coordinator may take the claim.
    pub lease_end_ms: u64,
    /// The attempt whose draft holds rows that APPEND has yet to insert, if there is one.
    pub staged: String,
    pub retries_made: u64,
    pub retry_at_ms: u64,
    pub started_ms: u64,
    pub ended_ms: u64,
    pub success_started_ms: u64,
    pub success_ended_ms: u64,
    /// Why the last attempt failed, if it did.
    pub error: String,
}

impl RefreshState {
    pub fn of(entry: &CatalogEntry) -> RefreshState {
        let text = |name: &str| entry.properties.get(&format!("{PREFIX}{name}")).cloned().unwrap_or_default();
        let number = |name: &str| text(name).parse::<u64>().unwrap_or(0);
        RefreshState {
            is_stopped: number("is_stopped") != 0,
            is_requested: number("is_requested") != 0,
            counted_from_ms: number("counted_from_ms"),
            claim: text("claim"),
            lease_end_ms: number("lease_end_ms"),
            staged: text("staged"),
            retries_made: number("retries_made"),
            retry_at_ms: number("retry_at_ms"),
            started_ms: number("started_ms"),
            ended_ms: number("ended_ms"),
            success_started_ms: number("success_started_ms"),
            success_ended_ms: number("success_ended_ms"),
            error: text("error"),
        }
    }

    pub fn write_to(&self, properties: &mut BTreeMap<String, String>) {
        let values = [
            ("is_stopped", u8::from(self.is_stopped).to_string()),
            ("is_requested", u8::from(self.is_requested).to_string()),
            ("counted_from_ms", self.counted_from_ms.to_string()),
            ("claim", self.claim.clone()),
            ("lease_end_ms", self.lease_end_ms.to_string()),
            ("staged", self.staged.clone()),
            ("retries_made", self.retries_made.to_string()),
            ("retry_at_ms", self.retry_at_ms.to_string()),
            ("started_ms", self.started_ms.to_string()),
            ("ended_ms", self.ended_ms.to_string()),
            ("success_started_ms", self.success_started_ms.to_string()),
            ("success_ended_ms", self.success_ended_ms.to_string()),
            ("error", self.error.clone()),
        ];
        properties.extend(values.map(|(name, value)| (format!("{PREFIX}{name}"), value)));
    }

    pub fn is_running(&self) -> bool {
        !self.claim.is_empty()
    }

    /// Ends the running attempt. The schedule moves on, unless a retry is to follow after a pause.
    pub fn end_attempt(&mut self, now_ms: u64, error: String, pause_ms: Option<u64>) {
        // A clock that is behind must not bring back a time that has had its refresh.
        self.ended_ms = now_ms.max(self.started_ms);
        self.claim.clear();
        if error.is_empty() {
            self.success_started_ms = self.started_ms;
            self.success_ended_ms = self.ended_ms;
            self.staged.clear();
        }
        self.error = error;

        if let Some(pause_ms) = pause_ms {
            self.retries_made += 1;
            self.retry_at_ms = self.ended_ms.saturating_add(pause_ms);
        } else {
            self.retries_made = 0;
            self.retry_at_ms = 0;
            self.counted_from_ms = self.counted_from_ms.max(self.ended_ms);
        }
    }
}

/// As `system.view_refreshes` names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Disabled,
    Scheduled,
    /// Due, and not yet claimed.
    Scheduling,
    Running,
    WaitingForDependencies,
    MissingDependencies,
}

/// A refreshable view, in one version of the catalog.
#[derive(Clone)]
pub(crate) struct RefreshableView {
    pub table: Table,
    pub refresh: Refresh,
    pub state: RefreshState,
}

impl RefreshableView {
    /// None for any other table.
    pub fn of(table: Table) -> Option<RefreshableView> {
        let refresh = table.create.refresh.as_deref()?.clone();
        Some(RefreshableView { state: RefreshState::of(&table.entry), refresh, table })
    }

    /// Those that are attached. One whose definition cannot be read does not hold up the others.
    pub fn all(catalog: &CatalogView) -> Vec<RefreshableView> {
        let is_refreshable = |entry: &CatalogEntry| entry.properties.contains_key(property::REFRESHABLE);
        let entries = catalog.snapshot.tables().filter(|(.., entry)| !entry.detached && is_refreshable(entry));
        entries.filter_map(|(database, name, entry)| Self::of(Table::open(database, name, entry).ok()?)).collect()
    }

    /// The view that an attempt is for, while the claim is still that attempt's.
    pub fn claimed_by(catalog: &CatalogView, claim: &str) -> Option<RefreshableView> {
        Self::all(catalog).into_iter().find(|view| view.state.claim == claim)
    }

    /// The change that stores its state.
    pub fn put(&self) -> Change {
        self.table.clone().edited(|entry| self.state.write_to(&mut entry.properties)).put()
    }

    /// The time of the next refresh by the schedule alone.
    fn scheduled_ms(&self) -> u64 {
        match self.state.counted_from_ms {
            0 => 0,
            last_ms => next_refresh_ms(&self.refresh, last_ms),
        }
    }

    /// The time of the next attempt, which may be a retry.
    pub fn due_ms(&self) -> u64 {
        if self.state.retry_at_ms > 0 { self.state.retry_at_ms } else { self.scheduled_ms() }
    }

    pub fn status(&self, catalog: &CatalogView, now_ms: u64) -> Result<Status> {
        let state = &self.state;
        if state.is_running() {
            return Ok(if now_ms > state.lease_end_ms { Status::Scheduling } else { Status::Running });
        }
        if state.is_requested {
            return Ok(Status::Scheduling);
        }
        if state.is_stopped {
            return Ok(Status::Disabled);
        }
        if now_ms < self.due_ms() {
            return Ok(Status::Scheduled);
        }

        // Each view that it depends on must first have had its own refreshes up to the same time.
        for name in &self.refresh.depends_on {
            let Some(other) = catalog.find(name)?.and_then(Self::of) else { return Ok(Status::MissingDependencies) };
            if other.scheduled_ms() <= self.scheduled_ms() {
                return Ok(Status::WaitingForDependencies);
            }
        }
        Ok(Status::Scheduling)
    }
}
