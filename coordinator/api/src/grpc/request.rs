//! Starts a statement from the messages of a call.

use std::io::Cursor;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tally_coordinator::{QueryHandle, Request, Session};
use tally_formats::{Codec, Input};
use tally_proto::clickhouse::{ExternalTable, QueryInfo};
use tally_types::{DataType, Error, Field, Result, Settings, bail, error};
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::Service;
use crate::input::{ExternalTables, Waiter};
use crate::job::{self, Delivery, Job, Protocol};
use crate::sessions::SessionChoice;

type Messages = BoxStream<'static, Result<QueryInfo, Status>>;

/// A running statement.
pub(super) struct Call {
    pub job: Job,
    pub query_id: String,
    pub sends_columns: bool,
    _listener: AbortOnDropHandle<()>,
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
    let (sender, later) = mpsc::channel(2);
    let delivery = Delivery { protocol: Protocol::Grpc { has_inline_totals }, compression };
    let job = Job::start(service.clone(), lease, delivery, move |service, session, waiter| {
        Ok(Request { traceparent, ..prepare(first, later, service, session, waiter)? })
    })?;

    let listener = AbortOnDropHandle::new(tokio::spawn(listen(messages, sender, job.handle.clone())));
    Ok(Call { job, query_id, sends_columns, _listener: listener })
}

/// Passes later messages on, and goes on listening for a cancel after the data has ended.
async fn listen(mut messages: Messages, sender: mpsc::Sender<QueryInfo>, handle: QueryHandle) {
    while let Some(message) = messages.next().await {
        match message {
            Ok(message) if message.cancel => return handle.cancellation.cancel(),
            Ok(message) => _ = sender.send(message).await,
            Err(status) => return handle.cancellation.fail(error!(CANNOT_READ_ALL_DATA, "{}", status.message())),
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
