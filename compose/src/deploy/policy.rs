//! How a service keeps its replicas.

use ignite_proto::api::{
    Dependency, RestartPolicy, RolloutPolicy, ServiceMode, ServicePolicy, dependency,
    restart_policy::Condition, rollout_policy::FailureAction,
};

use super::{Reader, millis, number, pairs, text};
use crate::node::Node;

const COMPLETED: &str = "service_completed_successfully";

impl Reader<'_> {
    pub(super) fn policy(&self, key: &str, service: &Node) -> ServicePolicy {
        let mode = match &*text(service.find("deploy.mode")) {
            "global" => ServiceMode::Global,
            "replicated-job" => ServiceMode::ReplicatedJob,
            "global-job" => ServiceMode::GlobalJob,
            _ => ServiceMode::Replicated,
        };
        let others = service
            .entries("depends_on")
            .filter(|(other, _)| self.resource("services", other).is_some());
        ServicePolicy {
            mode: mode.into(),
            max_concurrent: 0,
            restart: Some(self.restart(key, service, mode)),
            update: service.find("deploy.update_config").map(rollout),
            rollback: service.find("deploy.rollback_config").map(rollout),
            labels: service.get("deploy").map(|deploy| pairs(deploy, "labels")).unwrap_or_default(),
            depends_on: others.map(|(other, how)| self.dependency(other, how)).collect(),
            dns_round_robin: text(service.find("deploy.endpoint_mode")) == "dnsrr",
        }
    }

    /// With nothing said it is always restarted, as in a Docker stack, unless another waits for its end.
    fn restart(&self, key: &str, service: &Node, mode: ServiceMode) -> RestartPolicy {
        let field = |name: &str| service.find("deploy.restart_policy").and_then(|it| it.get(name));
        let short = text(service.get("restart"));
        let (short, count) = short.split_once(':').unwrap_or((&short, ""));
        let is_awaited = self.is_awaited(key);
        let condition = match field("condition").and_then(Node::as_text).unwrap_or(short) {
            "no" | "none" => Condition::None,
            "on-failure" => Condition::OnFailure,
            "" if is_awaited && matches!(mode, ServiceMode::Replicated | ServiceMode::Global) => {
                Condition::None
            }
            _ => Condition::Any,
        };
        RestartPolicy {
            condition: condition.into(),
            delay_ms: millis(field("delay")),
            max_attempts: number(field("max_attempts")).or(count.parse().ok()).unwrap_or(0),
            window_ms: millis(field("window")).unwrap_or(0),
        }
    }

    fn is_awaited(&self, key: &str) -> bool {
        let mut waits =
            self.project.entries("services").filter_map(|(_, it)| it.get("depends_on")?.get(key));
        waits.any(|how| how.text_of("condition") == Some(COMPLETED))
    }

    fn dependency(&self, key: &str, how: &Node) -> Dependency {
        let condition = match how.text_of("condition") {
            Some("service_healthy") => dependency::Condition::Healthy,
            Some(COMPLETED) => dependency::Condition::Completed,
            _ => dependency::Condition::Started,
        };
        Dependency { service: self.service_name(key), condition: condition.into() }
    }
}

fn rollout(config: &Node) -> RolloutPolicy {
    let action = match config.text_of("failure_action") {
        Some("continue") => FailureAction::Continue,
        Some("rollback") => FailureAction::Rollback,
        _ => FailureAction::Pause,
    };
    RolloutPolicy {
        parallelism: number(config.get("parallelism")),
        delay_ms: millis(config.get("delay")).unwrap_or(0),
        monitor_ms: millis(config.get("monitor")),
        failure_action: action.into(),
        max_failure_ratio: number(config.get("max_failure_ratio")).unwrap_or(0.0),
        start_first: config.text_of("order") == Some("start-first"),
    }
}
