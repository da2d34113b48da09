//! Replaces a service's outdated replicas, a batch at a time, and judges how that goes.
//!
//! All that a rollout knows is in the state, so any leader carries on where the last one stopped.

use std::collections::BTreeSet;

use ignite_proto::api::{Health, RolloutPolicy, RolloutState, rollout_policy::FailureAction};
use ignite_proto::store::{AdvanceRollout, Rollout, Service, step::Step};

use super::Schedule;
use super::schedule::MAX_STEPS;
use super::slots::is_being_vacated;
use crate::service::ServiceExt;
use crate::volume::volumes_of;
use crate::{State, VmView};

/// A new replica that finds no node for this long has failed, or after the monitor time if longer.
const UNPLACED_MS: i64 = 10_000;

/// Returns the replicas to replace now, each with whether its successor starts first.
pub(super) fn plan_rollout<'a>(
    state: &'a State,
    service: &'a Service,
    now: i64,
    schedule: &mut Schedule,
) -> Vec<(&'a VmView, bool)> {
    let Some(before) = service.active_rollout() else { return Vec::new() };
    let is_rollback = before.state() == RolloutState::RollbackStarted;
    let policy = if is_rollback { service.policy().rollback } else { service.policy().update };
    let policy = policy.unwrap_or_default();
    let mut judge = Judge {
        state,
        service,
        now,
        policy,
        is_rollback,
        rollout: before.clone(),
        roll_back: false,
    };
    let batch = judge.advance(schedule);
    if judge.rollout != *before {
        let (service_id, rollout, roll_back) =
            (service.id.clone(), Some(judge.rollout), judge.roll_back);
        schedule.push(Step::AdvanceRollout(AdvanceRollout { service_id, rollout, roll_back }));
    }
    let may_overlap =
        policy.start_first && !service.exclusive && volumes_of(service.spec()).next().is_none();
    let overlaps =
        |view: &VmView| may_overlap && view.is_ready() && volumes_of(view.spec()).next().is_none();
    batch.into_iter().map(|view| (view, overlaps(view))).collect()
}

struct Judge<'a> {
    state: &'a State,
    service: &'a Service,
    now: i64,
    policy: RolloutPolicy,
    is_rollback: bool,
    rollout: Rollout,
    roll_back: bool,
}

impl<'a> Judge<'a> {
    fn advance(&mut self, schedule: &mut Schedule) -> Vec<&'a VmView> {
        let (state, service) = (self.state, self.service);
        let mut failed: BTreeSet<u32> = self.rollout.failed_slots.iter().copied().collect();
        let (mut outdated, mut is_busy, mut news) = (Vec::new(), false, None);
        for view in state.replicas(&service.id) {
            let replica = view.replica();
            if failed.contains(&replica.slot) {
                continue;
            }
            if replica.revision != service.revision {
                outdated.extend(Some(view).filter(|view| view.is_wanted()));
                is_busy |= view.is_stopping() && !state.is_lost(view);
            } else if let Some(cause) = self.failure(view, schedule) {
                failed.insert(replica.slot);
                news.get_or_insert(format!("{} {cause}", view.vm.name));
            } else {
                is_busy |= view.is_wanted() && view.ready_at() == 0;
            }
        }
        if let Some(message) = news {
            self.count_failures(failed, message);
            return Vec::new();
        }
        // Nor is a slot done while its successor is unwell and the old replica serves on.
        let filled = state.index.replicas.get(&service.id).map(|replicas| &replicas.filled);
        let is_doubled =
            |view: &&VmView| filled.and_then(|it| it.get(&view.replica().slot)) > Some(&1);
        if is_busy || outdated.iter().any(is_doubled) {
            self.rollout.idle_since = 0;
            return Vec::new();
        }
        // A time in the future came from a leader whose clock ran ahead.
        if !(1..=self.now).contains(&self.rollout.idle_since) {
            self.rollout.idle_since = self.now;
        }
        let wait_ms = match (outdated.is_empty(), self.rollout.has_begun) {
            (true, _) => self.monitor_ms(),
            (false, true) => self.policy.delay_ms as i64,
            (false, false) => 0,
        };
        if !schedule.is_due(self.rollout.idle_since + wait_ms, self.now) {
            return Vec::new();
        }
        if outdated.is_empty() {
            self.end(RolloutState::Completed, RolloutState::RollbackCompleted);
            return Vec::new();
        }
        (self.rollout.idle_since, self.rollout.has_begun) = (0, true);
        outdated.sort_by_key(|view| view.is_ready());
        let size =
            self.policy.parallelism.filter(|size| *size > 0).map_or(usize::MAX, |it| it as usize);
        outdated.truncate(size.min(MAX_STEPS));
        outdated
    }

    fn monitor_ms(&self) -> i64 {
        self.policy.monitor_ms() as i64
    }

    /// What is wrong with a replica of the new revision, after its name.
    fn failure(&self, view: &VmView, schedule: &mut Schedule) -> Option<String> {
        let (replica, status) = (view.replica(), &view.status);
        if view.is_wanted() && view.node().is_none() {
            if is_being_vacated(self.state, replica) {
                return None;
            }
            let ends =
                self.state.slot(&replica.service_id, replica.slot).map(|it| it.status.finished_at);
            let since = ends
                .chain([view.vm.created_at, replica.not_before, self.rollout.started_at])
                .max()?;
            let is_late = schedule.is_due(since + self.monitor_ms().max(UNPLACED_MS), self.now);
            return is_late.then(|| format!("found no node: {}", status.reason));
        }
        let is_watched = |time: i64| {
            replica.rollout == self.rollout.number
                && (view.ready_at() == 0 || time - view.ready_at() <= self.monitor_ms())
        };
        if view.ended_by_itself() {
            let is_done = view.is_final() && view.has_succeeded();
            return (!is_done && is_watched(status.finished_at)).then(|| view.ending());
        }
        let is_sick = view.is_wanted() && status.health() == Health::Unhealthy;
        (is_sick && is_watched(self.now)).then(|| format!("is {}", status.reason))
    }

    fn count_failures(&mut self, slots: BTreeSet<u32>, message: String) {
        let allowed =
            self.policy.max_failure_ratio * f64::from(self.state.slots_wanted(self.service));
        self.rollout.message =
            match self.is_rollback && self.rollout.failed && self.rollout.failed_slots.is_empty() {
                true => format!("{}; and in the rollback, {message}", self.rollout.message),
                false => message,
            };
        self.rollout.failed_slots = slots.into_iter().collect();
        if self.rollout.failed_slots.len() as f64 <= allowed {
            return;
        }
        self.rollout.failed = true;
        if self.policy.failure_action() != FailureAction::Continue {
            // It stays paused if there is nothing that it can return to.
            self.roll_back =
                !self.is_rollback && self.policy.failure_action() == FailureAction::Rollback;
            self.end(RolloutState::Paused, RolloutState::RollbackPaused);
        }
    }

    fn end(&mut self, of_update: RolloutState, of_rollback: RolloutState) {
        self.rollout.set_state(if self.is_rollback { of_rollback } else { of_update });
        self.rollout.finished_at = self.now;
    }
}
