//! Making the notes of a part as it is written.

use std::ops::Range;

use tally_exec::Evaluator;
use tally_functions::Tokenizer;
use tally_plan::{BloomShape, Summary, SummaryKind, TableSchema};
use tally_types::key_index::KeyIndex;
use tally_types::wire::encode_block;
use tally_types::{Block, Column, DataType, Result};

use super::bloom::BloomBuilder;
use super::{Segment, StoredSummary, terms};
use crate::index::ranges;
use crate::part::Span;
use crate::write::{column_ids, evaluator};

/// Whatever the GRANULARITY, a segment of several granules has no more rows, which bounds the work on one note.
const MOST_SEGMENT_ROWS: usize = 128 * 1024;

/// A larger set would cost a scan about what the rows do.
const MOST_SET_BYTES: usize = 1 << 20;

/// Makes the notes of one summary, and remembers where they were put.
pub struct NoteWriter {
    stored: StoredSummary,
    evaluator: Evaluator,
}

/// The notes on a row group's segments.
pub struct GroupNotes {
    pub bytes: Vec<u8>,
    /// Their offsets count from the start of `bytes`.
    segments: Vec<Segment>,
}

impl NoteWriter {
    /// One for each distinct summary of the table.
    pub fn all(schema: &TableSchema) -> Result<Vec<NoteWriter>> {
        let mut writers = Vec::<NoteWriter>::new();
        for summary in schema.skip_indexes.iter().flat_map(|index| &index.summaries) {
            if writers.iter().all(|known| known.stored.summary != *summary) {
                let stored = StoredSummary { summary: summary.clone(), segments: Vec::new() };
                writers.push(NoteWriter { stored, evaluator: evaluator(&summary.exprs, &column_ids(schema))? });
            }
        }
        Ok(writers)
    }

    /// Takes a row group that begins with the table's columns.
    pub fn summarise(&self, group: &Block, granules: &[Range<usize>]) -> Result<GroupNotes> {
        let summary = &self.stored.summary;
        let most_granules = MOST_SEGMENT_ROWS / granules.first().map_or(1, Range::len);
        let mut evaluator = self.evaluator.clone();

        let mut notes = GroupNotes { bytes: Vec::new(), segments: Vec::new() };
        for segment in granules.chunks(most_granules.min(summary.granularity as usize).max(1)) {
            let rows = group.slice(segment[0].start..segment[segment.len() - 1].end);

            // An index must not stop an insert or a merge, so rows that its expression fails on get no note.
            let note = match evaluator.project(&rows) {
                Ok(values) => note_on(summary, &values)?,
                Err(_) => None,
            };
            let span = note.as_ref().map(|note| Span::of(notes.bytes.len(), note));
            notes.segments.push(Segment(segment.len() as u32, span));
            notes.bytes.extend(note.unwrap_or_default());
        }
        Ok(notes)
    }

    /// Records that the notes' bytes were written at `offset`.
    pub fn place(&mut self, notes: GroupNotes, offset: usize) {
        for Segment(granules, note) in notes.segments {
            let moved = note.map(|Span(start, length, checksum)| Span(start + offset as u64, length, checksum));
            self.stored.segments.push(Segment(granules, moved));
        }
    }

    pub fn finish(self) -> StoredSummary {
        self.stored
    }
}

fn note_on(summary: &Summary, values: &Block) -> Result<Option<Vec<u8>>> {
    let types: Vec<DataType> = summary.exprs.iter().map(|expr| expr.data_type.clone()).collect();
    Ok(match &summary.kind {
        SummaryKind::MinMax => Some(encode_block(&extremes(values, &types)?)),
        SummaryKind::Set { most_rows } => {
            let set = distinct(values, &types)?;
            (set.rows as u64 <= *most_rows && set.byte_size() <= MOST_SET_BYTES).then(|| encode_block(&set))
        }
        SummaryKind::Bloom { tokenizer, shape } => {
            let tokenizer = tokenizer.as_deref().map(Tokenizer::parse).transpose()?;
            Some(bloom_filter(values.column(0)?, tokenizer, *shape)?)
        }
    })
}

fn distinct(values: &Block, types: &[DataType]) -> Result<Block> {
    // Keys are numbered in the order in which they first appear.
    let mut first_rows = Vec::new();
    for (number, row) in KeyIndex::new(types).insert(&values.columns, values.rows)?.into_iter().zip(0..) {
        if number as usize == first_rows.len() {
            first_rows.push(row);
        }
    }
    Ok(values.take(&first_rows).flatten())
}

/// Whether a value is NULL or NaN, which lie in no range.
pub fn is_unordered(column: &Column, row: usize) -> bool {
    let (flat, row) = column.locate(row);
    match flat.split_nulls() {
        (Some(nulls), _) if nulls[row] != 0 => true,
        (_, Column::F32(numbers)) => numbers[row].is_nan(),
        (_, Column::F64(numbers)) => numbers[row].is_nan(),
        _ => false,
    }
}

/// The least and the greatest of the ordered values, if there are any, and then each of the others.
fn extremes(values: &Block, types: &[DataType]) -> Result<Block> {
    let column = values.column(0)?;
    let (unordered, ordered): (Vec<u32>, Vec<u32>) =
        (0..values.rows as u32).partition(|&row| is_unordered(column, row as usize));

    let mut pieces = Vec::new();
    if !ordered.is_empty() {
        let (low, high) = ranges(&column.take(&ordered), std::slice::from_ref(&(0..ordered.len())));
        pieces.extend([low, high]);
    }
    if !unordered.is_empty() {
        pieces.extend(distinct(&values.take(&unordered), types)?.columns);
    }
    Ok(Block::from_columns(vec![Column::concat(&pieces)?.flatten()]))
}

fn bloom_filter(column: &Column, tokenizer: Option<Tokenizer>, shape: BloomShape) -> Result<Vec<u8>> {
    let values = terms::present_values(column);
    let Some(tokenizer) = tokenizer else {
        let mut filter = BloomBuilder::new(shape, values.len());
        for term in terms::of_values(&values)? {
            filter.insert(term);
        }
        return Ok(filter.finish());
    };

    let texts = values.strings()?;
    let mut filter = BloomBuilder::new(shape, texts.used_bytes().len());
    for text in texts.iter() {
        tokenizer.split(text, &mut |token| filter.insert(terms::of_token(token)));
    }
    Ok(filter.finish())
}
