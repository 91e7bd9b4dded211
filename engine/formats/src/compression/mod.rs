//! Compressed streams. Each decoder works in a window of bounded size, whatever the stream claims.

pub(crate) mod archive;
pub(crate) mod blocks;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use blocks::{BlockReader, BlockWriter};
use lzma_rust2::{XzOptions, XzReader, XzWriter};
use tally_types::{Error, Result, bail, error};

use crate::Input;

/// Four times the window of `xz -9`.
const MAX_XZ_WINDOW_KIB: u32 = 256 << 10;

/// A way to compress a whole stream, such as a file or the body of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Gzip,
    Deflate,
    Zstd,
    Lz4,
    Xz,
    Bzip2,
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
            "xz" => Codec::Xz,
            "bz2" | "bzip2" => Codec::Bzip2,
            _ => bail!(
                UNKNOWN_COMPRESSION_METHOD,
                "Compression '{name}' is not supported; use gzip, deflate, zstd, lz4, xz or bz2"
            ),
        }))
    }

    /// By a file's extension. `None` if that names no codec.
    pub fn of_path(path: &Path) -> Option<Codec> {
        Codec::named(path.extension()?.to_str()?).ok()?
    }

    /// By the first bytes of a stream.
    pub(crate) fn detect(start: &[u8]) -> Option<Codec> {
        match start {
            [0x1f, 0x8b, 8, ..] => Some(Codec::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Codec::Zstd),
            [0x04, 0x22, 0x4d, 0x18, ..] => Some(Codec::Lz4),
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Some(Codec::Xz),
            // After the level comes the mark of a block, or that of the end.
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', ..] => Some(Codec::Bzip2),
            [b'B', b'Z', b'h', _, 0x17, b'r', b'E', b'8', ..] => Some(Codec::Bzip2),
            _ => None,
        }
    }

    /// The name that messages use.
    pub fn name(self) -> &'static str {
        match self {
            Codec::Gzip => "gzip",
            Codec::Deflate => "deflate",
            Codec::Zstd => "zstd",
            Codec::Lz4 => "lz4",
            Codec::Xz => "xz",
            Codec::Bzip2 => "bz2",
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
            Codec::Xz => Box::new(XzReader::new_mem_limit(BufReader::new(input), true, MAX_XZ_WINDOW_KIB)),
            Codec::Bzip2 => Box::new(bzip2::read::MultiBzDecoder::new(input)),
            Codec::Blocks => Box::new(BlockReader::new(input)),
        };
        Ok(Box::new(Decompressed { name: self.name(), decoder }))
    }
}

/// Names the codec in a decoder's errors. Our own errors, from the stream beneath, pass unchanged.
struct Decompressed {
    name: &'static str,
    decoder: Input,
}

impl Read for Decompressed {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        // The xz decoder would take an empty read for the end of a block.
        if out.is_empty() {
            return Ok(0);
        }
        self.decoder.read(out).map_err(|cause| match cause.get_ref() {
            Some(inner) if inner.is::<Error>() => cause,
            _ => error!(CANNOT_DECOMPRESS, "Cannot decompress the data as {}: {cause}", self.name).into(),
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

/// Higher levels take hundreds of megabytes for each stream.
const MAX_XZ_LEVEL: u32 = 3;

/// Compresses one stream, a piece at a time.
pub struct Compressor(Encoder);

enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Deflate(flate2::write::ZlibEncoder<Vec<u8>>),
    Zstd(zstd::Encoder<'static, Vec<u8>>),
    Lz4(lz4_flex::frame::FrameEncoder<Vec<u8>>),
    Xz(Box<XzWriter<Vec<u8>>>),
    Bzip2(bzip2::write::BzEncoder<Vec<u8>>),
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
            Codec::Xz => {
                Encoder::Xz(Box::new(XzWriter::new(Vec::new(), XzOptions::with_preset(level.min(MAX_XZ_LEVEL)))?))
            }
            Codec::Bzip2 => Encoder::Bzip2(bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::new(level))),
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
            Encoder::Xz(encoder) => encoder.write_all(piece).map(|()| encoder.inner_mut()),
            Encoder::Bzip2(encoder) => encoder.write_all(piece).map(|()| encoder.get_mut()),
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
            Encoder::Xz(encoder) => encoder.finish()?,
            Encoder::Bzip2(encoder) => encoder.finish()?,
            Encoder::Blocks(writer) => writer.finish(),
        });
        Ok(rest)
    }
}
