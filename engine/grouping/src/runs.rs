//! Runs of equal keys, which sorted data has: a run needs one look-up, and its values add up without scattering.

use tally_types::cpu::with_avx2;
use tally_types::{Column, Native, match_number, selected_rows};

/// Shorter runs cost more to find and to walk than they save.
const MIN_MEAN_ROWS: usize = 16;

/// The rows that decide whether to look at the rest.
const SAMPLE_ROWS: usize = 128;

/// The first row of each run of equal keys, if the runs are long. Neighbouring runs may have equal keys.
pub fn long_runs(keys: &[Column], rows: usize) -> Option<Vec<u32>> {
    if rows <= SAMPLE_ROWS {
        return None;
    }

    mark_run_starts(keys, SAMPLE_ROWS)?;
    mark_run_starts(keys, rows).map(|marks| selected_rows(&marks))
}

/// Marks with 1 each of the first `rows` rows that starts a run. `None` if the runs are short, or cannot be told.
fn mark_run_starts(keys: &[Column], rows: usize) -> Option<Vec<u8>> {
    let mut marks = vec![0; rows];
    marks[0] = 1;
    for key in keys {
        match_number!(key, values => mark_changes(values, &mut marks)?,
            Column::Dict(dict) => mark_changes(&dict.codes, &mut marks)?,
            Column::Const(_) => {}
            _ => return None,
        );
    }

    let runs = with_avx2(|| marks.iter().map(|&mark| u32::from(mark)).sum::<u32>());
    (runs as usize * MIN_MEAN_ROWS <= rows).then_some(marks)
}

/// Not for floats, whose two zeros are equal as numbers and differ as keys.
fn mark_changes<T: Native>(values: &[T], marks: &mut [u8]) -> Option<()> {
    if T::IS_FLOAT {
        return None;
    }

    let mark = |((mark, before), value): ((&mut u8, &T), &T)| *mark |= u8::from(before != value);
    with_avx2(|| marks[1..].iter_mut().zip(values).zip(&values[1..]).for_each(mark));
    Some(())
}
