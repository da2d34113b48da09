//! A Debian that has booted, as a container on a dev node's network. Its writes stay in memory.

use std::fs;

use rustix::process::Signal;

use crate::harness::{Command, Running, Swarm, children_of, eventually, project, when};

const PACKAGES: &str =
    "systemd systemd-sysv udev dbus e2fsprogs nftables passwd qemu-system-x86 iproute2 procps";

/// The firewall is started by the test, if at all.
const BOOT: &str = r#"set -e
mount -t tmpfs none /run
mount -t tmpfs none "$1"
mkdir "$1/upper" "$1/work" "$1/root"
mount -t overlay -o "lowerdir=$0,upperdir=$1/upper,workdir=$1/work" none "$1/root"
root=$1/root; shift
rm -f "$root"/etc/systemd/system/*firewall* "$root"/etc/systemd/system/*.wants/firewalld.service
echo 'nameserver 127.0.0.1' >"$root/etc/resolv.conf"
echo "$1" >"$root/etc/hostname"; shift
exec setpriv --pdeathsig KILL systemd-nspawn --boot --directory "$root" --register=no --keep-unit \
    --resolv-conf=off --link-journal=no --console=passive "$@"
"#;

pub struct Host {
    nspawn: Running,
    init: String,
}

impl Host {
    /// The swarm's file `shared` is its `/shared`.
    pub fn boot(swarm: &Swarm, node: &str, suite: &str) -> Self {
        let own = if suite == "bookworm" { "ufw rpm librocksdb7.8" } else { "firewalld" };
        // The first time, this may take longer than the harness lets any command.
        let mut make = std::process::Command::new(project("scripts/debian-root"));
        let made =
            make.arg(suite).args(PACKAGES.split(' ').chain(own.split(' '))).output().unwrap();
        assert!(made.status.success(), "{made:?}");
        fs::create_dir(swarm.file(node)).unwrap();
        let nspawn = Command::new("unshare")
            .arg("--mount")
            .sh(BOOT)
            .arg(String::from_utf8(made.stdout).unwrap().trim())
            .arg(swarm.file(node))
            .args(&format!(
                "{node} --machine={node} --network-namespace-path={}",
                swarm.detail(node, "netns")
            ))
            .arg(format!("--bind-ro={}:/shared", swarm.file("shared").display()))
            .spawn();
        let init = eventually("its systemd", || {
            let init = children_of(nspawn.id()).into_iter().find(|stat| stat.contains("(systemd)"));
            init.map(|stat| stat.split(' ').next().unwrap().to_owned())
                .ok_or_else(|| nspawn.stderr())
        });
        let host = Self { nspawn, init };
        eventually("it to boot", || {
            when(host.run("systemctl is-system-running").output(), |it| {
                ["running\n", "degraded\n"].contains(&&*it.stdout)
            })
        });
        host
    }

    /// A command as root, with none of the test's environment.
    pub fn run(&self, words: &str) -> Command {
        let path = "PATH=/usr/local/bin:/usr/sbin:/usr/bin";
        Command::new("nsenter")
            .args(&format!("--all --target {} env -i {path} HOME=/root {words}", self.init))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.run("journalctl --no-pager -n 40").output().stdout);
        }
        // It shuts the container down in order, and removes its control groups.
        self.nspawn.signal(Signal::TERM);
        self.nspawn.wait();
    }
}
