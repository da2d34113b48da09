//! Takes commands to the leader. A call costs far more than a command does, so those that come while
//! earlier calls are under way go together in the next.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use ignite_proto::raft::{self as pb, verdict};
use tokio::sync::oneshot;

use super::{Lane, MAX_FORWARDED, PeerError, Peers};
use crate::requests::Setback;
use crate::store::BATCH_BYTES;
use crate::{Applied, Error, NodeId, lock};

/// With two, one lone writer never waits for another's commit.
const CALLS_AT_ONCE: usize = 2;

/// Each term has an outbox of its own, so calls that hang on a lost leader hold nothing up.
#[derive(Default)]
pub(crate) struct Outboxes(Mutex<Arc<Outbox>>);

#[derive(Default)]
struct Outbox {
    leader: NodeId,
    term: u64,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    waiting: VecDeque<(Bytes, Waiter)>,
    calls: usize,
}

type Waiter = oneshot::Sender<Result<Applied, Setback>>;

impl Outboxes {
    /// A command whose future is dropped before its turn is never sent.
    pub async fn send(
        &self,
        peers: &Arc<Peers>,
        leader: NodeId,
        term: u64,
        command: Bytes,
    ) -> Result<Applied, Setback> {
        let (waiter, outcome) = oneshot::channel();
        {
            let mut outbox = lock(&self.0);
            if (outbox.leader, outbox.term) != (leader, term) {
                *outbox = Arc::new(Outbox { leader, term, queue: Mutex::default() });
            }
            let mut queue = lock(&outbox.queue);
            queue.waiting.push_back((command, waiter));
            if queue.calls < CALLS_AT_ONCE {
                queue.calls += 1;
                peers.runtime.spawn(outbox.clone().empty(peers.clone()));
            }
        }
        outcome.await.unwrap_or(Err(Setback::Final(Error::Stopped)))
    }
}

impl Outbox {
    async fn empty(self: Arc<Self>, peers: Arc<Peers>) {
        let (leader, term) = (self.leader, self.term);
        while let Some((commands, waiters)) = self.take_batch() {
            // The commands travel twice: to the leader, and on to its followers.
            let bytes = commands.iter().map(Bytes::len).sum::<usize>() * 2;
            let request = pb::ProposeRequest { envelope: peers.envelope(leader), term, commands };
            let call = peers.call(leader, Lane::Requests, bytes, |mut client| async move {
                client.propose(request).await
            });
            let mut verdicts = call.await.map(|response| response.verdicts.into_iter());
            for waiter in waiters {
                let outcome = match verdicts.as_mut().map(|all| all.next()?.outcome) {
                    Ok(Some(verdict::Outcome::Applied(verdict::Applied { index, response }))) => {
                        Ok(Applied { index, response })
                    }
                    Ok(Some(verdict::Outcome::Refused(cause))) => Err(Setback::Refused(cause)),
                    Ok(Some(verdict::Outcome::Unknown(cause))) => Err(Setback::Unknown(cause)),
                    Ok(None) => Err(Setback::Unknown(PeerError::too_new(leader).to_string())),
                    Err(error) => Err(Setback::Unknown(error.to_string())),
                };
                let _ = waiter.send(outcome);
            }
        }
    }

    /// `None` gives up the caller's place among the calls.
    fn take_batch(&self) -> Option<(Vec<Bytes>, Vec<Waiter>)> {
        let (mut queue, mut batch, mut bytes) = (lock(&self.queue), Vec::new(), 0);
        while bytes < BATCH_BYTES
            && batch.len() < MAX_FORWARDED
            && let Some((command, waiter)) = queue.waiting.pop_front()
        {
            if !waiter.is_closed() {
                bytes += command.len();
                batch.push((command, waiter));
            }
        }
        queue.calls -= usize::from(batch.is_empty());
        (!batch.is_empty()).then(|| batch.into_iter().unzip())
    }
}
