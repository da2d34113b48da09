//! The packages, on Debian 12 and 13 under real systemd, with those systems' own firewalls.

pub mod harness;

mod packages {
    pub mod host;
}

use std::fs;

use harness::{
    BUSYBOX, Command, IGNITE, Swarm, cached, eventually, image, project, take_turn, text,
};
use packages::host::Host;

const ENGINE: &str = "qemu";

fn package(swarm: &Swarm, format: &str) -> String {
    let script = Command::new(project("scripts/package").to_str().unwrap())
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let path = script.args(format).arg(IGNITE).arg(swarm.file("shared")).ok();
    format!("/shared/{}", path.rsplit('/').next().unwrap())
}

/// A dev swarm whose nodes are dead, for its network.
fn hosts() -> Swarm {
    let swarm = Swarm::up(2, &[]);
    swarm.any("dev kill node1 node2").ok();
    fs::create_dir(swarm.file("shared")).unwrap();
    fs::copy(image("busybox.tar"), swarm.file("shared/busybox.tar")).unwrap();
    swarm
}

/// The commands that the manual gives for a firewall.
fn recipe(program: &str) -> String {
    let manual = fs::read_to_string(project("docs/guides/network.md")).unwrap();
    let block = manual.split("```sh\n").find(|block| block.starts_with(program)).unwrap();
    block.split("```").next().unwrap().to_owned()
}

fn found_swarm(swarm: &Swarm, first: &Host) -> String {
    let made = first
        .run("ignite swarm init --advertise-addr")
        .arg(swarm.detail("node1", "address"))
        .json();
    first.run("ignite load -i /shared/busybox.tar").ok();
    format!("ignite swarm join --token {} {}", text(&made, "token"), text(&made, "address"))
}

const WEB: &str = "ignite service create --name web --replicas 2 -m 64M --stop-timeout 0 -p 80:80";

#[test]
fn the_binary_needs_only_glibc_2_34() {
    let check =
        |program| Command::new(project("scripts/check-portable").to_str().unwrap()).arg(program);
    check(IGNITE).ok();
    check("/usr/bin/qemu-system-x86_64").fails("libglib");
}

#[test]
fn the_deb_is_installed_upgraded_used_behind_firewalls_and_purged() {
    let _turn = take_turn();
    let swarm = hosts();
    let deb = package(&swarm, "deb");
    let releases = fs::read_to_string(project("testing/releases")).unwrap();
    let release = cached(&format!("releases/{}/ignite.deb", releases.lines().last().unwrap()));
    fs::copy(release, swarm.file("shared/release.deb")).unwrap();
    let (old, new) =
        (Host::boot(&swarm, "node1", "bookworm"), Host::boot(&swarm, "node2", "trixie"));

    // The release ran on Debian 12 only.
    old.run("dpkg --install /shared/release.deb").ok();
    let join = found_swarm(&swarm, &old);
    old.run(&format!("{WEB} {BUSYBOX} httpd -f -h /etc")).ok();
    old.run("ignite exec web.1").sh("echo kept >/dev/shm/mark").ok();
    old.run("dpkg --install").arg(&deb).ok();
    assert_eq!(old.run("ignite info").json()["version"], env!("CARGO_PKG_VERSION"));
    let mark = |host: &Host| {
        eventually("the replica", || host.run("ignite exec web.1 cat /dev/shm/mark").try_ok())
    };
    assert_eq!(mark(&old), "kept");
    let udev = old.run("udevadm test-builtin net_setup_link /sys/class/net/ignite-vm0").output();
    assert!(
        udev.stdout.contains("ID_NET_LINK_FILE=/usr/lib/systemd/network/70-ignite.link"),
        "{udev:?}"
    );

    new.run("dpkg --install").arg(&deb).ok();
    old.run("ufw --force enable").ok();
    new.run("systemctl start firewalld").ok();
    assert!(new.run(&join).output().code != 0, "the firewall lets everything through");
    old.run("").sh(&recipe("ufw")).ok();
    new.run("").sh(&recipe("firewall-cmd")).ok();
    let joined = new.run(&join).output();
    assert!(joined.code == 0 && !joined.stderr.contains("Warning"), "{joined:?}");
    new.run("ignite teleport web.1 --to node2").ok();
    assert_eq!(mark(&new), "kept");
    // A name, a guest on the other node, and the world beyond its own node.
    let [address1, address2] = ["node1", "node2"].map(|node| swarm.detail(node, "address"));
    for (from, to, beyond) in [("web.1", "web.2", &address1), ("web.2", "web.1", &address2)] {
        for target in [to, beyond] {
            new.run(&format!("ignite exec {from} wget -T 60 -qO- {target}/hostname")).ok();
        }
    }
    assert!(new.run("ignite doctor --deep").ok().contains(" to node1"));

    for host in [old, new] {
        assert_eq!(
            host.run("systemctl show ignite -p NRestarts -p User").ok(),
            "NRestarts=0\nUser=ignite"
        );
        host.run("dpkg --purge ignite").ok();
        let left = "find /etc /usr /run/ignite -xdev -iname '*ignite*' 2>/dev/null; ip -o link | grep ignite; \
                    nft list tables | grep ignite; systemctl is-active ignite; ls /var/lib/ignite | grep -x swarm";
        assert_eq!(host.run("").sh(left).ok(), "inactive\nswarm");
    }
}

/// Debian's rpm has no record of Debian's own packages, so it is told to leave dependencies be.
#[test]
fn the_rpm_and_the_tarball_run_a_node() {
    let _turn = take_turn();
    let swarm = hosts();
    let [rpm, tarball] = ["rpm", "tarball"].map(|format| package(&swarm, format));
    let (first, second) =
        (Host::boot(&swarm, "node1", "bookworm"), Host::boot(&swarm, "node2", "trixie"));
    first.run("rpm --checksig").arg(&rpm).ok();
    let needs = first.run("rpm --query --requires --package").arg(&rpm).ok();
    assert!(
        needs.contains("libc.so.6(GLIBC_2.34)")
            && !needs.contains("GLIBC_2.35")
            && !needs.contains("rocksdb"),
        "{needs}"
    );
    first.run("rpm --install --nodeps").arg(&rpm).ok();
    first.run("rpm --verify --nodeps ignite").ok();
    second.run("tar -xz --strip-components=1 -C /usr/local -f").arg(&tarball).ok();
    second.run("systemd-sysusers").ok();
    for host in [&first, &second] {
        host.run("systemctl enable --now ignite").ok();
    }
    second.run(&found_swarm(&swarm, &first)).ok();
    first.run(&format!("{WEB} {BUSYBOX} httpd -f -h /etc")).ok();
    first.run("ignite exec web.1 wget -qO- web.2/hostname").ok();

    first.run("rpm --erase --nodeps ignite").ok();
    let left = first
        .run("")
        .sh("find /etc /usr -xdev -iname '*ignite*'; systemctl is-active ignite")
        .output();
    assert_eq!(left.stdout, "inactive\n");
}
