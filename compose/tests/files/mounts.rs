//! Host paths, and volumes with options.

use ignite_proto::api::Mount;

use crate::deployments::{try_deploy, vm};
use crate::web;

fn mounts_of_web(text: &str) -> Vec<Mount> {
    try_deploy(text).unwrap().request.services.pop().unwrap().spec.unwrap().mounts
}

#[test]
fn a_path_is_the_clients_if_it_was_relative() {
    let mounts =
        vm("volumes: ['./a/../b:/b:ro,z,cached', '.:/c', '~/d:/d', '/srv/./e/:/e:rprivate']")
            .mounts;
    let binds = Vec::from_iter(mounts.iter().map(|mount| mount.bind.clone().unwrap()));
    assert_eq!(Vec::from_iter(binds.iter().map(|it| it.on_client_node)), [true, true, true, false]);
    assert_eq!(binds[0].path, format!("{}/b", binds[1].path));
    assert_eq!([&binds[2].path, &binds[3].path], ["/home/me/d", "/srv/e"]);
    assert!(mounts[0].read_only && !mounts[1].read_only);
}

#[test]
fn a_missing_path_is_created_as_in_docker_compose() {
    let create =
        |mount: &str| vm(&format!("volumes: [{mount}]")).mounts[0].bind.clone().unwrap().create;
    let long = |more| create(&format!("{{type: bind, source: a, target: /a, {more}}}"));
    assert!(
        create("./a:/a") && long("bind: {selinux: z}") && long("bind: {create_host_path: true}")
    );
    assert!(!long("") && !long("bind: {create_host_path: false}"));
}

#[test]
fn a_nameless_volume_is_mounted_only_under_a_hosts_folder() {
    let mounts = vm("volumes: [/app/node_modules, ./src:/app/, /application, /cache]").mounts;
    let shown = Vec::from_iter(mounts.iter().map(|it| (it.target.as_str(), it.anonymous)));
    assert_eq!(shown, [("/app/node_modules", true), ("/app/", false)]);
}

#[test]
fn a_volumes_options_reach_whatever_creates_it() {
    let text = web("volumes: [a:/a, b:/b]")
        + "volumes:
  a: {driver: local, driver_opts: {type: nfs, o: 'addr=nas,rw', device: ':/a'}}
  b: {name: 'b-{{.Task.Slot}}', driver_opts: {shared: true, size: 1g}}";
    let [volume] = &try_deploy(&text).unwrap().request.volumes[..] else { panic!("expected one") };
    assert_eq!((volume.options.len(), &*volume.options["o"]), (3, "addr=nas,rw"));
    let own = &mounts_of_web(&text)[1];
    assert_eq!(
        (own.size_mb, &own.volume_options),
        (1024, &[("shared".into(), "true".into())].into())
    );
}

#[test]
fn a_volume_that_binds_a_device_is_a_hosts_path() {
    let text = web("volumes: [a:/a, b:/b]")
        + "volumes:
  a: {driver_opts: {type: none, o: 'bind,ro', device: /srv/a}}
  b: {driver_opts: {type: none, o: bind, device: ./b}}";
    assert_eq!(try_deploy(&text).unwrap().request.volumes, []);
    let mounts = mounts_of_web(&text);
    let [a, b] = [0, 1].map(|index| mounts[index].bind.clone().unwrap());
    assert!(a.path == "/srv/a" && !a.create && !a.on_client_node && mounts[0].read_only);
    assert!(b.path.starts_with('/') && b.on_client_node && mounts[1].volume.is_empty());
}

#[test]
fn a_volume_in_two_services_is_for_the_node_to_judge() {
    let other = "  a: {image: app, restart: on-failure, volumes: [data:/d]}\nvolumes: {data: }\n";
    assert_eq!(try_deploy(&(web("volumes: [data:/d]") + other)).unwrap().warnings, [""; 0]);
}

#[test]
fn a_service_takes_the_volumes_of_others_under_its_own() {
    let others = "  a: {image: app, volumes: [data:/d, /srv/a:/own], volumes_from: [b], tmpfs: /t}
  b: {image: app, volumes: [/srv/b:/b]}
volumes: {data: }";
    let mounts = mounts_of_web(&(web("volumes: [/srv/web:/own]\nvolumes_from: ['a:ro']") + others));
    let shown = Vec::from_iter(mounts.iter().map(|it| (it.target.as_str(), it.read_only)));
    assert_eq!(shown, [("/own", false), ("/d", true), ("/b", true)]);
}

#[test]
fn what_cannot_be_mounted_is_refused_with_the_cause() {
    for (keys, rest, said) in [
        ("volumes: [/var/run/docker.sock:/s]", "", "Docker's socket (/var/run/docker.sock) cannot"),
        (
            "volumes: ['/srv:/s:ro,rslave']",
            "",
            "volumes[0]: the propagation rslave is not supported",
        ),
        (r"volumes: ['C:\a:/a']", "", "is not a path of a Linux host"),
        ("volumes: [a:/a]", "volumes: {a: {driver: rexray}}", "volumes.a.driver: not supported"),
        ("volumes_from: ['container:a']", "", "expected SERVICE[:ro|rw]"),
        ("volumes_from: [a]", "  a: {image: app, volumes: [/d]}", "name the volumes of a"),
    ] {
        let error = try_deploy(&(web(keys) + rest)).unwrap_err();
        assert!(error.contains(said), "{error}");
    }
}
