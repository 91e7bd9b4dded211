//! One shard over a fake clock, network and disk: the real Raft driver, shard state and majority rule, with parts that
//! are lists of row numbers. A seed replays a run: `SEEDS=17..18 cargo test -p tally-node --test simulation`.

mod checks;
mod replica;
mod world;

use std::ops::Range;

use world::{Sabotage, World};

fn seeds() -> Range<u64> {
    let given = std::env::var("SEEDS").unwrap_or("0..200".into());
    let (first, end) = given.split_once("..").expect("SEEDS is a range, such as 0..10000");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn the_promises_hold_under_every_fault() {
    let mut totals = world::Tally::default();
    for seed in seeds() {
        let tally = World::run(seed, Sabotage::None).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
        tally.into_iter().for_each(|(event, count)| *totals.entry(event).or_default() += count);
    }
    println!("{totals:?}");
    if seeds().count() >= 100 {
        for event in [
            "insert",
            "repeat",
            "read",
            "merge",
            "mutation",
            "detach",
            "attach",
            "fetch",
            "power cut",
            "wipe",
            "resize",
        ] {
            assert!(totals.contains_key(event), "no run had a {event}");
        }
    }
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(World::run(3, Sabotage::None), World::run(3, Sabotage::None));
}

fn caught(sabotage: Sabotage) -> String {
    let broken = |seed| World::run(seed, sabotage).err().inspect(|promise| println!("seed {seed}: {promise}"));
    (0..1000).find_map(broken).expect("the sabotage went unnoticed")
}

#[test]
fn a_log_that_is_not_synced_is_caught() {
    caught(Sabotage::NoLogSync);
}

#[test]
fn a_part_that_is_not_synced_is_caught() {
    assert!(caught(Sabotage::NoPartSync).contains("no disk"));
}

#[test]
fn not_waiting_for_a_majority_is_caught() {
    assert!(caught(Sabotage::NoMajority).contains("no disk"));
}

#[test]
fn not_checking_tokens_is_caught() {
    assert!(caught(Sabotage::NoTokens).contains("twice"));
}
