//! This node's view of the replicated state, and its way to change it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ignite_node_common::error::{Error, Result};
use ignite_node_common::metrics::METRICS;
use ignite_node_common::system::{now_ms, random};
use ignite_proto::api::ErrorReason;
use ignite_proto::store::{
    Batch, Client, ForceNewCluster, Identity, Member, Outcome, Request, request::Command,
};
use ignite_raft::{Applied, Raft, Timing};
use ignite_swarm::level::{Feature, name_of};
use ignite_swarm::{NodeId, Reject, State};
use ignite_trace::{Span, Traced};
use prost::Message;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tonic::Code;

use crate::dial::Peers;
use crate::events::Events;
use crate::identity::Tls;
use crate::level::{advice, ask_members};
use crate::samples::Samples;
use crate::state_machine::{Published, SwarmMachine};
use crate::threads::RaftThreads;
use crate::traces::{Causes, commit_span};

/// How long a leaving node waits for the others to take its vote away.
pub const LEAVE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a wait may see no change before it checks that there still is a quorum.
const QUORUM_CHECK: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// How long a command waits for a level that every member already supports.
const RISE_TIMEOUT: Duration = Duration::from_secs(10);
const STEP_DOWN_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Config {
    /// Where Raft keeps the log and the state.
    pub dir: PathBuf,
    pub address: SocketAddr,
    pub process_id: String,
    /// Holds until the swarm's own setting is known.
    pub election_timeout: Duration,
    /// The number of log entries between Raft snapshots.
    pub snapshot_every: u64,
}

pub struct Cluster {
    /// The swarm's.
    pub id: String,
    /// Where other nodes reach this one.
    pub address: SocketAddr,
    pub node_id: NodeId,
    /// Tells this start of the node from every other.
    pub process_id: String,
    pub raft: Raft,
    pub peers: Arc<Peers>,
    pub states: watch::Receiver<Arc<State>>,
    pub samples: Arc<Samples>,
    pub events: Arc<Events>,
    pub causes: Arc<Causes>,
    /// Cancelled when the node stops or leaves.
    pub stop: CancellationToken,
    pub(crate) raft_threads: RaftThreads,
}

impl Cluster {
    /// Opens the log, and applies what is known to be committed. [`Cluster::close`] must follow.
    pub async fn open(identity: &Identity, tls: Tls, config: Config) -> Result<Arc<Self>> {
        let Config { dir, address, process_id, election_timeout, snapshot_every } = config;
        let (id, node_id, moves) = (identity.cluster_id.clone(), identity.node_id, identity.moves);
        let (machine, Published { states, roster, samples, events, causes }) = SwarmMachine::new();
        roster.adopt(identity.roster.clone().unwrap_or_default());
        let peers = Arc::new(Peers::new(roster, tls));

        let (raft_threads, cluster_id) = (RaftThreads::start()?, id.clone());
        let timing = Timing::from_election_timeout(election_timeout);
        let config =
            ignite_raft::Config { node_id, cluster_id, dir, timing, snapshot_every, commit_span };
        let opening = Raft::open(config, Box::new(machine), peers.clone());
        let raft = raft_threads.handle.spawn(opening).await.map_err(Error::internal)??;
        let own = Member { id: node_id, address: address.to_string(), moves, ..Member::default() };
        peers.roster.hear(vec![own]);
        let stop = CancellationToken::new();
        Ok(Arc::new(Self {
            id,
            address,
            node_id,
            process_id,
            raft,
            peers,
            states,
            samples,
            events,
            causes,
            stop,
            raft_threads,
        }))
    }

    /// Closes the log, and every connection from another node. Safe to call more than once.
    pub async fn close(&self) {
        self.raft.shutdown().await;
        self.raft_threads.stop();
    }

    /// The state as far as this node has applied it.
    pub fn state(&self) -> Arc<State> {
        self.states.borrow().clone()
    }

    /// The state with everything that was committed before this call.
    pub async fn read(&self) -> Result<Arc<State>> {
        self.raft.barrier().traced("read").await?;
        Ok(self.state())
    }

    pub async fn read_unless(&self, stale: bool) -> Result<Arc<State>> {
        if stale { Ok(self.state()) } else { self.read().await }
    }

    /// The swarm has taken this node's VMs away, because the node is on its way out.
    pub fn is_leaving(&self) -> bool {
        self.state().node(self.node_id).is_none_or(|node| node.leaving)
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
        let (request, _span) = self.encode(id, command).await?;
        let applied = self.raft.propose(request.clone()).await?;
        self.finish(applied).await.map_err(|error| self.with_object(error, request))
    }

    /// Commits a command that is harmless to repeat, and only while this node leads.
    pub async fn propose_as_leader(&self, command: Command) -> Result<Arc<State>> {
        let (request, _span) = self.encode(Bytes::new(), command).await?;
        self.finish(self.raft.propose_as_leader(request).await?).await
    }

    /// Commits a command that is harmless to repeat, however long that takes. It fails only if the
    /// command is rejected or the node stops.
    pub async fn propose_until_committed(&self, command: Command) -> Result<Arc<State>> {
        let attempts = async {
            loop {
                // Afresh, so that it has the time of the attempt that commits.
                let (request, _span) = self.encode(Bytes::new(), command.clone()).await?;
                let proposal = self.raft.propose(request).await;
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

    /// Hands the leadership, if this node has it, to the voter that answered last.
    pub async fn step_down(&self) {
        let voters = self.raft.status().borrow().voters.clone();
        let followers = self.raft.followers().unwrap_or_default().into_iter();
        let successors = followers.filter(|(id, it)| voters.contains(id) && !it.pace.is_full);
        if let Some((_, successor)) =
            successors.filter_map(|(id, follower)| Some((follower.silent_for?, id))).min()
        {
            // If this fails, the others hold an election.
            let _ =
                tokio::time::timeout(STEP_DOWN_TIMEOUT, self.raft.transfer_leadership(successor))
                    .await;
        }
    }

    /// Removes every other node, with no quorum.
    pub async fn force_new_cluster(&self) -> Result<()> {
        let force = Command::ForceNewCluster(ForceNewCluster { survivor: self.node_id });
        self.raft.force_new_cluster(self.encode(Bytes::new(), force).await?.0).await?;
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

    /// Every proposal passes here, so none is above the swarm's level. Keep its span until it is applied.
    async fn encode(&self, id: Bytes, command: Command) -> Result<(Bytes, Span)> {
        if let Some(feature) = self.state().feature_above_level(&command) {
            Box::pin(self.await_level(feature)).await?;
        }
        let span = match Span::current() {
            none if none.is_none() => none,
            span => span.child(&format_args!("propose {}", name_of(&command).unwrap_or_default())),
        };
        let version = self.state().level();
        let trace_parent = span.trace_parent().filter(|_| version >= 2).unwrap_or_default();
        let request = Request { version, id, time: now_ms(), trace_parent, command: Some(command) };
        Ok((request.encode_to_vec().into(), span))
    }

    /// For work that should not begin, if what it is to propose at its end would be refused.
    pub async fn require_level(&self, level: u32, name: &str) -> Result<()> {
        if self.read().await?.level() >= level {
            return Ok(());
        }
        self.await_level(Feature { level, name: name.into() }).await
    }

    /// Returns once the swarm is at a feature's level, or fails with the nodes that keep it below.
    async fn await_level(&self, feature: Feature) -> Result<()> {
        let mut mend = advice(ask_members(&self.peers, &*self.read().await?).await, feature.level);
        if mend.is_empty() {
            let risen = self.wait(|state| (state.level() >= feature.level).then_some(()));
            if let Ok(risen) = tokio::time::timeout(RISE_TIMEOUT, risen).await {
                return risen;
            }
            mend = "it is about to rise, so try again".into();
        }
        let (name, level) = (feature.name.replace('_', " ").to_lowercase(), self.state().level());
        Err(Error::conflict(format!(
            "\"{name}\" needs a swarm of level {}, and this one is at {level}; {mend}",
            feature.level
        ))
        .because(ErrorReason::LevelTooLow))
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
