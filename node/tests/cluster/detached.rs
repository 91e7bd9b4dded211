//! No change to `detached` waits for ever, and so none blocks those after it.

use tally_cluster::{Action, Parts};
use tally_plan::TableId;

use crate::rig::*;

fn detached(rig: &Rig, table: TableId) -> Vec<String> {
    let found = rig.cluster.detached_parts(&rig.cluster.catalog().unwrap(), Some(table)).unwrap();
    found.into_iter().map(|part| part.report.name).collect()
}

/// Day 1 is lost on the given replicas, which are left stopped, and day 2 is sound.
fn lose_a_part(rig: &Rig, nodes: &[usize]) -> TableId {
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1), (2, 1, 2)]);
    rig.await_same_parts();
    let parts = rig.cluster.parts(&rig.cluster.catalog().unwrap(), Some(table), true).unwrap();

    for node in 0..3 {
        rig.crash(node);
    }
    for part in parts.iter().filter(|part| part.report.partition_id == "1") {
        if nodes.contains(&(part.replica as usize - 1)) {
            std::fs::remove_dir_all(&part.report.path).unwrap();
        }
    }
    table
}

#[test]
fn a_part_that_every_replica_has_lost_can_be_detached() {
    let rig = Rig::new(1, 3);
    let table = lose_a_part(&rig, &[0, 1, 2]);
    for node in 0..3 {
        rig.start(node);
    }

    rig.cluster.act(table, None, Action::Detach(Parts::All)).unwrap();
    rig.await_ready();
    assert_eq!(detached(&rig, table), ["2_2_2_0"; 3]);
    assert_eq!(rig.attach(table, Parts::All).unwrap(), ["2_2_2_0"]);
    assert_eq!(rig.sums(table), sums_of(&[(2, 1, 2)]));
}

#[test]
fn the_last_copy_of_a_detached_part_comes_back_with_its_replica() {
    let rig = Rig::new(1, 3);
    let table = lose_a_part(&rig, &[0, 1]);
    rig.start(0);
    rig.start(1);

    rig.cluster.act(table, None, Action::Detach(Parts::All)).unwrap();
    rig.await_ready();
    assert_eq!(rig.attach(table, Parts::All).unwrap(), ["2_2_2_0"]);

    rig.start(2);
    rig.await_ready();
    assert_eq!(rig.attach(table, Parts::All).unwrap(), ["1_1_1_0"]);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1), (2, 1, 2)]));
}

#[test]
fn files_that_a_user_left_where_folders_belong_block_nothing() {
    let rig = Rig::new(1, 2);
    let table = rig.create("t");
    rig.insert(table, &[(1, 1, 1)]);
    let folder = rig.data_dir(1).join("detached").join(table.to_string());
    std::fs::write(&folder, "in the place of the table's folder").unwrap();
    rig.cluster.act(table, None, Action::Detach(Parts::All)).unwrap();
    assert_eq!(detached(&rig, table), ["1_1_1_0"; 2]);

    std::fs::remove_dir_all(folder.join("1_1_1_0")).unwrap();
    std::fs::write(folder.join("1_1_1_0"), "in the place of a part").unwrap();
    assert_eq!(rig.attach(table, Parts::All).unwrap(), ["1_1_1_0"]);
    assert!(detached(&rig, table).is_empty());
    assert_eq!(rig.node(1).status().detached_changes_done, 2);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
}
