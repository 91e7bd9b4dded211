//! Undoes the compression and the text encoding of a stream, which its first bytes reveal.

use std::io::{self, Cursor, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tally_types::{Result, bail, error};

use super::Input;
use crate::Codec;
use crate::compression::archive;

/// How much of a stream is read at a time.
pub(super) const READ_BYTES: usize = 256 << 10;

/// The first bytes of a stream, and the stream with them still in it.
pub(crate) fn peek(mut input: Input) -> Result<(Vec<u8>, Input)> {
    let mut start = Vec::new();
    (&mut input).take(8).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// Decompresses a stream that starts as a compressed one does, or as a ZIP archive of one file.
pub fn decompressed(input: Input) -> Result<Input> {
    let (start, input) = peek(input)?;
    if start.starts_with(archive::MAGIC) {
        return archive::unpack(input);
    }
    match Codec::detect(&start) {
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
