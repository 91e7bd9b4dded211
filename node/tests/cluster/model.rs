//! Inserts, merges, ALTERs, mutations and DETACH/ATTACH at once, while leaders crash, against a model.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tally_cluster::{Action, REPLAN};
use tally_plan::{ColumnDef, Expr, MutationCommand, TableId};
use tally_types::DataType;

use crate::rig::*;

/// Each activity has a day of its own, so the model does not depend on how they interleave.
const INSERTED: u64 = 1;
const MUTATED: u64 = 2;
const DETACHED: u64 = 3;

struct Run {
    rig: Rig,
    table: TableId,
    model: Mutex<Sums>,
}

impl Run {
    /// As a client would: with a token, until it is acknowledged.
    fn insert(&self, rows: &[Row], name: &str) {
        while let Err(error) = self.rig.try_insert(&[self.table], rows, token(name, 0)) {
            assert_eq!(error.code, REPLAN, "{error}");
        }
        let mut model = self.model.lock();
        sums_of(rows).into_iter().for_each(|(key, amount)| *model.entry(key).or_default() += amount);
    }

    fn check_day(&self, day: u64, is_attached: bool) {
        // A shard that dies between its last row and the end of its stream fails the read, as it should.
        let read = (0..5).find_map(|_| self.rig.try_sums(self.table, None).ok()).unwrap();
        let of_day = |sums: &Sums| sums.clone().into_iter().filter(|((own, _), _)| *own == day).collect::<Sums>();
        assert_eq!(of_day(&read), if is_attached { of_day(&self.model.lock()) } else { Sums::new() });
    }

    fn step(&self, activity: usize, n: u64) {
        let (rig, table, name) = (&self.rig, self.table, format!("{activity}/{n}"));
        match activity {
            0 | 1 => self.insert(&[(INSERTED, n % 7, n), (INSERTED, n % 7 + 1, 1)], &name),
            2 => rig.optimize(table),
            3 => {
                let added =
                    ColumnDef { id: 3 + n as usize, name: format!("c{n}"), data_type: DataType::UInt64, default: None };
                rig.alter(table, |schema| drop(schema.columns.splice(3.., [added.clone()])), None).unwrap();
                // Inserts need a moment between two changes of schema.
                self.insert(&[(INSERTED, 0, 1)], &name);
            }
            4 => {
                self.insert(&[(MUTATED, 1, 1), (MUTATED, 2, 1)], &name);
                let scaled = Expr::call(
                    "multiply",
                    vec![column(AMOUNT), Expr::literal(n % 3, DataType::UInt64)],
                    DataType::UInt64,
                );
                rig.mutate(
                    table,
                    MutationCommand::Update { assignments: vec![(AMOUNT, scaled)], predicate: equals(DAY, MUTATED) },
                );
                self.model
                    .lock()
                    .iter_mut()
                    .filter(|((day, _), _)| *day == MUTATED)
                    .for_each(|(_, amount)| *amount *= n % 3);
                self.check_day(MUTATED, true);
            }
            _ => {
                self.insert(&[(DETACHED, 1, n), (DETACHED, 2, n)], &name);
                rig.cluster.act(table, None, Action::Detach(day(DETACHED))).unwrap();
                self.check_day(DETACHED, false);
                while let Err(error) = rig.attach(table, day(DETACHED)) {
                    assert_eq!(error.code, tally_types::Code::ABORTED, "{error}");
                }
                self.check_day(DETACHED, true);
            }
        }
    }
}

#[test]
fn everything_at_once_ends_as_the_model_says_on_every_replica() {
    let rig = Rig::new(2, 3);
    let run = Run { table: rig.create("t"), rig, model: Mutex::default() };
    let (done, steps) = (AtomicBool::new(false), <[AtomicU64; 6]>::default());
    std::thread::scope(|scope| {
        let act = |activity: usize| {
            let (run, done, steps) = (&run, &done, &steps[activity]);
            scope.spawn(move || {
                while !done.load(Relaxed) {
                    run.step(activity, steps.load(Relaxed));
                    steps.fetch_add(1, Relaxed);
                    std::thread::sleep(std::time::Duration::from_millis(if activity == 3 { 400 } else { 50 }));
                }
            })
        };
        let threads: Vec<_> = (0..steps.len()).map(act).collect();
        let await_progress = || {
            let before = steps.each_ref().map(|count| count.load(Relaxed));
            let has_moved = || steps.iter().zip(before).all(|(count, before)| count.load(Relaxed) > before + 1);
            eventually("every activity has moved on", || {
                has_moved() || threads.iter().any(|thread| thread.is_finished())
            });
        };
        let _end = SetOnDrop(&done);
        for shard in [1, 2, 1, 2] {
            await_progress();
            let leader = run.rig.leader(shard);
            run.rig.crash(leader);
            await_progress();
            run.rig.start(leader);
            run.rig.await_ready();
        }
    });
    let rig = &run.rig;
    rig.await_same_parts();
    assert_eq!(rig.sums(run.table), *run.model.lock());
    for shard in [1, 2] {
        rig.stop(rig.leader(shard));
    }
    assert_eq!(rig.sums(run.table), *run.model.lock());
}
