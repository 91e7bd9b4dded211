//! The interactive session: line editing, history, completion and progress.

use std::collections::BTreeSet;
use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use tally_types::{Error, Result};

use super::{Backend, ShellArgs, run_one, statements};
use crate::Stdout;

const KEYWORDS: &str = "SELECT FROM WHERE GROUP ORDER HAVING LIMIT JOIN USING DISTINCT FINAL TOTALS FORMAT SETTINGS INSERT INTO \
    VALUES CREATE TABLE TABLES DATABASE DATABASES MATERIALIZED VIEW ENGINE PARTITION ALTER DROP OPTIMIZE SHOW DESCRIBE EXPLAIN \
    MergeTree SummingMergeTree StatelessAggregatingMergeTree";

const NAMES: &str = "SELECT name FROM system.functions UNION ALL SELECT name FROM system.tables UNION ALL SELECT name FROM system.columns";

/// A line on standard error, if that is a terminal, once a statement has run for a moment.
pub struct ProgressLine {
    bar: ProgressBar,
    started: Instant,
}

impl ProgressLine {
    pub fn new() -> Self {
        let bar = ProgressBar::new(0).with_finish(indicatif::ProgressFinish::AndClear);
        if let Ok(style) = indicatif::ProgressStyle::with_template("{bar:30} {msg}") {
            bar.set_style(style);
        }
        ProgressLine { bar, started: Instant::now() }
    }

    pub fn show(&self, read: u64, total: u64) {
        if self.started.elapsed() > Duration::from_millis(200) {
            self.bar.set_length(total.max(read));
            self.bar.set_position(read);
            self.bar.set_message(format!("{} rows read", HumanCount(read)));
        }
    }

    /// A writer whose output does not mix with the line.
    pub fn above(&self, out: impl Write + Send) -> impl Write + Send {
        struct Above<W>(ProgressBar, W);
        impl<W: Write> Write for Above<W> {
            fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
                if self.0.position() == 0 { self.1.write(bytes) } else { self.0.suspend(|| self.1.write(bytes)) }
            }

            fn flush(&mut self) -> std::io::Result<()> {
                self.1.flush()
            }
        }
        Above(self.bar.clone(), out)
    }
}

struct Words(BTreeSet<String>);

impl rustyline::completion::Completer for Words {
    type Candidate = String;

    fn complete(&self, line: &str, at: usize, _: &rustyline::Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..at].trim_end_matches(|c: char| c.is_alphanumeric() || c == '_').len();
        let typed = line[start..at].to_lowercase();
        Ok((
            start,
            self.0
                .iter()
                .filter(|word| !typed.is_empty() && word.to_lowercase().starts_with(&typed))
                .cloned()
                .collect(),
        ))
    }
}

impl rustyline::hint::Hinter for Words {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Words {}
impl rustyline::validate::Validator for Words {}
impl rustyline::Helper for Words {}

impl Words {
    fn load(backend: &mut dyn Backend) -> Result<Words> {
        let mut names = Vec::new();
        backend.run(NAMES.into(), None, &mut names, &|_, _| {})?;
        let names = String::from_utf8_lossy(&names);
        Ok(Words(names.lines().chain(KEYWORDS.split_whitespace()).map(String::from).collect()))
    }
}

fn may_change_names(script: &str) -> bool {
    let script = script.to_uppercase();
    ["CREATE", "ALTER", "RENAME", "DROP"].iter().any(|word| script.contains(word))
}

pub fn session(backend: &mut dyn Backend, args: &ShellArgs) -> Result<()> {
    let words = Words::load(backend)?;
    let mut editor = rustyline::Editor::<Words, FileHistory>::new().map_err(Error::internal)?;
    editor.set_helper(Some(words));
    // The shell works without a history: the file may be missing or read-only.
    let history = std::env::home_dir().unwrap_or_default().join(".tallyhouse_history");
    _ = editor.load_history(&history);
    writeln!(Stdout, "End a statement with ';'. Tab completes, Ctrl-C cancels, Ctrl-D leaves.")?;
    let mut text = String::new();
    loop {
        match editor.readline(if text.is_empty() { "tallyhouse> " } else { "         -> " }) {
            Ok(line) if text.is_empty() && matches!(line.trim().trim_end_matches(';'), "exit" | "quit") => {
                return Ok(());
            }
            Ok(line) if text.is_empty() && line.trim().is_empty() => {}
            Ok(line) => text += &(line + "\n"),
            Err(ReadlineError::Interrupted) => text.clear(),
            Err(ReadlineError::Eof) => return Ok(()),
            Err(problem) => return Err(Error::internal(problem)),
        }
        // It is complete when more text would start a new statement.
        if !text.is_empty() && statements(&format!("{text}SELECT 1")).len() > statements(&text).len() {
            _ = editor.add_history_entry(text.trim_end()).and_then(|_| editor.append_history(&history));
            let started = Instant::now();
            match statements(&text).iter().try_for_each(|sql| run_one(backend, sql, args, false)) {
                Ok(()) => writeln!(Stdout, "\nDone in {:.3} s.\n", started.elapsed().as_secs_f64())?,
                Err(problem) => eprintln!("{problem}\n"),
            }
            if may_change_names(&std::mem::take(&mut text))
                && let Ok(words) = Words::load(backend)
            {
                editor.set_helper(Some(words));
            }
        }
    }
}
