//! What a JSON type declares: its typed paths, the paths that it skips, and its limits.

use std::fmt::{self, Display, Formatter};
use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock};

use regex::bytes::RegexSet;

use super::{DataType, quote_name, quote_string};
use crate::{Result, bail, error};

/// The arguments of `JSON(...)`, as they are written.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct JsonArguments {
    /// The two limits tune ClickHouse's storage. Here they are only part of the type's name.
    pub max_dynamic_types: u64,
    pub max_dynamic_paths: u64,
    pub typed_paths: Vec<(String, DataType)>,
    pub skipped_paths: Vec<String>,
    pub skipped_patterns: Vec<String>,
}

impl Default for JsonArguments {
    fn default() -> Self {
        JsonArguments {
            max_dynamic_types: 32,
            max_dynamic_paths: 1024,
            typed_paths: Vec::new(),
            skipped_paths: Vec::new(),
            skipped_patterns: Vec::new(),
        }
    }
}

/// A JSON type. It is cheap to clone.
#[derive(Clone)]
pub struct JsonType(Arc<Declared>);

struct Declared {
    /// Each list is in order.
    arguments: JsonArguments,
    patterns: Option<RegexSet>,
    default_text: Vec<u8>,
}

impl JsonType {
    pub(super) fn new(mut arguments: JsonArguments) -> Result<Self> {
        arguments.typed_paths.sort_by(|a, b| a.0.cmp(&b.0));
        arguments.skipped_paths.sort();
        arguments.skipped_paths.dedup();
        arguments.skipped_patterns.sort();
        if let Some(pair) = arguments.typed_paths.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            bail!(BAD_ARGUMENTS, "The JSON path {} is given a type twice", pair[0].0);
        }

        let patterns = (!arguments.skipped_patterns.is_empty()).then(|| RegexSet::new(&arguments.skipped_patterns));
        let patterns =
            patterns.transpose().map_err(|cause| error!(CANNOT_COMPILE_REGEXP, "In SKIP REGEXP: {cause}"))?;
        let json = JsonType::of(arguments.clone(), patterns.clone(), Vec::new());
        if let Some((path, _)) = json.typed_paths().iter().find(|(path, _)| json.skips(path.as_bytes())) {
            bail!(BAD_ARGUMENTS, "The JSON path {path} is given a type, and is also skipped");
        }
        Ok(JsonType::of(arguments, patterns, crate::json::default_text(&json)?))
    }

    fn of(arguments: JsonArguments, patterns: Option<RegexSet>, default_text: Vec<u8>) -> Self {
        JsonType(Arc::new(Declared { arguments, patterns, default_text }))
    }

    /// `JSON`, without arguments.
    pub fn untyped() -> &'static JsonType {
        static UNTYPED: LazyLock<JsonType> =
            LazyLock::new(|| JsonType::of(JsonArguments::default(), None, "{}".into()));
        &UNTYPED
    }

    /// The type that ClickHouse gives to the objects in an untyped array.
    pub(crate) fn in_array() -> &'static JsonType {
        static IN_ARRAY: LazyLock<JsonType> = LazyLock::new(|| {
            let arguments = JsonArguments { max_dynamic_types: 16, max_dynamic_paths: 256, ..JsonArguments::default() };
            JsonType::of(arguments, None, "{}".into())
        });
        &IN_ARRAY
    }

    /// In the order of their paths.
    pub fn typed_paths(&self) -> &[(String, DataType)] {
        &self.0.arguments.typed_paths
    }

    /// A path's place among the [`typed_paths`](Self::typed_paths).
    #[inline]
    pub fn position(&self, path: &[u8]) -> Option<usize> {
        self.typed_paths().binary_search_by(|(typed, _)| typed.as_bytes().cmp(path)).ok()
    }

    /// Whether a path is left out of every value.
    pub(crate) fn skips(&self, path: &[u8]) -> bool {
        let is_under = |skipped: &String| matches!(path.strip_prefix(skipped.as_bytes()), Some([] | [b'.', ..]));
        self.0.arguments.skipped_paths.iter().any(is_under)
            || self.0.patterns.as_ref().is_some_and(|patterns| patterns.is_match(path))
    }

    /// The canonical text of an object without members: each typed path has its type's default.
    pub fn default_text(&self) -> &[u8] {
        &self.0.default_text
    }

    /// The type of the paths below `path`, as an object of their own. It skips nothing, since they have been sifted.
    pub fn below(&self, path: &str) -> Result<JsonType> {
        let prefix = format!("{path}.");
        let mut arguments = JsonArguments {
            max_dynamic_types: self.0.arguments.max_dynamic_types,
            max_dynamic_paths: self.0.arguments.max_dynamic_paths,
            ..JsonArguments::default()
        };
        for (typed, data_type) in self.typed_paths() {
            if let Some(rest) = typed.strip_prefix(&prefix) {
                arguments.typed_paths.push((rest.into(), data_type.clone()));
            }
        }
        JsonType::new(arguments)
    }
}

impl PartialEq for JsonType {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.arguments == other.0.arguments
    }
}

impl Eq for JsonType {}

impl Hash for JsonType {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.arguments.hash(state);
    }
}

/// A path as a type's name spells it, where a bare SKIP would be the keyword.
fn quote_path(path: &str) -> String {
    let is_keyword = ["SKIP", "REGEXP"].iter().any(|word| word.eq_ignore_ascii_case(path));
    if is_keyword { format!("`{path}`") } else { quote_name(path) }
}

impl Display for JsonType {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let given = &self.0.arguments;
        let usual = JsonArguments::default();

        let mut items = Vec::new();
        if given.max_dynamic_types != usual.max_dynamic_types {
            items.push(format!("max_dynamic_types={}", given.max_dynamic_types));
        }
        if given.max_dynamic_paths != usual.max_dynamic_paths {
            items.push(format!("max_dynamic_paths={}", given.max_dynamic_paths));
        }
        items.extend(given.typed_paths.iter().map(|(path, data_type)| format!("{} {data_type}", quote_path(path))));
        items.extend(given.skipped_paths.iter().map(|path| format!("SKIP {}", quote_path(path))));
        items.extend(given.skipped_patterns.iter().map(|pattern| format!("SKIP REGEXP {}", quote_string(pattern))));

        if items.is_empty() { f.write_str("JSON") } else { write!(f, "JSON({})", items.join(", ")) }
    }
}
