//! `tallyhouse mutation ...`

use serde_json::json;
use tally_proto::admin::Mutation;
use tally_types::{Result, bail, quote_string};

use super::progress::{POLL_INTERVAL, ProgressMeter, Unit};
use super::report::{Report, confirm};
use super::{Operator, Trial};
use crate::connection::network;

#[derive(clap::Subcommand)]
pub enum Verb {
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
        #[command(flatten)]
        trial: Trial,
    },
}

fn report(mutations: Vec<Mutation>) -> Report {
    let columns = &["database", "table", "id", "command", "parts_to_do", "rows_to_do", "bytes_to_do", "failure"];
    let mut rows = Vec::new();
    for mutation in mutations {
        rows.push(vec![
            json!(mutation.database),
            json!(mutation.table),
            json!(mutation.id),
            json!(mutation.command),
            json!(mutation.parts_to_do),
            json!(mutation.rows_to_do),
            json!(mutation.bytes_to_do),
            json!(mutation.failure),
        ]);
    }
    Report { columns, rows }
}

impl Operator<'_> {
    pub(super) async fn mutation(&mut self, verb: &Verb) -> Result<()> {
        match verb {
            Verb::List { table } => report(self.mutations(table.as_ref()).await?).print(self.common.output),
            Verb::Wait { table } => self.await_mutations(table.as_ref()).await,
            Verb::Kill { table, id, trial } => self.kill_mutation(table, *id, trial).await,
        }
    }

    async fn mutations(&mut self, table: Option<&String>) -> Result<Vec<Mutation>> {
        let request = self.signed(self.table(table))?;
        let response = self.admin.list_mutations(request).await.map_err(network)?;
        Ok(response.into_inner().mutations)
    }

    async fn await_mutations(&mut self, table: Option<&String>) -> Result<()> {
        let meter = ProgressMeter::new("Rewriting", Unit::Rows);
        let mut most_rows = 0;
        loop {
            let mut unfinished = self.mutations(table).await?;
            unfinished.retain(|mutation| mutation.parts_to_do > 0);
            if let Some(failing) = unfinished.iter().find(|mutation| !mutation.failure.is_empty()) {
                bail!(UNFINISHED, "Mutation {} fails: {}", failing.id, failing.failure);
            }
            if unfinished.is_empty() {
                return Ok(());
            }

            // The server tells only what is left, so the most that was ever left stands for the whole.
            let rows_left: u64 = unfinished.iter().map(|mutation| mutation.rows_to_do).sum();
            most_rows = rows_left.max(most_rows);
            meter.show(most_rows - rows_left, most_rows);
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn kill_mutation(&mut self, table: &String, id: u64, trial: &Trial) -> Result<()> {
        let mut found = self.mutations(Some(table)).await?;
        found.retain(|mutation| mutation.id == id && mutation.parts_to_do > 0);
        let Some(mutation) = found.first() else { bail!(BAD_ARGUMENTS, "{table} has no running mutation {id}") };

        // The name that was given may only stand for the table that has the mutation.
        let database = quote_string(&mutation.database);
        let name = quote_string(&mutation.table);
        let sql = format!("KILL MUTATION WHERE database = {database} AND table = {name} AND mutation_id = '{id}'");
        if trial.dry_run {
            self.client.query(format!("{sql} TEST")).await?;
            return report(found).print_dry_run(self.common.output);
        }

        confirm(&format!("Stop mutation {id} of {table}?"), self.common.yes)?;
        if self.client.query(sql).await?.starts_with(b"cant_cancel") {
            bail!(ABORTED, "Mutation {id} changes a column's type, so it cannot be stopped");
        }
        Ok(())
    }
}
