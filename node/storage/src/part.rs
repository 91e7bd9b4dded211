//! A part's manifest, and checked reads of its file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use tally_plan::{ColumnId, Deadlines, TableId};
use tally_types::text::{Style, print_value};
use tally_types::{DataType, Error, Result, Value, bail, error};
use twox_hash::{XxHash3_64, XxHash3_128};

use crate::index::Index;

/// The file of a part's rows.
pub const DATA_FILE: &str = "data.parquet";
/// The file of a part's [`Manifest`].
pub const MANIFEST_FILE: &str = "manifest.json";

const FORMAT_VERSION: u32 = 1;

/// What a part holds, and how to check it. Its fields' names are stored.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    pub rows: u64,
    /// The size of the data file.
    pub bytes: u64,
    /// XXH3 of the data file.
    pub checksum: u64,
    /// See [`partition_id`].
    pub partition_id: String,
    /// The value of the partition key, as SQL.
    pub partition: String,
    #[serde(with = "crate::partition_values")]
    pub partition_values: Vec<Value>,
    pub columns: Vec<StoredColumn>,
    /// Those that say when each row was inserted. In the data file they follow the table's own.
    #[serde(default)]
    pub(crate) age_columns: Vec<StoredColumn>,
    /// The table that it was written for, in case the log is lost. Older parts do not say.
    #[serde(default)]
    pub table: Option<TableId>,
    /// How many parts, of other partitions, were written from the same rows before this one. They commit together,
    /// and take the block numbers just below its own.
    #[serde(default)]
    pub(crate) earlier_siblings: u64,
    /// When its rows expire, under the TTL that its table had when it was written.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deadlines: Vec<Deadlines>,
    /// Where the page index and the key ranges lie in the data file.
    pub(crate) index: Span,
}

/// One column of a part's data file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredColumn {
    pub id: ColumnId,
    /// As it was when the part was written. Only other tools go by it.
    pub name: String,
    pub data_type: DataType,
}

/// A stretch of the data file: its offset, its length, and the XXH3 of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Span(pub u64, pub u64, pub u64);

impl Span {
    /// The span of `bytes`, once they are written at `offset`.
    pub fn of(offset: usize, bytes: &[u8]) -> Span {
        Span(offset as u64, bytes.len() as u64, XxHash3_64::oneshot(bytes))
    }
}

/// The manifest file: the checksum covers the manifest's compact JSON.
#[derive(Serialize, Deserialize)]
struct Envelope {
    format_version: u32,
    #[serde(default)]
    manifest_checksum: u64,
    #[serde(default)]
    manifest: serde_json::Value,
}

/// The error for stored data that makes no sense.
pub(crate) fn damaged(what: impl std::fmt::Display) -> Error {
    error!(CORRUPTED_DATA, "A part is damaged: {what}")
}

impl Manifest {
    /// Whether it says when its rows were inserted, which stops being true if it is given a new block number.
    pub fn has_ages(&self) -> bool {
        !self.age_columns.is_empty()
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<()> {
        let manifest = serde_json::to_value(self).map_err(Error::internal)?;
        let manifest_checksum = XxHash3_64::oneshot(manifest.to_string().as_bytes());

        let text = serde_json::to_vec(&Envelope { format_version: FORMAT_VERSION, manifest_checksum, manifest });
        Ok(std::fs::write(dir.join(MANIFEST_FILE), text.map_err(Error::internal)?)?)
    }

    /// Reads and checks the manifest of the part in `dir`.
    pub fn load(dir: &Path) -> Result<Manifest> {
        let envelope: Envelope = serde_json::from_slice(&std::fs::read(dir.join(MANIFEST_FILE))?).map_err(damaged)?;
        if envelope.format_version > FORMAT_VERSION {
            let version = envelope.format_version;
            bail!(
                UNKNOWN_FORMAT_VERSION,
                "{} has part format {version}; this build reads up to {FORMAT_VERSION}",
                dir.display()
            );
        }

        if XxHash3_64::oneshot(envelope.manifest.to_string().as_bytes()) != envelope.manifest_checksum {
            return Err(damaged("its manifest fails its checksum"));
        }
        serde_json::from_value(envelope.manifest).map_err(damaged)
    }
}

/// An open part. Its index is read when first needed.
pub struct Part {
    pub manifest: Manifest,
    file: Arc<File>,
    /// Where its bytes start in the file. Only the groups of a projection start later than at zero.
    start: u64,
    index: OnceLock<Index>,
}

impl Part {
    /// Checks the manifest and the file's size. Pages are checked as they are read.
    pub fn open(dir: &Path) -> Result<Part> {
        let manifest = Manifest::load(dir)?;
        let file = File::open(dir.join(DATA_FILE))?;
        if file.metadata()?.len() != manifest.bytes {
            return Err(damaged("its data file has the wrong size"));
        }
        Ok(Part { manifest, file: Arc::new(file), start: 0, index: OnceLock::new() })
    }

    /// The part whose data file lies inside this one's, from `start` on.
    pub(crate) fn embedded(&self, start: u64, manifest: Manifest) -> Part {
        Part { manifest, file: self.file.clone(), start, index: OnceLock::new() }
    }

    /// Checks every byte of the data file.
    pub fn verify(&self) -> Result<()> {
        const CHUNK_BYTES: usize = 1 << 20;
        let mut hasher = XxHash3_64::new();
        let mut buffer = Vec::new();
        for offset in (0..self.manifest.bytes).step_by(CHUNK_BYTES) {
            let length = CHUNK_BYTES.min((self.manifest.bytes - offset) as usize);
            self.read_at(offset, length, &mut buffer)?;
            std::hash::Hasher::write(&mut hasher, &buffer);
        }
        check(std::hash::Hasher::finish(&hasher), self.manifest.checksum)
    }

    fn read_at(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> Result<()> {
        if offset.saturating_add(length as u64) > self.manifest.bytes {
            return Err(damaged("its index points past the end of its file"));
        }
        buffer.resize(length, 0);
        self.file.read_exact_at(buffer, self.start.saturating_add(offset)).map_err(damaged)
    }

    /// Reads neighbouring spans at once, checks each, and gives their bytes.
    pub(crate) fn read<'a>(&self, spans: &[Span], buffer: &'a mut Vec<u8>) -> Result<Vec<&'a [u8]>> {
        let start = spans.first().map_or(0, |&Span(offset, ..)| offset);
        let end = spans.last().map_or(0, |&Span(offset, length, _)| offset.saturating_add(length));
        self.read_at(start, end.saturating_sub(start) as usize, buffer)?;

        let checked = |&Span(offset, length, checksum): &Span| {
            let bytes = buffer.get(offset.wrapping_sub(start) as usize..).and_then(|rest| rest.get(..length as usize));
            let bytes = bytes.ok_or_else(|| damaged("its pages are out of order"))?;
            check(XxHash3_64::oneshot(bytes), checksum).map(|()| bytes)
        };
        spans.iter().map(checked).collect()
    }

    pub(crate) fn index(&self) -> Result<&Index> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }

        let mut buffer = Vec::new();
        let bytes = self.read(&[self.manifest.index], &mut buffer)?[0];
        let index = rmp_serde::from_slice(bytes).map_err(damaged)?;
        Ok(self.index.get_or_init(|| index))
    }

    /// A column's position in the data file, and the type that it has there.
    pub(crate) fn find(&self, id: ColumnId) -> Option<(usize, &DataType)> {
        let mut stored = self.manifest.columns.iter().chain(&self.manifest.age_columns).enumerate();
        stored.find(|(_, column)| column.id == id).map(|(position, column)| (position, &column.data_type))
    }
}

fn check(actual: u64, expected: u64) -> Result<()> {
    if actual != expected {
        bail!(CHECKSUM_DOESNT_MATCH, "A part is damaged: its data fails its checksum");
    }
    Ok(())
}

/// The name of a partition, as ClickHouse forms it for integers and dates. It is safe in a file name.
pub fn partition_id(key: &[(Value, DataType)]) -> String {
    let readable = |(value, data_type): &(Value, DataType)| match data_type.plain() {
        DataType::Date => Some(print_value(value, data_type, Style::Plain).replace('-', "")),
        _ => value.as_int().map(|number| number.to_string()),
    };

    match key.iter().map(readable).collect::<Option<Vec<_>>>() {
        Some(pieces) if pieces.is_empty() => "all".into(),
        Some(pieces) => pieces.join("-"),
        None => {
            // A key of any other type is named by its hash.
            let columns: Vec<_> =
                key.iter().map(|(value, data_type)| tally_types::Column::from_values(data_type, [value])).collect();
            format!("{:032x}", XxHash3_128::oneshot(tally_types::key::encode_rows(&columns, 1).get(0)))
        }
    }
}
