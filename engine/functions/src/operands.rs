//! Arguments that may be a constant or a column, and the loops over them.

use tally_types::{Buffer, Column, Native, Result, StrBuilder, StrColumn, bail, match_number};

use crate::call::check_size;

/// A loop over two columns, chosen once for their type.
pub type BinaryKernel = fn(&Column, &Column) -> Result<Column>;

/// An end of a string or an array. It starts on the left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Left,
    Right,
}

/// Applies `operation` to two number columns, converted to `T`. A constant operand gets a loop of its own.
#[inline]
pub fn binary<T: Native, R: Native>(left: &Column, right: &Column, operation: impl Fn(T, T) -> R) -> Result<Column> {
    Ok(Column::from(match (left, right) {
        (_, Column::Const(right)) => {
            let right = right.value.to_numbers::<T>()?[0];
            left.to_numbers::<T>()?.iter().map(|&left| operation(left, right)).collect::<Vec<R>>()
        }
        (Column::Const(left), _) => {
            let left = left.value.to_numbers::<T>()?[0];
            right.to_numbers::<T>()?.iter().map(|&right| operation(left, right)).collect()
        }
        _ => left
            .to_numbers::<T>()?
            .iter()
            .zip(right.to_numbers::<T>()?.iter())
            .map(|(&a, &b)| operation(a, b))
            .collect(),
    }))
}

/// Applies `operation` to a number column, converted to `T`.
#[inline]
pub fn unary<T: Native, R: Native>(column: &Column, mut operation: impl FnMut(T) -> R) -> Result<Column> {
    Ok(column.to_numbers::<T>()?.iter().map(|&value| operation(value)).collect::<Vec<R>>().into())
}

/// A column with one number for each row.
pub fn numbers<R: Native>(rows: usize, of_row: impl FnMut(usize) -> R) -> Result<Column> {
    Ok((0..rows).map(of_row).collect::<Vec<R>>().into())
}

/// A column with one string for each row, which `write` appends.
pub fn strings(rows: usize, mut write: impl FnMut(usize, &mut Vec<u8>) -> Result<()>) -> Result<Column> {
    let mut out = StrBuilder::with_capacity(rows, 16 * rows);
    for row in 0..rows {
        write(row, &mut out.bytes)?;
        check_size(out.bytes.len() as u128)?;
        out.end_row();
    }
    Ok(out.finish().into())
}

/// The strings of a flat or constant column.
#[derive(Clone, Copy)]
pub struct Strings<'a> {
    column: &'a StrColumn,
    /// Zero for a constant, so that every row is its first.
    row_mask: usize,
}

impl<'a> Strings<'a> {
    pub fn of(column: &'a Column) -> Result<Self> {
        match column {
            Column::Const(constant) => Ok(Strings { column: constant.value.strings()?, row_mask: 0 }),
            flat => Ok(Strings { column: flat.strings()?, row_mask: usize::MAX }),
        }
    }

    #[inline]
    pub fn get(self, row: usize) -> &'a [u8] {
        self.column.get(row & self.row_mask)
    }
}

/// An optional argument that is a count or a position. It holds 64 bits of either sign, and a wider integer saturates.
pub fn integers_or(args: &[Column], index: usize, default: i128) -> Result<Buffer<i128>> {
    let Some(given) = args.get(index) else { return Ok(vec![default; args[0].len()].into()) };
    let given = given.flatten();
    let numbers = signed_integers(&given)?;
    if !matches!(given, Column::I128(_) | Column::U128(_) | Column::I256(_)) {
        return Ok(numbers);
    }
    Ok(numbers.iter().map(|number| (*number).clamp(i64::MIN.into(), u64::MAX.into())).collect())
}

/// Integers of any type. One that 128 bits with a sign cannot hold saturates.
pub fn signed_integers(given: &Column) -> Result<Buffer<i128>> {
    match given.flatten() {
        Column::U128(numbers) => Ok(numbers.iter().map(|number| number.to_integer().saturate::<i128>()).collect()),
        Column::I256(numbers) => Ok(numbers.iter().map(|number| number.to_integer().saturate::<i128>()).collect()),
        narrow => narrow.to_numbers(),
    }
}

/// A mark that is not zero for each row that is neither zero nor NULL.
pub fn truth(column: &Column) -> Result<Buffer<u8>> {
    fn nonzero<T: Native>(values: &[T]) -> Buffer<u8> {
        values.iter().map(|value| u8::from(*value != T::default())).collect()
    }
    match column.flatten() {
        Column::U8(marks) => Ok(marks),
        Column::Nullable(nullable) => {
            let marks = truth(&nullable.values)?;
            Ok(marks.iter().zip(nullable.nulls.iter()).map(|(&mark, &null)| u8::from(mark != 0 && null == 0)).collect())
        }
        flat => match_number!(&flat, values => Ok(nonzero(values)),
            _ => bail!(ILLEGAL_TYPE_OF_COLUMN_FOR_FILTER, "A condition must be a number"),
        ),
    }
}

/// Row `i` of the result is row `i` of `choices[picks[i]]`.
pub fn choose(choices: &[Column], picks: impl Iterator<Item = usize>) -> Result<Column> {
    // The choices are laid end to end. A constant takes one row there, and a mask of zero sends every row to it.
    let mut sources = Vec::new();
    let mut places = Vec::new();
    for choice in choices {
        let base = sources.iter().map(Column::len).sum::<usize>() as u32;
        let is_constant = matches!(choice, Column::Const(_));
        places.push((base, if is_constant { 0 } else { u32::MAX }));
        sources.push(if is_constant { choice.repeat_first(1) } else { choice.clone() }.flatten());
    }

    let locate = |(pick, row): (usize, u32)| {
        let (base, row_mask) = places[pick];
        base + (row & row_mask)
    };
    let rows: Vec<u32> = picks.zip(0u32..).map(locate).collect();
    Ok(Column::concat(&sources)?.take(&rows))
}

/// An array column whose elements are rows of `values`. `pick` appends the row numbers for one array.
pub fn arrays(
    values: &Column,
    rows: usize,
    mut pick: impl FnMut(usize, &mut Vec<u32>) -> Result<()>,
) -> Result<Column> {
    let mut offsets = vec![0];
    let mut picked = Vec::new();
    for row in 0..rows {
        pick(row, &mut picked)?;
        check_size(picked.len() as u128)?;
        offsets.push(picked.len() as u64);
    }
    Ok(Column::array(offsets, values.take(&picked)))
}

/// What `substring` and `arraySlice` select of `size` items: `start` counts from 1, or from the end if negative, and
/// a negative `length` leaves that many off the end.
pub fn slice_range(size: usize, start: i128, length: i128) -> std::ops::Range<usize> {
    let size = size as i128;
    let first = if start > 0 { start - 1 } else { size + start };
    let end = if length < 0 { size + length } else { first.saturating_add(length) };

    let first = first.clamp(0, size);
    first as usize..end.clamp(first, size) as usize
}
