//! `tallyhouse partition ...`

use serde_json::json;
use tally_proto::admin::partition_change::Action;
use tally_proto::admin::{Partition, PartitionChange, Table};
use tally_types::{Result, quote_string};

use super::Operator;
use super::report::{Report, confirm, show_progress};
use crate::connection::network;

/// Starts the name of a backup that was given none. The time follows, in Unix seconds.
const TIMED_PREFIX: &str = "auto-";

#[derive(clap::Args)]
pub struct Target {
    /// `table` or `database.table`
    table: String,
    /// A partition's id, as `partition list` shows it
    id: String,
    /// Show the parts, rows and bytes affected, and change nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Subcommand)]
pub enum Verb {
    /// List the partitions of one table, or of all, detached ones included
    List {
        /// `table` or `database.table`
        table: Option<String>,
    },
    /// Take a partition out of its table, keeping its files
    Detach(Target),
    /// Put a detached partition back
    Attach(Target),
    /// Delete a partition's rows
    Drop(Target),
    /// Download a partition of another table into `detached`
    Fetch {
        /// `table` or `database.table`
        table: String,
        /// The partition's id
        id: String,
        /// `database.table`, or a Replicated table's path; `cluster:` in front names another cluster
        #[arg(long)]
        from: String,
    },
    /// Back up a table, or one partition, as hard links under each node's `shadow` folder
    Freeze {
        /// `table` or `database.table`
        #[arg(required_unless_present = "all_tables")]
        table: Option<String>,
        /// The partition's id [default: the whole table]
        id: Option<String>,
        /// Back up every table that holds rows
        #[arg(long, conflicts_with = "table")]
        all_tables: bool,
        /// The backup's name [default: `auto-<Unix time>`]
        #[arg(long)]
        name: Option<String>,
        /// Afterwards, delete the `auto-<Unix time>` backups that are over this many days old
        #[arg(long, value_name = "DAYS", requires = "all_tables", conflicts_with_all = ["name", "table"])]
        keep_days: Option<u32>,
        /// Show the parts, rows and bytes affected, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Insert a backup's rows into a table
    Restore {
        /// `table` or `database.table`
        table: String,
        /// The backup's name
        #[arg(long)]
        from: String,
    },
}

impl Operator<'_> {
    async fn list(&mut self, table: Option<&String>) -> Result<Vec<Partition>> {
        Ok(self.admin.list_partitions(self.signed(self.table(table))?).await.map_err(network)?.into_inner().partitions)
    }

    async fn change(
        &mut self,
        action: Action,
        table: Table,
        id: &str,
        argument: &str,
        dry_run: bool,
    ) -> Result<Vec<Partition>> {
        let query_id = uuid::Uuid::new_v4().to_string();
        let change = PartitionChange {
            query_id: query_id.clone(),
            action: action.into(),
            table: Some(table),
            partition_id: id.into(),
            argument: argument.into(),
            dry_run,
        };
        let request = self.signed(change)?;
        tokio::select! {
            answer = self.admin.change_partitions(request) => Ok(answer.map_err(network)?.into_inner().partitions),
            never = show_progress(&self.client, action.as_str_name(), &query_id) => match never {},
        }
    }

    async fn shift(&mut self, action: Action, target: &Target) -> Result<Vec<Partition>> {
        let table = self.table(Some(&target.table));
        if !target.dry_run && action != Action::Attach {
            let rows: u64 = self
                .change(action, table.clone(), &target.id, "", true)
                .await?
                .iter()
                .map(|partition| partition.rows)
                .sum();
            confirm(
                &format!("{} partition {} of {}, with {rows} rows?", action.as_str_name(), target.id, target.table),
                self.common.yes,
            )?;
        }
        self.change(action, table, &target.id, "", target.dry_run).await
    }

    async fn delete_backups_before(&self, unix_seconds: u64) -> Result<()> {
        let names = self.client.query("SELECT DISTINCT name FROM system.backups ORDER BY name").await?;
        for name in String::from_utf8_lossy(&names).lines() {
            let made = name.strip_prefix(TIMED_PREFIX).and_then(|digits| digits.parse::<u64>().ok());
            if made.is_some_and(|made| made < unix_seconds) {
                self.client.query(format!("SYSTEM UNFREEZE WITH NAME {}", quote_string(name))).await?;
                eprintln!("Deleted the backup {name}.");
            }
        }
        Ok(())
    }

    pub(super) async fn partition(&mut self, verb: &Verb) -> Result<()> {
        let partitions = match verb {
            Verb::List { table } => self.list(table.as_ref()).await?,
            Verb::Detach(target) => self.shift(Action::Detach, target).await?,
            Verb::Attach(target) => self.shift(Action::Attach, target).await?,
            Verb::Drop(target) => self.shift(Action::Drop, target).await?,
            Verb::Fetch { table, id, from } => {
                self.change(Action::Fetch, self.table(Some(table)), id, from, false).await?;
                self.list(Some(table))
                    .await?
                    .into_iter()
                    .filter(|partition| partition.detached && partition.id == *id)
                    .collect()
            }
            Verb::Restore { table, from } => {
                self.change(Action::Restore, self.table(Some(table)), "", from, false).await?;
                self.list(Some(table)).await?
            }
            Verb::Freeze { table, id, name, keep_days, dry_run, .. } => {
                let now_seconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
                let name = name.clone().unwrap_or(format!("{TIMED_PREFIX}{now_seconds}"));
                let mut tables: Vec<Table> = self
                    .list(table.as_ref())
                    .await?
                    .into_iter()
                    .map(|found| Table { database: found.database, name: found.table })
                    .collect();
                tables.dedup();
                let mut frozen = Vec::new();
                for table in tables {
                    frozen.extend(
                        self.change(Action::Freeze, table, id.as_deref().unwrap_or_default(), &name, *dry_run).await?,
                    );
                }
                if !dry_run && !frozen.is_empty() {
                    eprintln!("The backup is named {name}.");
                    if let Some(days) = keep_days {
                        self.delete_backups_before(now_seconds.saturating_sub(u64::from(*days) * 86_400)).await?;
                    }
                }
                frozen
            }
        };
        let row = |p: Partition| {
            vec![
                json!(p.database),
                json!(p.table),
                json!(p.id),
                json!(p.detached),
                json!(p.parts),
                json!(p.rows),
                json!(p.bytes),
            ]
        };
        let columns = &["database", "table", "id", "detached", "parts", "rows", "bytes"];
        Report { columns, rows: partitions.into_iter().map(row).collect() }.print(self.common.output)
    }
}
