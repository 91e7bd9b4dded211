//! What the ops commands print and ask.

use std::convert::Infallible;
use std::io::{IsTerminal, Write};
use std::time::Duration;

use indicatif::{HumanBytes, ProgressBar, ProgressFinish};
use serde_json::Value;
use tally_types::{Result, bail, quote_string};

use crate::Client;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Output {
    Table,
    Json,
}

pub struct Report {
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<Value>>,
}

impl Report {
    pub fn print(self, output: Output) -> Result<()> {
        let text = match output {
            Output::Table => self.table(),
            Output::Json => {
                let object = |row: Vec<Value>| {
                    Value::Object(self.columns.iter().map(|name| name.to_string()).zip(row).collect())
                };
                format!("{:#}\n", Value::Array(self.rows.into_iter().map(object).collect()))
            }
        };
        Ok(std::io::stdout().write_all(text.as_bytes())?)
    }

    fn table(&self) -> String {
        let cell = |(name, value): (&&str, &Value)| match (value, value.as_u64()) {
            (_, Some(bytes)) if name.ends_with("bytes") => HumanBytes(bytes).to_string(),
            (Value::Bool(holds), _) => if *holds { "yes" } else { "" }.into(),
            // A query's text could otherwise drive the terminal.
            (Value::String(text), _) => text.replace(char::is_control, " "),
            _ => value.to_string(),
        };
        let header = self.columns.iter().map(|name| name.to_uppercase().replace('_', " ")).collect();
        let lines: Vec<Vec<String>> = [header]
            .into_iter()
            .chain(self.rows.iter().map(|row| self.columns.iter().zip(row).map(cell).collect()))
            .collect();
        let widths: Vec<usize> = (0..self.columns.len())
            .map(|at| lines.iter().filter_map(|line| line.get(at)).map(|cell| cell.chars().count()).max().unwrap_or(0))
            .collect();
        let padded = |line: &Vec<String>| {
            line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
        };
        lines.iter().map(|line| format!("{}\n", padded(line).trim_end())).collect()
    }
}

pub fn confirm(question: &str, already: bool) -> Result<()> {
    if already {
        return Ok(());
    }
    if !std::io::stdin().is_terminal() {
        bail!(ABORTED, "{question} There is no terminal to ask on; pass --yes");
    }
    eprint!("{question} [y/N] ");
    match std::io::stdin().lines().next().transpose()?.unwrap_or_default().trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!(ABORTED, "Nothing was changed"),
    }
}

/// Shows on a terminal, until dropped, how long a statement has run and how much it has moved.
pub async fn show_progress(client: &Client, what: &str, query_id: &str) -> Infallible {
    let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let sql = format!(
        "SELECT greatest(read_bytes, written_bytes) FROM system.processes WHERE query_id = {}",
        quote_string(query_id)
    );
    while !spinner.is_hidden() {
        tokio::time::sleep(Duration::from_millis(300)).await;
        let answer = client.query(&sql).await.unwrap_or_default();
        let bytes = String::from_utf8_lossy(&answer).trim().parse().unwrap_or(0);
        let moved = if bytes > 0 { format!(", {}", HumanBytes(bytes)) } else { String::new() };
        spinner.set_message(format!("{what}: {} s{moved}", spinner.elapsed().as_secs()));
        spinner.tick();
    }
    std::future::pending().await
}
