//! The time machine.

use std::collections::BTreeSet;
use std::fs;

use super::{IDLE, run};
use crate::harness::{Command, Swarm, column, eventually, image, shared, text, when};

fn await_state(swarm: &Swarm, vm: &str, state: &str) {
    eventually(&format!("{vm} to be {state}"), || {
        when(swarm.any("inspect").arg(vm).try_list()?.remove(0), |vm| vm["state"] == state)
    });
}

#[test]
fn redis_goes_back_branches_ten_ways_and_outlives_its_nodes_restart() {
    let swarm = shared();
    let archive = swarm.file("redis.tar");
    Command::new("tar").arg("-cf").arg(&archive).arg("-C").arg(image("redis")).arg(".").ok();
    swarm.any("load -t localhost/redis -i").arg(&archive).ok();
    swarm
        .any("run -d -m 64M --name kv --node node2 localhost/redis --save")
        .arg("")
        // Under emulation, eleven that each wake ten times a second leave time for nothing else.
        .args("--protected-mode no --hz 1")
        .ok();
    let redis = |vm: &str, words: &str| swarm.on("node1", &format!("exec {vm} redis-cli {words}"));
    eventually("Redis", || when(redis("kv", "set early 1").try_ok()?, |said| said == "OK"));
    let first = swarm.on("node3", "snapshot kv --label one").ok();
    redis("kv", "rename early late").ok();

    swarm.on("node1", "time-travel kv --to one").ok();
    assert_eq!(redis("kv", "keys *").ok(), "early");
    let history = swarm.any("history kv").list();
    assert_eq!(column(&history, "label"), ["before-time-travel", "one"]);
    assert!(history[0]["parent"] == *first && history[1]["current"] == true, "{history:?}");

    let mut addresses = BTreeSet::from([text(&swarm.inspect("kv"), "ip")]);
    for n in 0..10 {
        let node = if n == 9 { "--node node3" } else { "" };
        addresses.insert(text(
            &swarm.any(&format!("branch kv --from one --name b{n} {node}")).json(),
            "ip",
        ));
        let script = format!("redis.call('set', 'b{n}', 1) return redis.call('dbsize')");
        assert_eq!(redis(&format!("b{n}"), "eval").arg(script).arg("0").ok(), "2");
    }
    assert_eq!(addresses.len(), 11);
    // Over the network, by their names.
    assert_eq!(redis("b0", "-h b9 mget early b0 b9").ok(), "1\n\n1");
    assert_eq!(redis("b9", "-h kv keys *").ok(), "early");
    swarm.any("rm -f b0 b1 b2 b3 b4 b5 b6 b7 b8 b9").ok();

    redis("kv", "set newest 2").ok();
    swarm.terminate("node2");
    assert_eq!(swarm.any("ps").list()[0]["state"], "lost");
    swarm.any("dev start node2").ok();
    await_state(&swarm, "kv", "running");
    assert_eq!(redis("kv", "mget early newest").ok(), "1\n2");
}

#[test]
fn a_history_follows_its_vm_through_moves_sleep_and_an_export() {
    let swarm = shared();
    let sh = |vm: &str, script: &str| swarm.any("exec").arg(vm).sh(script).ok();
    let draws =
        "mkfifo /tmp/go; cat /tmp/go; od -An -N16 -x /dev/urandom >/dev/shm/drawn; echo drew";
    let flags =
        "-d --name box --node node1 --mount src=data,dst=/data,volume-size=64M --disk-size 64M";
    run(&swarm, "node1", flags).sh(&format!("echo born; {draws}; {IDLE}")).ok();
    sh("box", "echo 1 >/data/a; echo 1 >/srv/gone; echo memory >/dev/shm/m");
    let one = swarm.any("snapshot box").ok();
    swarm.any("teleport box --to node2").ok();
    sh("box", "echo 2 >/data/a; rm /srv/gone /bin/yes; echo 2 >/srv/new");
    swarm.any("snapshot box --label two").ok();
    assert_eq!(
        swarm.any("diff box snap:1 two").ok(),
        "D /bin/yes\nC /data/a\nD /srv/gone\nA /srv/new"
    );
    swarm.any("diff box snap:2 two").fails("no such snapshot: snap:2");

    // Row B11, and a branch's own volume and name.
    let draw =
        "echo >/tmp/go; until test -s /dev/shm/drawn; do usleep 9999; done; cat /dev/shm/drawn";
    let twin = swarm.any("restore --name twin").arg(&one[..12]).ok();
    swarm.any("time-travel box --to").arg(&one).ok();
    assert_eq!(
        sh("twin", "cat /data/a; hostname; echo 3 >/data/a; sync"),
        format!("1\n{}", &twin[..12])
    );
    assert_ne!(sh("twin", draw), sh("box", draw));
    swarm.any("rm -f twin").ok();

    let address = text(&swarm.inspect("box"), "ip");
    swarm.any("hibernate box").ok();
    super::await_nothing_left(&swarm, &[twin]);
    swarm.any("exec box true").fails("ignite resume box");
    assert_eq!(column(&swarm.any("node drain node2").list(), "result"), ["moved"]);
    swarm.any("resume box").ok();
    assert_eq!(
        (sh("box", "cat /data/a /dev/shm/m"), text(&swarm.inspect("box"), "ip")),
        ("1\nmemory".into(), address)
    );
    assert_eq!(swarm.any("logs box").ok(), "born\n\ndrew");

    let file = swarm.file("box.vm");
    swarm.any("export box -o").arg(&file).ok();
    swarm.any("snapshot rm box").arg(&one).ok();
    swarm.any("stop box").ok();
    swarm.any("time-travel box --to two").ok();
    assert_eq!(sh("box", "cat /data/a /srv/new /dev/shm/m"), "2\n2\nmemory");
    assert_eq!(swarm.any("history box").list()[0]["cold"], true);
    swarm.any("rm -f box").ok();

    let other = Swarm::up(1, &[]);
    let mut bytes = fs::read(&file).unwrap();
    assert!(other.any("import").feed(&bytes[..bytes.len() - 9]).stderr.contains("cut short"));
    let middle = bytes.len() - 100_000;
    bytes[middle] ^= 1;
    assert!(other.any("import").feed(bytes).stderr.contains("damaged"));
    other.any("import --name copy").arg(&file).ok();
    assert_eq!(other.any("exec copy cat /data/a /dev/shm/m").ok(), "1\nmemory");
}

#[test]
fn a_paused_or_damaged_or_discarded_state_loses_nothing_else() {
    let swarm = shared();
    let sh = |vm: &str, script: &str| swarm.any("exec").arg(vm).sh(script).ok();
    swarm.any("network create --internal inner").ok();
    swarm.any("volume create --size 48M small").ok();
    let draws = "while :; do read -r id </proc/sys/kernel/random/uuid; echo $id >>/dev/shm/ids; usleep 20000; done";
    let flags = "-d --name box --node node1 --network inner --hostname fixed -v small:/data --disk-size 32M";
    run(&swarm, "node1", &format!("{flags} --stop-timeout 0")).sh(draws).ok();

    // Row B11, for a snapshot of a paused VM. What the two share, they drew before it.
    swarm.any("pause box").ok();
    let spoilt = swarm.any("snapshot box").ok();
    swarm.any("snapshot box --label paused").ok();
    swarm.any("branch box --from paused --name twin").ok();
    swarm.any("unpause box").ok();
    let [ours, theirs] = ["box", "twin"].map(|vm| sh(vm, "usleep 200000; cat /dev/shm/ids"));
    let before = ours.lines().zip(theirs.lines()).take_while(|(a, b)| a == b).count();
    assert!(
        before < theirs.lines().count() && theirs.lines().skip(before).all(|id| !ours.contains(id))
    );
    assert_ne!(sh("twin", "hostname"), "fixed");

    let mut files = swarm.files("node1");
    files.retain(|file| file.ends_with(format!("snapshots/{spoilt}")));
    fs::write(&files[0], "spoilt").unwrap();
    assert_eq!(column(&swarm.any("history box").list(), "label"), ["paused", "(damaged)"]);
    swarm.any("time-travel box --to").arg(&spoilt).fails("damaged");
    swarm.any("snapshot rm box").arg(&spoilt).ok();

    sh("box", "echo unsynced >/data/file");
    for step in ["hibernate box", "stop box", "start box"] {
        swarm.any(step).ok();
    }
    assert_eq!(sh("box", "cat /data/file"), "unsynced");

    let file = swarm.file("inner.vm");
    swarm.any("export box --from paused -o").arg(&file).ok();
    for step in ["rm -f box twin", "volume rm small", "network rm inner"] {
        swarm.any(step).ok();
    }
    swarm.any("import").arg(&file).fails("choose one with --network");
    swarm.any("import --name copy --network default").arg(&file).ok();
    swarm.any("teleport copy --max-blackout 10s").ok();
}
