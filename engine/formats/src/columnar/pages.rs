//! Checks the sizes that Parquet pages state, since the library takes that much memory on their word.

use std::io::Read;
use std::sync::Arc;

use parquet::basic::{Compression, Encoding};
use parquet::column::page::Page;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;
use tally_types::key::{LONGEST_VARINT_BYTES, decode_varint};
use tally_types::{Error, Result, bail, error};

use super::parquet::refusal;
use crate::input::source::MAX_BLOCK_BYTES;

const MAX_PAGE_BYTES: u64 = MAX_BLOCK_BYTES as u64;
/// The length of each may take four bytes.
const MAX_PAGE_VALUES: u64 = MAX_PAGE_BYTES / 4;
/// Of Snappy and LZ4, whose output is cleared before it is decoded. Other codecs take memory as they produce it.
const BEST_LZ_RATIO: u64 = 256;
const BEST_GZIP_RATIO: u64 = 1032;
const MAX_HEADER_DEPTH: usize = 4;

fn malformed() -> Error {
    error!(INCORRECT_DATA, "A Parquet page is malformed")
}

fn byte(input: &mut impl Read) -> Result<u8> {
    let mut byte = [0];
    input.read_exact(&mut byte).map_err(|_| malformed())?;
    Ok(byte[0])
}

fn varint(input: &mut impl Read) -> Result<u64> {
    decode_varint(LONGEST_VARINT_BYTES, || byte(input))?.ok_or_else(malformed)
}

fn skip(input: &mut impl Read, bytes: u64) -> Result<()> {
    let skipped = std::io::copy(&mut input.take(bytes), &mut std::io::sink())?;
    if skipped != bytes {
        return Err(malformed());
    }
    Ok(())
}

#[derive(Default)]
struct PageHeader {
    stored_bytes: u64,
    bytes: u64,
    values: u64,
    dictionary_entries: u64,
    /// In a page of version 2, these come before the compressed values.
    definition_level_bytes: u64,
    repetition_level_bytes: u64,
    /// Its strings' lengths are packed under a count of their own.
    has_packed_lengths: bool,
}

impl PageHeader {
    /// Reads a struct in Thrift's compact protocol. `path` is the ids of the fields that it lies in.
    fn read(&mut self, input: &mut impl Read, path: &[u64]) -> Result<()> {
        let mut id = 0u64;
        loop {
            // A field starts with a byte: the step from the last field's id in its high half, its type in the low.
            let mark = byte(input)?;
            id = match (mark, mark >> 4) {
                (0, _) => return Ok(()),
                (_, 0) => varint(input)? / 2,
                (_, step) => id.saturating_add(step.into()),
            };

            // The types: 1 and 2 are booleans, 4, 5 and 6 integers of 16, 32 and 64 bits, 8 bytes, and 12 a struct.
            let path = [path, &[id]].concat();
            match (mark & 0xf, &path[..]) {
                (5, _) => self.record_field(&path, varint(input)?)?,
                (12, _) if path.len() < MAX_HEADER_DEPTH => self.read(input, &path)?,
                (_, [..=8] | [5 | 7 | 8, 1]) => return Err(malformed()),
                (1 | 2, _) => {}
                (4 | 6, _) => _ = varint(input)?,
                (8, _) => varint(input).and_then(|length| skip(input, length))?,
                _ => return Err(malformed()),
            }
        }
    }

    /// Keeps an integer field of the header, if it is one that decides how much memory the page takes.
    fn record_field(&mut self, path: &[u64], zigzag: u64) -> Result<()> {
        let size = match path {
            [2] => &mut self.bytes,
            [3] => &mut self.stored_bytes,
            [5 | 8, 1] => &mut self.values,
            [7, 1] => &mut self.dictionary_entries,
            [8, 5] => &mut self.definition_level_bytes,
            [8, 6] => &mut self.repetition_level_bytes,
            [5, 2] | [8, 4] => {
                // DELTA_LENGTH_BYTE_ARRAY and DELTA_BYTE_ARRAY
                self.has_packed_lengths |= matches!(zigzag as u32 / 2, 6 | 7);
                return Ok(());
            }
            _ => return Ok(()),
        };

        // In zigzag encoding the odd numbers are the negative ones.
        if !zigzag.is_multiple_of(2) {
            return Err(malformed());
        }
        *size = zigzag / 2;
        Ok(())
    }

    fn check(&self, codec: Compression) -> Result<()> {
        if self.bytes.max(self.stored_bytes) > MAX_PAGE_BYTES || self.values > MAX_PAGE_VALUES {
            bail!(TOO_LARGE_ARRAY_SIZE, "A Parquet page is over {} MiB, or is malformed", MAX_PAGE_BYTES >> 20);
        }

        let most_bytes = match codec {
            Compression::UNCOMPRESSED => self.stored_bytes,
            Compression::SNAPPY | Compression::LZ4 | Compression::LZ4_RAW => self.stored_bytes * BEST_LZ_RATIO,
            _ => MAX_PAGE_BYTES,
        };
        // The entries of a dictionary are plain values, of a byte or more.
        if self.bytes > most_bytes || self.dictionary_entries > self.bytes {
            return Err(malformed());
        }
        Ok(())
    }

    /// The library decodes gzip and Brotli to their end, whatever size the header states. So a page that could
    /// outgrow the limit is first decoded into nothing. `page` starts after the header.
    fn check_expansion(&self, codec: Compression, page: impl Read) -> Result<()> {
        const BUFFER_BYTES: usize = 32 << 10;
        let mut page = page.take(self.stored_bytes);
        let may_outgrow = match codec {
            Compression::GZIP(_) => self.stored_bytes * BEST_GZIP_RATIO > MAX_PAGE_BYTES,
            Compression::BROTLI(_) => true,
            _ => false,
        };
        if !may_outgrow {
            return Ok(());
        }

        skip(&mut page, self.definition_level_bytes.saturating_add(self.repetition_level_bytes))?;
        let decoder: Box<dyn Read + '_> = match codec {
            Compression::GZIP(_) => Box::new(flate2::read::MultiGzDecoder::new(page)),
            _ => Box::new(brotli::Decompressor::new(page, BUFFER_BYTES)),
        };

        // Other faults are left to the library, which knows whether this page is compressed at all.
        let mut contents = decoder.take(self.bytes + 1);
        _ = std::io::copy(&mut contents, &mut std::io::sink());
        if contents.limit() == 0 { Err(malformed()) } else { Ok(()) }
    }
}

/// Passes over integers in DELTA_BINARY_PACKED, of which there may be `most`.
fn skip_packed(input: &mut &[u8], most: u32) -> Result<()> {
    let block_values = varint(input)?;
    let miniblocks = varint(input)?;
    let count = varint(input)?;
    let step = block_values.checked_div(miniblocks).filter(|step| (1..=MAX_PAGE_VALUES).contains(step));
    let step = step.filter(|_| count <= most.into()).ok_or_else(malformed)?;

    // The first value stands alone. Each block then has its least delta, and a bit width for each miniblock.
    varint(input)?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        varint(input)?;
        for &bits in input.split_off(..miniblocks as usize).ok_or_else(malformed)? {
            if left > 0 {
                // Some writers leave out the padding of the last miniblock.
                *input = input.get((step * u64::from(bits) / 8) as usize..).unwrap_or_default();
                left = left.saturating_sub(step);
            }
        }
    }
    Ok(())
}

/// Checks that a page's packed lists of lengths state no more values than the page has.
fn check_packed_lengths(page: &Page, chunk: &ColumnChunkMetaData) -> Result<()> {
    let lists = match page.encoding() {
        Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
        Encoding::DELTA_BYTE_ARRAY => 2,
        _ => return Ok(()),
    };

    // Pass over the repetition and definition levels, which come before the values.
    let mut rest = &page.buffer()[..];
    let column = chunk.column_descr();
    match page {
        Page::DataPageV2 { def_levels_byte_len, rep_levels_byte_len, .. } => {
            skip(&mut rest, u64::from(*def_levels_byte_len) + u64::from(*rep_levels_byte_len))?
        }
        Page::DataPage { rep_level_encoding, def_level_encoding, .. } => {
            let levels = [(column.max_rep_level(), rep_level_encoding), (column.max_def_level(), def_level_encoding)];
            for (_, encoding) in levels.into_iter().filter(|(deepest, _)| *deepest > 0) {
                let length = rest.first_chunk().filter(|_| *encoding == Encoding::RLE).ok_or_else(malformed)?;
                skip(&mut rest, 4 + u64::from(u32::from_le_bytes(*length)))?;
            }
        }
        Page::DictionaryPage { .. } => return Err(malformed()),
    }

    for _ in 0..lists {
        // A page of NULLs may end with its levels.
        if rest.is_empty() {
            break;
        }
        skip_packed(&mut rest, page.num_values())?;
    }
    Ok(())
}

/// Reads every page header of one column in one row group.
pub(super) fn check_chunk(file: &(impl ChunkReader + Clone + 'static), chunk: &ColumnChunkMetaData) -> Result<()> {
    let (mut at, length) = chunk.byte_range();
    let end = at.saturating_add(length);
    let mut has_packed_lengths = false;
    while at < end {
        let mut input = file.get_read(at).map_err(refusal)?.take(end - at);
        let mut header = PageHeader::default();
        header.read(&mut input, &[])?;
        header.check(chunk.compression())?;
        has_packed_lengths |= header.has_packed_lengths;
        at = (end - input.limit()).saturating_add(header.stored_bytes);
        header.check_expansion(chunk.compression(), input)?;
    }

    // Those counts lie inside the pages, which must be decompressed to see them.
    if has_packed_lengths {
        for page in SerializedPageReader::new(Arc::new(file.clone()), chunk, 0, None).map_err(refusal)? {
            check_packed_lengths(&page.map_err(refusal)?, chunk)?;
        }
    }
    Ok(())
}
