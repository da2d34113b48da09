//! Whether a service has come to be as it is described, and when to stop waiting for that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ignite_proto::api::{
    DeployOutcome, DeployResult, DeployTarget, RolloutInfo, RolloutState, ServiceInfo, VmInfo,
    VmState,
};

use crate::service::is_job;
use crate::words;

/// A workload that exits at once is running for a moment too, so success must last.
const STEADY: Duration = Duration::from_secs(1);
/// How long a replica may have no node, for a stated reason, while nothing else is under way.
const UNPLACED: Duration = Duration::from_secs(3);
/// How long nothing at all may change. A node may be fetching a large image.
const STALLED: Duration = Duration::from_secs(15 * 60);
const MAX_FAILURES: usize = 3;

/// Each replica's state, and whether it is only waiting its turn.
type Picture = BTreeMap<String, (VmState, bool)>;

/// A result, the replica at fault, and the message.
type Verdict<'a> = (DeployResult, Option<&'a VmInfo>, String);

const SUCCESS: Verdict = (DeployResult::Succeeded, None, String::new());

/// Is shown one service again and again. Its times count from any fixed moment.
pub struct Judge {
    /// The swarm judges a rollout itself.
    follows_rollout: bool,
    /// The replicas that had ended before the wait began.
    history: BTreeSet<String>,
    picture: Picture,
    /// When that picture first appeared.
    since: Duration,
}

impl Judge {
    pub fn new(
        service: &ServiceInfo,
        vms: &[VmInfo],
        target: &DeployTarget,
        now: Duration,
    ) -> Self {
        let is_ours = |it: &RolloutInfo| {
            target.was_rolling || !target.unchanged && it.started_at == service.updated_at
        };
        Self {
            follows_rollout: service.rollout.iter().any(|it| is_rolling(it) || is_ours(it)),
            history: vms.iter().filter(|vm| has_ended(vm)).map(|vm| vm.id.clone()).collect(),
            picture: picture(vms),
            since: now,
        }
    }

    /// Gives nothing while there is reason to wait.
    pub fn judge(
        &mut self,
        service: &ServiceInfo,
        vms: &[VmInfo],
        now: Duration,
    ) -> Option<DeployOutcome> {
        let picture = picture(vms);
        if picture != self.picture {
            (self.picture, self.since) = (picture, now);
        }
        let unchanged = now.saturating_sub(self.since);
        let (result, replica, message) =
            match service.rollout.as_ref().filter(|_| self.follows_rollout) {
                Some(rollout) if !is_rolling(rollout) => judge_ended(&service.name, rollout),
                Some(rollout) => judge_rolling(service, rollout, vms, unchanged)?,
                None => self
                    .find_failure(service, vms)
                    .or_else(|| judge_count(service, vms, unchanged))?,
            };
        let (service, replica) = (Some(service.clone()), replica.cloned());
        Some(DeployOutcome { result: result.into(), service, replica, message })
    }

    /// The next time at which there may be an outcome although nothing has changed.
    pub fn deadline(&self, now: Duration) -> Option<Duration> {
        [STEADY, UNPLACED, STALLED].map(|wait| self.since + wait).into_iter().find(|at| *at > now)
    }

    fn find_failure<'a>(&self, service: &ServiceInfo, vms: &'a [VmInfo]) -> Option<Verdict<'a>> {
        if let Some(vm) = vms.iter().find(|vm| vm.is_final && !has_succeeded(vm)) {
            let message = format!("{} has failed for good: {}", vm.name, cause(vm));
            return Some((DeployResult::ReplicaFailed, Some(vm), message));
        }
        // With a limit to its attempts, the swarm says when it has failed.
        if service.policy.iter().flat_map(|it| it.restart).any(|it| it.max_attempts != 0) {
            return None;
        }
        let mut failures = BTreeMap::<u32, Vec<&VmInfo>>::new();
        for vm in vms.iter().filter(|vm| has_ended(vm) && vm.wanted && !vm.is_final) {
            if !self.history.contains(&vm.id) {
                failures.entry(vm.slot).or_default().push(vm);
            }
        }
        let failing = failures.into_values().find(|failed| failed.len() >= MAX_FAILURES)?;
        let vm = failing.into_iter().max_by_key(|vm| vm.created_at)?;
        Some((
            DeployResult::CrashLoop,
            Some(vm),
            format!("{} keeps failing: {}", vm.name, cause(vm)),
        ))
    }
}

fn judge_ended(name: &str, rollout: &RolloutInfo) -> Verdict<'static> {
    let (result, what) = match rollout.state() {
        _ if !rollout.failed => return SUCCESS,
        RolloutState::Paused => (DeployResult::RolloutPaused, "is paused"),
        RolloutState::RollbackCompleted => (DeployResult::RolledBack, "was rolled back"),
        RolloutState::RollbackPaused => (DeployResult::RollbackPaused, "is paused in its rollback"),
        _ => (DeployResult::RolloutContinued, "went on to its end"),
    };
    (result, None, format!("the rollout of {name} failed, and {what}: {}", rollout.message))
}

fn judge_rolling<'a>(
    service: &ServiceInfo,
    rollout: &RolloutInfo,
    vms: &'a [VmInfo],
    unchanged: Duration,
) -> Option<Verdict<'a>> {
    let stuck = vms.iter().find(|vm| matches!(vm.status(), VmState::Pending | VmState::Starting));
    let message = match stuck {
        _ if unchanged < STALLED => return None,
        Some(vm) => format!("{} is still {}: {}", vm.name, words::state(vm), vm.reason),
        None if !rollout.waiting.is_empty() => summarize(service),
        // Its policy may well ask for a long delay.
        None => return None,
    };
    Some((DeployResult::Stalled, stuck, message))
}

/// Whether enough replicas serve, or else whether there is hope that they will.
fn judge_count<'a>(
    service: &ServiceInfo,
    vms: &'a [VmInfo],
    unchanged: Duration,
) -> Option<Verdict<'a>> {
    let is_job = service.policy.iter().any(is_job);
    let paused = vms.iter().filter(|vm| vm.wanted && vm.status() == VmState::Paused).count() as u32;
    let done = service.completed + if is_job { 0 } else { service.ready + paused };
    if done >= service.replicas && service.stopping == 0 {
        return (done == service.completed || unchanged >= STEADY).then_some(SUCCESS);
    }
    if is_job && service.running > 0 {
        return None;
    }
    let starting = vms.iter().find(|vm| vm.status() == VmState::Starting);
    let unplaced = vms
        .iter()
        .find(|vm| vm.status() == VmState::Pending && !vm.reason.is_empty() && !vm.awaits_turn);
    let is_busy = starting.is_some() || service.stopping > 0;
    let message = match (unplaced, starting) {
        (Some(vm), _) if !is_busy && unchanged >= UNPLACED => {
            let message = format!("{} is not running: {}", vm.name, vm.reason);
            return Some((DeployResult::Unplaced, unplaced, message));
        }
        _ if unchanged < STALLED => return None,
        (_, Some(vm)) => format!("{} is still {} on {}", vm.name, words::state(vm), vm.node),
        _ => format!("stuck at {}", summarize(service)),
    };
    Some((DeployResult::Stalled, starting, message))
}

/// How far a service has come, in one line.
pub fn summarize(service: &ServiceInfo) -> String {
    let ServiceInfo { name, ready, replicas, stopping, completed, updated, .. } = service;
    let surplus = if *stopping > 0 { format!(", {stopping} stopping") } else { String::new() };
    if let Some(rollout) = service.rollout.as_ref().filter(|it| !it.waiting.is_empty()) {
        return format!("{name}: its rollout is {}", rollout.waiting);
    }
    let (count, what) = match service.rollout.as_ref().map(RolloutInfo::state) {
        Some(RolloutState::Updating) => (updated, "updated"),
        Some(RolloutState::RollbackStarted) => (updated, "rolled back"),
        _ if service.policy.iter().any(is_job) => (completed, "completed"),
        _ => (ready, "ready"),
    };
    format!("{name}: {count} of {replicas} replicas {what}{surplus}")
}

fn picture(vms: &[VmInfo]) -> Picture {
    vms.iter().map(|vm| (vm.id.clone(), (vm.status(), vm.awaits_turn))).collect()
}

pub fn is_rolling(rollout: &RolloutInfo) -> bool {
    matches!(rollout.state(), RolloutState::Updating | RolloutState::RollbackStarted)
}

fn has_ended(vm: &VmInfo) -> bool {
    matches!(vm.status(), VmState::Exited | VmState::Failed)
}

fn has_succeeded(vm: &VmInfo) -> bool {
    vm.status() == VmState::Exited && vm.exit_code == Some(0)
}

fn cause(vm: &VmInfo) -> String {
    match vm.exit_code {
        Some(code) if vm.reason.is_empty() => format!("it exited with code {code}"),
        _ => vm.reason.clone(),
    }
}

#[cfg(test)]
mod tests {
    use DeployResult::{CrashLoop, ReplicaFailed, Stalled, Succeeded, Unplaced};
    use VmState::{Exited, Failed, Lost, Paused, Pending, Running, Starting};
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    const START: Duration = Duration::ZERO;

    /// A service of one slot, whose VMs have these states, oldest first.
    fn slot(states: &[VmState]) -> (ServiceInfo, Vec<VmInfo>) {
        let vm = |(index, &state): (usize, &VmState)| VmInfo {
            id: index.to_string(),
            name: "web.1".into(),
            wanted: true,
            status: state.into(),
            exit_code: (state == Exited).then_some(3),
            reason: if state == Pending { "no room" } else { "" }.into(),
            ..VmInfo::default()
        };
        let running = states.contains(&Running).into();
        let service = ServiceInfo { replicas: 1, running, ready: running, ..Default::default() };
        (service, states.iter().enumerate().map(vm).collect())
    }

    /// Shows a judge the slot at each time in seconds.
    fn outcomes(looks: &[(u64, &[VmState])]) -> Vec<Option<(DeployResult, String)>> {
        let (service, vms) = slot(looks[0].1);
        let mut judge = Judge::new(&service, &vms, &DeployTarget::default(), START);
        let look = |&(seconds, states): &(u64, &[VmState])| {
            let (service, vms) = slot(states);
            let outcome = judge.judge(&service, &vms, Duration::from_secs(seconds))?;
            Some((outcome.result(), outcome.message))
        };
        looks.iter().map(look).collect()
    }

    #[test]
    fn success_must_last() {
        let seen = outcomes(&[(0, &[Running]), (2, &[Exited, Running]), (4, &[Exited, Running])]);
        assert_eq!(seen, [None, None, Some((Succeeded, String::new()))]);
    }

    #[test]
    fn three_failures_end_the_wait() {
        let seen = outcomes(&[(0, &[Starting]), (9, &[Exited, Exited, Exited, Running])]);
        assert_eq!(seen[1], Some((CrashLoop, "web.1 keeps failing: it exited with code 3".into())));
    }

    #[test]
    fn earlier_failures_do_not_count() {
        let history: &[VmState] = &[Exited, Exited, Exited, Running];
        assert_eq!(outcomes(&[(0, history), (2, history)])[1], Some((Succeeded, String::new())));
    }

    #[test]
    fn an_unplaced_replica_gives_its_reason_but_a_slow_one_is_awaited() {
        let seen = outcomes(&[(0, &[Pending]), (1, &[Pending]), (4, &[Pending])]);
        assert_eq!(seen[1..], [None, Some((Unplaced, "web.1 is not running: no room".into()))]);
        let seen = outcomes(&[(0, &[Starting]), (300, &[Starting]), (900, &[Starting])]);
        assert_eq!((&seen[1], seen[2].as_ref().map(|it| it.0)), (&None, Some(Stalled)));
    }

    #[test]
    fn a_replica_that_is_not_restarted_is_named() {
        let (service, mut vms) = slot(&[Exited]);
        vms[0].is_final = true;
        let outcome = Judge::new(&service, &vms, &DeployTarget::default(), START)
            .judge(&service, &vms, START)
            .unwrap();
        assert_eq!((outcome.result(), outcome.replica), (ReplicaFailed, vms.pop()));
    }

    #[test]
    fn a_rollout_decides_only_if_the_awaited_change_began_or_met_it() {
        let result = |state: RolloutState, updated_at, (unchanged, was_rolling)| {
            let (service, vms) = slot(&[Running]);
            let rollout = RolloutInfo {
                state: state.into(),
                failed: true,
                started_at: 5,
                ..Default::default()
            };
            let service = ServiceInfo { rollout: Some(rollout), updated_at, ..service };
            let target = DeployTarget { unchanged, was_rolling, ..Default::default() };
            let mut judge = Judge::new(&service, &vms, &target, START);
            judge.judge(&service, &vms, STEADY).map(|outcome| outcome.result())
        };
        for (state, failure) in [
            (RolloutState::Paused, DeployResult::RolloutPaused),
            (RolloutState::Completed, DeployResult::RolloutContinued),
            (RolloutState::RollbackCompleted, DeployResult::RolledBack),
            (RolloutState::RollbackPaused, DeployResult::RollbackPaused),
        ] {
            assert_eq!(
                [result(state, 5, (false, false)), result(state, 6, (true, true))],
                [Some(failure); 2]
            );
            assert_eq!(
                [result(state, 5, (true, false)), result(state, 6, (false, false))],
                [Some(Succeeded); 2]
            );
        }
        assert_eq!(result(RolloutState::Updating, 6, (true, false)), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_service_at_rest_has_an_outcome_at_a_deadline_and_never_between(
            states in vec(select(&[Pending, Starting, Running, Exited, Failed, Lost, Paused][..]), 0..5),
        ) {
            let (service, vms) = slot(&states);
            let (mut judge, mut now) = (Judge::new(&service, &vms, &DeployTarget::default(), START), START);
            let outcome = loop {
                if let Some(outcome) = judge.judge(&service, &vms, now) {
                    break outcome;
                }
                now = judge.deadline(now).expect("it would wait for ever");
                prop_assert_eq!(judge.judge(&service, &vms, now - Duration::from_millis(1)), None);
            };
            let serves = states.contains(&Running) || states.contains(&Paused);
            prop_assert_eq!(outcome.result() == Succeeded, serves);
        }
    }
}
