//! Network namespaces joined by a bridge, with no route out, and the faults of that network.
//!
//! A namespace lives only while we hold its descriptor, so none can outlast the run.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{process, thread};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use crate::delay;
use crate::process::Tool;

pub const IP: Tool = Tool::new("ip", "iproute2");
pub const NFT: Tool = Tool::new("nft", "nftables");

const UPLINK: &str = "eth0";

pub struct Lan {
    switch: File,
    hosts: Vec<File>,
}

/// What one host does not receive.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PacketFilter {
    pub from_hosts: Vec<usize>,
    pub loss_percent: f64,
}

impl Lan {
    /// No host has it.
    pub const SPARE_ADDRESS: Ipv4Addr = Ipv4Addr::new(172, 30, 0, 254);

    pub async fn new(hosts: usize) -> Result<Self> {
        ensure!(
            rustix::process::geteuid().is_root(),
            "this needs root, for its network namespaces; run it with sudo"
        );
        let hosts = (0..hosts).map(|_| new_namespace()).collect::<Result<_>>()?;
        let lan = Self { switch: new_namespace()?, hosts };
        let switch = path_of(&lan.switch);
        ip(&switch, "link add switch up type bridge").await?;
        for host in 0..lan.hosts.len() {
            let netns = lan.netns(host);
            let peer = format!("peer name {UPLINK} netns {}", netns.display());
            ip(&switch, &format!("link add port{host} up master switch type veth {peer}")).await?;
            ip(&netns, &format!("address add {}/24 dev {UPLINK}", Self::address(host))).await?;
            for device in ["lo", UPLINK] {
                ip(&netns, &format!("link set {device} up")).await?;
            }
        }
        Ok(lan)
    }

    pub fn address(host: usize) -> Ipv4Addr {
        Ipv4Addr::new(172, 30, 0, host as u8 + 1)
    }

    pub fn netns(&self, host: usize) -> PathBuf {
        path_of(&self.hosts[host])
    }

    /// A port of the switch for a guest, which lasts as long as the file is open.
    pub async fn add_tap(&self) -> Result<File> {
        let (switch, name) = (path_of(&self.switch), format!("tap{:08x}", fastrand::u32(..)));
        let tap = within(&switch, || delay::open_tap(&name).context("cannot make a TAP device"))?;
        ip(&switch, &format!("link set {name} up master switch")).await.map(|()| tap)
    }

    /// Sets the MTU of every link, and makes each lose this share of the packets that it delivers.
    pub async fn shape(&self, mtu: u16, loss_percent: f64) -> Result<()> {
        for host in 0..self.hosts.len() {
            ip(&path_of(&self.switch), &format!("link set port{host} mtu {mtu}")).await?;
            ip(&self.netns(host), &format!("link set {UPLINK} mtu {mtu}")).await?;
            if loss_percent > 0.0 {
                // With offload, what the rule took for one packet would be dozens.
                ip(&self.netns(host), &format!("link set {UPLINK} gso_max_segs 1")).await?;
                self.set_filter(host, &PacketFilter { loss_percent, ..PacketFilter::default() })
                    .await?;
            }
        }
        Ok(())
    }

    /// Replaces what a host does not receive. Packets are dropped on arrival, because a sender would
    /// be told of one dropped on the way out.
    pub async fn set_filter(&self, host: usize, filter: &PacketFilter) -> Result<()> {
        let mut rules = "add table ip chaos; \
                         add chain ip chaos drops { type filter hook prerouting priority -500; }; \
                         flush chain ip chaos drops"
            .to_owned();
        let from =
            filter.from_hosts.iter().map(|other| format!("ip saddr {}", Self::address(*other)));
        let lost = (filter.loss_percent * 100.0).round();
        for test in from.chain((lost > 0.0).then(|| format!("numgen random mod 10000 < {lost}"))) {
            rules += &format!("; add rule ip chaos drops iifname {UPLINK} {test} drop");
        }
        NFT.job("")?.arg(rules).inside(&self.netns(host)).output().await.map(drop)
    }

    /// Cuts a host off at the switch, all at once and with no sign to anyone, or joins it again.
    pub async fn plug(&self, host: usize, is_in: bool) -> Result<()> {
        let master = if is_in { "master switch" } else { "nomaster" };
        ip(&path_of(&self.switch), &format!("link set port{host} {master}")).await
    }

    /// Delays a host's packets by this much each way, for as long as `meanwhile` takes.
    pub async fn delay<T>(
        &self,
        host: usize,
        by: Duration,
        meanwhile: impl Future<Output = T>,
    ) -> Result<T> {
        let switch = path_of(&self.switch);
        let [near, far, joint] = ["near", "far", "joint"].map(|name| format!("{name}{host}"));
        within(&switch, || delay::lay([&near, &far], by))?;
        for end in [&near, &far] {
            ip(&switch, &format!("link set {end} mtu {} txqueuelen 16384", delay::MTU)).await?;
        }
        ip(&switch, &format!("link add {joint} up type bridge")).await?;
        for (device, bridge) in
            [(&*near, &*joint), (&far, "switch"), (&format!("port{host}"), &joint)]
        {
            ip(&switch, &format!("link set {device} up master {bridge}")).await?;
        }
        let outcome = meanwhile.await;
        self.plug(host, true).await?;
        for device in [far, near, joint] {
            ip(&switch, &format!("link delete {device}")).await?;
        }
        Ok(outcome)
    }

    /// Lets TCP's windows grow to fill a long link. The settings belong to the hosts' namespaces.
    pub fn widen_tcp(&self) -> Result<()> {
        let widen = |name| fs::write(format!("/proc/sys/net/ipv4/{name}"), "4096 131072 134217728");
        (0..self.hosts.len()).try_for_each(|host| {
            within(&self.netns(host), || {
                Ok(["tcp_rmem", "tcp_wmem"].into_iter().try_for_each(widen)?)
            })
        })
    }

    /// Cuts one host off from all others, both ways. `None` heals every cut.
    pub async fn isolate(&self, victim: Option<usize>) -> Result<()> {
        let hosts = 0..self.hosts.len();
        for host in victim.into_iter().chain(hosts.clone().filter(|host| Some(*host) != victim)) {
            let is_cut =
                |other: &usize| *other != host && [Some(host), Some(*other)].contains(&victim);
            let from_hosts = hosts.clone().filter(is_cut).collect();
            self.set_filter(host, &PacketFilter { from_hosts, loss_percent: 0.0 }).await?;
        }
        Ok(())
    }
}

async fn ip(netns: &Path, words: &str) -> Result<()> {
    IP.job(words)?.inside(netns).output().await.map(drop)
}

fn path_of(namespace: &File) -> PathBuf {
    format!("/proc/{}/fd/{}", process::id(), namespace.as_raw_fd()).into()
}

fn new_namespace() -> Result<File> {
    in_thread(|| {
        // SAFETY: only unsharing the descriptor table is unsound, and this asks for no such thing.
        unsafe { unshare_unsafe(UnshareFlags::NEWNET) }
            .context("cannot make a network namespace")?;
        Ok(File::open("/proc/thread-self/ns/net")?)
    })
}

/// Sockets that `open` makes stay in this namespace.
pub fn within<T: Send>(netns: &Path, open: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    in_thread(|| {
        move_into_link_name_space(File::open(netns)?.as_fd(), Some(LinkNameSpaceType::Network))?;
        open()
    })
}

/// A namespace belongs to a thread, so a short-lived one enters it.
fn in_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a thread panicked"))?
}
