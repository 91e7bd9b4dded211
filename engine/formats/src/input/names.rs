//! Finds the column that a name in the data means.

use std::collections::HashMap;

use tally_types::{Field, Result, Settings, bail, quote_string, suggestion};

pub(crate) struct Names {
    names: Vec<String>,
    exact: HashMap<Vec<u8>, usize>,
    /// `None` where two columns differ only in what [`loose_form`] drops.
    loose: HashMap<String, Option<usize>>,
    skip_unknown: bool,
}

/// The name of a column that the data leaves unnamed: `c1`, `c2` and so on.
pub(super) fn positional_name(position: usize) -> String {
    format!("c{}", position + 1)
}

/// Without case, spaces, hyphens and underscores, so that `Unit Price` is `unit_price`.
fn loose_form(name: &[u8]) -> String {
    let kept = |character: &char| !character.is_whitespace() && !"_-\u{feff}\u{200b}".contains(*character);
    String::from_utf8_lossy(name).to_lowercase().chars().filter(kept).collect()
}

impl Names {
    pub fn new(schema: &[Field], settings: &Settings) -> Self {
        let names: Vec<String> = schema.iter().map(|field| field.name.clone()).collect();
        let mut exact = HashMap::new();
        let mut loose = HashMap::new();
        for (column, name) in names.iter().enumerate() {
            exact.insert(name.clone().into_bytes(), column);
            loose.entry(loose_form(name.as_bytes())).and_modify(|taken| *taken = None).or_insert(Some(column));
        }
        Names { names, exact, loose, skip_unknown: settings.input_format_skip_unknown_fields }
    }

    /// The column of exactly this name, or else the only one that matches it loosely.
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        self.exact.get(name).copied().or_else(|| *self.loose.get(&loose_form(name))?)
    }

    /// The column, or `None` for a name that the settings say to skip.
    pub fn resolve(&self, name: &[u8]) -> Result<Option<usize>> {
        let found = self.find(name);
        if found.is_none() && !self.skip_unknown {
            if name.is_empty() {
                bail!(
                    INCORRECT_DATA,
                    "A column of the data has no name; input_format_skip_unknown_fields = 1 would drop it"
                );
            }
            let name = String::from_utf8_lossy(&name[..name.len().min(200)]);
            let hint = suggestion(&name, self.names.iter().map(String::as_str));
            bail!(
                INCORRECT_DATA,
                "The data has the unknown column {}; input_format_skip_unknown_fields = 1 would drop it{hint}",
                quote_string(&name)
            );
        }
        Ok(found)
    }

    /// For each name of a header, its column.
    pub fn resolve_all(&self, header: &[impl AsRef<[u8]>]) -> Result<Vec<Option<usize>>> {
        let columns = header.iter().map(|name| self.resolve(name.as_ref())).collect::<Result<Vec<_>>>()?;

        let mut seen = vec![false; self.names.len()];
        for &column in columns.iter().flatten() {
            if seen[column] {
                bail!(DUPLICATE_COLUMN, "The data has the column {} twice", self.names[column]);
            }
            seen[column] = true;
        }

        if !header.is_empty() && !seen.contains(&true) {
            bail!(INCORRECT_DATA, "The data has none of the columns {}", self.names.join(", "));
        }
        Ok(columns)
    }
}
