//! Makes the TUN device and the guests' TAP devices. None is persistent: each goes with its last
//! descriptor, and takes its addresses and routes along.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use libc::c_int;
use rtnetlink::packet_route::link::{InetDevConf, LinkAttribute};
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use super::{GUEST_GROUP, INTERNAL_GROUP, Netlink, TAP_PREFIX, TUN_NAME};
use crate::{Error, GATEWAY_MAC};

/// The kernel goes by the greater of a device's `rp_filter` and the host's, so only the loose mode
/// overrides a strict host. Our routes are lopsided on purpose, and the firewall checks sources.
const LOOSE: i32 = 2;
const TUN_QUEUE_LEN: u32 = 2048;

pub struct Device {
    pub file: File,
    pub index: u32,
}

/// There can be one in a network namespace, which makes it the lock on all our other names there.
pub fn create_tun() -> Result<Device, Error> {
    let device = create(TUN_NAME, libc::IFF_TUN).map_err(|cause| match cause.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => Error::NotPermitted,
        Some(libc::EBUSY) => Error::AlreadyRunning,
        _ => Error::Host { action: "create a device with /dev/net/tun", cause },
    })?;
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4);
    // SAFETY: this request takes its argument by value.
    check(unsafe { libc::ioctl(device.file.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) })
        .map_err(Error::host("turn on the TUN device's offloads"))?;
    Ok(device)
}

pub async fn configure_tun(
    netlink: &Netlink,
    index: u32,
    addresses: [Ipv4Addr; 2],
    mtu: u16,
) -> io::Result<()> {
    let mut settings = routed();
    // What this node sends to a guest here comes back through the device.
    settings.accept_local = 1;
    let attributes = vec![LinkAttribute::Mtu(mtu.into()), LinkAttribute::TxQueueLen(TUN_QUEUE_LEN)];
    netlink.bring_up(index, attributes, settings).await?;
    for address in addresses {
        netlink.add_address(index, address).await?;
    }
    Ok(())
}

/// What a guest's TAP device should be.
#[derive(Clone, Copy)]
pub struct TapSettings {
    pub gateway: Ipv4Addr,
    pub guest: Ipv4Addr,
    pub guest_mac: [u8; 6],
    pub is_internal: bool,
    pub mtu: u16,
}

/// The TAP devices that are in use, by index.
pub type Taps = watch::Sender<BTreeMap<u32, TapSettings>>;

impl TapSettings {
    fn group(&self) -> u32 {
        if self.is_internal { INTERNAL_GROUP } else { GUEST_GROUP }
    }

    fn attributes(&self) -> Vec<LinkAttribute> {
        vec![
            LinkAttribute::Address(GATEWAY_MAC.into()),
            LinkAttribute::Mtu(self.mtu.into()),
            LinkAttribute::Group(self.group()),
        ]
    }

    async fn apply(&self, netlink: &Netlink, index: u32) -> io::Result<()> {
        netlink.bring_up(index, self.attributes(), routed()).await?;
        // On a device with no address, even the loose mode is strict.
        netlink.add_address(index, self.gateway).await?;
        // A paused guest answers no ARP, and its packets must queue all the same.
        netlink.add_neighbour(index, self.guest, self.guest_mac).await?;
        netlink.route_guest(index, self.guest).await
    }
}

pub async fn create_tap(netlink: &Netlink, settings: TapSettings) -> Result<Device, Error> {
    let device = create(&format!("{TAP_PREFIX}%d"), libc::IFF_TAP)
        .map_err(Error::host("create a TAP device"))?;
    settings.apply(netlink, device.index).await.map_err(Error::host("set up a TAP device"))?;
    Ok(device)
}

/// Undoes what udev or a network manager has done to the TAP devices. The kernel drops a device's
/// neighbour when its MAC address changes, it goes down, or it loses its address, so that is the sign.
pub async fn repair_taps(netlink: &Netlink, taps: &Taps) -> io::Result<()> {
    let indexes: Vec<u32> = taps.borrow().keys().copied().collect();
    if indexes.is_empty() {
        return Ok(());
    }
    let (links, with_neighbour) = (netlink.links().await?, netlink.with_fixed_neighbour().await?);
    for index in indexes {
        // Read anew, since its guest's address may be another device's by now.
        let Some((settings, link)) = taps.borrow().get(&index).copied().zip(links.get(&index))
        else {
            continue;
        };
        let is_as_set = settings.attributes().iter().all(|it| link.attributes.contains(it));
        if !is_as_set || !with_neighbour.contains(&index) {
            tracing::warn!("something changed the TAP device of {}; restoring it", settings.guest);
            settings.apply(netlink, index).await?;
        }
    }
    Ok(())
}

fn routed() -> InetDevConf {
    let mut settings = InetDevConf::default();
    settings.forwarding = 1;
    settings.rp_filter = LOOSE;
    settings
}

fn create(name: &str, kind: c_int) -> io::Result<Device> {
    let mut options = File::options();
    let file =
        options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    // SAFETY: an `ifreq` is plain data, and valid when zeroed.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    let flags = kind | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL;
    request.ifr_ifru.ifru_flags = flags as libc::c_short;
    // SAFETY: the request reads an `ifreq`, and writes the name that it chose back into it.
    check(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) })?;

    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: the request reads the name from an `ifreq`, and writes the index into it.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFINDEX, &raw mut request) })?;
    // SAFETY: that is the member which the kernel has just written.
    let index = unsafe { request.ifr_ifru.ifru_ifindex };
    Ok(Device { file, index: index as u32 })
}

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
