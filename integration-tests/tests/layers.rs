//! Tests that the top-level modules of the coordinator and of the node, files and folders alike, do not import each
//! other in a circle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// For each top-level module, the others that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

/// The names by which some code enters the crate's root, in a file that lies `depth` modules below that root.
fn root_names(source: &str, depth: usize) -> BTreeSet<String> {
    let lines: Vec<&str> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    // An inline module of tests ends its file, and its `super` is that file.
    let code = lines.join("\n");
    let code = code.split("\nmod tests {").next().unwrap();

    let mut names = BTreeSet::new();
    for root in ["crate::".to_string(), "super::".repeat(depth)] {
        for path in code.split(root.as_str()).skip(1) {
            names.extend(first_segments(path));
        }
    }
    names
}

/// The name that starts `a::b`, or those that start the members of `{a::{b, c}, d}`. What follows the path is ignored.
fn first_segments(path: &str) -> Vec<String> {
    let Some(group) = path.strip_prefix('{') else { return vec![first_name(path)] };

    let mut names = vec![first_name(group)];
    let mut nesting = 0;
    for (offset, symbol) in group.char_indices() {
        match symbol {
            '{' => nesting += 1,
            '}' if nesting == 0 => break,
            '}' => nesting -= 1,
            ',' if nesting == 0 => names.push(first_name(&group[offset + 1..])),
            _ => {}
        }
    }
    names.retain(|name| !name.is_empty());
    names
}

fn first_name(text: &str) -> String {
    text.trim_start().chars().take_while(|&symbol| symbol.is_alphanumeric() || symbol == '_').collect()
}

/// The root names in a file, or in all the files of a folder, that is a module `depth` below the root.
fn root_names_under(path: &Path, depth: usize) -> BTreeSet<String> {
    if path.is_file() {
        return root_names(&std::fs::read_to_string(path).unwrap(), depth);
    }

    let mut names = BTreeSet::new();
    for entry in std::fs::read_dir(path).unwrap() {
        let child = entry.unwrap().path();
        if is_module(&child) {
            let child_depth = if child.ends_with("mod.rs") { depth } else { depth + 1 };
            names.extend(root_names_under(&child, child_depth));
        }
    }
    names
}

fn is_module(path: &Path) -> bool {
    path.is_dir() || path.extension().is_some_and(|extension| extension == "rs")
}

fn imports_in(sources: &str) -> Imports {
    let mut imports = Imports::new();
    for entry in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(sources)).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap().to_string();
        // The root names every module.
        if !is_module(&path) || module == "lib" {
            continue;
        }

        let mut names = root_names_under(&path, 1);
        names.remove(&module);
        imports.entry(module).or_default().extend(names);
    }
    imports
}

/// The modules that lead back to themselves.
fn modules_in_circles(imports: &Imports) -> Vec<String> {
    let mut in_circles = Vec::new();
    for (module, imported) in imports {
        let mut reached = BTreeSet::new();
        let mut waiting: Vec<&String> = imported.iter().collect();
        while let Some(next) = waiting.pop() {
            if reached.insert(next) {
                waiting.extend(&imports[next]);
            }
        }

        if reached.contains(module) {
            in_circles.push(module.clone());
        }
    }
    in_circles
}

fn assert_no_circles(sources: &str) {
    let imports = imports_in(sources);
    assert!(imports["dispatch"].contains("insert"), "the sources were not read");

    // An item that is taken from the root's re-exports would hide the module that it comes from.
    for (module, names) in &imports {
        for name in names {
            assert!(imports.contains_key(name), "{module} takes `{name}` from the root: name its module instead");
        }
    }

    let in_circles = modules_in_circles(&imports);
    assert!(in_circles.is_empty(), "these modules import each other in a circle: {in_circles:?}");
}

#[test]
fn no_modules_of_the_coordinator_import_each_other_in_a_circle() {
    assert_no_circles("coordinator/src");
}

#[test]
fn no_modules_of_the_node_import_each_other_in_a_circle() {
    assert_no_circles("node/src");
}

#[test]
fn a_circle_is_found_however_its_imports_are_written() {
    let mut imports = Imports::new();
    imports.insert("a".into(), root_names("use crate::{leaf::{x, y}, b};", 1));
    imports.insert("b".into(), root_names("fn f() { crate::c::g() }", 1));
    imports.insert("c".into(), root_names("use super::sibling;\nuse super::super::a::Item;", 2));
    imports.insert("leaf".into(), root_names("/// See [`crate::a`].", 1));
    imports.insert("top".into(), root_names("use crate::a;", 1));

    assert_eq!(modules_in_circles(&imports), ["a", "b", "c"]);
}
