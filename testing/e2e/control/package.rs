//! The package, unpacked outside the checkout, and run as its unit says: as a user of its own, with
//! only the unit's capabilities.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use rustix::process::Signal;

use crate::harness::{
    BUSYBOX, Command, IGNITE, Running, Swarm, children_of, eventually, image, project, take_turn,
    text,
};

/// Stands for the user and the group `ignite`, so that the machine gains neither.
const ID: u32 = 64_871;

fn start(swarm: &Swarm, root: &Path, node: &str) -> Running {
    let unit = fs::read_to_string(root.join("lib/systemd/system/ignite.service")).unwrap();
    let setting =
        |name: &str| unit.lines().find_map(|line| line.strip_prefix(&format!("{name}="))).unwrap();
    let capabilities = |name| setting(name).to_lowercase().replace("cap_", ",+").replace(' ', "");
    let (ambient, bounding) =
        (capabilities("AmbientCapabilities"), capabilities("CapabilityBoundingSet"));

    let home = swarm.file(&format!("home-{node}"));
    fs::create_dir_all(&home).unwrap();
    chown(&home, Some(ID), Some(ID)).unwrap();
    let _ = fs::remove_file(home.join("notify"));
    let manager = UnixDatagram::bind(home.join("notify")).unwrap();
    manager.set_nonblocking(true).unwrap();
    chown(home.join("notify"), Some(ID), None).unwrap();
    // Udev lets anyone open the TUN device, but a machine may have no udev.
    let with_tun =
        r#"mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200 && exec "$@""#;
    let daemon = swarm
        .inside(node, "unshare")
        .arg("--mount")
        .sh(with_tun)
        .args(&format!(
            "sh setpriv --reuid {ID} --regid {ID} --clear-groups --no-new-privs --pdeathsig KILL"
        ))
        .args(&format!(
            "--inh-caps -all{ambient} --ambient-caps -all{ambient} --bounding-set -all{bounding}"
        ))
        .args("env -u XDG_CACHE_HOME -u IGNITE_CACHE_DIR -u IGNITE_KERNEL")
        .arg(root.join(&setting("ExecStart")[1..]))
        .args(&format!("--name {node} --engine qemu --election-timeout 1s --down-after 5s"))
        .env("HOME", &home)
        .env("NOTIFY_SOCKET", home.join("notify"))
        .env("IGNITE_CONFIG", root.join("etc/ignite/ignite.toml"))
        .env("IGNITE_DATA_DIR", home.join("data"))
        .env("IGNITE_SOCKET", home.join("sock"))
        .env("IGNITE_RESOLV_CONF", swarm.file("resolv.conf"))
        .in_dir("/")
        .spawn();
    daemon.expect("is listening");
    let mut said = [0; 7];
    eventually("its word to systemd", || manager.recv(&mut said));
    assert_eq!(&said, b"READY=1");
    daemon
}

#[test]
fn the_package_runs_the_main_job_without_root() {
    let _turn = take_turn();
    // Only for its hosts.
    let swarm = Swarm::up(2, &[]);
    swarm.any("dev kill node1 node2").ok();
    fs::set_permissions(swarm.file("."), Permissions::from_mode(0o755)).unwrap();
    let root = swarm.file("root");
    let script = Command::new(project("scripts/package").to_str().unwrap())
        .arg("deb")
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let package = script.arg(IGNITE).arg(swarm.file("dist")).ok();
    Command::new("dpkg-deb").arg("--extract").arg(&package).arg(&root).ok();
    let depends = Command::new("dpkg-deb").arg("--field").arg(&package).arg("Depends").ok();
    assert!(depends.contains("libc6") && depends.contains("nftables"), "{depends}");
    for file in [
        "man/man1/ignite-service-create.1.gz",
        "man/man1/ignited.1.gz",
        "bash-completion/completions/ign",
    ] {
        assert!(root.join("usr/share").join(file).is_file(), "{file}");
    }

    let [mut first, _second] = ["node1", "node2"].map(|node| start(&swarm, &root, node));
    let in_group = |group: u32, node: &str, words: &str| {
        let user =
            Command::new("setpriv").args(&format!("--reuid 65534 --regid 65534 --groups {group}"));
        let host = format!("unix://{}", swarm.file(&format!("home-{node}/sock")).display());
        user.arg(root.join("usr/bin/ign"))
            .args(words)
            .env("IGNITE_HOST", host)
            .env("HOME", "/nonexistent")
    };
    let ign = |node, words: &str| in_group(ID, node, words);
    in_group(ID + 1, "node1", "info").fails("permission denied");
    assert_eq!(
        ign("node1", "info").json()["kernel"],
        root.join("usr/lib/ignite/vmlinux").to_str().unwrap()
    );
    let made =
        ign("node1", "swarm init --advertise-addr").arg(swarm.detail("node1", "address")).json();
    ign("node2", "swarm join --token").arg(text(&made, "token")).arg(text(&made, "address")).ok();
    assert_eq!(ign("node2", "load").feed(fs::read(image("busybox.tar")).unwrap()).code, 0);

    let flags = "--name web --replicas 2 -m 64M --stop-timeout 0 -p 80:80";
    ign("node1", &format!("service create {flags} {BUSYBOX} httpd -f -h /etc")).ok();
    let page = || {
        swarm.inside("node2", "curl").args("-fsS --noproxy * http://127.0.0.1/hostname").try_ok()
    };
    eventually("a privileged port", page);
    ign("node2", "exec web.1").sh("echo kept >/dev/shm/m; wget -qO- web/hostname").ok();
    ign("node1", "node drain node2").ok();
    let emulators = children_of(first.id()).into_iter().filter(|stat| stat.contains("qemu"));
    let statuses = emulators.map(|stat| {
        fs::read_to_string(format!("/proc/{}/status", stat.split(' ').next().unwrap()))
    });
    let powerless = statuses.map(|status| status.unwrap().contains("CapEff:\t0000000000000000"));
    assert_eq!(powerless.collect::<Vec<_>>(), [true, true]);

    first.signal(Signal::TERM);
    assert_eq!(first.wait().code, 0);
    let _first = start(&swarm, &root, "node1");
    assert_eq!(
        eventually("the replica", || ign("node2", "exec web.1 cat /dev/shm/m").try_ok()),
        "kept"
    );
    eventually("the port again", page);
}
