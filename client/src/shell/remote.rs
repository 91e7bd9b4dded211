//! The shell's backend for a server.

use std::io::{Read, Write};
use std::path::PathBuf;

use futures::StreamExt;
use tally_types::{Result, error};
use tokio::runtime::Handle;

use super::{Backend, Watcher};
use crate::{Client, ClientOptions, Statement};

#[derive(clap::Args, Clone)]
pub struct ConnectArgs {
    /// A coordinator's host; repeat it to name others to fall back on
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

impl ConnectArgs {
    pub fn options(&self) -> Result<ClientOptions> {
        Ok(ClientOptions {
            addresses: self.host.iter().map(|host| format!("{host}:{}", self.port)).collect(),
            user: self.user.clone().unwrap_or_default(),
            password: self.password.clone().unwrap_or_default(),
            database: self.database.clone().unwrap_or_default(),
            session_id: String::new(),
            authority: self.tls_ca.as_ref().map(std::fs::read).transpose()?,
        })
    }
}

pub struct Remote {
    client: Client,
    runtime: Handle,
}

impl Remote {
    /// Opens a session of its own, so that USE and SET last. Call it, and run it, off the runtime's threads.
    pub fn new(args: &ConnectArgs, runtime: Handle) -> Result<Remote> {
        let options =
            ClientOptions { session_id: uuid::Uuid::new_v4().to_string(), database: String::new(), ..args.options()? };
        let client = Client::new(options)?;
        if let Some(database) = &args.database {
            runtime.block_on(client.query(format!("USE {}", tally_types::quote_name(database))))?;
        }
        Ok(Remote { client, runtime })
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
        let receive = async {
            let (mut replies, mut read, mut total) =
                (std::pin::pin!(self.client.stream(statement, input).await?), 0, 0);
            while let Some(reply) = replies.next().await.transpose()? {
                if let Some(progress) = reply.progress {
                    (read, total) = (read + progress.read_rows, total + progress.total_rows_to_read);
                    watcher(read, total);
                }
                out.write_all(&reply.output)?;
                for extra in [&reply.totals, &reply.extremes].into_iter().filter(|extra| !extra.is_empty()) {
                    out.write_all(b"\n").and_then(|()| out.write_all(extra))?;
                }
            }
            Ok(out.flush()?)
        };
        self.runtime.block_on(async {
            tokio::select! {
                outcome = receive => outcome,
                _ = tokio::signal::ctrl_c() => Err(error!(QUERY_WAS_CANCELLED, "The query was cancelled")),
            }
        })
    }
}
