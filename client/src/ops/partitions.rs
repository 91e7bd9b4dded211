//! `tallyhouse partition ...`

use serde_json::json;
use tally_proto::admin::partition_change::Action;
use tally_proto::admin::{Partition, PartitionChange, Table};
use tally_types::{Code, Result, quote_string};

use super::progress::{Meter, Unit};
use super::report::{Report, confirm};
use super::{Operator, Trial};
use crate::connection::network;

/// Starts the name of a backup that was given none. The time follows, in Unix seconds.
const TIMED_PREFIX: &str = "auto-";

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
    let row = |p: Partition| {
        let names = [json!(p.database), json!(p.table), json!(p.id), json!(p.value), json!(p.detached)];
        names.into_iter().chain([p.parts, p.rows, p.bytes].map(|count| json!(count))).collect()
    };
    let columns = &["database", "table", "id", "value", "detached", "parts", "rows", "bytes"];
    Report { columns, rows: partitions.into_iter().map(row).collect() }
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
        let of = |action, target: &Target, from| change(action, self.table(Some(&target.table)), &target.id, from);
        let (change, trial) = match verb {
            Verb::List { table } => return report(self.list(table.as_ref()).await?).print(self.common.output),
            Verb::Freeze(freeze) => return self.freeze(freeze).await,
            Verb::Detach(target) => (of(Action::Detach, target, ""), &target.trial),
            Verb::Attach(target) => (of(Action::Attach, target, ""), &target.trial),
            Verb::Drop(target) => (of(Action::Drop, target, ""), &target.trial),
            Verb::Fetch { target, from } => (of(Action::Fetch, target, from), &target.trial),
            Verb::Restore { table, from, original, token, trial } => {
                let original = original.as_ref().map(|original| self.table(Some(original)));
                let restore = change(Action::Restore, self.table(Some(table)), "", from);
                (PartitionChange { original, token: token.clone().unwrap_or_default(), ..restore }, trial)
            }
        };
        let affected = self.rehearse(&change).await?;
        if trial.dry_run {
            return report(affected).print_trial(self.common.output);
        }
        if let Verb::Detach(Target { table, id, .. }) | Verb::Drop(Target { table, id, .. }) = verb {
            let (action, rows) = (change.action().as_str_name(), affected.iter().map(|partition| partition.rows));
            confirm(&format!("{action} partition {id} of {table}, with {} rows?", rows.sum::<u64>()), self.common.yes)?;
        }
        report(self.carry_out(change, &affected).await?).print(self.common.output)
    }

    async fn list(&mut self, table: Option<&String>) -> Result<Vec<Partition>> {
        Ok(self.admin.list_partitions(self.signed(self.table(table))?).await.map_err(network)?.into_inner().partitions)
    }

    async fn rehearse(&mut self, change: &PartitionChange) -> Result<Vec<Partition>> {
        let request = self.signed(PartitionChange { dry_run: true, ..change.clone() })?;
        Ok(self.admin.change_partitions(request).await.map_err(network)?.into_inner().partitions)
    }

    /// Shows its progress against what the rehearsal found.
    async fn carry_out(&mut self, change: PartitionChange, expected: &[Partition]) -> Result<Vec<Partition>> {
        let (unit, column, total) = match change.action() {
            Action::Fetch => (Unit::Bytes, "read_bytes", expected.iter().map(|partition| partition.bytes).sum()),
            Action::Restore => (Unit::Rows, "written_rows", expected.iter().map(|partition| partition.rows).sum()),
            _ => (Unit::Time, "0", 0),
        };
        let (meter, query_id) = (Meter::new(change.action().as_str_name(), unit), uuid::Uuid::new_v4().to_string());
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
        let freeze = |table| change(Action::Freeze, table, id.as_deref().unwrap_or_default(), &name);
        let (mut changes, mut affected) = (Vec::new(), Vec::new());
        // Every table is checked before any is frozen, so that a refusal leaves no half of a backup.
        for change in tables.into_iter().map(freeze) {
            match self.rehearse(&change).await {
                // One that is detached, or was dropped meanwhile, must not cost the others their backup.
                Err(problem) if table.is_none() && problem.code == Code::UNKNOWN_TABLE => {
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
                affected.extend(self.carry_out(change.clone(), &[]).await?);
            }
            eprintln!("The backup is named {name}.");
        }
        // Old backups go only when a new one takes their place.
        if let Some(days) = keep_days.filter(|_| !changes.is_empty()) {
            self.delete_backups_before(now_seconds.saturating_sub(u64::from(days) * 86_400), trial).await?;
        }
        let print = if trial.dry_run { Report::print_trial } else { Report::print };
        print(report(affected), self.common.output)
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
