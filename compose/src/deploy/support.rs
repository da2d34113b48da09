//! Which keys a deployment honours, and what is said of the others.

use super::vm::{SERVICE_KEYS, X_VM_KEYS};
use super::{Reader, is_set};
use crate::node::{Node, Value};

const NO_HOST: &str = "a VM shares no kernel with its host or with other VMs";
/// Without these, the service would be another one.
const ESSENTIAL: [(&str, &str); 5] = [
    ("additional_contexts", "a build has one context; use COPY --from an image"),
    ("gpus pid ipc uts use_api_socket device_cgroup_rules", NO_HOST),
    ("devices", "a VM has /dev/fuse and /dev/net/tun of its own, and no device of its host's"),
    ("provider models credential_spec runtime", "Ignite runs Linux images, and nothing else"),
    ("pre_start post_start pre_stop", "Ignite runs no hooks"),
];
const IGNORED: [(&str, &str); 12] = [
    ("privileged", "root has every capability in its VM, and none on the host"),
    ("memswap_limit mem_swappiness", "a VM has no swap"),
    ("oom_kill_disable oom_score_adj", "a VM's memory is reserved on its node"),
    ("cgroup userns_mode isolation annotations", "the workload has a VM to itself"),
    (
        "cpu_shares cpu_percent cpu_period cpu_quota cpu_rt_period cpu_rt_runtime cpuset cgroup_parent",
        "a VM has whole vCPUs, which its host schedules",
    ),
    ("blkio_config storage_opt volume_driver", "a VM's disks are files on its node"),
    ("attach", "`compose up` shows every service's output"),
    ("pull_refresh_after", "the flag --pull says when to pull"),
    ("external_links", "VMs on a network find each other by name"),
    ("domainname", "put the domain in hostname"),
    ("mac_address", "a VM's node chooses its MAC address"),
    ("develop", "Ignite does not watch files"),
];

/// A table for the manual.
pub fn unhonoured_keys() -> String {
    let row = |(keys, why): &(&str, &str), fate| {
        format!("| `{}` | {fate} | {why} |\n", keys.replace(' ', "`, `"))
    };
    let ignored = IGNORED.iter().map(|it| row(it, "ignored, with a warning"));
    let rows: String = ignored.chain(ESSENTIAL.iter().map(|it| row(it, "refused"))).collect();
    format!("| keys | are | because |\n|---|---|---|\n{rows}")
}

impl Reader<'_> {
    /// Warns of each key of a mapping that is not among `honoured`.
    pub(super) fn check_keys(&mut self, node: Option<&Node>, honoured: &str) {
        let Some(Value::Map(map)) = node.map(|node| &node.value) else { return };
        for (key, value) in map {
            let is_empty = value.value == Value::Null
                || matches!(&value.value, Value::Map(it) if it.is_empty());
            let is_met = key == "devices" && honoured == SERVICE_KEYS && has_own_devices(node);
            if is_empty || is_met || key.starts_with("x-") || lists(honoured, key) {
                continue;
            }
            let is_off = matches!(value.as_text(), Some("false" | "private" | "shareable"));
            match ESSENTIAL.iter().find(|(keys, _)| lists(keys, key) && !is_off) {
                Some((_, why)) => self.refuse(value, &format!("not supported: {why}")),
                None => {
                    let known = IGNORED.iter().find(|(keys, _)| lists(keys, key));
                    let why = known.map_or("Ignite does not support this key", |(_, why)| why);
                    self.warn(value, &format!("ignored: {why}"));
                }
            }
        }
    }

    pub(super) fn check_service(&mut self, service: &Node) {
        self.check_keys(Some(service), SERVICE_KEYS);
        self.check_keys(service.get("x-vm"), X_VM_KEYS);
        self.check_keys(service.find("deploy.resources.limits"), "cpus memory pids");
        self.check_keys(service.find("deploy.resources.reservations"), "memory");
        let is_ours = |platform: &&Node| {
            matches!(platform.as_text(), Some("" | "linux" | "linux/amd64" | "linux/x86_64"))
        };
        if let Some(platform) = service.get("platform").filter(|platform| !is_ours(platform)) {
            self.refuse(platform, "not supported: Ignite runs linux/amd64 only");
        }
        for (_, dependency) in service.entries("depends_on") {
            // `links` implies it.
            if service.get("links").is_none() && is_set(dependency.get("restart")) {
                self.check_keys(Some(dependency), "condition required");
            }
        }
    }
}

fn has_own_devices(service: Option<&Node>) -> bool {
    let mut devices = service.into_iter().flat_map(|it| it.items("devices"));
    devices.all(|device| device.as_text().is_some_and(ignite_parse::device::is_in_guest))
}

fn lists(keys: &str, key: &str) -> bool {
    keys.split_whitespace().any(|known| known == key)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shape::Shape;

    #[test]
    fn every_key_of_a_service_has_one_fate() {
        // These are gone once a file is loaded.
        let honoured = format!("{SERVICE_KEYS} env_file label_file extends x-vm");
        let others = ESSENTIAL.iter().chain(&IGNORED).map(|(keys, _)| *keys);
        let all = Vec::from_iter(others.chain([&*honoured]));
        let Shape::Fields(fields) = crate::schema::SERVICE else {
            panic!("a service is a mapping")
        };
        for key in fields.iter().flat_map(|(keys, _)| keys.split_whitespace()) {
            assert_eq!(all.iter().filter(|keys| lists(keys, key)).count(), 1, "{key}");
        }
    }
}
