//! What every host of one run shares: its seed, true time, the network, the catalog and what clients were promised.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::catalog::Catalog;
use crate::network::{Message, Network};
use crate::promises::Promises;

pub const TICK_MS: u64 = 200;
pub const START_MS: u64 = 1_700_000_000_000;

/// A safeguard that the fake disk, network or wiring defeats, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sabotage {
    LogIsNotSynced,
    PartIsNotSynced,
    /// The mark is lost together with the log.
    DiskForgetsMark,
    WatchdogIsIgnored,
    /// Every try of a ReadIndex has the same context.
    ReadContextIsReused,
    /// The founder takes a replica that does not answer for an empty one.
    SilenceMeansEmpty,
    OwnCopyIsEnough,
    CopiesAreNotRecounted,
    LeaversGoAtOnce,
    LogFollowsWallClock,
    InsertsHaveNoTokens,
    GroupsMixPartitions,
}

/// How often each thing happened.
pub type Tally = BTreeMap<&'static str, u64>;

/// The error names the promise that was broken.
pub type Checked<T = ()> = Result<T, String>;

pub struct Env {
    pub random: StdRng,
    pub sabotage: Option<Sabotage>,
    pub tick: u64,
    /// True time, which no host knows.
    pub now_ms: u64,
    /// Leaders merge and attach parts while this is set.
    pub is_busy: bool,
    pub network: Network,
    pub catalog: Catalog,
    pub promises: Promises,
    pub tally: Tally,
    serial: u64,
}

impl Env {
    pub fn new(seed: u64, sabotage: Option<Sabotage>) -> Env {
        Env {
            random: StdRng::seed_from_u64(seed),
            sabotage,
            tick: 0,
            now_ms: START_MS,
            is_busy: false,
            network: Network::default(),
            catalog: Catalog::new(),
            promises: Promises::default(),
            tally: Tally::new(),
            serial: 0,
        }
    }

    pub fn has(&self, sabotage: Sabotage) -> bool {
        self.sabotage == Some(sabotage)
    }

    /// A number that nothing else in the run has. Never zero.
    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    pub fn below(&mut self, end: usize) -> usize {
        self.random.random_range(0..end)
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == 0
    }

    pub fn pick<T>(&mut self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        if items.is_empty() {
            return None;
        }
        Some(items.swap_remove(self.below(items.len())))
    }

    pub fn send(&mut self, from: usize, to: usize, message: Message) {
        if self.has(Sabotage::ReadContextIsReused) {
            self.network.note_read_context(from, &message);
        }
        self.network.send(&mut self.random, self.tick, (from, to), message);
    }
}
