//! FINAL gives what one fold of all the inserted rows would, whatever has merged and wherever blocks end.
//!
//! `SEEDS=100000` runs more histories, and `FIRST_SEED` says where to start.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tally_exec::QueryContext;
use tally_plan::{ColumnDef, ColumnFold, Expr, FoldRule, MergeRule, Placement, Scan, TableSchema};
use tally_storage::{Part, Purpose, Source};
use tally_types::key::mix;
use tally_types::{AggregateSignature, Block, DataType, Field, Settings};

/// The key, the partition, and two values whose meaning depends on the engine.
type Row = [i64; 4];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Engine {
    Replacing,
    Versioned,
    /// The first value is the version, and the second marks a deletion.
    Deleting,
    /// The second value is the sign.
    Collapsing,
    Summing,
    FirstAndLast,
}

const ENGINES: [Engine; 6] =
    [Engine::Replacing, Engine::Versioned, Engine::Deleting, Engine::Collapsing, Engine::Summing, Engine::FirstAndLast];

impl Engine {
    fn rule(self) -> MergeRule {
        let function = |name: &str| {
            let arguments = vec![DataType::Int64];
            ColumnFold::Function(AggregateSignature { name: name.into(), parameters: vec![], arguments })
        };
        let fold = |first, second| {
            let columns = vec![(2, first), (3, second)];
            MergeRule::Fold(FoldRule { columns, maps: vec![], drop_zero_rows: false, wrap_on_overflow: false })
        };
        match self {
            Engine::Replacing => MergeRule::Replacing { version: None, is_deleted: None },
            Engine::Versioned => MergeRule::Replacing { version: Some(2), is_deleted: None },
            Engine::Deleting => MergeRule::Replacing { version: Some(2), is_deleted: Some(3) },
            Engine::Collapsing => MergeRule::Collapsing { sign: 3 },
            Engine::Summing => fold(ColumnFold::Sum, ColumnFold::Sum),
            Engine::FirstAndLast => fold(function("any"), function("anyLast")),
        }
    }

    fn values(self, random: &mut Random) -> (i64, i64) {
        let wide = random.below(1000) as i64;
        match self {
            Engine::Versioned => (random.below(3) as i64, wide),
            Engine::Deleting => (random.below(3) as i64, random.below(2) as i64),
            Engine::Collapsing => (wide, [1, -1][random.below(2)]),
            _ => (wide, random.below(1000) as i64 - 500),
        }
    }

    /// What FINAL shows of rows that fold together, given oldest first.
    fn fold(self, rows: &[Row]) -> Option<Row> {
        let first = rows[0];
        let last = rows[rows.len() - 1];
        let highest_version = rows.iter().copied().max_by_key(|row| row[2]);
        let sum = |column: usize| rows.iter().map(|row| row[column]).sum::<i64>();
        match self {
            Engine::Replacing => Some(last),
            Engine::Versioned => highest_version,
            Engine::Deleting => highest_version.filter(|row| row[3] == 0),
            Engine::Collapsing if sum(3) < 0 || (sum(3) == 0 && last[3] < 0) => None,
            Engine::Collapsing => rows.iter().copied().rfind(|row| row[3] > 0),
            Engine::Summing => Some([first[0], first[1], sum(2), sum(3)]),
            Engine::FirstAndLast => Some([first[0], first[1], first[2], last[3]]),
        }
    }
}

struct Random(u64);

impl Random {
    fn below(&mut self, end: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        (mix(self.0) % end as u64) as usize
    }
}

fn column(id: usize) -> Expr {
    Expr::column(id, DataType::Int64)
}

fn context(block_rows: usize, by_partition: bool) -> Arc<QueryContext> {
    QueryContext::standalone(Settings {
        max_block_size: block_rows as u64,
        do_not_merge_across_partitions_select_final: by_partition,
        ..Settings::default()
    })
}

/// A table's parts, numbered as a shard numbers them, and every row that was inserted.
struct Table {
    engine: Engine,
    schema: Arc<TableSchema>,
    dir: tempfile::TempDir,
    folders_made: usize,
    /// Each partition's parts, oldest first, with their first block numbers.
    partitions: BTreeMap<String, Vec<(u64, Source)>>,
    last_block: u64,
    inserted: Vec<Row>,
}

impl Table {
    fn new(engine: Engine, partition_by: Vec<Expr>, order_by: Vec<Expr>, index_granularity: u64) -> Table {
        let define = |id| ColumnDef { id, name: format!("c{id}"), data_type: DataType::Int64, default: None };
        let schema = Arc::new(TableSchema {
            id: 1,
            version: 1,
            columns: (0..4).map(define).collect(),
            partition_by,
            primary_key_len: order_by.len(),
            order_by,
            merge_rule: engine.rule(),
            index_granularity,
            placement: Placement::Spread,
            skip_indexes: Vec::new(),
            ttl: None,
            projections: Vec::new(),
        });
        let dir = tempfile::tempdir().unwrap();
        Table { engine, schema, dir, folders_made: 0, partitions: BTreeMap::new(), last_block: 0, inserted: vec![] }
    }

    fn new_dir(&mut self) -> PathBuf {
        self.folders_made += 1;
        self.dir.path().join(self.folders_made.to_string())
    }

    fn open(dir: &Path, first_block: u64) -> (u64, Source) {
        let part = Arc::new(Part::open(dir).unwrap());
        let name = format!("{}_{first_block}_{first_block}_0", part.manifest.partition_id);
        (first_block, Source { part, name, pending: vec![] })
    }

    fn insert(&mut self, rows: Vec<Row>, fold: bool) {
        let values: Vec<_> = rows.iter().map(|row| row.map(Into::into).to_vec()).collect();
        let block = Block::from_rows(&vec![Field::new("", DataType::Int64); 4], &values);
        for dir in tally_storage::write(&self.schema.clone(), &[block], fold, &mut || self.new_dir()).unwrap() {
            self.last_block += 1;
            let part = Table::open(&dir, self.last_block);
            self.partitions.entry(part.1.part.manifest.partition_id.clone()).or_default().push(part);
        }
        self.inserted.extend(rows);
    }

    /// The parts that a merge must know of, if it starts at a partition's part number `start`.
    fn others(&self, partition: &str, start: usize) -> Vec<Source> {
        let elsewhere = self.partitions.iter().filter(|(id, _)| *id != partition).flat_map(|(_, parts)| parts);
        self.partitions[partition][..start].iter().chain(elsewhere).map(|part| part.1.clone()).collect()
    }

    fn rewrite(&mut self, partition: &str, run: Range<usize>, purpose: Purpose) {
        let dir = self.new_dir();
        let parts = self.partitions.get_mut(partition).unwrap();
        let first_block = parts[run.start].0;
        let sources: Vec<Source> = parts[run.clone()].iter().map(|part| part.1.clone()).collect();

        let has_rows = tally_storage::rewrite(&self.schema, &sources, purpose, &dir, &context(100, true)).unwrap();
        parts.splice(run, has_rows.then(|| Table::open(&dir, first_block)));
        self.partitions.retain(|_, parts| !parts.is_empty());
    }

    fn optimize(&mut self) {
        for (partition, parts) in self.partitions.clone() {
            self.rewrite(&partition, 0..parts.len(), Purpose::Optimize { others: Some(&self.others(&partition, 0)) });
        }
    }

    fn read(&self, is_final: bool, filter: Option<Expr>, ctx: &Arc<QueryContext>) -> Vec<Row> {
        let mut parts: Vec<_> = self.partitions.values().flatten().cloned().collect();
        parts.sort_by_key(|part| part.0);
        let sources: Vec<Source> = parts.into_iter().map(|part| part.1).collect();
        let table = self.schema.clone();
        let scan = Scan { table, columns: vec![0, 1, 2, 3], prewhere: None, filter, is_final, shard: None };

        let mut rows = Vec::new();
        for block in tally_storage::scan(&scan, &sources, ctx).unwrap().into_iter().flatten() {
            let block = block.unwrap();
            let number =
                |row: usize, id: usize| block.columns[id].value(row).as_int().unwrap().saturate::<i128>() as i64;
            rows.extend((0..block.rows).map(|row| [0, 1, 2, 3].map(|id| number(row, id))));
        }
        rows.sort();
        rows
    }

    fn expected(&self, by_partition: bool) -> Vec<Row> {
        let by_partition = by_partition && matches!(self.schema.merge_rule, MergeRule::Fold(_));
        let partition_by = if by_partition { &self.schema.partition_by[..] } else { &[] };
        let key: Vec<usize> = self.schema.order_by.iter().chain(partition_by).flat_map(Expr::columns).collect();

        let mut groups = BTreeMap::<Vec<i64>, Vec<Row>>::new();
        for row in &self.inserted {
            groups.entry(key.iter().map(|&id| row[id]).collect()).or_default().push(*row);
        }
        let mut rows: Vec<Row> = groups.values().filter_map(|rows| self.engine.fold(rows)).collect();
        rows.sort();
        rows
    }

    /// Compares FINAL with the model, with no filter and with one on a key or the partition.
    fn check(&self, random: &mut Random, seed: u64) {
        let by_partition = random.below(2) == 0;
        let ctx = context(1 + random.below(6), by_partition);
        let mut expected = self.expected(by_partition);
        assert_eq!(self.read(true, None, &ctx), expected, "seed {seed}, {:?}: {:?}", self.engine, self.inserted);

        let id = random.below(2);
        let value = random.below(3) as i64;
        let filter = Expr::call("equals", vec![column(id), Expr::literal(value, DataType::Int64)], DataType::UInt8);
        expected.retain(|row| row[id] == value);
        assert_eq!(self.read(true, Some(filter), &ctx), expected, "seed {seed}, c{id} = {value}");
    }
}

fn run_history(seed: u64) {
    let mut random = Random(mix(seed));
    let engine = ENGINES[seed as usize % ENGINES.len()];
    let partition_by = [vec![column(1)], vec![column(1)], vec![column(0)], vec![]][random.below(4)].clone();
    let order_by = if random.below(8) == 0 { vec![] } else { vec![column(0)] };
    let mut table = Table::new(engine, partition_by, order_by, 1 + random.below(4) as u64);

    for _ in 0..14 {
        if table.partitions.is_empty() || random.below(2) == 0 {
            let mut rows = Vec::new();
            for _ in 0..=random.below(8) {
                let (first, second) = engine.values(&mut random);
                rows.push([random.below(4) as i64, random.below(3) as i64, first, second]);
            }
            // An insert that collapses its own rows stores a shorter history than the model has.
            table.insert(rows, engine != Engine::Collapsing && random.below(2) == 0);
        } else {
            let (partition, parts) = table.partitions.iter().nth(random.below(table.partitions.len())).unwrap();
            let partition = partition.clone();
            let start = random.below(parts.len());
            let end = start + 1 + random.below(parts.len() - start);
            let others = table.others(&partition, start);
            match random.below(4) {
                0 => table.rewrite(&partition, start..start + 1, Purpose::Mutation),
                1 => table.rewrite(&partition, start..end, Purpose::Merge { others: None }),
                _ => table.rewrite(&partition, start..end, Purpose::Merge { others: Some(&others) }),
            }
        }
        table.check(&mut random, seed);
    }

    table.optimize();
    table.check(&mut random, seed);
    if table.schema.partition_by.is_empty() {
        let mut stored = table.read(false, None, &context(100, true));
        stored.retain(|row| engine.fold(&[*row]).is_some());
        assert_eq!(stored, table.expected(true), "seed {seed}: the rows of a full merge");
    }
}

#[test]
fn final_equals_a_full_merge_after_any_partial_merges() {
    let number = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("FIRST_SEED", 0);
    for seed in first..first + number("SEEDS", 48) {
        run_history(seed);
    }
}

#[test]
fn a_balance_of_many_blocks_is_kept() {
    const STATES: i64 = 40_000;
    let mut table = Table::new(Engine::Collapsing, vec![], vec![column(0)], 1000);
    table.insert((0..STATES).map(|number| [1, 0, number, 1]).collect(), false);
    table.insert(vec![[1, 0, 0, -1]], false);
    table.rewrite("all", 0..2, Purpose::Merge { others: Some(&[]) });
    table.insert((2..STATES).map(|number| [1, 0, number, -1]).collect(), false);

    let ctx = context(1000, true);
    assert_eq!(table.read(true, None, &ctx), [[1, 0, STATES - 1, 1]]);
    table.optimize();
    assert_eq!(table.read(false, None, &ctx), [[1, 0, STATES - 1, 1]]);
}
