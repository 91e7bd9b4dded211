//! A window on the input, decompressed and in UTF-8, that grows until it holds a whole record.

use std::io::{self, Cursor, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tally_types::{Result, Settings, bail, error};

use super::Input;
use crate::Codec;

const READ_BYTES: usize = 256 << 10;

/// The most that one row of text may take.
const MAX_RECORD_BYTES: usize = 256 << 20;

/// The most that one block of a binary format may take, decompressed.
pub(crate) const MAX_BLOCK_BYTES: usize = 1 << 30;

pub(crate) struct Source {
    input: Input,
    buffer: Vec<u8>,
    start: usize,
    ended: bool,
    /// The line ends that have left the buffer.
    dropped_lines: usize,
}

impl Source {
    fn new(input: Input) -> Self {
        Source { input, buffer: Vec::new(), start: 0, ended: false, dropped_lines: 0 }
    }

    /// For text in any encoding, compressed or not. The window starts full.
    pub fn text(input: Input, settings: &Settings) -> Result<Self> {
        let mut source = Source::new(in_utf8(decompressed(input)?, &settings.input_format_encoding)?);
        source.fill()?;
        // A tool that adds a byte-order mark may not have looked for one.
        while source.window().starts_with("\u{feff}".as_bytes()) {
            source.consume(3);
        }
        Ok(source)
    }

    /// The bytes that have been read and not yet consumed.
    #[inline]
    pub fn window(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    /// Whether the window holds all that is left.
    #[inline]
    pub fn ended(&self) -> bool {
        self.ended
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        self.start += bytes;
    }

    /// The number of the line on which the window starts.
    pub fn line(&self) -> usize {
        self.dropped_lines + memchr::memchr_iter(b'\n', &self.buffer[..self.start]).count() + 1
    }

    /// Doubles the window, so that scanning a long record again and again stays linear. False at the end.
    pub fn fill(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }

        // Drop what has been consumed, keeping count of its lines.
        self.dropped_lines = self.line() - 1;
        self.buffer.drain(..self.start);
        self.start = 0;
        if self.buffer.len() >= MAX_RECORD_BYTES {
            let line = self.line();
            let mebibytes = MAX_RECORD_BYTES >> 20;
            bail!(TOO_LARGE_STRING_SIZE, "Line {line}: the row is over {mebibytes} MiB long, or has an open quote");
        }

        let wanted = self.buffer.len().max(READ_BYTES);
        self.buffer.reserve(wanted);
        self.ended = (&mut self.input).take(wanted as u64).read_to_end(&mut self.buffer)? < wanted;
        Ok(true)
    }

    /// Skips bytes while `skipped` holds, and gives the next without consuming it.
    pub fn peek_past(&mut self, skipped: impl Fn(u8) -> bool) -> Result<Option<u8>> {
        loop {
            self.start += self.window().iter().take_while(|&&byte| skipped(byte)).count();
            if !self.window().is_empty() || !self.fill()? {
                return Ok(self.window().first().copied());
            }
        }
    }
}

/// The first bytes of a stream, and the stream with them still in it.
fn peek(mut input: Input) -> Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    (&mut input).take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Decompresses a stream that starts as a compressed one does.
pub(crate) fn decompressed(input: Input) -> Result<Input> {
    let (start, input) = peek(input)?;
    match Codec::detect(&start)? {
        Some(codec) => codec.decompress(input),
        None => Ok(input),
    }
}

/// The stream as UTF-8. A byte-order mark decides its encoding, then `label`, then the look of its first bytes.
pub(super) fn in_utf8(input: Input, label: &str) -> Result<Input> {
    if label.eq_ignore_ascii_case("binary") {
        return Ok(input);
    }

    let (start, input) = peek(input)?;
    let encoding = match start.as_slice() {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!(INCORRECT_DATA, "The data is in UTF-32: save it as UTF-8")
        }
        _ if let Some((marked, _)) = Encoding::for_bom(&start) => marked,
        _ if !label.is_empty() => Encoding::for_label(label.as_bytes()).ok_or_else(|| {
            error!(BAD_ARGUMENTS, "Unknown input_format_encoding '{label}'; use a name such as 'windows-1252'")
        })?,
        [1..=127, 0, 1..=127, 0, 1..=127, 0, ..] => UTF_16LE,
        [0, 1..=127, 0, 1..=127, 0, 1..=127, ..] => UTF_16BE,
        _ => UTF_8,
    };

    if encoding == UTF_8 {
        return Ok(input);
    }
    let decoder = Some(encoding.new_decoder_with_bom_removal());
    Ok(Box::new(Transcoder { input, decoder, decoded: Cursor::default() }))
}

struct Transcoder {
    input: Input,
    /// Gone once the input has ended.
    decoder: Option<encoding_rs::Decoder>,
    decoded: Cursor<Vec<u8>>,
}

impl Read for Transcoder {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.decoded.position() == self.decoded.get_ref().len() as u64 {
            let Some(decoder) = &mut self.decoder else { break };
            let mut raw = Vec::new();
            let last = (&mut self.input).take(READ_BYTES as u64).read_to_end(&mut raw)? < READ_BYTES;

            let mut text = vec![0; decoder.max_utf8_buffer_length(raw.len()).unwrap_or_default()];
            let (result, _, written) = decoder.decode_to_utf8_without_replacement(&raw, &mut text, last);
            if result != DecoderResult::InputEmpty {
                let name = decoder.encoding().name();
                return Err(error!(INCORRECT_DATA, "The data is not valid {name}; check input_format_encoding").into());
            }

            text.truncate(written);
            self.decoded = Cursor::new(text);
            if last {
                self.decoder = None;
            }
        }
        self.decoded.read(out)
    }
}
