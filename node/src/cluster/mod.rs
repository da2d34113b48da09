//! This node's view of the replicated state, and its way to change it.

mod dial;
mod events;
mod machine;
mod roster;
mod samples;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ignite_proto::api::ErrorReason;
use ignite_proto::store::{Batch, Client, ForceNewCluster, Outcome, Request, request::Command};
use ignite_raft::{Applied, Raft};
use ignite_swarm::{FORMAT_VERSION, NodeId, Reject, State};
use prost::Message;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::Code;

pub use self::dial::{ALPN_PEER, ALPN_RAFT, CONNECT_TIMEOUT, Peers, connect};
pub use self::events::Events;
pub use self::machine::Machine;
pub use self::roster::Roster;
pub use self::samples::Samples;
use crate::error::{Error, Result};
use crate::monitor::METRICS;
use crate::system::{now_ms, random};

/// How long a wait may see no change before it checks that there still is a quorum.
const QUORUM_CHECK: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Cluster {
    pub node_id: NodeId,
    /// Tells this start of the node from every other.
    pub process_id: String,
    pub raft: Raft,
    pub peers: Arc<Peers>,
    pub states: watch::Receiver<Arc<State>>,
    pub samples: Arc<Samples>,
    pub events: Arc<Events>,
    /// Cancelled when the node stops or leaves.
    pub stop: CancellationToken,
}

impl Cluster {
    /// The state as far as this node has applied it.
    pub fn state(&self) -> Arc<State> {
        self.states.borrow().clone()
    }

    /// The state with everything that was committed before this call.
    pub async fn read(&self) -> Result<Arc<State>> {
        self.raft.barrier().await?;
        Ok(self.state())
    }

    pub async fn read_unless(&self, stale: bool) -> Result<Arc<State>> {
        if stale { Ok(self.state()) } else { self.read().await }
    }

    /// The remote client that holds this key. A node that is behind may not have heard of it yet.
    pub async fn find_client(&self, public_key: &[u8]) -> Result<Client> {
        let find = |state: Arc<State>| state.admitted_client(public_key, now_ms()).cloned();
        match find(self.state()) {
            Some(client) => Ok(client),
            None => find(self.read().await?).ok_or_else(|| {
                Error::new(
                    Code::Unauthenticated,
                    "the client certificate has been revoked or has expired; get another with \
                     `ignite swarm client-cert`",
                )
            }),
        }
    }

    /// Commits a command, once, through whichever node leads. Returns a state that includes it.
    pub async fn propose(&self, command: Command) -> Result<Arc<State>> {
        let _timer = METRICS.raft_write.start_timer();
        let id = Bytes::copy_from_slice(&random::<16>());
        let request = encode(id, command);
        let applied = self.raft.propose(request.clone()).await?;
        self.finish(applied).await.map_err(|error| self.with_object(error, request))
    }

    /// Commits a command that is harmless to repeat, and only while this node leads.
    pub async fn propose_as_leader(&self, command: Command) -> Result<Arc<State>> {
        self.finish(self.raft.propose_as_leader(encode(Bytes::new(), command)).await?).await
    }

    /// Commits a command that is harmless to repeat, however long that takes. It fails only if the
    /// command is rejected or the node stops.
    pub async fn insist(&self, command: Command) -> Result<Arc<State>> {
        let attempts = async {
            loop {
                let proposal = self.raft.propose(encode(Bytes::new(), command.clone())).await;
                match proposal {
                    Ok(applied) => {
                        self.raft.wait_applied(applied.index).await?;
                        return self.finish(applied).await;
                    }
                    Err(error) => tracing::debug!("will propose again: {error}"),
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        };
        self.unless_stopped(attempts).await
    }

    /// Removes every other node, with no quorum.
    pub async fn secede(&self) -> Result<()> {
        let force = Command::ForceNewCluster(ForceNewCluster { survivor: self.node_id });
        self.raft.secede(encode(Bytes::new(), force)).await?;
        match self.state().node(self.node_id) {
            Some(_) => Ok(()),
            None => {
                Err(Error::conflict("this node's own log had removed it; use another, or a backup"))
            }
        }
    }

    /// A stored outcome does not say which object was missing or in the way. Trying the command
    /// again, on a copy of the state, does.
    fn with_object(&self, error: Error, request: Bytes) -> Error {
        if !matches!(error.code, Code::NotFound | Code::AlreadyExists) {
            return error;
        }
        let again = Request::decode(request).ok().and_then(|request| {
            State::clone(&self.state()).rehearse(request.time, request.command?).err()
        });
        again.filter(|again| again.to_string() == error.to_string()).map_or(error, Error::from)
    }

    async fn finish(&self, applied: Applied) -> Result<Arc<State>> {
        if let Some(rejection) = Outcome::decode(applied.response)?.rejection {
            return Err(Reject::from(rejection).into());
        }
        if self.raft.applied() < applied.index {
            return Err(Error::unavailable(
                "the change is committed, but this node has not caught up with it yet",
            )
            .because(ErrorReason::Committed));
        }
        Ok(self.state())
    }

    /// Waits until `check` finds what it looks for, with or without a quorum.
    pub async fn watch<T>(&self, mut check: impl FnMut(&Arc<State>) -> Option<T>) -> Result<T> {
        let mut states = self.states.clone();
        let changes = async {
            loop {
                let state = states.borrow_and_update().clone();
                if let Some(found) = check(&state) {
                    return Ok(found);
                }
                states.changed().await.map_err(|_| Error::stopping())?;
            }
        };
        self.unless_stopped(changes).await
    }

    /// As [`Cluster::watch`], but fails when the quorum is lost, so that a client never hangs.
    pub async fn wait<T>(&self, check: impl FnMut(&Arc<State>) -> Option<T>) -> Result<T> {
        let quorum_lost = async {
            loop {
                tokio::time::sleep(QUORUM_CHECK).await;
                self.raft.barrier().await?;
            }
        };
        tokio::select! {
            found = self.watch(check) => found,
            lost = quorum_lost => lost,
        }
    }

    pub async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.stop.run_until_cancelled(work).await.unwrap_or_else(|| Err(Error::stopping()))
    }
}

/// One command that does all of these, or none.
pub fn batch(commands: impl IntoIterator<Item = Command>) -> Command {
    let request = |command| Request { command: Some(command), ..Request::default() };
    Command::Batch(Batch { requests: commands.into_iter().map(request).collect() })
}

fn encode(id: Bytes, command: Command) -> Bytes {
    let request = Request { version: FORMAT_VERSION, id, time: now_ms(), command: Some(command) };
    request.encode_to_vec().into()
}
