//! Whole folders, as values.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// The bytes of every file that can be read, by its path below `dir`.
pub fn files_under(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        let name = PathBuf::from(entry.file_name());
        match fs::read(entry.path()) {
            Ok(bytes) => drop(files.insert(name, bytes)),
            Err(_) => {
                files.extend(files_under(&entry.path()).into_iter().map(|(path, bytes)| (name.join(path), bytes)))
            }
        }
    }
    files
}

pub fn copy_folder(from: &Path, to: &Path) {
    for (path, bytes) in files_under(from) {
        let target = to.join(path);
        fs::create_dir_all(target.parent().expect("a folder"))
            .and_then(|()| fs::write(&target, bytes))
            .expect("a copy");
    }
}
