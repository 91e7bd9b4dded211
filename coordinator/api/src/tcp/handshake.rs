//! Logging in. Until its password has passed, a client gets no thread, a few kilobytes and a few seconds.

use std::sync::Arc;
use std::time::Duration;

use tally_coordinator::{Request, Rows, Session};
use tally_types::{Error, Result, bail, error, quote_name};
use tokio::time::timeout;

use super::incoming::{Incoming, unexpected_packet};
use super::outgoing::Outgoing;
use super::protocol::{client, revision};
use super::replies;
use crate::Service;
use crate::access::{Caller, HANDSHAKE_TIME};
use crate::job::spawn_thread;

/// How long a password may wait for its turn to be checked.
const AUTHENTICATION_TIME: Duration = Duration::from_secs(60);

const ANSWER_TO_HTTP: &[u8] = b"HTTP/1.0 400 Bad Request\r\nContent-Type: text/plain\r\n\r\n\
    This port speaks ClickHouse's native protocol. HTTP has a port of its own, 8123 by default.\n";

/// A client's first packet.
pub(super) struct Hello {
    /// The newest that both sides know.
    pub revision: u64,
    database: String,
    user: String,
    password: String,
}

fn too_slow() -> Error {
    error!(TIMEOUT_EXCEEDED, "The handshake has taken over {} seconds", HANDSHAKE_TIME.as_secs())
}

pub(super) async fn read_hello(incoming: &mut Incoming, outgoing: &mut Outgoing) -> Result<Hello> {
    let read = async {
        match incoming.begin_packet().await? {
            client::HELLO => read_hello_fields(incoming).await,
            // GET, HEAD, POST or PUT.
            packet @ (b'G' | b'H' | b'P') => {
                outgoing.close_after(ANSWER_TO_HTTP).await;
                // Closing with the request unread would reset the connection, and lose the answer.
                _ = timeout(Duration::from_millis(200), incoming.discard()).await;
                Err(unexpected_packet(packet, "Hello"))
            }
            packet => Err(unexpected_packet(packet, "Hello")),
        }
    };
    timeout(HANDSHAKE_TIME, read).await.map_err(|_| too_slow())?
}

async fn read_hello_fields(incoming: &mut Incoming) -> Result<Hello> {
    let _client_name = incoming.field().await?;
    let _major_version = incoming.varint().await?;
    let _minor_version = incoming.varint().await?;
    let offered = incoming.varint().await?;

    let database = incoming.field().await?;
    let user = incoming.field().await?;
    let password = incoming.field().await?;
    incoming.end_packet();

    if offered < revision::OLDEST {
        bail!(UNKNOWN_PROTOCOL, "The client speaks revision {offered}, and the oldest served is {}", revision::OLDEST);
    }
    Ok(Hello { revision: offered.min(revision::NEWEST), database, user, password })
}

pub(super) async fn authenticate(service: &Service, hello: &Hello) -> Result<Caller> {
    let check = timeout(AUTHENTICATION_TIME, service.users.authenticate(&hello.user, &hello.password)).await;
    check.map_err(|_| error!(TIMEOUT_EXCEEDED, "Too many passwords are waiting to be checked: try again later"))?
}

/// Opens the connection's session, and ends the handshake.
pub(super) async fn welcome(
    service: &Arc<Service>,
    hello: &Hello,
    caller: Caller,
    incoming: &mut Incoming,
    outgoing: &mut Outgoing,
) -> Result<Session> {
    let coordinator = service.coordinator.clone();
    let database = hello.database.clone();
    let open = move || {
        let mut session = coordinator.session(&caller.name, caller.role, caller.profile.as_deref())?;
        if !database.is_empty() && database != session.database() {
            let request = Request::new(format!("USE {}", quote_name(&database)));
            coordinator.execute(&mut session, request, &mut Rows::default())?;
        }

        // The client prints times in this zone.
        let zone = coordinator.last_known_settings(&session)?.session_timezone;
        Ok::<_, Error>((session, zone))
    };
    let (session, zone) = spawn_thread(open)?.await.map_err(Error::internal)??;

    outgoing.send(&replies::hello(hello.revision, &zone)).await?;
    if hello.revision >= revision::ADDENDUM {
        let _quota_key = timeout(HANDSHAKE_TIME, incoming.field()).await.map_err(|_| too_slow())??;
    }
    Ok(session)
}
