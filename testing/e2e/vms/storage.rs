//! Volumes, secrets and files, and the commands that look into a VM.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::{IDLE, run};
use crate::harness::{BUSYBOX, Swarm, column, eventually, shared, text, when};

/// The files on a node that hold these bytes. Holes are not read.
fn files_with(swarm: &Swarm, node: &str, needle: &str) -> Vec<String> {
    let holds = |path: &std::path::PathBuf| {
        let Ok(file) = fs::File::open(path) else { return false };
        let (mut offset, mut buffer) = (0, vec![0; 1 << 20]);
        while let Ok(start) = rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(offset)) {
            let Ok(length @ 1..) = rustix::io::pread(&file, &mut buffer[..], start) else { break };
            if String::from_utf8_lossy(&buffer[..length]).contains(needle) {
                return true;
            }
            offset = start + length.saturating_sub(needle.len()).max(needle.len()) as u64;
        }
        false
    };
    let files = swarm.files(node).into_iter().filter(|path| path.is_file());
    let files = files.filter(|path| !path.to_string_lossy().contains("/images/"));
    files.filter(holds).map(|path| path.display().to_string()).collect()
}

#[test]
fn a_volume_and_a_secret_go_with_their_vm() {
    let swarm = shared();
    let sh = |script: &str| swarm.any("exec box").sh(script);
    assert_eq!(swarm.any("secret create token -").feed("s3cret-value").code, 0);
    assert_eq!(swarm.any("config create motd -").feed("welcome").code, 0);
    let flags = "-d --name box --node node1 --mount src=keep,dst=/etc,volume-size=64M --read-only --tmpfs /tmp \
                 --secret source=token,uid=1000,mode=0400 --config src=motd,target=/srv/motd";
    run(&swarm, "node2", flags).sh(IDLE).ok();
    let seen = sh(
        "grep -c : /etc/passwd; ls /etc/lost+found; cat /run/secrets/token; stat -c ' %u %a' /run/secrets/token; \
                   cat /srv/motd; touch /tmp/x && ! touch /x && echo kept >/etc/note && sync",
    );
    assert_eq!(seen.ok(), "2\ns3cret-value 1000 400\nwelcome");
    swarm.any("volume rm -f keep").fails("in use by box");
    swarm.any("secret rm token").fails("in use by box");

    swarm.any("teleport box --to node2").ok();
    assert_eq!(sh("echo moved >>/etc/note; cat /run/secrets/token").ok(), "s3cret-value");
    let volume = swarm.inspect("keep");
    assert_eq!(volume["node"], "node2");
    let has_file = |node| swarm.files(node).iter().any(|file| file.ends_with(text(&volume, "id")));
    eventually("the old copy to go", || when(has_file("node1"), |has| !has));
    for node in swarm.names() {
        assert_eq!(files_with(&swarm, &node, "s3cret-value"), [""; 0]);
    }
    assert_ne!(files_with(&swarm, "node2", "kept\n"), [""; 0]);

    swarm.any("stop box").ok();
    swarm.any("rm box").ok();
    let moved = swarm.any("node drain node2").list();
    assert_eq!(
        [&moved[0]["name"], &moved[0]["kind"], &moved[0]["result"]],
        ["keep", "volume", "moved"]
    );
    let reader = run(&swarm, "node1", "--rm -v keep:/data:ro")
        .sh("cat /data/note; ls /run/secrets || ! touch /data/x");
    assert_eq!(reader.ok(), "kept\nmoved");
    swarm.any("secret rm token").ok();
    swarm.any("config rm motd").ok();
}

#[test]
fn a_vm_can_be_copied_to_looked_into_and_paused() {
    let swarm = shared();
    let since = humantime::format_rfc3339_millis(std::time::SystemTime::now());
    let events = swarm.on("node3", &format!("events --since {since} -f vm=box")).spawn();
    run(&swarm, "node1", "-d --name box --node node2 -l tier=back").sh(IDLE).ok();

    let (here, back) = (swarm.file("tree"), swarm.file("back"));
    let big: Vec<u8> = (0..700_000_u32).map(|n| (n % 251) as u8).collect();
    fs::create_dir_all(here.join("a b")).unwrap();
    fs::write(here.join("a b/$(x)"), &big).unwrap();
    fs::set_permissions(here.join("a b/$(x)"), fs::Permissions::from_mode(0o750)).unwrap();
    swarm.on("node1", "cp").arg(&here).arg("box:/srv").ok();
    swarm.on("node3", "cp box:srv/tree").arg(&back).ok();
    assert!(fs::read(back.join("a b/$(x)")).unwrap() == big);
    assert_eq!(back.join("a b/$(x)").metadata().unwrap().permissions().mode() & 0o777, 0o750);
    swarm.any("cp box:/missing").arg(&back).fails("/missing: No such file");
    swarm.any("cp").arg(here.join("missing")).arg("box:/").fails("missing: No such file");
    swarm.any("cp").arg(&here).arg("box:/no/where").fails("/no/where: No such file");

    assert!(column(&swarm.any("top box").list(), "command").contains(&"sleep 9999".into()));
    let stats = swarm.any("stats").list().remove(0);
    let used = stats["memory_used_bytes"].as_u64().unwrap();
    assert!((1 << 20..96 << 20).contains(&used) && stats["pids"] == 2, "{stats}");

    swarm.any("pause box").ok();
    assert_eq!(
        column(&swarm.any("ps -f label=tier=back -f status=paused").list(), "name"),
        ["box"]
    );
    swarm.any("exec box true").fails("is paused");
    swarm.any("teleport box").fails("is paused");
    swarm.any("unpause box").ok();
    swarm.any("exec box true").ok();
    swarm.any("pause box").ok();
    swarm.any("stop box").ok();
    events.expect("exit_code=0");
    let actions: Vec<_> =
        events.stdout().lines().map(|line| line.split(' ').nth(2).unwrap().to_owned()).collect();
    assert_eq!(actions, ["create", "start", "pause", "unpause", "pause", "stop", "die"]);
}

#[test]
fn a_stopped_vm_and_its_volume_can_be_copied_to_and_from() {
    let swarm = shared();
    let create = format!("create -m 96M --name cold --node node2 -u app -v cold:/data {BUSYBOX}");
    swarm.any(&create).sh("cat /given /data/given; cp /given /tmp/made").ok();
    let (given, made) = (swarm.file("given"), swarm.file("made"));
    fs::write(&given, "text\n").unwrap();
    swarm.on("node1", "cp").arg(&given).arg("cold:/").ok();
    swarm.on("node3", "cp").arg(&given).arg("cold:/data").ok();
    assert_eq!(swarm.any("start -a cold").ok(), "text\ntext");
    swarm.any("wait cold").ok();
    swarm.any("cp cold:/tmp/made").arg(&made).ok();
    assert_eq!(fs::read_to_string(&made).unwrap(), "text\n");
    assert_eq!(swarm.any("logs cold").ok(), "text\ntext");
    swarm.any("exec cold true").fails("cold is not running");

    run(&swarm, "node1", "-d --name warm -v cold:/data").args("sleep 999").ok();
    swarm.any("cp cold:/given").arg(&made).fails("in use by warm");
    swarm.any("rm -f cold warm").ok();
    swarm.any("volume rm cold").ok();
}
