//! A part stays on a majority while the members change.

use tally_cluster::{
    Change, Frame, InsertCommit, InsertHeader, NodeApi, Request, ShardRequest, Spread, StreamRequest, UniqueId,
    frames_of, next_frame,
};

use crate::rig::*;

#[test]
fn a_commit_copies_its_part_again_when_a_holder_was_replaced() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    let builder = rig.leader(1);
    let (replaced, absent) = ((builder + 1) % 3, (builder + 2) % 3);
    let catalog_version = rig.cluster.catalog().unwrap().version;
    let header = InsertHeader { catalog_version, tables: vec![table], placed_over: None, optimize_on_insert: true };

    rig.crash(absent);
    let rows = frames_of(vec![Frame::Block(table, block(&rig.schema(table), [(1, 1, 1)]))]);
    let staged = rig.runtime.block_on(async {
        let request = StreamRequest::Stage { shard: 1, header: header.clone() };
        next_frame(&mut rig.node(builder).stream(request, rows).await?).await
    });
    let Some(Frame::Staged(parts)) = staged.unwrap() else { panic!("no part was staged") };
    let folder = parts[0].id.to_string();
    let copies = || (0..3).filter(|&node| rig.stored(node).contains(&folder)).count();

    rig.start(absent);
    rig.await_ready();
    rig.wipe(replaced);
    rig.start(replaced);
    rig.await_ready();
    assert_eq!(copies(), 1);

    let commit = InsertCommit { id: UniqueId::generate(), token: None, spread: Spread::default() };
    let request = Request::Shard { shard: 1, catalog_version, request: ShardRequest::Commit { header, commit, parts } };
    eventually("the insert commits", || rig.runtime.block_on(rig.node(rig.leader(1)).call(request.clone())).is_ok());
    assert!(copies() >= 2);
    rig.wipe(builder);
    assert_eq!(rig.sums(table), sums_of(&[(1, 1, 1)]));
}

#[test]
fn a_replica_is_removed_only_once_the_others_hold_its_parts() {
    let rig = Rig::new(1, 3);
    let table = rig.create("t");
    let (leaver, full) = (1, 2);
    let restart_with_reserve = |bytes| {
        rig.stop(full);
        rig.configs.lock()[full].min_free_disk_bytes = bytes;
        rig.start(full);
    };
    restart_with_reserve(u64::MAX / 2);
    rig.insert(table, &[(1, 1, 1)]);

    // The catalog is changed directly, as if the removal had been checked just before the insert.
    let address = rig.config(leaver).address;
    let changed = rig.cluster.update_catalog(|catalog| {
        let mut topology = catalog.topology.clone();
        topology.shards[0].retain(|listed| *listed != address);
        Ok(vec![Change::SetTopology(topology)])
    });
    let version = changed.unwrap().version;
    let is_member = || rig.node(0).status().members.contains(&address);
    eventually("the shard knows of the removal", || rig.node(full).status().catalog_version >= version);
    eventually("the full replica is overdue", || rig.node(full).status().missing_parts > 0);
    assert!(is_member());

    restart_with_reserve(0);
    eventually("the replica is removed", || !is_member());
    assert_eq!(rig.stored(full).len(), 1);
}
