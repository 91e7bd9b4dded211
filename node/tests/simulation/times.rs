//! Single entries under wrong clocks and from the release before log time, applied to a shard's state by hand.

use serde::{Deserialize, Serialize};
use tally_cluster::{Action, InsertCommit, Spread, StagedPart, UniqueId, decode, encode};
use tally_node::state::{Command, GroupedInsert, InsertCommand, ShardEntry, ShardState, Time};
use tally_plan::Expr;
use tally_types::DataType;

use crate::catalog::{Catalog, TABLE};

const NOON: u64 = 1_700_000_000_000;
const HOUR_MS: u64 = 3_600_000;
const NEXT_YEAR: u64 = NOON + 9_000 * HOUR_MS;

/// An entry as that release writes and reads it.
#[derive(Serialize, Deserialize)]
struct OldEntry {
    time_ms: u64,
    command: Command,
}

fn follow(catalog: &Catalog) -> Command {
    Command::Follow { shard: 1, after_version: 0, feed: catalog.feed(0) }
}

fn insert(part_ms: u64) -> Command {
    let id = UniqueId(part_ms, 1);
    let commit = InsertCommit { id, token: None, spread: Spread::default() };
    let part = StagedPart {
        id,
        table: TABLE,
        partition_id: "all".into(),
        partition: vec![],
        rows: 1,
        bytes: 1,
        placed_over: None,
        deadlines: Vec::new(),
    };
    let inserts = vec![GroupedInsert { catalog_version: 1, commit }];
    Command::Insert(InsertCommand { tables: vec![TABLE], inserts, parts: vec![part] })
}

fn as_old_release(entry: &ShardEntry) -> ShardEntry {
    let old: OldEntry = decode(&encode(entry).unwrap()).unwrap();
    decode(&encode(&old).unwrap()).unwrap()
}

#[test]
fn a_replica_that_ignores_wall_times_keeps_the_same_parts() {
    let at = |log_ms, wall_ms, command| ShardEntry::at(Time { log_ms, wall_ms }, command);
    let entries = [
        (at(NOON, NOON, follow(&Catalog::new())), true),
        (at(NOON + 1, NEXT_YEAR, insert(NOON)), true),
        (at(NEXT_YEAR, NOON, insert(NOON + 2)), false),
        (at(NEXT_YEAR + 1, NOON + 3, insert(NEXT_YEAR)), true),
    ];

    let (mut new, mut old) = (ShardState::default(), ShardState::default());
    for (entry, succeeds) in entries {
        assert_eq!(old.apply(as_old_release(&entry), &mut Vec::new()).is_ok(), succeeds);
        assert_eq!(new.apply(entry, &mut Vec::new()).is_ok(), succeeds);
    }

    let parts = |state: &ShardState| state.tables[&TABLE].contents.parts.clone();
    let decisive = |state| parts(state).iter().map(|part| (part.name(), part.created_ms)).collect::<Vec<_>>();
    assert_eq!(decisive(&new), decisive(&old));
    assert_eq!(parts(&new)[1].created_wall_ms, Some(NOON + 3), "the log is a year ahead, and users are not told so");
    assert_eq!(new.last_entry_wall_ms(), NOON + 3);
}

#[test]
fn a_guard_lasts_an_hour_whatever_the_wall_clocks_say() {
    for until_ms in [0, NOON + HOUR_MS, NEXT_YEAR] {
        let mut catalog = Catalog::new();
        catalog.act(Action::Guard { checks: vec![Expr::literal(1u64, DataType::UInt64)], until_ms });
        let mut state = ShardState::default();
        state.apply(ShardEntry::at(Time { log_ms: NOON, wall_ms: NOON }, follow(&catalog)), &mut Vec::new()).unwrap();

        let is_guarded = |log_ms, wall_ms| !state.tables[&TABLE].guard(Time { log_ms, wall_ms }).is_empty();
        assert!(is_guarded(NOON + HOUR_MS - 1, NEXT_YEAR + 1));
        assert!(!is_guarded(NOON + HOUR_MS, NOON));
    }
}
