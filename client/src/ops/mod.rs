//! The ops commands: a noun, then a verb.

mod partitions;
mod report;

use std::time::Duration;

use report::{Output, Report};
use serde_json::json;
use tally_proto::admin::admin_client::AdminClient;
use tally_proto::admin::{Empty, Member, Mutation, NewShard, Table};
use tally_types::{Error, Result, bail, error, quote_string};
use tonic::transport::Channel;

use crate::connection::network;
use crate::shell::ConnectArgs;
use crate::{Client, Statement};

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
    Mutation(Noun<MutationVerb>),
    /// Watch and stop running queries
    Query(Noun<QueryVerb>),
    /// List, add and remove replicas
    Replica(Noun<ReplicaVerb>),
    /// Add a shard
    Shard(Noun<ShardVerb>),
    /// Show leaders, lag, parts and disk; fails if a replica is unhealthy
    Status(Common),
}

#[derive(clap::Subcommand)]
pub enum MutationVerb {
    /// List the mutations of one table, or of all
    List {
        /// `table` or `database.table`
        table: Option<String>,
    },
    /// Wait until they are written; fails if one does
    Wait {
        /// `table` or `database.table`
        table: Option<String>,
    },
    /// Stop a mutation; the parts that it has written stay changed
    Kill {
        /// `table` or `database.table`
        table: String,
        /// Its id, as `mutation list` shows it
        id: u64,
    },
}

#[derive(clap::Subcommand)]
pub enum QueryVerb {
    /// List the statements that this coordinator is running
    List,
    /// Stop one of them
    Kill {
        /// Its id, as `query list` shows it
        query_id: String,
    },
}

#[derive(clap::Subcommand)]
pub enum ReplicaVerb {
    /// List every shard's replicas
    List,
    /// Add the running node at host:port to a shard
    Add {
        /// The shard's number, from 1
        shard: u32,
        /// The node's host:port
        address: String,
    },
    /// Take a node out of its shard
    Remove {
        /// The shard's number, from 1
        shard: u32,
        /// The node's host:port
        address: String,
    },
}

#[derive(clap::Subcommand)]
pub enum ShardVerb {
    /// Make the running nodes at these host:port a new shard; old rows stay where they are
    Add {
        /// Each replica's host:port
        #[arg(required = true)]
        addresses: Vec<String>,
    },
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

    async fn mutations(&mut self, table: Option<&String>) -> Result<Vec<Mutation>> {
        Ok(self.admin.list_mutations(self.signed(self.table(table))?).await.map_err(network)?.into_inner().mutations)
    }

    async fn mutation(&mut self, verb: &MutationVerb) -> Result<()> {
        match verb {
            MutationVerb::List { table } => {
                let row = |m: Mutation| {
                    vec![
                        json!(m.database),
                        json!(m.table),
                        json!(m.id),
                        json!(m.command),
                        json!(m.parts_to_do),
                        json!(m.failure),
                    ]
                };
                let rows = self.mutations(table.as_ref()).await?.into_iter().map(row).collect();
                Report { columns: &["database", "table", "id", "command", "parts_to_do", "failure"], rows }
                    .print(self.common.output)
            }
            MutationVerb::Wait { table } => loop {
                let mutations = self.mutations(table.as_ref()).await?;
                match mutations
                    .iter()
                    .filter(|mutation| mutation.parts_to_do > 0)
                    .max_by_key(|mutation| mutation.failure.len())
                {
                    Some(failing) if !failing.failure.is_empty() => {
                        bail!(UNFINISHED, "Mutation {} fails: {}", failing.id, failing.failure)
                    }
                    Some(_) => tokio::time::sleep(Duration::from_millis(200)).await,
                    None => return Ok(()),
                }
            },
            MutationVerb::Kill { table, id } => {
                if !self
                    .mutations(Some(table))
                    .await?
                    .iter()
                    .any(|mutation| mutation.id == *id && mutation.parts_to_do > 0)
                {
                    bail!(BAD_ARGUMENTS, "{table} has no running mutation {id}");
                }
                report::confirm(&format!("Stop mutation {id} of {table}?"), self.common.yes)?;
                let Table { database, name } = self.table(Some(table));
                let (database, name) = (quote_string(&database), quote_string(&name));
                let sql = format!(
                    "KILL MUTATION WHERE database = {database} AND table = {name} AND toUInt64OrZero(extract(mutation_id, '[0-9]+')) = {id}"
                );
                self.client.query(sql).await.map(drop)
            }
        }
    }

    async fn query(&self, verb: &QueryVerb) -> Result<()> {
        const COLUMNS: &[&str] = &["query_id", "user", "elapsed", "read_rows", "memory_usage", "query"];
        match verb {
            QueryVerb::List => {
                let sql = format!("SELECT {} FROM system.processes ORDER BY elapsed DESC", COLUMNS.join(", "));
                let lines = self
                    .client
                    .query(Statement { sql: sql.clone(), format: "JSONCompactEachRow".into(), ..Statement::default() })
                    .await?;
                let mut rows: Vec<Vec<serde_json::Value>> = serde_json::Deserializer::from_slice(&lines)
                    .into_iter()
                    .collect::<Result<_, _>>()
                    .map_err(Error::internal)?;
                rows.retain(|row| row.last().is_none_or(|query| *query != sql));
                Report { columns: COLUMNS, rows }.print(self.common.output)
            }
            QueryVerb::Kill { query_id } => match self
                .client
                .query(format!("KILL QUERY WHERE query_id = {}", quote_string(query_id)))
                .await?
                .is_empty()
            {
                true => bail!(BAD_ARGUMENTS, "This coordinator is running no query {query_id}"),
                false => Ok(()),
            },
        }
    }

    /// Prints the replicas, and gives how many are unhealthy.
    async fn replicas(&mut self) -> Result<usize> {
        let replicas = self.admin.status(self.signed(Empty {})?).await.map_err(network)?.into_inner().replicas;
        let row = |r: &tally_proto::admin::Replica| {
            let state = if r.problem.is_empty() { "ready" } else { &r.problem };
            vec![
                json!(r.shard),
                json!(r.address),
                json!(state),
                json!(r.leader),
                json!(r.lag),
                json!(r.parts),
                json!(r.bytes),
                json!(r.disk_free_bytes),
            ]
        };
        let columns = &["shard", "address", "state", "leader", "lag", "parts", "bytes", "disk_free_bytes"];
        Report { columns, rows: replicas.iter().map(row).collect() }.print(self.common.output)?;
        Ok(replicas.iter().filter(|replica| !replica.problem.is_empty()).count())
    }

    async fn replica(&mut self, verb: &ReplicaVerb) -> Result<()> {
        match verb {
            ReplicaVerb::List => {}
            ReplicaVerb::Add { shard, address } => {
                self.admin
                    .add_replica(self.signed(Member { shard: *shard, address: address.clone() })?)
                    .await
                    .map_err(network)?;
            }
            ReplicaVerb::Remove { shard, address } => {
                report::confirm(&format!("Take {address} out of shard {shard}?"), self.common.yes)?;
                self.admin
                    .remove_replica(self.signed(Member { shard: *shard, address: address.clone() })?)
                    .await
                    .map_err(network)?;
            }
        }
        self.replicas().await.map(drop)
    }
}

pub async fn run(command: &Command) -> Result<()> {
    match command {
        Command::Partition(noun) => Operator::connect(&noun.common).await?.partition(&noun.verb).await,
        Command::Mutation(noun) => Operator::connect(&noun.common).await?.mutation(&noun.verb).await,
        Command::Query(noun) => Operator::connect(&noun.common).await?.query(&noun.verb).await,
        Command::Replica(noun) => Operator::connect(&noun.common).await?.replica(&noun.verb).await,
        Command::Shard(Noun { verb: ShardVerb::Add { addresses }, common }) => {
            let mut operator = Operator::connect(common).await?;
            report::confirm("Add a shard? It cannot be removed again.", common.yes)?;
            operator
                .admin
                .add_shard(operator.signed(NewShard { addresses: addresses.clone() })?)
                .await
                .map_err(network)?;
            operator.replicas().await.map(drop)
        }
        Command::Status(common) => match Operator::connect(common).await?.replicas().await? {
            0 => Ok(()),
            unhealthy => bail!(TOO_FEW_LIVE_REPLICAS, "Unhealthy replicas: {unhealthy}"),
        },
    }
}
