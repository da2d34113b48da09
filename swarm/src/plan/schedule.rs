//! Keeps services whole and clears away what has expired.
//!
//! Only services that are unsettled or have an unplaced replica are looked at, and a state that needs
//! nothing gives an empty plan, so an idle swarm writes nothing.

use std::collections::BTreeSet;

use ignite_proto::store::{
    self, AddReplica, ExplainVm, PlaceVm, RemoveVm, Replica, RestartVm, Service, step::Step,
};

use super::fit::{check_admits, no_node};
use super::placement::{Placer, Queue};
use super::rollout::plan_rollout;
use super::slots::{self, Vacancy};
use crate::restart::{MAX_BACK_OFF_MS, back_off_ms};
use crate::service::ServiceExt;
use crate::settings::millis;
use crate::volume::volumes_of;
use crate::{NodeId, State, VmView, address};

/// Bounds a log entry. What does not fit goes in the next plan.
pub(super) const MAX_STEPS: usize = 8192;
/// An uploaded kernel waits this long for the VM that will use it.
const KERNEL_KEPT_MS: i64 = 10 * 60_000;

#[derive(Debug, Default)]
pub struct Schedule {
    pub steps: Vec<store::Step>,
    /// When to plan again, even if nothing has changed.
    pub wake_at: Option<i64>,
}

impl Schedule {
    pub(super) fn push(&mut self, step: Step) {
        self.steps.push(store::Step { step: Some(step) });
    }

    pub(super) fn is_full(&self) -> bool {
        self.steps.len() >= MAX_STEPS
    }

    /// True once `time` has come. Until then it is a reason to wake.
    pub(super) fn is_due(&mut self, time: i64, now: i64) -> bool {
        if time > now {
            self.wake_at = Some(self.wake_at.map_or(time, |sooner| sooner.min(time)));
        }
        time <= now
    }
}

pub fn plan_schedule(state: &State, now: i64, mut new_id: impl FnMut() -> String) -> Schedule {
    let mut schedule = Schedule::default();
    // First, since they can run on no other node.
    plan_restarts(state, now, &mut schedule);
    let mut placer = Placer::new(state, now);
    let unplaced = state.index.unplaced.keys().map(|(service, _)| service);
    let services: BTreeSet<&String> = state.index.unsettled.iter().chain(unplaced).collect();
    for service in services.into_iter().filter_map(|id| state.service(id)) {
        let network = service.spec().networks.first().and_then(|id| state.network(*id));
        let planner = Planner {
            state,
            service,
            now,
            queue: placer.queue(&service.id, service.spec(), |_| true),
            addresses: network.map_or(u64::MAX, |network| address::free(state, network)),
            unmet: state.unmet_dependency(service),
            no_node: None,
            schedule: &mut schedule,
        };
        planner.plan(&mut new_id);
    }
    for volume in state.served_volumes().filter(|volume| state.new_server_of(volume).is_some()) {
        schedule.push(Step::TakeOverVolume(volume.name.clone()));
    }
    plan_expiry(state, now, &mut schedule);
    plan_absences(state, now, &mut schedule);
    schedule
}

/// Plans for one service.
struct Planner<'a, 'p> {
    state: &'a State,
    service: &'a Service,
    now: i64,
    queue: Queue<'a, 'p>,
    /// How many are free in its first network.
    addresses: u64,
    unmet: Option<String>,
    no_node: Option<String>,
    schedule: &'p mut Schedule,
}

impl Planner<'_, '_> {
    fn plan(mut self, new_id: &mut impl FnMut() -> String) {
        let (state, service, steps) = (self.state, self.service, self.schedule.steps.len());
        slots::plan_departures(state, service, self.schedule);
        let slots = (service.id.clone(), 0)..=(service.id.clone(), u32::MAX);
        for view in state.index.unplaced.range(slots).filter_map(|(_, id)| state.vm(id)) {
            if self.schedule.is_full() {
                return;
            }
            self.place(view.vm.id.clone(), view.replica(), &view.status.reason);
        }
        for vacancy in slots::vacancies(state, service) {
            if self.schedule.is_full() {
                return;
            }
            match vacancy.previous.filter(|view| slots::is_last(service, view)) {
                Some(view) => self.schedule.push(Step::FinalizeReplica(view.vm.id.clone())),
                None => {
                    let replica = self.add(new_id(), &vacancy, AddReplica::default());
                    self.place(replica.0, &replica.1, "");
                }
            }
        }
        // A rollout is judged only on a state in which the rest has been seen to.
        if self.schedule.steps.len() == steps && (self.unmet.is_none() || self.is_in_the_way()) {
            for (old, start_first) in plan_rollout(state, service, self.now, self.schedule) {
                let (slot, home) = (old.replica().slot, old.replica().home);
                let vacancy =
                    Vacancy { slot, home, previous: state.slot(&service.id, slot).next() };
                let step =
                    AddReplica { replaces: old.vm.id.clone(), start_first, ..Default::default() };
                self.add(new_id(), &vacancy, step);
            }
        }
    }

    /// Its outdated replicas hold a volume that a dependency is waiting for, so they must go first.
    fn is_in_the_way(&self) -> bool {
        let (state, service) = (self.state, self.service);
        let others =
            service.policy().depends_on.iter().filter_map(|it| state.service_named(&it.service));
        let waiting = others
            .flat_map(|other| state.replicas(&other.id))
            .filter(|it| it.is_wanted() && it.node().is_none())
            .filter(|it| state.volumes_node(it.spec(), it.vm.replica.as_ref()).is_err());
        let mut holders = waiting
            .flat_map(|view| volumes_of(view.spec()))
            .filter_map(|name| state.volume_holder(name));
        holders.any(|it| {
            it.is_wanted()
                && it.replica().service_id == service.id
                && it.replica().revision != service.revision
        })
    }

    fn add(&mut self, vm_id: String, vacancy: &Vacancy<'_>, step: AddReplica) -> (String, Replica) {
        let replica = slots::next_replica(self.service, vacancy, self.now);
        let lease_ms = if self.service.exclusive { millis(self.state.timings().lease) } else { 0 };
        let step =
            AddReplica { vm_id: vm_id.clone(), replica: Some(replica.clone()), lease_ms, ..step };
        self.schedule.push(Step::AddReplica(step));
        (vm_id, replica)
    }

    /// `reason` is what the state says of it so far.
    fn place(&mut self, vm_id: String, replica: &Replica, reason: &str) {
        match self.find_node(replica) {
            Ok(node_id) => {
                self.addresses -= 1;
                self.schedule.push(Step::PlaceVm(PlaceVm { vm_id, node_id }));
            }
            Err(why) if why == reason => {}
            Err(reason) => self.schedule.push(Step::ExplainVm(ExplainVm { vm_id, reason })),
        }
    }

    fn find_node(&mut self, replica: &Replica) -> Result<NodeId, String> {
        let (state, service) = (self.state, self.service);
        // A time further off than any back-off came from a leader whose clock ran ahead.
        let is_plausible = replica.not_before <= self.now + slots::longest_delay_ms(service);
        if is_plausible && !self.schedule.is_due(replica.not_before, self.now) {
            return Err(slots::explain_delay(state, service, replica));
        }
        if let Some(unmet) = self.unmet.as_ref().filter(|_| replica.awaits_dependencies) {
            return Err(unmet.clone());
        }
        if let Some(holder) = service.exclusive.then(|| state.lease_holder(replica)).flatten() {
            let node = state.node_name(holder.vm.node_id);
            return Err(format!(
                "waiting until the last copy, on {node}, has stopped or its lease has lapsed"
            ));
        }
        if replica.generation > 1 && slots::is_being_vacated(state, replica) {
            return Err("waiting for the outdated replica to stop".into());
        }
        let spec = state.replica_spec(service, replica);
        let bound =
            state.check_binds_are_there(&spec).and(state.volumes_node(&spec, Some(replica)));
        let bound = bound.map_err(|cause| format!("waiting: {cause}"))?;
        if let Some(network) = spec.networks.first().filter(|_| self.addresses == 0) {
            return Err(state
                .network(*network)
                .map(address::exhausted)
                .map(|it| it.to_string())
                .unwrap_or_default());
        }
        let Some(only) = Some(replica.home).filter(|home| *home != 0).or(bound) else {
            return self.queue.place(Some(replica), &spec).ok_or_else(|| {
                self.no_node
                    .get_or_insert_with(|| no_node(state, &spec, Some(replica)).to_string())
                    .clone()
            });
        };
        let (node, needed) = (state.node_name(only), spec.memory_mib);
        let why = if bound.is_some() { "which has its volume" } else { "its own node" };
        let refusal = |cause: String| format!("waiting for {node}, {why}: {cause}");
        // Checked first, since the refusal for want of memory would change with every other VM.
        let no_memory = || refusal(format!("it has less than {needed} MiB of memory free"));
        if state.free_mib(only) < needed {
            return Err(no_memory());
        }
        check_admits(state, &spec, Some(replica), only)
            .map_err(|cause| refusal(cause.to_string()))?;
        self.queue.place_on(Some(replica), only).ok_or_else(no_memory)
    }
}

fn plan_restarts(state: &State, now: i64, schedule: &mut Schedule) {
    for view in state.index.restarting.iter().filter_map(|id| state.vm(id)) {
        let time =
            view.status.finished_at.saturating_add(back_off_ms(view.next_restarts().failures));
        // A time far beyond any back-off came from a node whose clock ran ahead.
        let is_due = time > now + 2 * MAX_BACK_OFF_MS || schedule.is_due(time, now);
        if is_due && !schedule.is_full() && state.restart_obstacle(view).is_none() {
            schedule
                .push(Step::RestartVm(RestartVm { vm_id: view.vm.id.clone(), run: view.vm.run }));
        }
    }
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
        let time = if image.oci.is_some() || image.is_step {
            now
        } else {
            image.added_at + KERNEL_KEPT_MS
        };
        let is_used = state.is_image_used(&image.id);
        if !is_used && !schedule.is_full() && schedule.is_due(time, now) {
            schedule.push(Step::CollectImage(image.id.clone()));
        }
    }
}

/// A node that said it would be back keeps its replicas only for so long.
fn plan_absences(state: &State, now: i64, schedule: &mut Schedule) {
    for node in state.nodes().filter(|node| node.away_since != 0) {
        let is_kept = |view: &VmView| {
            view.vm.replica.is_some() && view.is_wanted()
                || view.may_hold_lease() && !view.vm.revoked
        };
        let until = node.away_since + millis(state.timings().restart_grace) as i64;
        if state.vms_at(node.id).any(is_kept) && schedule.is_due(until, now) {
            schedule.push(Step::GiveUpOnNode(node.id));
        }
    }
}
