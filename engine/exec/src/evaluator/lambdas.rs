//! Running the body of a lambda over the elements of arrays.

use tally_types::{Block, Column, Result};

use super::{Evaluator, unfold};

/// The array of the body's results. It sees one row for each element, with the captures of that element's row.
pub(super) fn map(body: &mut Evaluator, arrays: &[Column], captures: &[Column]) -> Result<Column> {
    let (shape, mut columns) = unfold(arrays)?;
    if !captures.is_empty() {
        let owners = shape.element_rows();
        columns.extend(captures.iter().map(|capture| capture.for_repeating().take(&owners)));
    }

    let results = body.project(&Block::new(columns, shape.values.len()))?;
    Ok(Column::array(shape.offsets, results.column(0)?.clone()))
}

/// Each row's last accumulator. The body runs once for each position, over all the rows whose arrays reach it.
pub(super) fn fold(body: &mut Evaluator, arrays: &[Column], initial: &Column, captures: &[Column]) -> Result<Column> {
    let (shape, elements) = unfold(arrays)?;
    let length = |row: u32| shape.range(row as usize).len();

    // With the longest arrays first, the rows that go on are always a prefix.
    let mut order: Vec<u32> = (0..shape.len() as u32).collect();
    order.sort_by_key(|&row| std::cmp::Reverse(length(row)));

    let mut accumulators = initial.take(&order).flatten();
    let mut finished = Vec::new();
    for position in 0.. {
        let going_on = &order[..order.partition_point(|&row| length(row) > position)];
        if going_on.len() < accumulators.len() {
            finished.push(accumulators.take(&(going_on.len() as u32..accumulators.len() as u32).collect::<Vec<_>>()));
        }
        if going_on.is_empty() {
            break;
        }

        let picks: Vec<u32> = going_on.iter().map(|&row| (shape.range(row as usize).start + position) as u32).collect();
        let mut columns: Vec<Column> = elements.iter().map(|values| values.take(&picks)).collect();
        columns.push(accumulators.slice(0..going_on.len()));
        columns.extend(captures.iter().map(|capture| capture.take(going_on)));
        accumulators = body.project(&Block::new(columns, going_on.len()))?.column(0)?.flatten();
    }

    // The shortest arrays finished first.
    finished.reverse();
    let mut places = vec![0; order.len()];
    for (&row, place) in order.iter().zip(0..) {
        places[row as usize] = place;
    }
    Ok(Column::concat(&finished)?.take(&places))
}
