//! A `server` or a `cluster` in a temporary folder.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde::Deserialize;

use crate::{Http, wait_for};

/// An entry of `cluster.json`. A coordinator has shard and replica 0, and so has a `server`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Process {
    pub role: String,
    pub shard: u32,
    pub replica: u32,
    pub pid: u32,
    pub data_dir: PathBuf,
    pub command: Vec<String>,
}

pub struct Deployment {
    pub http: Http,
    pub http_port: u16,
    pub grpc_port: u16,
    pub tcp_port: u16,
    pub processes: Vec<Process>,
    /// What this has started itself, each leading a process group.
    children: Vec<Child>,
    command: Vec<String>,
    environment: Vec<(&'static str, PathBuf)>,
    dir: tempfile::TempDir,
}

/// From a range of its own, below that of outgoing connections, so that a port stays free while its server is down.
pub fn free_port() -> u16 {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let candidate =
        || 12_000 + ((std::process::id() as usize * 211 + NEXT.fetch_add(1, Ordering::Relaxed)) % 9000) as u16;
    wait_for("a free port", || Some(candidate()).filter(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()))
}

fn pid(number: u32) -> Pid {
    Pid::from_raw(number as i32).expect("a process id")
}

impl Deployment {
    /// Runs the program with these arguments, ports and a data folder, and waits until it is ready.
    pub fn start(program: &str, arguments: &[&str]) -> Deployment {
        Deployment::start_with(program, arguments, Vec::new())
    }

    /// The same, with these variables set for every process.
    pub fn start_with(program: &str, arguments: &[&str], environment: Vec<(&'static str, PathBuf)>) -> Deployment {
        let (dir, http_port, grpc_port) = (tempfile::tempdir().expect("a temporary folder"), free_port(), free_port());
        let tcp_port = free_port();
        let own = [
            format!("--data-dir={}", dir.path().join("data").display()),
            format!("--http-port={http_port}"),
            format!("--grpc-port={grpc_port}"),
            format!("--tcp-port={tcp_port}"),
        ];
        let command = [program].iter().chain(arguments).map(|word| word.to_string()).chain(own).collect();
        let mut deployment = Deployment {
            http: Http::new(http_port),
            http_port,
            grpc_port,
            tcp_port,
            processes: vec![],
            children: vec![],
            command,
            environment,
            dir,
        };
        deployment.start_again();
        deployment
    }

    pub fn data_dir(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    fn spawn(&mut self, command: &[String]) -> u32 {
        let log = File::options().create(true).append(true).open(self.dir.path().join("log")).expect("a log file");
        let child = Command::new(&command[0])
            .args(&command[1..])
            .envs(self.environment.clone())
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log)
            .process_group(0)
            .spawn();
        self.children.push(child.expect("the program starts"));
        self.children[self.children.len() - 1].id()
    }

    /// Runs the first command once more, after [`kill_all`](Self::kill_all).
    pub fn start_again(&mut self) {
        #[derive(Deserialize)]
        struct Listing {
            processes: Vec<Process>,
        }
        let (command, listing) = (self.command.clone(), self.data_dir().join("cluster.json"));
        _ = std::fs::remove_file(&listing);
        let pid = self.spawn(&command);
        self.processes = match command[1].as_str() {
            "cluster" => {
                wait_for("cluster.json", || serde_json::from_slice::<Listing>(&std::fs::read(&listing).ok()?).ok())
                    .processes
            }
            role => vec![Process {
                role: role.into(),
                pid,
                data_dir: self.data_dir(),
                command: command.clone(),
                ..Process::default()
            }],
        };
        self.wait_ready();
    }

    pub fn wait_ready(&self) {
        wait_for("/ready", || self.http.get("/ready").ok());
    }

    /// The index in `processes` of a replica.
    pub fn node(&self, shard: u32, replica: u32) -> usize {
        self.processes
            .iter()
            .position(|process| (process.shard, process.replica) == (shard, replica))
            .expect("such a replica")
    }

    /// The index in `processes` of a shard's leader. At least one table must exist.
    pub fn leader(&self, shard: u32) -> usize {
        let sql = format!("SELECT DISTINCT replica FROM system.replicas WHERE is_leader AND shard = {shard}");
        self.node(shard, wait_for("a leader", || self.http.try_query(&sql).ok()?.trim().parse().ok()))
    }

    pub fn signal(&self, index: usize, signal: Signal) {
        kill_process(pid(self.processes[index].pid), signal).expect("the process lives");
    }

    /// Sends a signal that ends the process, and waits for that.
    pub fn end(&self, index: usize, signal: Signal) {
        self.signal(index, signal);
        wait_for("a process to end", || has_ended(self.processes[index].pid).then_some(()));
    }

    /// Starts a process that has ended, by its command in `cluster.json`.
    pub fn restart(&mut self, index: usize) {
        self.processes[index].pid = self.spawn(&self.processes[index].command.clone());
    }

    /// Starts one more node with an empty folder, and gives its address, from which `topology` makes that option.
    pub fn start_node(&mut self, topology: impl FnOnce(&str) -> String) -> String {
        let port = free_port();
        let (address, data_dir) = (format!("127.0.0.1:{port}"), self.data_dir().join(port.to_string()));
        let command = vec![
            self.command[0].clone(),
            "node".into(),
            format!("--address={address}"),
            format!("--topology={}", topology(&address)),
            format!("--data-dir={}", data_dir.display()),
        ];
        let pid = self.spawn(&command);
        self.processes.push(Process { role: "node".into(), pid, data_dir, command, ..Process::default() });
        wait_for("a node to listen", || std::net::TcpStream::connect(&address).ok());
        address
    }

    /// `kill -9` of every process.
    pub fn kill_all(&mut self) {
        for mut child in self.children.drain(..) {
            // The group may be empty already.
            _ = kill_process_group(pid(child.id()), Signal::KILL);
            _ = child.wait();
        }
        for process in self.processes.drain(..) {
            wait_for("a process to end", || has_ended(process.pid).then_some(()));
        }
    }
}

/// Gone, or a zombie none of whose threads still holds a lock or a port.
fn has_ended(pid: u32) -> bool {
    let dir = Path::new("/proc").join(pid.to_string());
    let is_zombie = || std::fs::read_to_string(dir.join("stat")).map_or(true, |stat| stat.contains(") Z"));
    is_zombie() && std::fs::read_dir(dir.join("task")).map_or(true, |threads| threads.count() <= 1)
}

impl Drop for Deployment {
    fn drop(&mut self) {
        self.kill_all();
        if std::thread::panicking() {
            let log = self.log();
            eprintln!(
                "The log ends:\n{}",
                log.lines().skip(log.lines().count().saturating_sub(40)).collect::<Vec<_>>().join("\n")
            );
        }
    }
}
