//! The SQL shell. It runs scripts or a terminal session on any [`Backend`].

mod infile;
mod outfile;
mod remote;
mod terminal;

use std::collections::HashMap;
use std::io::{IsTerminal, Read, Write};
use std::path::{Path, PathBuf};

pub use remote::{ConnectArgs, Remote};
use tally_sql::ast::{Insert, InsertSource};
use tally_types::{Result, error};

use crate::{Statement, Stdout};

#[derive(clap::Args, Clone, Default)]
pub struct ShellArgs {
    /// Statements to run, with semicolons between them; may be repeated. An INSERT without data reads standard input
    #[arg(long, short, conflicts_with = "queries_file", allow_hyphen_values = true)]
    pub query: Vec<String>,
    /// A file of statements to run
    #[arg(long)]
    pub queries_file: Option<PathBuf>,
    /// The output format [default: PrettyCompact on a terminal, TabSeparated otherwise]
    #[arg(long, short)]
    pub format: Option<String>,
    /// The value of `{NAME:Type}` in every statement; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    pub param: Vec<(String, String)>,
    /// A setting for every statement, which only a SETTINGS clause overrides; may be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = parse_assignment)]
    pub set: Vec<(String, String)>,
    /// Scripts for ClickHouse pass it. Several statements are always allowed.
    #[arg(long, short = 'n', hide = true)]
    pub multiquery: bool,
}

fn parse_assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("write NAME=VALUE")
}

impl ShellArgs {
    /// The statement with the format, settings and parameters that the flags give.
    fn statement(&self, sql: String, default_format: &str) -> Statement {
        let mut settings: HashMap<String, String> = self.set.iter().cloned().collect();
        for (name, value) in &self.param {
            settings.insert(format!("param_{name}"), value.clone());
        }

        let format = self.format.as_deref().unwrap_or(default_format).into();
        Statement { sql, format, settings }
    }
}

/// Is told a statement's progress: the rows read so far, and the estimate of all.
pub type Watcher<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// Where statements run: on a server, or in this process.
pub trait Backend {
    /// Runs one statement to its end, or until Ctrl-C.
    fn run(
        &mut self,
        statement: Statement,
        input: Option<Box<dyn Read + Send>>,
        out: &mut (dyn Write + Send),
        watcher: Watcher,
    ) -> Result<()>;
}

/// A script stops at its first error. A terminal session goes on.
pub fn run(args: &ShellArgs, backend: &mut dyn Backend) -> Result<()> {
    // Standard input can hold an INSERT's data, unless it holds the script.
    let mut has_input = !std::io::stdin().is_terminal();
    let scripts = if !args.query.is_empty() {
        args.query.clone()
    } else if let Some(path) = &args.queries_file {
        vec![read_file(path).map_err(|problem| problem.context(path.display()))?]
    } else if std::io::stdin().is_terminal() {
        return terminal::session(backend, args);
    } else {
        has_input = false;
        vec![read_script(Box::new(std::io::stdin()))?]
    };

    for script in &scripts {
        for sql in statements(script) {
            run_one(backend, &sql, args, has_input)?;
        }
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<String> {
    read_script(Box::new(std::fs::File::open(path)?))
}

fn read_script(input: tally_formats::Input) -> Result<String> {
    String::from_utf8(tally_formats::read_text(input)?).map_err(|problem| {
        let before = &problem.as_bytes()[..problem.utf8_error().valid_up_to()];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        error!(INCORRECT_DATA, "Line {line} of the script is not UTF-8: save it as UTF-8 or UTF-16")
    })
}

fn statements(script: &str) -> Vec<String> {
    tally_sql::split_script(script.as_bytes())
        .into_iter()
        .map(|sql| String::from_utf8_lossy(sql).into_owned())
        .collect()
}

/// Whether this is an INSERT that takes data, with none after it.
fn lacks_data(sql: &str) -> bool {
    let Ok(parsed) = tally_sql::parse(sql.as_bytes()) else { return false };
    match parsed.statement {
        tally_sql::ast::Statement::Insert(Insert { source: InsertSource::Data { offset, .. }, .. }) => {
            sql.as_bytes()[offset..].trim_ascii().is_empty()
        }
        _ => false,
    }
}

/// Runs a statement, and writes its result to standard output or to its INTO OUTFILE.
fn run_one(backend: &mut dyn Backend, sql: &str, args: &ShellArgs, has_input: bool) -> Result<()> {
    let vertical_sql = tally_sql::take_vertical_mark(sql);
    let (sql, outfile_clause) = tally_sql::take_outfile(vertical_sql.unwrap_or(sql));

    let (sql, input): (String, Option<tally_formats::Input>) = match tally_sql::take_infile(&sql) {
        Some(clause) => infile::open(clause).map(|(sql, data)| (sql, Some(data)))?,
        None if has_input && lacks_data(&sql) => (sql, Some(Box::new(std::io::stdin()))),
        None => (sql, None),
    };

    let default_format = match &outfile_clause {
        Some(clause) => tally_formats::format_of_path(&clause.path).unwrap_or("TabSeparated"),
        None if std::io::stdout().is_terminal() => "PrettyCompact",
        None => "TabSeparated",
    };
    let mut statement = args.statement(sql, default_format);
    if vertical_sql.is_some() {
        statement.format = "Vertical".into();
    }

    let progress = terminal::ProgressLine::new();
    let watcher = |read, total| progress.show(read, total);
    match outfile_clause {
        Some(clause) => outfile::write(&clause, |file| backend.run(statement, input, file, &watcher)),
        None => backend.run(statement, input, &mut progress.above(Stdout), &watcher),
    }
}
