//! The long-running roles, each from its configuration to its orderly end.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Html;
use axum::routing::get;
use tally_cluster::Cluster;
use tally_coordinator::{Coordinator, Options};
use tally_node::{Node, NodeConfig};
use tally_types::text::{Style, print_value};
use tally_types::{DataType, MemoryBudget, Result};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::config::{Config, invalid};
use crate::{metrics, telemetry};

/// The console may talk to this server and to nothing else, and no other page may frame it.
const CONSOLE_POLICY: &str = "default-src 'none'; connect-src 'self'; img-src data:; script-src 'unsafe-inline'; style-src 'unsafe-inline'; form-action 'none'; base-uri 'none'; frame-ancestors 'none'";

/// Runs a role with logging set up, and with a token that SIGTERM and Ctrl-C cancel.
pub async fn run(
    config: Config,
    name: &str,
    role: impl AsyncFnOnce(&Config, CancellationToken) -> Result<()>,
) -> Result<()> {
    let (config, stop) = (config.load()?, CancellationToken::new());
    let _traces = telemetry::start(&config, name)?;
    for variable in crate::config::unknown_variables() {
        tracing::warn!("The variable {variable} is no option, and is ignored");
    }
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move { signals.recv().await.map(|()| stop.cancel()) });
    }
    role(&config, stop).await
}

/// Runs `work` beside a node, which stops after it. A node that fails ends the process: it must not drift on.
async fn beside(node: &Node, work: impl Future<Output = Result<()>>) -> Result<()> {
    let outcome = tokio::select! {
        outcome = work => outcome,
        fault = node.failed() => return Err(fault),
    };
    node.shutdown().await;
    outcome
}

pub async fn server(config: &Config, stop: CancellationToken) -> Result<()> {
    let memory = config.memory();
    let metrics = metrics::start(&[metrics::COORDINATOR, metrics::NODE], memory.clone())?;
    let node = Node::start(NodeConfig { memory: memory.clone(), ..standalone(config) }).await?;
    beside(&node, serve(config, Cluster::local(node.clone(), Handle::current()), memory, metrics, stop)).await
}

pub async fn coordinator(config: &Config, stop: CancellationToken) -> Result<()> {
    let (cluster, memory) =
        (Cluster::connect(config.shards()?.concat(), config.security()?, Handle::current()), config.memory());
    serve(config, cluster, memory.clone(), metrics::start(&[metrics::COORDINATOR], memory)?, stop).await
}

async fn serve(
    config: &Config,
    cluster: Cluster,
    memory: Arc<MemoryBudget>,
    metrics: axum::Router,
    stop: CancellationToken,
) -> Result<()> {
    let security = config.security()?;
    let other = |(name, nodes): (&String, &Vec<String>)| {
        (name.clone(), Cluster::connect(nodes.clone(), security.clone(), Handle::current()))
    };
    let access = tally_api::Access { users: config.users.clone(), tls: config.tls.clone() };
    let options = Options {
        temp_dir: config.data_dir().join("coordinator-spill"),
        memory,
        allow_files: false,
        max_concurrent_queries: config.max_concurrent_queries.unwrap_or(Options::default().max_concurrent_queries),
        profiles: config.setting_profiles(),
        users: access.roles()?,
        other_clusters: config.other_clusters.iter().map(other).collect(),
    };

    let [http_port, grpc_port] = config.client_ports();
    let api = tally_api::Config {
        listen: config.listen(),
        http_port,
        grpc_port,
        tcp_port: config.tcp_port,
        access,
        insecure: config.insecure == Some(true),
        extra: metrics.route(
            "/console",
            get(async || ([("content-security-policy", CONSOLE_POLICY)], Html(include_str!("console.html")))),
        ),
    };

    let coordinator = Coordinator::new(cluster, options);
    // Named, so that it lives for as long as the API serves.
    let _refresher = tally_coordinator::Refresher::start(&coordinator)?;
    tally_api::serve(api, coordinator, stop).await
}

fn node_config(config: &Config) -> Result<NodeConfig> {
    let ((shard, address), security) = (config.identity()?, config.security()?);
    let listen = config.node_socket(&address);
    if !listen.ip().is_loopback()
        && security.secret.is_none()
        && security.tls.is_none()
        && config.insecure != Some(true)
    {
        return Err(invalid(format!(
            "To listen on {listen}, a node needs --cluster-secret or --cluster-tls-dir, or else --insecure"
        )));
    }
    let listen = Some(listen.to_string());
    Ok(NodeConfig {
        address,
        listen,
        shard,
        topology: config.shards()?,
        security,
        memory: config.memory(),
        ..standalone(config)
    })
}

pub async fn node(config: &Config, stop: CancellationToken) -> Result<()> {
    let node_config = node_config(config)?;
    let metrics = metrics::start(&[metrics::NODE], node_config.memory.clone())?;
    let (shard, address) = (node_config.shard, node_config.address.clone());
    let node = Node::start(node_config).await?;
    tracing::info!(shard, address, "started");
    let routes = metrics.merge(probe_routes(node.clone()));
    let probes = async {
        let Some(port) = config.http_port else { return std::future::pending().await };
        let socket = SocketAddr::new(config.node_socket(&address).ip(), port);
        let listener = TcpListener::bind(socket).await;
        let listener = listener.map_err(|problem| invalid(format!("Cannot listen for HTTP on {socket}: {problem}")))?;
        tracing::info!(node = address, http = %listener.local_addr()?, "serving probes and metrics");
        Ok(axum::serve(listener, routes).await?)
    };
    beside(&node, async { stop.run_until_cancelled(probes).await.unwrap_or(Ok(())) }).await
}

/// Neither probe touches the disk, so both answer while it hangs.
fn probe_routes(node: Arc<Node>) -> axum::Router {
    async fn ping(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
        if node.is_alive() {
            (StatusCode::OK, "Ok.\n")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "The disk does not answer.\n")
        }
    }

    async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, String) {
        match node.status().problem {
            None => (StatusCode::OK, "Ok.\n".into()),
            Some(problem) => (StatusCode::SERVICE_UNAVAILABLE, format!("Not ready: {problem}.\n")),
        }
    }

    axum::Router::new().route("/ping", get(ping)).route("/ready", get(ready)).with_state(node)
}

/// A node with the configured folder and limits, and no peers.
fn standalone(config: &Config) -> NodeConfig {
    let usual = NodeConfig::standalone(config.data_dir());
    NodeConfig {
        min_free_disk_bytes: config.min_free_disk_bytes.unwrap_or(usual.min_free_disk_bytes),
        fetch_bytes_per_second: config.fetch_bytes_per_second.unwrap_or(usual.fetch_bytes_per_second),
        snapshot_every_entries: config.snapshot_every_entries.unwrap_or(usual.snapshot_every_entries),
        ..usual
    }
}

pub fn recover(config: &Config) -> Result<()> {
    let is_server = config.topology.is_none();
    if is_server && !config.data_dir().join("node.json").exists() {
        return Err(invalid(format!("{} is no data folder: check --data-dir", config.data_dir().display())));
    }
    let recovery = tally_node::recover(&if is_server { standalone(config) } else { node_config(config)? })?;

    let known_until = print_value(&recovery.known_until_ms.into(), &DataType::DateTime64(3, None), Style::Plain);
    println!("This node is now its shard's only member. Writes acknowledged after {known_until} UTC may be missing.");
    for (table, part, rows) in &recovery.lost_parts {
        println!("Given up: part {part} of the table with id {table}, {rows} rows.");
    }
    for (path, rows) in &recovery.unexpected_parts {
        println!("Set aside: {}, {rows} rows.", path.display());
    }

    if !recovery.unexpected_parts.is_empty() {
        println!(
            "The log does not name the parts that were set aside, and they may hold the missing rows. After the start, \
             system.detached_parts lists those whose table is known, and ALTER TABLE ... ATTACH PART 'name' adds one."
        );
    }
    if is_server {
        println!("Start the server.");
    } else {
        println!("Start it, and then start the shard's other nodes with empty data folders.");
    }
    Ok(())
}
