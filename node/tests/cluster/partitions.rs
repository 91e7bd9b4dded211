//! DETACH, ATTACH, FETCH, FREEZE and copies between tables.

use std::path::Path;

use tally_cluster::{Action, Parts};
use tally_plan::{MutationCommand, TableId};
use tally_types::Code;

use crate::rig::*;

const ROWS: [Row; 4] = [(1, 1, 10), (1, 2, 20), (2, 1, 30), (2, 2, 40)];

fn detached(rig: &Rig, table: TableId) -> Vec<String> {
    let found = rig.cluster.detached_parts(&rig.cluster.catalog().unwrap(), Some(table)).unwrap();
    found.into_iter().map(|part| part.report.name).collect()
}

#[test]
fn a_partition_attaches_once_though_a_replica_was_down() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    rig.insert(table, &ROWS);
    rig.cluster.act(table, None, Action::Detach(day(1))).unwrap();
    assert_eq!(rig.sums(table), sums_of(&ROWS[2..]));
    assert_eq!(detached(&rig, table), ["1_1_1_0"; 3]);
    rig.stop(2);
    let attached = std::thread::scope(|scope| {
        [(); 2].map(|()| scope.spawn(|| rig.attach(table, day(1)).unwrap())).map(|thread| thread.join().unwrap())
    });
    assert_eq!(attached.concat(), ["1_1_1_0"]);
    rig.start(2);
    rig.await_ready();
    assert!(rig.attach(table, day(1)).unwrap().is_empty());
    assert!(detached(&rig, table).is_empty());
    assert_eq!(rig.sums(table), sums_of(&ROWS));
}

#[test]
fn a_detached_part_keeps_its_unwritten_mutation_and_survives_a_rename() {
    let rig = Rig::new(1, 1);
    let table = rig.create("t");
    rig.insert(table, &ROWS);
    let commands = vec![MutationCommand::Delete { predicate: equals(KEY, 1) }];
    let actions = [Action::Mutate { commands, scope: Parts::All, text: String::new() }, Action::Detach(day(1))];
    let changes = actions.map(|action| tally_cluster::Change::Act { table, shard: None, action });
    rig.cluster.update_catalog(|_| Ok(changes.to_vec())).unwrap();
    rig.alter(table, |schema| schema.columns[AMOUNT].name = "total".into(), None).unwrap();
    rig.attach(table, day(1)).unwrap();
    assert_eq!(rig.sums(table), sums_of(&[ROWS[1], ROWS[3]]));
}

#[test]
fn a_part_copied_by_hand_to_one_replica_attaches_on_all_if_it_is_sound_and_fits() {
    let rig = Rig::new(1, 3);
    let (source, table, other) = (rig.create("source"), rig.create("t"), rig.create("other"));
    rig.alter(other, |schema| schema.columns[AMOUNT].name = "total".into(), None).unwrap();
    rig.insert(source, &ROWS[..2]);
    rig.await_same_parts();
    let part = rig.cluster.parts(&rig.cluster.catalog().unwrap(), Some(source), false).unwrap().remove(0).report.path;
    let follower = rig.data_dir((rig.leader(1) + 1) % 3);
    let copy = |table: TableId, name: &str| {
        let dir = follower.join(format!("detached/{table}/{name}"));
        copy_dir(Path::new(&part), &dir);
        dir
    };
    damage(copy(table, "bad"));
    copy(table, "good");
    copy(other, "good");
    assert_eq!(rig.attach(table, day(1)).unwrap_err().code, Code::INCORRECT_DATA);
    assert!(rig.attach(other, day(1)).unwrap_err().message.contains("amount"));
    assert!(rig.attach(table, Parts::Named("../../parts".into())).unwrap().is_empty());
    assert!(rig.sums(table).is_empty());
    assert_eq!(rig.attach(table, Parts::Named("good".into())).unwrap(), ["good"]);
    rig.await_same_parts();
    assert_eq!(rig.sums(table), sums_of(&ROWS[..2]));
    let catalog = rig.cluster.catalog().unwrap();
    assert_eq!(rig.cluster.drop_detached(&catalog, &[1], table, Parts::All).unwrap(), ["bad"]);
    assert!(detached(&rig, table).is_empty());
}

#[test]
fn a_partition_is_added_or_replaced_from_another_table() {
    let rig = Rig::new(2, 1);
    let (source, table) = (rig.create("source"), rig.create("t"));
    rig.insert(source, &ROWS);
    rig.insert(table, &[(1, 7, 1), (2, 8, 1)]);
    let catalog = rig.cluster.catalog().unwrap();
    rig.cluster.copy_partition(&catalog, &[1, 2], source, table, day(1), true).unwrap();
    rig.cluster.copy_partition(&catalog, &[1, 2], source, table, day(2), false).unwrap();
    assert_eq!(rig.sums(table), sums_of(&[&ROWS[..], &[(2, 8, 1)]].concat()));
    assert_eq!(rig.sums(source), sums_of(&ROWS));
}

#[test]
fn fetching_twice_from_another_cluster_attaches_once() {
    let (there, here) = (Rig::new(1, 1), Rig::new(1, 3));
    let (source, table) = (there.create("t"), here.create("t"));
    there.stop_merges(source);
    ROWS.iter().for_each(|row| there.insert(source, &[*row]));
    let fetch = |scope| here.cluster.fetch_partition((table, 1), &there.cluster, (source, 1), scope, &ctx());
    fetch(day(1)).unwrap();
    there.optimize(source);
    fetch(day(1)).unwrap();
    assert_eq!(fetch(day(9)).unwrap_err().code, Code::PARTITION_DOESNT_EXIST);
    assert_eq!(detached(&here, table), ["1_1_2_1"; 3]);
    here.attach(table, day(1)).unwrap();
    assert_eq!(here.sums(table), sums_of(&ROWS[..2]));
}

#[test]
fn a_backup_of_two_shards_is_read_whole_on_a_cluster_of_one() {
    let (old, new) = (Rig::new(2, 1), Rig::new(1, 1));
    let table = old.create("t");
    old.insert(table, &ROWS);
    old.mutate(table, MutationCommand::Delete { predicate: equals(AMOUNT, 10) });
    let freeze = |name| old.cluster.freeze(&old.cluster.catalog().unwrap(), &[1, 2], table, Parts::All, name);
    freeze("monday").unwrap();
    assert_eq!(freeze("monday").unwrap_err().code, Code::DIRECTORY_ALREADY_EXISTS);
    assert_eq!(freeze("../escape").unwrap_err().code, Code::BAD_ARGUMENTS);
    old.cluster.act(table, None, Action::Drop(Parts::All)).unwrap();

    let catalog = new.cluster.catalog().unwrap();
    copy_dir(&old.data_dir(0).join("shadow"), &new.data_dir(0).join("shadow"));
    assert!(new.cluster.find_backup(&catalog, "monday").unwrap_err().message.contains("lacks shard 2"));
    copy_dir(&old.data_dir(1).join("shadow"), &new.data_dir(0).join("shadow"));
    let backup = new.cluster.find_backup(&catalog, "monday").unwrap().remove(0);
    assert_eq!(backup.frozen.table.definition, "CREATE TABLE t");
    let blocks = backup.shards.iter().flat_map(|shard| new.cluster.read_backup("monday", shard, &ctx()));
    assert_eq!(sums_of(&blocks.flat_map(|block| rows_of(&block.unwrap())).collect::<Vec<_>>()), sums_of(&ROWS[1..]));
}
