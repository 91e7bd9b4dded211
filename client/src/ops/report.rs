//! What the ops commands print and ask.

use std::io::{IsTerminal, Write};

use indicatif::HumanBytes;
use serde_json::Value;
use tally_types::{Result, bail};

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
        Ok(crate::Stdout.write_all(text.as_bytes())?)
    }

    /// The outcome of `--dry-run`, which a person must not take for that of the change.
    pub fn print_trial(self, output: Output) -> Result<()> {
        self.print(output)?;
        if matches!(output, Output::Table) {
            eprintln!("This was a dry run: nothing has changed.");
        }
        Ok(())
    }

    fn table(&self) -> String {
        let cell = |(name, value): (&&str, &Value)| match (value, value.as_u64()) {
            (_, Some(bytes)) if name.contains("bytes") => HumanBytes(bytes).to_string(),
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
