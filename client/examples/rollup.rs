//! A rollup through the Rust client: `cargo run -p tally-client --example rollup -- 127.0.0.1:9100 [more:9100 ...]`

use futures::TryStreamExt;
use tally_client::{Client, ClientOptions};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(ClientOptions { addresses: std::env::args().skip(1).collect(), ..Default::default() })?;
    let create =
        "CREATE OR REPLACE TABLE rust_example (city String, hits UInt64) ENGINE = SummingMergeTree ORDER BY city";
    client.query(create).await?;

    // Retried under one token until its outcome is known, so the rows count once.
    client.insert("INSERT INTO rust_example FORMAT CSV", "Oslo,3\nLima,2\nOslo,4\n").await?;

    let select = "SELECT city, sum(hits) FROM rust_example GROUP BY city ORDER BY city";
    let mut replies = std::pin::pin!(client.stream(select.into(), None).await?);
    while let Some(reply) = replies.try_next().await? {
        print!("{}", String::from_utf8_lossy(&reply.output));
    }
    Ok(())
}
