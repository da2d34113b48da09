//! The packages, on Debian 12 and 13 under real systemd, with those systems' own firewalls.

pub mod harness;

mod packages {
    pub mod host;
}

use std::path::Path;
use std::{env, fs, process, thread};

use harness::{
    BUSYBOX, Command, IGNITE, Swarm, cached, eventually, image, project, take_turn, text, when,
};
use packages::host::{self, Host};

const ENGINE: &str = "kvm";
const SHARED: &str = "IGNITE_TEST_PACKAGES";

/// Makes the packages here, and runs this test again in the lab. There `test` gets a Debian 12 and a
/// Debian 13, which have the packages in `/shared`.
fn on_two_hosts(formats: &[&str], test: impl FnOnce(&Swarm, Host, Host)) {
    let suites = [("node1", "bookworm"), ("node2", "trixie")];
    if let Some(shared) = env::var_os(SHARED) {
        // Only its network is wanted.
        let swarm = Swarm::up(2, &[]);
        swarm.any("dev kill node1 node2").ok();
        let [first, second] =
            suites.map(|(node, suite)| Host::boot(&swarm, node, suite, Path::new(&shared)));
        return test(&swarm, first, second);
    }
    let _turn = take_turn();
    let scratch = tempfile::tempdir().unwrap();
    let shared = scratch.path();
    for (_, suite) in suites {
        host::root(suite);
    }
    for format in formats {
        let script = Command::new(project("scripts/package").to_str().unwrap());
        let script = script.env("DPKG_DEB_COMPRESSOR_TYPE", "none");
        let made = script.arg(format).arg(IGNITE).arg(shared).ok();
        fs::rename(made, shared.join(format!("ignite.{format}"))).unwrap();
    }
    let releases = fs::read_to_string(project("testing/releases")).unwrap();
    let release = cached(&format!("releases/{}/ignite.deb", releases.lines().last().unwrap()));
    fs::copy(release, shared.join("release.deb")).unwrap();
    fs::copy(image("busybox.tar"), shared.join("busybox.tar")).unwrap();

    let mut lab = process::Command::new(project("scripts/lab"));
    lab.arg(env::current_exe().unwrap()).args(["--exact", thread::current().name().unwrap()]);
    let output = lab.env(SHARED, shared).output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success() && stdout.contains(" 1 passed"), "{stdout}{stderr}");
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

/// An ordinary user, whose home the node itself cannot enter, runs a VM on a project there.
fn work_on_a_project(host: &Host, node: &str) {
    host.run("useradd --create-home --groups ignite alice").ok();
    host.run("chmod 700 /home/alice").ok();
    let alice = |words: &str| {
        let user = "setpriv --reuid alice --regid alice --init-groups";
        host.run(&format!("{user} env --chdir /home/alice HOME=/home/alice {words}"))
    };
    alice("").sh("mkdir project && echo first >project/page").ok();
    let flags = format!("-d --name work --node {node} -m 64M -v /home/alice/project:/project");
    alice(&format!("ignite run {flags} {BUSYBOX} sleep 9999")).ok();
    let page = || alice("ignite exec work cat /project/page").ok();
    assert_eq!(page(), "first");
    alice("").sh("echo second >project/page").ok();
    eventually("the host's edit", || when(page(), |page| page == "second"));
    alice("ignite exec work").sh("mkdir /project/out && echo built >/project/out/file").ok();
    assert_eq!(alice("cat project/out/file").ok(), "built");
    assert_eq!(
        alice("stat -c %U:%G project/out project/out/file").ok(),
        "alice:alice\nalice:alice"
    );

    // She may use the API, and neither go round it to the helper nor mount what she cannot read.
    assert_eq!(host.run("stat -c %U:%G:%a /run/ignite-files.sock").ok(), "root:ignite-files:660");
    assert_eq!(alice("test -w /run/ignite-files.sock").output().code, 1);
    host.run("install -d -m 700 /srv/private").ok();
    let peek = format!("ignite run --rm -m 64M -v /srv/private:/private:ro {BUSYBOX} true");
    alice(&peek).fails("/srv/private");

    let helpers = || host.run("systemctl list-units --all --no-legend ignite-files@*").ok();
    assert_ne!(helpers(), "");
    alice("ignite rm -f work").ok();
    eventually("the helpers to end", || when(helpers(), String::is_empty));
}

#[test]
fn the_binary_needs_only_glibc_2_34() {
    let check =
        |program| Command::new(project("scripts/check-portable").to_str().unwrap()).arg(program);
    check(IGNITE).ok();
    check("/usr/bin/qemu-system-x86_64").fails("libglib");
}

#[test]
fn the_deb_is_installed_upgraded_used_behind_firewalls_and_purged() {
    on_two_hosts(&["deb"], use_the_deb);
}

fn use_the_deb(swarm: &Swarm, old: Host, new: Host) {
    // The release ran on Debian 12 only.
    old.run("dpkg --install /shared/release.deb").ok();
    let join = found_swarm(swarm, &old);
    old.run(&format!("{WEB} {BUSYBOX} httpd -f -h /etc")).ok();
    old.run("ignite exec web.1").sh("echo kept >/dev/shm/mark").ok();
    old.run("dpkg --install /shared/ignite.deb").ok();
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

    new.run("dpkg --install /shared/ignite.deb").ok();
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
            new.run(&format!("ignite exec {from} timeout 60 wget -qO- {target}/hostname")).ok();
        }
    }
    let deep = new.run("ignite doctor --deep").ok();
    assert!(deep.contains(" to node1") && deep.contains("the kvm engine"), "{deep}");
    work_on_a_project(&old, "node1");
    work_on_a_project(&new, "node2");

    for host in [old, new] {
        assert_eq!(
            host.run("systemctl show ignite -p NRestarts -p User").ok(),
            "NRestarts=0\nUser=ignite"
        );
        host.run("dpkg --purge ignite").ok();
        let left = "find /etc /usr /run/ignite* -xdev -iname '*ignite*' 2>/dev/null; ip -o link | grep ignite; \
                    nft list tables | grep ignite; systemctl is-active ignite ignite-files.socket; \
                    ls /var/lib/ignite | grep -x swarm";
        assert_eq!(host.run("").sh(left).ok(), "inactive\ninactive\nswarm");
    }
}

#[test]
fn the_rpm_and_the_tarball_run_a_node() {
    on_two_hosts(&["rpm", "tarball"], use_the_rpm_and_the_tarball);
}

/// Debian's rpm has no record of Debian's own packages, so it is told to leave dependencies be.
fn use_the_rpm_and_the_tarball(swarm: &Swarm, first: Host, second: Host) {
    first.run("rpm --checksig /shared/ignite.rpm").ok();
    let needs = first.run("rpm --query --requires --package /shared/ignite.rpm").ok();
    assert!(
        needs.contains("libc.so.6(GLIBC_2.34)")
            && !needs.contains("GLIBC_2.35")
            && !needs.contains("rocksdb"),
        "{needs}"
    );
    first.run("rpm --install --nodeps /shared/ignite.rpm").ok();
    first.run("rpm --verify --nodeps ignite").ok();
    second.run("tar -xz --strip-components=1 -C /usr/local -f /shared/ignite.tarball").ok();
    second.run("systemd-sysusers").ok();
    for host in [&first, &second] {
        host.run("systemctl enable --now ignite").ok();
    }
    second.run(&found_swarm(swarm, &first)).ok();
    first.run(&format!("{WEB} {BUSYBOX} httpd -f -h /etc")).ok();
    first.run("ignite exec web.1 wget -qO- web.2/hostname").ok();
    work_on_a_project(&first, "node1");
    work_on_a_project(&second, "node2");

    first.run("rpm --erase --nodeps ignite").ok();
    let left = first
        .run("")
        .sh("find /etc /usr /run/ignite* -xdev -iname '*ignite*'; systemctl is-active ignite ignite-files.socket")
        .output();
    assert_eq!(left.stdout, "inactive\ninactive\n");
}
