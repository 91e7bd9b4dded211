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

    /// Passes over the row that `parse_row` has just refused. False if the fault was not that of one row.
    fn skip_bad_row(&mut self) -> Result<bool> {
        Ok(false)
    }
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
            reader: Reader::new(&field.data_type, &settings.session_timezone)
                .strict()
                .best_effort(settings.best_effort_order()),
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
        self.omitted.truncate(self.rows);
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

    /// As [`text`](Self::text), where the format itself says that a point is the decimal mark.
    #[inline]
    pub fn standard_text(&mut self, text: &[u8]) -> Result<()> {
        if self.reader.read(text, &mut self.builder).is_some() {
            return Ok(());
        }

        let own = self.spelling;
        self.spelling = own.with_decimal_point();
        let outcome = self.unusual_text(text);
        self.spelling = own;
        outcome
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

/// Counts the bad rows that the settings allow to be skipped.
struct ErrorAllowance {
    most: u64,
    ratio: f64,
    bad_rows: u64,
    good_rows: u64,
}

impl ErrorAllowance {
    fn new(settings: &Settings) -> Self {
        let most = settings.input_format_allow_errors_num;
        ErrorAllowance { most, ratio: settings.input_format_allow_errors_ratio, bad_rows: 0, good_rows: 0 }
    }

    /// Gives the error back once both the number and the share of bad rows are over their limits, as ClickHouse does.
    fn spend(&mut self, error: Error) -> Result<()> {
        self.bad_rows += 1;
        let rows = self.bad_rows + self.good_rows;
        if self.bad_rows <= self.most || self.bad_rows as f64 / rows as f64 <= self.ratio {
            return Ok(());
        }
        Err(error.context(format!("{} of the first {rows} rows are bad, which is more than is allowed", self.bad_rows)))
    }
}

/// Whether the settings allow any bad row to be skipped.
pub(super) fn allows_errors(settings: &Settings) -> bool {
    settings.input_format_allow_errors_num > 0 || settings.input_format_allow_errors_ratio > 0.0
}

/// The rows of a parser, a block at a time.
pub(crate) struct Batches<P> {
    parser: P,
    cells: Vec<ColumnCells>,
    block_rows: usize,
    allowance: Option<ErrorAllowance>,
    ended: bool,
}

impl<P: RowParser> Batches<P> {
    pub fn new(parser: P, schema: &[Field], settings: &Settings) -> Self {
        let cells = schema.iter().map(|field| ColumnCells::new(field, settings)).collect();
        Batches {
            parser,
            cells,
            block_rows: block_rows(settings),
            allowance: allows_errors(settings).then(|| ErrorAllowance::new(settings)),
            ended: false,
        }
    }

    /// Fills the cells of the next row that can be read, and gives the bytes that it took.
    #[inline]
    fn next_row(&mut self) -> Result<Option<usize>> {
        loop {
            let outcome = self.parser.parse_row(&mut self.cells);
            let Some(allowance) = &mut self.allowance else { return outcome };
            match outcome {
                Ok(taken) => {
                    allowance.good_rows += 1;
                    return Ok(taken);
                }
                Err(error) if self.parser.skip_bad_row()? => allowance.spend(error)?,
                Err(error) => return Err(error),
            }

            for cells in &mut self.cells {
                cells.undo();
            }
        }
    }

    fn next_block(&mut self) -> Result<InputBlock> {
        let mut rows = 0;
        let mut bytes = 0;
        while rows < self.block_rows && bytes < BLOCK_BYTES {
            let Some(taken) = self.next_row()? else {
                self.ended = true;
                break;
            };
            rows += 1;
            // A row such as `{}` is short, and yet takes room in every column.
            bytes += taken.max(self.cells.len() * size_of::<u64>());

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
