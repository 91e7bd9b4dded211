//! ClickHouse's native protocol, which `clickhouse-client` and most drivers speak.
//!
//! A connection opens with a `handshake`, and then runs one statement at a time in a session of its own:
//!
//! ```text
//! client: Query, Data (external tables)..., Data (no columns)
//! server: Data (the header), Data..., Totals, Extremes, ProfileInfo, Progress, EndOfStream or Exception
//! ```
//!
//! An INSERT whose data is not in its text is answered with a header, after which the client sends the rows as Data,
//! and ends them with a block of no columns. Only that end lets the insert commit.
//!
//! No packet states its length. An error between two packets therefore leaves the connection usable, and an error
//! inside one ends it.
//!
//! An idle `connection` is only a task. A `statement` has a thread, which reads the client's blocks itself, and hands
//! whole packets to the task to send. What ClickHouse's servers use between themselves is left out: partial stages of
//! a query, sparse columns, chunked framing and the cluster's secret.

mod connection;
mod handshake;
mod incoming;
mod outgoing;
mod protocol;
mod query;
mod replies;
mod settings;
mod statement;

use std::sync::Arc;

use tally_types::{Error, Result, error};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Service;
use crate::access::{HANDSHAKE_TIME, MAX_HANDSHAKES, Pem};
use connection::Connection;
use incoming::Incoming;
use outgoing::Outgoing;

/// Clients that may be logged in at once.
const MAX_CONNECTIONS: usize = 4096;

type Stream = Either<TcpStream, TlsStream<TcpStream>>;

/// What all connections share.
struct Server {
    service: Arc<Service>,
    tls: Option<TlsAcceptor>,
    connections: Semaphore,
    shutdown: CancellationToken,
}

/// Serves until `shutdown`, and then until running statements have ended.
pub(crate) async fn serve(
    mut listener: TcpListener,
    tls: Option<&Pem>,
    service: Arc<Service>,
    shutdown: CancellationToken,
) -> Result<()> {
    let tls = tls.map(Pem::acceptor).transpose()?;
    let server = Arc::new(Server { service, tls, connections: Semaphore::new(MAX_CONNECTIONS), shutdown });
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    let tasks = TaskTracker::new();

    loop {
        // While too many have yet to log in, the next ones wait in the kernel's queue, where they cost us nothing.
        let accept = async {
            let turn = handshakes.clone().acquire_owned().await.map_err(Error::internal)?;
            let (socket, _) = axum::serve::Listener::accept(&mut listener).await;
            Ok::<_, Error>((socket, turn))
        };
        let Some(accepted) = server.shutdown.run_until_cancelled(accept).await else { break };

        let (socket, turn) = accepted?;
        tasks.spawn(server.clone().serve_client(socket, turn));
    }

    drop(listener);
    tasks.close();
    tasks.wait().await;
    Ok(())
}

impl Server {
    /// `turn` is the client's place among those that have yet to log in.
    async fn serve_client(self: Arc<Self>, socket: TcpStream, turn: OwnedSemaphorePermit) {
        let Some(Some(stream)) = self.shutdown.run_until_cancelled(self.secure(socket)).await else { return };
        let (reader, writer) = tokio::io::split(stream);
        let mut incoming = Incoming::new(reader);
        let mut outgoing = Outgoing::new(writer);

        let log_in = async {
            let hello = handshake::read_hello(&mut incoming, &mut outgoing).await?;
            let caller = handshake::authenticate(&self.service, &hello).await?;

            let is_full = |_| error!(TOO_MANY_SIMULTANEOUS_QUERIES, "{MAX_CONNECTIONS} connections are open already");
            let place = self.connections.try_acquire().map_err(is_full)?;
            let session = handshake::welcome(&self.service, &hello, caller, &mut incoming, &mut outgoing).await?;
            Ok::<_, Error>((hello.revision, session, place))
        };

        match self.shutdown.run_until_cancelled(log_in).await {
            Some(Ok((revision, session, _place))) => {
                drop(turn);
                let connection = Connection::new(self.service.clone(), revision, incoming, outgoing);
                connection.run(session, &self.shutdown).await;
            }
            Some(Err(error)) => outgoing.close_with(&error).await,
            None => {}
        }
    }

    /// A TLS handshake that fails or times out just drops its connection.
    async fn secure(&self, socket: TcpStream) -> Option<Stream> {
        _ = socket.set_nodelay(true);
        let Some(tls) = &self.tls else { return Some(Either::Left(socket)) };

        let stream = tokio::time::timeout(HANDSHAKE_TIME, tls.accept(socket)).await.ok()?.ok()?;
        Some(Either::Right(stream))
    }
}
