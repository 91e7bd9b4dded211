//! Notices a disk that hangs or fills, and makes the node give way until it is better.
//!
//! A node whose disk hangs still answers pings, and may even go on leading. So it must find out for itself, from
//! three signs: a Raft thread that does not finish its round, a write or sync of a part that does not end, and a test
//! write each second. [`DiskHealth`] decides what follows. Nothing here that judges or reports touches the disk.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::join_all;
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tally_cluster::{Frame, Frames, Group as GroupName, Pulse, Request};
use tally_exec::Counts;
use tally_types::{Code, Error, Result, error};
use tokio::sync::watch;

use crate::config::NodeConfig;
use crate::disk::folder::Folder;
use crate::raft::groups::Groups;
use crate::raft::shard::Shard;
use crate::resources::Resources;
use crate::state::{DEAD_AFTER_MS, DiskHealth, DiskState};
use crate::workers::Workers;

const TEST_INTERVAL: Duration = Duration::from_secs(1);
const PULSE_TIMEOUT: Duration = Duration::from_secs(1);
/// A Raft round that takes this long lets callers look for a replica that answers sooner.
const SLOW_ROUND: Duration = Duration::from_millis(500);
/// A stream that has made progress within this time is left alone, whatever else is stuck.
const LONGEST_IDLING: Duration = Duration::from_secs(1);

/// Judges the disk, and refuses requests while it is stalled.
pub(crate) struct Watchdog {
    config: Arc<NodeConfig>,
    folder: Arc<Folder>,
    workers: Arc<Workers>,
    shard: Arc<Shard>,
    groups: Arc<Groups>,

    health: Mutex<DiskHealth>,
    /// The disk's state while the node refuses requests, and otherwise `Sound`.
    refusing: watch::Sender<DiskState>,
    /// Counted only while this node is short of space.
    others_with_room: AtomicUsize,
}

impl Watchdog {
    pub fn new(resources: &Resources, shard: &Arc<Shard>, groups: &Arc<Groups>) -> Arc<Self> {
        Arc::new(Watchdog {
            config: resources.config.clone(),
            folder: resources.folder.clone(),
            workers: resources.workers.clone(),
            shard: shard.clone(),
            groups: groups.clone(),
            health: Mutex::default(),
            refusing: watch::Sender::default(),
            others_with_room: AtomicUsize::new(0),
        })
    }

    pub fn health(&self) -> DiskHealth {
        self.health.lock().clone()
    }

    pub fn is_refusing(&self) -> bool {
        *self.refusing.borrow() != DiskState::Sound
    }

    /// Returns once the node refuses requests with a disk that is at least this bad.
    async fn reaches(&self, state: DiskState) {
        // The sender is this one's own, so it outlives the wait.
        let _ = self.refusing.subscribe().wait_for(|refusing| *refusing >= state).await;
    }

    /// Apart from the loop that judges the disk, because this hangs when the disk does.
    pub async fn test_disk(self: Arc<Self>) {
        loop {
            self.review_space().await;
            tokio::time::sleep(TEST_INTERVAL).await;
        }
    }

    fn voters(&self) -> usize {
        self.shard.group.status().members.iter().filter(|member| member.is_voter).count()
    }

    pub fn judge_disk(&self, elapsed: Duration) {
        let monitor = &self.folder.monitor;
        let delay = self.groups.all().map(|group| group.busy_for()).fold(monitor.delay(), Duration::max);
        let mut late_ms = delay.as_millis() as u64;
        // A restart makes no room, and would only cost a node alone the reads that it still serves.
        if monitor.waiting_logs.load(Relaxed) > 0 {
            late_ms = late_ms.min(DEAD_AFTER_MS - 1);
        }

        let (before, health) = {
            let mut health = self.health.lock();
            let before = health.state();
            health.observe_delay(elapsed.as_millis() as u64, late_ms);
            (before, health.clone())
        };
        match health.state() {
            state if state == before => {}
            DiskState::Sound => tracing::info!("the disk works again"),
            state => tracing::error!(?state, late_ms, "the disk does not finish its writes"),
        }
        metrics::gauge!("tallyhouse_disk_stalled").set(f64::from(health.state() != DiskState::Sound));

        let voters = self.voters();
        let refusing = if health.refuses(voters) { health.state() } else { DiskState::Sound };
        self.refusing.send_if_modified(|known| std::mem::replace(known, refusing) != refusing);

        let may_lead = health.may_lead(voters, self.others_with_room.load(Relaxed));
        for group in self.groups.all() {
            group.set_may_lead(may_lead);
        }
    }

    /// Tests the disk, and if it is short asks who has room. True if new parts should be left to the others.
    async fn review_space(self: &Arc<Self>) -> bool {
        let least_bytes = self.config.least_free_bytes();
        let tested = self.workers.run_on(self, move |this| {
            let folder = &this.folder;
            let free_bytes = folder.measure_space()?;
            // Data that is thrown away at exit is worth neither a sync each second nor a reserve.
            if folder.syncs {
                folder.monitor.test_write(&folder.tmp());
                folder.monitor.fill_reserve(&folder.tmp(), least_bytes);
            }
            Ok(if folder.monitor.is_full() { 0 } else { free_bytes })
        });
        if let Ok(free_bytes) = tested.await {
            self.health.lock().observe_space(free_bytes, least_bytes);
        }

        let health = self.health();
        let others_with_room = if health.is_short() { self.count_others_with_room().await } else { 0 };
        self.others_with_room.store(others_with_room, Relaxed);
        health.defers_for_space(self.voters(), others_with_room)
    }

    async fn count_others_with_room(&self) -> usize {
        let members = self.shard.group.status().members;
        let mut questions = Vec::new();
        for member in members.iter().filter(|member| member.is_voter && member.address != self.config.address) {
            let question = self.shard.router.ask::<Pulse>(&member.address, Request::Pulse);
            questions.push(tokio::time::timeout(PULSE_TIMEOUT, question));
        }
        let pulses = join_all(questions).await.into_iter().flatten().flatten();
        pulses.filter(|pulse| pulse.has_room).count()
    }

    /// Turns a lack of space that is this node's alone into an error that sends the request to another replica.
    pub async fn refer_if_short<T>(self: &Arc<Self>, outcome: Result<T>) -> Result<T> {
        let error = match outcome {
            Err(error) if error.code == Code::NOT_ENOUGH_SPACE => error,
            outcome => return outcome,
        };
        if self.voters() > 1 && self.review_space().await {
            return Err(Error::new(Code::NOT_A_LEADER, error.message));
        }
        Err(error)
    }

    pub fn pulse(&self) -> Pulse {
        let health = self.health();
        let is_stalled = health.state() != DiskState::Sound;
        let is_slow = is_stalled || self.groups.all().any(|group| group.busy_for() >= SLOW_ROUND);

        // A stuck Raft thread cannot know that it has been deposed.
        let names = [GroupName::Shard(self.config.shard), GroupName::Catalog];
        let led = self.groups.all().zip(names).filter(|(group, _)| group.is_leader() && !is_slow);
        Pulse {
            leads: led.map(|(_, name)| name).collect(),
            is_slow,
            is_stalled,
            is_dead: health.state() == DiskState::Dead,
            has_room: health.has_room(),
        }
    }

    /// False once the disk has hung for so long that the process should be restarted.
    pub fn is_alive(&self) -> bool {
        self.health().state() != DiskState::Dead
    }

    /// What is wrong with the disk, if it keeps the node from being ready.
    pub fn disk_problem(&self) -> Option<&'static str> {
        let monitor = &self.folder.monitor;
        match self.health().state() {
            DiskState::Sound => None,
            _ if monitor.waiting_logs.load(Relaxed) > 0 => Some("the disk has no room for the log"),
            _ => Some("the disk does not finish its writes"),
        }
    }

    fn refusal(&self) -> Error {
        let problem = self.disk_problem().unwrap_or("the disk was stalled");
        error!(NOT_A_LEADER, "{} refuses requests: {problem}", self.config.address)
    }

    /// Serves a request, unless the disk is stalled or stalls before it is done. It must be safe to repeat elsewhere.
    pub async fn unless_stalled<T>(&self, serve: impl Future<Output = Result<T>>) -> Result<T> {
        tokio::select! {
            biased;
            () = self.reaches(DiskState::Stalled) => Err(self.refusal()),
            outcome = serve => outcome,
        }
    }

    /// Ends a stream with an error if it stands still while the disk is at least as bad as `limit`.
    pub fn watch_stream(self: Arc<Self>, frames: Frames, limit: DiskState) -> Frames {
        let watched = WatchedStream { watchdog: self, frames, limit, idle_since: None };
        Box::pin(stream::try_unfold(watched, |mut watched| async move {
            Ok(watched.next().await?.map(|frame| (frame, watched)))
        }))
    }
}

struct WatchedStream {
    watchdog: Arc<Watchdog>,
    frames: Frames,
    limit: DiskState,
    idle_since: Option<Instant>,
}

impl WatchedStream {
    async fn next(&mut self) -> Result<Option<Frame>> {
        let idle_until = *self.idle_since.get_or_insert_with(Instant::now) + LONGEST_IDLING;
        let watchdog = &self.watchdog;
        let limit = self.limit;
        let stuck = async move {
            watchdog.reaches(limit).await;
            tokio::time::sleep_until(idle_until.into()).await;
        };
        let frame = tokio::select! {
            biased;
            frame = self.frames.next() => frame.transpose()?,
            () = stuck => return Err(self.watchdog.refusal()),
        };

        // A query that has given rows cannot start again elsewhere, so it is worth waiting longer for.
        if matches!(frame, Some(Frame::Block(..))) {
            self.limit = DiskState::Hung;
        }
        if !matches!(&frame, Some(Frame::Progress { counts, .. }) if *counts == Counts::default()) {
            self.idle_since = None;
        }
        Ok(frame)
    }
}
