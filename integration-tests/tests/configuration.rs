//! Options as an operator gives them: by file, variable and flag.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use tally_testkit::{Deployment, Http, free_port, wait_for};

use crate::PROGRAM;

/// A process that runs in a folder of its own with this `config.toml`, until it is dropped.
struct Started {
    child: Child,
    dir: tempfile::TempDir,
}

fn start(file: &str, variables: &[(&str, &str)], arguments: &[&str]) -> Started {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("config.toml"), file).unwrap();
    let mut command = Command::new(PROGRAM);
    command.current_dir(&dir).env("TALLYHOUSE_CONFIG", "config.toml").envs(variables.iter().copied());
    Started { child: command.args(arguments).stderr(Stdio::piped()).spawn().unwrap(), dir }
}

impl Started {
    fn log(&mut self) -> impl Iterator<Item = String> {
        BufReader::new(self.child.stderr.as_mut().unwrap()).lines().map(Result::unwrap)
    }

    /// What a process says that must not start.
    #[track_caller]
    fn refusal(mut self) -> String {
        assert!(!wait_for("a refusal", || self.child.try_wait().unwrap()).success());
        self.log().collect()
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[test]
fn a_flag_beats_a_variable_and_a_variable_the_file() {
    let port = free_port();
    let file = format!(
        "data_dir = 'of-file'\nmax_server_memory_usage = 100000001\nhttp_port = {port}\ngrpc_port = 0\n\
         [profiles.default]\nmax_threads = 3"
    );
    let variables = [
        ("TALLYHOUSE_DATA_DIR", "of-variable"),
        ("TALLYHOUSE_MAX_SERVER_MEMORY_USAGE", "100000002"),
        ("TALLYHOUSE_LOG_JSON", "1"),
        ("TALLYHOUSE_HTTP_PROT", "1"),
    ];
    let (mut server, http) = (start(&file, &variables, &["server", "--data-dir=of-flag"]), Http::new(port));
    wait_for("/ready", || http.get("/ready").ok());
    assert_eq!(
        ["of-file", "of-variable", "of-flag"].map(|name| server.dir.path().join(name).exists()),
        [false, false, true]
    );
    assert!(http.get("/metrics").unwrap().contains("tallyhouse_memory_limit_bytes 100000002\n"));
    assert_eq!(http.query("SELECT value FROM system.settings WHERE name = 'max_threads'"), "3\n");
    let warning = server.log().next().unwrap();
    assert!(warning.starts_with('{') && warning.contains("TALLYHOUSE_HTTP_PROT is no option"), "{warning}");
}

#[test]
fn a_bad_option_stops_the_start_and_is_named() {
    let cases: [(&str, &[&str], &str); 16] = [
        ("lisen = '127.0.0.1'", &["server"], "config.toml, line 1: unknown field `lisen`"),
        ("\n[users.a]\npassword = 'hunter2'", &["server"], "line 3: unknown field `password`"),
        ("[tls]\ncert = 'a'", &["server"], "unknown field `cert`"),
        ("[tls]\ncertificate = 'absent.crt'\nkey = 'b'", &["server"], "Cannot read absent.crt"),
        ("[profiles.default]\nmax_treads = 1", &["server"], "max_treads"),
        ("[profiles.unused]\nmax_threads = 'many'", &["server"], "max_threads"),
        ("node_port = 70000", &["server"], "line 1"),
        ("cluster_secret = 'hunter2", &["server"], "line 1"),
        ("cluster_secret = ''", &["server"], "cluster_secret is empty"),
        ("max_concurrent_queries = 0", &["server"], "at least 1"),
        ("log = 'a=b=c'", &["server"], "option log"),
        ("otlp_endpoint = '127.0.0.1'", &["server"], "otlp_endpoint must look like"),
        ("", &["server", "--config=absent.toml"], "Cannot read absent.toml"),
        ("", &["coordinator"], "Give --topology"),
        ("topology = '127.0.0.1'", &["coordinator"], "'127.0.0.1' in the topology is not host:port"),
        ("topology = '127.0.0.1:1'", &["node", "--address=127.0.0.1:2"], "no entry for 127.0.0.1:2"),
    ];
    for (file, arguments, expected) in cases {
        let message = start(file, &[], &[arguments, &["--http-port=0", "--grpc-port=0"]].concat()).refusal();
        assert!(message.contains(expected) && !message.contains("hunter2"), "{file}: {message}");
    }
}

#[test]
fn a_port_in_use_stops_the_start() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    for role in ["server", "cluster"] {
        let message = start(&format!("http_port = {}\ngrpc_port = 0", address.port()), &[], &[role]).refusal();
        assert!(message.contains(&address.to_string()), "{message}");
    }
}

#[test]
fn only_the_default_tcp_port_may_be_in_use() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    for role in ["server", "cluster"] {
        let file = format!("http_port = 0\ngrpc_port = 0\ntcp_port = {}", address.port());
        let message = start(&file, &[], &[role]).refusal();
        assert!(message.contains(&address.to_string()), "{message}");
    }

    // An address of its own keeps this from the other tests' servers. If the port is held already, that does as well.
    let _default = TcpListener::bind("127.0.90.1:9000");
    let mut server = start("listen = '127.0.90.1'\nhttp_port = 0\ngrpc_port = 0", &[], &["server"]);
    let mut log = server.log();
    let warning = log.find(|line| line.contains("127.0.90.1:9000") || line.contains("listening")).unwrap();
    assert!(warning.contains("Going on without it"), "{warning}");
    assert!(log.any(|line| line.contains("listening")));
}

#[test]
fn a_node_listens_on_one_address_and_is_reached_by_another() {
    let (inner, outer) = (free_port(), free_port());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let forwarder = runtime.block_on(tokio::net::TcpListener::bind(("127.0.0.1", outer))).unwrap();
    runtime.spawn(async move {
        while let Ok((mut from, _)) = forwarder.accept().await {
            tokio::spawn(async move {
                let mut to = tokio::net::TcpStream::connect(("127.0.0.1", inner)).await?;
                tokio::io::copy_bidirectional(&mut from, &mut to).await
            });
        }
    });
    let file = format!("topology = '127.0.0.1:{outer}'\naddress = '127.0.0.1:{outer}'\nnode_port = {inner}");
    let _node = start(&file, &[], &["node"]);
    let coordinator = Deployment::start(PROGRAM, &["coordinator", &format!("--topology=127.0.0.1:{outer}")]);
    assert_eq!(
        coordinator.http.query("SELECT address, is_leader FROM system.replicas"),
        format!("127.0.0.1:{outer}\t1\n")
    );
}
