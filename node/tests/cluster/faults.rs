//! Crashes, lost disks, damage and wrong folders.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tally_cluster::Parts;
use tally_node::{Node, NodeConfig, recover};
use tally_types::Code;

use crate::rig::*;

#[test]
fn no_client_sees_an_error_in_a_rolling_restart() {
    let rig = Rig::new(1, 3);
    let (table, done, written) = (rig.create("t"), AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        let _end = SetOnDrop(&done);
        let client = scope.spawn(|| {
            while !done.load(Relaxed) {
                rig.insert(table, &[(1, 1, 1)]);
                assert_eq!(rig.sums(table)[&(1, 1)], written.fetch_add(1, Relaxed) + 1);
            }
        });
        for node in 0..3 {
            let before = written.load(Relaxed);
            rig.stop(node);
            eventually("writes go on", || written.load(Relaxed) > before + 3 || client.is_finished());
            rig.start(node);
            rig.await_ready();
        }
    });
}

#[test]
fn everything_is_there_after_all_nodes_crash_at_once() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    (0..30).for_each(|_| rig.insert(table, &[(1, 1, 1)]));
    (0..3).for_each(|node| rig.crash(node));
    (0..3).for_each(|node| rig.start(node));
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 30)]));
}

#[test]
fn a_replica_that_was_long_away_catches_up_by_snapshot() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.stop(2);
    (0..60).for_each(|key| rig.insert(table, &[(1, key, 1)]));
    rig.start(2);
    rig.await_same_parts();
    rig.crash(0);
    assert_eq!(rig.sums(table).len(), 60);
}

#[test]
fn every_disk_can_be_lost_in_turn() {
    let rig = Rig::new(1, 3);
    let (table, cluster_id) = (rig.create("t"), rig.cluster.catalog().unwrap().cluster_id);
    for node in 0..3 {
        rig.insert(table, &[(1, 1, 1)]);
        rig.wipe(node);
        rig.start(node);
        rig.await_ready();
    }
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 3)]));
    assert_eq!(rig.cluster.catalog().unwrap().cluster_id, cluster_id);
}

#[test]
fn a_shard_goes_on_from_one_survivor_only_when_told_to() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.stop_merges(table);
    rig.insert(table, &[(1, 1, 1), (2, 1, 1)]);
    rig.await_same_parts();
    let parts = rig.cluster.parts(&rig.cluster.catalog().unwrap(), Some(table), true).unwrap();
    (0..2).for_each(|node| rig.wipe(node));
    (0..2).for_each(|node| rig.start(node));
    eventually("the survivor has no leader", || rig.node(2).status().leader.is_none());
    assert_eq!(rig.node(0).status().shard_group_id, 0);
    rig.crash(2);
    std::fs::remove_dir_all(&parts.last().unwrap().report.path).unwrap();
    eventually("the folder is free", || {
        recover(&rig.config(2)).map(|done| assert_eq!(done.lost_parts, [(table, "2_2_2_0".into(), 1)])).is_ok()
    });
    rig.start(2);
    rig.await_ready();
    rig.insert(rig.create("after"), &[(1, 1, 1)]);
    rig.crash(2);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
}

#[test]
fn a_shard_that_lost_every_disk_fails_rather_than_answer_in_part() {
    let rig = Rig::new(2, 1);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1), (1, 2, 1)]);
    rig.wipe(1);
    rig.start(1);
    assert!(rig.try_sums(table, None).unwrap_err().message.contains("shard 2 has lost"));
    rig.crash(1);
    eventually("the folder is free", || recover(&rig.config(1)).is_ok());
    rig.start(1);
    assert_eq!(rig.sums(table), sums_of(&[(1, 2, 1)]));
}

#[test]
fn a_broken_part_is_answered_from_another_replica_set_aside_and_fetched_again() {
    let rig = Rig::new(1, 3);
    let (table, rows) = (rig.create("t"), [(1, 1, 1), (1, 2, 2)]);
    rig.insert(table, &rows);
    rig.await_same_parts();
    let catalog = rig.cluster.catalog().unwrap();
    let parts = rig.cluster.parts(&catalog, Some(table), true).unwrap();
    let leader = rig.leader(1);
    damage(&parts[leader].report.path);
    assert_eq!(rig.sums(table), sums_of(&rows));
    let broken = || {
        rig.cluster
            .detached_parts(&catalog, Some(table))
            .unwrap()
            .into_iter()
            .map(|part| part.report.name)
            .collect::<Vec<_>>()
    };
    eventually("the read has found it", || broken() == ["broken_1_1_1_0"]);
    rig.await_same_parts();

    std::fs::remove_file(std::path::Path::new(&parts[(leader + 1) % 3].report.path).join("manifest.json")).unwrap();
    let problems = || {
        rig.cluster
            .check_table(&catalog, &[1], table)
            .unwrap()
            .iter()
            .filter(|line| line.report.problem.is_some())
            .count()
    };
    assert_eq!(problems(), 1);
    eventually("it is fetched again", || problems() == 0);
    assert!(rig.attach(table, Parts::All).unwrap().is_empty());
}

#[test]
fn a_lone_replica_names_a_broken_part_until_it_is_given_up() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1), (2, 1, 1)]);
    damage(&rig.cluster.parts(&rig.cluster.catalog().unwrap(), Some(table), true).unwrap()[0].report.path);
    eventually("the part is named", || rig.try_sums(table, None).unwrap_err().message.contains("DROP PART '1_1_1_0'"));
    rig.cluster.act(table, None, tally_cluster::Action::Drop(Parts::Named("1_1_1_0".into()))).unwrap();
    assert_eq!(rig.sums(table), sums_of(&[(2, 1, 1)]));
}

#[test]
fn a_folder_that_is_in_use_anothers_or_newer_is_refused() {
    let rig = Rig::new(1, 1);
    let refusal = |config| rig.runtime.block_on(Node::start(config)).err().unwrap();
    assert!(refusal(rig.config(0)).message.contains("Another process"));
    rig.stop(0);
    assert!(refusal(NodeConfig::standalone(rig.data_dir(0))).message.contains("belongs to the node"));
    std::fs::write(rig.data_dir(0).join("node.json"), r#"{"format_version": 99}"#).unwrap();
    std::fs::write(rig.data_dir(0).join("tmp/kept"), "").unwrap();
    assert_eq!(refusal(rig.config(0)).code, Code::UNKNOWN_FORMAT_VERSION);
    assert!(rig.data_dir(0).join("tmp/kept").exists());
}

#[test]
fn a_folder_of_an_earlier_cluster_at_the_same_address_is_refused() {
    for (shards, replicas) in [(1, 3), (2, 1)] {
        let (rig, count) = (Rig::new(shards, replicas), shards * replicas);
        let (dir, kept) = (rig.data_dir(1), rig.data_dir(1).with_extension("old"));
        rig.stop(1);
        std::fs::rename(&dir, &kept).unwrap();
        (0..count).filter(|&node| node != 1).for_each(|node| rig.wipe(node));
        (0..count).for_each(|node| rig.start(node));
        rig.await_ready();
        rig.wipe(1);
        std::fs::rename(&kept, &dir).unwrap();
        rig.start(1);
        assert!(rig.runtime.block_on(rig.node(1).failed()).message.contains("another cluster"));
    }
}
