//! TAP devices in a network namespace of the test's own.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::thread;

use ignite_agent_client::GuestNetwork;
use ignite_vmm::Nic;
use rustix::thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space, unshare_unsafe};

use super::guest::host_tool;

pub const NETWORK: GuestNetwork = GuestNetwork {
    mac: None,
    address: Ipv4Addr::new(10, 9, 0, 7),
    gateway: Ipv4Addr::new(10, 1, 0, 1),
    gateway_mac: [2, 0, 0, 0, 0, 0xfe],
    mtu: 1420,
    search_domains: Vec::new(),
};

pub struct Namespace(File);

impl Namespace {
    pub fn new() -> Self {
        let make = || {
            // SAFETY: a new network namespace changes nothing about descriptors or memory.
            unsafe { unshare_unsafe(UnshareFlags::NEWNET) }.expect("this test needs root");
            Self(File::open("/proc/thread-self/ns/net").unwrap())
        };
        thread::spawn(make).join().unwrap()
    }

    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            move_into_link_name_space(self.0.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join().unwrap())
    }

    fn sh(&self, script: &str) -> String {
        self.enter(|| host_tool(&["sh", "-ec", script], &[]))
    }

    /// A card whose TAP is the gateway of [`NETWORK`].
    pub fn add_tap(&self, name: &str) -> Nic {
        let tap = self.enter(|| File::options().read(true).write(true).open("/dev/net/tun"));
        let tap = tap.expect("this test needs /dev/net/tun");
        // SAFETY: an `ifreq` is plain data, and valid when zeroed.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name.iter_mut().zip(name.bytes()).for_each(|(slot, byte)| *slot = byte as _);
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
        // SAFETY: this request reads and writes one `ifreq`.
        assert_eq!(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, &raw mut request) }, 0);
        let GuestNetwork { address, gateway, mtu, .. } = NETWORK;
        self.sh(&format!(
            "ip link set {name} address 02:00:00:00:00:fe mtu {mtu} up
             ip address add {gateway}/32 dev {name}
             ip neighbour add {address} lladdr 02:00:00:00:00:07 dev {name}"
        ));
        Nic { tap: tap.into(), mac: [2, 0, 0, 0, 0, 7] }
    }

    pub fn route_to(&self, name: &str) {
        self.sh(&format!("ip route replace {} dev {name}", NETWORK.address));
    }

    /// The bytes and frames that the guest has sent, and then those that it has taken. `None` once
    /// the TAP has been closed.
    pub fn counters(&self, name: &str) -> Option<[(u64, u64); 2]> {
        let table = self.enter(|| std::fs::read_to_string("/proc/thread-self/net/dev").unwrap());
        let row = table.split_once(&format!("{name}:"))?.1.split_whitespace();
        let row: Vec<u64> = row.take(10).map(|number| number.parse().unwrap()).collect();
        Some([(row[0], row[1]), (row[8], row[9])])
    }
}
