//! ClickHouse's own compressed blocks, which its native protocol uses, and which its HTTP drivers ask for with
//! `compress=1` and `decompress=1`.
//!
//! A block is a CityHash128 (version 1.0.2) of the rest, a method's byte, the block's size without the checksum, the
//! size of its contents, and the compressed contents. Numbers are little-endian.

use std::io::{self, Cursor, Read};

use crate::Input;

const CHECKSUM_BYTES: usize = 16;
const HEADER_BYTES: usize = 9;
const STORED: u8 = 0x02;
const LZ4: u8 = 0x82;
const ZSTD: u8 = 0x90;

/// The contents of each block that is written, but the last.
const WRITTEN_BYTES: usize = 1 << 20;
/// The most that a block which is read may take, compressed or not. Drivers send about a MiB.
const MAX_READ_BYTES: usize = 256 << 20;
/// LZ4 cannot do better.
const BEST_LZ4_RATIO: usize = 255;

fn checksum(block: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let hash = naive_cityhash::cityhash128(block);
    (u128::from(hash.hi) << 64 | u128::from(hash.lo)).to_le_bytes()
}

/// How the contents of the blocks that we write are compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockMethod {
    /// Not at all, though each block still has its checksum.
    Stored,
    Lz4,
    Zstd,
}

/// Writes `contents` as one or more whole blocks.
pub(crate) fn write_blocks(contents: &[u8], method: BlockMethod, out: &mut Vec<u8>) -> io::Result<()> {
    /// The fastest, since a client is waiting.
    const ZSTD_LEVEL: i32 = 1;

    for piece in contents.chunks(WRITTEN_BYTES) {
        match method {
            BlockMethod::Stored => put_block(STORED, piece, piece.len(), out),
            BlockMethod::Lz4 => put_block(LZ4, &lz4_flex::block::compress(piece), piece.len(), out),
            BlockMethod::Zstd => put_block(ZSTD, &zstd::bulk::compress(piece, ZSTD_LEVEL)?, piece.len(), out),
        }
    }
    Ok(())
}

fn put_block(method: u8, payload: &[u8], content_bytes: usize, out: &mut Vec<u8>) {
    let sizes = [HEADER_BYTES + payload.len(), content_bytes].map(|bytes| (bytes as u32).to_le_bytes());
    let block = [&[method], sizes.as_flattened(), payload].concat();
    out.extend_from_slice(&checksum(&block));
    out.extend_from_slice(&block);
}

#[derive(Default)]
pub(super) struct BlockWriter {
    pending: Vec<u8>,
    pub ready: Vec<u8>,
}

impl BlockWriter {
    pub fn push(&mut self, mut piece: &[u8]) {
        while !piece.is_empty() {
            let (now, later) = piece.split_at(piece.len().min(WRITTEN_BYTES - self.pending.len()));
            self.pending.extend_from_slice(now);
            if self.pending.len() == WRITTEN_BYTES {
                self.seal();
            }
            piece = later;
        }
    }

    pub fn finish(mut self) -> Vec<u8> {
        if !self.pending.is_empty() {
            self.seal();
        }
        self.ready
    }

    /// Compresses what is pending into one block.
    fn seal(&mut self) {
        put_block(LZ4, &lz4_flex::block::compress(&self.pending), self.pending.len(), &mut self.ready);
        self.pending.clear();
    }
}

pub(super) struct BlockReader {
    input: Input,
    contents: Cursor<Vec<u8>>,
}

impl BlockReader {
    pub fn new(input: Input) -> Self {
        BlockReader { input, contents: Cursor::default() }
    }

    /// Takes memory as bytes arrive, and never on the word of a header alone.
    fn next_block(&mut self) -> io::Result<Option<Vec<u8>>> {
        let cut_short = || io::Error::other("it ends inside a block");
        let mut block = Vec::new();
        if self.input.by_ref().take((CHECKSUM_BYTES + HEADER_BYTES) as u64).read_to_end(&mut block)? == 0 {
            return Ok(None);
        }

        // The header is the method's byte, and two sizes of four bytes each.
        let Some(&[method, a, b, c, d, e, f, g, h]) = block.get(CHECKSUM_BYTES..) else { return Err(cut_short()) };
        let [block_bytes, content_bytes] = [[a, b, c, d], [e, f, g, h]].map(|size| u32::from_le_bytes(size) as usize);
        if ![STORED, LZ4, ZSTD].contains(&method) {
            return Err(io::Error::other("it is not made of such blocks, or they use another method than LZ4 or zstd"));
        }
        if !(HEADER_BYTES..=MAX_READ_BYTES).contains(&block_bytes) || content_bytes > MAX_READ_BYTES {
            return Err(io::Error::other(format!("a block's size is wrong, or over {} MiB", MAX_READ_BYTES >> 20)));
        }

        self.input.by_ref().take((block_bytes - HEADER_BYTES) as u64).read_to_end(&mut block)?;
        let (stated, block) = block.split_at(CHECKSUM_BYTES);
        if block.len() < block_bytes {
            return Err(cut_short());
        }
        if checksum(block) != stated {
            return Err(io::Error::other("a block fails its checksum"));
        }

        // An LZ4 block that states an impossible size is left empty, and so fails the check below.
        let payload = &block[HEADER_BYTES..];
        let mut contents = Vec::new();
        match method {
            LZ4 if content_bytes <= payload.len().saturating_mul(BEST_LZ4_RATIO) => {
                contents = lz4_flex::block::decompress(payload, content_bytes).map_err(io::Error::other)?
            }
            ZSTD => _ = zstd::Decoder::new(payload)?.take(content_bytes as u64 + 1).read_to_end(&mut contents)?,
            STORED => contents = payload.to_vec(),
            _ => {}
        }
        if contents.len() != content_bytes {
            return Err(io::Error::other("a block's contents are not of the size that it states"));
        }
        Ok(Some(contents))
    }
}

impl Read for BlockReader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.contents.position() == self.contents.get_ref().len() as u64 {
            let Some(contents) = self.next_block()? else { break };
            self.contents = Cursor::new(contents);
        }
        self.contents.read(out)
    }
}
