//! Ways to put array columns together, which kernels of several families share.

use tally_types::{Column, DataType, Result, bail};

use crate::operands::arrays;

/// One array for each row, of that row's values in the columns.
pub(crate) fn of_columns(columns: &[Column], element: &DataType, rows: usize) -> Result<Column> {
    // The empty column gives the type when there are no others.
    let values = Column::concat(&[&[Column::empty(element)], columns].concat())?;
    arrays(&values, rows, |row, picks| {
        picks.extend((0..columns.len()).map(|index| (index * rows + row) as u32));
        Ok(())
    })
}

/// Flat arrays of equal lengths, as one array of tuples.
pub(crate) fn zip(args: &[Column]) -> Result<Column> {
    let inputs = args.iter().map(Column::arrays).collect::<Result<Vec<_>>>()?;
    let first = inputs[0];
    if inputs.iter().any(|array| array.offsets != first.offsets) {
        bail!(SIZES_OF_ARRAYS_DONT_MATCH, "The arrays must have equal lengths in each row");
    }

    let fields = inputs.iter().map(|array| (*array.values).clone()).collect();
    Ok(Column::array(first.offsets.clone(), Column::tuple(fields, first.values.len())))
}

/// The flat arrays of each row, end to end.
pub(crate) fn end_to_end(args: &[Column], rows: usize) -> Result<Column> {
    let inputs = args.iter().map(Column::arrays).collect::<Result<Vec<_>>>()?;
    let values: Vec<Column> = inputs.iter().map(|array| (*array.values).clone()).collect();

    arrays(&Column::concat(&values)?, rows, |row, picks| {
        let mut base = 0;
        for array in &inputs {
            picks.extend(array.range(row).map(|at| (base + at) as u32));
            base += array.values.len();
        }
        Ok(())
    })
}

/// The given elements, and the type's default where there is none.
pub(crate) fn elements_or_default(
    values: &Column,
    data_type: &DataType,
    picks: impl Iterator<Item = Option<usize>>,
) -> Result<Column> {
    // Place 0 is the default's, and the elements that were found follow it.
    let mut found = Vec::new();
    let mut places = Vec::with_capacity(picks.size_hint().0);
    for pick in picks {
        match pick {
            Some(at) => {
                found.push(at as u32);
                places.push(found.len() as u32);
            }
            None => places.push(0),
        }
    }

    let default = Column::defaults(data_type, 1).flatten();
    Ok(Column::concat(&[default, values.take(&found)])?.take(&places))
}
