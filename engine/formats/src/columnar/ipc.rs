//! Arrow and ArrowStream in. Either name takes both a file and a stream, which their first bytes tell apart.

use std::io::{BufRead, BufReader, Read};

use arrow_array::RecordBatch;
use arrow_ipc::reader::StreamDecoder;
use arrow_schema::SchemaRef;
use tally_types::{Error, Field, Result, Schema, Settings, bail, error};

use super::from_arrow::{Converter, natural_schema};
use super::guarded;
use super::ipc_file::{ArrowFile, MAGIC};
use crate::Input;
use crate::input::Blocks;
use crate::input::decode::peek;
use crate::input::names::Names;
use crate::input::source::MAX_BLOCK_BYTES;

const CONTINUATION: [u8; 4] = [0xff; 4];

/// Cuts the stream into messages, whose sizes it checks before the decoder sees them.
struct Messages {
    input: BufReader<Input>,
    decoder: StreamDecoder,
    /// What the decoder has yet to take of the last message.
    unread: arrow_buffer::Buffer,
    ended: bool,
}

pub(super) fn within_limit(size: i64) -> Result<usize> {
    usize::try_from(size).ok().filter(|size| *size <= MAX_BLOCK_BYTES).ok_or_else(|| {
        error!(TOO_LARGE_ARRAY_SIZE, "An Arrow batch is over {} MiB, or the data is not Arrow", MAX_BLOCK_BYTES >> 20)
    })
}

pub(super) fn malformed(cause: impl std::fmt::Display) -> Error {
    error!(INCORRECT_DATA, "The Arrow data is malformed: {cause}")
}

/// The metadata that follows a frame's mark and length. Writers from before 2019 leave out the mark.
pub(super) fn message(frame: &[u8]) -> Result<arrow_ipc::Message<'_>> {
    let metadata = frame.strip_prefix(&CONTINUATION).unwrap_or(frame).get(4..).unwrap_or_default();
    arrow_ipc::root_as_message(metadata).map_err(malformed)
}

/// Checks what the batch in a frame will take once it is decompressed, and gives that size.
pub(super) fn check_frame(frame: &[u8], body_start: usize) -> Result<usize> {
    let (metadata, body) = frame.split_at(body_start);
    let message = message(metadata)?;
    let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let Some(batch) = batch else { return Ok(0) };

    within_limit(batch.length())?;
    for node in batch.nodes().into_iter().flatten() {
        within_limit(node.length())?;
    }

    // A compressed buffer starts with the size of its contents.
    let size = |buffer: &arrow_ipc::Buffer| {
        let stated =
            body.get(usize::try_from(buffer.offset()).ok()?..)?.first_chunk().filter(|_| buffer.length() > 0)?;
        batch.compression().map(|_| i64::from_le_bytes(*stated).max(0))
    };
    let total_bytes = batch.buffers().into_iter().flatten().filter_map(size).fold(0, i64::saturating_add);
    Ok(within_limit(total_bytes)?.max(body.len()))
}

impl Messages {
    /// Reads as far as the schema, which empty data does not have.
    fn open(input: Input) -> Result<(Self, Option<SchemaRef>)> {
        let mut messages = Messages {
            input: BufReader::new(input),
            decoder: StreamDecoder::new(),
            unread: Default::default(),
            ended: false,
        };

        // The first message is the schema, which the decoder must see too.
        let Some(first) = messages.frame()? else { return Ok((messages, None)) };
        let schema = message(&first)?.header_as_schema();
        let schema =
            arrow_ipc::convert::try_fb_to_schema(schema.ok_or_else(|| malformed("it starts with no schema"))?)?;
        messages.unread = first.into();
        Ok((messages, Some(schema.into())))
    }

    fn append(&mut self, bytes: usize, out: &mut Vec<u8>) -> Result<()> {
        if (&mut self.input).take(bytes as u64).read_to_end(out)? < bytes {
            bail!(CANNOT_READ_ALL_DATA, "The Arrow data is cut short");
        }
        Ok(())
    }

    /// The next message, with its length and its body.
    fn frame(&mut self) -> Result<Option<Vec<u8>>> {
        // A stream may stop without its end mark.
        if self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }

        // A message starts with a mark and the length of its metadata.
        let mut frame = Vec::new();
        self.append(8, &mut frame)?;
        let Some((&CONTINUATION, &[a, b, c, d])) = frame.split_first_chunk() else {
            return Err(malformed("a message lacks its mark"));
        };
        let length = within_limit(i32::from_le_bytes([a, b, c, d]).into())?;

        // A length of zero ends the stream.
        if length == 0 {
            return if self.input.fill_buf()?.is_empty() { Ok(None) } else { Err(malformed("data follows its end")) };
        }

        // The metadata gives the length of the body.
        self.append(length, &mut frame)?;
        let body_length = within_limit(message(&frame)?.bodyLength())?;
        self.append(body_length, &mut frame)?;

        check_frame(&frame, 8 + length)?;
        Ok(Some(frame))
    }

    fn next(&mut self) -> Result<Option<RecordBatch>> {
        while !self.unread.is_empty() || !self.ended {
            if self.unread.is_empty() {
                let frame = self.frame()?;
                self.ended = frame.is_none();
                // The decoder finishes a message with no body only when it sees the bytes after it.
                self.unread = frame.unwrap_or_else(|| [CONTINUATION, [0; 4]].concat()).into();
            }
            if let Some(batch) = self.decoder.decode(&mut self.unread)? {
                return Ok(Some(batch));
            }
        }
        Ok(None)
    }
}

type Batches = Box<dyn FnMut() -> Result<Option<RecordBatch>>>;

/// The batches of a file or of a stream, whichever the data is, and its schema, which empty data does not have.
fn open(input: Input) -> Result<(Batches, Option<SchemaRef>)> {
    let (start, input) = peek(input)?;
    if start.starts_with(MAGIC) {
        let (mut file, schema) = ArrowFile::open(input)?;
        return Ok((Box::new(move || file.next()), Some(schema)));
    }
    let (mut messages, schema) = Messages::open(input)?;
    Ok((Box::new(move || messages.next()), schema))
}

pub(crate) fn schema(input: Input) -> Result<Schema> {
    guarded(|| {
        let (_, schema) = open(input)?;
        let schema = schema.ok_or_else(|| malformed("it is empty"))?;
        natural_schema(&schema)
    })
}

pub(crate) fn read(input: Input, schema: &[Field], settings: &Settings) -> Result<Blocks<'static>> {
    let (mut next_batch, given) = guarded(|| open(input))?;
    let names: Vec<&String> = given.iter().flat_map(|given| given.fields()).map(|field| field.name()).collect();
    let mut converter = Converter::new(schema, Names::new(schema, settings).resolve_all(&names)?, settings);
    let mut next = move || next_batch()?.map(|batch| converter.convert(&batch)).transpose();
    Ok(Box::new(std::iter::from_fn(move || guarded(&mut next).transpose())))
}
