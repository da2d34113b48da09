//! Keeps services whole and clears away what has expired.
//!
//! Only services with a vacant slot or an unplaced replica are looked at, and a state that needs
//! nothing gives an empty plan, so an idle swarm writes nothing.

use std::collections::BTreeSet;

use ignite_proto::store::{
    self, AddReplica, Desired, ExplainVm, PlaceVm, RemoveVm, Replica, Service, step::Step,
};

use super::placement::{Placer, no_room};
use crate::settings::millis;
use crate::vm::spec_or_empty;
use crate::{State, VmView, address};

/// Bounds a log entry. What does not fit goes in the next plan.
const MAX_STEPS: usize = 8192;
const FIRST_BACK_OFF_MS: i64 = 500;
const MAX_BACK_OFF_MS: i64 = 60_000;
/// A replica that ran this long starts the back-off afresh.
const HEALTHY_RUN_MS: i64 = 10_000;
/// An uploaded kernel waits this long for the VM that will use it.
const KERNEL_KEPT_MS: i64 = 10 * 60_000;

#[derive(Debug, Default)]
pub struct Schedule {
    pub steps: Vec<store::Step>,
    /// When to plan again, even if nothing has changed.
    pub wake_at: Option<i64>,
}

impl Schedule {
    fn push(&mut self, step: Step) {
        self.steps.push(store::Step { step: Some(step) });
    }

    fn is_full(&self) -> bool {
        self.steps.len() >= MAX_STEPS
    }

    /// True once `time` has come. Until then it is a reason to wake.
    fn is_due(&mut self, time: i64, now: i64) -> bool {
        if time > now {
            self.wake_at = Some(self.wake_at.map_or(time, |sooner| sooner.min(time)));
        }
        time <= now
    }
}

/// A wanted replica on no node.
struct Waiting<'a> {
    vm_id: String,
    replica: Replica,
    reason: &'a str,
}

pub fn plan_schedule(state: &State, now: i64, mut new_id: impl FnMut() -> String) -> Schedule {
    let mut schedule = Schedule::default();
    let mut placer = Placer::new(state, now);
    let unplaced = state.index.unplaced.keys().map(|(service, _)| service);
    let services: BTreeSet<&String> = state.index.short.iter().chain(unplaced).collect();
    for service in services.into_iter().filter_map(|id| state.service(id)) {
        plan_service(state, service, now, &mut new_id, &mut placer, &mut schedule);
    }
    plan_expiry(state, now, &mut schedule);
    schedule
}

fn plan_service(
    state: &State,
    service: &Service,
    now: i64,
    new_id: &mut impl FnMut() -> String,
    placer: &mut Placer<'_>,
    schedule: &mut Schedule,
) {
    let spec = spec_or_empty(service.spec.as_ref());
    let (memory_mib, network) =
        (spec.memory_mib, spec.networks.first().and_then(|id| state.network(*id)));
    let mut addresses = network.map_or(u64::MAX, |network| address::free(state, network));
    let mut queue = placer.queue(&service.id, |_| true);
    let mut no_room_reason = None;
    let mut place = |waiting: Waiting<'_>, schedule: &mut Schedule| {
        let Waiting { vm_id, replica, reason } = waiting;
        // A time further off than any back-off came from a leader whose clock ran ahead.
        let is_plausible = replica.not_before <= now + MAX_BACK_OFF_MS;
        let why = if is_plausible && !schedule.is_due(replica.not_before, now) {
            &explain_back_off(state, &replica)
        } else if let Some(holder) =
            service.exclusive.then(|| state.lease_holder(&replica)).flatten()
        {
            let node = state.node_name(holder.vm.node_id);
            &format!("waiting until the last copy, on {node}, has stopped or its lease has lapsed")
        } else if let Some(network) = network.filter(|_| addresses == 0) {
            &address::exhausted(network).to_string()
        } else if let Some(node_id) = queue.place(memory_mib) {
            addresses -= 1;
            return schedule.push(Step::PlaceVm(PlaceVm { vm_id, node_id }));
        } else {
            &*no_room_reason.get_or_insert_with(|| no_room(state, memory_mib).to_string())
        };
        if why != reason {
            schedule.push(Step::ExplainVm(ExplainVm { vm_id, reason: why.clone() }));
        }
    };

    let slots = (service.id.clone(), 0)..=(service.id.clone(), u32::MAX);
    for view in state.index.unplaced.range(slots).filter_map(|(_, id)| state.vm(id)) {
        if schedule.is_full() {
            return;
        }
        let replica = view.vm.replica.clone().unwrap_or_default();
        place(
            Waiting { vm_id: view.vm.id.clone(), replica, reason: &view.status.reason },
            schedule,
        );
    }
    for (slot, previous) in vacancies(state, service) {
        if schedule.is_full() {
            return;
        }
        let (vm_id, replica) = (new_id(), next_replica(service, slot, previous, now));
        let lease_ms = if service.exclusive { millis(state.timings().lease) } else { 0 };
        let step = AddReplica { vm_id: vm_id.clone(), replica: Some(replica.clone()), lease_ms };
        schedule.push(Step::AddReplica(step));
        place(Waiting { vm_id, replica, reason: "" }, schedule);
    }
}

/// Vacant slots with the VM that last filled each. Slots that were never filled come first: they
/// are known without a search, and a growing service has no others.
fn vacancies<'a>(
    state: &'a State,
    service: &'a Service,
) -> impl Iterator<Item = (u32, Option<&'a VmView>)> {
    let replicas = state.index.replicas.get(&service.id);
    let wanted = replicas.map_or(0, |replicas| replicas.wanted);
    let highest = replicas.and_then(|r| r.slots.get_max()).map_or(0, |((slot, _), _)| *slot);
    let highest = highest.min(service.replicas);
    (highest + 1..=service.replicas)
        .chain(1..=highest)
        .map(|slot| (slot, state.slot(&service.id, slot).next()))
        .filter(|(_, newest)| !newest.is_some_and(VmView::is_wanted))
        .take(u64::from(service.replicas).saturating_sub(wanted) as usize)
}

fn next_replica(service: &Service, slot: u32, previous: Option<&VmView>, now: i64) -> Replica {
    let before = previous.and_then(|view| view.vm.replica.as_ref());
    let generation = before.map_or(0, |replica| replica.generation) + 1;
    let mut next =
        Replica { service_id: service.id.clone(), slot, generation, ..Default::default() };
    // Only a VM that ended by itself counts as a failure.
    if let Some(previous) = previous.filter(|view| view.vm.desired() == Desired::Running) {
        let status = &previous.status;
        let ran_ms = status.finished_at.saturating_sub(status.started_at);
        let was_healthy = status.started_at != 0 && ran_ms >= HEALTHY_RUN_MS;
        let earlier = before.filter(|_| !was_healthy).map_or(0, |replica| replica.failures);
        next.failures = earlier.saturating_add(1);
        next.not_before = now + back_off_ms(next.failures);
    }
    next
}

fn back_off_ms(failures: u32) -> i64 {
    (FIRST_BACK_OFF_MS << failures.saturating_sub(1).min(16)).min(MAX_BACK_OFF_MS)
}

fn explain_back_off(state: &State, replica: &Replica) -> String {
    let previous = state.slot(&replica.service_id, replica.slot).find(|view| view.has_ended());
    let cause = match previous.map(|view| (&view.status.reason, view.status.exit_code)) {
        Some((reason, _)) if !reason.is_empty() => format!("ended: {reason}"),
        Some((_, Some(code))) => format!("exited with code {code}"),
        _ => "ended".to_owned(),
    };
    let seconds = back_off_ms(replica.failures) as f64 / 1000.0;
    format!("restarting after a back-off of {seconds} s; the last replica {cause}")
}

fn plan_expiry(state: &State, now: i64, schedule: &mut Schedule) {
    for view in state.index.expiring.iter().filter_map(|id| state.vm(id)) {
        let delay = i64::from(view.vm.auto_remove_after_ms.unwrap_or(0));
        let time = if delay == 0 { now } else { view.status.finished_at.saturating_add(delay) };
        if !schedule.is_full() && schedule.is_due(time, now) {
            schedule.push(Step::RemoveVm(RemoveVm { vm_id: view.vm.id.clone(), run: view.vm.run }));
        }
    }
    for image in state.images().filter(|image| image.discarded) {
        let time = if image.oci.is_some() { now } else { image.added_at + KERNEL_KEPT_MS };
        let is_used = state.index.image_users.contains_key(&image.id);
        if !is_used && !schedule.is_full() && schedule.is_due(time, now) {
            schedule.push(Step::CollectImage(image.id.clone()));
        }
    }
}
