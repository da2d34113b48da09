//! The task that moves bytes between a [`Session`] and the channel, and how callers wait on it.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use ignite_channel::frame::Decoder;
use ignite_channel::link;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::Notify;

use crate::AgentError;
use crate::rate_limiter::{BACKOFF, RateLimiter};
use crate::session::Session;

const READ_LEN: usize = 32 << 10;

pub(crate) struct Shared {
    session: Mutex<Session>,
    /// Tells the driver that there may be something to send.
    work: Notify,
    /// Tells callers that the session has changed.
    changed: Notify,
}

impl Shared {
    pub fn spawn(session: Session, channel: UnixStream) -> Arc<Self> {
        let session = Mutex::new(session);
        let shared = Arc::new(Self { session, work: Notify::new(), changed: Notify::new() });
        let driver = Arc::clone(&shared);
        tokio::spawn(async move {
            if let Err(error) = driver.drive(channel).await {
                if matches!(error, AgentError::Protocol(_) | AgentError::Version(_)) {
                    tracing::warn!(%error, "dropped the connection to a VM");
                }
                driver.close(error);
            }
        });
        shared
    }

    fn lock(&self) -> MutexGuard<'_, Session> {
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn close(&self, why: AgentError) {
        self.lock().closed.get_or_insert(why);
        self.work.notify_one();
        self.wake_callers();
    }

    pub fn wake_callers(&self) {
        self.changed.notify_waiters();
    }

    /// Acts on the session, and has the driver send whatever that queued.
    pub fn update<T>(&self, act: impl FnOnce(&mut Session) -> T) -> T {
        let mut session = self.lock();
        let backlog = session.link.backlog();
        let result = act(&mut session);
        if session.link.backlog() != backlog {
            self.work.notify_one();
        }
        result
    }

    /// Tries `attempt` at each change until it gives a value or the session closes. Cancel-safe:
    /// nothing is awaited after a successful attempt.
    pub async fn until<T>(
        &self,
        mut attempt: impl FnMut(&mut Session) -> Option<T>,
    ) -> Result<T, AgentError> {
        // A guest that always has output ready must not let its reader starve other tasks.
        tokio::task::consume_budget().await;
        loop {
            let changed = self.changed.notified();
            let outcome = self.update(|session| {
                attempt(session).map(Ok).or_else(|| session.closed.clone().map(Err))
            });
            match outcome {
                Some(outcome) => return outcome,
                None => changed.await,
            }
        }
    }

    async fn drive(&self, channel: UnixStream) -> Result<(), AgentError> {
        channel.set_nonblocking(true).map_err(disconnected)?;
        let mut channel = tokio::net::UnixStream::from_std(channel).map_err(disconnected)?;
        let (mut reader, mut writer) = channel.split();
        let mut decoder = Decoder::default();
        let mut buffer = vec![0; READ_LEN];
        let mut wire = Vec::new();
        let mut limiter = RateLimiter::default();
        loop {
            let (mut deadline, mut must_back_off) = (None, false);
            {
                let mut session = self.lock();
                if session.closed.is_some() {
                    return Ok(());
                }
                if wire.is_empty() {
                    session.link.transmit(Instant::now(), &mut wire);
                    deadline = session.link.deadline();
                }
            }
            let timer = tokio::time::sleep_until(deadline.unwrap_or_else(Instant::now).into());
            tokio::select! {
                read = reader.read(&mut buffer) => match read.map_err(disconnected)? {
                    0 => return Err(AgentError::Disconnected("its channel closed".into())),
                    len => {
                        let is_new = self.absorb(&mut decoder, &buffer[..len])?;
                        must_back_off = limiter.record(len, is_new, self.lock().take_output_cost());
                    }
                },
                written = writer.write(&wire), if !wire.is_empty() => match written {
                    Ok(len) => drop(wire.drain(..len)),
                    // The guest's last words may still be waiting to be read.
                    Err(error) if error.kind() == ErrorKind::BrokenPipe => wire.clear(),
                    Err(error) => return Err(disconnected(error)),
                },
                () = timer, if deadline.is_some() => {}
                () = self.work.notified() => {}
            }
            if must_back_off {
                tokio::time::sleep(BACKOFF).await;
            }
        }
    }

    /// Says whether `input` brought anything new.
    fn absorb(&self, decoder: &mut Decoder, mut input: &[u8]) -> Result<bool, AgentError> {
        let mut progress = false;
        while let Some(packet) = link::next_packet(decoder, &mut input) {
            progress |= self.lock().handle_packet(&packet)?;
        }
        if progress {
            self.wake_callers();
        }
        Ok(progress)
    }
}

fn disconnected(error: io::Error) -> AgentError {
    AgentError::Disconnected(error.to_string())
}
