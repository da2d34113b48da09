//! What a file asks of the swarm.

use std::fs;

use ignite_compose::{Build, Deployment, Options, deployment};
use ignite_proto::api::{ServiceMode, VmSpec, dependency, restart_policy::Condition};

use crate::web;

pub fn try_deploy(text: &str) -> Result<Deployment, String> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("compose.yaml"), text).unwrap();
    let variables = [("SET".into(), "value".into()), ("HOME".into(), "/home/me".into())].into();
    let options = Options { dir: dir.path().into(), variables, ..Options::default() };
    deployment(&options, Some("My.app")).map_err(|error| error.to_string())
}

pub fn vm(keys: &str) -> VmSpec {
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
fn a_workload_is_confined_as_its_keys_say() {
    let keys = "ulimits: {nproc: 9, nofile: {soft: '1', hard: 2}}\ncap_drop: [ALL]\ncap_add: [KILL]\n\
                group_add: [mail, 7]\nsecurity_opt: ['no-new-privileges:true', 'label:disable']";
    let confinement = vm(keys).confinement.unwrap();
    let limits = confinement.ulimits.iter().map(|(name, it)| (name.as_str(), it.soft, it.hard));
    assert_eq!(Vec::from_iter(limits), [("nofile", 1, 2), ("nproc", 9, 9)]);
    assert_eq!([confinement.cap_drop, confinement.cap_add], [["ALL"], ["KILL"]]);
    assert!(confinement.no_new_privileges && confinement.groups == ["mail", "7"]);

    for keys in ["pids_limit: 9", "deploy: {resources: {limits: {pids: 9}}}"] {
        assert_eq!(vm(keys).confinement.unwrap().pids_limit, 9, "{keys}");
    }
    assert_eq!([vm("init: true").init, vm("").init], [Some(true), Some(false)]);

    // These change nothing in a VM, so they must not replace the replicas of a stack.
    for keys in ["pids_limit: -1", "cap_add: [NET_ADMIN]", "privileged: true\ncap_drop: [ALL]"] {
        assert_eq!(vm(keys).confinement, None, "{keys}");
    }
    let error = try_deploy(&web("ulimits: {nofile: {soft: 1}}")).unwrap_err();
    assert!(error.contains("soft and hard"), "{error}");
}

#[test]
fn the_network_with_a_fixed_address_comes_first_and_only_one_may_have_it() {
    let file = |a: &str| {
        web(&format!("networks: {{a: {{{a}}}, b: {{ipv4_address: 10.0.0.2}}}}"))
            + "\nnetworks: {a: {}, b: {}}"
    };
    let spec = try_deploy(&file("priority: 9")).unwrap().request.services.remove(0).spec.unwrap();
    assert!(spec.ip == "10.0.0.2" && spec.networks[0].ends_with("_b"), "{spec:?}");
    let error = try_deploy(&file("ipv4_address: 10.1.0.2")).unwrap_err();
    assert!(error.contains("one address"), "{error}");
}

#[test]
fn dns_and_tmpfs_options_are_passed_on() {
    let spec =
        vm("dns: 192.0.2.1\ndns_search: [a.test]\ndns_opt: [use-vc]\ntmpfs: /a:noexec,size=2m");
    let dns = spec.dns.unwrap();
    assert_eq!([dns.servers, dns.search, dns.options], [["192.0.2.1"], ["a.test"], ["use-vc"]]);
    assert_eq!((spec.mounts[0].size_mb, spec.mounts[0].options.join(",")), (2, "noexec".into()));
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
    let error =
        try_deploy(&web("volumes: [/run/docker.sock:/s]\nnetwork_mode: host\ndevices: [/dev/x]"))
            .unwrap_err();
    for part in [
        ":4: services.web.volumes[0]: Docker's socket",
        ":5: services.web.network_mode: not supported",
        ":6: services.web.devices: not supported",
    ] {
        assert!(error.contains(part), "{error}");
    }
    let own = try_deploy(&web("devices: [/dev/fuse, '/dev/net/tun:/dev/net/tun']")).unwrap();
    assert_eq!(own.warnings, [""; 0]);
    let warnings = try_deploy(&web(
        "build: {cache_from: [a]}\nlogging: {driver: awslogs}\nnetworks: {default: {ipv6_address: 'fd00::2'}}",
    ))
    .unwrap()
    .warnings;
    for key in ["build.cache_from", "logging", "networks.default.ipv6_address"] {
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

#[test]
fn a_refusal_gives_advice_that_fits() {
    let error = try_deploy(&web("pre_start: [{command: [./migrate]}]")).unwrap_err();
    assert!(error.contains("pre_start: not supported: Ignite runs no hooks"), "{error}");
}

#[test]
fn many_problems_are_counted_and_an_anchored_one_is_told_once() {
    let bad = "{image: a, pid: host}";
    let sixty = |body: &str| (1..=60).map(|n| format!("  s{n}: {body}\n")).collect::<String>();
    let apart = try_deploy(&format!("services:\n{}", sixty(bad))).unwrap_err();
    assert_eq!((apart.lines().count(), apart.lines().last()), (51, Some("and 10 more")));
    let anchored = try_deploy(&format!("x-a: &a {bad}\nservices:\n{}", sixty("*a"))).unwrap_err();
    assert_eq!(anchored.lines().count(), 1, "{anchored}");
}

#[test]
fn a_build_has_its_arguments_and_secrets_which_the_swarm_never_stores() {
    let build =
        "{context: src, target: t, args: [SET, UNSET, A=1], secrets: [{source: s, target: id}]}";
    let text =
        format!("services: {{Web: {{build: {build}}}}}\nsecrets: {{s: {{environment: SET}}}}");
    let Deployment { request, builds, warnings, .. } = try_deploy(&text).unwrap();
    let Build { context, start, may_pull, .. } = &builds["My.app_Web"];
    assert!(
        context.ends_with("/src") && !may_pull && warnings.is_empty() && request.secrets.is_empty()
    );
    assert_eq!(start.tags, ["my.app-web"]);
    assert_eq!(start.tags[0], request.services[0].spec.as_ref().unwrap().image);
    assert_eq!(start.args, [("A".into(), "1".into()), ("SET".into(), "value".into())].into());
    assert_eq!((&*start.target, &start.secrets["id"][..]), ("t", &b"value"[..]));
}

#[test]
fn what_cannot_be_built_does_not_keep_its_image_from_being_deployed() {
    let builds = try_deploy(&web("build: {additional_contexts: [a=b]}")).unwrap().builds;
    let Build { obstacles, may_pull, .. } = &builds["My.app_web"];
    assert!(*may_pull && obstacles[0].contains(":4: services.web.build.additional_contexts: not"));
}
