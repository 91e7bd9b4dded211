//! Compressed streams. Each decoder works in a window of bounded size, whatever the stream claims.

pub(crate) mod blocks;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use blocks::{BlockReader, BlockWriter};
use tally_types::{Error, Result, bail, error};

use crate::Input;

/// A way to compress a whole stream, such as a file or the body of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Gzip,
    Deflate,
    Zstd,
    Lz4,
    /// ClickHouse's own framing. No name or extension stands for it.
    Blocks,
}

impl Codec {
    /// By its name in HTTP or gRPC. `None` is no compression.
    pub fn named(name: &str) -> Result<Option<Codec>> {
        Ok(Some(match name.trim().to_ascii_lowercase().as_str() {
            "" | "none" | "identity" => return Ok(None),
            "gzip" | "gz" => Codec::Gzip,
            "deflate" => Codec::Deflate,
            "zstd" | "zst" => Codec::Zstd,
            "lz4" => Codec::Lz4,
            _ => bail!(
                UNKNOWN_COMPRESSION_METHOD,
                "Compression '{name}' is not supported; use gzip, deflate, zstd or lz4"
            ),
        }))
    }

    /// By a file's extension. `None` if that names no codec.
    pub fn of_path(path: &Path) -> Option<Codec> {
        Codec::named(path.extension()?.to_str()?).ok()?
    }

    /// By the first bytes of a stream.
    pub(crate) fn detect(start: &[u8]) -> Result<Option<Codec>> {
        match start {
            [0x1f, 0x8b, 8, ..] => Ok(Some(Codec::Gzip)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Ok(Some(Codec::Zstd)),
            [0x04, 0x22, 0x4d, 0x18, ..] => Ok(Some(Codec::Lz4)),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Codec::named("xz"),
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', ..] => Codec::named("bz2"),
            [b'P', b'K', 3, 4, ..] => {
                bail!(INCORRECT_DATA, "The data is a ZIP archive or a workbook: unpack it, or save it as CSV")
            }
            _ => Ok(None),
        }
    }

    /// The name that messages use.
    pub fn name(self) -> &'static str {
        match self {
            Codec::Gzip => "gzip",
            Codec::Deflate => "deflate",
            Codec::Zstd => "zstd",
            Codec::Lz4 => "lz4",
            Codec::Blocks => "ClickHouse's blocks",
        }
    }

    /// Reads one frame after another. A stream that ends inside a frame is an error.
    pub fn decompress(self, input: Input) -> Result<Input> {
        let decoder: Input = match self {
            Codec::Gzip => Box::new(flate2::read::MultiGzDecoder::new(input)),
            Codec::Deflate => Box::new(flate2::read::ZlibDecoder::new(input)),
            Codec::Zstd => Box::new(zstd::Decoder::new(input)?),
            Codec::Lz4 => Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(EndIsError(BufReader::new(input))))),
            Codec::Blocks => Box::new(BlockReader::new(input)),
        };
        Ok(Box::new(Decompressed { codec: self, decoder }))
    }
}

/// Names the codec in a decoder's errors. Our own errors, from the stream beneath, pass unchanged.
struct Decompressed {
    codec: Codec,
    decoder: Input,
}

impl Read for Decompressed {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.decoder.read(out).map_err(|cause| match cause.get_ref() {
            Some(inner) if inner.is::<Error>() => cause,
            _ => error!(CANNOT_DECOMPRESS, "Cannot decompress the data as {}: {cause}", self.codec.name()).into(),
        })
    }
}

/// The LZ4 decoder stops at each frame's end, and takes a stream cut between two blocks for a whole one.
struct Lz4Frames(lz4_flex::frame::FrameDecoder<EndIsError>);

/// A stream whose end is an error to whoever reads into it.
struct EndIsError(BufReader<Input>);

impl Read for EndIsError {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        match self.0.read(out)? {
            0 if !out.is_empty() => Err(io::Error::other("it ends inside a frame")),
            count => Ok(count),
        }
    }
}

impl Read for Lz4Frames {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(out)?;
            if count > 0 || out.is_empty() {
                return Ok(count);
            }
            if self.0.get_mut().0.fill_buf()?.is_empty() {
                // Later reads must find a proper end too.
                let empty_frame = lz4_flex::frame::FrameEncoder::new(Vec::new()).finish()?;
                self.0.get_mut().0 = BufReader::new(Box::new(io::Cursor::new(empty_frame)));
                return Ok(0);
            }
        }
    }
}

/// Compresses one stream, a piece at a time.
pub struct Compressor(Encoder);

enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Deflate(flate2::write::ZlibEncoder<Vec<u8>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Lz4(lz4_flex::frame::FrameEncoder<Vec<u8>>),
    Blocks(BlockWriter),
}

impl Compressor {
    /// Levels run from 1 to 9; zero is a fast default.
    pub fn new(codec: Codec, level: u32) -> Result<Self> {
        let level = if level == 0 { 3 } else { level.min(9) };
        Ok(Compressor(match codec {
            Codec::Gzip => Encoder::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(level))),
            Codec::Deflate => {
                Encoder::Deflate(flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::new(level)))
            }
            Codec::Zstd => Encoder::Zstd(zstd::Encoder::new(Vec::new(), level as i32)?),
            Codec::Lz4 => Encoder::Lz4(lz4_flex::frame::FrameEncoder::new(Vec::new())),
            Codec::Blocks => Encoder::Blocks(BlockWriter::default()),
        }))
    }

    /// The compressed bytes that are ready once `piece` has gone in.
    pub fn push(&mut self, piece: &[u8]) -> Result<Vec<u8>> {
        let ready = match &mut self.0 {
            Encoder::Gzip(encoder) => encoder.write_all(piece).map(|()| encoder.get_mut()),
            Encoder::Deflate(encoder) => encoder.write_all(piece).map(|()| encoder.get_mut()),
            Encoder::Zstd(encoder) => encoder.write_all(piece).map(|()| encoder.get_mut()),
            Encoder::Lz4(encoder) => encoder.write_all(piece).map(|()| encoder.get_mut()),
            Encoder::Blocks(writer) => {
                writer.push(piece);
                Ok(&mut writer.ready)
            }
        };
        Ok(std::mem::take(ready?))
    }

    /// The rest of the stream, ending with `piece`.
    pub fn finish(mut self, piece: &[u8]) -> Result<Vec<u8>> {
        let mut rest = self.push(piece)?;
        rest.extend(match self.0 {
            Encoder::Gzip(encoder) => encoder.finish()?,
            Encoder::Deflate(encoder) => encoder.finish()?,
            Encoder::Zstd(encoder) => encoder.finish()?,
            Encoder::Lz4(encoder) => encoder.finish().map_err(io::Error::from)?,
            Encoder::Blocks(writer) => writer.finish(),
        });
        Ok(rest)
    }
}
