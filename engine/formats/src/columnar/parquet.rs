//! Parquet in. Its index is at its end, so the data is spooled to disk; row groups are then decoded side by side.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use arrow_schema::DataType as ArrowType;
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::reader::{ChunkReader, Length};
use tally_types::{Error, Field, Result, Schema, Settings, error};

use super::from_arrow::{Converter, natural_schema};
use super::guarded;
use super::pages::check_chunk;
use crate::input::Blocks;
use crate::input::names::Names;
use crate::{Input, InputBlock};

const BATCH_ROWS: usize = 1 << 16;
const MAX_THREADS: usize = 8;
/// How far a thread may decode ahead of the reader.
const QUEUED_BATCHES: usize = 4;

pub(super) fn refusal(error: ParquetError) -> Error {
    error!(INCORRECT_DATA, "{error}")
}

/// A file without a name, which threads read by position from `at` on.
#[derive(Clone)]
struct Spool {
    file: Arc<File>,
    length: u64,
    at: u64,
}

impl Spool {
    fn new(mut input: Input) -> Result<Self> {
        let mut file = io::BufWriter::with_capacity(1 << 20, tempfile::tempfile()?);
        let length = io::copy(&mut input, &mut file)?;
        file.flush()?;
        Ok(Spool { file: Arc::new(file.into_parts().0), length, at: 0 })
    }

    fn metadata(&self) -> Result<ArrowReaderMetadata> {
        guarded(|| ArrowReaderMetadata::load(self, ArrowReaderOptions::new()).map_err(refusal))
    }
}

impl Read for Spool {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(out, self.at)?;
        self.at += count as u64;
        Ok(count)
    }
}

impl Length for Spool {
    fn len(&self) -> u64 {
        self.length
    }
}

impl ChunkReader for Spool {
    type T = BufReader<Spool>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        Ok(BufReader::new(Spool { at: start, ..self.clone() }))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        if start.saturating_add(length as u64) > self.length {
            return Err(ParquetError::EOF("a page lies beyond the end of the file".into()));
        }
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, start)?;
        Ok(bytes.into())
    }
}

pub(crate) fn schema(input: Input) -> Result<Schema> {
    natural_schema(Spool::new(input)?.metadata()?.schema())
}

/// Asks for the strings that the file holds as dictionaries to stay so.
fn keeping_dictionaries(metadata: ArrowReaderMetadata) -> ArrowReaderMetadata {
    let chunks = metadata.metadata().row_groups().first().map_or(&[][..], |group| group.columns());
    let field = |field: &arrow_schema::FieldRef| {
        let is_coded = |chunk: &parquet::file::metadata::ColumnChunkMetaData| {
            chunk.dictionary_page_offset().is_some() && chunk.column_path().parts() == [field.name().clone()]
        };
        match field.data_type() {
            ArrowType::Utf8 | ArrowType::LargeUtf8 | ArrowType::Binary if chunks.iter().any(is_coded) => {
                let coded = ArrowType::Dictionary(ArrowType::Int32.into(), field.data_type().clone().into());
                (**field).clone().with_data_type(coded)
            }
            _ => (**field).clone(),
        }
    };

    let schema = arrow_schema::Schema::new(metadata.schema().fields().iter().map(field).collect::<Vec<_>>());
    let options = ArrowReaderOptions::new().with_schema(Arc::new(schema));
    ArrowReaderMetadata::try_new(metadata.metadata().clone(), options).unwrap_or(metadata)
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

        // Check the sizes that the pages state before the library acts on them.
        for (leaf, chunk) in self.metadata.metadata().row_group(group).columns().iter().enumerate() {
            if self.projection.leaf_included(leaf) {
                let column = || format!("Row group {}, column {}", group + 1, chunk.column_path().string());
                check_chunk(&self.spool, chunk).map_err(|error| error.context(column()))?;
            }
        }

        let batches = ParquetRecordBatchReaderBuilder::new_with_metadata(self.spool.clone(), self.metadata.clone())
            .with_projection(self.projection.clone())
            .with_row_groups(vec![group])
            .with_batch_size(BATCH_ROWS);
        for batch in batches.build().map_err(refusal)? {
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

    // Only the columns that have a place in the schema are decoded.
    let metadata = keeping_dictionaries(spool.metadata()?);
    let names: Vec<&String> = metadata.schema().fields().iter().map(|field| field.name()).collect();
    let mut places = Names::new(schema, settings).resolve_all(&names)?;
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
