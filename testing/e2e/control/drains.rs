//! What a drain does with global services, and what is said of a node that is down.

use crate::harness::{BUSYBOX, column, eventually, shared, text, when};

#[test]
fn a_drain_lists_global_replicas_lets_a_job_finish_and_moves_a_removed_services_volume() {
    let swarm = shared();
    let create = |flags: &str, script: &str| {
        let common = "-d -m 64M --stop-timeout 0 --constraint node.hostname==node3";
        swarm.any(&format!("service create {common} {flags} {BUSYBOX}")).sh(script).ok();
    };
    create("--name all --mode global -v data-{{.Node.Hostname}}:/data", "sleep 9999");
    create("--name job --mode global-job", "until [ -e /tmp/go ]; do sleep 0.2; done; echo done");
    for service in ["all", "job"] {
        swarm.await_replicas(service, 1);
    }
    let drain = || {
        let output = swarm.any("node drain node3 --format json").output();
        let mut moves: Vec<serde_json::Value> = serde_json::from_str(&output.stdout).unwrap();
        moves.sort_by_key(|it| text(it, "name"));
        (column(&moves, "name"), column(&moves, "result"), output.code)
    };
    assert_eq!(
        drain(),
        (vec!["all.1".into(), "job.1".into()], vec!["stopped".into(), "stayed".into()], 1)
    );
    swarm.any("exec job.1 touch /tmp/go").output();
    eventually("the job's end", || when(swarm.inspect("job.1"), |vm| vm["exit_code"] == 0));
    assert_eq!(swarm.any("service logs --raw job").ok(), "done");

    swarm.on("node3", "swarm leave").fails("it is the global service all's");
    swarm.any("service rm all").ok();
    eventually("its volume to leave", || {
        when(swarm.any("volume inspect data-node3").list().remove(0), |it| it["node"] != "node3")
    });
    assert_eq!(drain().2, 0);
}

#[test]
fn the_logs_of_a_service_say_which_are_out_of_reach() {
    let swarm = shared();
    let create =
        format!("service create --name all --mode global -m 64M --stop-timeout 0 {BUSYBOX}");
    swarm.any(&create).sh("echo hello; sleep 9999").ok();
    swarm.any("dev kill node3").ok();
    swarm.await_members("node1", 2, 2);
    let logs = eventually("the others' logs", || {
        when(swarm.any("service logs --raw all").output(), |it| it.stdout == "hello\nhello\n")
    });
    assert!(logs.code == 0 && logs.stderr.contains("is on node3, which is down"), "{logs:?}");
    assert_eq!(swarm.any("service logs all").list().len(), 2);
}
