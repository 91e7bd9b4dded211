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

#[derive(Default)]
pub(crate) struct SessionChoice {
    /// Empty for a session that ends with the request.
    pub id: String,
    pub must_exist: bool,
    /// Zero is the default.
    pub timeout_seconds: u64,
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

/// By user and id.
#[derive(Default)]
pub(crate) struct Sessions(Mutex<HashMap<(String, String), Slot>>);

/// The use of a session, which goes back when this is dropped.
pub(crate) struct Lease {
    session: Option<Box<Session>>,
    choice: SessionChoice,
    sessions: Arc<Sessions>,
}

impl Sessions {
    pub fn lease(self: &Arc<Self>, coordinator: &Coordinator, caller: &Caller, choice: SessionChoice) -> Result<Lease> {
        if choice.timeout_seconds > MAX_TIMEOUT_SECONDS || choice.id.len() > MAX_ID_BYTES {
            bail!(
                BAD_ARGUMENTS,
                "A session may idle for {MAX_TIMEOUT_SECONDS} seconds, and its id has {MAX_ID_BYTES} bytes, at most"
            );
        }
        let mut session = Box::new(coordinator.session(&caller.name, caller.role, caller.profile.as_deref())?);
        if !choice.id.is_empty() {
            let (mut slots, key) = (self.0.lock(), (caller.name.clone(), choice.id.clone()));
            let now = Instant::now();
            match slots.get(&key).filter(|slot| !slot.has_expired(now)) {
                Some(Slot::Busy) => bail!(SESSION_IS_LOCKED, "Session {} is running another statement", choice.id),
                None if choice.must_exist => bail!(SESSION_NOT_FOUND, "Session {} does not exist", choice.id),
                None if slots.len() >= MAX_SESSIONS => {
                    bail!(TOO_MANY_SIMULTANEOUS_QUERIES, "{MAX_SESSIONS} sessions are open; reuse or close some")
                }
                _ => {}
            }
            if let Some(Slot::Idle { session: kept, until }) = slots.insert(key, Slot::Busy)
                && until > now
            {
                session = kept;
            }
        }
        Ok(Lease { session: Some(session), choice, sessions: self.clone() })
    }

    /// Frees the temporary tables of the sessions that have idled too long.
    pub async fn expire_forever(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let (mut slots, now) = (self.0.lock(), Instant::now());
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
        let Some(session) = self.session.take().filter(|_| !self.choice.id.is_empty()) else { return };
        let key = (session.user().to_string(), std::mem::take(&mut self.choice.id));
        let seconds =
            if self.choice.timeout_seconds == 0 { DEFAULT_TIMEOUT_SECONDS } else { self.choice.timeout_seconds };
        let mut slots = self.sessions.0.lock();
        match self.choice.close {
            true => slots.remove(&key),
            false => slots.insert(key, Slot::Idle { session, until: Instant::now() + Duration::from_secs(seconds) }),
        };
    }
}
