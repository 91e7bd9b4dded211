//! A process's configuration: a TOML file, with `TALLYHOUSE_*` variables over it and flags over those.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::builder::BoolishValueParser;
use serde::Deserialize;
use tally_cluster::{MutualTls, Security};
use tally_types::process::host_name;
use tally_types::{Error, MemoryBudget, Result, error};

use crate::size;

macro_rules! options {
    ($($(#[$doc:meta])* $name:ident: $kind:ty, $variable:literal;)*) => {
        /// Each option is declared once, as a flag, a variable and a key of the file.
        #[derive(clap::Args, Clone, Default, Deserialize)]
        #[allow(rustdoc::bare_urls, reason = "the fields' comments are the text of --help")]
        #[serde(default, deny_unknown_fields)]
        pub struct Config {
            /// A TOML file with these same options, and users and profiles
            #[arg(long = "config", env = "TALLYHOUSE_CONFIG")]
            #[serde(skip)]
            pub file: Option<PathBuf>,
            $($(#[$doc])* #[arg(long, env = $variable, hide_env_values = true)] pub $name: Option<$kind>,)*
            #[arg(skip)]
            pub users: BTreeMap<String, tally_api::User>,
            #[arg(skip)]
            pub tls: Option<tally_api::Tls>,
            #[arg(skip)]
            pub profiles: BTreeMap<String, BTreeMap<String, toml::Value>>,
            /// The node addresses of other clusters, for FETCH PARTITION.
            #[arg(skip)]
            pub other_clusters: BTreeMap<String, Vec<String>>,
        }

        impl Config {
            /// Takes from `file` whatever `self` leaves open.
            fn over(self, file: Config) -> Config {
                Config { file: self.file, $($name: self.$name.or(file.$name),)* ..file }
            }
        }
    };
}

options! {
    /// Where data is kept [default: tallyhouse-data]
    data_dir: PathBuf, "TALLYHOUSE_DATA_DIR";
    /// The IP address to listen on [default: 127.0.0.1]
    listen: IpAddr, "TALLYHOUSE_LISTEN";
    /// The HTTP port; 0 takes a free one and logs it [default: 8123; on a node, none]
    http_port: u16, "TALLYHOUSE_HTTP_PORT";
    /// The gRPC port for clients [default: 9100]
    grpc_port: u16, "TALLYHOUSE_GRPC_PORT";
    /// The port of ClickHouse's native protocol [default: 9000 if that is free, and else none]
    tcp_port: u16, "TALLYHOUSE_TCP_PORT";
    /// The port on which a node listens for its peers and coordinators [default: that of its address]
    node_port: u16, "TALLYHOUSE_NODE_PORT";
    /// Every node's host:port: commas between replicas, semicolons between shards
    topology: String, "TALLYHOUSE_TOPOLOGY";
    /// This node's entry in the topology, by which others reach it [default: the one that starts with the host's name]
    address: String, "TALLYHOUSE_ADDRESS";
    /// The secret by which the cluster's processes know each other
    cluster_secret: String, "TALLYHOUSE_CLUSTER_SECRET";
    /// A folder with ca.crt, tls.crt and tls.key, for mutual TLS inside the cluster
    cluster_tls_dir: PathBuf, "TALLYHOUSE_CLUSTER_TLS_DIR";
    /// Listen beyond loopback without credentials
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    insecure: bool, "TALLYHOUSE_INSECURE";
    /// Bytes that all queries and merges may hold [default: 80% of the cgroup's or the machine's memory]
    #[arg(value_parser = size::parse)]
    #[serde(deserialize_with = "size::deserialize")]
    max_server_memory_usage: u64, "TALLYHOUSE_MAX_SERVER_MEMORY_USAGE";
    /// Statements that may run at once [default: 100]
    max_concurrent_queries: usize, "TALLYHOUSE_MAX_CONCURRENT_QUERIES";
    /// A node refuses new parts when its disk has less than this free [default: 134217728]
    #[arg(value_parser = size::parse)]
    #[serde(deserialize_with = "size::deserialize")]
    min_free_disk_bytes: u64, "TALLYHOUSE_MIN_FREE_DISK_BYTES";
    /// The speed at which a replica that is catching up fetches parts [default: 209715200]
    #[arg(value_parser = size::parse)]
    #[serde(deserialize_with = "size::deserialize")]
    fetch_bytes_per_second: u64, "TALLYHOUSE_FETCH_BYTES_PER_SECOND";
    /// Log entries between two snapshots, which bound the log's size and a node's start [default: 10000]
    snapshot_every_entries: u64, "TALLYHOUSE_SNAPSHOT_EVERY_ENTRIES";
    /// What to log, such as `info` or `warn,tally_node=debug` [default: info]
    log: String, "TALLYHOUSE_LOG";
    /// Log JSON lines instead of text
    #[arg(num_args = 0..=1, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    log_json: bool, "TALLYHOUSE_LOG_JSON";
    /// An OTLP/gRPC collector to send traces to, such as http://127.0.0.1:4317
    otlp_endpoint: String, "TALLYHOUSE_OTLP_ENDPOINT";
}

/// The error for an option that cannot be used.
pub fn invalid(problem: impl std::fmt::Display) -> Error {
    error!(INVALID_CONFIG_PARAMETER, "{problem}")
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|problem| Error::from(problem).context(format!("Cannot read {}", path.display())))
}

/// The `TALLYHOUSE_*` variables that no command reads. They are not refused, since Kubernetes sets some by itself.
pub fn unknown_variables() -> Vec<String> {
    let program = <crate::Command as clap::CommandFactory>::command();
    let arguments = program.get_subcommands().flat_map(clap::Command::get_arguments);
    let known: Vec<_> = arguments.filter_map(clap::Arg::get_env).collect();

    let mut unknown = Vec::new();
    for (name, _) in std::env::vars_os() {
        let Some(text) = name.to_str() else { continue };
        if text.starts_with("TALLYHOUSE_") && !known.contains(&name.as_os_str()) {
            unknown.push(text.to_string());
        }
    }
    unknown
}

fn is_host_and_port(address: &str) -> bool {
    let Some((host, port)) = address.rsplit_once(':') else { return false };
    !host.is_empty() && port.parse::<u16>().is_ok_and(|port| port != 0)
}

impl Config {
    /// Adds the file's options, and refuses values that cannot be meant.
    pub fn load(self) -> Result<Config> {
        let config = self.with_file()?;
        if config.cluster_secret.as_deref() == Some("") {
            return Err(invalid("cluster_secret is empty: give it a long random text, or leave it out"));
        }
        if config.max_concurrent_queries == Some(0) {
            return Err(invalid("max_concurrent_queries must be at least 1"));
        }
        Ok(config)
    }

    /// Fills in what the flags and variables leave open from the file, if one is named.
    fn with_file(self) -> Result<Config> {
        let Some(path) = &self.file else { return Ok(self) };
        let text = read(path)?;

        // The parser's own message quotes the line, which may hold a secret.
        let file = toml::from_slice(&text).map_err(|problem| {
            let offset = problem.span().map_or(0, |span| span.start);
            let line = 1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count();
            invalid(format!("{}, line {line}: {}", path.display(), problem.message()))
        })?;
        Ok(self.over(file))
    }

    pub fn data_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or("tallyhouse-data".into())
    }

    pub fn listen(&self) -> IpAddr {
        self.listen.unwrap_or(Ipv4Addr::LOCALHOST.into())
    }

    /// For HTTP and for gRPC.
    pub fn client_ports(&self) -> [u16; 2] {
        [self.http_port.unwrap_or(8123), self.grpc_port.unwrap_or(9100)]
    }

    /// Where the node with this address listens. Unless told otherwise, one named by an IP address listens on that.
    pub fn node_socket(&self, address: &str) -> SocketAddr {
        let own_ip = address.parse::<SocketAddr>().ok().map(|own| own.ip());
        let own_port = address.rsplit(':').next().and_then(|port| port.parse().ok());

        let ip = self.listen.or(own_ip).unwrap_or(self.listen());
        let port = self.node_port.or(own_port).unwrap_or_default();
        SocketAddr::new(ip, port)
    }

    /// Each shard's addresses.
    pub fn shards(&self) -> Result<Vec<Vec<String>>> {
        let Some(topology) = &self.topology else {
            return Err(invalid("Give --topology, such as 'a:9200,b:9200,c:9200;d:9200,e:9200,f:9200'"));
        };

        let mut shards = Vec::new();
        for shard in topology.split(';') {
            let mut addresses = Vec::new();
            for entry in shard.split(',') {
                if !is_host_and_port(entry.trim()) {
                    return Err(invalid(format!("'{entry}' in the topology is not host:port")));
                }
                addresses.push(entry.trim().to_string());
            }
            shards.push(addresses);
        }
        Ok(shards)
    }

    /// This node's shard, from 1, and its address.
    pub fn identity(&self) -> Result<(u32, String)> {
        let host = host_name();
        let is_mine = |entry: &String| match &self.address {
            Some(address) => entry == address,
            None => entry.split([':', '.']).next() == host.split('.').next(),
        };

        let mut found = Vec::new();
        for (entries, shard) in self.shards()?.into_iter().zip(1..) {
            found.extend(entries.into_iter().filter(is_mine).map(|entry| (shard, entry)));
        }

        let name = self.address.as_ref().unwrap_or(&host);
        match found.as_slice() {
            [only] => Ok(only.clone()),
            [] => Err(invalid(format!("The topology has no entry for {name}; give --address"))),
            _ => Err(invalid(format!("The topology has several entries for {name}; give each node its own --address"))),
        }
    }

    /// How the cluster's processes know each other. It reads the certificate's files.
    pub fn security(&self) -> Result<Security> {
        let tls = match &self.cluster_tls_dir {
            Some(dir) => Some(MutualTls {
                authority: read(&dir.join("ca.crt"))?,
                certificate: read(&dir.join("tls.crt"))?,
                key: read(&dir.join("tls.key"))?,
            }),
            None => None,
        };
        Ok(Security { secret: self.cluster_secret.clone(), tls })
    }

    /// A new budget for the whole process: as configured, or 80% of what it may use.
    pub fn memory(&self) -> Arc<MemoryBudget> {
        let share = || crate::limits::memory_bytes(Path::new("/")).map_or(0, |bytes| bytes / 10 * 8);
        MemoryBudget::root(self.max_server_memory_usage.unwrap_or_else(share) as usize)
    }

    /// Each profile's settings, with their values as text.
    pub fn setting_profiles(&self) -> BTreeMap<String, Vec<(String, String)>> {
        let mut profiles = BTreeMap::new();
        for (profile, values) in &self.profiles {
            let mut settings = Vec::new();
            for (name, value) in values {
                // Printing a string would put TOML's quotes round it.
                let text = value.as_str().map_or_else(|| value.to_string(), String::from);
                settings.push((name.clone(), text));
            }
            profiles.insert(profile.clone(), settings);
        }
        profiles
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_file(flags: Config, text: &str) -> Result<Config> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Config { file: Some(file.path().into()), ..flags }.load()
    }

    #[test]
    fn flags_go_over_the_file() {
        let config =
            with_file(Config { http_port: Some(1), ..Config::default() }, "http_port = 2\ngrpc_port = 3").unwrap();
        assert_eq!((config.http_port, config.grpc_port), (Some(1), Some(3)));
    }

    #[test]
    fn an_unknown_key_is_refused_without_showing_its_value() {
        let message = with_file(Config::default(), "\ncluster_secrte = 'hunter2'").err().unwrap().message;
        assert!(
            message.contains("line 2") && message.contains("cluster_secrte") && !message.contains("hunter2"),
            "{message}"
        );
    }

    #[test]
    fn a_node_finds_its_shard_by_address_or_host_name() {
        let host = host_name();
        let config = Config { topology: Some(format!("a-:1, b-:1;{host}.svc:2")), ..Config::default() };
        assert_eq!(config.identity().unwrap(), (2, format!("{host}.svc:2")));
        assert_eq!(Config { address: Some("b-:1".into()), ..config }.identity().unwrap().0, 1);
    }

    #[test]
    fn a_host_with_two_entries_must_choose() {
        let config = Config { topology: Some(format!("{0}:1;{0}:2", host_name())), ..Config::default() };
        assert!(config.identity().unwrap_err().message.contains("several entries"));
    }

    #[test]
    fn a_node_may_listen_elsewhere_than_it_is_reached() {
        let socket = |config: Config, address| config.node_socket(address).to_string();
        assert_eq!(socket(Config::default(), "name:9200"), "127.0.0.1:9200");
        assert_eq!(socket(Config::default(), "[::1]:9200"), "[::1]:9200");
        let behind_nat = Config { listen: Some(Ipv4Addr::UNSPECIFIED.into()), node_port: Some(7), ..Config::default() };
        assert_eq!(socket(behind_nat, "127.0.0.2:9200"), "0.0.0.0:7");
    }

    #[test]
    fn the_documented_example_loads() {
        let page = include_str!("../docs/configuration.md");
        let example = page.split_once("```toml").unwrap().1.split_once("```").unwrap().0;
        assert_eq!(with_file(Config::default(), example).unwrap().shards().unwrap().len(), 2);
    }
}
