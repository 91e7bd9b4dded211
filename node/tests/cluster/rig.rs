//! A cluster to test, and a table `(day, key, amount)` partitioned by day.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_cluster::{Action, CatalogEntry, Change, Cluster, InsertOptions, Parts, ReadOptions, Security, Token};
use tally_exec::QueryContext;
use tally_node::{Node, NodeConfig, Recovery, recover};
use tally_plan::*;
use tally_types::{Block, DataType, Field, Result, Settings, Value};
use tokio::runtime::Runtime;

pub type Row = (u64, u64, u64);
/// The amount for each day and key.
pub type Sums = BTreeMap<(u64, u64), u64>;

pub const DAY: ColumnId = 0;
pub const KEY: ColumnId = 1;
pub const AMOUNT: ColumnId = 2;

pub struct Rig {
    pub cluster: Cluster,
    pub configs: Mutex<Vec<NodeConfig>>,
    nodes: Mutex<BTreeMap<usize, Arc<Node>>>,
    pub runtime: Runtime,
    dir: tempfile::TempDir,
}

/// A free port below the range that outgoing connections use, so that it is still free when its node restarts.
pub fn free_address() -> String {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 24_000 + (std::process::id() % 20) as u16 * 200;
    let addresses = (0..1000).map(|_| format!("127.0.0.1:{}", first + NEXT.fetch_add(1, Relaxed)));
    addresses.into_iter().find(|address| std::net::TcpListener::bind(address).is_ok()).unwrap()
}

const PATIENCE: Duration = Duration::from_secs(90);

fn is_busy<T>(outcome: &Result<T>) -> bool {
    let signs = ["in use", "acquire lock", "Another process"];
    outcome.as_ref().is_err_and(|error| signs.iter().any(|sign| error.message.contains(sign)))
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < PATIENCE, "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn ctx() -> Arc<QueryContext> {
    QueryContext::standalone(Settings::default())
}

pub fn column(id: ColumnId) -> Expr {
    Expr::column(id, DataType::UInt64)
}

pub fn equals(id: ColumnId, value: u64) -> Expr {
    Expr::call("equals", vec![column(id), Expr::literal(value, DataType::UInt64)], DataType::UInt8)
}

pub fn day(day: u64) -> Parts {
    Parts::Partition(vec![Value::from(day)])
}

pub fn sums_of(rows: &[Row]) -> Sums {
    let mut sums = Sums::new();
    rows.iter().for_each(|&(day, key, amount)| *sums.entry((day, key)).or_default() += amount);
    sums
}

pub fn token(text: &str, digest: u64) -> Option<Token> {
    Some(Token { text: text.into(), digest })
}

pub fn copy_dir(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_dir(&entry.path(), &target)
        } else {
            std::fs::write(target, std::fs::read(entry.path()).unwrap()).unwrap()
        }
    }
}

/// Flips a byte of a part's first page.
pub fn damage(part: impl AsRef<Path>) {
    use std::os::unix::fs::FileExt;
    let file = std::fs::File::options().read(true).write(true).open(part.as_ref().join("data.parquet")).unwrap();
    let mut bytes = [0; 40];
    file.read_exact_at(&mut bytes, 4).unwrap();
    file.write_all_at(&bytes.map(|byte| !byte), 4).unwrap();
}

pub fn put(name: &str, schema: TableSchema) -> Change {
    let table = CatalogEntry {
        id: schema.id,
        definition: format!("CREATE TABLE {name}"),
        schema: Some(Arc::new(schema)),
        ..CatalogEntry::default()
    };
    Change::PutTable { database: "default".into(), name: name.into(), table: Arc::new(table) }
}

/// Whole rows, with zeros in any columns after the first three.
pub fn block(schema: &TableSchema, rows: impl IntoIterator<Item = Row>) -> Block {
    let fields: Vec<_> =
        schema.columns.iter().map(|column| Field::new(&column.name, column.data_type.clone())).collect();
    let rows: Vec<_> = rows.into_iter().map(|(day, key, amount)| vec![day.into(), key.into(), amount.into()]).collect();
    Block::from_rows(&fields, &rows)
}

pub fn rows_of(block: &Block) -> Vec<Row> {
    let number = |column: usize, row| block.columns[column].value(row).as_u64().unwrap();
    (0..block.rows).map(|row| (number(0, row), number(1, row), number(2, row))).collect()
}

impl Rig {
    pub fn new(shards: usize, replicas: usize) -> Rig {
        Rig::with(shards, replicas, |_| {})
    }

    pub fn with(shards: usize, replicas: usize, adjust: impl Fn(&mut NodeConfig)) -> Rig {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        let topology: Vec<Vec<_>> = (0..shards).map(|_| (0..replicas).map(|_| free_address()).collect()).collect();
        let dir = tempfile::tempdir().unwrap();
        let mut configs = Vec::new();
        for (addresses, shard) in topology.iter().zip(1..) {
            for address in addresses {
                let data_dir = dir.path().join(configs.len().to_string());
                let security = Security { secret: Some("sesame".into()), tls: None };
                let base = NodeConfig { snapshot_every_entries: 20, ..NodeConfig::standalone(data_dir) };
                configs.push(NodeConfig {
                    address: address.clone(),
                    shard,
                    topology: topology.clone(),
                    security,
                    ..base
                });
            }
        }
        configs.iter_mut().for_each(adjust);
        let cluster = Cluster::connect(topology[0].clone(), configs[0].security.clone(), runtime.handle().clone());
        let rig = Rig { cluster, configs: Mutex::new(configs), nodes: Mutex::default(), runtime, dir };
        (0..shards * replicas).for_each(|index| rig.start(index));
        rig.await_ready();
        rig
    }

    /// Configures nodes that the cluster does not list yet, and gives their indexes.
    pub fn prepare(&self, shard: u32, count: usize) -> Vec<usize> {
        let (mut topology, mut configs) =
            (self.cluster.catalog().unwrap().topology.shards.clone(), self.configs.lock());
        let addresses: Vec<_> = (0..count).map(|_| free_address()).collect();
        topology.resize(topology.len().max(shard as usize), Vec::new());
        topology[shard as usize - 1].extend(addresses.clone());
        let add = |address| {
            let data_dir = self.dir.path().join(configs.len().to_string());
            let config = NodeConfig { address, shard, topology: topology.clone(), data_dir, ..configs[0].clone() };
            configs.push(config);
            configs.len() - 1
        };
        addresses.into_iter().map(add).collect()
    }

    pub fn config(&self, index: usize) -> NodeConfig {
        self.configs.lock()[index].clone()
    }

    pub fn data_dir(&self, index: usize) -> PathBuf {
        self.config(index).data_dir
    }

    pub fn try_start(&self, index: usize) -> Result<Arc<Node>> {
        // A node that was just halted may not have closed its port and files yet.
        let mut outcome = None;
        eventually("the node starts", || {
            !is_busy(outcome.insert(self.runtime.block_on(Node::start(self.config(index)))))
        });
        outcome.unwrap().inspect(|node| drop(self.nodes.lock().insert(index, node.clone())))
    }

    pub fn start(&self, index: usize) {
        self.try_start(index).unwrap();
    }

    pub fn node(&self, index: usize) -> Arc<Node> {
        self.nodes.lock()[&index].clone()
    }

    pub fn crash(&self, index: usize) {
        let node = self.nodes.lock().remove(&index).unwrap();
        node.halt();
    }

    pub fn stop(&self, index: usize) {
        let node = self.nodes.lock().remove(&index).unwrap();
        self.runtime.block_on(node.shutdown());
    }

    pub fn wipe(&self, index: usize) {
        self.crash(index);
        eventually("the folder is gone", || std::fs::remove_dir_all(self.data_dir(index)).is_ok());
    }

    /// Runs `recover` on a node that is down, once its files are closed.
    pub fn recover(&self, index: usize) -> Recovery {
        let mut outcome = None;
        eventually("the folder is free", || !is_busy(outcome.insert(recover(&self.config(index)))));
        outcome.unwrap().unwrap()
    }

    /// Waits until the node's reason for not being ready has these words.
    #[track_caller]
    pub fn await_problem(&self, index: usize, words: &str) {
        eventually(words, || self.node(index).status().problem.is_some_and(|problem| problem.contains(words)));
    }

    /// Waits until the node stops itself, and gives its reason.
    pub fn await_failure(&self, index: usize) -> String {
        let node = self.node(index);
        let failure = self.runtime.block_on(async { tokio::time::timeout(PATIENCE, node.failed()).await });
        self.crash(index);
        failure.expect("the node went on").message
    }

    pub fn await_ready(&self) {
        eventually("every node is ready", || self.nodes.lock().values().all(|node| node.is_ready()));
    }

    pub fn leader(&self, shard: u32) -> usize {
        let mut leader = None;
        eventually("the shard has a leader", || {
            let leads = |node: &Node| node.status().is_leader && node.status().shard == shard;
            leader = self.nodes.lock().iter().find(|(_, node)| leads(node)).map(|(index, _)| *index);
            leader.is_some()
        });
        leader.unwrap()
    }

    /// A summing table.
    pub fn create(&self, name: &str) -> TableId {
        let catalog = self.cluster.update_catalog(|catalog| {
            let define = |(id, name): (usize, &str)| ColumnDef {
                id,
                name: name.into(),
                data_type: DataType::UInt64,
                default: None,
            };
            let fold = FoldRule {
                columns: vec![(AMOUNT, ColumnFold::Sum)],
                maps: vec![],
                drop_zero_rows: false,
                wrap_on_overflow: false,
            };
            let schema = TableSchema {
                id: catalog.next_table_id,
                version: 1,
                columns: ["day", "key", "amount"].into_iter().enumerate().map(define).collect(),
                partition_by: vec![column(DAY)],
                order_by: vec![column(KEY)],
                primary_key_len: 1,
                merge_rule: MergeRule::Fold(fold),
                index_granularity: 8192,
                placement: Placement::Hash(vec![column(KEY)]),
                skip_indexes: Vec::new(),
                ttl: None,
                projections: Vec::new(),
            };
            Ok(vec![put(name, schema)])
        });
        catalog.unwrap().table("default", name).unwrap().id
    }

    pub fn schema(&self, table: TableId) -> Arc<TableSchema> {
        self.cluster.catalog().unwrap().table_by_id(table).unwrap().2.schema.clone().unwrap()
    }

    /// Raises the schema's version, and acts in the same batch.
    pub fn alter(&self, table: TableId, change: impl Fn(&mut TableSchema), action: Option<Action>) -> Result<u64> {
        let catalog = self.cluster.update_catalog(|catalog| {
            let (_, name, entry) = catalog.table_by_id(table).unwrap();
            let mut schema = TableSchema::clone(entry.schema.as_ref().unwrap());
            schema.version += 1;
            change(&mut schema);
            Ok([put(name, schema)]
                .into_iter()
                .chain(action.clone().map(|action| Change::Act { table, shard: None, action }))
                .collect())
        });
        catalog.map(|catalog| catalog.version)
    }

    pub fn mutate(&self, table: TableId, command: MutationCommand) -> u64 {
        let action = Action::Mutate { commands: vec![command], scope: Parts::All, text: "a mutation".into() };
        self.cluster.act(table, None, action).unwrap().version
    }

    /// Writes the same rows to each table, as a table and its views would get them, split by key.
    pub fn try_insert(&self, tables: &[TableId], rows: &[Row], token: Option<Token>) -> Result<bool> {
        let catalog = self.cluster.catalog()?;
        let shard_count =
            self.cluster.shard_count_for(&catalog, tables[0], token.as_ref().map(|token| token.text.as_str()))?;
        let mut insert = self.cluster.insert(
            &catalog,
            InsertOptions { tables: tables.to_vec(), shard_count, is_placed: true },
            &ctx(),
        );
        for &table in tables {
            let schema = catalog.table_by_id(table).unwrap().2.schema.clone().unwrap();
            for shard in 1..=shard_count {
                let own = rows.iter().copied().filter(|row| row.1 % u64::from(shard_count) + 1 == u64::from(shard));
                insert.write(shard, table, block(&schema, own))?;
            }
        }
        insert.commit(token)
    }

    pub fn insert(&self, table: TableId, rows: &[Row]) {
        assert!(self.try_insert(&[table], rows, None).unwrap());
    }

    pub fn try_sums(&self, table: TableId, pinned_for: Option<TableId>) -> Result<Sums> {
        let catalog = self.cluster.catalog()?;
        let table = catalog.table_by_id(table).unwrap().2.schema.clone().unwrap();
        let scan =
            Scan { table, columns: vec![DAY, KEY, AMOUNT], prewhere: None, filter: None, is_final: false, shard: None };
        // A sort gives no row before it has read all, so that a replica that fails can be replaced.
        let keys = vec![SortKey { column: 1, order: Default::default(), collation: None }];
        let plan = Plan::Sort { input: Box::new(Plan::Scan(scan)), keys, limit: None, merge_only: false };
        let options = ReadOptions { catalog_version: catalog.version, pinned_for, ..ReadOptions::default() };
        let streams = self.cluster.gather(&plan, &catalog.topology.shard_numbers(), Vec::new(), &options, &ctx())?;
        let blocks = streams.into_iter().flatten().collect::<Result<Vec<_>>>()?;
        Ok(sums_of(&blocks.iter().flat_map(rows_of).collect::<Vec<_>>()))
    }

    pub fn sums(&self, table: TableId) -> Sums {
        self.try_sums(table, None).unwrap()
    }

    pub fn part_names(&self, table: TableId) -> Vec<String> {
        let parts = self.cluster.parts(&self.cluster.catalog().unwrap(), Some(table), false).unwrap();
        parts.into_iter().map(|part| part.report.name).collect()
    }

    pub fn stop_merges(&self, table: TableId) {
        self.cluster.act(table, None, Action::AllowMerges(false)).unwrap();
    }

    pub fn optimize(&self, table: TableId) {
        let catalog = self.cluster.catalog().unwrap();
        self.cluster
            .optimize(&catalog, &catalog.topology.shard_numbers(), table, Parts::All, Default::default(), &ctx())
            .unwrap();
    }

    pub fn attach(&self, table: TableId, scope: Parts) -> Result<Vec<String>> {
        let catalog = self.cluster.catalog()?;
        self.cluster.attach(&catalog, &catalog.topology.shard_numbers(), table, scope)
    }

    /// The folders under a node's `parts`.
    pub fn stored(&self, index: usize) -> BTreeSet<String> {
        let entries = std::fs::read_dir(self.data_dir(index).join("parts")).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    /// Waits until the listed replicas of each shard name the same parts, and hold them.
    pub fn await_same_parts(&self) {
        eventually("replicas hold the same parts", || {
            let catalog = self.cluster.catalog().unwrap();
            let parts = self.cluster.parts(&catalog, None, true).unwrap();
            let held = |address: &String| {
                let own = parts.iter().filter(|part| part.address == *address).map(|part| &part.report);
                own.map(|part| (part.table, &part.name, Path::new(&part.path).file_name())).collect::<Vec<_>>()
            };
            let agree = |replicas: &Vec<String>| replicas.iter().all(|address| held(address) == held(&replicas[0]));
            parts.iter().all(|part| part.report.is_present) && catalog.topology.shards.iter().all(agree)
        });
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.nodes.lock().values().for_each(|node| node.halt());
    }
}

/// Ends a test's client threads, also when the test panics.
pub struct SetOnDrop<'a>(pub &'a std::sync::atomic::AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
