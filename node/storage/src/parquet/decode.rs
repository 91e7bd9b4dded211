//! Pages back into columns. Strings that were stored through a dictionary stay so.

use std::ops::Range;
use std::sync::Arc;

use tally_types::key::decode_value;
use tally_types::{
    Column, ColumnBuilder, DataType, DictColumn, Native, Result, StrBuilder, StrColumn, copy_loosely, i256,
    match_native_type,
};

use super::bits::{read_deltas, read_run};
use super::{DELTA, Physical};
use crate::Part;
use crate::index::{Chunk, Page};
use crate::part::damaged;

/// Reads one column of one row group, and keeps its dictionary between reads.
#[derive(Default)]
pub struct ChunkReader {
    dictionary: Option<Arc<Column>>,
    buffer: Vec<u8>,
}

/// A page's values, after its levels.
struct Body<'a> {
    bytes: &'a [u8],
    encoding: u8,
    count: usize,
}

impl ChunkReader {
    /// `rows` gives the length of each of the chunk's granules.
    pub fn read(
        &mut self,
        part: &Part,
        chunk: &Chunk,
        data_type: &DataType,
        rows: &[u32],
        granules: Range<usize>,
    ) -> Result<Column> {
        let base = data_type.base();
        if let (Some(page), None) = (chunk.dictionary, &self.dictionary) {
            let entries = self.with_bodies(part, &[page], |bodies| decode_plain(bodies, base))?;
            let entries = if data_type.is_nullable() { with_null_entry(entries, data_type)? } else { entries };
            self.dictionary = Some(Arc::new(entries));
        }

        // The pages hold values or codes, only for the rows that are not NULL.
        let dictionary = self.dictionary.clone();
        let mut present = Vec::new();
        let values = self.with_bodies(part, chunk.pages.get(granules.clone()).unwrap_or_default(), |bodies| {
            if data_type.is_nullable() {
                for (body, &rows) in bodies.iter_mut().zip(&rows[granules]) {
                    let length = u32::from_bytes(body.bytes.split_off(..4)?) as usize;
                    read_run(body.bytes.split_off(..length)?, 1, rows as usize, &mut present)?;
                }
            }
            if dictionary.is_some() { decode_codes(bodies) } else { decode_plain(bodies, base) }
        })?;
        let values =
            if data_type.is_nullable() { spread(&values, &present, base, dictionary.as_deref())? } else { values };

        let (Some(entries), Column::U32(codes)) = (dictionary, &values) else { return Ok(values) };
        if tally_types::cpu::extremes(codes).is_some_and(|(_, highest)| highest as usize >= entries.len()) {
            return Err(damaged("a code lies outside its dictionary"));
        }
        Ok(if base.is_string() {
            Column::Dict(DictColumn { codes: codes.clone(), values: entries })
        } else {
            entries.take(codes)
        })
    }

    /// Reads and inflates pages for `decode`, which gives `None` if they are malformed.
    fn with_bodies(
        &mut self,
        part: &Part,
        pages: &[Page],
        decode: impl FnOnce(&mut [Body]) -> Option<Column>,
    ) -> Result<Column> {
        let stored = part.read(&pages.iter().map(|page| page.0).collect::<Vec<_>>(), &mut self.buffer)?;
        let inflate = |(page, bytes): (&Page, &&[u8])| {
            page.3.map(|size| lz4_flex::block::decompress(bytes, size as usize)).transpose()
        };
        let inflated = pages.iter().zip(&stored).map(inflate).collect::<Result<Vec<_>, _>>().map_err(damaged)?;

        let body = |index: usize| Body {
            bytes: inflated[index].as_deref().unwrap_or(stored[index]),
            encoding: pages[index].1,
            count: pages[index].2 as usize,
        };
        decode(&mut (0..pages.len()).map(body).collect::<Vec<_>>()).ok_or_else(|| damaged("a page is malformed"))
    }
}

/// Adds an entry after the last, which stands for NULL.
fn with_null_entry(entries: Column, data_type: &DataType) -> Result<Column> {
    Column::concat(&[Column::nullable(vec![0; entries.len()], entries), Column::defaults(data_type, 1)])
}

/// Puts NULLs between the values, or the code of NULL between the codes.
fn spread(values: &Column, present: &[u32], base: &DataType, dictionary: Option<&Column>) -> Result<Column> {
    if present.iter().map(|&mark| mark as usize).sum::<usize>() != values.len() {
        return Err(damaged("a page's NULL marks disagree with its values"));
    }

    // A filler goes before the values, and every NULL row takes that.
    let mut seen = 0;
    let place = |&mark: &u32| {
        seen += mark;
        seen * mark
    };
    let filler =
        dictionary.map_or_else(|| Column::defaults(base, 1).flatten(), |entries| vec![entries.len() as u32 - 1].into());
    let spread = Column::concat(&[filler, values.clone()])?.take(&present.iter().map(place).collect::<Vec<_>>());
    Ok(if dictionary.is_some() {
        spread
    } else {
        Column::nullable(present.iter().map(|&mark| mark as u8 ^ 1).collect::<Vec<_>>(), spread)
    })
}

fn decode_codes(bodies: &[Body]) -> Option<Column> {
    let mut codes = Vec::with_capacity(bodies.iter().map(|body| body.count).sum());
    for body in bodies {
        let (width, run) = body.bytes.split_first()?;
        read_run(run, (*width).into(), body.count, &mut codes)?;
    }
    Some(codes.into())
}

fn decode_plain(bodies: &mut [Body], base: &DataType) -> Option<Column> {
    if Physical::of(base) != Physical::Bytes {
        return match_native_type!(base, T => decode_numbers::<T>(bodies), _ => None);
    }

    let strings = decode_strings(bodies)?;
    let mut builder = ColumnBuilder::new(base);
    for mut bytes in strings.iter() {
        match &mut builder {
            ColumnBuilder::Str(_) => return Some(strings.clone().into()),
            ColumnBuilder::U128(numbers) => numbers.push(u128::from_be_bytes(bytes.try_into().ok()?)),
            ColumnBuilder::I128(numbers) => numbers.push(i128::from_be_bytes(bytes.try_into().ok()?)),
            ColumnBuilder::I256(numbers) => numbers.push(i256::from_be_bytes(bytes.try_into().ok()?)),
            composite => decode_value(&mut bytes, composite).ok()?,
        }
    }
    Some(builder.finish())
}

/// Each value follows its length.
fn decode_strings(bodies: &mut [Body]) -> Option<StrColumn> {
    let mut offsets = Vec::with_capacity(1 + bodies.iter().map(|body| body.count).sum::<usize>());
    let mut bytes = vec![0; bodies.iter().map(|body| body.bytes.len()).sum()];
    let mut end = 0;
    offsets.push(0);

    for &mut Body { bytes: mut rest, count, .. } in bodies {
        for _ in 0..count {
            let (length, text) = rest.split_first_chunk()?;
            let length = u32::from_le_bytes(*length) as usize;
            rest = text.get(length..)?;
            copy_loosely(text, length, &mut bytes[end..]);
            end += length;
            offsets.push(end as u64);
        }
    }

    bytes.truncate(end);
    Some(StrBuilder { offsets, bytes }.finish())
}

fn decode_numbers<T: Native>(bodies: &[Body]) -> Option<Column> {
    // Parquet has no integers narrower than 32 bits.
    let width = size_of::<T>().max(4);
    let mut values = Vec::with_capacity(bodies.iter().map(|body| body.count).sum());
    for body in bodies {
        if body.encoding == DELTA {
            read_deltas(body.bytes, body.count, &mut values)?;
        } else {
            let words = body.bytes.get(..body.count * width)?.chunks_exact(width);
            values.extend(words.map(|bytes| T::from_bytes(&bytes[..size_of::<T>()])));
        }
    }
    Some(values.into())
}
