//! What earlier builds stored opens whole. `scripts/fixtures` made each archive, and none of a
//! released level is ever changed or removed.

use std::fs;
use std::io::{Write, stderr};
use std::path::Path;

use super::run;
use crate::harness::{Command, Swarm, column, eventually, in_lab, project, take_turn, when};

/// `level` is that of the swarm that was stored.
fn check_declarations(swarm: &Swarm, level: u32) {
    let (settings, spec) = (swarm.any("swarm update").ok(), &swarm.inspect("site")["spec"]);
    let newer = [
        settings.contains("10.9.0.0/16"),
        settings.contains("memory-ceiling: 2"),
        spec["grow_memory"] == true,
        spec["logging"]["options"]["tag"] == "site",
        ["upload", "/srv", "many"].iter().all(|it| spec["mounts"].to_string().contains(it)),
    ];
    assert_eq!(newer, [level >= 2; 5], "{settings} {spec}");
    if level >= 2 {
        let built = swarm.inspect("localhost/built");
        assert!(settings.contains(built["signed_by"][0].as_str().unwrap()), "{settings} {built}");
        assert_eq!(swarm.inspect(&swarm.any("create localhost/built").ok())["vcpus"], 2);
    }
    let names = |list| column(&swarm.any(list).list(), "name");
    assert_eq!(names("service ls"), ["site"]);
    assert_eq!(names("network ls"), ["back", "default"]);
    assert_eq!(names("volume ls"), ["kept"]);
    let service = swarm.any("service inspect site").ok();
    assert!(service.contains("GREETING=hello") && service.contains("8080"), "{service}");
    assert!(!swarm.any("save localhost/note").output().stdout.is_empty());
    swarm.load("node1", "busybox");
}

/// The probe checks its own memory in each pass.
fn await_passes(swarm: &Swarm, vm: &str) {
    let log = || swarm.any("logs").arg(vm).ok();
    let before = log().lines().count();
    let log = eventually("passes", || when(log(), |log| log.lines().count() > before + 2));
    assert!(!log.contains("CORRUPT"), "{log}");
}

fn check(archive: &Path) {
    let name = archive.file_name().unwrap().to_str().unwrap();
    let level = name.split_once('-').unwrap().0.parse().unwrap();
    let swarm = Swarm::up(1, &[]);
    swarm.any("dev kill node1").ok();
    let (old, data) = (swarm.file("old"), swarm.detail("node1", "data_dir"));
    fs::create_dir(&old).unwrap();
    Command::new("tar").arg("-xf").arg(archive).arg("-C").arg(&old).ok();
    fs::copy(old.join("data/swarm/secrets.key"), old.join("secrets.key")).unwrap();
    fs::remove_dir_all(&data).unwrap();
    fs::rename(old.join("data"), &data).unwrap();
    swarm.any("dev start node1").ok();
    swarm.await_members("node1", 1, 1);

    check_declarations(&swarm, level);
    assert_eq!(swarm.any("builder prune -f").json()["steps"], u32::from(level >= 2));
    assert_eq!(column(&swarm.any("swarm client-cert ls").list(), "name"), ["auditor"]);
    let read = run(&swarm, "node1", "--rm --secret word -v kept:/data")
        .sh("cat /data/file /run/secrets/word");
    assert_eq!(read.ok(), "row\nswordfish");
    assert!(swarm.any("logs probe").ok().contains("probe: pass 1"));
    assert_eq!(column(&swarm.any("history probe").list(), "label"), ["first"]);
    swarm.any("export probe --from first -o").arg(swarm.file("again.vm")).ok();
    // A saved guest runs only on a processor like its own, which for `kvm` was the lab's.
    let can_run = crate::ENGINE == "qemu" || in_lab();
    if !can_run {
        // Past the harness, which shows nothing that a passing test prints.
        let note = "its saved guest is verified but not resumed, which only the lab can do";
        stderr().write_all(format!("note: {}: {note}\n", archive.display()).as_bytes()).unwrap();
    } else {
        swarm.any("resume probe").ok();
        await_passes(&swarm, "probe");
    }

    let restore = |backup| {
        swarm.any("swarm leave --force").ok();
        let restore =
            swarm.any("swarm restore --advertise-addr").arg(swarm.detail("node1", "address"));
        restore.arg(old.join(backup)).arg("--secrets-key").arg(old.join("secrets.key")).ok();
        check_declarations(&swarm, level);
    };
    if level >= 2 {
        restore("volumes.backup");
        assert_eq!(run(&swarm, "node1", "--rm -v kept:/data").sh("cat /data/file").ok(), "row");
    }
    restore("swarm.backup");
    if can_run {
        swarm.any("import --name copy").arg(old.join("probe.vm")).ok();
        await_passes(&swarm, "copy");
    }
}

#[test]
fn every_fixture_opens_whole() {
    let _turn = take_turn();
    let all =
        fs::read_dir(project("testing/e2e/fixtures")).unwrap().map(|entry| entry.unwrap().path());
    let suffix = format!("-{}.tar.xz", crate::ENGINE);
    let ours: Vec<_> = all.filter(|path| path.to_str().unwrap().ends_with(&suffix)).collect();
    assert!(!ours.is_empty());
    ours.iter().for_each(|archive| check(archive));
}
