//! How far a long operation has come. It shows on standard error, if that is a terminal.

use std::convert::Infallible;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tally_types::quote_string;

use crate::Client;

pub const POLL_INTERVAL: Duration = Duration::from_millis(300);

#[derive(Clone, Copy)]
pub enum Unit {
    Rows,
    Bytes,
    /// The work cannot be counted.
    Time,
}

/// A bar or a spinner, which is cleared when it is dropped.
pub struct ProgressMeter(ProgressBar);

impl ProgressMeter {
    pub fn new(what: &str, unit: Unit) -> ProgressMeter {
        let template = match unit {
            Unit::Rows => "{msg} {wide_bar} {human_pos} of {human_len} rows, {elapsed}",
            Unit::Bytes => "{msg} {wide_bar} {bytes} of {total_bytes}, {elapsed}",
            Unit::Time => "{msg} {spinner} {elapsed}",
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_spinner());
        let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        ProgressMeter(bar.with_message(what.to_string()))
    }

    pub fn show(&self, done: u64, total: u64) {
        self.0.update(|state| {
            state.set_len(total);
            state.set_pos(done.min(total));
        });
    }

    /// Shows a column of a statement's line in `system.processes`, until it is dropped.
    pub async fn follow(self, client: &Client, query_id: &str, column: &str, total: u64) -> Infallible {
        let sql = format!("SELECT {column} FROM system.processes WHERE query_id = {}", quote_string(query_id));
        let mut done = 0;
        while !self.0.is_hidden() {
            tokio::time::sleep(POLL_INTERVAL).await;
            let answer = client.query(&sql).await.unwrap_or_default();
            done = String::from_utf8_lossy(&answer).trim().parse().unwrap_or(done);
            self.show(done, total);
        }

        // With no terminal there is nothing to show, so the server is not asked.
        std::future::pending().await
    }
}
