//! The entry point: admits a statement, runs it, and accounts for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tally_cluster::{Catalog, Cluster, now_ms, trace};
use tally_exec::{QueryContext, contain_panic};
use tally_sql::ast::{Insert, InsertSource, KillTarget, Parsed, Query, SettingList, Statement, TableSource};
use tally_types::{Error, Result, Settings, bail};

use crate::catalog::CatalogView;
use crate::dictionaries::Dictionaries;
use crate::environment::Environment;
use crate::files::Files;
use crate::insert::InsertData;
use crate::options::Options;
use crate::output::Output;
use crate::processes::{Identity, LogEntry, Process, Processes};
use crate::request::{Request, Sink, Statistics};
use crate::session::{Role, Session};
use crate::settings::{PARAMETER_PREFIX, narrow_to_statement, set_all};
use crate::{dispatch, rights, system};

/// The most of a statement's text that the process list and the log keep.
const SHOWN_TEXT_BYTES: usize = 8 << 10;
const LONGEST_QUERY_ID: usize = 256;
/// How long a statement that only concerns this coordinator's processes waits for the catalog.
const URGENT_PATIENCE: Duration = Duration::from_secs(1);

/// Cheap to clone.
#[derive(Clone)]
pub struct Coordinator {
    pub(crate) cluster: Cluster,
    pub(crate) options: Arc<Options>,
    pub(crate) processes: Arc<Processes>,
    dictionaries: Arc<Dictionaries>,
}

impl Coordinator {
    pub fn new(cluster: Cluster, options: Options) -> Self {
        Coordinator { cluster, options: Arc::new(options), processes: Arc::default(), dictionaries: Arc::default() }
    }

    /// For the operations that have no SQL, such as adding a replica. The caller checks the rights to those.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Whether statements can be served now.
    pub async fn is_ready(&self) -> bool {
        self.cluster.is_ready().await
    }

    /// False once the process should be restarted.
    pub async fn is_alive(&self) -> bool {
        self.cluster.is_alive().await
    }

    /// A session in the database `default`, for a user whom the caller has authenticated. Does not block.
    pub fn session(&self, user: &str, role: Role, profile: Option<&str>) -> Result<Session> {
        set_all(&mut Settings::default(), self.options.profile(profile.unwrap_or("default"))?)?;
        Ok(Session::new(user, role, profile))
    }

    /// The settings that a request would start with, for reading its external tables. Blocks.
    pub fn settings(&self, session: &Session, changes: &[(String, String)]) -> Result<Settings> {
        self.options.change(&self.options.session_settings(session, &*self.cluster.catalog()?)?, changes)
    }

    /// A session's settings, as far as they are known without asking the cluster. Does not block.
    pub fn last_known_settings(&self, session: &Session) -> Result<Settings> {
        self.options.session_settings(session, &self.cluster.last_known_catalog())
    }

    /// Runs one statement to its end, checking the session's rights to it. A panic becomes its error.
    ///
    /// It blocks: call it on a plain thread with a stack of [`tally_exec::STACK_BYTES`].
    pub fn execute(&self, session: &mut Session, mut request: Request, sink: &mut dyn Sink) -> Result<Statistics> {
        if request.query_id.len() > LONGEST_QUERY_ID {
            bail!(BAD_ARGUMENTS, "A query id may have at most {LONGEST_QUERY_ID} bytes");
        }

        // Parameters come before parsing, since one may stand for a name. The request's override the session's.
        let given = parameters_in(&request.settings).chain(std::mem::take(&mut request.parameters));
        request.parameters = session.parameters.clone().into_iter().chain(given).collect();
        let parsed = contain_panic(|| tally_sql::parse_with(&request.query, &request.parameters));
        self.execute_parsed(session, request, parsed, sink)
    }

    /// As [`execute`](Self::execute), where the request's text only describes the statement.
    pub(crate) fn execute_parsed(
        &self,
        session: &mut Session,
        request: Request,
        parsed: Result<Parsed>,
        sink: &mut dyn Sink,
    ) -> Result<Statistics> {
        let started = Instant::now();

        // A statement that does not parse is traced, counted and logged like any other failure.
        let identity = identify(session, &request, parsed.as_ref().ok());
        let Identity { query_id, user, kind, .. } = &identity;
        let span = tracing::info_span!("query", query_id, user, kind, trace_id = tracing::field::Empty);
        trace::join(&span, request.traceparent.as_deref());
        let _entered = span.enter();
        let (progress, mut statistics) = (request.handle.progress.clone(), Statistics::default());
        let is_logged = self.is_logged(session, &request, parsed.as_ref().ok());
        let outcome = contain_panic(|| self.run(session, parsed?, request, &identity, sink, &mut statistics));
        (statistics.counts, statistics.elapsed) = (progress.counts(), started.elapsed());
        account(kind, &statistics, outcome.as_ref().inspect_err(|error| trace::fail(&span, error)).err());
        if is_logged {
            self.processes.record(LogEntry { identity, statistics: statistics.clone(), error: outcome.clone().err() });
        }
        outcome.map(|()| statistics)
    }

    /// `log_queries`, which holds even for a statement that fails before it has the catalog and so its settings.
    fn is_logged(&self, session: &Session, request: &Request, parsed: Option<&Parsed>) -> bool {
        let mut changes = request.settings.clone();
        if let Some(parsed) = parsed {
            changes.extend(own_settings(&parsed.statement));
            changes.extend_from_slice(&parsed.settings);
        }

        let base = self.options.session_settings(session, &self.cluster.last_known_catalog());
        base.and_then(|base| self.options.change(&base, &changes)).map_or(true, |settings| settings.log_queries)
    }

    /// The statement's entry in the process list, with its clock running since `started`.
    fn process(&self, identity: &Identity, request: &Request, settings: Settings, started: Instant) -> Arc<Process> {
        let mut ctx = QueryContext::new(settings, &self.options.memory, &self.options.temp_dir).started_at(started);
        ctx.progress = request.handle.progress.clone();
        ctx.cancellation = request.handle.cancellation.clone();
        Arc::new(Process { identity: identity.clone(), ctx: Arc::new(ctx), shard_memory_bytes: Arc::default() })
    }

    /// The catalog, for a statement that has yet to be admitted. `stand_in` makes its process from the last known
    /// catalog, so that while it waits it is listed, can be killed and runs out of time.
    fn await_catalog(
        &self,
        statement: &Statement,
        stand_in: impl Fn(&Catalog) -> Result<Arc<Process>>,
    ) -> Result<Arc<Catalog>> {
        // Finding and stopping the statements that wait must not take the catalog that they are waiting for.
        if is_about_processes(statement) {
            let began = Instant::now();
            let fresh = self.cluster.catalog_while(|| {
                if began.elapsed() > URGENT_PATIENCE {
                    bail!(TIMEOUT_EXCEEDED, "The catalog does not answer");
                }
                Ok(())
            });
            return Ok(fresh.unwrap_or_else(|_| self.cluster.last_known_catalog()));
        }

        let mut listed = None;
        self.cluster.catalog_while(|| {
            if listed.is_none() {
                let process = stand_in(&self.cluster.last_known_catalog())?;
                // With no limit this does not block, as it must not: others share this read of the catalog.
                let place = self.processes.admit(&process, usize::MAX, false)?;
                listed = Some((process, place));
            }
            listed.as_ref().map_or(Ok(()), |(process, _)| process.ctx.check())
        })
    }

    /// Gives a statement its catalog, its settings and a place among the processes, and then runs it.
    fn run(
        &self,
        session: &mut Session,
        parsed: Parsed,
        request: Request,
        identity: &Identity,
        sink: &mut dyn Sink,
        statistics: &mut Statistics,
    ) -> Result<()> {
        let started = Instant::now();
        let own_changes = [own_settings(&parsed.statement), parsed.settings].concat();
        let changes = [&request.settings[..], &own_changes].concat();
        let catalog = self.await_catalog(&parsed.statement, |known| {
            let settings = self.options.change(&self.options.session_settings(session, known)?, &changes)?;
            Ok(self.process(identity, &request, settings, started))
        })?;

        let base = self.options.session_settings(session, &catalog)?;
        let mut settings = self.options.change(&base, &changes)?;
        narrow_to_statement(&mut settings, &parsed.statement);
        if session.settings.is_none() {
            let starting_changes = self.options.starting_changes(session, &catalog)?;
            session.inert_values = self.options.change_inert(&session.inert_values, &starting_changes)?;
            session.settings = Some(base.clone());
        }

        let process = self.process(identity, &request, settings, started);
        let ctx = process.ctx.clone();
        let _place =
            self.processes.admit(&process, self.options.max_concurrent_queries, is_urgent(&parsed.statement))?;

        let mut parameters = request.parameters;
        parameters.extend(parameters_in(&own_changes));
        let cluster = self.cluster.for_query(&ctx);
        self.dictionaries.sweep(&catalog);
        let env = Environment {
            cluster: &cluster,
            options: &self.options,
            processes: &self.processes,
            session,
            process: &process,
            parameters: &parameters,
            inert_values: &self.options.change_inert(&session.inert_values, &changes)?,
            external_tables: &request.external_tables,
            files: &Files::default(),
            placed: &Default::default(),
            dictionaries: &self.dictionaries,
            used_dictionaries: &Default::default(),
            loading: &[],
            is_in_view: false,
            catalog: CatalogView {
                snapshot: catalog,
                database: identity.database.clone(),
                is_built_in_table: system::exists,
            },
            ctx: ctx.clone(),
        };
        rights::check(env.session, &ctx.settings, &parsed.statement, request.read_only)?;

        // An environment can only read the session, so the statements that change it are run here.
        match parsed.statement {
            Statement::Use(database) => {
                env.catalog.require_database(&database)?;
                session.database = database;
            }
            Statement::Set(changes) => {
                session.settings = Some(self.options.change(&base, &changes)?);
                session.inert_values = self.options.change_inert(&session.inert_values, &changes)?;
                session.parameters.extend(parameters_in(&changes));
            }
            statement => {
                let format = parsed.format.or(request.default_format).unwrap_or_else(|| "TabSeparated".into());
                if !request.is_formatted_by_client {
                    tally_formats::check_output(&format)?;
                }
                let mut output = Output::new(sink, format, &ctx, statistics);
                let data = InsertData { text: request.query, more: request.input, blocks: request.blocks };
                let outcome = dispatch::run(&env, statement, data, &mut output);
                output.finish(outcome)?;
            }
        }
        Ok(())
    }
}

fn identify(session: &Session, request: &Request, parsed: Option<&Parsed>) -> Identity {
    let statement = parsed.map(|parsed| &parsed.statement);
    let end = match statement {
        Some(Statement::Insert(Insert { source: InsertSource::Data { offset, .. }, .. })) => *offset,
        _ => request.query.len(),
    };
    let query_id = match request.query_id.as_str() {
        "" => uuid::Uuid::new_v4().to_string(),
        given => given.into(),
    };
    Identity {
        query_id,
        user: session.user.clone(),
        database: request.database.clone().filter(|name| !name.is_empty()).unwrap_or_else(|| session.database.clone()),
        text: String::from_utf8_lossy(&tally_sql::hide_passwords(&request.query[..end.min(SHOWN_TEXT_BYTES)]))
            .trim()
            .into(),
        kind: match statement {
            Some(Statement::Select(_)) => "Select",
            Some(Statement::Insert(_)) => "Insert",
            Some(Statement::Create(_) | Statement::CreateDatabase { .. }) => "Create",
            Some(Statement::Drop { .. } | Statement::DropDatabase { .. }) => "Drop",
            Some(Statement::Alter { .. }) => "Alter",
            _ => "Other",
        },
        started_ms: now_ms(),
    }
}

/// The SETTINGS clauses inside a statement that govern all of it.
pub(crate) fn own_settings(statement: &Statement) -> SettingList {
    fn of_query(query: &Query) -> SettingList {
        match query {
            Query::Select(select) => select.settings.clone(),
            Query::Union { right, .. } => of_query(right),
        }
    }
    match statement {
        Statement::Select(query) | Statement::Explain(query) => of_query(query),
        Statement::Insert(Insert { settings, source: InsertSource::Select(query), .. }) => {
            [of_query(query), settings.clone()].concat()
        }
        Statement::Insert(insert) => insert.settings.clone(),
        Statement::Create(create) => create.query.as_ref().map(of_query).unwrap_or_default(),
        _ => Vec::new(),
    }
}

fn parameters_in(changes: &[(String, String)]) -> impl Iterator<Item = (String, String)> {
    changes.iter().filter_map(|(name, value)| Some((name.strip_prefix(PARAMETER_PREFIX)?.into(), value.clone())))
}

/// Whether an operator needs the statement to clear an overload.
fn is_urgent(statement: &Statement) -> bool {
    is_about_processes(statement) || matches!(statement, Statement::Kill { .. })
}

/// Whether the statement lists or stops the statements of this coordinator.
fn is_about_processes(statement: &Statement) -> bool {
    match statement {
        Statement::Select(Query::Select(select)) => matches!(
            select.from.as_ref().map(|from| &from.source),
            Some(TableSource::Table(table)) if table.database.as_deref() == Some("system") && table.name == "processes"
        ),
        other => matches!(other, Statement::Kill { target: KillTarget::Query { .. }, .. }),
    }
}

fn account(kind: &'static str, statistics: &Statistics, error: Option<&Error>) {
    let Statistics { counts, elapsed, .. } = statistics;
    let outcome = error.map_or("OK", |error| error.code.name());
    metrics::counter!("tallyhouse_queries_total", "kind" => kind, "outcome" => outcome).increment(1);
    metrics::histogram!("tallyhouse_query_duration_seconds", "kind" => kind).record(elapsed.as_secs_f64());
    metrics::counter!("tallyhouse_query_read_rows_total").increment(counts.read_rows);
    metrics::counter!("tallyhouse_query_read_bytes_total").increment(counts.read_bytes);
    match error {
        Some(error) if error.code == tally_types::Code::LOGICAL_ERROR => tracing::error!(%error, "query failed"),
        _ => {
            let (seconds, read_rows, written_rows) = (elapsed.as_secs_f64(), counts.read_rows, counts.written_rows);
            tracing::debug!(outcome, seconds, read_rows, written_rows, "query ended");
        }
    }
}
