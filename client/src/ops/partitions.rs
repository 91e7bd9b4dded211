//! `tallyhouse partition ...`

use serde_json::json;
use tally_proto::admin::partition_change::Action;
use tally_proto::admin::{Partition, PartitionChange, Table};
use tally_types::{Code, Result, quote_string};

use super::progress::{ProgressMeter, Unit};
use super::report::{Report, confirm};
use super::{Operator, Trial};
use crate::connection::network;

/// Starts the name of a backup that was given none. The time follows, in Unix seconds.
const TIMED_PREFIX: &str = "auto-";

const SECONDS_PER_DAY: u64 = 86_400;

#[derive(clap::Args)]
pub struct Target {
    /// `table` or `database.table`
    table: String,
    /// A partition's id, as `partition list` shows it
    id: String,
    #[command(flatten)]
    trial: Trial,
}

#[derive(clap::Args)]
pub struct Freeze {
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
    #[command(flatten)]
    trial: Trial,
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
        #[command(flatten)]
        target: Target,
        /// `database.table`, or a Replicated table's path; `cluster:` in front names another cluster
        #[arg(long)]
        from: String,
    },
    /// Back up a table, or one partition, as hard links under each node's `shadow` folder
    Freeze(Freeze),
    /// Insert a backup's rows into a table
    Restore {
        /// `table` or `database.table`
        table: String,
        /// The backup's name
        #[arg(long)]
        from: String,
        /// The frozen table, if it had another name
        #[arg(long, value_name = "TABLE")]
        original: Option<String>,
        /// Complete a half-done restore, by the `insert_deduplication_token` that its error gave
        #[arg(long)]
        token: Option<String>,
        #[command(flatten)]
        trial: Trial,
    },
}

pub(super) fn report(partitions: Vec<Partition>) -> Report {
    let columns = &["database", "table", "id", "value", "detached", "parts", "rows", "bytes"];
    let mut rows = Vec::new();
    for partition in partitions {
        rows.push(vec![
            json!(partition.database),
            json!(partition.table),
            json!(partition.id),
            json!(partition.value),
            json!(partition.detached),
            json!(partition.parts),
            json!(partition.rows),
            json!(partition.bytes),
        ]);
    }
    Report { columns, rows }
}

fn change(action: Action, table: Table, id: &str, argument: &str) -> PartitionChange {
    PartitionChange {
        action: action.into(),
        table: Some(table),
        partition_id: id.into(),
        argument: argument.into(),
        ..PartitionChange::default()
    }
}

impl Operator<'_> {
    pub(super) async fn partition(&mut self, verb: &Verb) -> Result<()> {
        let change_of =
            |action, target: &Target, from| change(action, self.table(Some(&target.table)), &target.id, from);
        let (change, trial) = match verb {
            Verb::List { table } => return report(self.list(table.as_ref()).await?).print(self.common.output),
            Verb::Freeze(freeze) => return self.freeze(freeze).await,
            Verb::Detach(target) => (change_of(Action::Detach, target, ""), &target.trial),
            Verb::Attach(target) => (change_of(Action::Attach, target, ""), &target.trial),
            Verb::Drop(target) => (change_of(Action::Drop, target, ""), &target.trial),
            Verb::Fetch { target, from } => (change_of(Action::Fetch, target, from), &target.trial),
            Verb::Restore { table, from, original, token, trial } => {
                let original = original.as_ref().map(|original| self.table(Some(original)));
                let restore = change(Action::Restore, self.table(Some(table)), "", from);
                (PartitionChange { original, token: token.clone().unwrap_or_default(), ..restore }, trial)
            }
        };

        let affected = self.dry_run(&change).await?;
        if trial.dry_run {
            return report(affected).print_dry_run(self.common.output);
        }

        if let Verb::Detach(Target { table, id, .. }) | Verb::Drop(Target { table, id, .. }) = verb {
            let action = change.action().as_str_name();
            let rows: u64 = affected.iter().map(|partition| partition.rows).sum();
            confirm(&format!("{action} partition {id} of {table}, with {rows} rows?"), self.common.yes)?;
        }
        report(self.apply(change, &affected).await?).print(self.common.output)
    }

    async fn list(&mut self, table: Option<&String>) -> Result<Vec<Partition>> {
        let request = self.signed(self.table(table))?;
        let response = self.admin.list_partitions(request).await.map_err(network)?;
        Ok(response.into_inner().partitions)
    }

    /// Has the server check a change, and gives the partitions that it would affect.
    async fn dry_run(&mut self, change: &PartitionChange) -> Result<Vec<Partition>> {
        let request = self.signed(PartitionChange { dry_run: true, ..change.clone() })?;
        Ok(self.admin.change_partitions(request).await.map_err(network)?.into_inner().partitions)
    }

    /// Makes a change, and shows its progress against the partitions that its dry run found.
    async fn apply(&mut self, change: PartitionChange, expected: &[Partition]) -> Result<Vec<Partition>> {
        let (unit, column, total) = match change.action() {
            Action::Fetch => (Unit::Bytes, "read_bytes", expected.iter().map(|partition| partition.bytes).sum()),
            Action::Restore => (Unit::Rows, "written_rows", expected.iter().map(|partition| partition.rows).sum()),
            _ => (Unit::Time, "0", 0),
        };
        let meter = ProgressMeter::new(change.action().as_str_name(), unit);

        let query_id = uuid::Uuid::new_v4().to_string();
        let request = self.signed(PartitionChange { query_id: query_id.clone(), ..change })?;
        tokio::select! {
            answer = self.admin.change_partitions(request) => Ok(answer.map_err(network)?.into_inner().partitions),
            never = meter.follow(&self.client, &query_id, column, total) => match never {},
        }
    }

    async fn freeze(&mut self, Freeze { table, id, name, keep_days, trial, .. }: &Freeze) -> Result<()> {
        let now_seconds = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let name = name.clone().unwrap_or(format!("{TIMED_PREFIX}{now_seconds}"));
        let tables = match table {
            Some(table) => vec![self.table(Some(table))],
            None => self.tables_with_rows().await?,
        };
        let is_all_tables = table.is_none();

        // Every table is checked before any is frozen, so that a refusal leaves no half of a backup.
        let mut changes = Vec::new();
        let mut affected = Vec::new();
        for table in tables {
            let change = change(Action::Freeze, table, id.as_deref().unwrap_or_default(), &name);
            match self.dry_run(&change).await {
                // One that is detached, or was dropped meanwhile, must not cost the others their backup.
                Err(problem) if is_all_tables && problem.code == Code::UNKNOWN_TABLE => {
                    eprintln!("Left out of the backup: {}.", problem.message)
                }
                outcome => {
                    affected.extend(outcome?);
                    changes.push(change);
                }
            }
        }

        if changes.is_empty() {
            eprintln!("No table has rows, so there is nothing to back up.");
        } else if !trial.dry_run {
            affected.clear();
            for change in &changes {
                affected.extend(self.apply(change.clone(), &[]).await?);
            }
            eprintln!("The backup is named {name}.");
        }

        // Old backups go only when a new one takes their place.
        if let Some(days) = *keep_days
            && !changes.is_empty()
        {
            let cutoff_seconds = now_seconds.saturating_sub(u64::from(days) * SECONDS_PER_DAY);
            self.delete_backups_before(cutoff_seconds, trial).await?;
        }

        let report = report(affected);
        if trial.dry_run { report.print_dry_run(self.common.output) } else { report.print(self.common.output) }
    }

    async fn tables_with_rows(&mut self) -> Result<Vec<Table>> {
        let active = self.list(None).await?.into_iter().filter(|partition| !partition.detached);
        let mut tables: Vec<_> = active.map(|found| Table { database: found.database, name: found.table }).collect();
        tables.dedup();
        Ok(tables)
    }

    async fn delete_backups_before(&self, unix_seconds: u64, trial: &Trial) -> Result<()> {
        let names = self.client.query("SELECT DISTINCT name FROM system.backups ORDER BY name").await?;
        for name in String::from_utf8_lossy(&names).lines() {
            let made = name.strip_prefix(TIMED_PREFIX).and_then(|digits| digits.parse::<u64>().ok());
            if made.is_none_or(|made| made >= unix_seconds) {
                continue;
            }
            if trial.dry_run {
                eprintln!("The backup {name} would be deleted.");
            } else {
                self.client.query(format!("SYSTEM UNFREEZE WITH NAME {}", quote_string(name))).await?;
                eprintln!("Deleted the backup {name}.");
            }
        }
        Ok(())
    }
}
