//! The state at known indexes, so that nodes' copies can be compared from outside.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ignite_proto::api::{HashStateResponse, StateHash};
use ignite_proto::store::Record;
use ignite_swarm::State;
use prost::Message;
use ring::digest::{Context, SHA256};

/// Busy nodes are never at one index at the same moment, but all pass through these.
const CHECKPOINT_EVERY: u64 = 256;

type Sample = Option<(u64, Arc<State>)>;

/// The newest state, and the last checkpoint.
#[derive(Default)]
pub struct Samples(Mutex<(Sample, Sample)>);

impl Samples {
    fn lock(&self) -> MutexGuard<'_, (Sample, Sample)> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn note_published(&self, index: u64, state: &Arc<State>) {
        self.lock().0 = Some((index, state.clone()));
    }

    pub(crate) fn note_applied(&self, index: u64, state: &State) {
        if index.is_multiple_of(CHECKPOINT_EVERY) {
            self.lock().1 = Some((index, Arc::new(state.clone())));
        }
    }

    /// Takes as long as the state is large.
    pub fn hash(&self) -> HashStateResponse {
        let (newest, checkpoint) = self.lock().clone();
        HashStateResponse { newest: newest.map(hash), checkpoint: checkpoint.map(hash) }
    }
}

fn hash((index, state): (u64, Arc<State>)) -> StateHash {
    let mut sum = Context::new(&SHA256);
    for kind in state.records() {
        sum.update(&Record { kind: Some(kind), version: 0 }.encode_length_delimited_to_vec());
    }
    StateHash { index, sha256: hex::encode(sum.finish()) }
}
