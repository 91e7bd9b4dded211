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

/// What a command found: rows with one value for each column.
pub struct Report {
    pub columns: &'static [&'static str],
    pub rows: Vec<Vec<Value>>,
}

impl Report {
    pub fn print(self, output: Output) -> Result<()> {
        let text = match output {
            Output::Table => self.table(),
            Output::Json => self.json(),
        };
        Ok(crate::Stdout.write_all(text.as_bytes())?)
    }

    /// The outcome of `--dry-run`, which a person must not take for that of the change.
    pub fn print_dry_run(self, output: Output) -> Result<()> {
        self.print(output)?;
        if matches!(output, Output::Table) {
            eprintln!("This was a dry run: nothing has changed.");
        }
        Ok(())
    }

    /// An array with an object for each row.
    fn json(self) -> String {
        let mut objects = Vec::new();
        for row in self.rows {
            let names = self.columns.iter().map(|name| name.to_string());
            objects.push(Value::Object(names.zip(row).collect()));
        }
        format!("{:#}\n", Value::Array(objects))
    }

    /// A header and the rows, in aligned columns.
    fn table(&self) -> String {
        let header: Vec<String> = self.columns.iter().map(|name| name.to_uppercase().replace('_', " ")).collect();
        let mut lines = vec![header];
        for row in &self.rows {
            lines.push(self.columns.iter().zip(row).map(|(column, value)| cell_text(column, value)).collect());
        }

        let mut widths = vec![0; self.columns.len()];
        for line in &lines {
            for (width, cell) in widths.iter_mut().zip(line) {
                *width = cell.chars().count().max(*width);
            }
        }

        let mut text = String::new();
        for line in &lines {
            let cells: Vec<String> = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            text.push_str(cells.join("  ").trim_end());
            text.push('\n');
        }
        text
    }
}

fn cell_text(column: &str, value: &Value) -> String {
    if column.contains("bytes")
        && let Some(bytes) = value.as_u64()
    {
        return HumanBytes(bytes).to_string();
    }

    match value {
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => String::new(),
        // A query's text could otherwise drive the terminal.
        Value::String(text) => text.replace(char::is_control, " "),
        _ => value.to_string(),
    }
}

/// Fails unless the user agrees, at the terminal or beforehand with `--yes`.
pub fn confirm(question: &str, has_agreed: bool) -> Result<()> {
    if has_agreed {
        return Ok(());
    }
    if !std::io::stdin().is_terminal() {
        bail!(ABORTED, "{question} There is no terminal to ask on; pass --yes");
    }

    eprint!("{question} [y/N] ");
    let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
    match answer.trim().to_lowercase().as_str() {
        "y" | "yes" => Ok(()),
        _ => bail!(ABORTED, "Nothing was changed"),
    }
}
