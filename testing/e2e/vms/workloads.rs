//! An image's config, and the flags that override it, mean what they do in Docker.

use super::run;
use crate::harness::{eventually, shared, when};

#[test]
fn the_images_config_applies() {
    let swarm = shared();
    swarm.load("node2", "configured");
    swarm.on("node3", "run -d -m 96M --name app --node node1 localhost/configured").ok();
    eventually("the workload's report", || {
        when(swarm.any("logs app").ok(), |log| log == "from-cmd hello /srv 1000:2000")
    });
    let report = "echo $GREETING $PWD $(id -u):$(id -g)";
    assert_eq!(swarm.any("exec app").sh(report).ok(), "hello /srv 1000:2000");
    assert_eq!(swarm.any("exec -u 0 -w /tmp -e GREETING=hi app").sh(report).ok(), "hi /tmp 0:0");

    // Only its STOPSIGNAL, SIGUSR1, makes it exit with 7.
    swarm.any("stop -t 200 app").ok();
    assert_eq!(swarm.inspect("app")["exit_code"], 7);
}

#[test]
fn flags_override_the_image() {
    let swarm = shared();
    swarm.load("node2", "configured");
    let flags = "--entrypoint sh -e GREETING -w /new/dir -u 5:6 --hostname box";
    let run = swarm.any(&format!("run --rm -m 96M {flags} localhost/configured -c"));
    let run = run.arg("echo $0 $GREETING $PWD $(id -u):$(id -g) $(hostname)");
    assert_eq!(run.env("GREETING", "from-here").ok(), "sh from-here /new/dir 5:6 box");
}

#[test]
fn an_image_with_no_shell_runs() {
    let swarm = shared();
    swarm.load("node3", "no-shell");
    assert_eq!(swarm.any("run --rm -m 96M localhost/no-shell a $b").ok(), "a $b");
}

#[test]
fn run_exits_with_the_workloads_code() {
    let swarm = shared();
    let output =
        run(&swarm, "node1", "--rm --node node2").sh("echo out; echo err >&2; exit 42").output();
    assert_eq!((output.code, &*output.stdout, &*output.stderr), (42, "out\n", "err\n"));
    assert_eq!(
        run(&swarm, "node1", "--rm").arg("no-such-program").fails("no-such-program").code,
        127
    );
    assert_eq!(swarm.any("ps -a -q").ok(), "");

    let detached = run(&swarm, "node1", "-d").arg("/etc").fails("/etc");
    assert_eq!((detached.code, &*detached.stdout), (126, ""));
    assert_eq!(run(&swarm, "node1", "-d -u stranger").arg("id").fails("stranger").stdout, "");
}
