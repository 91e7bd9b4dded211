//! Gathers rows into blocks, for the formats that come a row at a time.

use tally_types::text::Reader;
use tally_types::{Block, ColumnBuilder, DataType, Error, Field, Result, Settings, bail, quote_string};

use super::InputBlock;
use super::spelling::Spelling;

/// A block ends at this size even if it has few rows.
pub(crate) const BLOCK_BYTES: usize = 64 << 20;

/// A small `max_block_size` is meant for queries; it would only slow an insert.
pub(crate) fn block_rows(settings: &Settings) -> usize {
    settings.block_rows().max(1 << 16)
}

pub(crate) trait RowParser {
    /// Fills the cells of one row and gives the bytes that it took, or `None` at the end.
    fn parse_row(&mut self, cells: &mut [ColumnCells]) -> Result<Option<usize>>;
}

/// One column of the block being read.
pub(crate) struct ColumnCells {
    pub field: Field,
    pub reader: Reader,
    pub builder: ColumnBuilder,
    pub is_composite: bool,
    /// The rows before the one being read.
    rows: usize,
    omitted: Vec<u8>,
    null_as_default: bool,
    needs_utf8: bool,
    spelling: Spelling,
}

impl ColumnCells {
    fn new(field: &Field, settings: &Settings) -> Self {
        let base = field.data_type.base();
        ColumnCells {
            field: field.clone(),
            reader: Reader::new(&field.data_type, &settings.session_timezone).strict(),
            builder: ColumnBuilder::new(&field.data_type),
            is_composite: !base.members().is_empty(),
            rows: 0,
            omitted: Vec::new(),
            null_as_default: settings.input_format_null_as_default,
            needs_utf8: *base == DataType::String && !settings.input_format_encoding.eq_ignore_ascii_case("binary"),
            spelling: Spelling::new(settings),
        }
    }

    /// Whether the row being read has given this column a value.
    pub fn is_filled(&self) -> bool {
        self.builder.len() > self.rows
    }

    /// Takes back whatever this row has put in.
    pub fn undo(&mut self) {
        self.builder.truncate(self.rows);
    }

    /// Leaves this row's value to the column's default.
    pub fn omit(&mut self) {
        self.reader.push_default(&mut self.builder);
        self.omitted.resize(self.rows, 0);
        self.omitted.push(1);
    }

    /// Stores NULL, or the column's default if the type has no NULL and the settings allow that.
    pub fn null(&mut self) -> Result<()> {
        if self.field.data_type.is_nullable() {
            self.reader.push_default(&mut self.builder);
        } else if self.null_as_default {
            self.omit();
        } else {
            return Err(null_refusal(&self.field.data_type));
        }
        Ok(())
    }

    /// Refuses text that is in a legacy code page, which would be stored as garbage.
    #[inline]
    pub fn check_encoding(&self, raw: &[u8]) -> Result<()> {
        if self.needs_utf8 && !raw.is_ascii() && std::str::from_utf8(raw).is_err() {
            bail!(
                INCORRECT_DATA,
                "{} is not UTF-8: set input_format_encoding to the data's code page, such as 'windows-1252', or to \
                 'binary' to store the bytes as they are",
                excerpt(raw)
            );
        }
        Ok(())
    }

    /// Reads a value from text that is free of quotes and escapes.
    #[inline]
    pub fn text(&mut self, text: &[u8]) -> Result<()> {
        if !self.spelling.overrides(self.field.data_type.base()) && self.reader.read(text, &mut self.builder).is_some()
        {
            return Ok(());
        }
        self.unusual_text(text)
    }

    /// Reads text that is not in the type's usual spelling. Blank text leaves the value to the default.
    #[cold]
    fn unusual_text(&mut self, text: &[u8]) -> Result<()> {
        self.undo();
        let respelt = self.spelling.respell(text, self.field.data_type.base());
        if respelt.as_ref().is_some_and(String::is_empty) {
            self.omit();
            return Ok(());
        }

        respelt.and_then(|usual| self.reader.read(usual.as_bytes(), &mut self.builder)).ok_or_else(|| {
            let mut refusal = self.reader.refusal(text);
            refusal.message += self.spelling.hint(text, &self.field.data_type);
            refusal
        })
    }

    /// Says where in the data an error arose.
    pub fn locate(&self, error: Error, unit: &str, number: usize) -> Error {
        error.context(format!("{unit} {number}, column {}", self.field.name))
    }
}

pub(crate) fn null_refusal(data_type: &DataType) -> Error {
    tally_types::error!(
        CANNOT_INSERT_NULL_IN_ORDINARY_COLUMN,
        "{data_type} has no NULL; input_format_null_as_default = 1 would store the default"
    )
}

/// The start of some data, quoted for a message.
pub(crate) fn excerpt(text: &[u8]) -> String {
    quote_string(&String::from_utf8_lossy(text[..text.len().min(100)].trim_ascii_end()))
}

/// The rows of a parser, a block at a time.
pub(crate) struct Batches<P> {
    parser: P,
    cells: Vec<ColumnCells>,
    block_rows: usize,
    ended: bool,
}

impl<P: RowParser> Batches<P> {
    pub fn new(parser: P, schema: &[Field], settings: &Settings) -> Self {
        let cells = schema.iter().map(|field| ColumnCells::new(field, settings)).collect();
        Batches { parser, cells, block_rows: block_rows(settings), ended: false }
    }

    fn next_block(&mut self) -> Result<InputBlock> {
        let mut rows = 0;
        let mut bytes = 0;
        while rows < self.block_rows && bytes < BLOCK_BYTES {
            let Some(taken) = self.parser.parse_row(&mut self.cells)? else {
                self.ended = true;
                break;
            };
            rows += 1;
            bytes += taken;

            // Columns that the row did not mention take their defaults.
            for cells in &mut self.cells {
                if !cells.is_filled() {
                    cells.omit();
                }
                cells.rows = rows;
            }
        }

        // Hand over each column, and leave it empty for the next block.
        let finish = |cells: &mut ColumnCells| {
            cells.rows = 0;
            let omitted = (!cells.omitted.is_empty()).then(|| {
                cells.omitted.resize(rows, 0);
                std::mem::take(&mut cells.omitted)
            });
            let builder = std::mem::replace(&mut cells.builder, ColumnBuilder::new(&cells.field.data_type));
            (builder.finish(), omitted)
        };
        let (columns, omitted) = self.cells.iter_mut().map(finish).unzip();
        Ok(InputBlock { block: Block::new(columns, rows), omitted })
    }
}

impl<P: RowParser> Iterator for Batches<P> {
    type Item = Result<InputBlock>;

    fn next(&mut self) -> Option<Self::Item> {
        (!self.ended).then(|| self.next_block())
    }
}
