//! Arrow and ArrowStream in. A file is a stream between a magic word and an index, so one reader takes both.

use std::io::{BufRead, BufReader, Read};

use arrow_array::RecordBatch;
use arrow_ipc::reader::StreamDecoder;
use arrow_schema::SchemaRef;
use tally_types::{Error, Field, Result, Schema, Settings, bail, error};

use super::from_arrow::{Converter, natural_schema};
use super::guarded;
use crate::Input;
use crate::input::Blocks;
use crate::input::names::Names;
use crate::input::source::MAX_BLOCK_BYTES;

const CONTINUATION: [u8; 4] = [0xff; 4];

/// Cuts the stream into messages, whose sizes it checks before the decoder sees them.
struct Messages {
    input: BufReader<Input>,
    decoder: StreamDecoder,
    /// A stream may stop without its end mark, but a file that does has been cut.
    is_file: bool,
    /// What the decoder has yet to take of the last message.
    unread: arrow_buffer::Buffer,
    ended: bool,
}

fn within_limit(size: i64) -> Result<usize> {
    usize::try_from(size).ok().filter(|size| *size <= MAX_BLOCK_BYTES).ok_or_else(|| {
        error!(TOO_LARGE_ARRAY_SIZE, "An Arrow batch is over {} MiB, or the data is not Arrow", MAX_BLOCK_BYTES >> 20)
    })
}

fn malformed(cause: impl std::fmt::Display) -> Error {
    error!(INCORRECT_DATA, "The Arrow data is malformed: {cause}")
}

/// Checks what a batch will take once it is decompressed.
fn check_batch(batch: arrow_ipc::RecordBatch, body: &[u8]) -> Result<()> {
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
    within_limit(total_bytes)?;
    Ok(())
}

impl Messages {
    /// Reads as far as the schema, which empty data does not have.
    fn open(input: Input) -> Result<(Self, Option<SchemaRef>)> {
        let mut messages = Messages {
            input: BufReader::new(input),
            decoder: StreamDecoder::new(),
            is_file: false,
            unread: Default::default(),
            ended: false,
        };

        // A file starts with a magic word, padded with zeros. In a stream these bytes belong to the first message.
        let mut start = Vec::new();
        (&mut messages.input).take(6).read_to_end(&mut start)?;
        messages.is_file = start == b"ARROW1";
        if !messages.is_file {
            messages.input = BufReader::new(Box::new(std::io::Cursor::new(start).chain(messages.input)));
        }
        while messages.is_file && messages.input.fill_buf()?.first() == Some(&0) {
            messages.input.consume(1);
        }

        // The first message is the schema, which the decoder must see too.
        let Some(first) = messages.frame()? else { return Ok((messages, None)) };
        let schema = arrow_ipc::root_as_message(&first[8..]).map_err(malformed)?.header_as_schema();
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
        if !self.is_file && self.input.fill_buf()?.is_empty() {
            return Ok(None);
        }

        // A message starts with a mark and the length of its metadata.
        let mut frame = Vec::new();
        self.append(8, &mut frame)?;
        let Some((&CONTINUATION, &[a, b, c, d])) = frame.split_first_chunk() else {
            return Err(malformed("a message lacks its mark"));
        };
        let length = within_limit(i32::from_le_bytes([a, b, c, d]).into())?;

        // A length of zero ends the stream. Only a file has anything after that: its index.
        if length == 0 {
            if self.is_file {
                std::io::copy(&mut self.input, &mut std::io::sink())?;
                self.is_file = false;
            }
            return if self.input.fill_buf()?.is_empty() { Ok(None) } else { Err(malformed("data follows its end")) };
        }

        // The metadata gives the length of the body.
        self.append(length, &mut frame)?;
        let body_length = within_limit(arrow_ipc::root_as_message(&frame[8..]).map_err(malformed)?.bodyLength())?;
        self.append(body_length, &mut frame)?;

        let message = arrow_ipc::root_as_message(&frame[8..8 + length]).map_err(malformed)?;
        let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
        if let Some(batch) = batch {
            check_batch(batch, &frame[8 + length..])?;
        }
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

pub(crate) fn schema(input: Input) -> Result<Schema> {
    guarded(|| {
        let (_, schema) = Messages::open(input)?;
        let schema = schema.ok_or_else(|| malformed("it is empty"))?;
        natural_schema(&schema)
    })
}

pub(crate) fn read(input: Input, schema: &[Field], settings: &Settings) -> Result<Blocks<'static>> {
    let (mut messages, given) = guarded(|| Messages::open(input))?;
    let names: Vec<&String> = given.iter().flat_map(|given| given.fields()).map(|field| field.name()).collect();
    let mut converter = Converter::new(schema, Names::new(schema, settings).resolve_all(&names)?, settings);
    let mut next = move || messages.next()?.map(|batch| converter.convert(&batch)).transpose();
    Ok(Box::new(std::iter::from_fn(move || guarded(&mut next).transpose())))
}
