//! Services and stacks.

use ignite_client::api::{
    Dependency, RolloutInfo, RolloutPolicy, ServiceInfo, ServicePolicy, StackInfo,
};
use ignite_swarm::service::is_job;
use ignite_swarm::words::{mode, word, words};
use serde_json::{Value, json};

use super::spec::{port, spec};
use crate::output::human::timestamp;
use crate::output::table::{Listed, Listing};
use crate::ports;

fn rollout_policy(policy: RolloutPolicy) -> Value {
    json!({
        "parallelism": policy.parallelism,
        "delay_ms": policy.delay_ms,
        "monitor_ms": policy.monitor_ms,
        "failure_action": word(policy.failure_action().as_str_name()),
        "max_failure_ratio": policy.max_failure_ratio,
        "order": if policy.start_first { "start-first" } else { "stop-first" },
    })
}

fn rollout(rollout: &RolloutInfo) -> Value {
    json!({
        "state": words(rollout.state().as_str_name(), "ROLLOUT_STATE_", "_"),
        "failed": rollout.failed,
        "message": rollout.message,
        "waiting": rollout.waiting,
        "started_at": timestamp(rollout.started_at),
        "finished_at": timestamp(rollout.finished_at),
    })
}

impl Listed for ServiceInfo {
    const HEADINGS: &[&str] = &["ID", "NAME", "MODE", "REPLICAS", "IMAGE", "PORTS"];

    fn id(&self, listing: &Listing) -> String {
        listing.shorten_id(&self.id)
    }

    fn rows(&self, listing: &Listing) -> Vec<Vec<String>> {
        let replicas = match (self.completed, self.replicas) {
            (0, all) if !self.policy.iter().any(is_job) => format!("{}/{all}", self.ready),
            (done, all) => format!("{} running, {done}/{all} completed", self.running),
        };
        let ports = listing.shorten(&ports::show(&self.ports), 60);
        vec![vec![
            self.id(listing),
            self.name.clone(),
            mode(self),
            replicas,
            self.image.clone(),
            ports,
        ]]
    }

    fn json(&self) -> Value {
        // With no `..`, so that a new field does not compile until it is shown, or left out here.
        let ServicePolicy {
            mode: _,
            max_concurrent,
            restart,
            update,
            rollback,
            labels,
            depends_on,
            dns_round_robin,
        } = self.policy.clone().unwrap_or_default();
        let restart = restart.unwrap_or_default();
        let dependency = |it: &Dependency| json!({ "service": it.service, "condition": word(it.condition().as_str_name()) });
        json!({
            "id": self.id,
            "name": self.name,
            "image": self.image,
            "image_id": self.image_id,
            "replicas": self.replicas,
            "running": self.running,
            "stopping": self.stopping,
            "ready": self.ready,
            "updated": self.updated,
            "completed": self.completed,
            "failed": self.failed,
            "mode": mode(self),
            "max_concurrent": max_concurrent,
            "labels": labels,
            "stack": self.stack,
            "version": self.version,
            "endpoint_mode": if dns_round_robin { "dnsrr" } else { "vip" },
            "depends_on": depends_on.iter().map(dependency).collect::<Value>(),
            "restart_policy": {
                "condition": words(restart.condition().as_str_name(), "CONDITION_", "-"),
                "delay_ms": restart.delay_ms,
                "max_attempts": restart.max_attempts,
                "window_ms": restart.window_ms,
            },
            "update_config": update.map(rollout_policy),
            "rollback_config": rollback.map(rollout_policy),
            "rollout": self.rollout.as_ref().map(rollout),
            "exclusive": self.exclusive,
            "ip": self.ip,
            "ports": self.ports.iter().map(port).collect::<Value>(),
            "created_at": timestamp(self.created_at),
            "updated_at": timestamp(self.updated_at),
            "spec": self.spec.as_ref().map(spec),
        })
    }
}

impl Listed for StackInfo {
    const HEADINGS: &[&str] = &["NAME", "SERVICES"];

    fn id(&self, _: &Listing) -> String {
        self.name.clone()
    }

    fn rows(&self, _: &Listing) -> Vec<Vec<String>> {
        vec![vec![self.name.clone(), self.services.len().to_string()]]
    }

    fn json(&self) -> Value {
        json!({ "name": self.name, "services": self.services })
    }
}
