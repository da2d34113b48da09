//! The guest's interfaces. `eth0` has one neighbour, the gateway, which is the same on every node:
//! nothing set here changes when the VM moves.

use std::ffi::CStr;
use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::os::fd::{AsRawFd, OwnedFd};
use std::{fs, mem};

use ignite_proto::agent::Network;
use libc::{Ioctl, c_char, c_int, c_short, sockaddr};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socket_with};

use crate::failure::{Context, Failure};

const LOOPBACK: &CStr = c"lo";
const ETHERNET: &CStr = c"eth0";

type Setting = libc::__c_anonymous_ifr_ifru;

pub fn configure(network: Option<&Network>) -> Result<(), Failure> {
    let socket = socket_with(AddressFamily::INET, SocketType::DGRAM, SocketFlags::CLOEXEC, None);
    let control = Control(socket.cannot("open a socket")?);
    control.raise(LOOPBACK).cannot("bring up the loopback interface")?;
    network.map_or(Ok(()), |network| configure_ethernet(&control, network))
}

fn configure_ethernet(control: &Control, network: &Network) -> Result<(), Failure> {
    let (address, gateway) = (Ipv4Addr::from(network.address), Ipv4Addr::from(network.gateway));
    let mac = <[u8; 6]>::try_from(&*network.gateway_mac)
        .map_err(|_| Failure::new("the gateway's MAC address is not six bytes long"))?;
    // With a link-local address, programs would try IPv6 destinations that nothing routes.
    match fs::write("/proc/sys/net/ipv6/conf/eth0/disable_ipv6", "1") {
        // The kernel has no IPv6, or there is no eth0, which the next step reports.
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        written => written.cannot("turn off IPv6 on eth0")?,
    }
    // A move can put a narrower link in the path of an open connection.
    fs::write("/proc/sys/net/ipv4/tcp_mtu_probing", "1").cannot("turn on TCP MTU probing")?;

    let set = |request, setting| control.set(ETHERNET, request, setting);
    // With a new identity, this drops the old routes and neighbour.
    set(libc::SIOCSIFFLAGS, Setting { ifru_flags: 0 }).cannot("set up eth0")?;
    if !network.mac.is_empty() {
        let ifru_hwaddr = sockaddr { sa_family: libc::ARPHRD_ETHER, sa_data: padded(&network.mac) };
        set(libc::SIOCSIFHWADDR, Setting { ifru_hwaddr }).cannot("give eth0 its MAC address")?;
    }
    set(libc::SIOCSIFADDR, Setting { ifru_addr: internet(address) })
        .and_then(|()| {
            set(libc::SIOCSIFNETMASK, Setting { ifru_netmask: internet(Ipv4Addr::BROADCAST) })
        })
        .cannot(format_args!("give eth0 the address {address}"))?;
    set(libc::SIOCSIFMTU, Setting { ifru_mtu: network.mtu as c_int })
        .cannot(format_args!("give eth0 an MTU of {}", network.mtu))?;
    control.raise(ETHERNET).cannot("bring up eth0")?;
    control
        .add_route(gateway, Ipv4Addr::BROADCAST, None)
        .and_then(|()| control.add_neighbour(gateway, mac))
        .and_then(|()| {
            control.add_route(Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED, Some(gateway))
        })
        .cannot(format_args!("route through {gateway}"))
}

/// A socket to send the kernel's network requests through.
struct Control(OwnedFd);

impl Control {
    fn raise(&self, interface: &CStr) -> io::Result<()> {
        let mut ifru_flags = libc::IFF_UP as c_short;
        if interface != LOOPBACK {
            ifru_flags |= libc::IFF_MULTICAST as c_short;
        }
        self.set(interface, libc::SIOCSIFFLAGS, Setting { ifru_flags })
    }

    /// `request` is one of `SIOCSIF*`.
    fn set(&self, interface: &CStr, request: Ioctl, ifr_ifru: Setting) -> io::Result<()> {
        let setting = libc::ifreq { ifr_name: padded(interface.to_bytes()), ifr_ifru };
        // SAFETY: these requests read one `ifreq`, whose name is terminated.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), request, &setting) })
    }

    fn add_route(&self, to: Ipv4Addr, mask: Ipv4Addr, via: Option<Ipv4Addr>) -> io::Result<()> {
        // The kernel reads a whole name's length.
        let mut interface: [c_char; libc::IFNAMSIZ] = padded(ETHERNET.to_bytes());
        // SAFETY: `rtentry` is plain data, for which all zeros is valid.
        let mut route: libc::rtentry = unsafe { mem::zeroed() };
        route.rt_dst = internet(to);
        route.rt_genmask = internet(mask);
        route.rt_dev = interface.as_mut_ptr();
        route.rt_flags = libc::RTF_UP;
        if let Some(gateway) = via {
            route.rt_gateway = internet(gateway);
            route.rt_flags |= libc::RTF_GATEWAY;
        }
        // SAFETY: this request reads one `rtentry`, and the name that it points to.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCADDRT, &route) })
    }

    fn add_neighbour(&self, address: Ipv4Addr, mac: [u8; 6]) -> io::Result<()> {
        let neighbour = libc::arpreq {
            arp_pa: internet(address),
            arp_ha: sockaddr { sa_family: libc::ARPHRD_ETHER, sa_data: padded(&mac) },
            arp_flags: libc::ATF_COM | libc::ATF_PERM,
            arp_netmask: internet(Ipv4Addr::UNSPECIFIED),
            arp_dev: padded(ETHERNET.to_bytes()),
        };
        // SAFETY: this request reads one `arpreq`, whose name is terminated.
        check(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCSARP, &neighbour) })
    }
}

/// A `sockaddr_in` with no port.
fn internet(address: Ipv4Addr) -> sockaddr {
    let [a, b, c, d] = address.octets();
    sockaddr { sa_family: libc::AF_INET as libc::sa_family_t, sa_data: padded(&[0, 0, a, b, c, d]) }
}

fn padded<const N: usize>(bytes: &[u8]) -> [c_char; N] {
    std::array::from_fn(|index| bytes.get(index).map_or(0, |&byte| byte as c_char))
}

fn check(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
