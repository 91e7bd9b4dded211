//! The functions that give the value of another row: `lag`, `lead` and `nth_value`.

use std::ops::Range;

use tally_plan::Origin;
use tally_types::{Column, Error, Result, bail};

use super::Kernel;
use super::frames::View;

pub struct OtherRow {
    pub origin: Origin,
    /// Known if it is the same for all rows.
    pub offset: Option<u64>,
}

impl Kernel for OtherRow {
    fn reach(&self, view: &View, row: usize) -> Range<usize> {
        let frame = view.frame(row);
        let offset = self.offset.map_or(usize::MAX, |offset| offset as usize);
        match self.origin {
            Origin::Behind => frame.start.max(row.saturating_sub(offset)).min(row)..row + 1,
            Origin::Ahead => row..frame.end.min((row + 1).saturating_add(offset)),
            Origin::FrameStart => frame.start..frame.end.min(frame.start.saturating_add(offset)),
        }
    }

    fn evaluate(&mut self, view: &View, rows: Range<usize>) -> Result<Column> {
        let [values, offsets, defaults] = &view.args[..] else {
            return Err(Error::internal("the value of another row needs three arguments"));
        };
        let offsets = offsets.slice(rows.clone()).to_numbers::<i64>()?;
        let least_offset = i64::from(self.origin == Origin::FrameStart);

        // The results are picked from the rows' defaults, followed by the values that were found.
        let mut found = Vec::new();
        let mut picks = Vec::with_capacity(rows.len());
        for (row, &offset) in rows.clone().zip(offsets.iter()) {
            if offset < least_offset {
                bail!(BAD_ARGUMENTS, "A window function's offset must be from {least_offset} to {}", i64::MAX);
            }

            let frame = view.frame(row);
            let source = match self.origin {
                Origin::Behind => row.checked_sub(offset as usize),
                Origin::Ahead => row.checked_add(offset as usize),
                Origin::FrameStart => frame.start.checked_add(offset as usize - 1),
            };
            match source.filter(|source| frame.contains(source)) {
                Some(source) => {
                    picks.push((rows.len() + found.len()) as u32);
                    found.push(source as u32);
                }
                None => picks.push((row - rows.start) as u32),
            }
        }
        Ok(Column::concat(&[defaults.slice(rows).flatten(), values.take(&found).flatten()])?.take(&picks))
    }
}
