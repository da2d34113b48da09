//! Puts the scheduler's work in the traces of the requests that called for it.

use std::collections::BTreeMap;
use std::time::Instant;

use ignite_node_cluster::traces::Causes;
use ignite_proto::store::{Step, step::Step as Kind};
use ignite_swarm::State;
use ignite_trace::Span;

/// A span for each request that a plan serves.
pub fn of_plan(causes: &Causes, state: &State, steps: &[Step], began: Instant) -> Vec<Span> {
    if !ignite_trace::is_on() {
        return Vec::new();
    }
    let cause = |step: &Step| {
        let cause = match step.step.as_ref()? {
            Kind::AddReplica(add) => causes.of(&[&add.replica.as_ref()?.service_id]),
            Kind::AdvanceRollout(advance) => causes.of(&[&advance.service_id]),
            Kind::PlaceVm(place) => causes.of_vm(state.vm(&place.vm_id)?),
            Kind::RetireReplica(id) => causes.of_vm(state.vm(id)?),
            _ => return None,
        };
        Some((cause.trace_parent()?, cause))
    };
    let distinct = BTreeMap::from_iter(steps.iter().filter_map(cause));
    distinct.values().map(|cause| cause.child_since(&"schedule", began)).collect()
}
