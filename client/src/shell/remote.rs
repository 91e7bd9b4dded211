//! The shell's backend for a server.

use std::io::{Read, Write};
use std::path::PathBuf;
use std::time::Duration;

use futures::StreamExt;
use tally_types::{Code, Result, error};
use tokio::runtime::Handle;
use tokio::time::sleep;

use super::{Backend, Watcher};
use crate::{Client, ClientOptions, Statement};

const NO_OP_STATEMENT: &str = "SELECT 1";

#[derive(clap::Args, Clone)]
pub struct ConnectArgs {
    /// A coordinator's host or host:port; repeat it to name others to fall back on
    #[arg(long, global = true, env = "TALLYHOUSE_HOST", default_value = "127.0.0.1", value_delimiter = ',')]
    pub host: Vec<String>,
    /// Its gRPC port
    #[arg(long, global = true, env = "TALLYHOUSE_PORT", default_value_t = 9100)]
    pub port: u16,
    /// The user's name
    #[arg(long, short, global = true, env = "TALLYHOUSE_USER")]
    pub user: Option<String>,
    /// The user's password; the variable keeps it off the command line
    #[arg(long, global = true, env = "TALLYHOUSE_PASSWORD", hide_env_values = true)]
    pub password: Option<String>,
    /// The database of tables that name none
    #[arg(long, short, global = true)]
    pub database: Option<String>,
    /// Use TLS, trusting the certificate authority in this PEM file
    #[arg(long, global = true, env = "TALLYHOUSE_TLS_CA")]
    pub tls_ca: Option<PathBuf>,
}

/// `host:port` for a name or an IP address of either family, which may bring a port of its own.
fn address(host: &str, default_port: u16) -> String {
    if host.parse::<std::net::Ipv6Addr>().is_ok() {
        return format!("[{host}]:{default_port}");
    }

    // The last colon of `[::1]` is part of the address.
    let has_port = host.contains(':') && !host.ends_with(']');
    if has_port { host.into() } else { format!("{host}:{default_port}") }
}

impl ConnectArgs {
    /// The options that these flags give, with no session. It reads the certificate authority's file.
    pub fn options(&self) -> Result<ClientOptions> {
        Ok(ClientOptions {
            addresses: self.host.iter().map(|host| address(host, self.port)).collect(),
            user: self.user.clone().unwrap_or_default(),
            password: self.password.clone().unwrap_or_default(),
            database: self.database.clone().unwrap_or_default(),
            session_id: String::new(),
            authority: self.tls_ca.as_ref().map(std::fs::read).transpose()?,
        })
    }
}

/// Runs the shell's statements on a server, all in one session.
pub struct Remote {
    client: Client,
    runtime: Handle,
    /// The statement that begins each session.
    opening: String,
}

impl Remote {
    /// Opens a session of its own, so that USE and SET last. Call it, and run it, off the runtime's threads.
    pub fn new(args: &ConnectArgs, runtime: Handle) -> Result<Remote> {
        let options =
            ClientOptions { session_id: uuid::Uuid::new_v4().to_string(), database: String::new(), ..args.options()? };
        let opening = match &args.database {
            Some(database) => format!("USE {}", tally_types::quote_name(database)),
            None => NO_OP_STATEMENT.into(),
        };

        let remote = Remote { client: Client::new(options)?, runtime, opening };
        if args.database.is_some() {
            remote.runtime.block_on(remote.client.query(&remote.opening))?;
        }
        Ok(remote)
    }

    /// Runs a statement, and passes its output and its progress on as they come.
    async fn relay(
        &self,
        statement: Statement,
        input: Option<Box<dyn Read + Send>>,
        out: &mut (dyn Write + Send),
        watcher: Watcher<'_>,
    ) -> Result<()> {
        let mut replies = std::pin::pin!(self.client.stream(statement, input).await?);
        let mut read_rows = 0;
        let mut total_rows = 0;

        while let Some(reply) = replies.next().await {
            let reply = match reply {
                Ok(reply) => reply,
                Err(problem) => return Err(self.client.diagnose(problem).await),
            };
            if let Some(progress) = reply.progress {
                read_rows += progress.read_rows;
                total_rows += progress.total_rows_to_read;
                watcher(read_rows, total_rows);
            }
            out.write_all(&reply.output)?;
        }
        Ok(out.flush()?)
    }

    /// A statement that was cancelled holds the session until it has stopped.
    async fn await_session(&self) {
        for _ in 0..100 {
            match self.client.query(NO_OP_STATEMENT).await {
                Err(problem) if problem.code == Code::SESSION_IS_LOCKED => sleep(Duration::from_millis(50)).await,
                _ => return,
            }
        }
    }
}

impl Backend for Remote {
    fn run(
        &mut self,
        statement: Statement,
        input: Option<Box<dyn Read + Send>>,
        out: &mut (dyn Write + Send),
        watcher: Watcher,
    ) -> Result<()> {
        self.runtime.block_on(async {
            let outcome: Result<()> = tokio::select! {
                outcome = self.relay(statement, input, out, watcher) => outcome,
                _ = tokio::signal::ctrl_c() => Err(error!(QUERY_WAS_CANCELLED, "The query was cancelled")),
            };

            // Leave the session ready for the next statement.
            match outcome.as_ref().map_err(|problem| problem.code) {
                Err(Code::QUERY_WAS_CANCELLED) => self.await_session().await,
                Err(Code::SESSION_NOT_FOUND) => {
                    self.client.query(&self.opening).await?;
                    return Err(error!(
                        SESSION_NOT_FOUND,
                        "The session has ended, and with it any USE, SET and temporary table. The statement was not run"
                    ));
                }
                _ => {}
            }
            outcome
        })
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_host_may_be_of_either_family_and_bring_its_port() {
        let hosts = ["db", "db:1", "::1", "[::1]", "[::1]:1"].map(|host| super::address(host, 9));
        assert_eq!(hosts, ["db:9", "db:1", "[::1]:9", "[::1]:9", "[::1]:1"]);
    }
}
