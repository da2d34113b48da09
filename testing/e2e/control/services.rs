//! Health, rollouts and jobs from the command line. `swarm/tests/model` has the rules in full.

use std::fs;

use crate::harness::{BUSYBOX, Swarm, column, eventually, shared, text, when};

const SMALL: &str = "-m 64M --stop-grace-period 0s";

fn curl(swarm: &Swarm, path: &str) -> Result<String, String> {
    swarm
        .inside("node1", "curl")
        .args("-sSfm60 --noproxy *")
        .arg(format!("localhost:8080{path}"))
        .try_ok()
}

#[test]
fn the_images_health_check_gates_the_balancer_and_replaces_a_sick_replica() {
    let swarm = shared();
    swarm.load("node1", "checked");
    swarm
        .any(&format!(
            "service create -d {SMALL} --name web -p 8080:80 localhost/checked httpd -f -h /etc"
        ))
        .ok();
    let first = swarm.await_replicas("web", 1).remove(0);
    assert_eq!(first["health"], "starting");
    eventually("its server", || swarm.any("exec web.1 wget -qO- localhost/hostname").try_ok());
    let names = || swarm.any("exec web.1 nslookup -type=a tasks.web").output().stdout;
    assert!(curl(&swarm, "/hostname").is_err() && !names().contains(&text(&first, "ip")));

    swarm.any("exec web.1 touch /srv/well").ok();
    eventually("the port", || curl(&swarm, "/hostname"));
    eventually("its name", || when(names(), |names| names.contains(&text(&first, "ip"))));

    swarm.any("exec web.1 rm /srv/well").ok();
    let history = eventually("a replacement", || {
        when(swarm.any("service ps web").list(), |vms| vms.len() == 2)
    });
    assert_eq!(history[1]["state"], "failed");
    assert!(
        text(&history[1], "reason")
            .contains("unhealthy: its health check exited with code 1: cat: can't open")
    );
}

#[test]
fn a_rollout_outlives_the_leader_and_says_why_it_failed() {
    let swarm = shared();
    fs::write(swarm.file("env"), "\u{feff}# settings\r\nWORD='a b'\r\n").unwrap();
    assert_eq!(swarm.any("secret create word -").feed("one").code, 0);
    let leader = swarm.leader();
    let on = |words: &str| swarm.on(&swarm.other_than(&[&leader]), words);
    let flags = format!(
        "{SMALL} --name web --replicas 2 --secret word --update-monitor 2s --rollback-monitor 0s"
    );
    let create =
        on(&format!("service create {flags} --constraint node.hostname!={leader} --env-file"));
    create.arg(swarm.file("env")).arg(BUSYBOX).args("sleep 999").ok();
    let seen = |vm: &str| on("exec").arg(vm).sh("echo $WORD $(cat /run/secrets/word)").ok();
    assert_eq!(seen("web.1"), "'a b' one");

    let mut update = on("service update web --env-add WORD=new --update-delay 1s").spawn();
    eventually("the first batch", || when(on("service ps web").list().len(), |count| *count > 2));
    swarm.any("dev kill").arg(&leader).ok();
    assert_eq!(update.wait().code, 0);
    assert_eq!(on("secret update word -").feed("two").code, 0);
    assert_eq!([seen("web.1"), seen("web.2")], ["new two", "new two"]);

    let untouched = swarm.inspect("web.2");
    let failure = on("service update web --update-monitor 1m --args")
        .arg("sh -c 'exit 3'")
        .fails("is paused");
    assert!(failure.stderr.contains("web.1 exited with code 3"), "{failure:?}");
    on("service rollback web").ok();
    assert_eq!(swarm.inspect("web")["rollout"]["state"], "rollback_completed");
    assert_eq!(
        (seen("web.1"), &swarm.inspect("web.2")["id"]),
        ("new two".into(), &untouched["id"])
    );
    on("service update web --if-version 1 --force").fails("is at version");
}

#[test]
fn a_replica_finishes_its_requests_before_its_stop_signal() {
    let swarm = shared();
    let server = "nc -ll -p 80 -e sh -c 'echo $V; read -r word; echo $word'";
    let flags = "--name web -p 8080:80 -e V=old --drain-timeout 5m --update-order start-first --update-monitor 0";
    swarm.any(&format!("service create {SMALL} {flags} {BUSYBOX}")).sh(server).ok();
    let connect = || swarm.inside("node1", "busybox").args("nc 127.0.0.1 8080");
    eventually("the port", || when(connect().feed("\n").stdout, |said| said.starts_with("old")));
    let (old, client) = (swarm.inspect("web.1"), connect().spawn());
    client.expect("old");

    let mut update = swarm.any("service update web --env-add V=new").spawn();
    eventually("the old replica to be retired", || {
        when(swarm.inspect(&text(&old, "id")), |vm| vm["wanted"] == false)
    });
    eventually("the new one to serve", || {
        when(connect().feed("\n").stdout, |said| said.starts_with("new"))
    });
    swarm.any("exec").arg(text(&old, "id")).args("sleep 1").ok();
    client.send("still here\n");
    client.expect("still here");
    assert_eq!(update.wait().code, 0);
}

#[test]
fn jobs_run_to_their_end_and_a_volume_is_waited_for() {
    let swarm = shared();
    let create = |flags: &str| swarm.any(&format!("service create {SMALL} {flags} {BUSYBOX}"));
    create("--name all --mode global-job --hostname {{.Node.Hostname}} -l kind=job")
        .arg("hostname")
        .ok();
    let mut names: Vec<_> =
        swarm.any("service logs --raw all").ok().lines().map(String::from).collect();
    names.sort();
    assert_eq!(names, swarm.names());
    assert_eq!(column(&swarm.any("service ls -f label=kind=job").list(), "mode"), ["global-job"]);
    create("--name bad --mode replicated-job --restart-condition none")
        .arg("false")
        .fails("bad.1 has failed for good");
    create("--name two --replicas 2 -v data:/data").fails("data-{{.Task.Slot}}");

    create("--name db -v data:/data")
        .sh("echo $(hostname) >>/data/log; sync; echo synced; exec sleep 999")
        .ok();
    swarm.any("service logs -f db").spawn().expect("synced");
    let home = text(&swarm.inspect("data"), "node");
    swarm.any("dev kill").arg(&home).ok();
    eventually("a replica that says what it waits for", || {
        when(swarm.any("service ps db").try_list()?, |vms| {
            text(&vms[0], "reason")
                == format!("waiting: the volume data is on {home}, which is down")
        })
    });
    swarm.any("dev start").arg(&home).ok();
    assert_eq!(column(&swarm.await_replicas("db", 1), "node"), [home]);
    eventually("both lines", || {
        when(swarm.any("exec db.1 cat /data/log").try_ok()?, |log| log.lines().count() == 2)
    });
    assert_eq!(swarm.any("service ps all").list().len(), 3, "a finished job ran again");
}
