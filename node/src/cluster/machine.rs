//! The swarm's state as Raft's state machine.

use std::sync::Arc;

use ignite_planted::Bug;
use ignite_proto::store::Request;
use ignite_raft::{BoxError, Change, StateMachine};
use ignite_swarm::{FormatError, State};
use prost::Message;
use tokio::sync::watch;

use super::{Events, Roster, Samples};
use crate::system::now_ms;

pub struct Machine {
    state: State,
    published: watch::Sender<Arc<State>>,
    roster: Arc<Roster>,
    samples: Arc<Samples>,
    events: Arc<Events>,
}

impl Machine {
    pub fn new(
        roster: Arc<Roster>,
        samples: Arc<Samples>,
        events: Arc<Events>,
    ) -> (Self, watch::Receiver<Arc<State>>) {
        let (published, states) = watch::channel(Arc::default());
        (Self { state: State::default(), published, roster, samples, events }, states)
    }
}

impl StateMachine for Machine {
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
        let (mut writes, mut events, time) = (Vec::new(), Vec::new(), request.time);
        let outcome = self.state.apply_telling(index, request, &mut writes, Some(&mut events))?;
        self.events.add(index, time, events);
        changes
            .extend(writes.into_iter().map(|write| Change { key: write.key, value: write.value }));
        self.samples.note_applied(index, &self.state);
        Ok(outcome.encode_to_vec())
    }

    fn restore(
        &mut self,
        records: &mut dyn Iterator<Item = (Vec<u8>, Vec<u8>)>,
    ) -> Result<(), BoxError> {
        self.state = State::restore(records.map(|(_, value)| value))?;
        self.events.note_gap();
        Ok(())
    }

    fn publish(&mut self, index: u64) {
        let state = Arc::new(self.state.clone());
        self.roster.follow(index, &state);
        self.samples.note_published(index, &state);
        self.events.note_index(index);
        self.published.send_replace(state);
    }
}
