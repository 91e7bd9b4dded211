//! Runs `integration-tests/sql/*.test`, each in a database and a session of its own.
//!
//! A line that starts with `> ` is a statement, which lines that start with two spaces continue. The lines up to the
//! next statement are its TabSeparated output, or `! code words of the message` for an error; `(empty)` stands for an
//! empty line of output. Lines that start with `#` are comments. A file with the comment `# server only` is not run
//! on the cluster. `TRANSCRIPT=name` picks files.

use std::path::Path;

use tally_testkit::{Deployment, Http};

/// Statements and their expected lines.
fn steps(text: &str) -> Vec<(String, Vec<&str>)> {
    let mut steps: Vec<(String, Vec<&str>)> = Vec::new();
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match (line.strip_prefix("> "), steps.last_mut()) {
            (Some(sql), _) => steps.push((sql.into(), Vec::new())),
            (None, Some((sql, expected))) if line.starts_with("  ") && expected.is_empty() => {
                *sql = format!("{sql}\n{}", &line[2..])
            }
            (None, Some((_, expected))) => expected.push(if line == "(empty)" { "" } else { line }),
            (None, None) => panic!("output before any statement: {line}"),
        }
    }
    steps
}

fn failures(http: &Http, name: &str, text: &str) -> Vec<String> {
    http.query(&format!("CREATE DATABASE `{name}`"));
    let session = http.with("database", name).with("session_id", name);
    let check = |(sql, expected): (String, Vec<&str>)| {
        let answer = session.try_query(&sql);
        let holds = match (&answer, expected.first().and_then(|line| line.strip_prefix("! "))) {
            (Ok(output), None) => output.lines().eq(expected.iter().copied()),
            (Err(message), Some(wanted)) => {
                let (code, words) = wanted.split_once(' ').unwrap_or((wanted, ""));
                message.starts_with(&format!("Code: {code}.")) && message.contains(words)
            }
            _ => false,
        };
        (!holds).then(|| {
            format!(
                "{name}: {sql}\nexpected:\n{}\ngot:\n{}",
                expected.join("\n"),
                answer.unwrap_or_else(|message| message)
            )
        })
    };
    steps(text).into_iter().filter_map(check).collect()
}

fn run_all(deployment: &Deployment, is_cluster: bool) {
    let (wanted, mut ran, mut wrong) = (std::env::var("TRANSCRIPT").unwrap_or_default(), 0, Vec::new());
    for entry in std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("integration-tests/sql")).unwrap() {
        let path = entry.unwrap().path();
        let (name, text) = (path.file_stem().unwrap().to_str().unwrap(), std::fs::read_to_string(&path).unwrap());
        if name.contains(&wanted) {
            ran += 1;
            if !(is_cluster && text.contains("# server only")) {
                wrong.extend(failures(&deployment.http, name, &text));
            }
        }
    }
    assert!(ran > 0, "no transcript was found");
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

#[test]
fn on_one_process() {
    run_all(&crate::server(), false);
}

#[test]
fn on_three_shards() {
    run_all(&crate::cluster(3, 1), true);
}
