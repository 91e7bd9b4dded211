//! A [`Replica`] on a thread of its own, so that no scan or merge delays a tick.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;
use tally_types::{Error, Result, error};
use tokio::sync::{oneshot, watch};

use crate::{Disk, Effect, Member, Packet, Replica, StateMachine, Status};

const TICK: Duration = Duration::from_millis(50);
const INBOX_LENGTH: usize = 16_384;
/// Inputs that share one sync.
const LARGEST_ROUND: usize = 1024;
/// Stopping does not wait for a thread whose round has lasted this long.
const STUCK_AFTER: Duration = Duration::from_secs(10);
/// Commands hold expressions, which are decoded recursively.
const STACK_BYTES: usize = 64 << 20;

/// What a group's thread is asked to do.
enum Input<T> {
    Packet(Box<Packet>),
    Propose(Vec<u8>, oneshot::Sender<Result<T>>),
    Read(oneshot::Sender<Result<()>>),
    Found(u64, Vec<Member>),
    MayVote(bool),
    Leave,
    Stop,
}

/// A running replica whose commands give a `T`. Its errors are `NOT_A_LEADER`: try again, here or elsewhere.
pub struct Group<T> {
    inbox: Sender<Input<T>>,
    status: watch::Receiver<Status>,
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<Result<()>>>>,
}

/// What must pass between a group and its thread even while the thread is stuck and the inbox full.
#[derive(Default)]
struct Shared {
    /// None while the thread waits for input.
    round_began: Mutex<Option<Instant>>,
    must_not_lead: AtomicBool,
    must_stop: AtomicBool,
}

fn unavailable() -> Error {
    error!(NOT_A_LEADER, "this replica is overloaded or has stopped")
}

impl<T: Send + 'static> Group<T> {
    /// Replays the log, and then runs. `send` takes an address and a packet; it must not block, and may lose packets.
    pub fn start<M: StateMachine<Output = T>>(
        name: &str,
        mut replica: Replica<M, impl Disk>,
        send: impl FnMut(&str, Packet) + Send + 'static,
    ) -> Result<Self> {
        replica.process(&mut |_| {})?;

        let (inbox, inputs) = crossbeam_channel::bounded(INBOX_LENGTH);
        let (publish, status) = watch::channel(replica.status());

        let thread = std::thread::Builder::new().name(format!("raft-{name}")).stack_size(STACK_BYTES);
        let name = name.to_string();
        let shared = Arc::<Shared>::default();
        let its_shared = shared.clone();
        let thread = thread.spawn(move || {
            let outcome = run(&name, replica, &inputs, &its_shared, &publish, send);
            *its_shared.round_began.lock() = None;
            publish.send_replace(Status::default());
            // Queued requests hold their askers until they are dropped.
            inputs.try_iter().for_each(drop);
            outcome
        })?;
        Ok(Group { inbox, status, shared, thread: Mutex::new(Some(thread)) })
    }

    /// Commits and applies a command. After an error it may yet be applied.
    pub async fn propose(&self, command: Vec<u8>) -> Result<T> {
        self.request(|answer| Input::Propose(command, answer)).await
    }

    /// Returns once the state holds every command committed before this call.
    pub async fn read_barrier(&self) -> Result<()> {
        let is_alone = {
            let status = self.status.borrow();
            status.is_leader && status.members.len() == 1
        };
        if is_alone { Ok(()) } else { self.request(Input::Read).await }
    }

    async fn request<A>(&self, input: impl FnOnce(oneshot::Sender<Result<A>>) -> Input<T>) -> Result<A> {
        let (answer, answered) = oneshot::channel();
        self.inbox.try_send(input(answer)).map_err(|_| unavailable())?;
        answered.await.map_err(|_| unavailable())?
    }

    /// Hands over a packet from a peer. It is lost if the inbox is full.
    pub fn deliver(&self, packet: Packet) {
        self.tell(Input::Packet(Box::new(packet)));
    }

    /// See [`Replica::found`].
    pub fn found(&self, group_id: u64, members: Vec<Member>) {
        self.tell(Input::Found(group_id, members));
    }

    /// See [`Replica::set_may_vote`].
    pub fn set_may_vote(&self, may_vote: bool) {
        self.tell(Input::MayVote(may_vote));
    }

    /// See [`Replica::set_may_lead`].
    pub fn set_may_lead(&self, may_lead: bool) {
        self.shared.must_not_lead.store(!may_lead, Relaxed);
    }

    /// How long the thread has been on its present round. While that grows, [`status`](Self::status) is stale.
    pub fn busy_for(&self) -> Duration {
        self.shared.round_began.lock().map_or(Duration::ZERO, |began| began.elapsed())
    }

    /// For inputs that are repeated, and so may be lost.
    fn tell(&self, input: Input<T>) {
        let _ = self.inbox.try_send(input);
    }

    /// As of the end of the thread's last round.
    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// See [`Status::is_leader`].
    pub fn is_leader(&self) -> bool {
        self.status.borrow().is_leader
    }

    /// Hands leadership to another voter, if there is one, and returns when that one has it.
    pub async fn leave(&self) {
        self.tell(Input::Leave);
        let is_alone = |status: &Status| status.members.iter().filter(|member| member.is_voter).count() < 2;
        let is_handed_over = |status: &Status| is_alone(status) || (!status.is_leader && status.leader.is_some());

        // An error means that the thread has ended, and so leads no more.
        let _ = self.status.clone().wait_for(is_handed_over).await;
    }

    /// Returns when the thread has ended, by [`stop`](Self::stop) or by a fault that `stop` will then give.
    pub async fn ended(&self) {
        let _ = self.status.clone().wait_for(|_| false).await;
    }

    /// Ends the thread and closes the disk. Blocks briefly, and fails if the thread is stuck: it then ends when it can.
    pub fn stop(&self) -> Result<()> {
        let Some(thread) = self.thread.lock().take() else { return Ok(()) };
        self.shared.must_stop.store(true, Relaxed);
        self.tell(Input::Stop);

        while !thread.is_finished() {
            if self.busy_for() > STUCK_AFTER {
                return Err(error!(TIMEOUT_EXCEEDED, "The Raft log cannot be closed: its disk does not answer"));
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        thread.join().map_err(|_| Error::internal("Raft found its own state broken"))?
    }
}

/// The group's thread. Each round takes the waiting inputs, ticks if it is time, and carries out the effects.
fn run<M: StateMachine>(
    name: &str,
    mut replica: Replica<M, impl Disk>,
    inputs: &Receiver<Input<M::Output>>,
    shared: &Shared,
    publish: &watch::Sender<Status>,
    mut send: impl FnMut(&str, Packet),
) -> Result<()> {
    // Who waits for the answer to each ticket.
    let mut proposers = HashMap::new();
    let mut readers = HashMap::new();
    let mut tickets = 0..u64::MAX;
    let mut next_tick = Instant::now();

    while !shared.must_stop.load(Relaxed) {
        *shared.round_began.lock() = None;
        let first = match inputs.recv_deadline(next_tick) {
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            received => received.ok(),
        };
        *shared.round_began.lock() = Some(Instant::now());

        replica.set_may_lead(!shared.must_not_lead.load(Relaxed));
        for (input, ticket) in first.into_iter().chain(inputs.try_iter().take(LARGEST_ROUND)).zip(&mut tickets) {
            match input {
                Input::Packet(packet) => replica.receive(*packet),
                Input::Propose(command, answer) => {
                    proposers.insert(ticket, answer);
                    replica.propose(ticket, command);
                }
                Input::Read(answer) => {
                    readers.insert(ticket, answer);
                    replica.read(ticket);
                }
                Input::Found(group_id, members) => replica.found(group_id, members)?,
                Input::MayVote(may_vote) => replica.set_may_vote(may_vote),
                Input::Leave => replica.leave(),
                Input::Stop => return Ok(()),
            }
        }

        // Ticks missed in a stall are not made up, or the stall itself would depose a healthy leader.
        if Instant::now() >= next_tick {
            replica.tick();
            next_tick = Instant::now() + TICK;
        }

        // An answer that cannot be sent is one that its asker has stopped waiting for.
        replica.process(&mut |effect| match effect {
            Effect::Send { address, packet } => send(&address, *packet),
            Effect::Applied(ticket, outcome) => {
                if let Some(answer) = proposers.remove(&ticket) {
                    let _ = answer.send(outcome);
                }
            }
            Effect::Readable(ticket, outcome) => {
                if let Some(answer) = readers.remove(&ticket) {
                    let _ = answer.send(outcome);
                }
            }
        })?;

        let status = replica.status();
        if status.leader != publish.borrow().leader {
            tracing::info!(group = name, leader = status.leader, term = status.term, "the leader changed");
            metrics::counter!("tallyhouse_raft_leader_changes_total", "group" => name.to_string()).increment(1);
        }
        publish.send_if_modified(|published| {
            let has_changed = *published != status;
            *published = status;
            has_changed
        });
    }
    Ok(())
}
