//! One column of one row group, as pages.

use std::ops::Range;

use tally_exec::Interner;
use tally_types::key::encode_rows;
use tally_types::key_index::KeyIndex;
use tally_types::{Buffer, Column, DataType, Layout, Result, StrColumn, bail};

use super::bits::{write_codes, write_deltas, write_run};
use super::footer::page_header;
use super::{DELTA, DICTIONARY, PLAIN, Physical};
use crate::index::{Chunk, Page};
use crate::part::Span;

/// Values are looked at this many at a time while a dictionary may still be given up.
const PROBE_ROWS: usize = 16 * 1024;

/// Floats that take more values than this are stored plain.
const MAX_FLOAT_ENTRIES: usize = 4096;

/// Offsets count from the start of `bytes`.
pub struct EncodedChunk {
    pub bytes: Vec<u8>,
    pub chunk: Chunk,
    pub dictionary_bytes: usize,
    pub raw_bytes: usize,
    pub is_compressed: bool,
    pub is_text: bool,
}

/// A chunk's values that are not NULL.
enum Values {
    Integers(Column),
    /// The bits of floats.
    Words(Buffer<i64>),
    Strings(StrColumn),
    Codes(Vec<u32>),
}

/// Writes a page for each granule, after a dictionary page if the values repeat enough.
pub fn encode_chunk(column: &Column, data_type: &DataType, granules: &[Range<usize>]) -> Result<EncodedChunk> {
    let physical = Physical::of(data_type);
    let (present, column) = match data_type.is_nullable().then(|| column.flatten()) {
        Some(Column::Nullable(nullable)) => {
            let present: Vec<u8> = nullable.nulls.iter().map(|null| null ^ 1).collect();
            let values = nullable.values.filter(&present);
            (Some(present), values)
        }
        _ => (None, column.clone()),
    };

    let chunk = Chunk { dictionary: None, pages: Vec::new() };
    let is_compressed = physical == Physical::Bytes;
    let mut out =
        EncodedChunk { bytes: Vec::new(), chunk, dictionary_bytes: 0, raw_bytes: 0, is_compressed, is_text: true };

    let (values, entries) = match physical {
        Physical::Int32 | Physical::Int64 => (Values::Integers(column.flatten()), None),
        Physical::Float | Physical::Double => floats(&column.flatten())?,
        Physical::Bytes => strings(&column, data_type.base())?,
    };

    let mut body = Vec::new();
    if let Some((entries, count)) = entries {
        out.is_text = entries.write(0..count, physical, &mut body)?.1;
        out.chunk.dictionary = Some(out.add_page(None, count, count, &body)?);
        out.dictionary_bytes = out.bytes.len();
    }

    let mut done = 0;
    for granule in granules {
        body.clear();
        let count = match &present {
            Some(present) => write_levels(&present[granule.clone()], &mut body),
            None => granule.len(),
        };
        let (encoding, is_text) = values.write(done..done + count, physical, &mut body)?;
        let page = out.add_page(Some(encoding), granule.len(), count, &body)?;
        out.chunk.pages.push(page);
        out.is_text &= is_text;
        done += count;
    }
    Ok(out)
}

/// Writes which rows are not NULL, after the length of that, and gives the number of such rows.
fn write_levels(present: &[u8], body: &mut Vec<u8>) -> usize {
    let levels: Vec<u32> = present.iter().map(|&mark| mark.into()).collect();
    let start = body.len();
    body.extend([0; 4]);
    write_run(&levels, 1, body);

    let length = (body.len() - start - 4) as u32;
    body[start..start + 4].copy_from_slice(&length.to_le_bytes());
    levels.iter().sum::<u32>() as usize
}

impl EncodedChunk {
    /// `encoding` is `None` for a dictionary page.
    fn add_page(&mut self, encoding: Option<u8>, rows: usize, values: usize, body: &[u8]) -> Result<Page> {
        if body.len() > i32::MAX as usize / 2 {
            bail!(TOO_LARGE_STRING_SIZE, "One granule of a column is over 1 GiB; lower the table's index_granularity");
        }

        let compressed = self.is_compressed.then(|| lz4_flex::block::compress(body));
        let stored = compressed.as_deref().unwrap_or(body);
        let start = self.bytes.len();
        page_header(encoding, rows, body.len(), stored.len(), &mut self.bytes);
        self.raw_bytes += self.bytes.len() - start + body.len();

        let span = Span::of(self.bytes.len(), stored);
        self.bytes.extend_from_slice(stored);
        Ok(Page(span, encoding.unwrap_or(PLAIN), values as u32, self.is_compressed.then_some(body.len() as u32)))
    }
}

/// The values, and the dictionary with its length if they are codes.
type Prepared = (Values, Option<(Values, usize)>);

fn floats(column: &Column) -> Result<Prepared> {
    let words: Buffer<i64> = match column {
        Column::F32(values) => values.iter().map(|value| i64::from(value.to_bits())).collect(),
        other => other.numbers::<f64>()?.iter().map(|value| value.to_bits() as i64).collect(),
    };

    let mut index = KeyIndex::new(&[DataType::Int64]);
    let mut codes = Vec::new();
    for start in (0..words.len()).step_by(PROBE_ROWS) {
        let batch = words.slice(start, PROBE_ROWS.min(words.len() - start));
        codes.extend(index.insert(&[Column::I64(batch.clone())], batch.len())?);
        if index.len() > MAX_FLOAT_ENTRIES.min(words.len() / 2) {
            return Ok((Values::Words(words), None));
        }
    }

    // Codes are given in the order of first appearance.
    let mut entries = Vec::new();
    for (&code, &word) in codes.iter().zip(words.iter()) {
        if code as usize == entries.len() {
            entries.push(word);
        }
    }
    Ok((Values::Codes(codes), Some((Values::Words(entries.into()), index.len()))))
}

/// The values of a type that is stored as [`Physical::Bytes`].
fn as_bytes(column: &Column, base: &DataType) -> Result<Column> {
    Ok(match base.layout() {
        Layout::Bytes | Layout::FixedBytes(_) => column.clone(),
        Layout::Number(_) => Column::Str(match column.flatten() {
            Column::U128(numbers) => numbers.iter().map(|number| number.to_be_bytes()).collect(),
            Column::I256(numbers) => numbers.iter().map(|number| number.to_be_bytes()).collect(),
            other => other.to_numbers::<i128>()?.iter().map(|number| number.to_be_bytes()).collect(),
        }),
        Layout::Array(_) | Layout::Pairs(..) | Layout::Tuple(_) | Layout::Nullable(_) => {
            encode_rows(std::slice::from_ref(column), column.len()).into()
        }
    })
}

fn strings(column: &Column, base: &DataType) -> Result<Prepared> {
    let column = as_bytes(column, base)?;

    let mut interner = Interner::new(&DataType::String);
    let mut codes = Vec::with_capacity(column.len());
    let mut batch = Vec::new();
    for start in (0..column.len()).step_by(PROBE_ROWS) {
        interner.number(&column.slice(start..column.len().min(start + PROBE_ROWS)), &mut batch);
        codes.append(&mut batch);
        // Hardly a repeat so far means that the values are unique, or nearly.
        if interner.len() > codes.len() - codes.len().div_ceil(200) || interner.len() > column.len() / 4 * 3 {
            return Ok((Values::Strings(column.flatten().strings()?.clone()), None));
        }
    }
    Ok((Values::Codes(codes), Some((Values::Strings(interner.values()?.strings()?.clone()), interner.len()))))
}

impl Values {
    /// Gives the encoding, and whether all strings were UTF-8.
    fn write(&self, rows: Range<usize>, physical: Physical, out: &mut Vec<u8>) -> Result<(u8, bool)> {
        let plain = |words: &[i64], out: &mut Vec<u8>| {
            if physical.is_narrow() {
                out.extend(words.iter().flat_map(|&word| (word as i32).to_le_bytes()));
            } else {
                out.extend(words.iter().flat_map(|word| word.to_le_bytes()));
            }
        };

        match self {
            Values::Codes(codes) => {
                write_codes(&codes[rows], out);
                return Ok((DICTIONARY, true));
            }
            Values::Words(words) => plain(&words[rows], out),
            Values::Integers(column) => {
                let column = column.slice(rows);
                let column = if physical.is_narrow() { Column::I32(column.to_numbers()?) } else { column };
                let words = column.to_numbers::<i64>()?;
                let start = out.len();
                if write_deltas(&words, physical.is_narrow(), out).is_some() {
                    return Ok((DELTA, true));
                }
                out.truncate(start);
                plain(&words, out);
            }
            Values::Strings(strings) => {
                let mut is_text = true;
                for string in rows.map(|row| strings.get(row)) {
                    out.extend((string.len() as u32).to_le_bytes());
                    out.extend_from_slice(string);
                    is_text &= string.is_ascii() || std::str::from_utf8(string).is_ok();
                }
                return Ok((PLAIN, is_text));
            }
        }
        Ok((PLAIN, true))
    }
}
