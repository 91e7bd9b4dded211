//! The interactive session: line editing, history, completion and progress.

use std::collections::BTreeSet;
use std::io::Write;
use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar};
use rustyline::Editor;
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use tally_types::{Error, Result};

use super::{Backend, ShellArgs, run_one, statements};
use crate::Stdout;

const KEYWORDS: &str = "SELECT FROM WHERE GROUP ORDER HAVING LIMIT JOIN USING DISTINCT FINAL TOTALS FORMAT SETTINGS INSERT INTO \
    VALUES CREATE TABLE TABLES DATABASE DATABASES MATERIALIZED VIEW ENGINE PARTITION ALTER DROP OPTIMIZE SHOW DESCRIBE EXPLAIN \
    INFILE OUTFILE \
    MergeTree SummingMergeTree StatelessAggregatingMergeTree";

const NAMES_QUERY: &str = "SELECT name FROM system.functions UNION ALL SELECT name FROM system.tables UNION ALL SELECT name FROM system.columns";

const HELP: &str = r"A statement ends with ; or, to show each column on a line of its own, with \G

  \l                list the databases
  \d [table]        list the tables, or the columns of one
  \c database       use a database
  help, \h, \?      show this text
  exit, quit, \q    leave, as Ctrl-D does

  INSERT INTO t FROM INFILE 'in.csv'         load a file of this machine
  SELECT ... INTO OUTFILE 'out.parquet'      write one

Tab completes a name, Ctrl-R searches the history, and Ctrl-C cancels a statement.
";

/// A line that is for the shell itself, and needs no semicolon.
enum Command {
    Help,
    Quit,
    /// Stands for this statement.
    Shortcut(String),
    Unknown,
}

impl Command {
    fn parse(line: &str) -> Option<Command> {
        let line = line.trim().trim_end_matches(';').trim_end();
        let (word, argument) = line.split_once(char::is_whitespace).unwrap_or((line, ""));

        Some(match (word.to_lowercase().as_str(), argument.trim_start()) {
            ("help" | r"\h" | r"\?" | "?", "") => Command::Help,
            ("exit" | "quit" | "logout" | r"\q" | "q" | ":q", "") => Command::Quit,
            (r"\l", "") => Command::Shortcut("SHOW DATABASES;".into()),
            (r"\d", "") => Command::Shortcut("SHOW TABLES;".into()),
            (r"\d", table) => Command::Shortcut(format!("DESCRIBE {table};")),
            (r"\c", database) => Command::Shortcut(format!("USE {database};")),
            _ if word.starts_with('\\') => Command::Unknown,
            _ => return None,
        })
    }
}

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
        AboveProgress { bar: self.bar.clone(), out }
    }
}

struct AboveProgress<W> {
    bar: ProgressBar,
    out: W,
}

impl<W: Write> Write for AboveProgress<W> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let has_progress = self.bar.position() > 0;
        if has_progress { self.bar.suspend(|| self.out.write(bytes)) } else { self.out.write(bytes) }
    }

    fn flush(&mut self) -> std::io::Result<()> {
        self.out.flush()
    }
}

/// The words that Tab completes: keywords, and the names of functions, tables and columns.
struct Completions(BTreeSet<String>);

impl rustyline::completion::Completer for Completions {
    type Candidate = String;

    fn complete(&self, line: &str, at: usize, _: &rustyline::Context<'_>) -> rustyline::Result<(usize, Vec<String>)> {
        let word_start = line[..at].trim_end_matches(|c: char| c.is_alphanumeric() || c == '_').len();
        let typed = line[word_start..at].to_lowercase();
        if typed.is_empty() {
            return Ok((word_start, Vec::new()));
        }

        let candidates = self.0.iter().filter(|word| word.to_lowercase().starts_with(&typed));
        Ok((word_start, candidates.cloned().collect()))
    }
}

impl rustyline::hint::Hinter for Completions {
    type Hint = String;
}
impl rustyline::highlight::Highlighter for Completions {}
impl rustyline::validate::Validator for Completions {}
impl rustyline::Helper for Completions {}

impl Completions {
    fn load(backend: &mut dyn Backend) -> Result<Completions> {
        let mut names = Vec::new();
        backend.run(NAMES_QUERY.into(), None, &mut names, &|_, _| {})?;
        let names = String::from_utf8_lossy(&names);
        Ok(Completions(names.lines().chain(KEYWORDS.split_whitespace()).map(String::from).collect()))
    }
}

fn may_change_names(script: &str) -> bool {
    let script = script.to_uppercase();
    ["CREATE", "ALTER", "RENAME", "DROP"].iter().any(|word| script.contains(word))
}

/// A script is complete when more text would start a new statement.
fn is_complete(script: &str) -> bool {
    !script.is_empty() && statements(&format!("{script}SELECT 1")).len() > statements(script).len()
}

/// Reads lines until they end a statement. Gives nothing when the user leaves.
fn read_statements(editor: &mut Editor<Completions, FileHistory>) -> Result<Option<String>> {
    let mut script = String::new();
    while !is_complete(&script) {
        let prompt = if script.is_empty() { "tallyhouse> " } else { "         -> " };
        match editor.readline(prompt) {
            Ok(line) if script.is_empty() && line.trim().is_empty() => {}
            Ok(line) => match Command::parse(&line).filter(|_| script.is_empty()) {
                Some(Command::Help) => writeln!(Stdout, "{HELP}")?,
                Some(Command::Quit) => return Ok(None),
                Some(Command::Shortcut(statement)) => return Ok(Some(statement)),
                Some(Command::Unknown) => eprintln!("There is no command {}; help lists them.\n", line.trim()),
                None => {
                    script.push_str(&line);
                    script.push('\n');
                }
            },
            Err(ReadlineError::Interrupted) => script.clear(),
            Err(ReadlineError::Eof) => return Ok(None),
            Err(problem) => return Err(Error::internal(problem)),
        }
    }
    Ok(Some(script))
}

/// Prompts for statements and runs them, until the user leaves.
pub fn session(backend: &mut dyn Backend, args: &ShellArgs) -> Result<()> {
    let completions = Completions::load(backend)?;
    let mut editor = Editor::<Completions, FileHistory>::new().map_err(Error::internal)?;
    editor.set_helper(Some(completions));

    // The shell works without a history: the file may be missing or read-only.
    let history = std::env::home_dir().unwrap_or_default().join(".tallyhouse_history");
    _ = editor.load_history(&history);

    writeln!(Stdout, "End a statement with ';'. Tab completes, Ctrl-C cancels, Ctrl-D leaves, and help tells more.")?;
    while let Some(script) = read_statements(&mut editor)? {
        if editor.add_history_entry(script.trim_end()).is_ok() {
            _ = editor.append_history(&history);
        }

        let started = Instant::now();
        let outcome = statements(&script).iter().try_for_each(|sql| run_one(backend, sql, args, false));
        match outcome {
            Ok(()) => writeln!(Stdout, "\nDone in {:.3} s.\n", started.elapsed().as_secs_f64())?,
            Err(problem) => eprintln!("{problem}\n"),
        }

        if may_change_names(&script)
            && let Ok(completions) = Completions::load(backend)
        {
            editor.set_helper(Some(completions));
        }
    }
    Ok(())
}
