//! One column of one row group, as pages.

use std::ops::Range;

use tally_exec::Interner;
use tally_types::key::encode_rows;
use tally_types::key_index::KeyIndex;
use tally_types::{Buffer, Column, ColumnBuilder, DataType, Result, StrColumn, bail};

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
        let levels: Option<Vec<u32>> =
            present.as_ref().map(|present| present[granule.clone()].iter().map(|&mark| mark.into()).collect());
        let count = levels.as_ref().map_or(granule.len(), |levels| levels.iter().sum::<u32>() as usize);
        if let Some(levels) = levels {
            body.extend([0; 4]);
            write_run(&levels, 1, &mut body);
            let length = body.len() as u32 - 4;
            body[..4].copy_from_slice(&length.to_le_bytes());
        }
        let (encoding, is_text) = values.write(done..done + count, physical, &mut body)?;
        let page = out.add_page(Some(encoding), granule.len(), count, &body)?;
        out.chunk.pages.push(page);
        out.is_text &= is_text;
        done += count;
    }
    Ok(out)
}

impl EncodedChunk {
    fn add_page(&mut self, encoding: Option<u8>, rows: usize, values: usize, body: &[u8]) -> Result<Page> {
        if body.len() > i32::MAX as usize / 2 {
            bail!(TOO_LARGE_STRING_SIZE, "One granule of a column is over 1 GiB; lower the table's index_granularity");
        }
        let compressed = self.is_compressed.then(|| lz4_flex::block::compress(body));
        let (stored, start) = (compressed.as_deref().unwrap_or(body), self.bytes.len());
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
    let (mut index, mut codes, mut entries) = (KeyIndex::new(&[DataType::Int64]), Vec::new(), Vec::new());
    for start in (0..words.len()).step_by(PROBE_ROWS) {
        let batch = words.slice(start, PROBE_ROWS.min(words.len() - start));
        codes.extend(index.insert(&[Column::I64(batch.clone())], batch.len())?);
        if index.len() > MAX_FLOAT_ENTRIES.min(words.len() / 2) {
            return Ok((Values::Words(words), None));
        }
    }
    for (&code, &word) in codes.iter().zip(words.iter()) {
        entries.extend((code as usize == entries.len()).then_some(word));
    }
    Ok((Values::Codes(codes), Some((Values::Words(entries.into()), index.len()))))
}

fn strings(column: &Column, base: &DataType) -> Result<Prepared> {
    let column = match ColumnBuilder::like(column) {
        ColumnBuilder::Str(_) => column.clone(),
        _ if base.is_decimal() => {
            Column::Str(column.to_numbers::<i128>()?.iter().map(|number| number.to_be_bytes()).collect())
        }
        _ => encode_rows(std::slice::from_ref(column), column.len()).into(),
    };
    let (mut interner, mut codes, mut batch) =
        (Interner::new(&DataType::String), Vec::with_capacity(column.len()), Vec::new());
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
        let plain = |words: &[i64], out: &mut Vec<u8>| match physical.is_narrow() {
            true => out.extend(words.iter().flat_map(|&word| (word as i32).to_le_bytes())),
            false => out.extend(words.iter().flat_map(|word| word.to_le_bytes())),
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
                let (words, start) = (column.to_numbers::<i64>()?, out.len());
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
