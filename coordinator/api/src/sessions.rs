//! Named sessions, which outlive a request. Each belongs to one user and runs one statement at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tally_coordinator::{Coordinator, Session};
use tally_types::{Error, Result, bail};

use crate::access::Caller;

const DEFAULT_TIMEOUT_SECONDS: u64 = 60;
const MAX_TIMEOUT_SECONDS: u64 = 3600;
const MAX_SESSIONS: usize = 100_000;
const MAX_ID_BYTES: usize = 256;

/// The session that a request asks for.
#[derive(Default)]
pub(crate) struct SessionChoice {
    /// Empty for a session that ends with the request.
    pub id: String,
    pub must_exist: bool,
    /// Zero is the default.
    pub timeout_seconds: u64,
    /// End the session after this statement.
    pub close: bool,
}

enum Slot {
    Busy,
    Idle { session: Box<Session>, until: Instant },
}

impl Slot {
    fn has_expired(&self, now: Instant) -> bool {
        matches!(self, Slot::Idle { until, .. } if *until <= now)
    }
}

/// The named sessions, by user and id.
#[derive(Default)]
pub(crate) struct Sessions(Mutex<HashMap<(String, String), Slot>>);

/// The use of a session, which goes back when this is dropped.
pub(crate) struct Lease {
    session: Option<Box<Session>>,
    choice: SessionChoice,
    sessions: Arc<Sessions>,
}

impl Sessions {
    /// Takes the chosen session for one statement, and opens it if it is new or has expired.
    pub fn lease(self: &Arc<Self>, coordinator: &Coordinator, caller: &Caller, choice: SessionChoice) -> Result<Lease> {
        if choice.timeout_seconds > MAX_TIMEOUT_SECONDS || choice.id.len() > MAX_ID_BYTES {
            bail!(
                BAD_ARGUMENTS,
                "A session may idle for {MAX_TIMEOUT_SECONDS} seconds, and its id has {MAX_ID_BYTES} bytes, at most"
            );
        }

        // Made first, since a failure after the claim would leave the slot busy for ever.
        let fresh = Box::new(coordinator.session(&caller.name, caller.role, caller.profile.as_deref())?);
        let kept = if choice.id.is_empty() { None } else { self.claim(&caller.name, &choice)? };
        Ok(Lease { session: Some(kept.unwrap_or(fresh)), choice, sessions: self.clone() })
    }

    /// Marks a named session as busy, and gives its state if it has one that has not expired.
    fn claim(&self, user: &str, choice: &SessionChoice) -> Result<Option<Box<Session>>> {
        let key = (user.to_string(), choice.id.clone());
        let mut slots = self.0.lock();
        let now = Instant::now();

        match slots.get(&key).filter(|slot| !slot.has_expired(now)) {
            Some(Slot::Busy) => bail!(SESSION_IS_LOCKED, "Session {} is running another statement", choice.id),
            None if choice.must_exist => bail!(SESSION_NOT_FOUND, "Session {} does not exist", choice.id),
            None if slots.len() >= MAX_SESSIONS => {
                bail!(TOO_MANY_SIMULTANEOUS_QUERIES, "{MAX_SESSIONS} sessions are open; reuse or close some")
            }
            Some(Slot::Idle { .. }) | None => {}
        }

        match slots.insert(key, Slot::Busy) {
            Some(Slot::Idle { session, until }) if until > now => Ok(Some(session)),
            _ => Ok(None),
        }
    }

    /// Frees the temporary tables of the sessions that have idled too long.
    pub async fn expire_forever(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;

            let mut slots = self.0.lock();
            let now = Instant::now();
            slots.retain(|_, slot| !slot.has_expired(now));
            metrics::gauge!("tallyhouse_sessions").set(slots.len() as f64);
        }
    }
}

impl Lease {
    pub fn session(&mut self) -> Result<&mut Session> {
        self.session.as_deref_mut().ok_or_else(|| Error::internal("a lease has no session"))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Some(session) = self.session.take() else { return };
        if self.choice.id.is_empty() {
            return;
        }

        let key = (session.user().to_string(), std::mem::take(&mut self.choice.id));
        let idle_seconds =
            if self.choice.timeout_seconds == 0 { DEFAULT_TIMEOUT_SECONDS } else { self.choice.timeout_seconds };

        let mut slots = self.sessions.0.lock();
        if self.choice.close {
            slots.remove(&key);
        } else {
            let until = Instant::now() + Duration::from_secs(idle_seconds);
            slots.insert(key, Slot::Idle { session, until });
        }
    }
}
