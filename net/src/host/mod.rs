//! What the overlay needs of the host's kernel: set up, kept so while others change things around
//! it, and taken away again. Every step can be repeated, so what a crash left is simply taken over.

mod changes;
mod device;
mod docker;
mod firewall;
mod forwarding;
mod netlink;
mod program;
mod shortcuts;

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use device::{TapSettings, Taps, create_tap};
use ipnet::Ipv4Net;
pub use netlink::Netlink;
use rtnetlink::packet_route::link::LinkAttribute;
pub use shortcuts::Shortcuts;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use self::changes::Changes;
use self::docker::Backend;
use self::firewall::{Firewall, Guarded};
use crate::topology::{Port, Topology};
use crate::{Config, Error};

const TUN_NAME: &str = "ignite0";
const TAP_PREFIX: &str = "ignite-vm";
// Arbitrary numbers that nothing else is likely to use.
const GUEST_GROUP: u32 = 0x4947_0001;
const INTERNAL_GROUP: u32 = 0x4947_0002;
/// Holds a route to each guest's TAP device.
const GUEST_TABLE: u32 = 0x4947;
const SOURCE_CHECK_MARK: u32 = 0x4947_0003;
/// On a guest's packet for another guest here, which the switch would not translate.
const SHORTCUT_MARK: u32 = 0x4947_0004;

const LAY_SHORTCUTS: &str = "route between the guests";

pub const MIN_MTU: u16 = 576;
pub const MAX_MTU: u16 = 8940;

/// For what the kernel does not announce, such as changes through legacy iptables.
const CHECK_EVERY: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// The least time between two checks that the kernel's news sets off.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Host {
    config: Config,
    netlink: Netlink,
    tun: Arc<File>,
    tun_index: u32,
    taps: Taps,
    shortcuts: Arc<Shortcuts>,
    firewall: Firewall,
    /// The ranges that we have routed to the TUN device.
    ranges: BTreeSet<Ipv4Net>,
    routing_changes: Changes,
    nftables_changes: Changes,
}

pub fn device_mtu(topology: &Topology) -> u16 {
    topology.mtu.clamp(MIN_MTU, MAX_MTU)
}

impl Host {
    /// Fails, having changed nothing, if another overlay has the host or we may not change it.
    pub fn claim(config: &Config, taps: Taps, shortcuts: Arc<Shortcuts>) -> Result<Host, Error> {
        let tun = device::create_tun()?;
        Ok(Host {
            config: config.clone(),
            netlink: Netlink::connect()?,
            tun: Arc::new(tun.file),
            tun_index: tun.index,
            taps,
            shortcuts,
            firewall: Firewall::default(),
            ranges: BTreeSet::new(),
            routing_changes: Changes::of_routing().map_err(Error::host("watch the routes"))?,
            nftables_changes: Changes::of_nftables().map_err(Error::host("watch nftables"))?,
        })
    }

    pub fn netlink(&self) -> Netlink {
        self.netlink.clone()
    }

    pub fn tun(&self) -> Arc<File> {
        self.tun.clone()
    }

    /// Whether the host has anything to do about the change.
    pub fn is_affected(old: &Topology, new: &Topology) -> bool {
        let binding = |port: &Port| (port.host_ip, port.published, port.protocol);
        old.ranges != new.ranges
            || old.mtu != new.mtu
            || old.peers != new.peers
            || old.blocked != new.blocked
            || old.nfs != new.nfs
            || !old.ports.iter().map(binding).eq(new.ports.iter().map(binding))
    }

    pub async fn set_up(&mut self, topology: &Topology) -> Result<(), Error> {
        // An engine's process may have outlived a crashed node, and kept its device.
        self.delete_taps().await?;
        self.reconcile_firewall(topology, true).await?;
        self.reconcile_tun(topology).await.map_err(Error::host("set up the TUN device"))?;
        match self.reconcile_routes(topology).await {
            // One network's clash with this host must not stop the others. `maintain` reports it.
            Err(Error::RangeInUse(range)) if !range.contains(&self.config.gateway) => {}
            routed => routed?,
        }
        self.shortcuts.open(self.config.address).map_err(Error::host(LAY_SHORTCUTS))?;
        docker::set_accepts(Backend::Nft, true).await?;
        docker::set_accepts(Backend::Legacy, true).await
    }

    /// Follows the topology, and mends what others break. It stops only between two rounds.
    pub async fn maintain(
        &mut self,
        mut topology: watch::Receiver<Arc<Topology>>,
        report: &watch::Sender<Option<String>>,
        stopping: &CancellationToken,
    ) {
        let mut complaint = None;
        let mut wait = CHECK_EVERY;
        let (mut hear_from, mut taps) = (Instant::now(), self.taps.subscribe());
        loop {
            let news = async {
                sleep_until(hear_from).await;
                tokio::select! {
                    () = self.nftables_changes.next() => true,
                    () = self.routing_changes.next() => false,
                    // udev may have been at a new one before it was listed.
                    _ = taps.changed() => false,
                    () = self.shortcuts.fallen_behind() => false,
                }
            };
            let is_suspect = tokio::select! {
                () = stopping.cancelled() => return,
                Ok(()) = topology.changed() => false,
                is_of_nftables = news => is_of_nftables,
                () = sleep(wait) => false,
            };
            let is_suspect = is_suspect | self.nftables_changes.take() | complaint.is_some();
            let wanted = topology.borrow_and_update().clone();
            let outcome = self.reconcile(&wanted, is_suspect).await.err().map(|e| e.to_string());
            wait = CHECK_EVERY;
            if let Some(error) = outcome.as_ref().filter(|_| outcome != complaint) {
                tracing::warn!(%error, "the host's network is not as it should be; still trying");
                wait = RETRY_AFTER;
            }
            report.send_replace(outcome.clone());
            complaint = outcome;
            hear_from = Instant::now() + MIN_CHECK_INTERVAL;
        }
    }

    /// Guests and forwarding go before the firewall that guards them, and the lock goes last.
    pub async fn restore(mut self) {
        let outcomes = [
            self.delete_taps().await,
            self.shortcuts.close().map_err(Error::host("remove the guests' routing rules")),
            forwarding::close_all().map_err(Error::host("turn forwarding off")),
            docker::set_accepts(Backend::Nft, false).await,
            docker::set_accepts(Backend::Legacy, false).await,
            self.firewall.remove().await,
            self.netlink.delete_rules().await.map_err(Error::host("remove the routing rules")),
            // Closing it is not enough while a child between fork and exec has the descriptor.
            self.netlink.delete_link(self.tun_index).await.map_err(Error::host("remove ignite0")),
        ];
        for error in outcomes.into_iter().filter_map(Result::err) {
            tracing::warn!(%error, "the overlay has left something behind");
        }
    }

    /// One part's failure does not hold up the others.
    async fn reconcile(&mut self, topology: &Topology, is_suspect: bool) -> Result<(), Error> {
        let firewall = self.reconcile_firewall(topology, is_suspect).await;
        let tun = self.reconcile_tun(topology).await.map_err(Error::host("set up the TUN device"));
        let taps = device::repair_taps(&self.netlink, &self.taps).await;
        let routes = self.reconcile_routes(topology).await;
        let shortcuts = self.shortcuts.lay(true).map_err(Error::host(LAY_SHORTCUTS));
        let nft = if is_suspect { docker::set_accepts(Backend::Nft, true).await } else { Ok(()) };
        let legacy = docker::set_accepts(Backend::Legacy, true).await;
        let taps = taps.map_err(Error::host("restore a TAP device"));
        firewall.and(tun).and(taps).and(routes).and(shortcuts).and(nft).and(legacy)
    }

    async fn reconcile_tun(&self, topology: &Topology) -> io::Result<()> {
        let Config { address, gateway, .. } = self.config;
        if self.netlink.is_up_with(self.tun_index, address).await? {
            return Ok(());
        }
        let mtu = device_mtu(topology);
        device::configure_tun(&self.netlink, self.tun_index, [address, gateway], mtu).await
    }

    async fn reconcile_firewall(&mut self, net: &Topology, is_suspect: bool) -> Result<(), Error> {
        let (mut names, mut guarded) = (Vec::new(), Vec::new());
        for name in forwarding::devices().map_err(Error::host("list this host's devices"))? {
            // One that has just gone needs nothing.
            if let Ok((index, is_bridge)) = self.netlink.find_link(&name).await {
                names.push(name);
                guarded.push(Guarded { index, is_bridge });
            }
        }
        let ruleset = firewall::ruleset(&self.config, net, &guarded);
        self.firewall.load(ruleset, is_suspect).await?;
        let opened = names
            .iter()
            .try_for_each(|name| forwarding::open(name))
            .and(forwarding::repair_own_devices());
        opened.map_err(Error::host("turn on forwarding under /proc/sys/net/ipv4/conf"))
    }

    async fn reconcile_routes(&mut self, topology: &Topology) -> Result<(), Error> {
        self.netlink.add_rules().await.map_err(Error::host("add the routing rules"))?;
        let mtu = vec![LinkAttribute::Mtu(device_mtu(topology).into())];
        self.netlink.set_link(self.tun_index, mtu).await.map_err(Error::host("set the MTU"))?;

        let wanted: BTreeSet<_> = topology.ranges.iter().map(Ipv4Net::trunc).collect();
        let mut outcome = Ok(());
        for &range in &wanted {
            outcome = outcome.and(self.add_range(range).await);
        }
        for range in &self.ranges - &wanted {
            let deleted = self.netlink.delete_range(self.tun_index, range).await;
            deleted.map_err(Error::host("remove a route"))?;
            self.ranges.remove(&range);
        }
        outcome
    }

    /// Refuses a range that would cut the host off from a network that it is on.
    async fn add_range(&mut self, range: Ipv4Net) -> Result<(), Error> {
        let is_ours = self.ranges.contains(&range);
        if !is_ours {
            let all = self.netlink.subnets().await.map_err(Error::host("list the addresses"))?;
            let ours = [self.config.gateway, self.config.address];
            let overlaps =
                |own: &Ipv4Net| range.contains(&own.addr()) || own.contains(&range.addr());
            if all.iter().any(|own| overlaps(own) && !ours.contains(&own.addr())) {
                return Err(Error::RangeInUse(range));
            }
        }
        match self.netlink.add_range(self.tun_index, range, self.config.address).await {
            Ok(()) => _ = self.ranges.insert(range),
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
                return Err(Error::Host { action: "add a route", cause });
            }
            Err(_) if is_ours => {}
            Err(_) => return Err(Error::RangeInUse(range)),
        }
        Ok(())
    }

    async fn delete_taps(&self) -> Result<(), Error> {
        for group in [GUEST_GROUP, INTERNAL_GROUP] {
            self.netlink.delete_group(group).await.map_err(Error::host("remove TAP devices"))?;
        }
        Ok(())
    }
}
