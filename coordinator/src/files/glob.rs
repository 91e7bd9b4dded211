//! Finds the files that a path with wildcards names.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use regex::bytes::Regex;
use tally_exec::QueryContext;
use tally_types::{Result, bail, error};

/// The most paths that braces may stand for, and the most files that one pattern may match.
const MAX_PATHS: usize = 100_000;
/// As long as a path can be.
const MAX_PATTERN_BYTES: usize = 4096;

/// How the names start that Spark, Hive and Arrow give to what they leave beside their data.
const BOOKKEEPING: [&str; 8] = [
    "_SUCCESS",
    "_temporary",
    "_metadata",
    "_common_metadata",
    "_spark_metadata",
    "_delta_log",
    "_started_",
    "_committed_",
];

pub(super) fn has_wildcards(path: &str) -> bool {
    path.contains(['*', '?', '{'])
}

/// The ordinary files that match, each once, in the order of their paths.
pub(super) fn matching_files(pattern: &str, ctx: &QueryContext) -> Result<Vec<PathBuf>> {
    if pattern.len() > MAX_PATTERN_BYTES {
        bail!(BAD_ARGUMENTS, "A pattern of files must be under {MAX_PATTERN_BYTES} bytes long");
    }

    let mut found = BTreeSet::new();
    for pattern in expand_braces(pattern)? {
        let root = if pattern.starts_with('/') { "/" } else { "" };
        walk(Path::new(root), &steps(&pattern)?, &mut found, ctx)?;
    }
    Ok(found.into_iter().collect())
}

/// The ordinary files in a folder and in those below it.
pub(super) fn files_under(folder: &Path, ctx: &QueryContext) -> Result<Vec<PathBuf>> {
    let mut found = BTreeSet::new();
    walk(folder, &steps("**")?, &mut found, ctx)?;
    Ok(found.into_iter().collect())
}

/// Each path that the `{a,b}` and `{1..9}` of a pattern stand for.
fn expand_braces(pattern: &str) -> Result<Vec<String>> {
    let mut paths = vec![String::new()];
    let mut rest = pattern;
    while let Some((before, after)) = rest.split_once('{')
        && let Some((inside, after)) = after.split_once('}')
    {
        let choices = choices(inside);
        if paths.len() * choices.len() > MAX_PATHS {
            bail!(BAD_ARGUMENTS, "The braces in {pattern} stand for over {MAX_PATHS} paths: use * or ?");
        }

        let mut longer = Vec::new();
        for path in &paths {
            longer.extend(choices.iter().map(|choice| format!("{path}{before}{choice}")));
        }
        paths = longer;
        rest = after;
    }
    Ok(paths.into_iter().map(|path| path + rest).collect())
}

/// What lies between one pair of braces stands for, up to one past the limit. `{08..10}` keeps its zeros.
fn choices(inside: &str) -> Vec<String> {
    if let Some((from, to)) = inside.split_once("..")
        && let (Ok(first), Ok(last)) = (from.parse::<u64>(), to.parse::<u64>())
    {
        let padded = [from, to].into_iter().filter(|bound| bound.starts_with('0'));
        let width = padded.map(str::len).max().unwrap_or(0);
        let numbers = (first.min(last)..=first.max(last)).take(MAX_PATHS + 1);
        return numbers.map(|number| format!("{number:0width$}")).collect();
    }
    inside.split(',').map(String::from).collect()
}

/// What one part of a path, between slashes, must be.
enum Step {
    Exact(String),
    Matching {
        names: Regex,
        takes_hidden: bool,
    },
    /// `**`: any number of folders, or none.
    Folders,
}

fn steps(pattern: &str) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    let mut parts = pattern.split('/').filter(|part| !part.is_empty() && *part != ".").peekable();
    while let Some(part) = parts.next() {
        if part.starts_with("**") && !matches!(steps.last(), Some(Step::Folders)) {
            steps.push(Step::Folders);
        }

        // At the end, or with more after it as in `**.csv`, it also matches a name.
        if part == "**" && parts.peek().is_some() {
            continue;
        }
        if !part.contains(['*', '?']) {
            steps.push(Step::Exact(part.into()));
            continue;
        }

        let names = regex::escape(part).replace(r"\*", "(?s-u:.*)").replace(r"\?", "(?s:.)");
        let names = Regex::new(&format!("^{names}$"))
            .map_err(|cause| error!(BAD_ARGUMENTS, "The pattern {pattern} is invalid: {cause}"))?;
        steps.push(Step::Matching { names, takes_hidden: part.starts_with(['.', '_']) });
    }
    Ok(steps)
}

fn is_hidden(name: &[u8]) -> bool {
    name.starts_with(b".") || BOOKKEEPING.iter().any(|start| name.starts_with(start.as_bytes()))
}

/// What a folder holds. A path that is no folder holds nothing, but one that cannot be read would hide rows.
fn entries(folder: &Path) -> Result<Vec<std::fs::DirEntry>> {
    let listed = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    match std::fs::read_dir(listed).and_then(Iterator::collect) {
        Ok(entries) => Ok(entries),
        Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(Vec::new()),
        Err(cause) => Err(error!(CANNOT_OPEN_FILE, "{} cannot be read: {cause}", listed.display())),
    }
}

/// Adds the files that `steps` lead to from `path`.
fn walk(path: &Path, steps: &[Step], found: &mut BTreeSet<PathBuf>, ctx: &QueryContext) -> Result<()> {
    ctx.check()?;
    let Some((step, later)) = steps.split_first() else {
        match std::fs::metadata(path) {
            Ok(kind) if kind.is_file() => _ = found.insert(path.to_owned()),
            Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
                bail!(CANNOT_OPEN_FILE, "{} cannot be read: {cause}", path.display())
            }
            _ => {}
        }
        if found.len() > MAX_PATHS {
            bail!(BAD_ARGUMENTS, "The path matches over {MAX_PATHS} files");
        }
        return Ok(());
    };

    match step {
        Step::Exact(name) => walk(&path.join(name), later, found, ctx)?,
        Step::Matching { names, takes_hidden } => {
            for name in entries(path)?.iter().map(std::fs::DirEntry::file_name) {
                if names.is_match(name.as_encoded_bytes()) && (*takes_hidden || !is_hidden(name.as_encoded_bytes())) {
                    walk(&path.join(name), later, found, ctx)?;
                }
            }
        }
        Step::Folders => {
            walk(path, later, found, ctx)?;

            // A link to a folder is not followed: it could lead in a circle, or to the same rows again.
            for entry in entries(path)? {
                if entry.file_type()?.is_dir() && !is_hidden(entry.file_name().as_encoded_bytes()) {
                    walk(&path.join(entry.file_name()), steps, found, ctx)?;
                }
            }
        }
    }
    Ok(())
}
