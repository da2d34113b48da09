//! The swarm's state as Raft's state machine.

use std::sync::Arc;

use ignite_node_common::system::now_ms;
use ignite_planted::Bug;
use ignite_proto::store::Request;
use ignite_raft::{BoxError, Change, StateMachine};
use ignite_swarm::{FormatError, State};
use prost::Message;
use tokio::sync::watch;

use crate::events::Events;
use crate::roster::Roster;
use crate::samples::Samples;
use crate::traces::{Causes, is_cause, proposer_of};

pub struct SwarmMachine {
    state: State,
    sender: watch::Sender<Arc<State>>,
    published: Published,
}

/// What readers see of the machine, which changes after each batch of entries.
#[derive(Clone)]
pub struct Published {
    pub states: watch::Receiver<Arc<State>>,
    pub(crate) roster: Arc<Roster>,
    pub(crate) samples: Arc<Samples>,
    pub(crate) events: Arc<Events>,
    pub(crate) causes: Arc<Causes>,
}

impl SwarmMachine {
    pub fn new() -> (Self, Published) {
        let (sender, states) = watch::channel(Arc::default());
        let (roster, samples, events, causes) = Default::default();
        let published = Published { states, roster, samples, events, causes };
        (Self { state: State::default(), sender, published: published.clone() }, published)
    }
}

impl StateMachine for SwarmMachine {
    fn apply(
        &mut self,
        index: u64,
        command: &[u8],
        changes: &mut Vec<Change>,
    ) -> Result<Vec<u8>, BoxError> {
        let mut request = Request::decode(command).map_err(FormatError::from)?;
        if Bug::ApplyReadsClock.is_planted() {
            request.time = now_ms();
        }
        let (proposer, is_cause) = (proposer_of(&request), is_cause(&request));
        let span = proposer.child(&"apply");
        span.count("ignite.raft.index", index);
        let (mut writes, mut events, time) = (Vec::new(), Vec::new(), request.time);
        let outcome = self.state.apply_telling(index, request, &mut writes, Some(&mut events))?;
        if is_cause {
            self.published.causes.note(&writes, &proposer);
        }
        self.published.events.add(index, time, events);
        changes
            .extend(writes.into_iter().map(|write| Change { key: write.key, value: write.value }));
        self.published.samples.note_applied(index, &self.state);
        Ok(outcome.encode_to_vec())
    }

    fn restore(
        &mut self,
        records: &mut dyn Iterator<Item = (Vec<u8>, Vec<u8>)>,
    ) -> Result<(), BoxError> {
        self.state = State::restore(records.map(|(_, value)| value))?;
        self.published.events.note_gap();
        Ok(())
    }

    fn publish(&mut self, index: u64) {
        let state = Arc::new(self.state.clone());
        self.published.roster.follow(index, &state);
        self.published.samples.note_published(index, &state);
        self.published.events.note_index(index);
        self.sender.send_replace(state);
    }
}
