//! A process's configuration: a TOML file, with `TALLYHOUSE_*` variables over it and flags over those.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Deserialize;
use tally_cluster::{MutualTls, Security};
use tally_types::{Error, MemoryBudget, Result, error};

macro_rules! options {
    ($($(#[$doc:meta])* $name:ident: $kind:ty, $variable:literal;)*) => {
        /// Each option is declared once, as a flag, a variable and a key of the file.
        #[derive(clap::Args, Clone, Default, Deserialize)]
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
    /// The HTTP port [default: 8123; on a node, none]
    http_port: u16, "TALLYHOUSE_HTTP_PORT";
    /// The gRPC port for clients [default: 9100]
    grpc_port: u16, "TALLYHOUSE_GRPC_PORT";
    /// Every node's host:port: commas between replicas, semicolons between shards
    topology: String, "TALLYHOUSE_TOPOLOGY";
    /// This node's entry in the topology [default: the one that starts with the host's name]
    address: String, "TALLYHOUSE_ADDRESS";
    /// The secret by which the cluster's processes know each other
    cluster_secret: String, "TALLYHOUSE_CLUSTER_SECRET";
    /// A folder with ca.crt, tls.crt and tls.key, for mutual TLS inside the cluster
    cluster_tls_dir: PathBuf, "TALLYHOUSE_CLUSTER_TLS_DIR";
    /// Listen beyond loopback without credentials
    insecure: bool, "TALLYHOUSE_INSECURE";
    /// Bytes that all queries and merges may hold [default: 80% of the cgroup's or the machine's memory]
    max_server_memory_usage: u64, "TALLYHOUSE_MAX_SERVER_MEMORY_USAGE";
    /// Statements that may run at once [default: 100]
    max_concurrent_queries: usize, "TALLYHOUSE_MAX_CONCURRENT_QUERIES";
    /// A node refuses new parts when its disk has less than this free [default: 134217728]
    min_free_disk_bytes: u64, "TALLYHOUSE_MIN_FREE_DISK_BYTES";
    /// The speed at which a replica that is catching up fetches parts [default: 209715200]
    fetch_bytes_per_second: u64, "TALLYHOUSE_FETCH_BYTES_PER_SECOND";
    /// Log entries between two snapshots, which bound the log's size and a node's start [default: 10000]
    snapshot_every_entries: u64, "TALLYHOUSE_SNAPSHOT_EVERY_ENTRIES";
    /// What to log, such as `info` or `warn,tally_node=debug` [default: info]
    log: String, "TALLYHOUSE_LOG";
    /// Log JSON lines instead of text
    log_json: bool, "TALLYHOUSE_LOG_JSON";
    /// An OTLP/gRPC collector to send traces to, such as http://127.0.0.1:4317
    otlp_endpoint: String, "TALLYHOUSE_OTLP_ENDPOINT";
}

pub fn invalid(problem: impl std::fmt::Display) -> Error {
    error!(INVALID_CONFIG_PARAMETER, "{problem}")
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|problem| Error::from(problem).context(format!("Cannot read {}", path.display())))
}

impl Config {
    /// Fills in what the flags and variables leave open from the file, if one is named.
    pub fn load(self) -> Result<Config> {
        let Some(path) = &self.file else { return Ok(self) };
        let text = read(path)?;
        // The parser's own message quotes the line, which may hold a secret.
        let file = toml::from_slice(&text).map_err(|problem| {
            let line = 1 + text
                .iter()
                .take(problem.span().map_or(0, |span| span.start))
                .filter(|&&byte| byte == b'\n')
                .count();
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

    /// Each shard's addresses.
    pub fn shards(&self) -> Result<Vec<Vec<String>>> {
        let text = self
            .topology
            .as_ref()
            .ok_or_else(|| invalid("Give --topology, such as 'a:9200,b:9200,c:9200;d:9200,e:9200,f:9200'"))?;
        let address = |entry: &str| match entry.trim().rsplit_once(':').map(|(_, port)| port.parse::<u16>()) {
            Some(Ok(_)) => Ok(entry.trim().to_string()),
            _ => Err(invalid(format!("'{entry}' in the topology is not host:port"))),
        };
        text.split(';').map(|shard| shard.split(',').map(address).collect()).collect()
    }

    /// This node's shard, from 1, and its address.
    pub fn identity(&self) -> Result<(u32, String)> {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let is_mine = |entry: &String| match &self.address {
            Some(address) => entry == address,
            None => entry.split([':', '.']).next() == host.split('.').next(),
        };
        let found = self
            .shards()?
            .into_iter()
            .zip(1..)
            .find_map(|(entries, shard)| Some((shard, entries.into_iter().find(is_mine)?)));
        found.ok_or_else(|| {
            invalid(format!("The topology has no entry for {}; give --address", self.address.as_ref().unwrap_or(&host)))
        })
    }

    pub fn security(&self) -> Result<Security> {
        let tls = |dir: &PathBuf| {
            Ok::<_, Error>(MutualTls {
                authority: read(&dir.join("ca.crt"))?,
                certificate: read(&dir.join("tls.crt"))?,
                key: read(&dir.join("tls.key"))?,
            })
        };
        Ok(Security { secret: self.cluster_secret.clone(), tls: self.cluster_tls_dir.as_ref().map(tls).transpose()? })
    }

    pub fn memory(&self) -> Arc<MemoryBudget> {
        let number = |path: &str| {
            let text = std::fs::read_to_string(path).ok()?;
            text.split_whitespace().find_map(|word| word.parse::<u64>().ok())
        };
        let machine = number("/proc/meminfo").map(|kib| kib * 1024);
        let limits =
            [machine, number("/sys/fs/cgroup/memory.max"), number("/sys/fs/cgroup/memory/memory.limit_in_bytes")];
        let share = || limits.into_iter().flatten().min().map_or(0, |bytes| bytes / 10 * 8);
        MemoryBudget::root(self.max_server_memory_usage.unwrap_or_else(share) as usize)
    }

    pub fn setting_profiles(&self) -> BTreeMap<String, Vec<(String, String)>> {
        let setting = |(name, value): (&String, &toml::Value)| {
            (name.clone(), value.as_str().map_or_else(|| value.to_string(), String::from))
        };
        self.profiles.iter().map(|(name, settings)| (name.clone(), settings.iter().map(setting).collect())).collect()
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
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let config = Config { topology: Some(format!("a-:1, b-:1;{host}.svc:2")), ..Config::default() };
        assert_eq!(config.identity().unwrap(), (2, format!("{host}.svc:2")));
        assert_eq!(Config { address: Some("b-:1".into()), ..config }.identity().unwrap().0, 1);
    }
}
