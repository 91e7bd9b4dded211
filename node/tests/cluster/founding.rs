//! Folders that go away and come back. No group is founded beside one that may exist, and only one group serves.

use std::fs;

use tally_cluster::{Action, Parts};

use crate::rig::*;

/// Stops a node and takes its folder away.
fn take_folder(rig: &Rig, node: usize) {
    rig.crash(node);
    fs::rename(rig.data_dir(node), rig.data_dir(node).with_extension("away")).unwrap();
}

/// Puts the folder back, in place of whatever the stopped node has there.
fn return_folder(rig: &Rig, node: usize) {
    let _ = fs::rename(rig.data_dir(node), rig.data_dir(node).with_extension("empty"));
    fs::rename(rig.data_dir(node).with_extension("away"), rig.data_dir(node)).unwrap();
}

#[test]
fn an_empty_first_shard_waits_for_shards_that_are_down() {
    let rig = Rig::new(2, 1);
    let (table, rows) = (rig.create("t"), [(1, 1, 1), (1, 2, 1)]);
    rig.insert(table, &rows);

    rig.crash(1);
    take_folder(&rig, 0);
    rig.start(0);
    rig.await_problem(0, "to answer");
    rig.start(1);
    rig.await_problem(0, "bring one of their folders back");

    rig.crash(0);
    return_folder(&rig, 0);
    rig.start(0);
    assert_eq!(rig.sums(table), sums_of(&rows));
}

#[test]
fn the_last_copy_is_welcome_after_all_replicas_started_empty() {
    let rig = Rig::new(2, 3);
    let (table, rows) = (rig.create("t"), [(1, 1, 1), (1, 2, 1)]);
    rig.insert(table, &rows);
    rig.await_same_parts();

    for node in 3..6 {
        take_folder(&rig, node);
    }
    for node in 3..6 {
        rig.start(node);
    }
    rig.await_problem(3, "shard 2 has lost");

    rig.crash(4);
    return_folder(&rig, 4);
    rig.start(4);
    rig.await_problem(3, "run `recover` there");
    rig.crash(4);
    rig.recover(4);
    rig.start(4);
    rig.await_ready();
    assert_eq!(rig.sums(table), sums_of(&rows));
}

#[test]
fn replicas_that_return_after_a_recovery_stop() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    rig.await_same_parts();
    for node in 0..3 {
        rig.crash(node);
    }
    rig.recover(2);
    rig.start(2);
    rig.insert(table, &[(1, 1, 1)]);

    rig.start(0);
    rig.start(1);
    for node in 0..2 {
        assert!(rig.await_failure(node).contains("from before the recovery"));
    }
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 2)]));
}

#[test]
fn the_catalog_stops_them_when_the_survivor_is_down() {
    let rig = Rig::new(2, 3);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    rig.await_same_parts();
    for node in 3..6 {
        rig.crash(node);
    }
    rig.recover(5);
    rig.start(5);
    rig.insert(table, &[(1, 1, 1)]);
    rig.crash(5);

    rig.start(3);
    rig.start(4);
    let has_stopped = |node| rig.node(node).status().problem.is_some_and(|problem| problem == "shutting down");
    eventually("their leader stops", || has_stopped(3) || has_stopped(4));

    rig.start(5);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 2)]));
}

#[test]
fn a_node_that_once_started_without_its_volume_rejoins_with_it() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.stop_merges(table);
    rig.insert(table, &[(1, 1, 1)]);
    rig.await_same_parts();

    take_folder(&rig, 1);
    rig.start(1);
    rig.await_ready();
    rig.insert(table, &[(1, 1, 1)]);

    rig.crash(1);
    return_folder(&rig, 1);
    rig.start(1);
    rig.await_same_parts();
    eventually("it votes again", || rig.node(1).is_ready());
    rig.crash(0);
    rig.insert(table, &[(1, 1, 1)]);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 3)]));
}

#[test]
fn a_volume_that_missed_an_attach_does_not_attach_the_part_again() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    rig.cluster.act(table, None, Action::Detach(Parts::All)).unwrap();
    let detached = || rig.cluster.detached_parts(&rig.cluster.catalog().unwrap(), Some(table)).unwrap();
    eventually("every replica has detached it", || detached().len() == 3);

    take_folder(&rig, 1);
    rig.start(1);
    rig.await_ready();
    assert_eq!(rig.attach(table, Parts::All).unwrap().len(), 1);
    eventually("every replica has attached it", || {
        (0..3).all(|node| rig.node(node).status().detached_changes_done == 2)
    });

    rig.crash(1);
    return_folder(&rig, 1);
    rig.start(1);
    eventually("it has caught up", || rig.node(1).status().detached_changes_done == 2);
    assert!(rig.attach(table, Parts::All).unwrap().is_empty());
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
}
