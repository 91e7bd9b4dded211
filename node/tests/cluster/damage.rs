//! Logs and parts that were damaged while their node was down.

use std::fs;
use std::path::Path;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tally_cluster::Parts;
use tally_plan::TableId;
use tally_types::Code;

use crate::rig::*;

const INSERTS: u64 = 30;

/// One part for each insert, with all of them in sled and none in a snapshot.
fn filled(shards: usize, replicas: usize) -> (Rig, TableId, Sums) {
    let rig = Rig::with(shards, replicas, |config| config.snapshot_every_entries = 10_000);
    let table = rig.create("t");
    rig.stop_merges(table);

    let rows: Vec<Row> = (0..INSERTS).map(|key| (1, key, key + 1)).collect();
    for row in &rows {
        rig.insert(table, &[*row]);
    }
    rig.await_same_parts();
    (rig, table, sums_of(&rows))
}

/// Flips one bit of a log's file, at a share of the way through what has been written.
fn flip_bit(data_dir: &Path, log: &str, share: f64) {
    let path = data_dir.join("raft").join(log).join("db");
    let mut bytes = fs::read(&path).unwrap();
    let written = bytes.iter().rposition(|&byte| byte != 0).unwrap();
    bytes[(written as f64 * share) as usize] ^= 4;

    // A new file, since the stopped node's sled may still hold its lock on the old one.
    fs::remove_file(&path).unwrap();
    fs::write(&path, bytes).unwrap();
}

fn detached(rig: &Rig, table: TableId) -> Vec<String> {
    let reports = rig.cluster.detached_parts(&rig.cluster.catalog().unwrap(), Some(table)).unwrap();
    reports.into_iter().map(|part| part.report.name).collect()
}

/// Attaches the parts that were set aside, once that many have been.
fn attach_unexpected(rig: &Rig, table: TableId, count: usize) {
    eventually("the parts are listed", || detached(rig, table).len() == count);
    assert!(rig.attach(table, Parts::All).unwrap().is_empty(), "they are attached only by name");
    for name in detached(rig, table) {
        assert_eq!(rig.attach(table, Parts::Named(name.clone())).unwrap(), [name]);
    }
}

#[test]
fn a_lone_node_with_a_flipped_bit_has_every_row_or_refuses_and_can_be_recovered() {
    let mut random = StdRng::seed_from_u64(1);
    let mut refusals = 0;
    for _ in 0..4 {
        let (rig, table, sums) = filled(1, 1);
        rig.stop(0);
        flip_bit(&rig.data_dir(0), "shard", random.random_range(0.0..1.0));

        if let Err(refusal) = rig.try_start(0) {
            refusals += 1;
            assert!(refusal.message.contains("recover --accept-data-loss"), "{refusal}");
            assert_eq!(rig.try_start(0).err().unwrap().code, Code::CORRUPTED_DATA, "a second start is refused too");
            assert_eq!(rig.stored(0).len() as u64, INSERTS);

            let recovery = rig.recover(0);
            rig.start(0);
            attach_unexpected(&rig, table, recovery.unexpected_parts.len());
        }
        assert_eq!(rig.sums(table), sums);
    }
    assert!(refusals > 0, "no flip did any harm");
}

#[test]
fn a_lone_node_without_its_logs_refuses_and_its_parts_fit_a_new_table() {
    let (rig, old_table, sums) = filled(1, 1);
    rig.stop(0);
    fs::remove_dir_all(rig.data_dir(0).join("raft")).unwrap();
    assert_eq!(rig.try_start(0).err().unwrap().code, Code::CORRUPTED_DATA);

    let recovery = rig.recover(0);
    assert_eq!(recovery.unexpected_parts.len() as u64, INSERTS);
    rig.start(0);
    let table = rig.create("t");
    assert_ne!(table, old_table);

    let detached = rig.data_dir(0).join("detached");
    fs::rename(detached.join("unknown").join(old_table.to_string()), detached.join(table.to_string())).unwrap();
    attach_unexpected(&rig, table, INSERTS as usize);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn the_parts_of_a_table_that_a_recovered_catalog_has_forgotten_are_kept() {
    let (rig, table, _) = filled(1, 1);
    rig.stop(0);
    fs::remove_dir_all(rig.data_dir(0).join("raft/catalog")).unwrap();
    assert_eq!(rig.try_start(0).err().unwrap().code, Code::CORRUPTED_DATA);

    rig.recover(0);
    rig.start(0);
    let kept = rig.data_dir(0).join("detached/unknown").join(table.to_string());
    eventually("every part is kept", || fs::read_dir(&kept).is_ok_and(|parts| parts.count() as u64 == INSERTS));
}

#[test]
fn a_replica_with_a_short_log_rejoins_and_never_leads_an_intact_one_astray() {
    let (rig, table, mut sums) = filled(1, 3);

    // Only 0 and 1 have the last insert. Then 1 is away, and 0 has lost it.
    rig.stop(2);
    rig.insert(table, &[(2, 1, 1)]);
    sums.insert((2, 1), 1);
    let old_id = rig.node(0).status().raft_id;
    rig.crash(1);
    rig.crash(0);
    flip_bit(&rig.data_dir(0), "shard", 0.5);
    rig.start(0);
    rig.start(2);
    assert_ne!(rig.node(0).status().raft_id, old_id);
    rig.await_problem(0, "Waiting to join");

    rig.start(1);
    rig.await_ready();
    rig.await_same_parts();
    rig.crash(1);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn replicas_whose_logs_are_all_damaged_wait_for_a_recovery() {
    let (rig, table, sums) = filled(1, 3);
    for node in 0..3 {
        rig.crash(node);
    }
    for node in 0..3 {
        flip_bit(&rig.data_dir(node), "shard", 0.5);
        rig.start(node);
    }
    rig.await_problem(0, "run `recover`");

    rig.crash(0);
    let recovery = rig.recover(0);
    rig.start(0);
    rig.await_ready();
    attach_unexpected(&rig, table, recovery.unexpected_parts.len());
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn the_first_list_after_a_recovery_is_whole() {
    let (rig, table, _) = filled(1, 1);
    rig.stop(0);
    fs::remove_dir_all(rig.data_dir(0).join("raft/shard")).unwrap();
    rig.recover(0);
    rig.start(0);
    assert_eq!(detached(&rig, table).len() as u64, INSERTS);
}

#[test]
fn a_torn_part_is_found_at_the_start_and_fetched_again() {
    let (rig, table, sums) = filled(1, 3);
    rig.stop(2);
    let parts: Vec<_> = rig.stored(2).into_iter().map(|name| rig.data_dir(2).join("parts").join(name)).collect();
    let whole = fs::read(parts[0].join("data.parquet")).unwrap();
    fs::write(parts[0].join("data.parquet"), "").unwrap();
    damage(&parts[1]);

    rig.start(2);
    rig.await_ready();
    assert_eq!(fs::read(parts[0].join("data.parquet")).unwrap(), whole);
    eventually("both are listed", || detached(&rig, table) == ["broken_1_1_1_0", "broken_1_2_2_0"]);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn an_old_part_that_the_log_never_named_is_set_aside_and_not_deleted() {
    let (rig, table, mut sums) = filled(1, 1);
    rig.stop(0);
    let parts = rig.data_dir(0).join("parts");
    let first = rig.stored(0).pop_first().unwrap();
    copy_dir(&parts.join(first), &parts.join("000000000001-0000000000000001"));

    rig.start(0);
    attach_unexpected(&rig, table, 1);
    sums.insert((1, 0), 2);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn a_lone_node_that_lost_its_catalog_and_the_mark_founds_no_other() {
    let (rig, ..) = filled(1, 1);
    rig.stop(0);
    fs::remove_dir_all(rig.data_dir(0).join("raft/catalog")).unwrap();
    fs::remove_file(rig.data_dir(0).join("catalog.mark")).unwrap();
    assert_eq!(rig.try_start(0).err().unwrap().code, Code::CORRUPTED_DATA);

    rig.recover(0);
    rig.start(0);
    rig.await_ready();
}

#[test]
fn a_lone_node_whose_id_has_changed_refuses_and_can_be_recovered() {
    let (rig, table, sums) = filled(1, 1);
    let id = rig.node(0).status().raft_id;
    rig.stop(0);
    let path = rig.data_dir(0).join("node.json");
    let identity = fs::read_to_string(&path).unwrap();
    fs::write(&path, identity.replace(&id.to_string(), &(id + 1).to_string())).unwrap();
    assert_eq!(rig.try_start(0).err().unwrap().code, Code::CORRUPTED_DATA);

    rig.recover(0);
    rig.start(0);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn a_lone_node_without_its_identity_says_what_to_write() {
    let (rig, table, sums) = filled(1, 1);
    rig.stop(0);
    let path = rig.data_dir(0).join("node.json");
    fs::write(&path, "").unwrap();

    let advice = rig.try_start(0).err().unwrap().message;
    let identity = &advice[advice.find('{').unwrap()..=advice.find('}').unwrap()];
    fs::write(&path, identity).unwrap();
    rig.recover(0);
    rig.start(0);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn a_damaged_count_of_detached_changes_skips_none() {
    for damaged in [r#"{"format_version":1,"done":4,"check":18446744073709551615}"#, "{"] {
        let (rig, table, sums) = filled(1, 1);
        rig.stop(0);
        fs::write(rig.data_dir(0).join("chores.json"), damaged).unwrap();
        rig.start(0);

        rig.alter(table, |_| {}, Some(tally_cluster::Action::Detach(Parts::All))).unwrap();
        eventually("the parts are detached", || detached(&rig, table).len() as u64 == INSERTS);
        rig.attach(table, Parts::All).unwrap();
        assert_eq!(rig.sums(table), sums);
    }
}

#[test]
fn a_node_refuses_to_start_until_a_recovery_has_finished() {
    let (rig, table, sums) = filled(1, 1);
    rig.stop(0);
    fs::remove_dir_all(rig.data_dir(0).join("raft/shard")).unwrap();

    // The recovery mends the log, and then finds a file where the parts are to be set aside.
    let obstacle = rig.data_dir(0).join("detached/unknown");
    fs::write(&obstacle, "").unwrap();
    eventually("the recovery gets that far", || {
        assert!(tally_node::recover(&rig.config(0)).is_err());
        rig.data_dir(0).join("raft/shard/snapshot").exists()
    });
    assert_eq!(rig.try_start(0).err().unwrap().code, Code::UNFINISHED);

    fs::remove_file(&obstacle).unwrap();
    rig.recover(0);
    rig.start(0);
    attach_unexpected(&rig, table, INSERTS as usize);
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn a_replica_that_lost_one_log_and_its_mark_rejoins_under_a_new_id() {
    let (rig, table, sums) = filled(1, 3);
    let old_id = rig.node(1).status().raft_id;
    rig.stop(1);
    fs::remove_dir_all(rig.data_dir(1).join("raft/catalog")).unwrap();
    fs::remove_file(rig.data_dir(1).join("catalog.mark")).unwrap();

    rig.start(1);
    assert_ne!(rig.node(1).status().raft_id, old_id);
    rig.await_ready();
    assert_eq!(rig.sums(table), sums);
}

#[test]
fn a_recovered_catalog_keeps_a_shard_whose_addition_it_had_lost() {
    let (rig, table, mut sums) = filled(1, 1);
    let (log, old_log) = (rig.data_dir(0).join("raft/catalog"), rig.data_dir(0).with_extension("old"));
    rig.stop(0);
    copy_dir(&log, &old_log);
    rig.start(0);

    let node = rig.prepare(2, 1)[0];
    rig.start(node);
    rig.cluster.add_shard(&[rig.config(node).address]).unwrap();
    rig.insert(table, &[(2, 1, 1), (2, 2, 1)]);
    sums.extend(sums_of(&[(2, 1, 1), (2, 2, 1)]));

    rig.stop(0);
    fs::remove_dir_all(&log).unwrap();
    copy_dir(&old_log, &log);
    rig.recover(0);
    rig.start(0);
    assert_eq!(rig.sums(table), sums);
}
