//! A filter gives the same rows with and without pruning.

use std::sync::Arc;

use rand::RngExt;
use tally_exec::{Evaluator, QueryContext};
use tally_functions::{cast, cast_exactly};
use tally_plan::{ColumnDef, Expr, ExprKind, MergeRule, Placement, Scan, SetSource, TableSchema};
use tally_storage::{Part, Source};
use tally_types::{Block, Column, DataType, Result, Settings, Value};

use crate::samples::{Sampler, text};
use crate::skip_indexes::any_index;

const ROWS: usize = 40;
const FILTERS_PER_TABLE: usize = 12;
const COMPARISONS: [&str; 6] = ["equals", "notEquals", "less", "greater", "lessOrEquals", "greaterOrEquals"];

#[test]
fn a_filter_finds_the_same_rows_whatever_is_skipped() {
    let (mut filters, mut pruning_filters) = (0, 0);
    for seed in crate::seeds() {
        let mut case = Case::new(seed);
        let dir = tempfile::tempdir().unwrap();
        let parts = case.write(dir.path());

        for _ in 0..FILTERS_PER_TABLE {
            let Some(filter) = case.filter(2) else { continue };
            let Ok(wanted) = case.rows_that_pass(&filter) else { continue };
            let (found, has_skipped) = case.scan(&parts, &filter);
            assert_eq!(found, wanted, "seed {seed}: {filter:?}\nin {:?}\nof {:?}", case.schema, case.rows);
            filters += 1;
            pruning_filters += usize::from(has_skipped);
        }
    }
    assert!(filters < 100 || pruning_filters * 4 > filters, "only {pruning_filters} of {filters} filters pruned");
}

/// A table of two random columns and then the rows' numbers, with random keys and skip indexes.
struct Case {
    sampler: Sampler,
    schema: Arc<TableSchema>,
    rows: Block,
}

fn evaluate(expr: &Expr, rows: &Block) -> Result<Column> {
    Ok(Evaluator::new(std::slice::from_ref(expr), &Settings::default())?.evaluate(rows)?.remove(0))
}

impl Case {
    fn new(seed: u64) -> Case {
        let mut sampler = Sampler::new(seed);
        let types = [sampler.data_type(), sampler.data_type(), DataType::UInt64];
        let mut columns = Vec::new();
        for data_type in &types[..2] {
            let values: Vec<Value> = (0..ROWS).map(|_| sampler.value(data_type)).collect();
            columns.push(Column::from_values(data_type, &values));
        }
        columns.push((0..ROWS as u64).collect::<Vec<_>>().into());

        let column = |(id, data_type)| ColumnDef { id, name: format!("c{id}"), data_type, default: None };
        let schema = TableSchema {
            id: 1,
            version: 1,
            columns: types.into_iter().enumerate().map(column).collect(),
            partition_by: Vec::new(),
            order_by: Vec::new(),
            primary_key_len: 0,
            merge_rule: MergeRule::KeepAll,
            index_granularity: sampler.random.random_range(1..8),
            placement: Placement::Spread,
            skip_indexes: Vec::new(),
            ttl: None,
            projections: Vec::new(),
        };
        let mut case = Case { sampler, schema: Arc::new(schema), rows: Block::from_columns(columns) };

        let order_by = (0..case.sampler.random.random_range(0..3)).map(|_| case.operand()).collect();
        let partition_by = case.sampler.chance(0.15).then(|| case.operand());
        let schema = Arc::make_mut(&mut case.schema);
        schema.order_by = order_by;

        let is_narrow = |key: &Expr| key.data_type.integer_range().is_some() && key.data_type.fixed_width() <= Some(8);
        schema.partition_by.extend(partition_by.filter(is_narrow));

        for _ in 0..case.sampler.random.random_range(0..6) {
            let indexed = case.operand();
            let index = any_index(&mut case.sampler, indexed);
            Arc::make_mut(&mut case.schema).skip_indexes.push(index);
        }
        case
    }

    fn write(&self, dir: &std::path::Path) -> Vec<Source> {
        let mut count = 0;
        let mut new_dir = || {
            count += 1;
            dir.join(count.to_string())
        };
        let dirs = tally_storage::write(&self.schema, std::slice::from_ref(&self.rows), false, &mut new_dir).unwrap();
        let open = |dir| Source { part: Arc::new(Part::open(dir).unwrap()), name: String::new(), pending: Vec::new() };
        dirs.iter().map(|dir| open(dir)).collect()
    }

    /// A column or a key, under up to two functions that fail on no row.
    fn operand(&mut self) -> Expr {
        let mut choices: Vec<Expr> = (0..2).map(|id| Expr::column(id, self.schema.type_of(id))).collect();
        choices.extend(self.schema.order_by.iter().chain(&self.schema.partition_by).cloned());

        let mut operand = self.sampler.pick(&choices);
        for _ in 0..self.sampler.random.random_range(0..3) {
            let call = self.sampler.declared_call(&operand);
            operand = call.filter(|call| evaluate(call, &self.rows).is_ok()).unwrap_or(operand);
        }
        operand
    }

    /// Mostly a value that the operand has in some row, in its own type or another.
    fn constant_beside(&mut self, operand: &Expr) -> Option<Expr> {
        let own = operand.data_type.base();
        let data_type = match self.sampler.random.random_range(0..4) {
            0 => own.clone(),
            1 => DataType::String,
            2 if own.is_date_or_time() => self.sampler.time_type(),
            _ => self.sampler.data_type(),
        };
        if self.sampler.chance(0.2) {
            return Some(Expr::literal(self.sampler.value(&data_type), data_type));
        }

        let row = self.sampler.random.random_range(0..ROWS);
        let seen = evaluate(operand, &self.rows.slice(row..row + 1)).ok()?;
        let converted = cast(&seen, &operand.data_type, &data_type, &self.sampler.zone).ok()?;
        Some(Expr::literal(converted.value(0), data_type))
    }

    fn filter(&mut self, depth: usize) -> Option<Expr> {
        if depth > 0 && self.sampler.chance(0.3) {
            let (name, count) = self.sampler.pick(&[("not", 1), ("and", 2), ("or", 2)]);
            let operands = (0..count).map(|_| self.filter(depth - 1)).collect::<Option<_>>()?;
            return self.sampler.call(name, operands);
        }

        let operand = self.operand();
        if self.sampler.chance(0.2) {
            return self.membership(operand);
        }
        if operand.data_type.base().is_string() && self.sampler.chance(0.4) {
            let name = self.sampler.pick(&["like", "startsWith"]);
            let pattern = text(self.sampler.pick(&["a", "a%", "ab_", "%b", "b\\%%", ""]));
            return self.sampler.call(name, vec![operand, pattern]);
        }

        let constant = self.constant_beside(&operand)?;
        let sides = if self.sampler.chance(0.7) { vec![operand, constant] } else { vec![constant, operand] };
        let name = self.sampler.pick(&COMPARISONS);
        self.sampler.call(name, sides)
    }

    fn membership(&mut self, key: Expr) -> Option<Expr> {
        let mut members = vec![Column::empty(&key.data_type)];
        for _ in 0..self.sampler.random.random_range(0..4) {
            let member = self.constant_beside(&key)?;
            let given = Column::from_values(&member.data_type, member.as_literal());
            members.push(cast_exactly(&given, &member.data_type, &key.data_type, &self.sampler.zone).ok()?.0);
        }

        let set = SetSource::Constant(Arc::new(Block::from_columns(vec![Column::concat(&members).ok()?])));
        let data_type = if key.data_type.is_nullable() { DataType::UInt8.nullable() } else { DataType::UInt8 };
        let negated = self.sampler.chance(0.3);
        Some(Expr { kind: ExprKind::In { keys: vec![key], set, negated, null_is_value: false }, data_type })
    }

    /// The numbers of the rows, found with no part or index.
    fn rows_that_pass(&self, filter: &Expr) -> Result<Vec<Value>> {
        let marks = tally_functions::truth(&evaluate(filter, &self.rows)?)?;
        Ok(self.rows.columns[2].filter(&marks).values().collect())
    }

    /// The numbers of the rows that a scan finds, and whether it skipped a granule.
    fn scan(&self, parts: &[Source], filter: &Expr) -> (Vec<Value>, bool) {
        let ctx = QueryContext::standalone(Settings::default());
        let scan = Scan {
            table: self.schema.clone(),
            columns: vec![2],
            prewhere: None,
            filter: Some(filter.clone()),
            is_final: false,
            shard: None,
        };

        let mut found = Vec::new();
        for block in tally_storage::scan(&scan, parts, &ctx).unwrap().into_iter().flatten() {
            found.extend(block.unwrap().columns[0].values());
        }
        found.sort();

        let pruning = tally_storage::pruning(&scan, parts, &ctx.settings).unwrap();
        (found, pruning.granules_read < pruning.granules)
    }
}
