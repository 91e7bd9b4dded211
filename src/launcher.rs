//! `tallyhouse cluster`: a whole cluster as child processes on loopback.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use tally_types::{Error, Result};
use tokio::process::{Child, Command};
use tokio_util::sync::CancellationToken;

use crate::config::{Config, invalid, read};

/// How long children get to hand over and stop before they are killed.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

/// One entry of `cluster.json`.
#[derive(Serialize)]
struct Process {
    role: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    shard: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replica: Option<usize>,
    pid: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    data_dir: Option<PathBuf>,
    command: Vec<String>,
}

/// A reader sees the old file or the new one, never half.
fn replace_file(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("tmp");
    std::fs::write(&draft, text)?;
    std::fs::File::open(&draft)?.sync_all()?;
    Ok(std::fs::rename(draft, path)?)
}

/// The ports without which the coordinator does not start.
fn required_ports(config: &Config) -> Vec<u16> {
    config.client_ports().into_iter().chain(config.tcp_port).collect()
}

/// Free ports from below the range that outgoing connections take theirs from, so that none takes a stopped node's.
fn free_addresses(count: usize, reserved: &[u16]) -> Result<Vec<String>> {
    const PORTS: std::ops::Range<u16> = 22_000..32_000;

    // Launchers that start together begin their searches far apart.
    let start = (std::process::id() as usize * 101) % PORTS.len();
    let candidates = PORTS.cycle().skip(start).take(PORTS.len()).filter(|port| !reserved.contains(port));
    let free = candidates.filter(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok());

    let addresses: Vec<String> = free.take(count).map(|port| format!("127.0.0.1:{port}")).collect();
    if addresses.len() < count {
        return Err(invalid(format!("There are not {count} free ports")));
    }
    Ok(addresses)
}

/// The nodes' addresses are their names, so they are picked once and kept.
fn with_topology(dir: &Path, config: &Config, shards: usize, replicas: usize) -> Result<Config> {
    let path = dir.join("topology");
    if !path.exists() {
        let addresses = free_addresses(shards * replicas, &required_ports(config))?;
        let shard_lists: Vec<String> = addresses.chunks(replicas).map(|shard| shard.join(",")).collect();
        replace_file(&path, &shard_lists.join(";"))?;
    }

    let topology = String::from_utf8_lossy(&read(&path)?).into_owned();
    let config = Config { topology: Some(topology), ..config.clone() };

    let stored = config.shards()?;
    let stored_shards = stored.len();
    let stored_replicas = stored[0].len();
    if stored_shards != shards || stored_replicas != replicas {
        let dir = dir.display();
        return Err(invalid(format!(
            "{dir} holds a cluster made with --shards {stored_shards} --replicas {stored_replicas}"
        )));
    }
    Ok(config)
}

/// `--name value`, or nothing if there is no value.
fn flag(name: &str, value: Option<impl ToString>) -> Vec<String> {
    match value {
        Some(value) => vec![format!("--{name}"), value.to_string()],
        None => Vec::new(),
    }
}

/// The flags that every child gets.
fn shared_flags(config: &Config) -> Result<Vec<String>> {
    let file = config.file.as_ref().map(std::path::absolute).transpose()?;
    let shared = [
        flag("topology", config.topology.as_ref()),
        flag("config", file.as_ref().map(|file| file.display())),
        flag("max-server-memory-usage", config.max_server_memory_usage),
        flag("max-concurrent-queries", config.max_concurrent_queries),
        flag("min-free-disk-bytes", config.min_free_disk_bytes),
        flag("fetch-bytes-per-second", config.fetch_bytes_per_second),
        flag("snapshot-every-entries", config.snapshot_every_entries),
        flag("cluster-tls-dir", config.cluster_tls_dir.as_ref().map(|dir| dir.display())),
        flag("otlp-endpoint", config.otlp_endpoint.as_ref()),
        flag("log", config.log.as_ref()),
        flag("log-json", config.log_json),
    ];
    Ok(shared.concat())
}

/// The nodes, and then the coordinator. None has a pid yet.
fn plan_processes(dir: &Path, config: &Config) -> Result<Vec<Process>> {
    let program = std::env::current_exe()?.display().to_string();
    let shared = shared_flags(config)?;
    let process = |role: &'static str, data_dir: &Path, own_flags: Vec<String>| {
        let mut command = vec![program.clone(), role.into()];
        command.extend(flag("data-dir", Some(data_dir.display())));
        command.extend(own_flags);
        command.extend_from_slice(&shared);
        Process { role, shard: None, replica: None, pid: 0, data_dir: None, command }
    };

    let mut all = Vec::new();
    for (addresses, shard) in config.shards()?.iter().zip(1..) {
        for (address, replica) in addresses.iter().zip(1..) {
            let data_dir = dir.join(format!("shard-{shard}-replica-{replica}"));
            let own = [flag("address", Some(address)), flag("listen", Some("127.0.0.1")), flag("http-port", Some(0))]
                .concat();
            all.push(Process {
                shard: Some(shard),
                replica: Some(replica),
                data_dir: Some(data_dir.clone()),
                ..process("node", &data_dir, own)
            });
        }
    }

    let own = [
        flag("listen", config.listen),
        flag("http-port", config.http_port),
        flag("grpc-port", config.grpc_port),
        flag("tcp-port", config.tcp_port),
        flag("insecure", config.insecure),
    ];
    all.push(process("coordinator", &dir.join("coordinator"), own.concat()));
    Ok(all)
}

/// Runs until `stop`. A child that dies is reported, and neither restarted nor a reason to stop the others.
pub async fn run(config: &Config, shards: usize, replicas: usize, stop: CancellationToken) -> Result<()> {
    std::fs::create_dir_all(config.data_dir())?;
    let dir = config.data_dir().canonicalize()?;
    let lock = std::fs::File::create(dir.join("cluster.lock"))?;
    lock.try_lock().map_err(|_| invalid(format!("Another cluster is running in {}", dir.display())))?;

    // Nodes without a coordinator would look like a cluster that never gets ready.
    for port in required_ports(config) {
        let socket = SocketAddr::new(config.listen(), port);
        TcpListener::bind(socket).map_err(|problem| invalid(format!("Cannot listen on {socket}: {problem}")))?;
    }

    let config = with_topology(&dir, config, shards, replicas)?;
    let mut processes = plan_processes(&dir, &config)?;
    let mut watchers = tokio::task::JoinSet::new();
    for process in &mut processes {
        let child = spawn(process, config.cluster_secret.as_deref())?;
        process.pid = child.id().unwrap_or(0);
        watchers.spawn(watch(child, process.role, stop.clone()));
    }

    let listing =
        serde_json::to_string_pretty(&serde_json::json!({ "processes": processes })).map_err(Error::internal)?;
    replace_file(&dir.join("cluster.json"), &listing)?;

    stop.cancelled().await;
    watchers.join_all().await;
    Ok(())
}

fn spawn(process: &Process, cluster_secret: Option<&str>) -> Result<Child> {
    let mut command = Command::new(&process.command[0]);
    command.args(&process.command[1..]).stdin(Stdio::null()).kill_on_drop(true);

    // A secret stays off the command line, which every user of the machine can read.
    if let Some(secret) = cluster_secret {
        command.env("TALLYHOUSE_CLUSTER_SECRET", secret);
    }
    Ok(command.spawn()?)
}

/// Reports a child that ends by itself, and ends it at `stop`.
async fn watch(mut child: Child, role: &str, stop: CancellationToken) {
    let pid = child.id();
    if let Some(outcome) = stop.run_until_cancelled(child.wait()).await {
        let ending = match outcome {
            Ok(status) => status.to_string(),
            Err(problem) => problem.to_string(),
        };
        tracing::warn!(pid, "A {role} has ended: {ending}");
        return;
    }

    // It may have ended just now, and dropping the child kills one that will not.
    if let Some(pid) = pid.and_then(|pid| Pid::from_raw(pid as i32)) {
        _ = kill_process(pid, Signal::TERM);
    }
    _ = tokio::time::timeout(STOP_TIMEOUT, child.wait()).await;
}
