//! Small operations on files and folders: versioned JSON, safe names, links and removal.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tally_types::{Error, Result, bail, error};

/// Of all JSON files but `node.json`, some of which travel between nodes.
const FILE_FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Versioned<T> {
    pub format_version: u32,
    #[serde(flatten)]
    pub contents: T,
}

pub(crate) fn to_json(contents: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec_pretty(&Versioned { format_version: FILE_FORMAT, contents }).map_err(Error::internal)
}

/// Nothing if there is no such file.
pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    Ok(read_versioned(path, FILE_FORMAT)?.map(|versioned| versioned.contents))
}

pub(super) fn read_versioned<T: DeserializeOwned>(path: &Path, newest_format: u32) -> Result<Option<Versioned<T>>> {
    let bytes = match fs::read(path) {
        Err(absent) if absent.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };

    // The version is read by itself, since a later format may differ in everything else.
    let unreadable = |cause| error!(CORRUPTED_DATA, "{} is unreadable: {cause}", path.display());
    let Versioned { format_version, contents: () } = serde_json::from_slice(&bytes).map_err(unreadable)?;
    if format_version > newest_format {
        bail!(
            UNKNOWN_FORMAT_VERSION,
            "{} has format {format_version}, and this release reads up to {newest_format}",
            path.display()
        );
    }

    // Not through `Versioned`, whose flattening cannot read 128-bit integers.
    let contents = serde_json::from_slice(&bytes).map_err(unreadable)?;
    Ok(Some(Versioned { format_version, contents }))
}

/// The name, if it can only mean something directly inside a folder.
pub(crate) fn safe_name(name: &str) -> Result<&str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
    if !is_plain || name.is_empty() || name.len() > 200 || name.starts_with('.') {
        bail!(
            BAD_ARGUMENTS,
            "'{name}' cannot name a folder: use up to 200 letters, digits, '_', '-' and '.', and no '.' first"
        );
    }
    Ok(name)
}

/// The safe names in a folder, sorted, leaving out symbolic links; none if it does not exist.
pub(crate) fn names_in(dir: &Path) -> Result<Vec<String>> {
    let entries = match fs::read_dir(dir) {
        Err(absent) if matches!(absent.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut names = Vec::new();
    for entry in entries {
        let entry = entry?;
        if !entry.file_type()?.is_symlink() {
            names.extend(entry.file_name().into_string().ok().filter(|name| safe_name(name).is_ok()));
        }
    }
    names.sort();
    Ok(names)
}

/// A path in `dir` with this name, or a numbered one if that is taken.
pub(crate) fn vacant_path(dir: &Path, name: &str) -> PathBuf {
    let mut path = dir.join(name);
    let mut tries = 0;
    while path.exists() {
        tries += 1;
        path = dir.join(format!("{name}_try{tries}"));
    }
    path
}

pub(super) fn remove_file(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(absent) if absent.kind() == ErrorKind::NotFound => Ok(()),
        removed => Ok(removed?),
    }
}

pub(crate) fn remove_dir(dir: &Path) -> Result<()> {
    match fs::remove_dir_all(dir) {
        Err(absent) if absent.kind() == ErrorKind::NotFound => Ok(()),
        removed => Ok(removed?),
    }
}

/// Hard-links every file of one folder into another.
pub(crate) fn link_files(from: &Path, to: &Path) -> Result<()> {
    names_in(from)?.iter().try_for_each(|name| Ok(fs::hard_link(from.join(name), to.join(name))?))
}
