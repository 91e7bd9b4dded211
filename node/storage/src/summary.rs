//! What a part's index says of its columns, for the system tables.

use tally_plan::Expr;
use tally_types::{Result, Value};

use crate::index::{Index, Page};
use crate::part::{Part, Span, StoredColumn};

/// The sizes and ranges of one part.
pub struct Summary {
    pub granules: u64,
    pub columns: Vec<ColumnSummary>,
}

pub struct ColumnSummary {
    pub column: StoredColumn,
    /// Its pages as they are stored, without their headers.
    pub compressed_bytes: u64,
    /// Its pages when they are encoded and not yet compressed.
    pub uncompressed_bytes: u64,
    /// Its least and its greatest value, if the index keeps its range.
    pub range: Option<(Value, Value)>,
}

impl Part {
    /// Reads the index, if nothing has yet, and no data.
    pub fn summary(&self) -> Result<Summary> {
        let index = self.index()?;
        let granules = index.groups.iter().map(|group| group.granule_rows.len() as u64).sum();

        let mut columns = Vec::new();
        for (position, column) in self.manifest.columns.iter().enumerate() {
            let range = range_of(index, column);
            let mut summary =
                ColumnSummary { column: column.clone(), compressed_bytes: 0, uncompressed_bytes: 0, range };

            let chunks = index.groups.iter().filter_map(|group| group.chunks.get(position));
            for &Page(Span(_, stored, _), .., plain) in
                chunks.flat_map(|chunk| chunk.dictionary.iter().chain(&chunk.pages))
            {
                summary.compressed_bytes += stored;
                summary.uncompressed_bytes += plain.map_or(stored, u64::from);
            }
            columns.push(summary);
        }
        Ok(Summary { granules, columns })
    }
}

fn range_of(index: &Index, column: &StoredColumn) -> Option<(Value, Value)> {
    let ends = index.ends(&Expr::column(column.id, column.data_type.clone()))?;
    let least = (0..ends.rows).map(|granule| ends.columns[0].value(granule)).min()?;
    let greatest = (0..ends.rows).map(|granule| ends.columns[1].value(granule)).max()?;
    Some((least, greatest))
}
