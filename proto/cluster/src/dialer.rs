//! Opens connections so that a peer which has vanished holds up few requests.
//!
//! A stopped container or machine refuses nothing: its name or its address just does not answer. A channel queues its
//! requests behind one attempt each, so they would all wait in turn before trying another replica. Here they share one
//! attempt, which goes on in the background once they have given up on it.

use std::io;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long after an attempt began requests still wait for it.
const PATIENCE: Duration = Duration::from_secs(1);
/// The same, if the attempt before it was too slow.
const SHORT_PATIENCE: Duration = Duration::from_millis(100);
/// A connection that nobody has asked for in this time may lead to a peer that has gone again.
const STALE_AFTER: Duration = Duration::from_secs(10);

struct Attempt<T> {
    task: AbortOnDropHandle<io::Result<T>>,
    deadline: Instant,
}

/// The attempts to connect to one peer, of which at most one is under way.
pub(crate) struct Dialer<T> {
    attempt: Option<Attempt<T>>,
    was_slow: bool,
}

impl<T: Send + 'static> Dialer<T> {
    pub fn new() -> Self {
        Dialer { attempt: None, was_slow: false }
    }

    /// Runs `dial`, unless an earlier one is under way or has just succeeded.
    pub async fn connect(&mut self, dial: impl Future<Output = io::Result<T>> + Send + 'static) -> io::Result<T> {
        // An attempt that its requests gave up on may have succeeded since.
        if let Some(late) = self.attempt.take_if(|attempt| attempt.task.is_finished())
            && late.deadline.elapsed() < STALE_AFTER
            && let Ok(Ok(connection)) = late.task.await
        {
            self.was_slow = false;
            return Ok(connection);
        }

        let attempt = self.attempt.get_or_insert_with(|| Attempt {
            task: AbortOnDropHandle::new(tokio::spawn(dial)),
            deadline: Instant::now() + if self.was_slow { SHORT_PATIENCE } else { PATIENCE },
        });

        let outcome = timeout_at(attempt.deadline, &mut attempt.task).await;
        self.was_slow = outcome.is_err();
        let ended = outcome.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "it does not answer"))?;
        self.attempt = None;
        ended?
    }
}

/// Resolves `host:port`, and tries each of its addresses.
pub(crate) async fn dial(address: String) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("its name has no address");
    for socket in timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host(address)).await?? {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(socket)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(stream) => return stream.set_nodelay(true).map(|()| stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn requests_share_a_slow_attempt_and_the_next_one_gets_its_connection() {
        let (mut dialer, (answer, answered)) = (Dialer::new(), tokio::sync::oneshot::channel());
        assert!(dialer.connect(async { Ok(answered.await.unwrap()) }).await.is_err());
        for _ in 0..100 {
            assert_eq!(dialer.connect(async { Ok("second") }).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
        }
        answer.send("first").unwrap();
        tokio::task::yield_now().await;
        assert_eq!(dialer.connect(async { Ok("second") }).await.unwrap(), "first");

        let refused = dialer.connect(async { Err(io::ErrorKind::ConnectionRefused.into()) }).await;
        assert_eq!(refused.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
        assert_eq!(dialer.connect(async { Ok("third") }).await.unwrap(), "third");
    }
}
