//! Adding and removing replicas, and adding a shard.

use crate::rig::*;

#[test]
fn a_shard_moves_to_new_nodes_while_it_serves() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    assert!(rig.cluster.remove_replica(1, &rig.config(0).address).unwrap_err().message.contains("last replica"));
    for _ in 0..2 {
        let node = rig.prepare(1, 1)[0];
        rig.start(node);
        rig.cluster.add_replica(1, &rig.config(node).address).unwrap();
        rig.insert(table, &[(1, 1, 1)]);
        rig.await_ready();
    }
    rig.cluster.remove_replica(1, &rig.config(0).address).unwrap();
    rig.insert(table, &[(1, 1, 1)]);
    rig.wipe(0);
    rig.insert(table, &[(1, 1, 1)]);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 4)]));
    assert_eq!(rig.cluster.status().unwrap().len(), 2);
}

#[test]
fn a_retry_that_spans_a_new_shard_counts_once() {
    let rig = Rig::new(1, 1);
    let (table, rows) = (rig.create("t"), [(1, 1, 1), (1, 2, 1)]);
    assert!(rig.try_insert(&[table], &rows, token("before", 0)).unwrap());
    assert!(rig.cluster.is_placed(&rig.cluster.catalog().unwrap(), table).unwrap());
    let nodes = rig.prepare(2, 2);
    nodes.iter().for_each(|&node| rig.start(node));
    let addresses: Vec<_> = nodes.iter().map(|&node| rig.config(node).address).collect();
    assert_eq!(rig.cluster.add_shard(&addresses).unwrap(), 2);
    assert!(!rig.try_insert(&[table], &rows, token("before", 0)).unwrap());
    assert!(rig.try_insert(&[table], &rows, token("after", 0)).unwrap());
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 2), (1, 2, 2)]));
    eventually("the new shard holds rows", || rig.stored(nodes[0]).len() == 1);
    assert!(!rig.cluster.is_placed(&rig.cluster.catalog().unwrap(), table).unwrap());
}

#[test]
fn a_wiped_founder_that_lists_only_itself_joins_the_replicas_added_since() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    for node in rig.prepare(1, 2) {
        rig.start(node);
        rig.cluster.add_replica(1, &rig.config(node).address).unwrap();
    }
    rig.insert(table, &[(1, 1, 1)]);
    rig.await_ready();
    let group_id = rig.node(0).status().shard_group_id;
    rig.wipe(0);
    rig.start(0);
    rig.await_ready();
    assert_eq!(rig.node(0).status().shard_group_id, group_id);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
}
