//! Rows expire with nobody asking, and never by one node's clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tally_cluster::{Action, Optimization, Parts, now_ms};
use tally_plan::{TableId, Ttl, TtlAction, TtlRule};
use tally_types::DataType;

use crate::rig::*;

const YEAR_SECONDS: u64 = 365 * 86_400;
const LONG_AGO: u64 = 1_000_000_000;

/// A table whose rows expire at the second that this column holds.
fn create_expiring(rig: &Rig, deadline: usize) -> TableId {
    let table = rig.create("expiring");
    let rule = TtlRule {
        id: "by_column".into(),
        text: String::new(),
        deadline: column(deadline).cast(&DataType::DateTime64(0, None)),
        filter: None,
        action: TtlAction::Delete,
    };
    let ttl = Ttl { rules: vec![rule], only_drop_parts: false, recalculate_only: false, merge_timeout_seconds: 0 };
    rig.alter(table, |schema| schema.ttl = Some(Arc::new(ttl.clone())), None).unwrap();
    table
}

/// One shard, and for each of its nodes the seconds by which its clock is ahead.
fn rig_with_clocks(replicas: usize) -> (Rig, Vec<Arc<AtomicU64>>) {
    let leads: Vec<Arc<AtomicU64>> = (0..replicas).map(|_| Arc::default()).collect();
    let rig = Rig::with(1, replicas, |config| {
        let index = config.topology[0].iter().position(|address| *address == config.address).unwrap();
        let lead = leads[index].clone();
        config.wall_clock = Arc::new(move || now_ms() + 1000 * lead.load(Relaxed));
    });
    (rig, leads)
}

fn optimize_final(rig: &Rig, table: TableId) {
    let how = Optimization { is_final: true, deduplicate_by: None };
    rig.cluster.optimize(&rig.cluster.catalog().unwrap(), &[1], table, Parts::All, how, &ctx()).unwrap();
}

#[test]
fn a_quiet_table_expires_on_every_replica() {
    let rig = Rig::new(1, 3);
    let table = create_expiring(&rig, KEY);
    let now = now_ms() / 1000;

    // One part goes whole. The other loses a row at once, and another after it has been rewritten.
    let lasting = (2, now + YEAR_SECONDS, 8);
    rig.insert(table, &[(1, LONG_AGO, 1), (2, LONG_AGO, 2), (2, now + 4, 4), lasting]);
    eventually("the rows expire", || rig.sums(table) == sums_of(&[lasting]));
    rig.await_same_parts();
}

#[test]
fn a_wholly_expired_part_is_dropped_unread() {
    let rig = Rig::new(1, 1);
    let table = create_expiring(&rig, DAY);
    rig.cluster.act(table, None, Action::AllowTtlMerges(false)).unwrap();
    rig.insert(table, &[(LONG_AGO, 1, 1), (LONG_AGO, 2, 2)]);

    // Reading the part would fail, and there is no other copy.
    let parts = rig.cluster.parts(&rig.cluster.catalog().unwrap(), Some(table), false).unwrap();
    damage(&parts[0].report.path);
    rig.cluster.act(table, None, Action::AllowTtlMerges(true)).unwrap();
    eventually("the part is dropped", || rig.part_names(table).is_empty());
}

#[test]
fn a_clock_that_jumps_ahead_on_the_leader_deletes_nothing_early() {
    let (rig, leads) = rig_with_clocks(3);
    let table = create_expiring(&rig, KEY);
    rig.stop_merges(table);
    let next_year = (1, now_ms() / 1000 + YEAR_SECONDS, 2);
    rig.insert(table, &[(1, LONG_AGO, 1), next_year]);

    leads[rig.leader(1)].store(10 * YEAR_SECONDS, Relaxed);
    eventually("the old row expires", || {
        optimize_final(&rig, table);
        rig.sums(table).len() < 2
    });
    assert_eq!(rig.sums(table), sums_of(&[next_year]));

    // What every clock says is the time.
    for lead in &leads {
        lead.store(10 * YEAR_SECONDS, Relaxed);
    }
    rig.cluster.act(table, None, Action::AllowMerges(true)).unwrap();
    eventually("the other row expires", || rig.sums(table).is_empty());
}

#[test]
fn a_node_alone_ignores_a_jump_of_its_clock() {
    let (rig, leads) = rig_with_clocks(1);
    let table = create_expiring(&rig, KEY);
    rig.stop_merges(table);
    let next_year = (1, now_ms() / 1000 + YEAR_SECONDS, 2);
    rig.insert(table, &[(1, LONG_AGO, 1), next_year]);

    leads[0].store(10 * YEAR_SECONDS, Relaxed);
    optimize_final(&rig, table);
    assert_eq!(rig.sums(table), sums_of(&[next_year]));
}
