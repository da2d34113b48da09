//! The client says quickly why it cannot reach a daemon.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{BUSYBOX, Command, IGNITE, ignite, shared};

#[test]
fn a_missing_daemon_is_named_with_its_mend() {
    assert_eq!(ignite("ps").fails("no daemon is running at unix:///nonexistent/sock").code, 1);
    assert_eq!(ignite("run localhost/image").fails("ignite dev up").code, 125);
    ignite("-H tcp://127.0.0.1:1 ps --cert-path /nonexistent").fails("ignite swarm client-cert");
    ignite("ps -H /some/path").fails("unix://PATH");
    assert_eq!(ignite("ps --no-such-flag").fails("--no-such-flag").code, 125);
    assert_eq!(ignite("version").json()["client"], env!("CARGO_PKG_VERSION"));
    assert!(ignite("completions bash").ok().contains("teleport"));
}

#[test]
fn a_silent_socket_is_not_waited_for() {
    let dir = tempfile::tempdir().unwrap();
    let socket = dir.path().join("sock");
    let host = format!("unix://{}", socket.display());
    let listener = UnixListener::bind(&socket).unwrap();
    ignite("ps --connect-timeout 200ms -H").arg(&host).fails("frozen");
    drop(listener);
    ignite("ps -H").arg(&host).fails("no daemon");
}

#[test]
fn a_daemon_that_freezes_or_dies_during_a_call_is_noticed() {
    let swarm = shared();
    swarm
        .any("service create -m 96M --stop-timeout 0 --name web")
        .arg(BUSYBOX)
        .sh("echo up; sleep 9999")
        .ok();
    let follow = |node| swarm.on(node, "service logs -f web --connect-timeout 1s").spawn();
    let node = swarm.other_than(&[swarm.inspect("web.1")["node"].as_str().unwrap()]);
    let daemon = Pid::from_raw(swarm.pid(&node) as i32).unwrap();
    let mut follower = follow(&node);
    follower.expect("up");
    kill_process(daemon, Signal::STOP).unwrap();
    let output = follower.wait();
    kill_process(daemon, Signal::KILL).unwrap();
    assert!(output.code == 1 && output.stderr.contains("lost the connection"), "{output:?}");
    swarm.any("dev kill").arg(&node).ok();
}

#[test]
fn the_socket_is_for_its_owner_and_group() {
    let swarm = shared();
    let host = swarm.detail("node1", "host");
    let mode = fs::metadata(host.trim_start_matches("unix://")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o660);

    // A copy that another user can run, in a folder that they can enter.
    let copy = swarm.file("ignite");
    fs::copy(IGNITE, &copy).unwrap();
    fs::set_permissions(swarm.file("."), Permissions::from_mode(0o755)).unwrap();
    let as_nobody = |group: u32| {
        let setpriv = Command::new("setpriv").args("--reuid 65534 --clear-groups --regid");
        setpriv.arg(group.to_string()).arg(&copy)
    };
    as_nobody(65534).args("info -H").arg(&host).fails("permission denied");
    as_nobody(0).args("info -H").arg(&host).ok();
    as_nobody(65534).args("dev up --dir").arg(swarm.file("other")).fails("needs root");
    fs::remove_file(copy).unwrap();
}

#[test]
fn doctor_fails_only_when_vms_cannot_run() {
    let swarm = shared();
    let checks = swarm.any("doctor").list();
    assert!(checks.iter().any(|check| check["name"] == "daemon" && check["status"] == "ok"));
    assert!(ignite("doctor").ok().contains("ignite daemon"));
    let broken = ignite("doctor").env("IGNITE_KERNEL", "/nonexistent").fails("cannot run VMs");
    assert!(broken.stdout.contains("ignite kernel build"), "{broken:?}");
}

#[test]
fn stack_config_needs_no_daemon() {
    let config =
        || crate::harness::ignite("stack config -c - -p shop --format json").env("TAG", "7");
    let read = config().feed("services: {web: {image: 'app:$TAG', user: $NOBODY}}");
    let project: serde_json::Value = serde_json::from_str(&read.stdout).unwrap();
    assert_eq!([&project["name"], &project["services"]["web"]["image"]], ["shop", "app:7"]);
    assert!(read.stderr.contains("NOBODY is not set"), "{read:?}");
    let refused = config().feed("services:\n  web:\n    \"\\e[2J\": 1");
    assert!(
        refused.code == 1 && refused.stderr.contains("standard input:3: services.web."),
        "{refused:?}"
    );
    assert!(!refused.stderr.contains('\x1b'));
}
