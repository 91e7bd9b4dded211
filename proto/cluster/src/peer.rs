//! What one process knows of a node's health while calls to it wait.
//!
//! A call that waits says nothing of why: the work may be long, or the node stopped. So waiting calls have the node
//! asked for its [`Pulse`]. They all share one question at a time, and calls that are answered promptly ask none.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_types::{Code, Error};

use crate::deadlines::too_late;
use crate::{Group, NodeApi, Pulse, Request};

/// How often a waiting call looks at its node.
pub(crate) const PULSE_INTERVAL: Duration = Duration::from_millis(100);
/// A pulse that is older says nothing of the present, and one that takes longer is a bad sign.
const PULSE_LIFE: Duration = Duration::from_millis(500);
/// A silent node is asked again and again, until nobody has needed it for this long.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(60);

/// One node, and the last news of its health.
pub(crate) struct Peer {
    pub address: String,
    pub node: Arc<dyn NodeApi>,
    heard: Mutex<Heard>,
}

/// The state of the questions for a node's pulse.
struct Heard {
    /// None if the node refused, or is of a release that has no pulse.
    pulse: Option<Pulse>,
    answered_at: Option<Instant>,
    /// Set while a question is out.
    asked_at: Option<Instant>,
    /// When a call last looked at it.
    wanted_at: Instant,
}

impl Peer {
    pub fn new(address: &str, node: Arc<dyn NodeApi>) -> Arc<Peer> {
        let heard = Heard { pulse: None, answered_at: None, asked_at: None, wanted_at: Instant::now() };
        Arc::new(Peer { address: address.to_string(), node, heard: Mutex::new(heard) })
    }

    /// Whether it seems to be stopped, or stuck on its disk. A busy node may seem so too.
    pub fn is_suspect(self: &Arc<Self>) -> bool {
        let (pulse, silence) = self.look();
        silence >= PULSE_LIFE || pulse.is_some_and(|pulse| pulse.is_slow)
    }

    /// Whether it has just said that it leads the group.
    pub fn leads(self: &Arc<Self>, group: Group) -> bool {
        let (pulse, _) = self.look();
        pulse.is_some_and(|pulse| pulse.leads.contains(&group))
    }

    /// Returns once it has left a question unanswered for this long, which may have begun before this call.
    pub async fn falls_silent(self: &Arc<Self>, limit: Duration) -> Error {
        loop {
            tokio::time::sleep(PULSE_INTERVAL).await;
            let (_, silence) = self.look();
            if silence >= limit {
                return too_late(&self.address, silence);
            }
        }
    }

    /// The pulse if it is recent, and how long a question has been out. Sends the next question if it is due.
    fn look(self: &Arc<Self>) -> (Option<Pulse>, Duration) {
        let mut heard = self.heard.lock();
        heard.wanted_at = Instant::now();
        let age = heard.answered_at.map_or(Duration::MAX, |answered_at| answered_at.elapsed());
        if heard.asked_at.is_none() && age >= PULSE_INTERVAL / 2 {
            heard.asked_at = Some(Instant::now());
            tokio::spawn(self.clone().ask());
        }

        let silence = heard.asked_at.map_or(Duration::ZERO, |asked_at| asked_at.elapsed());
        (heard.pulse.clone().filter(|_| age < PULSE_LIFE), silence)
    }

    /// Asks for the pulse until there is an answer, or nobody wants one.
    async fn ask(self: Arc<Self>) {
        loop {
            let began = Instant::now();
            let answer = self.node.call(Request::Pulse).await.and_then(Pulse::try_from);

            // A connection that timed out is more silence. A refusal is an answer, which calls get as quickly.
            let is_unreachable = answer.as_ref().is_err_and(|error| error.code == Code::NETWORK_ERROR);
            let mut heard = self.heard.lock();
            if is_unreachable && began.elapsed() >= PULSE_LIFE && heard.wanted_at.elapsed() < FORGOTTEN_AFTER {
                continue;
            }
            heard.pulse = answer.ok();
            heard.answered_at = Some(Instant::now());
            heard.asked_at = None;
            return;
        }
    }
}
