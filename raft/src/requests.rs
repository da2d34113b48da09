//! Reads and writes from any node, carried through elections.
//!
//! A write takes two steps. The leader first confirms its quorum, which changes nothing, and only
//! then is it handed the command. So a write that fails for want of a quorum is in no log, and
//! cannot surface when the quorum returns. The first step is skipped if the leader has shown its
//! quorum a moment ago, as it has all the time while writes are frequent.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use ignite_planted::Bug;
use ignite_proto::raft as pb;
use openraft::LinearizerOption;
use openraft::errors::{ClientWriteError, LinearizableReadError, RaftError};
use openraft::impls::ProgressResponder;
use tokio::time::{Instant, sleep};

use crate::convert::Wire;
use crate::cores::why_ended;
use crate::net::{Lane, PeerError, Peers};
use crate::pace::within;
use crate::types::{Command, LeaderId, LogId, Types};
use crate::{Error, NodeId, Raft, Status, lock};

pub const MAX_COMMAND_BYTES: usize = 4 << 20;

/// How long a sign of the leader's quorum spares a write from asking for another.
const FRESH: Duration = Duration::from_millis(20);

/// The last sign of a leader's quorum: the leader, its term, and when the request was made.
#[derive(Default)]
pub(crate) struct Confirmed(Mutex<Option<(NodeId, u64, Instant)>>);

impl Confirmed {
    fn note(&self, leader: NodeId, term: u64, asked: Instant) {
        *lock(&self.0) = Some((leader, term, asked));
    }

    fn fresh_term(&self, leader: NodeId) -> Option<u64> {
        let (known, term, asked) = (*lock(&self.0))?;
        (known == leader && asked.elapsed() < FRESH).then_some(term)
    }
}

/// A command that has been committed and applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Applied {
    pub index: u64,
    /// What [`StateMachine::apply`](crate::StateMachine::apply) returned.
    pub response: Bytes,
}

/// Why one attempt at a request failed.
#[derive(Debug)]
pub(crate) enum Setback {
    /// Nothing was appended.
    Refused(String),
    /// Something may have been appended.
    Unknown(String),
    /// Another attempt would not help.
    Final(Error),
}

impl Setback {
    pub fn from_write(error: RaftError<Types, ClientWriteError<Types>>) -> Self {
        match error {
            RaftError::Fatal(fatal) => Self::Final(Error::from_fatal(fatal)),
            RaftError::APIError(ClientWriteError::LogEntryDiscarded(_)) => {
                Self::Unknown("the leader changed before it was committed".into())
            }
            RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => {
                Self::Refused("the leader has just lost its majority or its office".into())
            }
            RaftError::APIError(error) => Self::Refused(error.to_string()),
        }
    }
}

/// The request timeout, or later if the cluster is slow.
#[derive(Clone, Copy)]
pub(crate) struct Deadline<'a> {
    began: Instant,
    peers: &'a Peers,
}

impl Deadline<'_> {
    pub async fn run<T>(self, work: impl Future<Output = T>) -> Result<T, Duration> {
        let base = self.peers.timing().request_timeout;
        within(self.began, base, || self.peers.paces.slowest(), work).await
    }
}

/// Which leaders a request may go to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    AnyNode,
    ThisNode,
}

/// What a request has done so far, which decides what its failure means.
#[derive(Default)]
pub(crate) struct Doubt(AtomicBool);

impl Doubt {
    /// Runs a step that may append. Unless it is plainly refused, it leaves the outcome in doubt,
    /// and that includes its being cancelled.
    pub async fn risk<T>(
        &self,
        step: impl Future<Output = Result<T, Setback>>,
    ) -> Result<T, Setback> {
        let before = self.0.swap(true, Relaxed);
        let outcome = step.await;
        if let Err(Setback::Refused(_)) = outcome {
            self.0.store(before, Relaxed);
        }
        outcome
    }

    fn is_raised(&self) -> bool {
        self.0.load(Relaxed)
    }
}

pub(crate) fn check_size(command: &[u8]) -> Result<(), Error> {
    match command.len() {
        size if size > MAX_COMMAND_BYTES => Err(Error::TooLarge { size }),
        _ => Ok(()),
    }
}

impl Raft {
    /// Commits `command` through whichever node leads. A retry across an election may commit it
    /// twice, so the state machine must recognise repeats.
    ///
    /// Returns once this node has published the command too, or at the deadline if only that is
    /// missing. [`Error::NoQuorum`] means that the command never takes effect.
    pub fn propose(&self, command: Bytes) -> BoxFuture<'_, Result<Applied, Error>> {
        Box::pin(self.propose_within(Reach::AnyNode, command))
    }

    /// Like [`propose`](Self::propose), but only while this node leads.
    pub fn propose_as_leader(&self, command: Bytes) -> BoxFuture<'_, Result<Applied, Error>> {
        Box::pin(self.propose_within(Reach::ThisNode, command))
    }

    /// Waits until this node has published all that was committed before the call, which makes a
    /// read that follows linearizable. Returns the index that it waited for.
    pub fn barrier(&self) -> BoxFuture<'_, Result<u64, Error>> {
        Box::pin(async move {
            if Bug::StaleRead.is_planted() {
                return Ok(self.applied());
            }
            let deadline = self.deadline();
            let confirm = |leader| self.confirm(leader);
            let needed =
                self.persist(Reach::AnyNode, deadline, &Doubt::default(), confirm).await?.index;
            match deadline.run(self.wait_applied(needed)).await {
                Ok(reached) => reached.map(|()| needed),
                Err(_) => {
                    self.check_room().and(Err(Error::Behind { applied: self.applied(), needed }))
                }
            }
        })
    }

    async fn propose_within(&self, reach: Reach, command: Bytes) -> Result<Applied, Error> {
        check_size(&command)?;
        let (deadline, doubt, command) = (self.deadline(), &Doubt::default(), &command);
        let attempt = |leader| async move {
            let term = match self.confirmed.fresh_term(leader) {
                Some(term) => term,
                None => self.confirm(leader).await?.leader_id.term,
            };
            let asked = Instant::now();
            let applied = doubt.risk(self.append(leader, term, command.clone())).await?;
            self.confirmed.note(leader, term, asked);
            Ok(applied)
        };
        let applied = self.persist(reach, deadline, doubt, attempt).await?;
        // It is committed, whether or not this node gets to see it: it may have been removed.
        drop(deadline.run(self.wait_applied(applied.index)).await);
        Ok(applied)
    }

    pub(crate) fn deadline(&self) -> Deadline<'_> {
        Deadline { began: Instant::now(), peers: &self.peers }
    }

    /// Repeats `attempt` on the current leader until it succeeds or the deadline passes. An
    /// attempt is abandoned as soon as the leadership changes: the old leader may never answer.
    pub(crate) async fn persist<T, F>(
        &self,
        reach: Reach,
        deadline: Deadline<'_>,
        doubt: &Doubt,
        attempt: impl Fn(NodeId) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Setback>>,
    {
        let mut status = self.status();
        let mut cause = None;
        let attempts = async {
            loop {
                let Status { leader, term, .. } = *status.borrow();
                if reach == Reach::ThisNode && leader != Some(self.config.node_id) {
                    return Err(match doubt.is_raised() {
                        true => Error::OutcomeUnknown { cause: "the leader changed".into() },
                        false => Error::NotLeader { leader },
                    });
                }
                let once = async {
                    let Some(leader) = leader else { return std::future::pending().await };
                    match attempt(leader).await {
                        Ok(value) => return Some(Ok(value)),
                        // The core is being reopened. A real stop ends the request below.
                        Err(Setback::Final(Error::Stopped)) => {}
                        Err(Setback::Final(error)) => return Some(Err(error)),
                        Err(Setback::Refused(why) | Setback::Unknown(why)) => cause = Some(why),
                    }
                    sleep(self.timing().retry_pause()).await;
                    None
                };
                let changed = async {
                    drop(status.wait_for(|now| (now.leader, now.term) != (leader, term)).await);
                };
                let outcome = tokio::select! {
                    biased;
                    outcome = once => outcome,
                    () = changed => {
                        cause = None;
                        None
                    }
                };
                if let Some(outcome) = outcome {
                    return outcome;
                }
            }
        };
        // Unboxed, it would be in the future of everything that proposes or reads. An unoptimised build
        // copies such futures on its stack, which the leader's loops together would overflow.
        let attempts = Box::pin(attempts);
        let outcome = tokio::select! {
            biased;
            error = self.stopped() => return Err(error),
            outcome = deadline.run(attempts) => outcome,
        };
        outcome.unwrap_or_else(|_| {
            let cause = cause.unwrap_or_else(|| self.describe_silence());
            Err(match doubt.is_raised() {
                true => Error::OutcomeUnknown { cause },
                false => Error::NoQuorum { cause },
            })
        })
    }

    fn describe_silence(&self) -> String {
        let Status { leader, voters, .. } = self.status().borrow().clone();
        match leader {
            Some(leader) => format!("the leader, node {leader:016x}, did not finish in time"),
            None if self.check_room().is_err() => "this node's disk is full".into(),
            None if voters.is_empty() => "this node has not heard from its cluster yet".into(),
            None => format!("the {} voters have not elected a leader", voters.len()),
        }
    }

    /// Has `leader` confirm its quorum, and returns its read point.
    async fn confirm(&self, leader: NodeId) -> Result<LogId, Setback> {
        let asked = Instant::now();
        let point = self.ask_read_point(leader).await?;
        self.confirmed.note(leader, point.leader_id.term, asked);
        Ok(point)
    }

    async fn ask_read_point(&self, leader: NodeId) -> Result<LogId, Setback> {
        use pb::read_index_response::Outcome;
        if leader == self.config.node_id {
            return self.confirm_here().await;
        }
        let request = pb::ReadIndexRequest { envelope: self.peers.envelope(leader) };
        let call = self.peers.call(leader, Lane::Requests, 0, |mut client| async move {
            client.read_index(request).await
        });
        let cause = match call.await.map(|response| response.outcome) {
            Ok(Some(Outcome::ReadPoint(point))) => match LogId::from_wire(point) {
                Ok(point) => return Ok(point),
                Err(error) => error.to_string(),
            },
            Ok(Some(Outcome::Refused(cause))) => cause,
            Ok(None) => PeerError::too_new(leader).to_string(),
            Err(error) => format!("no new leader was elected, and the last one, {error}"),
        };
        Err(Setback::Refused(cause))
    }

    /// Concurrent calls share their rounds of heartbeats.
    pub(crate) async fn confirm_here(&self) -> Result<LogId, Setback> {
        let node = self.config.node_id;
        let round_trip = lock(&self.peers.paces.standing).longest_round_trip;
        // Only a round that begins after now will do.
        let fresh_round = LinearizerOption::new(Some(Duration::ZERO), true)
            .with_wait_timeout(self.timing().leader_lease() + round_trip * 3);
        match self.core().get_read_linearizer(fresh_round).await {
            Ok(linearizer) => Ok(*linearizer.read_log_id().log_id()),
            Err(RaftError::Fatal(fatal)) => Err(Setback::Final(Error::from_fatal(fatal))),
            Err(RaftError::APIError(LinearizableReadError::ForwardToLeader(_))) => {
                Err(Setback::Refused(format!("node {node:016x} no longer leads")))
            }
            Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(quorum))) => {
                let (heard, voters) = (quorum.got.len(), self.status().borrow().voters.len());
                Err(Setback::Refused(format!(
                    "the leader, node {node:016x}, reaches only {heard} of the {voters} voters"
                )))
            }
        }
    }

    async fn append(&self, leader: NodeId, term: u64, command: Bytes) -> Result<Applied, Setback> {
        if leader == self.config.node_id {
            return self.append_here(term, command).await;
        }
        self.outboxes.send(&self.peers, leader, term, command).await
    }

    pub(crate) fn check_room_to_commit(&self) -> Result<(), Setback> {
        let whose = if self.check_room().is_err() {
            format!("the leader, node {:016x}, has a full disk", self.config.node_id)
        } else if lock(&self.peers.paces.standing).lacks_room {
            "too many voters have full disks".into()
        } else {
            return Ok(());
        };
        Err(Setback::Refused(whose))
    }

    /// Appends `command` if this node still leads in `term`, and waits until it is applied.
    pub(crate) async fn append_here(&self, term: u64, command: Bytes) -> Result<Applied, Setback> {
        let _span = (self.config.commit_span)(&command);
        self.check_room_to_commit()?;
        let (responder, outcome) = ProgressResponder::complete_only();
        let leader = LeaderId { term, node_id: self.config.node_id };
        let core = self.core();
        let write = core.write(Command(command)).with_leader(leader).responder(responder);
        write.await.map_err(|fatal| Setback::Final(Error::from_fatal(fatal)))?;
        match outcome.await {
            Ok(Ok(written)) => Ok(Applied { index: written.log_id.index, response: written.data }),
            Ok(Err(error)) => Err(Setback::from_write(RaftError::APIError(error))),
            Err(_) => Err(Setback::Final(why_ended(&core).await)),
        }
    }
}
