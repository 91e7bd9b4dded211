//! Tells the tab-separated text of pandas, Polars and DuckDB from ClickHouse's, in which a quote is just text.

use super::csv::Splitter;
use super::source::Source;

/// What ClickHouse writes for NULL, a backslash and an apostrophe. A writer that quotes has no such escapes.
const ESCAPES: [&[u8]; 3] = [b"\\N", b"\\\\", b"\\'"];

/// Whether the window's quotes are exactly those of a writer that quotes a cell with a tab, a line end or a quote in it.
pub(super) fn quotes_only_to_escape(source: &Source) -> bool {
    let window = source.window();
    if !window.contains(&b'"') {
        return false;
    }

    let quoted = Splitter::quoted_tabs(source);
    let has_escapes = ESCAPES.iter().any(|escape| memchr::memmem::find(window, escape).is_some());
    if has_escapes || !quoted.is_well_formed(source) {
        return false;
    }

    let rows = quoted.sample(source, usize::MAX);
    let mut has_quoted_cell = false;
    for row in &rows {
        if row.cells.len() != rows[0].cells.len() {
            return false;
        }
        for (cell, &is_quoted) in row.cells.iter().zip(&row.is_quoted) {
            // Polars and DuckDB also quote an empty string, to tell it from NULL.
            let needs_quotes = cell.iter().any(|byte| b"\t\r\n\"".contains(byte));
            if is_quoted != needs_quotes && !cell.is_empty() {
                return false;
            }
            has_quoted_cell |= needs_quotes;
        }
    }
    has_quoted_cell
}
