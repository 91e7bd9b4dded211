//! The SQL shell. It runs scripts or a terminal session on any [`Backend`].

mod remote;
mod terminal;

use std::io::{IsTerminal, Read, Write};
use std::path::PathBuf;

pub use remote::{ConnectArgs, Remote};
use tally_sql::ast::{Insert, InsertSource};
use tally_types::{Error, Result, bail};

use crate::Statement;

#[derive(clap::Args, Clone, Default)]
pub struct ShellArgs {
    /// Statements to run, with semicolons between them; an INSERT without data reads standard input
    #[arg(long, short, conflicts_with = "queries_file")]
    pub query: Option<String>,
    /// A file of statements to run
    #[arg(long)]
    pub queries_file: Option<PathBuf>,
    /// The output format [default: PrettyCompact on a terminal, TabSeparated otherwise]
    #[arg(long, short)]
    pub format: Option<String>,
}

/// Rows read so far, and the estimate of all.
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
    let default_format = if std::io::stdout().is_terminal() { "PrettyCompact" } else { "TabSeparated" };
    let format = args.format.as_deref().unwrap_or(default_format);
    let (script, stdin_is_free) = match (&args.query, &args.queries_file) {
        (Some(query), _) => (query.clone(), true),
        (_, Some(path)) => {
            (std::fs::read_to_string(path).map_err(|problem| Error::from(problem).context(path.display()))?, true)
        }
        _ if std::io::stdin().is_terminal() => return terminal::session(backend, format),
        _ => (std::io::read_to_string(std::io::stdin())?, false),
    };
    statements(&script)
        .into_iter()
        .try_for_each(|sql| run_one(backend, &sql, format, stdin_is_free && !std::io::stdin().is_terminal()))
}

fn statements(script: &str) -> Vec<String> {
    tally_sql::split_script(script.as_bytes())
        .into_iter()
        .map(|sql| String::from_utf8_lossy(sql).into_owned())
        .collect()
}

fn lacks_data(sql: &str) -> bool {
    matches!(tally_sql::parse(sql.as_bytes()).map(|parsed| parsed.statement),
        Ok(tally_sql::ast::Statement::Insert(Insert { source: InsertSource::Data { offset, .. }, .. })) if sql.as_bytes()[offset..].trim_ascii().is_empty())
}

fn run_one(backend: &mut dyn Backend, sql: &str, format: &str, has_input: bool) -> Result<()> {
    let input = (has_input && lacks_data(sql)).then(|| Box::new(std::io::stdin()) as Box<dyn Read + Send>);
    let (sql, path) = tally_sql::take_outfile(sql);
    let bar = terminal::ProgressLine::new();
    let watcher = |read, total| bar.show(read, total);
    let Some(path) = path else {
        return backend.run(
            Statement { sql, format: format.into(), ..Statement::default() },
            input,
            &mut bar.above(std::io::stdout()),
            &watcher,
        );
    };
    let mut file = match std::fs::File::create_new(&path) {
        Err(problem) if problem.kind() == std::io::ErrorKind::AlreadyExists => {
            bail!(CANNOT_OPEN_FILE, "{path} exists; remove it, or name another file")
        }
        other => other.map_err(|problem| Error::from(problem).context(&path))?,
    };
    // Half a result must not pass for the whole.
    backend.run(sql.into(), input, &mut file, &watcher).inspect_err(|_| _ = std::fs::remove_file(&path))
}
