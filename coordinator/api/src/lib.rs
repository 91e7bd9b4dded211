//! The HTTP, gRPC and native TCP interfaces, and who may use them.
//!
//! Each authenticates the caller, finds a session, and runs the statement on a thread of its own, fed and drained
//! through bounded channels, that is cancelled when its caller goes away. What a role may do is the coordinator's to
//! judge; nothing here knows of tables or shards.

mod access;
mod grpc;
mod http;
mod input;
mod job;
mod sessions;
mod sink;
mod tcp;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

pub use access::{Access, Tls, User, hash_password};
pub use sink::FormatSink;
use tally_coordinator::Coordinator;
use tally_types::{Error, Result, bail};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

/// How long running statements get to finish at shutdown.
const DRAIN_TIME: Duration = Duration::from_secs(20);

const DEFAULT_TCP_PORT: u16 = 9000;

/// Where [`serve`] listens, and whom it lets in.
pub struct Config {
    pub listen: IpAddr,
    pub http_port: u16,
    pub grpc_port: u16,
    /// The port of the native protocol. Without one, ClickHouse's own is used if it is free.
    pub tcp_port: Option<u16>,
    pub access: Access,
    /// Listen beyond loopback even with no users defined.
    pub insecure: bool,
    /// More HTTP routes. They need no credentials, so they must show no data.
    pub extra: axum::Router,
}

/// What all requests share.
struct Service {
    coordinator: Coordinator,
    users: access::Users,
    sessions: Arc<sessions::Sessions>,
    /// Whether anyone who can reach loopback is let in.
    trusts_loopback: bool,
}

async fn bind(address: SocketAddr, protocol: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.map_err(|error| Error::from(error).context(format!("Cannot listen for {protocol} on {address}")))
}

/// A port that was asked for must be had. The default may well be another server's, which is no reason not to start.
async fn bind_tcp(listen: IpAddr, port: Option<u16>) -> Result<Option<TcpListener>> {
    match bind((listen, port.unwrap_or(DEFAULT_TCP_PORT)).into(), "the native protocol").await {
        Ok(listener) => Ok(Some(listener)),
        Err(error) if port.is_none() => {
            tracing::warn!("{}. Going on without it; --tcp-port chooses another port", error.message);
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

/// Serves until `shutdown`, and then until running statements have ended.
pub async fn serve(config: Config, coordinator: Coordinator, shutdown: CancellationToken) -> Result<()> {
    let is_open = config.access.users.is_empty();
    if is_open && !config.listen.is_loopback() && !config.insecure {
        bail!(
            INVALID_CONFIG_PARAMETER,
            "Refusing to listen on {} with no users: define one in the configuration file, or pass --insecure",
            config.listen
        );
    }

    for profile in coordinator.options().profiles.keys() {
        // A misspelt setting must stop the start, and not every later statement.
        let tried = coordinator.session("default", tally_coordinator::Role::ReadOnly, Some(profile));
        tried.map_err(|error| error.context(format!("Profile {profile}")))?;
    }

    let users = access::Users::new(&config.access, &coordinator)?;
    let tls = config.access.tls.as_ref().map(Tls::load).transpose()?;
    let trusts_loopback = is_open && config.listen.is_loopback();
    let service = Arc::new(Service { coordinator, users, sessions: Arc::default(), trusts_loopback });

    let http = bind((config.listen, config.http_port).into(), "HTTP").await?;
    let grpc = bind((config.listen, config.grpc_port).into(), "gRPC").await?;
    let tcp = bind_tcp(config.listen, config.tcp_port).await?;
    let tcp_address = tcp.as_ref().map(TcpListener::local_addr).transpose()?.map(tracing::field::display);
    tracing::info!(http = %http.local_addr()?, grpc = %grpc.local_addr()?, tcp = tcp_address, tls = tls.is_some(), "listening");

    let http = http::serve(http, tls.as_ref(), service.clone(), config.extra, shutdown.clone());
    let grpc = grpc::serve(grpc, tls.as_ref(), service.clone(), shutdown.clone());
    let tcp = async {
        let Some(tcp) = tcp else { return Ok(()) };
        tcp::serve(tcp, tls.as_ref(), service.clone(), shutdown.clone()).await
    };
    let deadline = async {
        shutdown.cancelled().await;
        tokio::time::sleep(DRAIN_TIME).await;
    };
    tokio::select! {
        outcome = futures::future::try_join3(http, grpc, tcp) => outcome.map(drop),
        () = deadline => Ok(()),
        () = service.sessions.expire_forever() => Ok(()),
    }
}
