//! The words for the API's values, which filters match and front ends print.

use ignite_proto::api::{ClientCertInfo, Event, Health, ServiceInfo, VmInfo};

/// `running` for `VM_STATE_RUNNING`.
pub fn word(enum_name: &str) -> String {
    match enum_name.rsplit('_').next() {
        None | Some("UNSPECIFIED") => "unknown".to_owned(),
        Some(last) => last.to_lowercase(),
    }
}

/// `global-job` for `SERVICE_MODE_GLOBAL_JOB`.
pub fn words(enum_name: &str, prefix: &str, between: &str) -> String {
    enum_name.trim_start_matches(prefix).to_lowercase().replace('_', between)
}

pub fn state(vm: &VmInfo) -> String {
    word(vm.status().as_str_name())
}

pub fn desired_state(vm: &VmInfo) -> &'static str {
    if vm.wanted && vm.finished_at == 0 { "running" } else { "shutdown" }
}

pub fn health(vm: &VmInfo) -> String {
    if vm.health() == Health::Unspecified { "none".into() } else { word(vm.health().as_str_name()) }
}

pub fn mode(service: &ServiceInfo) -> String {
    let mode = service.policy.as_ref().map(|policy| policy.mode()).unwrap_or_default();
    words(mode.as_str_name(), "SERVICE_MODE_", "-")
}

pub fn role(cert: &ClientCertInfo) -> &'static str {
    if cert.read_only { "read-only" } else { "admin" }
}

/// The service that an event is about, or whose replica it is about.
pub fn service_of(event: &Event) -> Option<&String> {
    if event.kind == "service" { Some(&event.name) } else { event.attributes.get("service") }
}

/// Stands for a repository or a tag that an image lacks.
pub const NONE: &str = "<none>";

/// Splits `localhost:5000/redis:7` or `redis@sha256:…` into its repository and its tag.
pub fn repository_and_tag(name: &str) -> (&str, &str) {
    match name.split_once('@') {
        Some((repository, _digest)) => (repository, NONE),
        None => name.rsplit_once(':').filter(|(_, tag)| !tag.contains('/')).unwrap_or((name, NONE)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_registrys_port_is_not_a_tag() {
        assert_eq!(repository_and_tag("localhost:5000/redis:7"), ("localhost:5000/redis", "7"));
        assert_eq!(repository_and_tag("localhost:5000/redis"), ("localhost:5000/redis", NONE));
        assert_eq!(repository_and_tag("redis@sha256:00"), ("redis", NONE));
    }

    #[test]
    fn a_state_from_a_newer_daemon_is_unknown() {
        assert_eq!(state(&VmInfo { status: 99, ..Default::default() }), "unknown");
    }
}
