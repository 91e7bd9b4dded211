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
use tally_types::{Result, bail};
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

/// A connection for one ops command: `admin` for the `Admin` service, and `client` for SQL.
struct Operator<'a> {
    client: Client,
    admin: AdminClient<Channel>,
    common: &'a Common,
}

impl Operator<'_> {
    async fn connect(common: &Common) -> Result<Operator<'_>> {
        let client = Client::new(common.connect.options()?)?;
        let admin = AdminClient::new(client.channel().await?);
        Ok(Operator { client, admin, common })
    }

    /// A request with the user's credentials.
    fn signed<T>(&self, message: T) -> Result<tonic::Request<T>> {
        let options = self.client.options();
        let mut request = tonic::Request::new(message);
        for (key, text) in [("x-clickhouse-user", &options.user), ("x-clickhouse-key", &options.password)] {
            let Ok(value) = text.as_bytes().try_into() else {
                bail!(BAD_ARGUMENTS, "Credentials cannot hold control characters");
            };
            request.metadata_mut().insert(key, value);
        }
        Ok(request)
    }

    /// `db.table` or `table`; with none, every table of `--database`, or of the cluster.
    fn table(&self, text: Option<&String>) -> Table {
        let chosen_database = self.client.options().database.clone();
        let Some(text) = text else { return Table { database: chosen_database, name: String::new() } };

        match text.split_once('.') {
            Some((database, name)) => Table { database: database.into(), name: name.into() },
            None if chosen_database.is_empty() => Table { database: "default".into(), name: text.clone() },
            None => Table { database: chosen_database, name: text.clone() },
        }
    }
}

/// Connects, runs the command, and prints its outcome.
pub async fn run(command: &Command) -> Result<()> {
    let (Command::Partition(Noun { common, .. })
    | Command::Mutation(Noun { common, .. })
    | Command::Query(Noun { common, .. })
    | Command::Replica(Noun { common, .. })
    | Command::Shard(Noun { common, .. })
    | Command::Status(common)) = command;
    let mut operator = Operator::connect(common).await?;

    let outcome = match command {
        Command::Partition(noun) => operator.partition(&noun.verb).await,
        Command::Mutation(noun) => operator.mutation(&noun.verb).await,
        Command::Query(noun) => operator.query(&noun.verb).await,
        Command::Replica(noun) => operator.replica(&noun.verb).await,
        Command::Shard(noun) => operator.shard(&noun.verb).await,
        Command::Status(_) => operator.status().await,
    };
    match outcome {
        Ok(()) => Ok(()),
        Err(problem) => Err(operator.client.diagnose(problem).await),
    }
}
