//! `tallyhouse query ...`

use serde_json::Value;
use tally_types::{Error, Result, bail, quote_string};

use super::Operator;
use super::report::Report;
use crate::Statement;

const COLUMNS: &[&str] = &["query_id", "user", "elapsed", "read_rows", "memory_usage", "query"];

#[derive(clap::Subcommand)]
pub enum Verb {
    /// List the statements that this coordinator is running
    List,
    /// Stop one of them
    Kill {
        /// Its id, as `query list` shows it
        query_id: String,
        /// Show the statement, and leave it running
        #[arg(long)]
        dry_run: bool,
    },
}

impl Operator<'_> {
    pub(super) async fn query(&self, verb: &Verb) -> Result<()> {
        match verb {
            Verb::List => self.running("1").await?.print(self.common.output),
            Verb::Kill { query_id, dry_run } => self.kill_query(query_id, *dry_run).await,
        }
    }

    async fn kill_query(&self, query_id: &str, dry_run: bool) -> Result<()> {
        let filter = format!("query_id = {}", quote_string(query_id));
        let found = self.running(&filter).await?;
        if found.rows.is_empty() {
            bail!(BAD_ARGUMENTS, "This coordinator is running no query {query_id}");
        }

        if dry_run {
            return found.print_dry_run(self.common.output);
        }
        self.client.query(format!("KILL QUERY WHERE {filter}")).await?;
        Ok(())
    }

    /// The running statements that pass a SQL filter, without the one that asks for them.
    async fn running(&self, filter: &str) -> Result<Report> {
        let sql = format!("SELECT {} FROM system.processes WHERE {filter} ORDER BY elapsed DESC", COLUMNS.join(", "));
        let statement = Statement { sql: sql.clone(), format: "JSONCompactEachRow".into(), ..Statement::default() };
        let lines = self.client.query(statement).await?;

        let rows = serde_json::Deserializer::from_slice(&lines).into_iter().collect::<Result<_, _>>();
        let mut rows: Vec<Vec<Value>> = rows.map_err(Error::internal)?;
        rows.retain(|row| row.last().is_none_or(|query| *query != sql));
        Ok(Report { columns: COLUMNS, rows })
    }
}
