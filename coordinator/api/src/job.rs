//! One statement on a thread of its own, and the events that it sends to its interface.

use std::io::{self, Write};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use tally_coordinator::{QueryHandle, Request, ResultHeader, Session, Sink, Statistics};
use tally_formats::{Codec, Compressor};
use tally_types::{Block, Error, Result, Settings, error};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::input::Waiter;
use crate::sessions::Lease;
use crate::{FormatSink, Service};

pub(crate) const QUEUED_EVENTS: usize = 4;

/// gRPC clients refuse messages over 4 MiB by default.
const MAX_PIECE_BYTES: usize = 1 << 20;

/// Used only for its pool, since starting a thread costs as much as a small statement. The bound is far above the limit
/// on statements, so that none waits for the thread of one that waits for its client.
static THREADS: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    let mut pool = Builder::new_current_thread();
    pool.thread_name("statement").thread_stack_size(tally_exec::STACK_BYTES).max_blocking_threads(16_384).build()
});

/// Runs `work` on a thread that may block, and whose stack is deep enough for a statement.
pub(crate) fn spawn_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<JoinHandle<T>> {
    Ok(THREADS.as_ref().map_err(Error::internal)?.spawn_blocking(work))
}

/// What a statement tells its interface, in this order.
pub(crate) enum Event {
    Started(ResultHeader),
    Output(Bytes),
    Totals(Bytes),
    Extremes(Bytes),
    /// Always the last. The session is free again by then.
    Finished {
        outcome: Result<Statistics>,
        blocks: u64,
    },
}

/// How an interface wants its results.
#[derive(Clone, Copy)]
pub(crate) struct Delivery {
    pub protocol: Protocol,
    /// A codec that the client takes, and its level.
    pub compression: Option<(Codec, u32)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    /// Everything goes in the output, even an error, which the random tag tells from data.
    Http { exception_tag: u64 },
    /// Totals and extremes are results of their own, unless the client asks for them in the output.
    Grpc { has_inline_totals: bool },
}

impl Delivery {
    /// The compression to use. HTTP's `Accept-Encoding` is only an offer, which a setting takes up.
    pub fn compression(self, settings: &Settings) -> Option<(Codec, u32)> {
        let (codec, level) = self.compression?;
        let is_demanded = codec == Codec::Blocks || matches!(self.protocol, Protocol::Grpc { .. });
        (is_demanded || settings.enable_http_compression).then_some((codec, level))
    }
}

/// A running statement. Dropping it cancels the statement.
pub(crate) struct Job {
    events: mpsc::Receiver<Event>,
    pub handle: QueryHandle,
    _cancel_on_drop: CancelOnDrop,
}

impl Job {
    /// Runs the request that `prepare` makes. `prepare` runs on the statement's thread, where it may wait for the client.
    pub fn start(
        service: Arc<Service>,
        mut lease: Lease,
        delivery: Delivery,
        prepare: impl FnOnce(&Service, &Session, &Waiter) -> Result<Request> + Send + 'static,
    ) -> Result<Job> {
        let handle = QueryHandle::default();
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let waiter = Waiter { runtime: tokio::runtime::Handle::current(), handle: handle.clone() };

        let run = move || {
            let event_sender = EventSender { sender: sender.clone(), waiter: waiter.clone() };
            let mut sink = EventSink { event_sender, delivery, result: None, blocks: 0 };
            let outcome = tally_exec::contain_panic(|| {
                let session = lease.session()?;
                let request = Request { handle: waiter.handle.clone(), ..prepare(&service, session, &waiter)? };
                service.coordinator.execute(session, request, &mut sink)
            });

            // The client may send the session's next statement as soon as it hears that this one has ended.
            drop(lease);
            if let Err(error) = &outcome {
                // If the client has gone, there is no one to tell.
                _ = sink.write_error(error);
            }

            let last = Event::Finished { outcome, blocks: sink.blocks };
            // A client that has stopped reading must not hold the thread.
            if let Err(mpsc::error::TrySendError::Full(last)) = sender.try_send(last) {
                waiter.runtime.spawn(async move { sender.send(last).await.is_ok() });
            }
        };

        spawn_thread(run)?;
        Ok(Job { events, _cancel_on_drop: CancelOnDrop(handle.clone()), handle })
    }

    pub async fn next(&mut self) -> Event {
        let lost = || Event::Finished { outcome: Err(Error::internal("a statement's thread has died")), blocks: 0 };
        self.events.recv().await.unwrap_or_else(lost)
    }
}

/// Held by whatever waits for a statement on behalf of a client, so that the statement stops when the client goes.
pub(crate) struct CancelOnDrop(pub QueryHandle);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancellation.cancel();
    }
}

/// The id that the client chose, or a new one.
pub(crate) fn query_id(given: String) -> String {
    if given.is_empty() { uuid::Uuid::new_v4().to_string() } else { given }
}

/// Sends a statement's events to its interface, and blocks while the queue is full.
pub(crate) struct EventSender<E> {
    pub sender: mpsc::Sender<E>,
    pub waiter: Waiter,
}

// Deriving it would ask the events to be `Clone` too.
impl<E> Clone for EventSender<E> {
    fn clone(&self) -> Self {
        EventSender { sender: self.sender.clone(), waiter: self.waiter.clone() }
    }
}

impl<E: Send> EventSender<E> {
    pub fn send(&self, event: E) -> Result<()> {
        let sent = self.waiter.wait(self.sender.send(event))?;
        sent.map_err(|_| error!(QUERY_WAS_CANCELLED, "The client has gone away"))
    }
}

/// Sends what is written as output. Flushing it ends the compressed stream.
struct OutputPipe {
    event_sender: EventSender<Event>,
    compressor: Option<Compressor>,
}

impl OutputPipe {
    fn send(&self, bytes: Vec<u8>) -> Result<()> {
        let bytes = Bytes::from(bytes);
        for piece in bytes.chunks(MAX_PIECE_BYTES) {
            self.event_sender.send(Event::Output(bytes.slice_ref(piece)))?;
        }
        Ok(())
    }
}

impl Write for OutputPipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let ready = match &mut self.compressor {
            Some(compressor) => compressor.push(bytes)?,
            None => bytes.to_vec(),
        };
        self.send(ready)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        let Some(compressor) = self.compressor.take() else { return Ok(()) };
        Ok(self.send(compressor.finish(&[])?)?)
    }
}

/// A result whose header has been sent.
struct OpenResult {
    header: ResultHeader,
    sink: FormatSink<OutputPipe>,
}

/// Turns a statement's result into events.
struct EventSink {
    event_sender: EventSender<Event>,
    delivery: Delivery,
    result: Option<OpenResult>,
    blocks: u64,
}

impl EventSink {
    fn result(&mut self) -> Result<&mut OpenResult> {
        self.result.as_mut().ok_or_else(|| Error::internal("rows came before their header"))
    }

    fn compressor(&self, header: &ResultHeader) -> Result<Option<Compressor>> {
        self.delivery.compression(&header.settings).map(|(codec, level)| Compressor::new(codec, level)).transpose()
    }

    /// Ends the output with an error, as ClickHouse writes one. It goes through the compressor, like the rows.
    fn write_error(&mut self, error: &Error) -> io::Result<()> {
        let Some(result) = self.result.take() else { return Ok(()) };
        let Protocol::Http { exception_tag } = self.delivery.protocol else { return Ok(()) };

        let message = format!("{error}\n");
        let tag = format!("{exception_tag:016x}");
        let text = format!("\r\n__exception__\r\n{tag}\r\n{message}{} {tag}\r\n__exception__\r\n", message.len());

        let mut pipe = result.sink.into_inner();
        pipe.write_all(text.as_bytes())?;
        pipe.flush()
    }

    /// Sends totals or extremes as a whole result of their own, formatted and compressed like the rows.
    fn send_apart(&mut self, block: Block, event: fn(Bytes) -> Event) -> Result<()> {
        let header = self.result()?.header.clone();
        let result_rows = block.rows as u64;

        let mut sink = FormatSink::new(Vec::new());
        sink.start(&header)?;
        sink.block(block)?;
        sink.finish(&Statistics { result_rows, ..Statistics::default() })?;

        let bytes = match self.compressor(&header)? {
            Some(compressor) => compressor.finish(&sink.into_inner())?,
            None => sink.into_inner(),
        };
        self.event_sender.send(event(bytes.into()))
    }
}

impl Sink for EventSink {
    fn start(&mut self, header: &ResultHeader) -> Result<()> {
        self.event_sender.send(Event::Started(header.clone()))?;

        let pipe = OutputPipe { event_sender: self.event_sender.clone(), compressor: self.compressor(header)? };
        let result = self.result.insert(OpenResult { header: header.clone(), sink: FormatSink::new(pipe) });
        result.sink.start(header)
    }

    fn block(&mut self, block: Block) -> Result<()> {
        self.blocks += 1;
        self.result()?.sink.block(block)
    }

    fn totals(&mut self, row: Block) -> Result<()> {
        match self.delivery.protocol {
            Protocol::Grpc { has_inline_totals: false } => self.send_apart(row, Event::Totals),
            _ => self.result()?.sink.totals(row),
        }
    }

    fn extremes(&mut self, rows: Block) -> Result<()> {
        match self.delivery.protocol {
            Protocol::Grpc { has_inline_totals: false } => self.send_apart(rows, Event::Extremes),
            _ => self.result()?.sink.extremes(rows),
        }
    }

    fn finish(&mut self, statistics: &Statistics) -> Result<()> {
        self.result()?.sink.finish(statistics)
    }
}
