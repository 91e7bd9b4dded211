//! What NULL means in the keys of an IN or a join.

use tally_grouping::ABSENT;
use tally_types::{Column, DataType};

/// Brings keys whose types differ only in Nullable to one layout.
#[derive(Clone)]
pub struct NullPolicy {
    /// For each key, whether NULL is a value. If not, a NULL there matches nothing.
    pub null_is_value: Vec<bool>,
}

impl NullPolicy {
    /// The types of keys that have been through [`apply`](Self::apply).
    pub fn types<'a>(&self, types: impl Iterator<Item = &'a DataType>) -> Vec<DataType> {
        let layout = |(data_type, &is_value): (&DataType, &bool)| {
            if is_value { DataType::Nullable(Box::new(data_type.base().clone())) } else { data_type.base().clone() }
        };
        types.zip(&self.null_is_value).map(layout).collect()
    }

    /// The keys to look up, and a mark on each row that can match nothing, if there may be any.
    pub fn apply(&self, keys: &[Column], rows: usize) -> (Vec<Column>, Option<Vec<u8>>) {
        let mut unmatchable: Option<Vec<u8>> = None;
        let layout = |(key, &is_value): (&Column, &bool)| match key {
            _ if is_value => Column::nullable(vec![0; rows], key.clone()),
            Column::Dict(dict) if dict.values.split_nulls().0.is_none() => key.clone(),
            _ => {
                let flat = key.flatten();
                let (nulls, values) = flat.split_nulls();
                if let Some(nulls) = nulls {
                    let marks = unmatchable.get_or_insert_with(|| vec![0; rows]);
                    for (mark, null) in marks.iter_mut().zip(nulls.iter()) {
                        *mark |= null;
                    }
                }
                values.clone()
            }
        };
        (keys.iter().zip(&self.null_is_value).map(layout).collect(), unmatchable)
    }
}

/// Sets the numbers of the marked rows to [`ABSENT`].
pub fn strike(numbers: &mut [u32], marks: Option<&[u8]>) {
    let Some(marks) = marks else { return };
    for (number, &mark) in numbers.iter_mut().zip(marks) {
        if mark != 0 {
            *number = ABSENT;
        }
    }
}
