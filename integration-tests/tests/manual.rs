//! Runs the examples of the README and the manual, and compares what they print with what the pages show.
//!
//! In a `sql` block, each statement ends with a semicolon at the end of a line. In a `sh` block, each text in double
//! quotes is a statement, and a `< file` after it is its data. A `text` block that comes next is the block's output or
//! error; without one, the block must print nothing. Other blocks, such as those of grammar, are not run.

use std::path::Path;

use tally_testkit::{Deployment, Http};
use tally_types::Code;

/// A fenced block of a page.
struct Block<'a> {
    language: &'a str,
    text: &'a str,
}

fn read(path: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn blocks_of(page: &str) -> Vec<Block<'_>> {
    let mut blocks = Vec::new();
    for fenced in page.split("```").skip(1).step_by(2) {
        let (language, text) = fenced.split_once('\n').unwrap();
        blocks.push(Block { language, text });
    }
    blocks
}

fn run_sql(session: &Http, script: &str) -> String {
    assert!(script.ends_with(";\n"), "the last statement lacks its semicolon:\n{script}");

    // PrettyCompact is what the shell prints on a terminal.
    let session = session.with("default_format", "PrettyCompact");
    let mut output = String::new();
    for statement in script.split_terminator(";\n") {
        output.push_str(&session.try_query(statement).unwrap_or_else(|message| message));
    }
    output
}

fn run_commands(session: &Http, script: &str) -> String {
    let pieces: Vec<&str> = script.split('"').collect();
    let mut output = String::new();
    for pair in pieces[1..].chunks(2) {
        let statement = pair[0];
        let rest_of_line = pair[1].lines().next().unwrap_or_default();
        let answer = match rest_of_line.strip_prefix(" < ") {
            Some(path) => session.try_insert(statement, read(path)),
            None => session.try_query(statement),
        };
        output.push_str(&answer.unwrap_or_else(|message| message));
    }
    output
}

/// Runs a page from top to bottom, in a new database and a session of this name.
fn check_examples(deployment: &Deployment, name: &str, page: &str) {
    deployment.http.query(&format!("CREATE DATABASE `{name}`"));
    let session = deployment.http.with("database", name).with("session_id", name);

    let blocks = blocks_of(page);
    let mut outputs_compared = 0;
    for (index, block) in blocks.iter().enumerate() {
        let output = match block.language {
            "sql" => run_sql(&session, block.text),
            "sh" => run_commands(&session, block.text),
            _ => continue,
        };
        let shown = match blocks.get(index + 1) {
            Some(next) if next.language == "text" => next.text,
            _ => "",
        };
        assert!(output == shown, "{name}:\n{}\nthe page shows:\n{shown}\nbut it prints:\n{output}", block.text);
        if !shown.is_empty() {
            outputs_compared += 1;
        }
    }
    assert!(outputs_compared > 0, "{name} has no example with an output");
}

#[test]
fn the_tutorial_and_the_readme_show_what_their_statements_print() {
    let tutorial = read("docs/tutorial.md");
    let (first_steps, cluster_steps) = tutorial.split_once("## Run a cluster").unwrap();
    check_examples(&crate::server(), "tutorial", first_steps);

    let cluster = crate::cluster(2, 3);
    check_examples(&cluster, "tutorial", first_steps);
    check_examples(&cluster, "tutorial_cluster", cluster_steps);
    check_examples(&cluster, "readme", &read("README.md"));
}

#[test]
fn the_worked_examples_show_what_they_print() {
    let server = crate::server();
    let pages = [
        "sql",
        "tables",
        "aggregates",
        "errors",
        "settings",
        "skip-indexes",
        "projections",
        "ttl",
        "views",
        "migrating",
    ];
    for name in pages {
        check_examples(&server, name, &read(&format!("docs/{name}.md")));
    }
}

#[test]
fn the_table_of_errors_gives_each_number_its_name() {
    let page = read("docs/errors.md");
    let mut rows_checked = 0;
    for row in page.lines().filter(|line| line.starts_with("| ") && !line.starts_with("| code |")) {
        let cells: Vec<&str> = row.split('|').map(str::trim).collect();
        let code = Code(cells[1].parse().unwrap());
        assert_eq!(cells[2], format!("`{}`", code.name()), "{row}");
        rows_checked += 1;
    }
    assert!(rows_checked > 0, "the page has no table");
}
