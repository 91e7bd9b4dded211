//! Starts a statement from the messages of a call.

use std::io::Cursor;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tally_coordinator::{QueryHandle, Request, Session};
use tally_formats::{Codec, Input};
use tally_proto::clickhouse::{ExternalTable, QueryInfo};
use tally_types::{DataType, Error, Field, Result, Settings, bail, error};
use tokio::sync::{mpsc, oneshot};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::Service;
use crate::input::{ExternalTables, Waiter};
use crate::job::{self, Delivery, Job, Protocol};
use crate::sessions::SessionChoice;

type Messages = BoxStream<'static, Result<QueryInfo, Status>>;

/// How long a call outlives its statement if the client has not closed its side. Some close it only once the call has
/// ended, so the wait must be short. A client that sends more after that finds the call closed.
const LINGER: Duration = Duration::from_millis(200);

/// A running statement.
pub(super) struct Call {
    pub job: Job,
    pub query_id: String,
    pub sends_columns: bool,
    refusal: oneshot::Receiver<Error>,
    _listener: AbortOnDropHandle<()>,
}

impl Call {
    /// After the statement has succeeded: the error for what else the client has sent, which must not pass for done.
    pub async fn refusal(&mut self) -> Option<Error> {
        tokio::time::timeout(LINGER, &mut self.refusal).await.ok()?.ok()
    }
}

/// Follows the messages of a call, to tell more of its statement's input from anything else.
struct Continuation {
    statement: String,
    /// Whether the last message had `next_query_info`.
    is_promised: bool,
    has_data: bool,
}

impl Continuation {
    fn after(first: &QueryInfo) -> Self {
        Continuation {
            statement: first.query.clone(),
            is_promised: first.next_query_info,
            has_data: !first.input_data.is_empty(),
        }
    }

    fn admit(&mut self, message: &QueryInfo) -> Result<()> {
        self.has_data |= !message.input_data.is_empty();

        // Some clients repeat an INSERT's text with each piece of its data.
        let is_repeat = self.is_promised && self.has_data && message.query == self.statement;
        if !message.query.is_empty() && !is_repeat {
            let which = if self.is_promised { "the second was not run" } else { "only the first was run" };
            bail!(BAD_ARGUMENTS, "A call takes one statement, so {which}. Give each a call, and share a session_id");
        }

        if !self.is_promised && (!message.input_data.is_empty() || !message.external_tables.is_empty()) {
            bail!(
                BAD_ARGUMENTS,
                "The statement ran without the data that came after a message without next_query_info"
            );
        }
        self.is_promised &= message.next_query_info;
        Ok(())
    }
}

/// A stream that stops early must never pass for the whole of an insert.
fn cut_short() -> Error {
    error!(CANNOT_READ_ALL_DATA, "The call ended before a message without next_query_info")
}

/// Authenticates the call by its first message, and starts the statement that this holds.
pub(super) async fn start(service: &Arc<Service>, mut messages: Messages, metadata: &MetadataMap) -> Result<Call> {
    let has_inline_totals = metadata.contains_key(tally_proto::INLINE_TOTALS);
    let traceparent =
        metadata.get(tally_cluster::trace::HEADER).and_then(|value| Some(value.to_str().ok()?.to_string()));

    let first = messages.next().await.ok_or_else(cut_short)?;
    let mut first = first.map_err(|status| error!(CANNOT_READ_ALL_DATA, "{}", status.message()))?;
    if !first.jwt.is_empty() {
        bail!(AUTHENTICATION_FAILED, "JWT is not supported; give user_name and password");
    }
    let caller = service.users.authenticate(&first.user_name, &first.password).await?;
    if first.cancel {
        bail!(QUERY_WAS_CANCELLED, "The query was cancelled");
    }

    if first.transport_compression_type != "stream_gzip" {
        Codec::named(&first.transport_compression_type)?;
    }
    let level = first.output_compression_level.max(0) as u32;
    let compression = Codec::named(&first.output_compression_type)?.map(|codec| (codec, level));

    let session = SessionChoice {
        id: first.session_id.clone(),
        must_exist: first.session_check,
        timeout_seconds: first.session_timeout.into(),
        close: false,
    };
    let lease = service.sessions.lease(&service.coordinator, &caller, session)?;

    first.query_id = job::query_id(first.query_id);
    let query_id = first.query_id.clone();
    let sends_columns = first.send_output_columns;
    let continuation = Continuation::after(&first);
    let (sender, later) = mpsc::channel(2);
    let delivery = Delivery { protocol: Protocol::Grpc { has_inline_totals }, compression };
    let job = Job::start(service.clone(), lease, delivery, move |service, session, waiter| {
        Ok(Request { traceparent, ..prepare(first, later, service, session, waiter)? })
    })?;

    let (refuse, refusal) = oneshot::channel();
    let listener = tokio::spawn(listen(messages, continuation, sender, refuse, job.handle.clone()));
    Ok(Call { job, query_id, sends_columns, refusal, _listener: AbortOnDropHandle::new(listener) })
}

/// Passes later messages on, and goes on listening for a cancel after the data has ended.
async fn listen(
    mut messages: Messages,
    mut continuation: Continuation,
    sender: mpsc::Sender<QueryInfo>,
    refuse: oneshot::Sender<Error>,
    handle: QueryHandle,
) {
    let mut refuse = Some(refuse);
    while let Some(message) = messages.next().await {
        let message = match message {
            Ok(message) if message.cancel => return handle.cancellation.cancel(),
            Ok(message) => message,
            Err(status) => return handle.cancellation.fail(error!(CANNOT_READ_ALL_DATA, "{}", status.message())),
        };

        let is_awaited = continuation.is_promised;
        match continuation.admit(&message) {
            Ok(()) if is_awaited => _ = sender.send(message).await,
            Ok(()) => {}
            Err(problem) => {
                if let Some(refuse) = refuse.take() {
                    _ = refuse.send(problem.clone());
                }
                // A statement that has all its input runs to its end. One that still waits for some cannot.
                if is_awaited {
                    return handle.cancellation.fail(problem);
                }
            }
        }
    }
}

fn decompressed(input: Input, compression: &str) -> Result<Input> {
    match Codec::named(compression)? {
        Some(codec) => codec.decompress(input),
        None => Ok(input),
    }
}

fn add_table(tables: &mut ExternalTables, table: ExternalTable, mut settings: Settings) -> Result<()> {
    let mut schema = Vec::new();
    for (index, column) in table.columns.iter().enumerate() {
        let name = if column.name.is_empty() { format!("_{}", index + 1) } else { column.name.clone() };
        schema.push(Field::new(name, DataType::parse(&column.r#type)?));
    }

    for (name, value) in &table.settings {
        settings.set(name, value)?;
    }

    let compression = if table.data.is_empty() { "" } else { &table.compression_type };
    let data = decompressed(Box::new(Cursor::new(table.data)), compression)?;
    tables.add(&table.name, schema, &table.format, data, &settings)
}

/// Why no more messages come, although the last one promised another.
fn interruption(handle: &QueryHandle) -> Error {
    handle.cancellation.reason().cloned().unwrap_or_else(cut_short)
}

/// The input data of the remaining messages, with the delimiter before each one's. `messages` is `None` if none follow.
fn remaining_input(
    messages: Option<mpsc::Receiver<QueryInfo>>,
    delimiter: Bytes,
    handle: QueryHandle,
) -> BoxStream<'static, Result<Bytes>> {
    // It ends with the message that promises no other, or with `None` if that one never comes.
    let promised = stream::unfold(messages, async |messages| {
        let mut messages = messages?;
        let next = messages.recv().await;
        let continues = next.as_ref().is_some_and(|next| next.next_query_info);
        Some((next, continues.then_some(messages)))
    });

    let pieces = promised.flat_map(move |next| {
        stream::iter(match next {
            None => vec![Err(interruption(&handle))],
            Some(next) if !next.external_tables.is_empty() => {
                vec![Err(error!(BAD_ARGUMENTS, "External tables must come before input_data"))]
            }
            Some(next) if next.input_data.is_empty() => Vec::new(),
            Some(next) => vec![Ok(delimiter.clone()), Ok(next.input_data)],
        })
    });
    pieces.boxed()
}

/// Takes in the external tables, which end where the input begins.
fn prepare(
    first: QueryInfo,
    mut later: mpsc::Receiver<QueryInfo>,
    service: &Service,
    session: &Session,
    waiter: &Waiter,
) -> Result<Request> {
    let settings: Vec<_> = first.settings.into_iter().collect();

    let mut external = ExternalTables::default();
    let mut tables = first.external_tables;
    let mut data = first.input_data;
    let mut continues = first.next_query_info;
    loop {
        for table in tables {
            add_table(&mut external, table, service.coordinator.settings(session, &settings)?)?;
        }
        if !continues || !data.is_empty() {
            break;
        }

        let next = waiter.wait(later.recv())?.ok_or_else(|| interruption(&waiter.handle))?;
        tables = next.external_tables;
        data = next.input_data;
        continues = next.next_query_info;
    }

    let compression = if data.is_empty() { "" } else { &first.input_compression_type };
    let rest = remaining_input(continues.then_some(later), first.input_data_delimiter, waiter.handle.clone());
    let input = waiter.reader(stream::iter([Ok(data)]).chain(rest).boxed());

    Ok(Request {
        query: first.query.into(),
        input: Some(decompressed(input, compression)?),
        query_id: first.query_id,
        settings,
        database: Some(first.database),
        external_tables: external.tables,
        default_format: Some(first.output_format).filter(|format| !format.is_empty()),
        ..Request::default()
    })
}
