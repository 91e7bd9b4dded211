//! Logs and snapshots keep the names that earlier releases wrote, whatever the code calls them.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tally_node::state::{Command, ShardState};

/// Reads a stored value and writes it again.
fn rewritten<T: Serialize + DeserializeOwned>(stored: &Value) -> Value {
    let read: T = serde_json::from_value(stored.clone()).unwrap();
    serde_json::to_value(read).unwrap()
}

#[test]
fn commands_keep_their_stored_names() {
    let attach = json!({
        "id": [1, 2], "table": 3, "changed_at": 4, "parts": [], "replace": null, "taken": ["a"], "last_chore": 5,
    });
    let commands = [
        json!({ "Insert": { "tables": [3], "joiners": [], "parts": [] } }),
        json!({ "Attach": attach }),
        json!({ "Chore": { "table": 3, "task": { "Remove": ["a"] } } }),
        json!({ "RetireChores": 5 }),
    ];
    for stored in commands {
        assert_eq!(rewritten::<Command>(&stored), stored);
    }
}

/// A snapshot's fields have defaults, so a name that was lost would silently empty one.
#[test]
fn a_snapshot_keeps_its_changes_to_detached() {
    let stored = json!({ "chores": [{ "number": 5, "table": 3, "task": "RemoveAll" }], "last_chore": 5 });

    let written = rewritten::<ShardState>(&stored);
    assert_eq!(written["chores"], stored["chores"]);
    assert_eq!(written["last_chore"], stored["last_chore"]);
}
