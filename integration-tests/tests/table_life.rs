//! Inserts, merges, ALTERs, mutations and DETACH/ATTACH at once, against a model, with a leader killed during each.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tally_testkit::{Activity, Deployment, Http, PATIENCE, Signal};

/// Each activity has a day of its own, so the model does not depend on how they interleave.
const INSERTED: u64 = 1;
const MUTATED: u64 = 2;
const DETACHED: u64 = 3;
const KEYS: u64 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Insert,
    Merge,
    Alter,
    Mutation,
    Detach,
    Attach,
}

struct Run {
    http: Http,
    /// The amount of each day and key.
    model: Mutex<BTreeMap<(u64, u64), u64>>,
    /// When each statement under way began.
    running: Mutex<BTreeMap<Kind, Instant>>,
}

impl Run {
    fn during(&self, kind: Kind, statement: impl FnOnce() -> String) {
        self.running.lock().unwrap().insert(kind, Instant::now());
        statement();
        self.running.lock().unwrap().remove(&kind);
    }

    /// These are sent once: the coordinator must see them through a change of leader.
    fn execute(&self, kind: Kind, sql: &str) {
        self.during(kind, || self.http.query(sql));
    }

    fn insert(&self, day: u64, step: u64) -> String {
        let rows: Vec<_> = (0..KEYS).map(|key| format!("({day}, {key}, {})", step + key + 1)).collect();
        let writer = self.http.with("insert_deduplication_token", format!("{day}/{step}"));
        let answer = writer.insist(&format!("INSERT INTO t (day, key, amount) VALUES {}", rows.join(", ")));
        (0..KEYS).for_each(|key| *self.model.lock().unwrap().entry((day, key)).or_default() += step + key + 1);
        answer
    }

    fn read(&self, day: u64) -> String {
        self.http.insist(&format!("SELECT key, sum(amount) FROM t WHERE day = {day} GROUP BY key ORDER BY key"))
    }

    #[track_caller]
    fn check(&self, day: u64) {
        let line = |((_, key), amount): (&(u64, u64), &u64)| format!("{key}\t{amount}\n");
        let expected: String = self.model.lock().unwrap().range((day, 0)..(day + 1, 0)).map(line).collect();
        assert_eq!(self.read(day), expected, "day {day}");
    }

    fn inserts(&self, step: u64) {
        self.during(Kind::Insert, || self.insert(INSERTED, step));
        self.check(INSERTED);
    }

    fn merges(&self, _: u64) {
        self.execute(Kind::Merge, "OPTIMIZE TABLE t FINAL");
    }

    fn alters(&self, step: u64) {
        let (command, column) = [
            ("ADD COLUMN extra UInt8 DEFAULT key + 1", "extra"),
            ("MODIFY COLUMN extra UInt32", "extra"),
            ("RENAME COLUMN extra TO more", "more"),
            ("DROP COLUMN more", "key + 1"),
        ][step as usize % 4];
        self.execute(Kind::Alter, &format!("ALTER TABLE t {command}"));
        assert_eq!(self.http.insist(&format!("SELECT countIf({column} != key + 1) FROM t")), "0\n", "{command}");
    }

    /// Lost or done twice, either would show in the sums.
    fn mutations(&self, step: u64) {
        self.insert(MUTATED, step);
        let (doubled, deleted) = (step % KEYS, (step + 1) % KEYS);
        let sql = format!(
            "ALTER TABLE t UPDATE amount = amount * 2 WHERE day = {MUTATED} AND key = {doubled},
             DELETE WHERE day = {MUTATED} AND key = {deleted} SETTINGS mutations_sync = {}",
            step % 2
        );
        self.execute(Kind::Mutation, &sql);
        self.model.lock().unwrap().entry((MUTATED, doubled)).and_modify(|amount| *amount *= 2);
        self.model.lock().unwrap().remove(&(MUTATED, deleted));
        self.check(MUTATED);
    }

    fn moves(&self, step: u64) {
        self.insert(DETACHED, step);
        self.execute(Kind::Detach, &format!("ALTER TABLE t DETACH PARTITION {DETACHED}"));
        assert_eq!(self.read(DETACHED), "");
        self.execute(Kind::Attach, &format!("ALTER TABLE t ATTACH PARTITION {DETACHED}"));
        self.check(DETACHED);
    }

    /// Signals while a statement of this kind is under way, and has been for long enough to reach the shards.
    fn kill_during(&self, kind: Kind, cluster: &Deployment, node: usize) {
        let started = Instant::now();
        loop {
            // On a fast machine no statement may last so long, so less will do as time goes by.
            let least = Duration::from_millis(10).saturating_sub(started.elapsed() / 200);
            let running = self.running.lock().unwrap();
            if running.get(&kind).is_some_and(|began| began.elapsed() >= least) {
                return cluster.end(node, Signal::KILL);
            }
            drop(running);
            assert!(started.elapsed() < PATIENCE, "no {kind:?} began");
            std::thread::sleep(Duration::from_micros(500));
        }
    }
}

#[test]
fn everything_at_once_ends_as_the_model_says_on_every_replica() {
    let mut cluster = crate::cluster(2, 3);
    cluster.http.query(
        "CREATE TABLE t (day UInt8, key UInt8, amount UInt64) ENGINE = SummingMergeTree(amount) PARTITION BY day ORDER BY key",
    );
    let run = Arc::new(Run { http: cluster.http.clone(), model: Mutex::default(), running: Mutex::default() });
    let start = |step: fn(&Run, u64)| {
        let run = run.clone();
        Activity::start(move |number| step(&run, number))
    };
    let activities = Vec::from([Run::inserts, Run::merges, Run::alters, Run::mutations, Run::moves].map(start));
    let kinds = [Kind::Insert, Kind::Merge, Kind::Alter, Kind::Mutation, Kind::Detach, Kind::Attach];
    for (kind, shard) in kinds.into_iter().zip([1, 2].into_iter().cycle()) {
        cluster.wait_healthy();
        let leader = cluster.leader(shard);
        run.kill_during(kind, &cluster, leader);
        Activity::await_progress(&activities);
        cluster.restart(leader);
    }
    Activity::finish(activities);

    cluster.wait_healthy();
    cluster.http.wait_for_answer("SELECT count() FROM system.mutations WHERE NOT is_done", "0\n");
    cluster.http.wait_for_answer("SELECT count() FROM system.detached_parts", "0\n");
    cluster.wait_for_equal_parts();
    [INSERTED, MUTATED, DETACHED].into_iter().for_each(|day| run.check(day));
}

#[test]
fn a_view_goes_on_refreshing_after_a_restart_and_appends_whole_results() {
    let mut server = crate::server();
    server.http.query("CREATE TABLE ticks (n UInt64) ENGINE = MergeTree ORDER BY n");
    server.http.query(
        "CREATE MATERIALIZED VIEW ticker REFRESH EVERY 1 SECOND APPEND TO ticks AS SELECT number AS n FROM numbers(10)",
    );
    server.http.wait_for_answer("SELECT count() >= 20 FROM ticks", "1\n");

    // This may cut a refresh short, which the next one must finish.
    server.http.query("SYSTEM STOP VIEW ticker");
    server.kill_all();
    server.start_again();
    assert_eq!(server.http.query("SELECT status FROM system.view_refreshes"), "Disabled\n");

    let before = server.http.query("SELECT count() FROM ticks");
    server.http.query("SYSTEM START VIEW ticker");
    server.http.wait_for_answer(&format!("SELECT count() > {} FROM ticks", before.trim()), "1\n");
    assert_eq!(server.http.query("SELECT count() % 10 FROM ticks"), "0\n");
}
