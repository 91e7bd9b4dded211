//! Who leads when disks are short of space.

use tally_types::Code;

use crate::rig::*;

fn restart_short(rig: &Rig, node: usize) {
    rig.stop(node);
    rig.configs.lock()[node].min_free_disk_bytes = u64::MAX;
    rig.start(node);
}

#[test]
fn a_leader_that_alone_is_short_hands_over_and_no_insert_fails() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");

    // Node 0 must win the next election: only it and node 1 are up, and its log is the longer.
    rig.stop(1);
    rig.insert(table, &[(1, 1, 1)]);
    rig.stop(2);
    restart_short(&rig, 0);
    rig.start(1);
    eventually("a leader is elected", || rig.node(0).status().leader.is_some());
    rig.start(2);
    eventually("the others are ready", || rig.node(1).is_ready() && rig.node(2).is_ready());

    let large: Vec<_> = (0..60_000).map(|key| (2, key, 1)).collect();
    rig.insert(table, &large);
    rig.insert(table, &[(1, 1, 1)]);
    assert_ne!(rig.leader(1), 0);
    assert_eq!(rig.sums(table), sums_of(&[large, vec![(1, 1, 2)]].concat()));
}

#[test]
fn when_all_are_short_inserts_are_refused_and_the_rest_goes_on() {
    let rig = Rig::with(1, 3, |config| config.min_free_disk_bytes = u64::MAX);
    let table = rig.create("t");
    for _ in 0..3 {
        assert_eq!(rig.try_insert(&[table], &[(1, 1, 1)], None).unwrap_err().code, Code::NOT_ENOUGH_SPACE);
    }
    assert!(rig.sums(table).is_empty());
    rig.create("another");
}
