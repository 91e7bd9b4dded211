//! A client that has logged in: its packets between statements, and the watch over a running one.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tally_coordinator::{Coordinator, QueryHandle, Request, Rows, Session};
use tally_exec::Counts;
use tally_formats::BlockEncoding;
use tally_types::{Code, Error, Result, Value, bail, error, quote_name};
use tokio::runtime::Handle;
use tokio::sync::{Mutex, mpsc};
use tokio::time::{MissedTickBehavior, interval_at, timeout};
use tokio_util::sync::CancellationToken;

use super::incoming::{DataReader, Incoming, unexpected_packet};
use super::outgoing::{CLOSE_TIME, Outgoing};
use super::protocol::{client, server};
use super::query::{Kind, Query};
use super::replies;
use super::statement::{Client, Event};
use crate::Service;
use crate::input::{IDLE_SECONDS, Waiter};
use crate::job::{CancelOnDrop, QUEUED_EVENTS, spawn_thread};

/// How long a connection may go without a statement or a ping.
const IDLE_CONNECTION_TIME: Duration = Duration::from_secs(3600);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);
const MAX_STATUS_TABLES: u64 = 1000;

pub(super) struct Connection {
    service: Arc<Service>,
    revision: u64,
    /// Shared with the thread of the running statement. The two take turns, and never wait for the lock.
    incoming: Arc<Mutex<Incoming>>,
    outgoing: Outgoing,
    /// The encoding of the blocks that the client may still send for a statement that has failed.
    abandoned_data: Option<BlockEncoding>,
}

/// What the connection knows of its running statement.
struct Watch {
    handle: QueryHandle,
    /// Known once the statement's thread has stopped reading. A typed INSERT reads to its end.
    kind: Option<Kind>,
    is_cancelled_by_client: bool,
    reported: Counts,
    reported_at: Instant,
}

impl Watch {
    /// A Progress packet, which gives only what is new.
    fn progress(&mut self, revision: u64) -> Vec<u8> {
        let counts = self.handle.progress.counts();
        let packet = replies::progress(revision, &counts.since(&self.reported), self.reported_at.elapsed());
        self.reported = counts;
        self.reported_at = Instant::now();
        packet
    }

    /// The last packets of the statement.
    fn end(&mut self, outcome: Result<Vec<u8>>, revision: u64) -> Vec<u8> {
        match outcome {
            Ok(result_end) => {
                // Older clients take Progress after an INSERT's blocks for a fault.
                let mut packets = if self.kind.is_some() { self.progress(revision) } else { Vec::new() };
                packets.extend(result_end);
                packets.push(server::END_OF_STREAM);
                packets
            }
            // Clients cancel to say that they have enough rows. But a write that was stopped must not pass for done.
            Err(error)
                if error.code == Code::QUERY_WAS_CANCELLED
                    && self.is_cancelled_by_client
                    && self.kind == Some(Kind::Select) =>
            {
                vec![server::END_OF_STREAM]
            }
            Err(error) => replies::exception(&error),
        }
    }
}

/// Bounds the time that the rest of a packet may take.
async fn in_time<T>(read: impl Future<Output = Result<T>>) -> Result<T> {
    let too_slow = |_| error!(TIMEOUT_EXCEEDED, "A packet has taken over {IDLE_SECONDS} seconds");
    timeout(Duration::from_secs(IDLE_SECONDS), read).await.map_err(too_slow)?
}

impl Connection {
    pub fn new(service: Arc<Service>, revision: u64, incoming: Incoming, outgoing: Outgoing) -> Self {
        Connection { service, revision, incoming: Arc::new(incoming.into()), outgoing, abandoned_data: None }
    }

    /// Serves the client until it leaves or breaks the protocol. `shutdown` ends it between two statements.
    pub async fn run(mut self, session: Session, shutdown: &CancellationToken) {
        let Err(error) = self.serve_packets(session, shutdown).await else {
            return self.outgoing.close_after(&[]).await;
        };
        self.outgoing.close_with(&error).await;

        // A client that is still sending would see a broken connection instead of the message.
        _ = timeout(CLOSE_TIME, async { self.incoming.lock().await.discard().await }).await;
    }

    async fn serve_packets(&mut self, mut session: Session, shutdown: &CancellationToken) -> Result<()> {
        loop {
            let next = timeout(IDLE_CONNECTION_TIME, async { self.incoming.lock().await.begin_packet().await });
            let Some(Ok(Ok(packet))) = shutdown.run_until_cancelled(next).await else { return Ok(()) };

            match packet {
                client::QUERY => session = self.run_statement(session).await?,
                client::PING => self.outgoing.send(&[server::PONG]).await?,
                client::TABLES_STATUS => session = self.report_tables(session).await?,
                // It was sent before the client heard that its statement had ended.
                client::CANCEL => {}
                client::DATA if let Some(encoding) = self.abandoned_data => self.skip_data(encoding).await?,
                other => return Err(unexpected_packet(other, "Query or Ping")),
            }
        }
    }

    fn reader(&self, encoding: BlockEncoding, handle: &QueryHandle) -> DataReader {
        let waiter = Waiter { runtime: Handle::current(), handle: handle.clone() };
        DataReader { incoming: self.incoming.clone(), waiter, encoding }
    }

    /// Lends the session to a statement. An error here is one that the connection does not survive.
    async fn run_statement(&mut self, mut session: Session) -> Result<Session> {
        let coordinator = self.service.coordinator.clone();
        let mut memory = coordinator.options().memory.reserve();
        let query = in_time(Query::read(&mut *self.incoming.lock().await, self.revision, &mut memory)).await?;
        let encoding = query.encoding;

        let handle = QueryHandle::default();
        let _cancel_on_drop = CancelOnDrop(handle.clone());
        let (sender, events) = mpsc::channel(QUEUED_EVENTS);
        let client = Client::new(self.reader(encoding, &handle), sender);
        let thread = spawn_thread(move || (client.run(&coordinator, &mut session, query), session))?;

        let mut watch = Watch {
            handle,
            kind: None,
            is_cancelled_by_client: false,
            reported: Counts::default(),
            reported_at: Instant::now(),
        };
        self.relay(events, &mut watch).await?;
        let (ending, session) = thread.await.map_err(Error::internal)?;

        if self.incoming.lock().await.is_inside_packet {
            return Err(ending.outcome.err().unwrap_or_else(|| Error::internal("a packet was left half read")));
        }
        self.abandoned_data = ending.is_data_open.then_some(encoding);
        self.outgoing.send(&watch.end(ending.outcome, self.revision)).await?;
        Ok(session)
    }

    /// Sends the statement's packets and its progress, and passes a Cancel on, until its thread ends.
    async fn relay(&mut self, mut events: mpsc::Receiver<Event>, watch: &mut Watch) -> Result<()> {
        let mut ticks = interval_at((Instant::now() + PROGRESS_INTERVAL).into(), PROGRESS_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut is_listening = false;

        loop {
            let incoming = &self.incoming;
            tokio::select! {
                event = events.recv() => match event {
                    Some(Event::Packets(packets)) => self.outgoing.send(&packets).await?,
                    Some(Event::Running(kind)) => {
                        watch.kind = Some(kind);
                        is_listening = true;
                    }
                    None => return Ok(()),
                },
                is_cancel = async { incoming.lock().await.take_cancel().await }, if is_listening => {
                    is_listening = false;
                    if is_cancel? {
                        watch.is_cancelled_by_client = true;
                        watch.handle.cancellation.cancel();
                    }
                }
                // It goes even with nothing new, so that the client's time limit on a read does not run out.
                _ = ticks.tick(), if watch.kind.is_some() => self.outgoing.send(&watch.progress(self.revision)).await?,
            }
        }
    }

    /// Drops a block of a statement that has already failed.
    async fn skip_data(&mut self, encoding: BlockEncoding) -> Result<()> {
        let reader = self.reader(encoding, &QueryHandle::default());
        let is_end = spawn_thread(move || reader.rest_of_packet().map(|packet| packet.is_end()))?;
        if is_end.await.map_err(Error::internal)?? {
            self.abandoned_data = None;
        }
        Ok(())
    }

    /// Answers which of some tables exist, as a ClickHouse server asks before it reads from another.
    async fn report_tables(&mut self, mut session: Session) -> Result<Session> {
        let tables = in_time(read_table_names(&mut *self.incoming.lock().await)).await?;

        let coordinator = self.service.coordinator.clone();
        let thread = spawn_thread(move || (existing_tables(&coordinator, &mut session, tables), session))?;
        let (existing, session) = thread.await.map_err(Error::internal)?;

        let packet = match existing {
            Ok(tables) => replies::tables_status(&tables),
            Err(error) => replies::exception(&error),
        };
        self.outgoing.send(&packet).await?;
        Ok(session)
    }
}

/// The databases and the names in a TablesStatusRequest.
async fn read_table_names(incoming: &mut Incoming) -> Result<Vec<(String, String)>> {
    let count = incoming.varint().await?;
    if count > MAX_STATUS_TABLES {
        bail!(TOO_LARGE_ARRAY_SIZE, "One request may ask for the status of at most {MAX_STATUS_TABLES} tables");
    }

    let mut tables = Vec::new();
    for _ in 0..count {
        tables.push((incoming.field().await?, incoming.field().await?));
    }
    incoming.end_packet();
    Ok(tables)
}

fn existing_tables(
    coordinator: &Coordinator,
    session: &mut Session,
    tables: Vec<(String, String)>,
) -> Result<Vec<(String, String)>> {
    let mut existing = Vec::new();
    for (database, table) in tables {
        let place = if database.is_empty() { session.database() } else { &database };
        let request = Request::new(format!("EXISTS TABLE {}.{}", quote_name(place), quote_name(&table)));

        let mut rows = Rows::default();
        coordinator.execute(session, request, &mut rows)?;
        if rows.blocks.iter().any(|block| block.row(0) == [Value::from(true)]) {
            existing.push((database, table));
        }
    }
    Ok(existing)
}
