//! The thread that finds the refreshable views that are due, claims them, and runs each on a thread of its own.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tally_cluster::{Catalog, Change, UniqueId, now_ms};
use tally_exec::{Cancellation, QueryContext, STACK_BYTES};
use tally_sql::ast::{Parsed, Statement};
use tally_types::{Result, Settings};

use crate::catalog::CatalogView;
use crate::coordinator::{Coordinator, own_settings};
use crate::refresh::claims::{self, LEASE_MS};
use crate::refresh_state::{RefreshableView, Status};
use crate::request::{Request, Rows};
use crate::session::{Role, Session};

const TICK: Duration = Duration::from_millis(100);
/// How often the catalog is read for what other coordinators have changed, with and without refreshable views.
const BUSY_POLL: Duration = Duration::from_secs(1);
const IDLE_POLL: Duration = Duration::from_secs(5);
const MOST_ATTEMPTS_AT_ONCE: usize = 4;
/// How long a coordinator that stops waits for its attempts to hand their views on.
const STOPPING_PATIENCE: Duration = Duration::from_secs(2);
/// The user that `system.processes` and `system.query_log` show.
const USER: &str = "view_refresh";

/// Refreshes views in the background until it is dropped.
pub struct Refresher {
    stop: Sender<()>,
    /// Ends the calls that wait for the cluster.
    cancellation: Cancellation,
    thread: Option<JoinHandle<()>>,
}

impl Refresher {
    pub fn start(coordinator: &Coordinator) -> Result<Refresher> {
        let options = coordinator.options();
        let ctx = Arc::new(QueryContext::new(Settings::default(), &options.memory, &options.temp_dir));
        let cancellation = ctx.cancellation.clone();

        let scheduler =
            Scheduler { coordinator: coordinator.clone(), ctx, attempts: Vec::new(), views: Vec::new(), seen: None };
        let (stop, stopped) = mpsc::channel();
        let thread = spawn("refresher", move || scheduler.run(&stopped))?;
        Ok(Refresher { stop, cancellation, thread: Some(thread) })
    }
}

impl Drop for Refresher {
    fn drop(&mut self) {
        self.cancellation.cancel();
        // Either fails only if the thread has panicked, which has been reported.
        let _ = self.stop.send(());
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    Ok(std::thread::Builder::new().name(name.into()).stack_size(STACK_BYTES).spawn(work)?)
}

fn view_of(snapshot: Arc<Catalog>) -> CatalogView {
    CatalogView { snapshot, database: "default".into(), is_built_in_table: crate::system::exists }
}

/// A refresh that this coordinator is running.
struct Attempt {
    claim: String,
    cancellation: Cancellation,
    thread: JoinHandle<()>,
}

struct Scheduler {
    coordinator: Coordinator,
    /// Cancelled when the coordinator stops.
    ctx: Arc<QueryContext>,
    attempts: Vec<Attempt>,
    /// The views of the catalog that was last `seen`, so that a tick parses no definition again.
    views: Vec<RefreshableView>,
    seen: Option<Arc<Catalog>>,
}

impl Scheduler {
    fn run(mut self, stopped: &Receiver<()>) {
        let mut next_poll = Instant::now() + BUSY_POLL;
        while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            let should_poll = Instant::now() >= next_poll;
            if let Err(error) = self.tick(should_poll) {
                tracing::debug!(%error, "views cannot be refreshed now");
            }
            if should_poll {
                next_poll = Instant::now() + if self.views.is_empty() { IDLE_POLL } else { BUSY_POLL };
            }
        }

        for attempt in &self.attempts {
            attempt.cancellation.cancel();
        }
        let deadline = Instant::now() + STOPPING_PATIENCE;
        while self.attempts.iter().any(|attempt| !attempt.thread.is_finished()) && Instant::now() < deadline {
            std::thread::sleep(TICK / 10);
        }
    }

    fn commit(&self, decide: &dyn Fn(&CatalogView) -> Result<Vec<Change>>) -> Result<CatalogView> {
        let cluster = self.coordinator.cluster().for_query(&self.ctx);
        cluster.update_catalog(|newest| decide(&view_of(newest.clone()))).map(view_of)
    }

    fn tick(&mut self, should_poll: bool) -> Result<()> {
        let cluster = self.coordinator.cluster().for_query(&self.ctx);
        let catalog = view_of(if should_poll { cluster.catalog()? } else { cluster.last_known_catalog() });
        if self.seen.as_ref().is_none_or(|seen| !Arc::ptr_eq(seen, &catalog.snapshot)) {
            self.views = RefreshableView::all(&catalog);
            self.seen = Some(catalog.snapshot.clone());
        }

        self.attempts.retain(|attempt| !attempt.thread.is_finished());
        self.keep_claims()?;
        if should_poll && !claims::clear_up(&catalog, now_ms()).is_empty() {
            self.commit(&|catalog| Ok(claims::clear_up(catalog, now_ms())))?;
        }

        // Those that have waited longest go first.
        let is_due = |view: &&RefreshableView| view.status(&catalog, now_ms()) == Ok(Status::Scheduling);
        let mut due: Vec<RefreshableView> = self.views.iter().filter(is_due).cloned().collect();
        due.sort_by_key(|view| view.state.ended_ms);
        for view in due.iter().take(MOST_ATTEMPTS_AT_ONCE.saturating_sub(self.attempts.len())) {
            self.begin(view)?;
        }
        Ok(())
    }

    /// Renews the leases of the running attempts, and stops those whose claims are gone.
    fn keep_claims(&self) -> Result<()> {
        for attempt in &self.attempts {
            match self.views.iter().find(|view| view.state.claim == attempt.claim) {
                None => attempt.cancellation.cancel(),
                Some(view) if view.state.lease_end_ms < now_ms() + LEASE_MS * 2 / 3 => {
                    self.commit(&|catalog| Ok(claims::set_lease(catalog, &attempt.claim, now_ms() + LEASE_MS)))?;
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Starts an attempt, unless another coordinator claims the view first.
    fn begin(&mut self, view: &RefreshableView) -> Result<()> {
        let claim = UniqueId::generate().to_string();
        let catalog = self.commit(&|catalog| claims::claim(catalog, view.table.name(), &claim, now_ms()))?;
        let Some(view) = RefreshableView::claimed_by(&catalog, &claim) else { return Ok(()) };

        let mut request = Request::new(format!("SYSTEM REFRESH VIEW {}", view.table.name()));
        request.database = Some(view.table.database().into());
        let cancellation = request.handle.cancellation.clone();

        let coordinator = self.coordinator.clone();
        let stopping = self.ctx.clone();
        let thread = spawn("refresh", move || run_attempt(&coordinator, &view, request, &stopping))?;
        self.attempts.push(Attempt { claim, cancellation, thread });
        Ok(())
    }
}

/// Runs as a statement does, so that it is listed, limited and logged like one, and can be killed.
fn run_attempt(coordinator: &Coordinator, view: &RefreshableView, request: Request, stopping: &QueryContext) {
    let claim = &view.state.claim;
    let query = view.table.create.query.clone();
    let settings = query.map(|query| own_settings(&Statement::Select(query))).unwrap_or_default();
    let parsed = Parsed { statement: Statement::RunRefresh { claim: claim.clone() }, format: None, settings };

    let mut session = Session::new(USER, Role::ReadWrite, None);
    let outcome = coordinator.execute_parsed(&mut session, request, Ok(parsed), &mut Rows::default());
    let Err(error) = outcome else { return };

    let is_stopping = stopping.check().is_err();
    if !is_stopping {
        tracing::warn!(%error, view = %view.table.name(), "a refresh failed");
    }
    let recorded = coordinator.cluster().update_catalog(|newest| {
        let catalog = view_of(newest.clone());
        if is_stopping {
            Ok(claims::set_lease(&catalog, claim, 0))
        } else {
            claims::fail(&catalog, claim, &error, now_ms())
        }
    });
    if let Err(error) = recorded {
        tracing::warn!(%error, view = %view.table.name(), "the view will be refreshed again when its lease ends");
    }
}
