//! `tallyhouse local`: the shell over a database in this process.

use std::io::{Read, Write};
use std::path::PathBuf;

use tally_api::FormatSink;
use tally_client::Statement;
use tally_client::shell::{self, Backend, ShellArgs, Watcher};
use tally_cluster::Cluster;
use tally_coordinator::{Coordinator, Options, Request, Role, Session};
use tally_node::{Node, NodeConfig};
use tally_types::Result;
use tokio::runtime::Handle;

use crate::config::Config;

#[derive(clap::Args)]
pub struct LocalArgs {
    /// Where tables are kept [default: a temporary folder]
    #[arg(long)]
    data_dir: Option<PathBuf>,
    /// The database of tables that name none
    #[arg(long, short)]
    database: Option<String>,
    #[command(flatten)]
    shell: ShellArgs,
}

/// Starts a node and a coordinator in this process, and runs the shell on them.
pub fn run(args: &LocalArgs, runtime: &Handle) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let memory = Config::default().memory();

    // Tables in a temporary folder need not survive a crash.
    let is_durable = args.data_dir.is_some();
    let dir = args.data_dir.clone().unwrap_or(scratch.path().join("data"));
    let config = NodeConfig { memory: memory.clone(), sync: is_durable, ..NodeConfig::standalone(dir) };
    let node = runtime.block_on(Node::start(config))?;

    let options = Options { memory, allow_files: true, temp_dir: scratch.path().into(), ..Options::default() };
    let coordinator = Coordinator::new(Cluster::local(node.clone(), runtime.clone()), options);
    let session = coordinator.session("default", Role::Admin, None)?;
    let refresher = tally_coordinator::Refresher::start(&coordinator)?;
    let mut backend = LocalBackend { coordinator, session, runtime: runtime.clone() };

    let outcome = run_shell(args, &mut backend);
    drop(refresher);
    runtime.block_on(node.shutdown());
    outcome
}

fn run_shell(args: &LocalArgs, backend: &mut LocalBackend) -> Result<()> {
    if let Some(database) = &args.database {
        let sql = format!("USE {}", tally_types::quote_name(database));
        backend.run(sql.into(), None, &mut Vec::new(), &|_, _| {})?;
    }
    shell::run(&args.shell, backend)
}

struct LocalBackend {
    coordinator: Coordinator,
    session: Session,
    runtime: Handle,
}

impl Backend for LocalBackend {
    fn run(
        &mut self,
        statement: Statement,
        input: Option<Box<dyn Read + Send>>,
        out: &mut (dyn Write + Send),
        watcher: Watcher,
    ) -> Result<()> {
        let default_format = Some(statement.format).filter(|format| !format.is_empty());
        let settings = statement.settings.into_iter().collect();
        let request = Request { input, default_format, settings, ..Request::new(statement.sql) };

        // The statement blocks this thread, so another listens for Ctrl-C and reports progress.
        let handle = request.handle.clone();
        let finished = tokio_util::sync::CancellationToken::new();
        let watch = async {
            loop {
                tokio::select! {
                    _ = tokio::signal::ctrl_c() => handle.cancellation.cancel(),
                    () = tokio::time::sleep(std::time::Duration::from_millis(100)) => {}
                }
                let counts = handle.progress.counts();
                watcher(counts.read_rows, counts.total_rows_to_read);
            }
        };

        std::thread::scope(|scope| {
            scope.spawn(|| self.runtime.block_on(finished.run_until_cancelled(watch)));
            let _stop_watching = finished.drop_guard_ref();
            self.coordinator.execute(&mut self.session, request, &mut FormatSink::new(out)).map(drop)
        })
    }
}
