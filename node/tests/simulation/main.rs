//! One shard over a fake clock, network and disk, with parts that are lists of row numbers. Every decision is the
//! product's: Raft, the shard's state, and the rules for founding, majorities, time and sick disks.
//!
//! A seed replays a run: `SEEDS=17..18 cargo test --workspace --test simulation promises`.

mod catalog;
mod checks;
mod clients;
mod disk;
mod env;
mod faults;
mod host;
mod network;
mod node;
mod promises;
mod rows;
mod times;
mod world;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use env::{Sabotage, Tally};
use parking_lot::Mutex;
use world::World;

/// What fifty runs must have met, or the simulation has gone tame.
const EVENTS: [&str; 26] = [
    "insert",
    "repeat",
    "grouped insert",
    "read",
    "merge",
    "mutation",
    "detach",
    "attach",
    "drop partition",
    "fetch",
    "founding",
    "power cut",
    "torn write",
    "stalled disk",
    "full disk",
    "wiped disk",
    "lost tail",
    "lost log",
    "rejoin with a damaged log",
    "damaged part",
    "pause",
    "clock jump",
    "expired part",
    "change of members",
    "copies made again",
    "failover",
];

fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or("0..50".into());
    let (first, end) = given.split_once("..").expect("SEEDS is a range, such as 0..10000");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Shares the seeds out over the cores.
fn for_each_seed(seeds: Range<u64>, run: impl Fn(u64) + Sync) {
    let next = AtomicU64::new(seeds.start);
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                loop {
                    let seed = next.fetch_add(1, Relaxed);
                    if seed >= seeds.end {
                        break;
                    }
                    run(seed);
                }
            });
        }
    });
}

#[test]
fn the_promises_hold_under_every_fault() {
    let totals = Mutex::new(Tally::new());
    let failed_seeds = Mutex::new(Vec::new());
    for_each_seed(seeds(), |seed| match World::run(seed, None) {
        Ok(tally) => {
            for (event, count) in tally {
                *totals.lock().entry(event).or_default() += count;
            }
        }
        Err(broken) => {
            println!("seed {seed}: {broken}");
            failed_seeds.lock().push(seed);
        }
    });

    let totals = totals.into_inner();
    println!("{totals:?}");
    assert_eq!(failed_seeds.into_inner(), [0; 0], "these seeds broke a promise");
    if seeds().count() >= 50 {
        for event in EVENTS {
            assert!(totals.contains_key(event), "no run had a {event}");
        }
    }
}

#[test]
fn a_seed_replays_its_run() {
    for seed in 0..3 {
        assert_eq!(World::run(seed, None), World::run(seed, None));
    }
}

/// Passes at the first seed that is sound without the sabotage, and with it breaks one of these promises.
fn assert_caught(sabotage: Sabotage, promises: &[&str]) {
    for seed in 0..2000 {
        let Err(broken) = World::run(seed, Some(sabotage)) else { continue };
        let broken = broken.lines().next().unwrap_or_default();
        println!("{sabotage:?}, seed {seed}: {broken}");
        if promises.iter().any(|promise| broken.contains(promise)) && World::run(seed, None).is_ok() {
            return;
        }
    }
    panic!("{sabotage:?} went unnoticed");
}

#[test]
fn a_log_that_is_not_synced_is_caught() {
    assert_caught(Sabotage::LogIsNotSynced, &["panicked", "lost"]);
}

#[test]
fn a_part_that_is_not_synced_is_caught() {
    assert_caught(Sabotage::PartIsNotSynced, &["voter's disk"]);
}

#[test]
fn a_disk_that_forgets_its_mark_is_caught() {
    assert_caught(Sabotage::DiskForgetsMark, &["panicked", "lost"]);
}

#[test]
fn ignoring_the_watchdog_is_caught() {
    assert_caught(Sabotage::WatchdogIsIgnored, &["sick: StalledDisk"]);
    assert_caught(Sabotage::WatchdogIsIgnored, &["sick: FullDisk"]);
}

#[test]
fn reusing_the_context_of_a_read_is_caught() {
    assert_caught(Sabotage::ReadContextIsReused, &["stale"]);
}

#[test]
fn founding_while_a_replica_is_silent_is_caught() {
    assert_caught(Sabotage::SilenceMeansEmpty, &["two groups"]);
}

#[test]
fn not_waiting_for_a_majority_is_caught() {
    assert_caught(Sabotage::OwnCopyIsEnough, &["voter's disk"]);
}

#[test]
fn trusting_copies_made_under_other_members_is_caught() {
    assert_caught(Sabotage::CopiesAreNotRecounted, &["voter's disk"]);
}

#[test]
fn removing_a_voter_before_the_others_hold_its_parts_is_caught() {
    assert_caught(Sabotage::LeaversGoAtOnce, &["voter's disk"]);
}

#[test]
fn a_log_that_follows_the_wall_clock_is_caught() {
    assert_caught(Sabotage::LogFollowsWallClock, &["orphan"]);
}

#[test]
fn not_checking_tokens_is_caught() {
    assert_caught(Sabotage::InsertsHaveNoTokens, &["twice"]);
}

#[test]
fn grouping_tokens_of_different_partitions_is_caught() {
    assert_caught(Sabotage::GroupsMixPartitions, &["after its partition was dropped"]);
}
