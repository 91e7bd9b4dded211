//! One statement on its thread: it reads the client's blocks, and turns the result into packets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tally_coordinator::{BlockSource, Coordinator, ResultHeader, Session, Sink, Statistics};
use tally_formats::{BlockEncoding, InputBlock};
use tally_sql::ast::{ColumnDecl, DefaultKind};
use tally_types::{Block, Field, Result, Schema, Settings};
use tokio::sync::mpsc;

use super::incoming::{DataReader, unexpected_packet};
use super::protocol::{client, revision, server};
use super::query::{Kind, Query};
use super::replies;
use crate::input::ExternalTables;
use crate::job::EventSender;

/// What a statement's thread tells its connection.
pub(super) enum Event {
    /// The thread will read no more, so the connection may listen for a Cancel.
    Running(Kind),
    /// Whole packets, between which the connection may put its own.
    Packets(Vec<u8>),
}

/// How a statement ended.
pub(super) struct Ending {
    /// The packets that complete its result, or why it failed.
    pub outcome: Result<Vec<u8>>,
    /// The client has not ended its data, and may send more before it hears of the failure.
    pub is_data_open: bool,
}

/// The thread's two ways to its client.
#[derive(Clone)]
pub(super) struct Client {
    reader: DataReader,
    events: EventSender<Event>,
    is_data_open: Arc<AtomicBool>,
}

impl Client {
    pub fn new(reader: DataReader, sender: mpsc::Sender<Event>) -> Self {
        let events = EventSender { sender, waiter: reader.waiter.clone() };
        Client { reader, events, is_data_open: Arc::default() }
    }

    /// Runs a statement whose Query packet has been read.
    pub fn run(self, coordinator: &Coordinator, session: &mut Session, query: Query) -> Ending {
        let outcome = tally_exec::contain_panic(|| self.execute(coordinator, session, query));
        Ending { outcome, is_data_open: self.is_data_open.load(Relaxed) }
    }

    fn execute(&self, coordinator: &Coordinator, session: &mut Session, mut query: Query) -> Result<Vec<u8>> {
        let external = self.read_external_tables()?;

        query.drop_outfile();
        let kind = query.kind();
        let mut request = query.into_request(kind)?;
        request.external_tables = external.tables;
        request.handle = self.reader.waiter.handle.clone();
        if kind == Kind::TypedInsert {
            request.blocks = Some(Box::new(self.clone()));
        } else {
            self.events.send(Event::Running(kind))?;
        }

        let encoding = self.reader.encoding;
        let mut sink = PacketSink { events: &self.events, encoding, schema: Schema::new(), blocks: 0, end: Vec::new() };
        coordinator.execute(session, request, &mut sink)?;
        if kind == Kind::TypedInsert { replies::insert_receipt(encoding) } else { Ok(sink.end) }
    }

    /// They follow every Query, an INSERT's too, and end with a block of no columns.
    fn read_external_tables(&self) -> Result<ExternalTables> {
        self.is_data_open.store(true, Relaxed);

        let mut external = ExternalTables::default();
        loop {
            let packet = self.reader.next_packet()?;
            if packet.is_end() {
                self.is_data_open.store(false, Relaxed);
                return Ok(external);
            }
            // A query could only reach a scalar through a function that we lack.
            if !packet.is_scalar {
                external.add_block(&packet.table, packet.block)?;
            }
        }
    }
}

impl BlockSource for Client {
    fn start(&mut self, fields: &[Field], columns: &[ColumnDecl]) -> Result<()> {
        let encoding = self.reader.encoding;
        let has_defaults = columns.iter().any(|column| matches!(column.default, Some((DefaultKind::Default, _))));

        let mut packets = Vec::new();
        if has_defaults && encoding.revision >= revision::TABLE_COLUMNS {
            packets = replies::table_columns(columns)?;
        }
        packets.extend(replies::block(server::DATA, encoding, fields, &Block::empty(fields))?);

        self.is_data_open.store(true, Relaxed);
        self.events.send(Event::Packets(packets))
    }

    fn next_block(&mut self, fields: &[Field], settings: &Settings) -> Result<Option<InputBlock>> {
        loop {
            let packet = self.reader.next_packet()?;
            if packet.is_scalar {
                return Err(unexpected_packet(client::SCALAR, "Data"));
            }
            if packet.is_end() {
                self.is_data_open.store(false, Relaxed);
                return Ok(None);
            }

            let input = packet.block.conform(fields, settings)?;
            self.events.send(Event::Packets(replies::insert_receipt(self.reader.encoding)?))?;
            if !input.block.is_empty() {
                return Ok(Some(input));
            }
        }
    }
}

/// Turns a result into packets.
struct PacketSink<'a> {
    events: &'a EventSender<Event>,
    encoding: BlockEncoding,
    schema: Schema,
    blocks: u64,
    /// The packets that follow the rows. They go out with the statement's end, in one write.
    end: Vec<u8>,
}

impl PacketSink<'_> {
    fn send(&self, packet: u8, block: &Block) -> Result<()> {
        self.events.send(Event::Packets(replies::block(packet, self.encoding, &self.schema, block)?))
    }
}

impl Sink for PacketSink<'_> {
    fn start(&mut self, header: &ResultHeader) -> Result<()> {
        self.schema = header.schema.clone();
        self.send(server::DATA, &Block::empty(&self.schema))
    }

    fn block(&mut self, block: Block) -> Result<()> {
        self.blocks += 1;
        self.send(server::DATA, &block)
    }

    fn totals(&mut self, row: Block) -> Result<()> {
        self.send(server::TOTALS, &row)
    }

    fn extremes(&mut self, rows: Block) -> Result<()> {
        self.send(server::EXTREMES, &rows)
    }

    fn finish(&mut self, statistics: &Statistics) -> Result<()> {
        self.end = replies::profile_info(statistics, self.blocks);
        self.end.extend(replies::block(server::DATA, self.encoding, &[], &Block::empty(&[]))?);
        Ok(())
    }
}
