//! Inserts, merges, schema changes and mutations, with no fault.

use tally_cluster::*;
use tally_plan::{Expr, MutationCommand, Plan};
use tally_types::{Code, DataType};

use crate::rig::*;

#[test]
fn a_token_counts_once_in_the_table_and_its_view_and_refuses_other_data() {
    let rig = Rig::new(2, 1);
    let tables = [rig.create("raw"), rig.create("view")];
    let rows = [(1, 1, 10), (1, 2, 20), (2, 3, 30)];
    assert!(rig.try_insert(&tables, &rows, token("a", 1)).unwrap());
    rig.crash(1);
    rig.start(1);
    assert!(!rig.try_insert(&tables, &rows, token("a", 1)).unwrap());
    assert!(rig.try_insert(&tables, &[(1, 4, 1)], token("a", 2)).unwrap_err().message.contains("other data"));
    assert_eq!(tables.map(|table| rig.sums(table)), [sums_of(&rows), sums_of(&rows)]);
}

#[test]
fn a_dropped_partition_can_be_loaded_again_with_its_token() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    let loads = [("one day", vec![(1, 1, 1)]), ("two days", vec![(1, 2, 1), (2, 2, 1)])];
    let load = || loads.each_ref().map(|(text, rows)| rig.try_insert(&[table], rows, token(text, 0)).unwrap());
    assert_eq!(load(), [true, true]);
    rig.cluster.act(table, None, Action::Drop(day(1))).unwrap();
    assert_eq!(load(), [true, false]);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1), (2, 2, 1)]));
}

#[test]
fn parts_are_named_merged_and_deleted() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    rig.stop_merges(table);
    [(7, 1, 1), (8, 1, 2), (7, 1, 3)].iter().for_each(|row| rig.insert(table, &[*row]));
    assert_eq!(rig.part_names(table), ["7_1_1_0", "8_2_2_0", "7_3_3_0"]);
    rig.optimize(table);
    assert_eq!(rig.part_names(table), ["7_1_3_1", "8_2_2_0"]);
    assert_eq!(rig.sums(table), sums_of(&[(7, 1, 4), (8, 1, 2)]));
    eventually("replaced parts are deleted", || rig.stored(0).len() == 2);
    let removal = Change::RemoveTable { database: "default".into(), name: "t".into() };
    rig.cluster.update_catalog(|_| Ok(vec![removal.clone()])).unwrap();
    eventually("the shard follows the drop by itself", || rig.stored(0).is_empty());
}

#[test]
fn concurrent_small_inserts_share_parts_and_repeats_among_them_count_once() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.stop_merges(table);
    std::thread::scope(|scope| {
        for client in 0..16 {
            let (rig, key) = (&rig, client / 2);
            scope.spawn(move || {
                for n in 0..10 {
                    rig.try_insert(&[table], &[(1, key, 1)], token(&format!("{key}/{n}"), 0)).unwrap();
                }
            });
        }
    });
    assert_eq!(rig.sums(table), (0..8).map(|key| ((1, key), 10)).collect());
    assert!(rig.part_names(table).len() < 80);
    rig.cluster.act(table, None, Action::AllowMerges(true)).unwrap();
    eventually("background merges have run", || rig.part_names(table).len() < 8);
    assert_eq!(rig.sums(table).values().sum::<u64>(), 80);
}

#[test]
fn a_large_insert_streams_and_one_that_is_dropped_or_outdated_stores_nothing() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    let rows: Vec<Row> = (0..50_000).map(|n| (n % 2, n % 100, 1)).collect();
    let begin = || {
        let options = InsertOptions { tables: vec![table], shard_count: 1, is_placed: false };
        let mut insert = rig.cluster.insert(&rig.cluster.catalog().unwrap(), options, &ctx());
        insert.write(1, table, block(&rig.schema(table), rows.clone())).unwrap();
        insert
    };
    drop(begin());
    let outdated = begin();
    rig.alter(table, |_| {}, None).unwrap();
    rig.cluster.sync(&rig.cluster.catalog().unwrap()).unwrap();
    assert_eq!(outdated.commit(None).unwrap_err().code, REPLAN);
    assert!(begin().commit(None).unwrap());
    assert_eq!(rig.sums(table), sums_of(&rows));
    eventually("only the committed parts are left", || (0..3).all(|node| rig.stored(node).len() == 2));
}

#[test]
fn a_pin_keeps_exactly_the_rows_before_it() {
    let rig = Rig::new(2, 1);
    let (table, view) = (rig.create("t"), rig.create("view"));
    rig.insert(table, &[(1, 1, 1), (1, 2, 1)]);
    rig.alter(table, |_| {}, Some(Action::Pin { view })).unwrap();
    rig.insert(table, &[(1, 1, 5), (1, 2, 5)]);
    rig.optimize(table);
    eventually("the unpinned source is deleted", || rig.stored(0).len() == 2);
    assert_eq!(rig.try_sums(table, Some(view)).unwrap(), sums_of(&[(1, 1, 1), (1, 2, 1)]));
    rig.cluster.act(table, None, Action::Unpin { view }).unwrap();
    eventually("the pinned part is deleted", || rig.stored(0).len() == 1);
}

#[test]
fn a_mutation_changes_earlier_rows_only_and_leaves_untouched_files() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    rig.stop_merges(table);
    rig.insert(table, &[(1, 1, 1), (1, 2, 1), (2, 2, 1)]);
    let before = rig.stored(0);
    let id = rig.mutate(table, MutationCommand::Delete { predicate: equals(KEY, 1) });
    rig.insert(table, &[(1, 1, 9)]);
    let expected = sums_of(&[(1, 1, 9), (1, 2, 1), (2, 2, 1)]);
    assert_eq!(rig.sums(table), expected);
    assert_eq!(rig.part_names(table), ["1_1_1_0", "2_2_2_0", "1_4_4_0"]);
    rig.cluster.act(table, None, Action::AllowMerges(true)).unwrap();
    rig.cluster.await_mutation(&rig.cluster.catalog().unwrap(), table, id, &ctx()).unwrap();
    // The first day's parts may have been merged by now.
    assert!(rig.part_names(table).contains(&"2_2_2_0_3".into()));
    assert_eq!(rig.sums(table), expected);
    eventually("one old folder is gone", || rig.stored(0).intersection(&before).count() == 1);
}

/// Fails on a row whose amount is zero.
fn reciprocal() -> Expr {
    Expr::call("intDiv", vec![Expr::literal(1u64, DataType::UInt64), column(AMOUNT)], DataType::UInt64)
}

#[test]
fn a_failing_mutation_says_why_and_can_be_killed() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 0)]);
    let id = rig.mutate(
        table,
        MutationCommand::Update { assignments: vec![(AMOUNT, reciprocal())], predicate: equals(KEY, 1) },
    );
    let catalog = rig.cluster.catalog().unwrap();
    assert_eq!(rig.cluster.await_mutation(&catalog, table, id, &ctx()).unwrap_err().code, Code::ILLEGAL_DIVISION);
    assert_eq!(rig.cluster.mutations(&catalog).unwrap()[0].report.failure.as_ref().unwrap().part, "1_1_1_0");
    rig.cluster.act(table, None, Action::KillMutation { id }).unwrap();
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 0)]));
}

#[test]
fn a_conversion_is_checked_on_stored_rows_and_on_those_inserted_meanwhile() {
    let rig = Rig::new(2, 1);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    let convert = |alter: &dyn Fn() -> tally_types::Result<bool>| {
        rig.cluster.with_checked_conversion(&rig.schema(table), vec![reciprocal()], &ctx(), alter)
    };
    let insert_bad_row = || rig.try_insert(&[table], &[(1, 2, 0), (1, 3, 1)], None);
    assert!(convert(&insert_bad_row).unwrap_err().message.contains("running ALTER"));
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
    assert!(insert_bad_row().unwrap());
    assert_eq!(convert(&|| Ok(true)).unwrap_err().code, Code::ILLEGAL_DIVISION);
}

#[test]
fn inserts_are_refused_when_merges_are_far_behind_and_taken_again_after() {
    let rig = Rig::with(1, 1, |config| config.max_parts_in_partition = 3);
    let table = rig.create("t");
    rig.stop_merges(table);
    (0..3).for_each(|_| rig.insert(table, &[(1, 1, 1)]));
    assert_eq!(rig.try_insert(&[table], &[(1, 1, 1)], None).unwrap_err().code, Code::TOO_MANY_PARTS);
    rig.optimize(table);
    rig.insert(table, &[(1, 1, 1)]);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 4)]));
}

#[test]
fn a_full_disk_on_one_shard_refuses_the_whole_insert_and_still_reads_and_drops() {
    let rig = Rig::new(2, 1);
    let (table, rows) = (rig.create("t"), [(1, 1, 1), (1, 2, 1)]);
    rig.insert(table, &rows);
    rig.stop(1);
    rig.configs.lock()[1].min_free_disk_bytes = u64::MAX;
    rig.start(1);
    assert_eq!(rig.try_insert(&[table], &rows, None).unwrap_err().code, Code::NOT_ENOUGH_SPACE);
    assert_eq!(rig.sums(table), sums_of(&rows));
    rig.cluster.act(table, None, Action::Drop(Parts::All)).unwrap();
    eventually("the space is given back", || rig.stored(1).is_empty());
}

#[test]
fn dropping_a_result_stops_the_shard() {
    let rig = Rig::new(1, 1);
    let (catalog, ctx) = (rig.cluster.catalog().unwrap(), ctx());
    let endless = Plan::Numbers { start: 1, count: None }.filter(equals(0, 0));
    let streams = rig.cluster.gather(&endless, &[1], Vec::new(), &ReadOptions::default(), &ctx).unwrap();
    eventually("progress flows back", || ctx.progress.counts().read_rows > 0);
    assert_eq!(rig.cluster.processes(&catalog).unwrap().len(), 1);
    drop(streams);
    eventually("the fragment has ended", || rig.cluster.processes(&catalog).unwrap().is_empty());
}

#[test]
fn a_caller_without_the_secret_is_refused() {
    let rig = Rig::new(1, 1);
    for secret in [None, Some("guess".to_string())] {
        let stranger =
            Cluster::connect(vec![rig.config(0).address], Security { secret, tls: None }, rig.runtime.handle().clone());
        assert_eq!(stranger.catalog().unwrap_err().code, Code::AUTHENTICATION_FAILED);
    }
}

#[test]
fn an_insert_left_half_done_is_completed_by_its_id() {
    let rig = Rig::new(2, 1);
    let (table, rows) = (rig.create("t"), [(1, 2, 1), (1, 3, 1)]);
    let (catalog_version, id) = (rig.cluster.catalog().unwrap().version, UniqueId::generate());
    let header = InsertHeader { catalog_version, tables: vec![table], placed_over: None, optimize_on_insert: true };
    let commit = InsertCommit { id, token: None, spread: Spread { shard_count: 2, shards: vec![1, 2] } };
    let request = ShardRequest::Insert { header, commit, blocks: vec![(table, block(&rig.schema(table), [rows[0]]))] };
    rig.runtime.block_on(rig.node(0).call(Request::Shard { shard: 1, catalog_version, request })).unwrap();
    let retry = || rig.try_insert(&[table], &rows, token(&id.to_string(), 7)).unwrap();
    assert_eq!([retry(), retry()], [true, false]);
    assert_eq!(rig.sums(table), sums_of(&rows));
}

/// Which row of a key is the newest follows from the order of parts.
#[test]
fn the_parts_of_a_large_insert_keep_their_order_when_memory_runs_short() {
    let rig = Rig::with(1, 1, |config| config.memory = tally_types::MemoryBudget::root(60_000_000));
    let table = rig.create("t");
    let options = InsertOptions { tables: vec![table], shard_count: 1, is_placed: false };
    let (catalog, keys) = (rig.cluster.catalog().unwrap(), block(&rig.schema(table), [(1, 1, 1), (1, 2, 1)]));
    let mut insert = rig.cluster.insert(&catalog, options, &ctx());
    // The first lot fits the budget, and the second does not.
    insert.write(1, table, keys.take(&vec![0; 1 << 20])).unwrap();
    insert.write(1, table, keys.take(&[vec![0; 1_300_000], vec![1]].concat())).unwrap();
    assert!(insert.commit(None).unwrap());
    let mut parts = rig.cluster.parts(&catalog, Some(table), false).unwrap();
    parts.sort_by_key(|part| part.report.min_block);
    assert_eq!(parts.iter().map(|part| part.report.rows).collect::<Vec<_>>(), [1, 2]);
}
