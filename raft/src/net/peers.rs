//! Connections to other nodes: kept while they answer, and dialled afresh once they do not.

use std::collections::HashMap;
use std::error::Error as _;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use ignite_proto::raft as pb;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tonic::transport::Channel;

use super::{Dialer, MAX_MESSAGE_BYTES, PROTOCOL_VERSION};
use crate::convert::Malformed;
use crate::pace::{Paces, stretch, within};
use crate::{Config, NodeId, Pace, Timing, lock};

pub(crate) type Client = pb::raft_service_client::RaftServiceClient<Channel>;

/// Each lane has a connection of its own, so that a heartbeat never queues behind bulk data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Lane {
    /// Heartbeats and elections.
    Control,
    Log,
    /// Reads and writes, forwarded to the leader.
    Requests,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("node {node:016x} {problem}")]
pub(crate) struct PeerError {
    node: NodeId,
    problem: String,
}

impl PeerError {
    pub fn new(node: NodeId, problem: impl Into<String>) -> Self {
        Self { node, problem: problem.into() }
    }

    pub fn too_new(node: NodeId) -> Self {
        Self::new(node, "gave an answer from a newer release")
    }

    pub fn garbled(node: NodeId, error: Malformed) -> Self {
        Self::new(node, format!("sent a {error}"))
    }

    pub fn silent(node: NodeId, limit: Duration) -> Self {
        Self::new(node, format!("did not answer within {limit:.1?}"))
    }

    pub fn from_status(node: NodeId, status: &tonic::Status) -> Self {
        match status.source() {
            Some(source) => Self::new(node, format!("cannot be reached: {}", root_cause(source))),
            None => Self::new(node, format!("refused: {}", status.message())),
        }
    }
}

/// tonic's own message is a bare "transport error".
fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

/// A dial that every caller can await. A failure carries its time.
type Dial = Shared<BoxFuture<'static, Result<Client, (PeerError, Instant)>>>;

struct Link {
    dial: Dial,
    /// When the connection is to be given up, unless it answers first. A call may be cancelled
    /// early, and its own timeout would then never expose a connection that has gone dark.
    answer_by: Option<Instant>,
}

type SharedLink = Arc<Mutex<Link>>;

pub(crate) struct Peers {
    cluster_id: String,
    timing: watch::Sender<Timing>,
    pub paces: Paces,
    dialer: Arc<dyn Dialer>,
    pub(super) runtime: Handle,
    links: Mutex<HashMap<(NodeId, Lane), SharedLink>>,
}

impl Peers {
    pub fn new(config: &Config, paces: Paces, dialer: Arc<dyn Dialer>, runtime: Handle) -> Self {
        let (cluster_id, timing) = (config.cluster_id.clone(), watch::Sender::new(config.timing));
        Self { cluster_id, timing, paces, dialer, runtime, links: Mutex::default() }
    }

    pub fn timing(&self) -> Timing {
        *self.timing.borrow()
    }

    pub fn watch_timing(&self) -> watch::Receiver<Timing> {
        self.timing.subscribe()
    }

    pub fn set_timing(&self, timing: Timing) {
        self.timing.send_replace(timing);
    }

    pub fn envelope(&self, node_id: NodeId) -> Option<pb::Envelope> {
        let cluster_id = self.cluster_id.clone();
        Some(pb::Envelope { version: PROTOCOL_VERSION, cluster_id, node_id })
    }

    /// Closes the connections to all other nodes.
    pub fn retain(&self, keep: impl Fn(NodeId) -> bool) {
        lock(&self.links).retain(|&(node, _), _| keep(node));
        self.paces.retain(keep);
    }

    /// Makes one call, which sends about `bytes`. It ends in bounded time.
    pub async fn call<T, F>(
        &self,
        node: NodeId,
        lane: Lane,
        bytes: usize,
        rpc: impl FnOnce(Client) -> F,
    ) -> Result<T, PeerError>
    where
        F: Future<Output = tonic::Result<tonic::Response<T>>>,
    {
        let link = self.link(node, lane);
        let dial = lock(&link).dial.clone();
        let client = dial.await.map_err(|(error, _)| error)?;

        let (began, base) = (Instant::now(), self.timing().rpc_timeout(bytes as u64));
        let pace = || self.pace_of(node, lane);
        let answer_by = began + stretch(base, &pace());
        lock(&link).answer_by.get_or_insert(answer_by);
        let error = match within(began, base, pace, rpc(client)).await {
            Ok(Ok(response)) => {
                lock(&link).answer_by = None;
                return Ok(response.into_inner());
            }
            Ok(Err(status)) => PeerError::from_status(node, &status),
            Err(limit) => PeerError::silent(node, limit),
        };
        // After a refusal too: the address may have passed to another node.
        lock(&link).answer_by = Some(Instant::now());
        Err(error)
    }

    /// A heartbeat does not wait for the disk, and a vote is asked for again.
    fn pace_of(&self, node: NodeId, lane: Lane) -> Pace {
        let pace = self.paces.of(node);
        if lane == Lane::Control { Pace { sync_time: Duration::ZERO, ..pace } } else { pace }
    }

    /// A connection that is not shared.
    pub async fn connect(&self, node: NodeId) -> Result<Client, PeerError> {
        self.dial(node).await.map_err(|(error, _)| error)
    }

    fn link(&self, node: NodeId, lane: Lane) -> SharedLink {
        let mut links = lock(&self.links);
        if let Some(link) = links.get(&(node, lane))
            && !self.is_spent(&lock(link))
        {
            return link.clone();
        }
        let link = Arc::new(Mutex::new(Link { dial: self.dial(node), answer_by: None }));
        links.insert((node, lane), link.clone());
        link
    }

    fn is_spent(&self, link: &Link) -> bool {
        match link.dial.clone().now_or_never() {
            None => false,
            Some(Ok(_)) => link.answer_by.is_some_and(|deadline| deadline <= Instant::now()),
            // A failure is remembered briefly, so that a busy node does not dial without rest.
            Some(Err((_, at))) => at.elapsed() >= self.timing().retry_pause(),
        }
    }

    /// Dials in a task of its own: the connection then lives on Raft's runtime, and a handshake
    /// that outlasts one heartbeat is there for the next.
    fn dial(&self, node: NodeId) -> Dial {
        let dialer = self.dialer.clone();
        // A handshake is two round trips, of a length that may not be known yet.
        let limit = stretch(self.timing().rpc_timeout(0) * 2, &self.pace_of(node, Lane::Control));
        let failed = move |cause: String| {
            (PeerError::new(node, format!("cannot be reached: {cause}")), Instant::now())
        };
        let task = self.runtime.spawn(async move {
            match timeout(limit, dialer.dial(node)).await {
                Ok(Ok(channel)) => {
                    Ok(Client::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES))
                }
                Ok(Err(error)) => Err(failed(root_cause(&*error))),
                Err(_) => Err(failed(format!("no connection within {limit:.1?}"))),
            }
        });
        task.map(move |joined| joined.map_err(|error| failed(error.to_string()))?).boxed().shared()
    }
}
