//! Waiting for a service's replicas, and knowing when to give up.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures_util::future::try_join_all;
use ignite_client::api::{ListVmsRequest, RolloutInfo, RolloutState, ServiceInfo, VmInfo, VmState};
use ignite_client::{Client, Code};

use crate::output::progress::Spinner;
use crate::output::{self, views};

const POLL: Duration = Duration::from_millis(150);
/// A workload that exits at once is running for a moment too, so success must last.
const STEADY: Duration = Duration::from_secs(1);
/// How long a replica may have no node, for a stated reason, while nothing else is under way.
const UNPLACED: Duration = Duration::from_secs(3);
const MAX_FAILURES: usize = 3;
/// How long nothing at all may change. A node may be fetching a large image.
const STALLED: Duration = Duration::from_secs(15 * 60);
const NO_QUORUM: Duration = Duration::from_secs(20);

/// Waits for all of these, as they were just after a change, or until one has failed. A rollout that
/// the change began is followed to its end.
pub async fn converge(
    client: &Client,
    services: &[ServiceInfo],
    quiet: bool,
) -> Result<Vec<ServiceInfo>> {
    let spinner = Spinner::new("Waiting for replicas", quiet);
    try_join_all(services.iter().map(|service| converge_one(client, service, &spinner))).await
}

async fn converge_one(
    client: &Client,
    changed: &ServiceInfo,
    spinner: &Spinner,
) -> Result<ServiceInfo> {
    let ServiceInfo { id, name, .. } = changed;
    let mut judge = Judge {
        follows_rollout: changed
            .rollout
            .as_ref()
            .is_some_and(|it| is_rolling(changed) || it.started_at == changed.updated_at),
        ..Judge::default()
    };
    let (mut answered, mut has_said_why) = (Instant::now(), false);
    let cause = loop {
        let asked = Instant::now();
        match observe(client, id).await {
            Ok((service, vms)) => {
                answered = Instant::now();
                match judge.judge(&service, &vms, answered) {
                    Verdict::Done => return Ok(service),
                    Verdict::Failed(cause) => break cause,
                    Verdict::Stopped(account) => bail!(account),
                    Verdict::Waiting => {
                        let is_held_up =
                            service.rollout.as_ref().is_some_and(|it| !it.waiting.is_empty());
                        if is_held_up
                            && spinner.is_hidden()
                            && !std::mem::replace(&mut has_said_why, true)
                        {
                            output::note(&describe(&service));
                        }
                        spinner.say(&describe(&service));
                    }
                }
            }
            Err(status) if status.code() != Some(Code::Unavailable) => {
                return Err(status.into());
            }
            Err(status) if answered.elapsed() > NO_QUORUM => break status.to_string(),
            Err(_) => spinner.say(&format!("{name}: waiting for a leader")),
        }
        // Listing a huge service is work for the node, so it is done less often.
        tokio::time::sleep(asked.elapsed().clamp(POLL, Duration::from_secs(2))).await;
    };
    bail!(
        "{cause}\nThe service stays, and the swarm keeps trying: see `ignite service ps {name}` \
         and `ignite service logs {name}`, or run `ignite service rm {name}`."
    )
}

/// For a service that a command left as it was, and whose past rollouts are thus no matter.
pub fn as_unchanged(mut service: ServiceInfo) -> ServiceInfo {
    if !is_rolling(&service) {
        service.rollout = None;
    }
    service
}

fn is_rolling(service: &ServiceInfo) -> bool {
    let state = service.rollout.as_ref().map(RolloutInfo::state);
    matches!(state, Some(RolloutState::Updating | RolloutState::RollbackStarted))
}

/// What became of a rollout that is over.
fn outcome(name: &str, rollout: &RolloutInfo) -> Verdict {
    let (what, mend) = match rollout.state() {
        _ if !rollout.failed => return Verdict::Done,
        RolloutState::Paused => {
            ("is paused", format!("Update it again, or run `ignite service rollback {name}`."))
        }
        RolloutState::RollbackCompleted => {
            ("was rolled back", format!("See `ignite service logs {name}`."))
        }
        RolloutState::RollbackPaused => ("is paused in its rollback", "Update it again.".into()),
        _ => ("went on to its end", format!("See `ignite service ps {name}`.")),
    };
    Verdict::Stopped(format!(
        "the rollout of {name} failed, and {what}: {}\n{mend}",
        rollout.message
    ))
}

fn cause(vm: &VmInfo) -> String {
    match vm.exit_code {
        Some(code) if vm.reason.is_empty() => format!("it exited with code {code}"),
        _ => vm.reason.clone(),
    }
}

async fn observe(client: &Client, id: &str) -> ignite_client::Result<(ServiceInfo, Vec<VmInfo>)> {
    let service = client.get_service(id).await?;
    // The read above has just brought this node up to date.
    let request =
        ListVmsRequest { all: true, service: id.to_owned(), stale: true, ..Default::default() };
    Ok((service, client.list_vms(request).await?))
}

fn describe(service: &ServiceInfo) -> String {
    let ServiceInfo { name, ready, replicas, stopping, completed, updated, .. } = service;
    let surplus = if *stopping > 0 { format!(", {stopping} stopping") } else { String::new() };
    if let Some(rollout) = service.rollout.as_ref().filter(|it| !it.waiting.is_empty()) {
        return format!("{name}: its rollout is {}", rollout.waiting);
    }
    let (count, what) = match service.rollout.as_ref().map(RolloutInfo::state) {
        Some(RolloutState::Updating) => (updated, "updated"),
        Some(RolloutState::RollbackStarted) => (updated, "rolled back"),
        _ if views::is_job(service) => (completed, "completed"),
        _ => (ready, "ready"),
    };
    format!("{name}: {count} of {replicas} replicas {what}{surplus}")
}

#[derive(Debug, PartialEq)]
enum Verdict {
    Waiting,
    Done,
    /// The swarm keeps trying.
    Failed(String),
    /// The swarm has given up too.
    Stopped(String),
}

/// A VM's state, and whether it is only waiting its turn.
type Look = (VmState, bool);

#[derive(Default)]
struct Judge {
    /// The swarm judges a rollout itself.
    follows_rollout: bool,
    /// The VMs that had ended before the wait began.
    history: Option<BTreeSet<String>>,
    /// Each VM's state at the last look, and when that picture first appeared.
    picture: Option<(BTreeMap<String, Look>, Instant)>,
}

impl Judge {
    fn judge(&mut self, service: &ServiceInfo, vms: &[VmInfo], now: Instant) -> Verdict {
        let picture = vms.iter().map(|vm| (vm.id.clone(), (vm.status(), vm.awaits_turn))).collect();
        let since = self.picture.take().filter(|(old, _)| *old == picture).map_or(now, |old| old.1);
        self.picture = Some((picture, since));
        let unchanged = now - since;

        if let Some(rollout) = service.rollout.as_ref().filter(|_| self.follows_rollout) {
            let stuck =
                vms.iter().find(|vm| matches!(vm.status(), VmState::Pending | VmState::Starting));
            return match stuck.filter(|_| unchanged >= STALLED) {
                _ if !is_rolling(service) => outcome(&service.name, rollout),
                Some(vm) => Verdict::Failed(format!(
                    "{} is still {}: {}",
                    vm.name,
                    views::state(vm),
                    vm.reason
                )),
                None if unchanged >= STALLED && !rollout.waiting.is_empty() => {
                    Verdict::Failed(describe(service))
                }
                None => Verdict::Waiting,
            };
        }
        if let Some(vm) = vms.iter().find(|vm| vm.is_final && !has_succeeded(vm)) {
            return Verdict::Stopped(format!("{} has failed for good: {}", vm.name, cause(vm)));
        }

        let has_ended = |vm: &&VmInfo| matches!(vm.status(), VmState::Exited | VmState::Failed);
        let ended = vms.iter().filter(has_ended);
        let history =
            self.history.get_or_insert_with(|| ended.clone().map(|vm| vm.id.clone()).collect());
        let mut failures = BTreeMap::<u32, Vec<&VmInfo>>::new();
        for vm in ended.filter(|vm| vm.wanted && !vm.is_final && !history.contains(&vm.id)) {
            failures.entry(vm.slot).or_default().push(vm);
        }
        // With a most to its attempts, the swarm says when it has failed.
        let is_endless =
            service.policy.iter().flat_map(|it| it.restart).all(|it| it.max_attempts == 0);
        let failing = failures.values().find(|failed| is_endless && failed.len() >= MAX_FAILURES);
        if let Some(vm) = failing.and_then(|failed| failed.iter().max_by_key(|vm| vm.created_at)) {
            return Verdict::Failed(format!("{} keeps failing: {}", vm.name, cause(vm)));
        }

        let is_job = views::is_job(service);
        let paused =
            vms.iter().filter(|vm| vm.wanted && vm.status() == VmState::Paused).count() as u32;
        let done = service.completed + if is_job { 0 } else { service.ready + paused };
        if done >= service.replicas && service.stopping == 0 {
            let steady = done == service.completed || unchanged >= STEADY;
            return if steady { Verdict::Done } else { Verdict::Waiting };
        }
        if is_job && service.running > 0 {
            return Verdict::Waiting;
        }
        let starting = vms.iter().find(|vm| vm.status() == VmState::Starting);
        let unplaced = vms
            .iter()
            .find(|vm| vm.status() == VmState::Pending && !vm.reason.is_empty() && !vm.awaits_turn);
        let is_busy = starting.is_some() || service.stopping > 0;
        match (unplaced, starting) {
            (Some(vm), _) if !is_busy && unchanged >= UNPLACED => {
                Verdict::Failed(format!("{} is not running: {}", vm.name, vm.reason))
            }
            (_, Some(vm)) if unchanged >= STALLED => {
                Verdict::Failed(format!("{} is still {} on {}", vm.name, views::state(vm), vm.node))
            }
            _ if unchanged >= STALLED => Verdict::Failed(format!("stuck at {}", describe(service))),
            _ => Verdict::Waiting,
        }
    }
}

fn has_succeeded(vm: &VmInfo) -> bool {
    vm.status() == VmState::Exited && vm.exit_code == Some(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use VmState::{Exited, Pending, Running, Starting};

    /// Shows a judge one slot's VMs, oldest first, at each time in seconds.
    fn verdicts(looks: &[(u64, &[VmState])]) -> Vec<Verdict> {
        let (mut judge, start) = (Judge::default(), Instant::now());
        let look = |&(seconds, states): &(u64, &[VmState])| {
            let vm = |(index, &state): (usize, &VmState)| VmInfo {
                id: index.to_string(),
                name: "web.1".into(),
                wanted: true,
                status: state.into(),
                exit_code: (state == Exited).then_some(3),
                reason: if state == Pending { "no room" } else { "" }.into(),
                ..VmInfo::default()
            };
            let vms: Vec<_> = states.iter().enumerate().map(vm).collect();
            let running = states.contains(&Running).into();
            let service =
                ServiceInfo { replicas: 1, running, ready: running, ..ServiceInfo::default() };
            judge.judge(&service, &vms, start + Duration::from_secs(seconds))
        };
        looks.iter().map(look).collect()
    }

    #[test]
    fn success_must_last() {
        let seen = verdicts(&[(0, &[Running]), (2, &[Exited, Running]), (4, &[Exited, Running])]);
        assert_eq!(seen, [Verdict::Waiting, Verdict::Waiting, Verdict::Done]);
    }

    #[test]
    fn three_failures_end_the_wait() {
        let seen = verdicts(&[(0, &[Starting]), (9, &[Exited, Exited, Exited, Running])]);
        assert_eq!(seen[1], Verdict::Failed("web.1 keeps failing: it exited with code 3".into()));
    }

    #[test]
    fn earlier_failures_do_not_count() {
        let history: &[VmState] = &[Exited, Exited, Exited, Running];
        assert_eq!(verdicts(&[(0, history), (2, history)])[1], Verdict::Done);
    }

    #[test]
    fn an_unplaced_replica_gives_its_reason_but_a_slow_one_is_awaited() {
        let seen = verdicts(&[(0, &[Pending]), (1, &[Pending]), (4, &[Pending])]);
        assert_eq!(seen[1], Verdict::Waiting);
        assert_eq!(seen[2], Verdict::Failed("web.1 is not running: no room".into()));
        assert_eq!(verdicts(&[(0, &[Starting]), (300, &[Starting])])[1], Verdict::Waiting);
    }
}
