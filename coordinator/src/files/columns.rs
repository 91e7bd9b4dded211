//! The columns of `file()`: those in the data, those in the names of its folders, and those that describe each file.

use std::path::Path;

use tally_formats::{Inferred, Layout};
use tally_types::{Block, Column, DataType, Field, Result, Schema, Settings, Value};

use super::{InputFile, partitions};

/// Inference goes on to further files until it has seen this many, or files of this size in all.
const SAMPLE_FILES: usize = 32;
const SAMPLE_BYTES: u64 = 32 << 20;

/// Where a column's values come from.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Data,
    Folder,
    Path,
    FileName,
    Size,
}

pub(super) struct Columns {
    pub fields: Schema,
    origins: Vec<Origin>,
    /// How many of the first fields `*` stands for.
    pub shown: usize,
    pub layout: Layout,
}

/// What the first files suggest. One that tells nothing, as an empty one, is passed over: reading it shows any fault.
fn infer(files: &[InputFile], format: &str, settings: &Settings) -> Result<Inferred> {
    let of_file = |file: &InputFile| {
        tally_formats::infer(format, file.open()?, settings).map_err(|error| error.context(file.path.display()))
    };
    let mut inferred = of_file(&files[0]);
    let mut bytes_seen = files[0].size;

    for file in files[1..].iter().filter(|file| file.size > 0).take(SAMPLE_FILES - 1) {
        if inferred.is_ok() && bytes_seen + file.size > SAMPLE_BYTES {
            break;
        }
        bytes_seen += file.size;

        let Ok(next) = of_file(file) else { continue };
        match &mut inferred {
            Ok(known) => known.widen(next),
            Err(_) => inferred = Ok(next),
        }
    }
    inferred
}

fn has_name(fields: &[Field], name: &str) -> bool {
    fields.iter().any(|field| field.name == name)
}

/// Those of `keys` that `structure` names and the files lack. Some writers keep such a column in the files too.
fn keys_outside_data(keys: &[Field], structure: &[Field], inside: Option<Schema>, is_many: bool) -> Schema {
    let is_inside = |key: &Field| match &inside {
        Some(inside) if structure.iter().any(|field| has_name(inside, &field.name)) => has_name(inside, &key.name),
        // Without names, only the number of columns can tell.
        Some(inside) => inside.len() >= structure.len(),
        None => !is_many,
    };
    keys.iter().filter(|key| has_name(structure, &key.name) && !is_inside(key)).cloned().collect()
}

impl Columns {
    /// `is_many` says that the path was a pattern or a folder. Only then does `*` take in the folders' columns.
    pub fn new(
        files: &[InputFile],
        is_many: bool,
        format: &str,
        structure: Option<Schema>,
        settings: &Settings,
    ) -> Result<Columns> {
        let paths: Vec<&Path> = files.iter().map(|file| file.path.as_path()).collect();
        let keys = if settings.use_hive_partitioning { partitions::infer_columns(&paths) } else { Vec::new() };
        let shows_keys = is_many && structure.is_none();

        let mut columns = Columns { fields: Vec::new(), origins: Vec::new(), shown: 0, layout: Layout::default() };
        let mut outside = Vec::new();
        if let Some(structure) = structure {
            if keys.iter().any(|key| has_name(&structure, &key.name)) {
                let inside = infer(files, format, settings).ok().map(|inferred| inferred.schema());
                outside = keys_outside_data(&keys, &structure, inside, is_many);
            }
            columns.fields = structure;
        } else {
            let inferred = infer(files, format, settings)?;
            columns.fields = inferred.schema();
            columns.layout = inferred.layout;
        }

        for field in &columns.fields {
            columns.origins.push(if has_name(&outside, &field.name) { Origin::Folder } else { Origin::Data });
        }
        columns.shown = columns.fields.len();

        for key in keys {
            columns.add(key, Origin::Folder);
        }
        if shows_keys {
            columns.shown = columns.fields.len();
        }

        let text = DataType::LowCardinality(DataType::String.into());
        columns.add(Field::new("_path", text.clone()), Origin::Path);
        columns.add(Field::new("_file", text), Origin::FileName);
        columns.add(Field::new("_size", DataType::UInt64.nullable()), Origin::Size);
        Ok(columns)
    }

    /// Adds a column unless its name is taken.
    fn add(&mut self, field: Field, origin: Origin) {
        if !has_name(&self.fields, &field.name) {
            self.fields.push(field);
            self.origins.push(origin);
        }
    }

    /// The columns that are read from the files.
    pub fn in_data(&self) -> Schema {
        let fields = self.fields.iter().zip(&self.origins);
        fields.filter(|(_, origin)| **origin == Origin::Data).map(|(field, _)| field.clone()).collect()
    }

    /// Adds the other columns to a block of those [`in_data`](Self::in_data).
    pub fn complete(&self, data: Block, file: &InputFile, settings: &Settings) -> Result<Block> {
        let text = |path: &Path| Value::Str(path.as_os_str().as_encoded_bytes().to_vec());
        let mut columns = data.columns;

        for (position, (field, origin)) in self.fields.iter().zip(&self.origins).enumerate() {
            let value = match origin {
                Origin::Data => continue,
                Origin::Folder => partitions::value_of(&file.path, field, settings)?,
                Origin::Path if file.copy.is_some() => text(&file.path),
                Origin::Path => text(&std::path::absolute(&file.path)?),
                Origin::FileName => text(Path::new(file.path.file_name().unwrap_or_default())),
                Origin::Size => Value::Int(file.size.into()),
            };
            columns.insert(position, Column::constant(&field.data_type, &value, data.rows));
        }
        Ok(Block::new(columns, data.rows))
    }
}
