//! Every way of running an aggregation must give what a map of rows gives.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tally_plan::{Aggregate, AggregateCall, AggregateStage, Expr, Plan};
use tally_types::key::mix;
use tally_types::wire::{decode_block, encode_block};
use tally_types::{AggregateSignature, Block, Code, Column, DataType, Result, Settings, StrColumn, Value};

use super::buckets::Bucketer;
use super::build;
use crate::{Pipeline, QueryContext, Stream, pieces};

const WIDE: usize = 0;
const NAME: usize = 1;
const SORTED: usize = 2;
const AMOUNT: usize = 3;
const LETTER: usize = 4;

fn column(index: usize) -> Expr {
    Expr::column(
        index,
        [DataType::UInt64, DataType::String, DataType::Int32, DataType::UInt32, DataType::String][index].clone(),
    )
}

/// The dictionary of names changes every 50,000 rows, and every third is not used.
fn table(rows: u64, keys: u64) -> Vec<Block> {
    let block = |start: u64| {
        let each = |of: &dyn Fn(u64) -> u64| (start..rows.min(start + 50_000)).map(of).collect::<Vec<u64>>();
        let entries: StrColumn = (0..50).map(|entry| format!("name {}", (entry + start / 50_000) % 50)).collect();
        let names =
            Column::dict(each(&|row| mix(row) % 50).iter().map(|&n| n as u32).collect::<Vec<_>>(), entries.into());
        Block::from_columns(vec![
            each(&|row| mix(row % keys)).into(),
            if start % 150_000 == 100_000 { names.flatten() } else { names },
            each(&|row| row / 100).iter().map(|&n| n as i32 - 7).collect::<Vec<_>>().into(),
            each(&|row| row % 1000).iter().map(|&n| n as u32).collect::<Vec<_>>().into(),
        ])
    };
    (0..rows).step_by(50_000).flat_map(|start| pieces(block(start), 5000)).collect()
}

fn spec(keys: &[usize], calls: &[(&str, usize)]) -> Aggregate {
    let call = |&(name, argument): &(&str, usize)| {
        let arguments = vec![column(argument).data_type];
        let signature = AggregateSignature { name: name.into(), parameters: Vec::new(), arguments };
        let result_type = tally_aggregates::resolve(&signature).unwrap().result_type;
        AggregateCall { signature, args: vec![column(argument)], result_type }
    };
    Aggregate {
        input: Box::new(Plan::default()),
        keys: keys.iter().copied().map(column).collect(),
        calls: calls.iter().map(call).collect(),
        stage: AggregateStage::Whole,
        grouping_sets: Vec::new(),
        empty_set_has_row: false,
        having: None,
        with_totals: false,
        keys_made_nullable: Vec::new(),
    }
}

fn context(settings: &[(&str, &str)]) -> Arc<QueryContext> {
    let mut all = Settings { max_threads: 2, ..Settings::default() };
    settings.iter().for_each(|(name, value)| all.set(name, value).unwrap());
    QueryContext::standalone(all)
}

fn deal(blocks: &[Block], hands: usize) -> Vec<Vec<Block>> {
    (0..hands).map(|hand| blocks.iter().skip(hand).step_by(hands).cloned().collect()).collect()
}

/// The sorted rows, and the totals.
type Answer = (Vec<Vec<Value>>, Option<Vec<Value>>);

fn run(spec: &Aggregate, blocks: &[Block], shards: usize, threads: usize, ctx: &Arc<QueryContext>) -> Result<Answer> {
    let stage = |stage, streams| build(&Aggregate { stage, ..spec.clone() }, Pipeline::new(streams), ctx);
    let streams =
        |blocks: &[Block]| deal(blocks, threads).into_iter().flat_map(|b| Pipeline::from_blocks(b).streams).collect();
    let shard = |blocks: Vec<Block>| {
        let stream = stage(AggregateStage::Partial, streams(&blocks))?.into_stream().0;
        Ok(Box::new(stream.map(|block| decode_block(&encode_block(&block?)))) as Stream)
    };
    let output = match shards {
        1 => stage(AggregateStage::Whole, streams(blocks))?,
        _ => stage(AggregateStage::Merge, deal(blocks, shards).into_iter().map(shard).collect::<Result<_>>()?)?,
    };
    let output = output.collect(ctx, |_| Ok(()))?;
    let mut rows: Vec<_> = output.blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))).collect();
    rows.sort();
    assert_eq!(ctx.memory.used_bytes(), 0);
    Ok((rows, output.totals.map(|totals| totals.row(0))))
}

fn model(spec: &Aggregate, blocks: &[Block]) -> Vec<Vec<Value>> {
    let mut groups = BTreeMap::<Vec<Value>, Vec<Vec<Value>>>::new();
    let value = |expr: &Expr, row: &[Value]| row[expr.as_column().unwrap()].clone();
    for row in blocks.iter().flat_map(|block| (0..block.rows).map(|row| block.row(row))) {
        groups.entry(spec.keys.iter().map(|key| value(key, &row)).collect()).or_default().push(row);
    }
    let result = |call: &AggregateCall, rows: &[Vec<Value>]| {
        let values = rows.iter().map(|row| value(&call.args[0], row));
        match call.signature.name.as_str() {
            "sum" => values.map(|value| value.as_int().unwrap().saturate::<i128>()).sum::<i128>().into(),
            "max" => values.max().unwrap(),
            "uniqExact" => values.collect::<BTreeSet<_>>().len().into(),
            _ => Value::Array(values.collect()),
        }
    };
    let row =
        |(keys, rows): (Vec<Value>, Vec<_>)| [keys, spec.calls.iter().map(|c| result(c, &rows)).collect()].concat();
    groups.into_iter().map(row).collect()
}

#[test]
fn threads_shards_and_spills_do_not_change_the_answer() {
    let blocks = table(12_000, 3000);
    for keys in [&[][..], &[WIDE], &[NAME], &[SORTED], &[NAME, SORTED], &[WIDE, NAME, SORTED]] {
        for calls in [&[][..], &[("sum", AMOUNT), ("max", NAME)], &[("sum", SORTED), ("uniqExact", WIDE)]] {
            let spec = spec(keys, calls);
            let expected = model(&spec, &blocks);
            for (shards, threads, spill_bytes) in [(1, 1, "0"), (1, 3, "1"), (3, 1, "0"), (2, 2, "1")] {
                let ctx = context(&[("max_bytes_before_external_group_by", spill_bytes)]);
                let rows = run(&spec, &blocks, shards, threads, &ctx).unwrap().0;
                assert!(rows == expected, "{keys:?} {calls:?} on {shards} shards of {threads} threads");
            }
        }
    }
}

#[test]
fn keys_too_many_for_a_table_keep_the_order_of_their_rows() {
    let blocks = table(170_000, 110_000);
    for (keys, spill_bytes) in [(&[WIDE][..], "0"), (&[NAME, WIDE], "0"), (&[WIDE], "2000000")] {
        let spec = spec(keys, &[("groupArray", AMOUNT)]);
        let ctx = context(&[("max_bytes_before_external_group_by", spill_bytes)]);
        assert!(run(&spec, &blocks, 1, 1, &ctx).unwrap().0 == model(&spec, &blocks), "{keys:?} {spill_bytes}");
    }
}

#[test]
fn dictionaries_may_change_repeat_entries_and_leave_some_unused() {
    let mut blocks = table(110_000, 1);
    let letters = Arc::new(Column::from(StrColumn::from_iter(["b", "unused", "a", "b"])));
    for (block, index) in blocks.iter_mut().zip(0..) {
        let code = |row: usize| [0, 2, 3][if index % 2 == 0 { row / 700 } else { row } % 3];
        let codes = (0..block.rows).map(code).collect();
        block.columns.push(Column::Dict(tally_types::DictColumn { codes, values: letters.clone() }));
    }
    for keys in [&[NAME][..], &[LETTER], &[LETTER, NAME]] {
        let spec = spec(keys, &[("sum", AMOUNT), ("sum", SORTED), ("max", SORTED)]);
        assert_eq!(run(&spec, &blocks, 1, 2, &context(&[])).unwrap().0, model(&spec, &blocks));
    }
}

#[test]
fn keys_that_shards_leave_unfolded_are_folded_by_the_coordinator() {
    let (blocks, spec) = (table(260_000, 235_000), spec(&[WIDE], &[("sum", AMOUNT)]));
    assert!(run(&spec, &blocks, 2, 1, &context(&[])).unwrap().0 == model(&spec, &blocks));
}

#[test]
fn large_buckets_are_read_a_few_slices_at_a_time_unless_a_shard_sent_them_whole() {
    use super::runs::{Chunks, Run, SENT_BLOCK_BYTES, SortedRun};
    use super::table::BlockKind::Groups;
    let all = Block::from_columns(vec![(0..100_000u64).collect::<Vec<_>>().into()]);
    let keys = SortedRun::new(Groups, &[all], &mut Bucketer::new(1)).unwrap().piece(0..1).unwrap().1;
    let shard = |state_bytes: usize| {
        let states = Column::from(StrColumn::from_iter(vec![vec![0; state_bytes]; keys.rows]));
        let groups = Block::from_columns(vec![keys.columns[0].clone(), states]);
        let run = SortedRun::new(Groups, &[groups], &mut Bucketer::new(1)).unwrap();
        Run::streamed(Box::new(run.sliced(&mut Bucketer::slicing(1)).unwrap().into_blocks(SENT_BLOCK_BYTES).map(Ok)))
    };
    for (other_state_bytes, is_sliced) in [(6000, true), (1, false)] {
        let (mut chunks, mut sizes) = (Chunks::new([shard(8000), shard(other_state_bytes)]), Vec::new());
        while let Some(chunk) = chunks.next().unwrap() {
            let met: BTreeSet<Value> = chunk.pieces.iter().flat_map(|piece| piece.1.columns[0].values()).collect();
            assert_eq!(2 * met.len(), chunk.rows(), "a key's groups meet in one chunk");
            sizes.push(met.len());
        }
        assert_eq!(sizes.iter().sum::<usize>(), keys.rows);
        assert_eq!(sizes.iter().all(|&size| size < keys.rows / 4), is_sliced);
    }
}

#[test]
fn many_spills_are_merged_in_order() {
    let blocks: Vec<Block> = table(2000, 70).into_iter().flat_map(|block| pieces(block, 15)).collect();
    let (spec, ctx) =
        (spec(&[WIDE], &[("groupArray", AMOUNT)]), context(&[("max_bytes_before_external_group_by", "1")]));
    assert_eq!(run(&spec, &blocks, 1, 1, &ctx).unwrap().0, model(&spec, &blocks));
}

#[test]
fn spills_rather_than_exceed_the_memory_limit() {
    let (blocks, spec) = (table(150_000, 150_000), spec(&[WIDE], &[("sum", AMOUNT)]));
    let ctx = context(&[("max_memory_usage", "4000000")]);
    assert_eq!(run(&spec, &blocks, 1, 2, &ctx).unwrap().0.len(), 150_000);
    assert!(ctx.progress.counts().spilled_bytes > 0);
}

#[test]
fn a_limit_on_groups_holds_for_all_threads_and_shards_together() {
    let (blocks, spec) = (table(10_000, 1), spec(&[SORTED], &[]));
    for (shards, threads) in [(1, 1), (1, 2), (2, 1)] {
        let outcome = run(&spec, &blocks, shards, threads, &context(&[("max_rows_to_group_by", "99")]));
        assert_eq!(outcome.unwrap_err().code, Code::TOO_MANY_ROWS);
        assert!(run(&spec, &blocks, shards, threads, &context(&[("max_rows_to_group_by", "100")])).is_ok());
    }
}

#[test]
fn totals_count_the_overflow_as_their_mode_says() {
    let blocks = table(20_000, 1);
    let spec = Aggregate { with_totals: true, ..spec(&[SORTED], &[("count", AMOUNT)]) };
    for (mode, per_shard, overflow) in [("after_having_exclusive", 5000, 0), ("after_having_inclusive", 0, 20_000)] {
        for shards in [1, 2] {
            let ctx =
                context(&[("max_rows_to_group_by", "10"), ("group_by_overflow_mode", "any"), ("totals_mode", mode)]);
            let (rows, totals) = run(&spec, &blocks, shards, 1, &ctx).unwrap();
            assert_eq!(
                (rows.len(), totals),
                (50 * shards, Some(vec![0.into(), (per_shard * shards + overflow).into()]))
            );
        }
    }
}

#[test]
fn buckets_are_fixed_whatever_the_encoding() {
    let buckets = |name: Column| {
        let block = Block::from_columns(vec![vec![1u64, u64::MAX].into(), name]);
        let starts = Bucketer::new(2).sort(&[block]).unwrap().1;
        (0..256).filter(|&bucket| starts[bucket] < starts[bucket + 1]).collect::<Vec<_>>()
    };
    let flat: Column = StrColumn::from_iter(["a", "a"]).into();
    for name in [flat.repeat_first(2), Column::dict(vec![1, 0], flat.clone()), flat] {
        assert_eq!(buckets(name), [96, 197]);
    }
}
