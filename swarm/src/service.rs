//! A service's policies, checked before they are proposed, and what follows from them.

use std::sync::LazyLock;

use ignite_proto::api::{
    Dependency, RolloutPolicy, RolloutState, ServiceMode, ServicePolicy, dependency::Condition,
    rollout_policy::FailureAction,
};
use ignite_proto::store::{Definition, Node, Rollout, Service, VmSpec};

use crate::plan::check_matches;
use crate::settings::check_labels;
use crate::spec::{check_name, check_replicas, within};
use crate::template::{NODE_ID, NODE_NAME, SLOT};
use crate::vm::spec_or_empty;
use crate::volume::{volume_mounts, volumes_of};
use crate::workload::MAX_TIME_MS;
use crate::{Reject, State};

const MAX_DEPENDENCIES: usize = 256;
const DEFAULT_MONITOR_MS: u64 = 5000;

pub trait ServiceExt {
    fn spec(&self) -> &VmSpec;
    fn policy(&self) -> &ServicePolicy;
    fn is_global(&self) -> bool;
    fn is_job(&self) -> bool;
    fn active_rollout(&self) -> Option<&Rollout>;
    fn definition(&self) -> Definition;
}

impl ServiceExt for Service {
    fn spec(&self) -> &VmSpec {
        spec_or_empty(self.spec.as_ref())
    }

    fn policy(&self) -> &ServicePolicy {
        static PLAIN: LazyLock<ServicePolicy> = LazyLock::new(ServicePolicy::default);
        self.policy.as_ref().unwrap_or(&PLAIN)
    }

    fn is_global(&self) -> bool {
        is_global(self.policy())
    }

    fn is_job(&self) -> bool {
        is_job(self.policy())
    }

    fn active_rollout(&self) -> Option<&Rollout> {
        self.rollout.as_ref().filter(|rollout| {
            matches!(rollout.state(), RolloutState::Updating | RolloutState::RollbackStarted)
        })
    }

    fn definition(&self) -> Definition {
        let Service { spec, declared, policy, replicas, revision, .. } = self.clone();
        Definition { spec, declared, policy, replicas, revision }
    }
}

fn is_global(policy: &ServicePolicy) -> bool {
    matches!(policy.mode(), ServiceMode::Global | ServiceMode::GlobalJob)
}

pub fn is_job(policy: &ServicePolicy) -> bool {
    matches!(policy.mode(), ServiceMode::ReplicatedJob | ServiceMode::GlobalJob)
}

pub fn check_version(service: &Service, expected: u64) -> Result<(), Reject> {
    let Service { name, version, .. } = service;
    if *version != expected {
        let message = format!("{name} is at version {version}, not {expected}; read it again");
        return Err(Reject::Stale(message));
    }
    Ok(())
}

/// Checks a policy, and fills in its defaults.
pub fn resolve_policy(mut policy: ServicePolicy) -> Result<ServicePolicy, Reject> {
    let invalid = |message: &str| Err(Reject::Invalid(message.into()));
    if ServiceMode::try_from(policy.mode).is_err() {
        return invalid("no such service mode");
    }
    if policy.max_concurrent != 0 && policy.mode() != ServiceMode::ReplicatedJob {
        return invalid("a most to run at once is for the mode replicated-job only");
    }
    check_labels(&policy.labels)?;
    within("the number of dependencies", policy.depends_on.len(), 0, MAX_DEPENDENCIES, "")?;
    policy.depends_on.iter().try_for_each(|other| check_name("service", &other.service))?;
    let restart = policy.restart.get_or_insert_default();
    within("the restart delay", restart.delay_ms.unwrap_or(0), 0, MAX_TIME_MS, " ms")?;
    within("the restart window", restart.window_ms, 0, MAX_TIME_MS, " ms")?;
    resolve_rollout(policy.update.get_or_insert_default())?;
    let rollback = policy.rollback.get_or_insert_default();
    resolve_rollout(rollback)?;
    if rollback.failure_action() == FailureAction::Rollback {
        return invalid("a rollback's failure action is pause or continue");
    }
    Ok(policy)
}

fn resolve_rollout(policy: &mut RolloutPolicy) -> Result<(), Reject> {
    policy.parallelism.get_or_insert(1);
    let monitor_ms = *policy.monitor_ms.get_or_insert(DEFAULT_MONITOR_MS);
    within("a rollout's monitor time", monitor_ms, 0, MAX_TIME_MS, " ms")?;
    within("a rollout's delay", policy.delay_ms, 0, MAX_TIME_MS, " ms")?;
    if !(0.0..=1.0).contains(&policy.max_failure_ratio) {
        return Err(Reject::Invalid("a rollout's failure ratio must be 0 to 1".into()));
    }
    Ok(())
}

/// The number of replicas to store, once it is seen to suit the mode and the volumes.
pub fn resolve_replicas(
    state: &State,
    spec: &VmSpec,
    policy: &ServicePolicy,
    asked: Option<u32>,
    otherwise: u32,
) -> Result<u32, Reject> {
    let invalid = |message: String| Err(Reject::Invalid(message));
    let is_global = is_global(policy);
    if is_global && asked.is_some() {
        return invalid(
            "a global service has one replica on each node, and no number of them".into(),
        );
    }
    let replicas = if is_global { 0 } else { check_replicas(asked.unwrap_or(otherwise))? };
    let names_node = |text: &String| text.contains(NODE_NAME) || text.contains(NODE_ID);
    if !is_global && volumes_of(spec).any(names_node) {
        return invalid(format!(
            "only a global service's volume can be named by {NODE_NAME} or {NODE_ID}"
        ));
    }
    let (own, is_shared) = match is_global {
        true => (NODE_NAME, true),
        false => (SLOT, replicas > 1 && policy.max_concurrent != 1),
    };
    let is_own = |name: &&String| if is_global { names_node(name) } else { name.contains(SLOT) };
    let written = volume_mounts(spec).filter(|mount| !state.joins_any_writer(mount));
    match written.map(|mount| &mount.volume).find(|name| is_shared && !is_own(name)) {
        Some(name) => invalid(format!(
            "the volume {name} has one writer, so replicas cannot share it; name it {name}-{own} \
             to give each its own, or give it the option writers=many"
        )),
        None => Ok(replicas),
    }
}

impl State {
    /// Whether a global service may keep a replica on this node.
    pub(crate) fn is_home_for(&self, service: &Service, node: &Node) -> bool {
        !node.leaving
            && !self.is_draining(node.id)
            && check_matches(self, service.spec(), node).is_ok()
    }

    /// How many slots a service should have filled.
    pub fn slots_wanted(&self, service: &Service) -> u32 {
        if !service.is_global() {
            return service.replicas;
        }
        let is_filled = |node: &Node| {
            self.replicas(&service.id)
                .any(|view| view.replica().home == node.id && view.fills_slot())
        };
        let counts = |node: &&Node| {
            self.is_home_for(service, node) && self.takes_vms(node.id) || is_filled(node)
        };
        self.nodes().filter(counts).count() as u32
    }

    /// What a service is waiting for, if anything.
    pub fn unmet_dependency(&self, service: &Service) -> Option<String> {
        service.policy().depends_on.iter().find_map(|Dependency { service: name, condition }| {
            let other = self.service_named(name)?;
            let up = || self.replicas(&other.id).filter(|view| !self.is_lost(view));
            let (is_met, what) = match Condition::try_from(*condition).unwrap_or_default() {
                Condition::Started => {
                    (up().any(|view| view.fills_slot() && view.status.started_at != 0), "start")
                }
                Condition::Healthy => (up().any(|view| view.is_ready()), "be healthy"),
                Condition::Completed => {
                    let done = up().filter(|view| view.is_final() && view.has_succeeded()).count();
                    (done >= self.slots_wanted(other) as usize, "complete")
                }
            };
            (!is_met && self.slots_wanted(other) > 0)
                .then(|| format!("waiting for {name} to {what}"))
        })
    }
}
