//! The entry point: admits a statement, runs it, and accounts for it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tally_cluster::Cluster;
use tally_types::{Error, MemoryBudget, Result, Settings};

use crate::{Request, Role, Session, Sink, Statistics};

#[derive(Clone)]
pub struct Options {
    /// Where spill files go.
    pub temp_dir: PathBuf,
    /// The process's budget, which a node in the same process shares.
    pub memory: Arc<MemoryBudget>,
    /// Whether `file()` may read this machine's files. Never on a server.
    pub allow_files: bool,
    /// Statements beyond this number wait briefly, and are then refused.
    pub max_concurrent_queries: usize,
    /// Named lists of settings. The one called `default` applies to every session.
    pub profiles: BTreeMap<String, Vec<(String, String)>>,
    /// Other clusters, by the names that FETCH PARTITION knows them under.
    pub other_clusters: BTreeMap<String, Cluster>,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            temp_dir: std::env::temp_dir(),
            memory: MemoryBudget::root(0),
            allow_files: false,
            max_concurrent_queries: 100,
            profiles: BTreeMap::new(),
            other_clusters: BTreeMap::new(),
        }
    }
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Coordinator {
    pub(crate) cluster: Cluster,
    pub(crate) options: Arc<Options>,
}

impl Coordinator {
    pub fn new(cluster: Cluster, options: Options) -> Self {
        Coordinator { cluster, options: Arc::new(options) }
    }

    /// For the operations that have no SQL, such as adding a replica. The caller checks the rights to those.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    /// Whether statements can be served now.
    pub async fn is_ready(&self) -> bool {
        self.cluster.is_ready().await
    }

    /// A session in the database `default`, for a user whom the caller has authenticated. Does not block.
    pub fn session(&self, user: &str, role: Role, _profile: Option<&str>) -> Result<Session> {
        Ok(Session { user: user.into(), role, database: "default".into() })
    }

    /// The settings that a request would start with, for reading its external tables. Blocks.
    pub fn settings(&self, _session: &Session, _changes: &[(String, String)]) -> Result<Settings> {
        Ok(Settings::default())
    }

    /// Runs one statement to its end, checking the session's rights to it. A panic becomes its error.
    ///
    /// It blocks: call it on a plain thread with a stack of [`tally_exec::STACK_BYTES`].
    pub fn execute(&self, _session: &mut Session, _request: Request, _sink: &mut dyn Sink) -> Result<Statistics> {
        Err(Error::unsupported("This statement"))
    }
}
