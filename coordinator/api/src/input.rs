//! What a client sends beside a statement, read on the statement's own thread.

use std::io::{self, Read};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::stream::BoxStream;
use tally_coordinator::{ExternalTable, QueryHandle};
use tally_formats::{Input, ReceivedBlock};
use tally_types::{Block, Column, Field, Result, Schema, Settings, bail, error};
use tokio::runtime::Handle;

/// How long a client may send nothing, or take nothing, in the middle of a statement.
pub(crate) const IDLE_SECONDS: u64 = 300;

/// The most that a statement may take, not counting an INSERT's data.
pub(crate) const MAX_STATEMENT_BYTES: usize = 4 << 20;

/// The most that the external tables of one statement may take, both as sent and as columns.
pub(crate) const MAX_EXTERNAL_BYTES: usize = 256 << 20;

/// What a statement calls an external table that was given no name.
const UNNAMED_TABLE: &str = "_data";

/// Blocks a statement's thread on its client, waking to see whether the statement was killed.
#[derive(Clone)]
pub(crate) struct Waiter {
    pub runtime: Handle,
    pub handle: QueryHandle,
}

impl Waiter {
    /// Fails if the statement is cancelled meanwhile, or the future takes over [`IDLE_SECONDS`].
    pub fn wait<T>(&self, future: impl Future<Output = T>) -> Result<T> {
        const CHECKS_PER_SECOND: u64 = 5;
        const CHECK_INTERVAL: Duration = Duration::from_millis(1000 / CHECKS_PER_SECOND);

        self.runtime.block_on(async {
            let mut future = std::pin::pin!(future);
            for _ in 0..IDLE_SECONDS * CHECKS_PER_SECOND {
                if let Ok(value) = tokio::time::timeout(CHECK_INTERVAL, &mut future).await {
                    return Ok(value);
                }
                if let Some(reason) = self.handle.cancellation.reason() {
                    return Err(reason.clone());
                }
            }
            bail!(TIMEOUT_EXCEEDED, "The client has been idle for {IDLE_SECONDS} seconds")
        })
    }

    /// The pieces as one stream of bytes.
    pub fn reader(&self, pieces: BoxStream<'static, Result<Bytes>>) -> Input {
        Box::new(StreamReader { pieces: pieces.fuse().boxed(), piece: Bytes::new(), waiter: self.clone() })
    }
}

struct StreamReader {
    pieces: BoxStream<'static, Result<Bytes>>,
    /// What is left of the piece that came last.
    piece: Bytes,
    waiter: Waiter,
}

impl Read for StreamReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.piece.is_empty() {
            let Some(piece) = self.waiter.wait(self.pieces.next())? else { return Ok(0) };
            self.piece = piece?;
        }
        let count = out.len().min(self.piece.len());
        self.piece.copy_to_slice(&mut out[..count]);
        Ok(count)
    }
}

/// The external tables of one statement.
#[derive(Default)]
pub(crate) struct ExternalTables {
    pub tables: Vec<ExternalTable>,
    bytes: usize,
}

impl ExternalTables {
    /// Adds rows to the table of that name. `schema` counts only the first time.
    pub fn add(&mut self, name: &str, schema: Schema, format: &str, data: Input, settings: &Settings) -> Result<()> {
        let name = if name.is_empty() { UNNAMED_TABLE } else { name };
        let format = if format.is_empty() { "TabSeparated" } else { format };

        let position = self.find_or_add(name, schema);
        self.read_rows(position, format, data, settings)
            .map_err(|error| error.context(format!("External table {name}")))
    }

    /// Adds typed rows to the table of that name, whose columns are those of its first block.
    pub fn add_block(&mut self, name: &str, received: ReceivedBlock) -> Result<()> {
        let name = if name.is_empty() { UNNAMED_TABLE } else { name };
        let position = self.find_or_add(name, received.schema.clone());

        let input = received.conform(&self.tables[position].schema, &Settings::default());
        input
            .and_then(|input| self.keep(position, input.block))
            .map_err(|error| error.context(format!("External table {name}")))
    }

    fn find_or_add(&mut self, name: &str, schema: Schema) -> usize {
        if let Some(position) = self.tables.iter().position(|table| table.name == name) {
            return position;
        }

        // Tables with no rows take memory too.
        self.bytes += name.len() + size_of::<ExternalTable>();
        self.bytes += schema.iter().map(|field| field.name.len() + size_of::<Field>()).sum::<usize>();
        self.tables.push(ExternalTable { name: name.into(), schema, blocks: Vec::new() });
        self.tables.len() - 1
    }

    fn read_rows(&mut self, position: usize, format: &str, data: Input, settings: &Settings) -> Result<()> {
        let schema = self.tables[position].schema.clone();
        if schema.is_empty() {
            bail!(BAD_ARGUMENTS, "Its columns are not given");
        }

        let no_expressions =
            |_: &[u8], _: &tally_types::DataType| Err(error!(BAD_ARGUMENTS, "Expected a literal of the column's type"));
        for input in tally_formats::read(format, data, &schema, settings, &no_expressions)? {
            self.keep(position, input?.block)?;
        }
        Ok(())
    }

    fn keep(&mut self, position: usize, block: Block) -> Result<()> {
        self.bytes += block.byte_size() + block.columns.len() * size_of::<Column>();
        if self.bytes > MAX_EXTERNAL_BYTES {
            bail!(TOO_MANY_BYTES, "It is over {} MiB; insert it into a table", MAX_EXTERNAL_BYTES >> 20);
        }

        if !block.is_empty() {
            self.tables[position].blocks.push(block);
        }
        Ok(())
    }
}
