//! Running a function once for each dictionary entry instead of once for each row.

use std::sync::Arc;

use tally_types::{Column, DictColumn, Result};

/// A dictionary is worked through once it has at most this many entries for each row seen. Before that, a selective
/// scan may never repay the work.
const ENTRIES_PER_ROW_SEEN: usize = 8;

/// One call's results over the dictionary that it met last.
#[derive(Clone, Default)]
pub(super) struct DictionaryCache {
    /// The dictionaries and constants that were the arguments. Holding them keeps their addresses unique.
    arguments: Vec<Arc<Column>>,
    rows_seen: usize,
    /// `Some(None)` after a failure, which may lie in an entry that no row uses.
    results: Option<Option<Arc<Column>>>,
}

impl DictionaryCache {
    /// The result as a dictionary column, if the arguments are constants and dictionaries over the same codes.
    pub fn call(&mut self, args: &[Column], kernel: impl Fn(&[Column], usize) -> Result<Column>) -> Option<Column> {
        let first = args.iter().find_map(|arg| if let Column::Dict(dict) = arg { Some(dict) } else { None })?;
        let entries = first.values.len();
        let shared = |arg: &Column| match arg {
            Column::Const(constant) => Some(constant.value.clone()),
            Column::Dict(dict) if dict.codes.ptr_eq(&first.codes) && dict.values.len() == entries => {
                Some(dict.values.clone())
            }
            _ => None,
        };
        let arguments = args.iter().map(shared).collect::<Option<Vec<_>>>()?;

        // Start afresh when a dictionary or a constant has changed.
        if !arguments.iter().map(Arc::as_ptr).eq(self.arguments.iter().map(Arc::as_ptr)) {
            *self = DictionaryCache { arguments, rows_seen: 0, results: None };
        }
        self.rows_seen += first.codes.len();
        if self.rows_seen * ENTRIES_PER_ROW_SEEN < entries {
            return None;
        }

        let results = self.results.get_or_insert_with(|| {
            let over_entries = |arg: &Column| match arg {
                Column::Dict(dict) => (*dict.values).clone(),
                constant => constant.repeat_first(entries),
            };
            let results = kernel(&args.iter().map(over_entries).collect::<Vec<_>>(), entries);
            results.ok().map(|column| Arc::new(column.flatten()))
        });
        Some(Column::Dict(DictColumn { codes: first.codes.clone(), values: results.clone()? }))
    }
}
