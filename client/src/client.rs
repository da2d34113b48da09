//! What every call goes through: it gets a connection and a request id, and may be tried again.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::connection::Connection;
use crate::error::{Error, ErrorKind, Result};
use crate::host::Host;
use crate::revision;
use crate::settings::Settings;

const REQUEST_ID: &str = "x-request-id";
const MAX_ID_BYTES: usize = 64;
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// A client of one swarm. Its clones are cheap, and share one connection.
///
/// When that connection has ended, the next call opens another, to any of the client's hosts.
/// Dropping a call's future or its stream cancels the call.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) settings: Arc<Settings>,
    /// The latest connection, and whether calls should still use it.
    latest: Arc<Mutex<Option<(Connection, bool)>>>,
    request_id: Option<AsciiMetadataValue>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    /// It changes nothing, so it may be sent again.
    Read,
    Write,
}

/// A node's answer, and the id of its request.
pub(crate) type Answer<T> = (Response<T>, String);

impl Client {
    pub(crate) fn new(settings: Settings) -> Self {
        Self { settings: settings.into(), latest: Arc::default(), request_id: None }
    }

    /// The host that it connected to last. A lazy client has none before its first call.
    pub fn host(&self) -> Option<Host> {
        self.latest().as_ref().map(|(connection, _)| connection.host.clone())
    }

    /// A clone whose calls are in the node's log under this id, in place of a random one for each.
    /// An id has up to 64 letters, digits and `-_.:`.
    pub fn with_request_id(&self, id: &str) -> Result<Self> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.:".contains(c);
        let is_valid = (1..=MAX_ID_BYTES).contains(&id.len()) && id.chars().all(is_plain);
        let id = id.parse().ok().filter(|_| is_valid).ok_or_else(|| {
            let message = format!("a request id has 1 to {MAX_ID_BYTES} letters, digits and -_.:");
            Error::new(ErrorKind::InvalidInput, message)
        })?;
        Ok(Self { request_id: Some(id), ..self.clone() })
    }

    /// A clone with another [`trace_parent`](crate::Builder::trace_parent), and the same connection.
    pub fn with_trace_parent(&self, trace_parent: &str) -> Self {
        let mut clone = self.clone();
        Arc::make_mut(&mut clone.settings).set_trace_parent(trace_parent);
        clone
    }

    fn latest(&self) -> MutexGuard<'_, Option<(Connection, bool)>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) async fn connection(&self) -> Result<Connection> {
        if let Some((connection, true)) = &*self.latest()
            && connection.is_open()
        {
            return Ok(connection.clone());
        }
        // Nothing is locked meanwhile, so that no call waits out another's timeout.
        let connection = Connection::open(&self.settings, self.host()).await?;
        *self.latest() = Some((connection.clone(), true));
        Ok(connection)
    }

    /// Has the next call choose its node afresh. If a connection is named, only while that is in use.
    pub(crate) fn abandon(&self, failed: Option<&Connection>) {
        if let Some((connection, is_wanted)) = &mut *self.latest() {
            *is_wanted &= failed.is_some_and(|failed| !connection.is_same(failed));
        }
    }

    /// Makes a call whose request is one message.
    pub(crate) async fn call<M: Clone + 'static, T, F>(
        &self,
        effect: Effect,
        message: &M,
        send: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<Answer<T>>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let (id, began) = (self.next_id(), Instant::now());
        loop {
            let connection = self.connection_since(began).await?;
            revision::check(&connection, message)?;
            match self.attempt(&connection, &id, message.clone(), &send).await {
                Err(error) if effect == Effect::Read && self.may_retry(&error, began) => {
                    sleep(RETRY_PAUSE).await;
                }
                outcome => return outcome,
            }
        }
    }

    /// Makes a call whose request is a stream, and so cannot be sent again.
    pub(crate) async fn call_once<M, T, F>(
        &self,
        messages: M,
        send: impl FnOnce(Channel, Request<M>) -> F,
    ) -> Result<Answer<T>>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let connection = self.connection_since(Instant::now()).await?;
        self.attempt(&connection, &self.next_id(), messages, send).await
    }

    /// For the first message of such a stream.
    pub(crate) async fn check_revision(&self, message: &(impl Sync + 'static)) -> Result<()> {
        revision::check(&self.connection_since(Instant::now()).await?, message)
    }

    async fn connection_since(&self, began: Instant) -> Result<Connection> {
        loop {
            match self.connection().await {
                Err(error) if self.may_retry(&error, began) => sleep(RETRY_PAUSE).await,
                outcome => return outcome,
            }
        }
    }

    fn may_retry(&self, error: &Error, began: Instant) -> bool {
        error.is_transient() && began.elapsed() < self.settings.retry_for
    }

    fn next_id(&self) -> AsciiMetadataValue {
        self.request_id.clone().unwrap_or_else(|| fastrand::u64(..).into())
    }

    async fn attempt<M, T, F>(
        &self,
        connection: &Connection,
        id: &AsciiMetadataValue,
        message: M,
        send: impl FnOnce(Channel, Request<M>) -> F,
    ) -> Result<Answer<T>>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut request = self.settings.request(message);
        request.metadata_mut().insert(REQUEST_ID, id.clone());
        let id = id.to_str().unwrap_or_default();
        let limit = self.settings.call_timeout.unwrap_or(Duration::MAX);
        let error = match timeout(limit, send(connection.channel.clone(), request)).await {
            Ok(Ok(response)) => return Ok((response, id.to_owned())),
            Ok(Err(status)) => Error::from_status(status),
            Err(_) => {
                let message = format!("{} gave no answer within {limit:?}", connection.host);
                Error::new(ErrorKind::TimedOut, message)
            }
        };
        let has_choice = self.settings.hosts.len() > 1;
        if error.kind() == ErrorKind::ConnectionLost || has_choice && error.is_transient() {
            self.abandon(Some(connection));
        }
        Err(error.of_request(id))
    }
}
