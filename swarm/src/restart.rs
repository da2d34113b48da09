//! When what has ended is started again: the back-off, and a standalone VM's restart rule.

use ignite_proto::api::{RestartRule, restart_rule::When};
use ignite_proto::store::{Desired, Restarts};

use crate::plan::check_room;
use crate::ports::Owner;
use crate::workload::invalid;
use crate::{Reject, State, VmView};

const FIRST_BACK_OFF_MS: i64 = 500;
pub(crate) const MAX_BACK_OFF_MS: i64 = 60_000;
/// A run of this length starts the back-off afresh.
const HEALTHY_RUN_MS: i64 = 10_000;

pub(crate) fn back_off_ms(failures: u32) -> i64 {
    (FIRST_BACK_OFF_MS << failures.saturating_sub(1).min(16)).min(MAX_BACK_OFF_MS)
}

/// Gives nothing for a rule that never restarts.
pub fn resolve(
    asked: Option<RestartRule>,
    auto_remove: bool,
) -> Result<Option<RestartRule>, Reject> {
    let rule = asked.unwrap_or_default();
    match When::try_from(rule.when) {
        Err(_) => invalid(format!("{} is not a restart rule that this node knows", rule.when)),
        Ok(when) if when != When::OnFailure && rule.max_retries > 0 => {
            invalid("only the restart rule on-failure has a number of retries")
        }
        Ok(When::No) => Ok(None),
        Ok(_) if auto_remove => invalid("a VM cannot be both restarted and removed when it ends"),
        Ok(_) => Ok(Some(rule)),
    }
}

impl VmView {
    pub(crate) fn ran_ms(&self) -> i64 {
        match self.status.started_at {
            0 => 0,
            started_at => self.status.finished_at.saturating_sub(started_at),
        }
    }

    /// How many runs in a row have ended quickly, with this one, which `earlier` came before.
    pub(crate) fn failures(&self, earlier: u32) -> u32 {
        if self.ran_ms() >= HEALTHY_RUN_MS { 1 } else { earlier.saturating_add(1) }
    }

    pub fn restart_rule(&self) -> RestartRule {
        self.vm.restarts.and_then(|it| it.rule).unwrap_or_default()
    }

    /// It has ended, and its rule will start it again. One that its node ended waits for that node's start.
    pub fn is_restarting(&self) -> bool {
        self.has_ended()
            && !self.is_hibernated()
            && !self.status.interrupted
            && self.would_restart()
    }

    /// As in Docker, one that failed to start when it was asked to is left at that.
    pub(crate) fn would_restart(&self) -> bool {
        let (rule, count) = (self.restart_rule(), self.vm.restarts.map_or(0, |it| it.count));
        let is_due = match rule.when() {
            When::No => false,
            When::Always | When::UnlessStopped => true,
            When::OnFailure => {
                !self.has_succeeded() && (rule.max_retries == 0 || count < rule.max_retries)
            }
        };
        is_due && self.vm.desired() == Desired::Running && self.has_run()
    }

    /// Since it was last started by hand.
    pub(crate) fn has_run(&self) -> bool {
        self.status.started_at != 0
            || self.vm.wakes
            || self.vm.restarts.is_some_and(|it| it.count > 0)
    }

    /// Its record for the next run, if that is a restart.
    pub(crate) fn next_restarts(&self) -> Restarts {
        let Restarts { rule, count, failures } = self.vm.restarts.unwrap_or_default();
        Restarts { rule, count: count.saturating_add(1), failures: self.failures(failures) }
    }
}

impl State {
    /// Fails unless a VM could begin another run now. Its disk is on its node, so it can start nowhere else.
    pub(crate) fn check_may_start(&self, view: &VmView, grown_mib: u64) -> Result<(), Reject> {
        let held_mib = if view.has_ended() { 0 } else { view.memory_mib() };
        let needed_mib = view.spec().memory_mib.max(grown_mib).saturating_sub(held_mib);
        check_room(self, view.vm.node_id, needed_mib)?;
        if view.vm.replica.is_none() && !view.holds_ports() {
            self.plan_ports(&view.spec().ports, Owner::Vm(&view.vm.name))?;
        }
        self.check_binds_are_there(view.spec())?;
        if view.holds_volumes() {
            return Ok(());
        }
        self.check_mounts_suit(view.spec(), view.vm.node_id)?;
        self.check_volumes_at(view.spec(), None, view.vm.node_id)
    }

    /// What holds a restarting VM back, besides its back-off.
    pub fn restart_obstacle(&self, view: &VmView) -> Option<String> {
        match view.target() {
            Some(_) => Some("its disk is being moved".into()),
            None => self.check_may_start(view, 0).err().map(|cause| cause.to_string()),
        }
    }
}
