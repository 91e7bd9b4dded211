//! Parquet in. Its index is at its end, so the data is spooled to disk; row groups are then decoded side by side.

use std::io::BufReader;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReader, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use tally_types::{DataType, Error, Field, Result, Schema, Settings, error};

use super::from_arrow::{Converter, natural_schema};
use super::pages::check_chunk;
use super::{footer, guarded};
use crate::input::Blocks;
use crate::input::names::Names;
use crate::input::spool::Spool;
use crate::{Input, InputBlock};

const BATCH_ROWS: usize = 1 << 16;
const MAX_THREADS: usize = 8;
/// How far a thread may decode ahead of the reader.
const QUEUED_BATCHES: usize = 4;

pub(super) fn refusal(error: ParquetError) -> Error {
    error!(INCORRECT_DATA, "{error}")
}

impl Length for Spool {
    fn len(&self) -> u64 {
        self.length
    }
}

impl ChunkReader for Spool {
    type T = BufReader<Spool>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        Ok(BufReader::new(self.starting_at(start)))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        Ok(self.bytes(start, length)?.into())
    }
}

pub(crate) fn schema(input: Input) -> Result<Schema> {
    natural_schema(footer::load(&Spool::new(input)?, &|_| true)?.schema())
}

/// The batches of one row group.
pub(super) fn batches(
    spool: &Spool,
    metadata: &ArrowReaderMetadata,
    projection: &ProjectionMask,
    group: usize,
) -> Result<ParquetRecordBatchReader> {
    // Check the sizes that the pages state before the library acts on them.
    for (leaf, chunk) in metadata.metadata().row_group(group).columns().iter().enumerate() {
        if projection.leaf_included(leaf) {
            let column = || format!("Row group {}, column {}", group + 1, chunk.column_path().string());
            check_chunk(spool, chunk).map_err(|error| error.context(column()))?;
        }
    }

    ParquetRecordBatchReaderBuilder::new_with_metadata(spool.clone(), metadata.clone())
        .with_projection(projection.clone())
        .with_row_groups(vec![group])
        .with_batch_size(BATCH_ROWS)
        .build()
        .map_err(refusal)
}

/// A block, or `None` at the end of a row group.
type Decoded = Result<Option<InputBlock>>;

#[derive(Clone)]
struct Decoder {
    spool: Spool,
    metadata: ArrowReaderMetadata,
    projection: ProjectionMask,
    converter: Converter,
}

impl Decoder {
    /// Sends the blocks of one row group, and then the mark of its end.
    fn decode(&mut self, group: usize, out: &SyncSender<Decoded>) -> Result<()> {
        let send = |decoded| out.send(Ok(decoded)).map_err(|_| error!(ABORTED, "The reader has stopped"));

        for batch in batches(&self.spool, &self.metadata, &self.projection, group)? {
            send(Some(self.converter.convert(&batch?)?))?;
        }
        send(None)
    }
}

/// The blocks come in the file's order, so that a retried insert repeats itself.
pub(crate) fn read(input: Input, schema: &[Field], settings: &Settings) -> Result<Blocks<'static>> {
    let spool = Spool::new(input)?;
    if spool.length == 0 {
        return Ok(Box::new(std::iter::empty()));
    }

    let known = Names::new(schema, settings);
    let wants_nanoseconds = |name: &str| {
        known.find(name.as_bytes()).is_some_and(|place| match schema[place].data_type.base() {
            DataType::DateTime64(scale, _) => *scale > 6,
            other => !other.is_date_or_time(),
        })
    };
    let metadata = footer::load(&spool, &wants_nanoseconds)?;

    // Only the columns that have a place in the schema are decoded.
    let names: Vec<&String> = metadata.schema().fields().iter().map(|field| field.name()).collect();
    let mut places = known.resolve_all(&names)?;
    let projection =
        ProjectionMask::roots(metadata.parquet_schema(), (0..places.len()).filter(|&at| places[at].is_some()));
    places.retain(Option::is_some);

    // The threads take the row groups in turn, each with a queue of its own.
    let groups = metadata.metadata().num_row_groups();
    let threads = settings.threads().min(MAX_THREADS).min(groups);
    let decoder = Decoder { spool, metadata, projection, converter: Converter::new(schema, places, settings) };
    let start = |first: usize| -> Result<Receiver<Decoded>> {
        let mut decoder = decoder.clone();
        let (out, decoded) = sync_channel(QUEUED_BATCHES);
        std::thread::Builder::new().name("parquet".into()).spawn(move || {
            let decode_groups = || {
                for group in (first..groups).step_by(threads) {
                    decoder.decode(group, &out)?;
                }
                Ok(())
            };
            if let Err(error) = guarded(decode_groups) {
                _ = out.send(Err(error));
            }
        })?;
        Ok(decoded)
    };
    let queues = (0..threads).map(start).collect::<Result<Vec<_>>>()?;

    // Reading the queues in the same turns restores the file's order.
    let mut group = 0;
    Ok(Box::new(std::iter::from_fn(move || {
        while group < groups {
            match queues[group % threads].recv().unwrap_or_else(|_| Err(Error::internal("a decoder has stopped"))) {
                Ok(None) => group += 1,
                decoded => return decoded.transpose(),
            }
        }
        None
    })))
}
