//! The one binary: its command line, and nothing but the wiring from there to a role.

mod allocator;
mod config;
mod launcher;
mod limits;
mod local;
#[cfg(test)]
mod manual;
mod metrics;
#[cfg(test)]
mod pages;
mod roles;
mod size;
mod telemetry;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use config::Config;
use tally_client::shell::{self, ConnectArgs, Remote, ShellArgs};
use tally_client::{READER_HAS_LEFT, Stdout};
use tally_types::{Error, Result};
use tokio::runtime::Handle;

/// A sharded, replicated database for rollups that speaks ClickHouse's SQL
#[derive(Parser)]
#[command(name = "tallyhouse", version)]
enum Command {
    /// Run SQL in this process, with no ports
    Local(local::LocalArgs),
    /// Serve from one process: a coordinator and one shard of one replica
    Server(Config),
    /// Run one replica of one shard
    Node(Config),
    /// Serve clients from the nodes of a topology
    Coordinator(Config),
    /// Start a whole cluster as child processes on loopback
    Cluster {
        /// The number of shards
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=128))]
        shards: u16,
        /// The number of replicas of each
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=9))]
        replicas: u16,
        #[command(flatten)]
        config: Config,
    },
    /// Run SQL on a server
    Client {
        #[command(flatten)]
        shell: ShellArgs,
        #[command(flatten)]
        connect: ConnectArgs,
    },
    #[command(flatten)]
    Ops(tally_client::ops::Command),
    /// Make a stopped node the only member of its shard, after the others are lost for good or its log is damaged
    Recover {
        /// Accept that writes which this node never saw are lost
        #[arg(long, required = true)]
        accept_data_loss: bool,
        #[command(flatten)]
        config: Config,
    },
    /// Read a password from standard input, and print its hash for the configuration file
    HashPassword,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn run(command: Command, runtime: &Handle) -> Result<()> {
    match command {
        Command::Local(args) => local::run(&args, runtime),
        Command::Server(config) => runtime.block_on(roles::run(config, "server", roles::server)),
        Command::Node(config) => runtime.block_on(roles::run(config, "node", roles::node)),
        Command::Coordinator(config) => runtime.block_on(roles::run(config, "coordinator", roles::coordinator)),
        Command::Cluster { shards, replicas, config } => {
            runtime.block_on(roles::run(config, "cluster", async |config, stop| {
                launcher::run(config, shards.into(), replicas.into(), stop).await
            }))
        }
        Command::Client { shell, connect } => shell::run(&shell, &mut Remote::new(&connect, runtime.clone())?),
        Command::Ops(command) => runtime.block_on(tally_client::ops::run(&command)),
        Command::Recover { config, .. } => roles::recover(&config.load()?),
        Command::HashPassword => {
            let password = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
            Ok(writeln!(Stdout, "{}", tally_api::hash_password(&password)?)?)
        }
        Command::Completions { shell } => {
            // The generator panics if a write fails.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "tallyhouse", &mut script);
            Ok(Stdout.write_all(&script)?)
        }
    }
}

/// Prepares the process, and runs the command on a thread whose stack holds the deepest expressions.
fn start(command: Command) -> Result<()> {
    limits::allow_many_files();
    let scans = !matches!(command, Command::Coordinator(_));
    allocator::look_after_memory(scans)?;

    let runtime =
        tokio::runtime::Builder::new_multi_thread().enable_all().thread_stack_size(tally_exec::STACK_BYTES).build()?;
    let handle = runtime.handle().clone();
    let main = std::thread::Builder::new().stack_size(tally_exec::STACK_BYTES).spawn(move || run(command, &handle))?;

    let outcome = main.join().map_err(|_| Error::internal("the main thread panicked"));
    runtime.shutdown_background();
    outcome?
}

fn main() -> ExitCode {
    tally_types::process::mark_start();
    match start(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // As if SIGPIPE had ended it.
        Err(problem) if problem.code == READER_HAS_LEFT => ExitCode::from(141),
        Err(problem) => {
            eprintln!("{problem}");
            ExitCode::FAILURE
        }
    }
}
