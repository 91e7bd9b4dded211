//! A search of texts, arrays and maps gives the same rows with and without skip indexes, also under FINAL and while a
//! mutation is pending.

use std::path::Path;
use std::sync::Arc;

use rand::RngExt;
use tally_exec::QueryContext;
use tally_plan::*;
use tally_storage::{Part, Source};
use tally_types::{Block, DataType, Field, Result, Settings, Value};

use crate::samples::{Sampler, text};

const FILTERS_PER_TABLE: usize = 12;
const TOKENIZERS: [&str; 6] =
    ["splitByNonAlpha", "splitByNonAlpha", "ngrams(2)", "splitByString([' ','Ab'])", "array", "sparseGrams"];
const TEXT_TYPES: [&str; 4] = ["String", "Nullable(String)", "LowCardinality(String)", "FixedString(4)"];

const KEY: ColumnId = 0;
const TEXT: ColumnId = 1;
const ARRAY: ColumnId = 2;
const MAP: ColumnId = 3;

#[test]
fn a_search_finds_the_same_rows_with_and_without_skip_indexes() {
    let mut searches = 0;
    let mut skipping_searches = 0;
    for seed in crate::seeds() {
        let dir = tempfile::tempdir().unwrap();
        let mut case = Case::new(seed);
        let parts = case.write(dir.path());

        for _ in 0..FILTERS_PER_TABLE {
            let Some(filter) = case.filter(2) else { continue };
            let scan = Scan {
                table: case.schema.clone(),
                columns: vec![KEY, TEXT, ARRAY, MAP],
                prewhere: None,
                filter: Some(filter),
                is_final: case.sampler.chance(0.3),
                shard: None,
            };

            let Ok((wanted, all_rows)) = read(&scan, &parts, false) else { continue };
            let (found, rows_read) = read(&scan, &parts, true).unwrap();
            assert_eq!(found, wanted, "seed {seed}: {scan:?}");
            searches += 1;
            skipping_searches += usize::from(rows_read < all_rows && !found.is_empty());
        }
    }
    assert!(searches < 500 || skipping_searches * 20 > searches, "only {skipping_searches} of {searches} skipped");
}

/// The rows that a scan finds, sorted, and how many it read.
fn read(scan: &Scan, parts: &[Source], use_skip_indexes: bool) -> Result<(Vec<Vec<Value>>, u64)> {
    let ctx = QueryContext::standalone(Settings { use_skip_indexes, ..Settings::default() });
    let mut found = Vec::new();
    for block in tally_storage::scan(scan, parts, &ctx)?.into_iter().flatten() {
        let block = block?;
        found.extend((0..block.rows).map(|row| block.row(row)));
    }
    found.sort();
    Ok((found, ctx.progress.counts().read_rows))
}

/// A summary of any kind that suits the expression.
pub fn any_index(sampler: &mut Sampler, expr: Expr) -> SkipIndex {
    let indexed = expr.data_type.element().unwrap_or(expr.data_type.clone());
    let shape = BloomShape { hashes: 3, false_positive_rate: 0.001, most_bytes: 1024 };

    let mut kinds = vec![SummaryKind::Set { most_rows: 4 }, SummaryKind::Bloom { tokenizer: None, shape }];
    if expr.data_type.element().is_none() {
        kinds.push(SummaryKind::MinMax);
    }
    if indexed.base().is_string() {
        kinds.extend(TOKENIZERS.map(|tokenizer| SummaryKind::Bloom { tokenizer: Some(tokenizer.into()), shape }));
    }

    let summary = Summary { exprs: vec![expr], kind: sampler.pick(&kinds), granularity: sampler.pick(&[1, 1, 2]) };
    SkipIndex { name: String::new(), summaries: vec![summary], text_search: None }
}

struct Case {
    sampler: Sampler,
    schema: Arc<TableSchema>,
}

impl Case {
    fn new(seed: u64) -> Case {
        let mut sampler = Sampler::new(seed);
        let element = sampler.pick(&TEXT_TYPES);
        let types = ["UInt8", sampler.pick(&TEXT_TYPES), &format!("Array({element})"), "Map(String, String)"]
            .map(|name| DataType::parse(name).unwrap());

        let column = |(id, data_type)| ColumnDef { id, name: format!("c{id}"), data_type, default: None };
        let schema = TableSchema {
            id: 1,
            version: 1,
            columns: types.into_iter().enumerate().map(column).collect(),
            partition_by: Vec::new(),
            order_by: vec![Expr::column(KEY, DataType::UInt8)],
            primary_key_len: 1,
            merge_rule: MergeRule::Replacing { version: None, is_deleted: None },
            index_granularity: sampler.random.random_range(1..4),
            placement: Placement::Spread,
            skip_indexes: Vec::new(),
            ttl: None,
            projections: Vec::new(),
        };
        let mut case = Case { sampler, schema: Arc::new(schema) };

        let of = |name: &str, id: ColumnId| case.sampler.call(name, vec![case.column(id)]).unwrap();
        let indexed =
            [case.column(TEXT), of("lower", TEXT), case.column(ARRAY), of("mapKeys", MAP), of("mapValues", MAP)];
        for expr in indexed.iter().chain(&indexed) {
            let index = any_index(&mut case.sampler, expr.clone());
            Arc::make_mut(&mut case.schema).skip_indexes.push(index);
        }
        case
    }

    fn column(&self, id: ColumnId) -> Expr {
        Expr::column(id, self.schema.type_of(id))
    }

    /// A few pieces, among them halves of a character.
    fn bytes(&mut self, most_pieces: usize) -> Vec<u8> {
        let pieces: [&[u8]; 12] =
            [b"a", b"a", b"b", b"Ab", b"ab", b" ", b" ", b"_", b"\0", b"\xc3\xa9", b"\xc3", b"\xa9"];
        let count = self.sampler.random.random_range(0..=most_pieces);
        (0..count).flat_map(|_| self.sampler.pick(&pieces).to_vec()).collect()
    }

    fn value(&mut self, data_type: &DataType) -> Value {
        let count = self.sampler.random.random_range(0..3);
        match data_type.base() {
            _ if data_type.is_nullable() && self.sampler.chance(0.2) => Value::Null,
            DataType::Array(element) => Value::Array((0..count).map(|_| self.value(element)).collect()),
            DataType::Map(..) => {
                let pair = |_| Value::Tuple(vec![Value::Str(self.bytes(1)), Value::Str(self.bytes(3))]);
                Value::Array((0..count).map(pair).collect())
            }
            DataType::FixedString(length) => {
                Value::Str(self.bytes(3).into_iter().chain([0; 4]).take(*length).collect())
            }
            DataType::String => Value::Str(self.bytes(4)),
            _ => self.sampler.random.random_range(0..20u8).into(),
        }
    }

    /// Three parts with keys in common. One may have an UPDATE pending.
    fn write(&mut self, dir: &Path) -> Vec<Source> {
        let schema = self.schema.clone();
        let fields: Vec<Field> = schema.columns.iter().map(|column| Field::new("", column.data_type.clone())).collect();

        let mut parts = Vec::new();
        for name in ["1", "2", "3"] {
            let row = |_| fields.iter().map(|field| self.value(&field.data_type)).collect();
            let block = Block::from_rows(&fields, &(0..12).map(row).collect::<Vec<_>>());
            let dirs = tally_storage::write(&schema, &[block], false, &mut || dir.join(name)).unwrap();
            let part = Arc::new(Part::open(&dirs[0]).unwrap());
            parts.push(Source { part, name: format!("all_{name}_{name}_0"), pending: Vec::new() });
        }

        if self.sampler.chance(0.3) {
            let id = self.sampler.pick(&[TEXT, ARRAY, MAP]);
            let assignments = vec![(id, self.constant(&schema.type_of(id)))];
            parts[1].pending.push(MutationCommand::Update { assignments, predicate: self.column(KEY) });
        }
        parts
    }

    fn constant(&mut self, data_type: &DataType) -> Expr {
        Expr::literal(self.value(data_type), data_type.clone())
    }

    fn short_text(&mut self, most_pieces: usize) -> Expr {
        Expr::literal(Value::Str(self.bytes(most_pieces)), DataType::String)
    }

    /// A string of each row.
    fn subject(&mut self) -> Option<Expr> {
        let key = self.short_text(1);
        match self.sampler.random.random_range(0..6) {
            0 => self.sampler.call("lower", vec![self.column(TEXT)]),
            1 => self.sampler.call("arrayElement", vec![self.column(MAP), key]),
            2 => self.sampler.call("arrayElement", vec![self.column(ARRAY), Expr::literal(1u8, DataType::UInt8)]),
            _ => Some(self.column(TEXT)),
        }
    }

    fn filter(&mut self, depth: usize) -> Option<Expr> {
        if depth > 0 && self.sampler.chance(0.3) {
            let (name, count) = self.sampler.pick(&[("not", 1), ("and", 2), ("or", 2)]);
            let operands = (0..count).map(|_| self.filter(depth - 1)).collect::<Option<_>>()?;
            return self.sampler.call(name, operands);
        }

        let subject = self.subject()?;
        let part = self.short_text(2);
        let list = Value::Array((0..self.sampler.pick(&[0, 1, 2, 2])).map(|_| Value::Str(self.bytes(2))).collect());
        let list = Expr::literal(list, DataType::array(DataType::String));
        let values = self.sampler.call("mapValues", vec![self.column(MAP)])?;
        let array = self.sampler.pick(&[self.column(ARRAY), values]);

        let of_parts: &[&str] =
            &["equals", "notEquals", "startsWith", "endsWith", "hasToken", "hasTokenCaseInsensitive"];
        let (names, args): (&[&str], _) = match self.sampler.random.random_range(0..10) {
            0 | 1 => (of_parts, vec![subject, part]),
            2 => (&["equals", "less"], vec![subject, self.constant(&DataType::FixedString(4))]),
            3 => (&["like"], vec![subject, self.pattern(&["%", "%", "_", "\\_", "a", "b", "Ab", " ", "é"])]),
            4 => (&["match"], vec![subject, self.pattern(&["^", "$", ".", ".*", "|", "?", "a", "ab", " ", "é"])]),
            5 => (&["has", "mapContains"], vec![self.sampler.pick(&[array, self.column(MAP)]), part]),
            6 => (&["hasAny", "hasAll"], vec![array, list]),
            7 => (&["multiSearchAny"], vec![subject, list]),
            8 => (&["isNull", "isNotNull"], vec![subject]),
            _ => {
                let searched = self.sampler.pick(&[subject, array]);
                let needles = self.sampler.pick(&[part, list]);
                (&["hasAnyTokens", "hasAllTokens"], vec![searched, needles, text(self.sampler.pick(&TOKENIZERS))])
            }
        };
        let name = self.sampler.pick(names);
        self.sampler.call(name, args)
    }

    fn pattern(&mut self, pieces: &[&str]) -> Expr {
        let count = self.sampler.random.random_range(1..5);
        text(&(0..count).map(|_| self.sampler.pick(pieces)).collect::<String>())
    }
}
