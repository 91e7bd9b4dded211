//! What a cluster must come back to after a fault.

use std::collections::BTreeMap;
use std::path::Path;

use crate::{Deployment, files_under, wait_for};

impl Deployment {
    fn node_count(&self) -> usize {
        self.processes.iter().filter(|process| process.role == "node").count()
    }

    /// Waits until every node votes and holds every part.
    #[track_caller]
    pub fn wait_healthy(&self) {
        self.http.wait_for_answer("SELECT sum(is_ready) FROM system.replicas", &format!("{}\n", self.node_count()));
    }

    /// Waits until the replicas of each shard hold parts of the same names, with the same bytes.
    #[track_caller]
    pub fn wait_for_equal_parts(&self) {
        wait_for("equal parts on every replica", || {
            let sql = "SELECT shard, replica, database, table, name, path FROM system.replica_parts";
            let (listing, mut replicas) = (self.http.try_query(sql).ok()?, BTreeMap::<_, BTreeMap<_, _>>::new());
            for line in listing.lines() {
                let cells: Vec<&str> = line.split('\t').collect();
                let files = Some(files_under(Path::new(cells[5]))).filter(|files| !files.is_empty())?;
                replicas.entry((cells[0], cells[1])).or_default().insert(cells[2..5].join("."), files);
            }
            let agrees = |((shard, _), parts): (&(&str, &str), _)| replicas.get(&(*shard, "1")) == Some(parts);
            (replicas.len() == self.node_count() && replicas.iter().all(agrees)).then_some(())
        });
    }
}
