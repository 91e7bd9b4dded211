//! The bytes that go to a client.

use std::time::Duration;

use tally_types::{Error, Result, bail, error};
use tokio::io::{AsyncWriteExt, WriteHalf};
use tokio::time::timeout;

use super::{Stream, replies};
use crate::input::IDLE_SECONDS;

/// How long the last words to a client may take.
pub(super) const CLOSE_TIME: Duration = Duration::from_secs(5);

pub(super) struct Outgoing {
    socket: WriteHalf<Stream>,
    /// A write has failed, perhaps inside a packet, or the connection has been closed. Nothing more may follow.
    is_closed: bool,
}

impl Outgoing {
    pub fn new(socket: WriteHalf<Stream>) -> Self {
        Outgoing { socket, is_closed: false }
    }

    /// Sends whole packets. It fails if the client takes nothing for [`IDLE_SECONDS`].
    pub async fn send(&mut self, mut packets: &[u8]) -> Result<()> {
        const PIECE_BYTES: usize = 256 << 10;

        // Set until the end, so that it also holds if the wait is given up.
        if std::mem::replace(&mut self.is_closed, true) {
            bail!(NETWORK_ERROR, "The connection is closed");
        }

        while !packets.is_empty() {
            let (piece, rest) = packets.split_at(packets.len().min(PIECE_BYTES));
            let write = async {
                self.socket.write_all(piece).await?;
                self.socket.flush().await
            };
            match timeout(Duration::from_secs(IDLE_SECONDS), write).await {
                Ok(written) => written.map_err(|cause| error!(NETWORK_ERROR, "Cannot write to the client: {cause}"))?,
                Err(_) => bail!(TIMEOUT_EXCEEDED, "The client has taken nothing for {IDLE_SECONDS} seconds"),
            }
            packets = rest;
        }

        self.is_closed = false;
        Ok(())
    }

    /// Tells the client why its connection ends, if it still listens.
    pub async fn close_with(&mut self, error: &Error) {
        tracing::debug!(%error, "a native connection ends");
        self.close_after(&replies::exception(error)).await;
    }

    /// Sends the last bytes, if the client still listens.
    pub async fn close_after(&mut self, last: &[u8]) {
        let close = async {
            _ = self.send(last).await;
            _ = self.socket.shutdown().await;
        };
        _ = timeout(CLOSE_TIME, close).await;
        self.is_closed = true;
    }
}
