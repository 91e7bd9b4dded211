//! The names of the formats.

use std::path::Path;

use tally_types::{Result, bail, error, suggestion};

use crate::Codec;
use crate::compression::archive;

/// The rows that come before the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
pub(crate) enum Header {
    None,
    Names,
    NamesAndTypes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dialect {
    Csv,
    Tsv,
    /// TabSeparated without escapes.
    Raw,
}

/// The lines that a Pretty format draws around its cells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grid {
    Full,
    Compact,
    Space,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Delimited(Dialect, Header),
    Values,
    Json,
    JsonCompact,
    JsonEachRow,
    JsonCompactEachRow(Header),
    Pretty(Grid),
    Vertical,
    Null,
    RowBinary(Header),
    /// RowBinary with a byte before each value, which says whether it is left out.
    RowBinaryWithDefaults(Header),
    Native,
    Parquet,
    Arrow,
    ArrowStream,
}

const WITH_HEADERS: [(&str, Header); 3] =
    [("", Header::None), ("WithNames", Header::Names), ("WithNamesAndTypes", Header::NamesAndTypes)];

static FORMATS: std::sync::LazyLock<Vec<(String, Format)>> = std::sync::LazyLock::new(|| {
    let mut all = Vec::new();
    for (suffix, header) in WITH_HEADERS {
        let family = [
            ("TabSeparated", Format::Delimited(Dialect::Tsv, header)),
            ("TSV", Format::Delimited(Dialect::Tsv, header)),
            ("TabSeparatedRaw", Format::Delimited(Dialect::Raw, header)),
            ("TSVRaw", Format::Delimited(Dialect::Raw, header)),
            ("Raw", Format::Delimited(Dialect::Raw, header)),
            ("CSV", Format::Delimited(Dialect::Csv, header)),
            ("RowBinary", Format::RowBinary(header)),
            ("JSONCompactEachRow", Format::JsonCompactEachRow(header)),
        ];
        all.extend(family.map(|(stem, format)| (format!("{stem}{suffix}"), format)));
    }

    // These suffixes are accepted, and change nothing.
    for suffix in ["", "NoEscapes", "MonoBlock", "NoEscapesMonoBlock"] {
        let family = [("Pretty", Grid::Full), ("PrettyCompact", Grid::Compact), ("PrettySpace", Grid::Space)];
        all.extend(family.map(|(stem, grid)| (format!("{stem}{suffix}"), Format::Pretty(grid))));
    }

    let single = [
        ("Values", Format::Values),
        ("JSON", Format::Json),
        ("JSONCompact", Format::JsonCompact),
        ("JSONEachRow", Format::JsonEachRow),
        ("JSONLines", Format::JsonEachRow),
        ("NDJSON", Format::JsonEachRow),
        ("Vertical", Format::Vertical),
        ("Null", Format::Null),
        ("RowBinaryWithDefaults", Format::RowBinaryWithDefaults(Header::None)),
        ("RowBinaryWithNamesAndTypesAndDefaults", Format::RowBinaryWithDefaults(Header::NamesAndTypes)),
        ("Native", Format::Native),
        ("Parquet", Format::Parquet),
        ("Arrow", Format::Arrow),
        ("ArrowStream", Format::ArrowStream),
    ];
    all.extend(single.map(|(name, format)| (name.to_string(), format)));
    all
});

impl Format {
    pub(crate) fn named(name: &str) -> Result<Format> {
        if let Some((_, format)) = FORMATS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            return Ok(*format);
        }
        let hint = suggestion(name, FORMATS.iter().map(|(known, _)| known.as_str()));
        Err(error!(UNKNOWN_FORMAT, "Unknown format '{name}'{hint}"))
    }

    pub(crate) fn for_input(name: &str) -> Result<Format> {
        let format = Format::named(name)?;
        if !format.is_input() {
            bail!(UNKNOWN_FORMAT, "Format {name} is for output only");
        }
        Ok(format)
    }

    pub(crate) fn for_output(name: &str) -> Result<Format> {
        let format = Format::named(name)?;
        if !format.is_output() {
            bail!(UNKNOWN_FORMAT, "Format {name} is for input only");
        }
        Ok(format)
    }

    fn is_output(self) -> bool {
        !matches!(self, Format::RowBinaryWithDefaults(_))
    }

    fn is_input(self) -> bool {
        !matches!(self, Format::Pretty(_) | Format::Vertical | Format::Null)
    }

    pub(crate) fn content_type(self) -> &'static str {
        match self {
            Format::Delimited(Dialect::Csv, Header::None) => "text/csv; charset=UTF-8; header=absent",
            Format::Delimited(Dialect::Csv, _) => "text/csv; charset=UTF-8; header=present",
            Format::Delimited(..) => "text/tab-separated-values; charset=UTF-8",
            Format::Json | Format::JsonCompact => "application/json; charset=UTF-8",
            Format::JsonEachRow | Format::JsonCompactEachRow(_) => "application/x-ndjson; charset=UTF-8",
            Format::Values | Format::Pretty(_) | Format::Vertical | Format::Null => "text/plain; charset=UTF-8",
            _ => "application/octet-stream",
        }
    }
}

/// One name of a format.
pub struct FormatInfo {
    pub name: &'static str,
    pub is_input: bool,
    pub is_output: bool,
}

/// Every name of every format, aliases included.
pub fn formats() -> impl Iterator<Item = FormatInfo> {
    FORMATS.iter().map(|(name, format)| FormatInfo { name, is_input: format.is_input(), is_output: format.is_output() })
}

/// Fails unless results can be written in this format.
pub fn check_output(name: &str) -> Result<()> {
    Format::for_output(name).map(drop)
}

/// For HTTP's header of that name.
pub fn content_type(name: &str) -> Result<&'static str> {
    Format::named(name).map(Format::content_type)
}

/// Fails unless data can be read in this format.
pub fn check_input(name: &str) -> Result<()> {
    Format::for_input(name).map(drop)
}

/// Whether a file's extension is that of a codec or of a ZIP archive.
pub fn is_compressed(path: &Path) -> bool {
    Codec::of_path(path).is_some() || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("zip"))
}

/// The format of a file that exists: by its name, or else by the name of the only file inside it.
pub fn format_of_file(path: &Path) -> Option<&'static str> {
    format_of_path(path).or_else(|| format_of_path(archive::name_inside(path)?))
}

/// The format that a file's extension stands for, looking past one of compression, as in `a.csv.gz`.
pub fn format_of_path(path: impl AsRef<Path>) -> Option<&'static str> {
    let path = path.as_ref();
    let plain = if is_compressed(path) { Path::new(path.file_stem()?) } else { path };
    Some(match plain.extension()?.to_str()?.to_ascii_lowercase().as_str() {
        "csv" => "CSV",
        "tsv" | "tab" => "TabSeparated",
        "json" => "JSON",
        "jsonl" | "ndjson" => "JSONEachRow",
        "parquet" => "Parquet",
        "arrow" | "feather" | "ipc" => "Arrow",
        "arrows" => "ArrowStream",
        "native" => "Native",
        _ => return None,
    })
}
