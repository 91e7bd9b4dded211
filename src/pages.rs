//! Tests of the pages under `docs/`. `UPDATE_DOCS=1` rewrites the parts that come from the code.

use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Checks that a page ends with this text, under the heading "Reference".
pub fn check_reference(page: &str, reference: &str) {
    const HEADING: &str = "## Reference\n";
    let path = Path::new(ROOT).join("docs").join(page);
    let text = std::fs::read_to_string(&path).unwrap();
    let (introduction, _) = text.split_once(HEADING).expect("a heading \"Reference\"");
    let current = format!("{introduction}{HEADING}{reference}");

    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(path, current).unwrap();
        return;
    }
    assert!(text == current, "docs/{page} is out of date: run this test with UPDATE_DOCS=1");
}

/// The files with this extension at any depth in a folder of the repository.
pub fn files_under(dir: impl AsRef<Path>, extension: &str) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(Path::new(ROOT).join(dir)).unwrap().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| if path.is_dir() { files_under(path, extension) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|found| found == extension)).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    std::fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// Whether a page has a heading that GitHub would give this anchor.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    prose(page).lines().filter(|line| line.starts_with('#')).any(|heading| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|letter| letter.is_alphanumeric() || "-_".contains(*letter)).eq(anchor.chars())
    })
}

#[test]
fn every_link_resolves() {
    let mut broken = Vec::new();
    for page in files_under("docs", "md").into_iter().chain([Path::new(ROOT).join("README.md")]) {
        // What lies between backticks is code, and holds no link.
        let text: String = prose(&page).split('`').step_by(2).collect();
        let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let is_sound = target.exists() && (anchor.is_empty() || has_anchor(&target, anchor));
            if !is_sound {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
