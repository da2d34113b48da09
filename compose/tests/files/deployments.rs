//! What a file asks of the swarm.

use std::fs;

use ignite_compose::{Deployment, Options, deployment};
use ignite_proto::api::{ServiceMode, VmSpec, dependency, restart_policy::Condition};

use crate::web;

fn try_deploy(text: &str) -> Result<Deployment, String> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("compose.yaml"), text).unwrap();
    let variables = [("SET".into(), "value".into())].into();
    let options = Options { dir: dir.path().into(), variables, ..Options::default() };
    deployment(&options, Some("My.app")).map_err(|error| error.to_string())
}

fn vm(keys: &str) -> VmSpec {
    try_deploy(&web(keys)).unwrap().request.services.remove(0).spec.unwrap()
}

#[test]
fn sizes_come_from_the_nearest_key() {
    let size = |keys| (vm(keys).vcpus, vm(keys).memory_mb);
    assert_eq!(size("cpus: '1.5'\nmemory: 1G"), (2, 1024));
    assert_eq!(size("cpus: 1\ndeploy: {resources: {limits: {cpus: 3, memory: 100M}}}"), (3, 100));
    assert_eq!(size("cpus: 1\nmem_limit: 1g\nvm: {vcpus: 4, memory: 512m}"), (4, 512));
    assert_eq!(size("mem_reservation: 20m"), (0, 256));
}

#[test]
fn commands_and_variables_reach_the_guest_as_written() {
    let spec = vm(
        "entrypoint: ''\ncommand: echo 'a b' $$HOME\nenvironment: [SET, UNSET, EMPTY=]\nports: ['80', 81:82/udp]",
    );
    assert_eq!(
        (spec.entrypoint.unwrap().words.len(), spec.command),
        (0, ["echo", "a b", "$HOME"].map(String::from).into())
    );
    assert_eq!(spec.env, ["EMPTY=", "SET=value", "UNSET"]);
    let ports: Vec<_> =
        spec.ports.iter().map(|it| (it.published, it.target, it.protocol.as_str())).collect();
    assert_eq!(ports, [(0, 80, "tcp"), (81, 82, "udp")]);
    assert_eq!(spec.networks, ["My.app_default"]);
}

#[test]
fn a_service_that_is_awaited_runs_once() {
    let text = web(
        "restart: on-failure:3\ndepends_on: {init: {condition: service_completed_successfully}}",
    );
    let services = try_deploy(&(text + "  init: {image: app, deploy: {mode: global}}\n"))
        .unwrap()
        .request
        .services;
    let [init, web] = [0, 1].map(|index| services[index].policy.clone().unwrap());
    assert_eq!(
        (init.mode(), init.restart.unwrap().condition()),
        (ServiceMode::Global, Condition::None)
    );
    assert_eq!(
        (web.restart.unwrap().condition(), web.restart.unwrap().max_attempts),
        (Condition::OnFailure, 3)
    );
    assert_eq!(
        (&*web.depends_on[0].service, web.depends_on[0].condition()),
        ("My.app_init", dependency::Condition::Completed)
    );
}

#[test]
fn every_key_that_is_not_honoured_is_named() {
    let error = try_deploy(
        &(web("volumes: [./src:/app]\nnetwork_mode: host\ndevices: [/dev/x]")
            + "  b: {build: .}\n"),
    )
    .unwrap_err();
    for part in [
        ":4: services.web.volumes[0]: a host folder",
        ":5: services.web.network_mode: not supported",
        ":6: services.web.devices: not supported",
        ":7: services.b.build: Ignite cannot build",
    ] {
        assert!(error.contains(part), "{error}");
    }
    let warnings = try_deploy(&web(
        "build: .\nlogging: {driver: syslog}\nnetworks: {default: {ipv4_address: 10.0.0.2}}",
    ))
    .unwrap()
    .warnings;
    for key in ["build", "logging", "networks.default.ipv4_address"] {
        assert!(
            warnings
                .iter()
                .any(|warning| warning.contains(&format!("services.web.{key}: ignored"))),
            "{warnings:?}"
        );
    }
    let unread =
        try_deploy(&(web("secrets: [a]") + "secrets: {a: {file: /dev/zero}}\n")).unwrap_err();
    assert!(unread.ends_with(":5: secrets.a: its value is over 500 KiB"), "{unread}");
}
