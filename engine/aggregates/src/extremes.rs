//! Functions that keep one row's value: min, max, any, anyLast, argMin and argMax.

use std::cmp::Ordering;

use tally_types::{Column, DataType, Native, Result, Value, match_native_type};

use crate::registry::Call;
use crate::{Accumulator, AggregateFunction, Groups};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pick {
    Min,
    Max,
    First,
    Last,
}

impl Pick {
    /// Whether a new value replaces the kept one, given how the new one compares with it.
    #[inline]
    fn replaces(self, compare: impl FnOnce() -> Ordering) -> bool {
        match self {
            Pick::Min => compare().is_lt(),
            Pick::Max => compare().is_gt(),
            Pick::First => false,
            Pick::Last => true,
        }
    }
}

/// The state is (whether there was a row, the result, what it was picked by if that is another argument).
pub(crate) fn pick(call: &Call, pick: Pick, arguments: usize) -> Option<AggregateFunction> {
    let types = Some(call.arguments.to_vec()).filter(|types| types.len() == arguments)?;
    let (result, state) = (types[0].clone(), DataType::tuple([DataType::UInt8].into_iter().chain(types.clone())));
    let flat = match_native_type!(&result, T => {
        let default = T::from_value(&result.default_value());
        Some(AggregateFunction::new(state.clone(), move || Numbers::<T> { pick, default, seen: vec![], kept: vec![] }))
    }, _ => None);
    let general = || AggregateFunction::new(state, move || Values { pick, types: types.clone(), kept: vec![] });
    Some(flat.filter(|_| arguments == 1).unwrap_or_else(general).then(result, |states| Ok(states.fields()?[1].clone())))
}

struct Numbers<T> {
    pick: Pick,
    default: T,
    seen: Vec<u8>,
    kept: Vec<T>,
}

impl<T: Native> Numbers<T> {
    fn offer(&mut self, rows: impl Iterator<Item = (u32, T)>) {
        let (pick, seen, kept) = (self.pick, self.seen.as_mut_slice(), self.kept.as_mut_slice());
        for (group, value) in rows {
            let (seen, kept) = (&mut seen[group as usize], &mut kept[group as usize]);
            // Any number replaces a NaN, and a NaN replaces nothing.
            let nan_loses =
                || if kept.as_f64().is_nan() == (pick == Pick::Min) { Ordering::Less } else { Ordering::Greater };
            if *seen == 0 || pick.replaces(|| value.partial_cmp(kept).unwrap_or_else(nan_loses)) {
                (*seen, *kept) = (1, value);
            }
        }
    }
}

impl<T: Native> Accumulator for Numbers<T> {
    fn resize(&mut self, groups: usize) {
        self.seen.resize(groups, 0);
        self.kept.resize(groups, self.default);
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        let values = args[0].numbers::<T>()?.iter().copied();
        match (groups, self.pick) {
            (Groups::One(_), Pick::Max) if !T::IS_FLOAT => {
                self.offer(values.reduce(|a, b| if b > a { b } else { a }).map(|v| (0, v)).into_iter())
            }
            (Groups::One(_), Pick::Min) if !T::IS_FLOAT => {
                self.offer(values.reduce(|a, b| if b < a { b } else { a }).map(|v| (0, v)).into_iter())
            }
            _ => self.offer(groups.numbers().iter().copied().zip(values)),
        }
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let (seen, values) = (states.fields()?[0].numbers::<u8>()?, states.fields()?[1].numbers::<T>()?);
        let groups = groups.numbers();
        self.offer((0..seen.len()).filter(|&row| seen[row] != 0).map(|row| (groups[row], values[row])));
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let rows = self.seen.len();
        Ok(Column::tuple(vec![std::mem::take(&mut self.seen).into(), std::mem::take(&mut self.kept).into()], rows))
    }

    fn byte_size(&self) -> usize {
        self.kept.capacity() * (1 + size_of::<T>())
    }
}

/// For any types. A value is built only when a row wins.
struct Values {
    pick: Pick,
    types: Vec<DataType>,
    /// Empty for a group without rows. The last value is the one compared.
    kept: Vec<Vec<Value>>,
}

impl Values {
    fn offer(&mut self, group: u32, columns: &[Column], row: usize) {
        let kept = &mut self.kept[group as usize];
        let compare = |kept: &Value| match (&columns[columns.len() - 1], kept) {
            (Column::Str(strings), Value::Str(kept)) => strings.get(row).cmp(kept),
            (column, kept) => column.value(row).cmp(kept),
        };
        if kept.last().is_none_or(|kept| self.pick.replaces(|| compare(kept))) {
            *kept = columns.iter().map(|column| column.value(row)).collect();
        }
    }
}

impl Accumulator for Values {
    fn resize(&mut self, groups: usize) {
        self.kept.resize(groups, Vec::new());
    }

    fn update(&mut self, groups: Groups, args: &[Column]) -> Result<()> {
        groups.numbers().iter().enumerate().for_each(|(row, &group)| self.offer(group, args, row));
        Ok(())
    }

    fn merge(&mut self, groups: Groups, states: &Column) -> Result<()> {
        let (seen, values) = (states.fields()?[0].numbers::<u8>()?, &states.fields()?[1..]);
        let groups = groups.numbers();
        (0..seen.len()).filter(|&row| seen[row] != 0).for_each(|row| self.offer(groups[row], values, row));
        Ok(())
    }

    fn take_states(&mut self) -> Result<Column> {
        let kept = std::mem::take(&mut self.kept);
        let mut fields = vec![kept.iter().map(|values| u8::from(!values.is_empty())).collect::<Vec<_>>().into()];
        for (index, data_type) in self.types.iter().enumerate() {
            let default = data_type.default_value();
            fields
                .push(Column::from_values(data_type, kept.iter().map(|values| values.get(index).unwrap_or(&default))));
        }
        Ok(Column::tuple(fields, kept.len()))
    }

    fn byte_size(&self) -> usize {
        const TYPICAL_VALUE_BYTES: usize = 96;
        self.kept.capacity() * self.types.len() * TYPICAL_VALUE_BYTES
    }
}
