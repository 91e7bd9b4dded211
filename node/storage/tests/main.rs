//! Parts written, merged and read back, against the rows that went in.

mod stored_values;

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tally_exec::QueryContext;
use tally_plan::*;
use tally_storage::{DATA_FILE, MANIFEST_FILE, Part, Source};
use tally_types::{AggregateSignature, Block, Code, DataType, Field, Result, Settings, Value};

/// A table sorted by its first column, in a temporary folder.
struct Table {
    schema: Arc<TableSchema>,
    dir: tempfile::TempDir,
    parts: Vec<Source>,
    made: usize,
    ctx: Arc<QueryContext>,
}

impl Table {
    fn new(types: &[&str], merge_rule: MergeRule, index_granularity: u64) -> Table {
        let column = |(id, name): (usize, &&str)| ColumnDef {
            id,
            name: format!("c{id}"),
            data_type: DataType::parse(name).unwrap(),
            default: None,
        };
        let columns: Vec<ColumnDef> = types.iter().enumerate().map(column).collect();
        let order_by = vec![Expr::column(0, columns[0].data_type.clone())];
        let schema = TableSchema {
            id: 1,
            version: 1,
            columns,
            partition_by: vec![],
            order_by,
            primary_key_len: 1,
            merge_rule,
            index_granularity,
            placement: Placement::Spread,
            skip_indexes: Vec::new(),
            ttl: None,
            projections: Vec::new(),
        };
        let ctx = QueryContext::standalone(Settings { max_block_size: 5, ..Settings::default() });
        Table { schema: Arc::new(schema), dir: tempfile::tempdir().unwrap(), parts: vec![], made: 0, ctx }
    }

    fn new_dir(&mut self) -> std::path::PathBuf {
        self.made += 1;
        self.dir.path().join(self.made.to_string())
    }

    fn open(dir: &std::path::Path) -> Source {
        Source { part: Arc::new(Part::open(dir).unwrap()), name: String::new(), pending: vec![] }
    }

    fn insert(&mut self, rows: &[Vec<Value>]) {
        let fields: Vec<Field> =
            self.schema.columns.iter().map(|column| Field::new("", column.data_type.clone())).collect();
        let dirs = tally_storage::write(&self.schema.clone(), &[Block::from_rows(&fields, rows)], false, &mut || {
            self.new_dir()
        })
        .unwrap();
        self.parts.extend(dirs.iter().map(|dir| Table::open(dir)));
    }

    fn merge(&mut self, parts: std::ops::Range<usize>) {
        let dir = self.new_dir();
        let written = tally_storage::merge(&self.schema, &self.parts[parts.clone()], &dir, &self.ctx).unwrap();
        self.parts.splice(parts, written.then(|| Table::open(&dir)));
    }

    fn scan(&self, filter: Option<Expr>, is_final: bool) -> Scan {
        Scan {
            table: self.schema.clone(),
            columns: (0..self.schema.columns.len()).collect(),
            prewhere: None,
            filter,
            is_final,
            shard: None,
        }
    }

    fn read(&self, scan: &Scan) -> Result<Vec<Vec<Value>>> {
        let blocks =
            tally_storage::scan(scan, &self.parts, &self.ctx)?.into_iter().flatten().collect::<Result<Vec<_>>>()?;
        Ok(blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))).collect())
    }
}

/// A value of the type made from a number, so that equal numbers give equal values.
fn value(data_type: &DataType, seed: u64) -> Value {
    let member = |member: &DataType, index: u64| value(member, seed.rotate_right(7).wrapping_add(index));
    match (data_type.base(), data_type.base().integer_range()) {
        _ if data_type.is_nullable() && seed.is_multiple_of(3) => Value::Null,
        (_, Some(range)) => {
            let (least, most) = tally_types::range_within::<i128>(&range).into_inner();
            Value::from(least + i128::from(seed) % most.saturating_sub(least).saturating_add(1))
        }
        (DataType::Float32, _) => Value::Float(f32::from_bits(seed as u32).into()),
        (DataType::Float64, _) => Value::Float(f64::from_bits(seed)),
        (DataType::Array(element), _) => Value::Array((0..seed % 4).map(|index| member(element, index)).collect()),
        (tuple @ DataType::Tuple(_), _) => {
            Value::Tuple(tuple.members().into_iter().map(|field| member(field, 0)).collect())
        }
        (other, _) => Value::Str(
            seed.to_le_bytes().into_iter().cycle().take(other.fixed_width().unwrap_or(seed as usize % 40)).collect(),
        ),
    }
}

fn numbered(count: u64) -> Table {
    let mut table = Table::new(&["UInt32", "String"], MergeRule::KeepAll, 10);
    table.insert(&(0..count).map(|number| vec![number.into(), number.to_string().into()]).collect::<Vec<_>>());
    table
}

#[test]
fn a_key_range_reads_only_its_granules() {
    let (table, key) = (numbered(1000), Expr::column(0, DataType::UInt32));
    let bound = |name: &str, value: u32| {
        Expr::call(name, vec![key.clone(), Expr::literal(value, DataType::UInt32)], DataType::UInt8)
    };
    let scan = table.scan(Expr::conjunction(vec![bound("greater", 19), bound("lessOrEquals", 30)]), false);
    let pruning = tally_storage::pruning(&scan, &table.parts, &table.ctx.settings).unwrap();
    assert_eq!((pruning.granules, pruning.granules_read, table.read(&scan).unwrap().len()), (100, 2, 11));
}

#[test]
fn a_flipped_byte_is_an_error_or_changes_nothing_that_is_read() {
    let mut table = numbered(30);
    let (dir, scan) = (table.dir.path().join("1"), table.scan(None, false));
    let (good_rows, good_bytes) = (table.read(&scan).unwrap(), std::fs::read(dir.join(DATA_FILE)).unwrap());
    for at in (0..good_bytes.len()).step_by(5) {
        let mut bytes = good_bytes.clone();
        bytes[at] ^= 4;
        std::fs::write(dir.join(DATA_FILE), bytes).unwrap();
        table.parts = vec![Table::open(&dir)];
        assert_eq!(table.parts[0].part.verify().unwrap_err().code, Code::CHECKSUM_DOESNT_MATCH);
        assert!(
            table.read(&scan).map_or_else(|error| error.code == Code::CHECKSUM_DOESNT_MATCH, |rows| rows == good_rows)
        );
    }
}

#[test]
fn a_changed_or_newer_manifest_is_refused() {
    let table = numbered(3);
    let dir = table.dir.path().join("1");
    let good = std::fs::read_to_string(dir.join(MANIFEST_FILE)).unwrap();
    for (from, to, code) in [
        ("\"rows\":3", "\"rows\":4", Code::CORRUPTED_DATA),
        ("\"format_version\":1", "\"format_version\":2", Code::UNKNOWN_FORMAT_VERSION),
    ] {
        std::fs::write(dir.join(MANIFEST_FILE), good.replace(from, to)).unwrap();
        assert_eq!(Part::open(&dir).err().unwrap().code, code);
    }
}

fn fold(columns: Vec<(ColumnId, ColumnFold)>, drop_zero_rows: bool) -> MergeRule {
    MergeRule::Fold(FoldRule { columns, maps: vec![], drop_zero_rows, wrap_on_overflow: false })
}

fn function(name: &str) -> ColumnFold {
    ColumnFold::Function(AggregateSignature { name: name.into(), parameters: vec![], arguments: vec![DataType::Int8] })
}

/// What each engine promises to keep for a key, worked out from its rows (key, a, b) in order.
fn promised(engine: usize, rows: &[Vec<Value>]) -> Vec<(i128, i128, i128)> {
    let rows: Vec<Vec<i128>> =
        rows.iter().map(|row| row.iter().map(|value| value.as_int().unwrap().saturate()).collect()).collect();
    let of_key = |key: i128| {
        let own = || rows.iter().filter(move |row| row[0] == key);
        let (a, b) = match engine {
            0 => Some((own().map(|row| row[1]).sum(), own().map(|row| row[2]).sum())).filter(|sums| *sums != (0, 0))?,
            1 => (own().map(|row| row[1]).max()?, own().next_back()?[2]),
            2 => own().max_by_key(|row| row[1]).map(|row| (row[1], row[2]))?,
            _ => (own().count() as i128, own().map(|row| row[2]).sum()),
        };
        Some((key, a, b))
    };
    (0..5).filter_map(of_key).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, cases: 60, ..Default::default() })]

    #[test]
    fn every_type_comes_back_as_it_went_in(seeds in prop::collection::vec(any::<u64>(), 1..400), spread in 0..64u32, granule in 1..300u64) {
        let types = [
            "UInt16", "Int8", "UInt32", "Int32", "UInt64", "Nullable(Int64)", "Float32", "Nullable(Float64)", "Decimal(38, 2)", "Date", "String",
            "Nullable(String)", "FixedString(3)", "Nullable(UUID)", "Array(Nullable(String))", "Tuple(Int16, Array(UInt8))",
        ];
        let mut table = Table::new(&types, MergeRule::KeepAll, granule);
        let row = |(key, seed): (usize, &u64)| [key.into()].into_iter().chain(table.schema.columns[1..].iter().map(|c| value(&c.data_type, seed >> spread))).collect();
        let rows: Vec<Vec<Value>> = seeds.iter().enumerate().map(row).collect();
        table.insert(&rows);
        table.merge(0..1);
        prop_assert_eq!(table.read(&table.scan(None, false))?, rows);
    }

    #[test]
    fn no_order_of_merges_changes_what_an_engine_promises(
        engine in 0..4usize,
        inserts in prop::collection::vec(prop::collection::vec((0..5u8, any::<i8>(), -2..3i8), 1..12), 1..7),
        merges in prop::collection::vec((any::<usize>(), 1..4usize), 0..6),
    ) {
        let rule = match engine {
            0 => fold(vec![(1, ColumnFold::Sum), (2, ColumnFold::Sum)], true),
            1 => fold(vec![(1, function("max")), (2, function("anyLast"))], false),
            2 => MergeRule::Replacing { version: Some(1), is_deleted: None },
            _ => MergeRule::KeepAll,
        };
        let mut table = Table::new(&["UInt8", "Int8", "Int8"], rule, 3);
        let inserts: Vec<Vec<Vec<Value>>> = inserts.iter().map(|rows| rows.iter().map(|&(k, a, b)| vec![k.into(), a.into(), b.into()]).collect()).collect();
        inserts.iter().for_each(|rows| table.insert(rows));
        for (start, count) in merges {
            let start = start % table.parts.len().max(1);
            table.merge(start..table.parts.len().min(start + count));
        }
        for is_final in [false, true] {
            prop_assert_eq!(promised(engine, &table.read(&table.scan(None, is_final))?), promised(engine, &inserts.concat()));
        }
    }
}
