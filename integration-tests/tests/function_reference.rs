//! The reference of scalar and aggregate functions is true: its examples give their results, and its pages say what the
//! code declares. `UPDATE_DOCS=1` rewrites the pages.

use std::fs;
use std::path::{Path, PathBuf};

use tally_aggregates::{COMBINATORS, Name};
use tally_functions::{FAMILIES, Family, declarations, spelling};

use crate::server;

#[test]
fn every_example_gives_its_result() {
    let server = server();
    let http = server.http.with("session_timezone", "UTC");

    let mut examples = Vec::new();
    for function in declarations() {
        examples.push((function.example.expression, function.example.result));
    }
    for form in tally_planner::FORMS {
        examples.push((form.example.expression, form.example.result));
    }
    for function in tally_aggregates::declarations() {
        examples.push((function.example.expression, function.example.result));
    }
    for function in tally_planner::WINDOW_FUNCTIONS {
        examples.push((function.example.expression, function.example.result));
    }
    for combinator in COMBINATORS {
        examples.push((combinator.example.expression, combinator.example.result));
    }

    let mut wrong = Vec::new();
    for (expression, result) in examples {
        let answer = http.try_query(format!("SELECT {expression} FORMAT TSVRaw"));
        if answer.as_deref().map(str::trim_end) != Ok(result) {
            wrong.push(format!("{expression} gives {answer:?}, not {result}"));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn every_declaration_is_complete() {
    for function in declarations() {
        let name = function.name;
        assert!(function.description.ends_with('.'), "{name} needs a sentence");
        assert!(function.example.expression.contains(&format!("{name}(")), "{name} needs an example that calls it");
        for alias in function.aliases {
            assert_eq!(spelling(alias), name);
        }

        // The signature that people read agrees with the number of arguments that is enforced.
        let signature = function.signature;
        assert!(signature.starts_with('('), "{name} needs a signature");
        let before_optional = signature.split('[').next().unwrap();
        let after_optional = signature.rsplit_once(']').map_or("", |(_, rest)| rest);
        let required = count_words(before_optional) + count_words(after_optional);
        let most = if signature.contains("...") { usize::MAX } else { count_words(signature) };
        assert_eq!(function.arity, required..=most, "{name}{signature}");
    }
}

#[test]
fn every_aggregate_declaration_is_complete() {
    for function in tally_aggregates::declarations() {
        let name = function.name;
        assert!(function.description.ends_with('.'), "{name} needs a sentence");
        assert!(function.example.expression.contains(&format!("{name}(")), "{name} needs an example that calls it");

        // No other function has taken one of its names.
        for spelling in function.names() {
            assert_eq!(Name::parse(&spelling.to_uppercase()).unwrap().to_string(), name);
        }

        // The signature that people read shows parameters if, and only if, they are accepted.
        let signature = function.signature;
        assert!(signature.ends_with(')'), "{name} needs a signature");
        let shows_parameters = signature.contains(")(") || signature.contains(")](");
        assert_eq!(function.takes_parameters, shows_parameters, "{name}{signature}");
    }

    for combinator in COMBINATORS {
        let suffix = combinator.suffix;
        assert!(combinator.description.ends_with('.'), "{suffix} needs a sentence");
        assert!(combinator.example.expression.contains(&format!("{suffix}(")), "{suffix} needs an example of its use");
    }
}

fn count_words(text: &str) -> usize {
    text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_').filter(|word| !word.is_empty()).count()
}

#[test]
fn the_pages_of_the_families_are_current() {
    let folder = docs().join("functions");
    let mut pages = Vec::new();
    for family in FAMILIES {
        let path = folder.join(format!("{}.md", family.page));
        check_page(&path, &family_page(family));
        pages.push(path);
    }

    let path = folder.join("aggregates.md");
    check_page(&path, &aggregates_page());
    pages.push(path);

    let path = folder.join("windows.md");
    check_page(&path, &windows_page());
    pages.push(path);

    for entry in fs::read_dir(&folder).unwrap() {
        let path = entry.unwrap().path();
        assert!(pages.contains(&path), "{} belongs to no family: remove it", path.display());
    }
}

#[test]
fn the_index_is_current() {
    const HEADING: &str = "## Reference\n";
    let path = docs().join("functions.md");
    let text = fs::read_to_string(&path).unwrap();
    let introduction = text.split_once(HEADING).unwrap().0;

    let mut page = format!("{introduction}{HEADING}\n| family | functions |\n|---|---|\n");
    for family in FAMILIES {
        let names: Vec<&str> = family.declarations().map(|function| function.name).collect();
        page += &format!("| [{}](functions/{}.md) | {} |\n", family.title, family.page, quoted(&names));
    }

    page += "\n### Sets, lambdas and rows\n\n| function | arguments | result | example |\n|---|---|---|---|\n";
    for form in tally_planner::FORMS {
        let names: Vec<&str> = form.names.split(' ').collect();
        let example = format!("`SELECT {}` gives `{}`", form.example.expression, form.example.result);
        page += &format!("| {} | `{}` | {} | {example} |\n", quoted(&names), form.signature, form.description);
    }
    check_page(&path, &page);
}

fn family_page(family: &Family) -> String {
    let mut page = format!("# {}\n\n", family.title);
    page +=
        "Generated from `engine/functions`. [Functions](../functions.md) has the rules that hold for all of them.\n";

    for function in family.declarations() {
        page += &format!("\n## {0}\n\n`{0}{1}`", function.name, function.signature);
        if !function.aliases.is_empty() {
            page += &format!(", also called {}", quoted(function.aliases));
        }
        page += &format!("\n\n{}\n", function.description);
        page += &example_block(function.example.expression, function.example.result);
    }
    page
}

fn aggregates_page() -> String {
    let mut page = String::from("# Aggregate functions and combinators\n\n");
    page += "Generated from `engine/aggregates`. [Aggregate functions](../aggregates.md) has their common rules.\n";

    page += "\n## Functions\n";
    for function in tally_aggregates::declarations() {
        page += &format!("\n### {0}\n\n`{0}{1}`", function.name, function.signature);
        if !function.aliases.is_empty() {
            page += &format!(", also called {}", quoted(function.aliases));
        }
        page += &format!("\n\n{}\n", function.description);
        page += &example_block(function.example.expression, function.example.result);
    }

    page += "\n## Combinators\n";
    for combinator in COMBINATORS {
        page += &format!("\n### -{}\n\n{}\n", combinator.suffix, combinator.description);
        page += &example_block(combinator.example.expression, combinator.example.result);
    }
    page
}

fn windows_page() -> String {
    let mut page = String::from("# Window functions\n\n");
    page += "Generated from `coordinator/planner`. [Windows and gaps](../windows.md) describes windows and frames.\n";

    for function in tally_planner::WINDOW_FUNCTIONS {
        page += &format!("\n## {0}\n\n`{0}{1}`", function.names[0], function.signature);
        if function.names.len() > 1 {
            page += &format!(", also called {}", quoted(&function.names[1..]));
        }
        page += &format!("\n\n{}\n", function.description);
        page += &example_block(function.example.expression, function.example.result);
    }
    page
}

fn example_block(expression: &str, result: &str) -> String {
    format!("\n```sql\nSELECT {expression}\n-- {result}\n```\n")
}

fn quoted(names: &[&str]) -> String {
    format!("`{}`", names.join("`, `"))
}

fn docs() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("docs")
}

fn check_page(path: &Path, current: &str) {
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(path, current).unwrap();
    }
    let is_current = fs::read_to_string(path).is_ok_and(|text| text == current);
    assert!(is_current, "{} is out of date: run this test with UPDATE_DOCS=1", path.display());
}
