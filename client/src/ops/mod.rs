//! The ops commands: a noun, then a verb.

mod members;
mod mutations;
mod partitions;
mod progress;
mod queries;
mod report;

use report::Output;
use tally_proto::admin::Table;
use tally_proto::admin::admin_client::AdminClient;
use tally_types::{Result, error};
use tonic::transport::Channel;

use crate::Client;
use crate::shell::ConnectArgs;

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    connect: ConnectArgs,
    /// Tables for people, or JSON for scripts
    #[arg(long, global = true, value_enum, default_value = "table")]
    output: Output,
    /// Do not ask before a destructive change
    #[arg(long, short, global = true)]
    yes: bool,
}

/// The `--dry-run` of the commands that change stored data or the cluster's members.
#[derive(clap::Args)]
pub struct Trial {
    /// Make the checks, show the parts, rows and bytes affected, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub struct Noun<V: clap::Subcommand> {
    #[command(subcommand)]
    verb: V,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List, move, drop, back up and restore partitions
    Partition(Noun<partitions::Verb>),
    /// Watch and stop mutations
    Mutation(Noun<mutations::Verb>),
    /// Watch and stop running queries
    Query(Noun<queries::Verb>),
    /// List, add and remove replicas
    Replica(Noun<members::ReplicaVerb>),
    /// Add a shard
    Shard(Noun<members::ShardVerb>),
    /// Show leaders, lag, parts and disk; fails if a replica is unhealthy
    Status(Common),
}

struct Operator<'a> {
    client: Client,
    admin: AdminClient<Channel>,
    common: &'a Common,
}

impl Operator<'_> {
    async fn connect(common: &Common) -> Result<Operator<'_>> {
        let client = Client::new(common.connect.options()?)?;
        Ok(Operator { admin: AdminClient::new(client.channel().await?), client, common })
    }

    /// A request with the user's credentials.
    fn signed<T>(&self, message: T) -> Result<tonic::Request<T>> {
        let (mut request, options) = (tonic::Request::new(message), self.client.options());
        for (key, value) in [("x-clickhouse-user", &options.user), ("x-clickhouse-key", &options.password)] {
            request.metadata_mut().insert(
                key,
                value
                    .as_bytes()
                    .try_into()
                    .map_err(|_| error!(BAD_ARGUMENTS, "Credentials cannot hold control characters"))?,
            );
        }
        Ok(request)
    }

    /// `db.table` or `table`; with none, every table of `--database`, or of the cluster.
    fn table(&self, text: Option<&String>) -> Table {
        let database = self.client.options().database.clone();
        match text.map(|text| (text, text.split_once('.'))) {
            Some((_, Some((database, name)))) => Table { database: database.into(), name: name.into() },
            Some((name, None)) => {
                Table { database: if database.is_empty() { "default".into() } else { database }, name: name.clone() }
            }
            None => Table { database, name: String::new() },
        }
    }
}

pub async fn run(command: &Command) -> Result<()> {
    match command {
        Command::Partition(noun) => Operator::connect(&noun.common).await?.partition(&noun.verb).await,
        Command::Mutation(noun) => Operator::connect(&noun.common).await?.mutation(&noun.verb).await,
        Command::Query(noun) => Operator::connect(&noun.common).await?.query(&noun.verb).await,
        Command::Replica(noun) => Operator::connect(&noun.common).await?.replica(&noun.verb).await,
        Command::Shard(noun) => Operator::connect(&noun.common).await?.shard(&noun.verb).await,
        Command::Status(common) => Operator::connect(common).await?.status().await,
    }
}
