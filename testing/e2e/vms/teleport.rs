//! A teleported VM carries on, with its memory, files and logs.

use super::{await_nothing_left, run};
use crate::harness::{Registry, eventually, shared, text, when};

const COUNTER: &str = "echo kept >/file; i=0; while :; do i=$((i+1)); echo $i; sleep 0.2; done";

fn unix_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

#[test]
fn a_counter_keeps_counting() {
    let swarm = shared();
    let id = run(&swarm, "node1", "-d --name counter --node node1 --vcpus 2").sh(COUNTER).ok();
    let mut follower = swarm.on("node3", "logs -f counter").spawn();
    follower.expect("2\n");
    let write = "head -c 1000000 /dev/urandom >/random; sync; md5sum /random";
    let sum = swarm.any("exec counter").sh(write).ok();

    // Neither of these gets far, and neither may leave a trace.
    let slowly = "teleport counter --to node2 --max-bandwidth 64K";
    swarm.any(slowly).args("--timeout 1s").fails("did not finish within 1s");
    let mut cancelled = swarm.any(slowly).spawn_on_terminal();
    cancelled.expect(" left");
    cancelled.send("\x03");
    assert_eq!(cancelled.wait().code, 130);
    eventually("the target to be free", || {
        when(swarm.any("node inspect node2").list(), |node| node[0]["reserved_memory_mb"] == 0)
    });

    for (from, to, through) in [("node1", "node2", "node3"), ("node2", "node1", "node2")] {
        let uptime =
            || swarm.any("exec counter cut -d. -f1 /proc/uptime").ok().parse::<u64>().unwrap();
        let uptime_before = uptime();
        let report = swarm.on(through, &format!("teleport counter --verify --to {to}")).json();
        assert!(report["verified"] == true && uptime() >= uptime_before, "{report}");
        let asked = unix_time();
        let clock: u64 = swarm.any("exec counter date +%s").ok().parse().unwrap();
        assert!(
            (asked - 1..=unix_time() + 1).contains(&clock),
            "the clock is at {clock}, not {asked}"
        );
        assert_eq!([&report["from"], &report["to"]], [from, to]);
        for field in ["total_ms", "blackout_ms", "rounds", "bytes"] {
            assert!(report[field].as_f64().unwrap() > 0.0, "{report}");
        }
        let vm = swarm.inspect("counter");
        assert_eq!([&vm["id"], &vm["node"], &vm["state"]], [id.as_str(), to, "running"]);
        // With its cache dropped, the guest reads the disk that came with it.
        let read = "echo 3 >/proc/sys/vm/drop_caches; cat /file; md5sum /random; nproc";
        assert_eq!(swarm.any("exec counter").sh(read).ok(), format!("kept\n{sum}\n2"));
        let reached: u32 = swarm.any("logs --tail 1 counter").ok().parse().unwrap();
        follower.expect(&format!("\n{}\n", reached + 2));
    }
    swarm.any("teleport counter --to node1").fails("already on node1");

    swarm.any("stop -t 0 counter").ok();
    let followed = follower.wait();
    assert_eq!(followed.code, 0, "{followed:?}");
    for log in [followed.stdout, swarm.any("logs counter").ok()] {
        let counted: Vec<_> = (1..=log.lines().count()).map(|line| line.to_string()).collect();
        assert_eq!(log.lines().collect::<Vec<_>>(), counted);
    }
    swarm.any("rm counter").ok();
    await_nothing_left(&swarm, &[id]);
}

#[test]
fn redis_from_a_registry_keeps_its_keys() {
    let swarm = shared();
    let registry = Registry::start(&swarm, "node1");
    assert_eq!(registry.login().feed("secret\n").code, 0);
    // Only node1 reaches the registry, so node2 must get the image from the swarm.
    swarm.on("node1", "run -d -m 128M --name redis --node node2").arg(Registry::REDIS).ok();
    drop(registry);

    let redis = |words| swarm.any("exec redis redis-cli").args(words);
    eventually("Redis to listen", || when(redis("ping").try_ok()?, |answer| answer == "PONG"));
    let sets: String = (0..200).map(|key| format!("set key{key} value{key}\n")).collect();
    assert_eq!(swarm.any("exec -i redis redis-cli").feed(sets).stdout, "OK\n".repeat(200));
    let run_id =
        || redis("info server").ok().lines().find(|l| l.starts_with("run_id")).map(String::from);
    let before = run_id().unwrap();

    let to = text(&swarm.any("teleport redis").json(), "to");
    assert_ne!(to, "node2");
    assert_eq!(swarm.inspect("redis")["node"], to);
    assert_eq!(run_id(), Some(before));
    assert_eq!(redis("dbsize").ok(), "200");
    assert_eq!(redis("get key137").ok(), "value137");
    swarm.any("stop redis").ok();
    assert_eq!(swarm.inspect("redis")["exit_code"], 0);
}
