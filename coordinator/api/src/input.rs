//! What a client sends beside a statement, read on the statement's own thread.

use std::io::{self, Read};
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures::StreamExt;
use futures::stream::BoxStream;
use tally_coordinator::{ExternalTable, QueryHandle};
use tally_formats::Input;
use tally_types::{Result, Schema, Settings, bail, error};
use tokio::runtime::Handle;

/// How long a client may send nothing, or take nothing, in the middle of a statement.
pub(crate) const IDLE_SECONDS: u64 = 300;

/// The most that the external tables of one statement may take, both as sent and as columns.
pub(crate) const MAX_EXTERNAL_BYTES: usize = 256 << 20;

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
        let name = if name.is_empty() { "_data" } else { name };
        let format = if format.is_empty() { "TabSeparated" } else { format };

        let position = self.tables.iter().position(|table| table.name == name).unwrap_or(self.tables.len());
        if position == self.tables.len() {
            self.tables.push(ExternalTable { name: name.into(), schema, blocks: Vec::new() });
        }

        self.read_rows(position, format, data, settings)
            .map_err(|error| error.context(format!("External table {name}")))
    }

    fn read_rows(&mut self, position: usize, format: &str, data: Input, settings: &Settings) -> Result<()> {
        let ExternalTable { schema, blocks, .. } = &mut self.tables[position];
        if schema.is_empty() {
            bail!(BAD_ARGUMENTS, "Its columns are not given");
        }

        let no_expressions =
            |_: &[u8], _: &tally_types::DataType| Err(error!(BAD_ARGUMENTS, "Expected a literal of the column's type"));
        for input in tally_formats::read(format, data, schema, settings, &no_expressions)? {
            let block = input?.block;
            self.bytes += block.byte_size();
            if self.bytes > MAX_EXTERNAL_BYTES {
                bail!(TOO_MANY_BYTES, "It is over {} MiB; insert it into a table", MAX_EXTERNAL_BYTES >> 20);
            }
            blocks.push(block);
        }
        Ok(())
    }
}
