//! A stand-in for a VM: a namespace whose own TAP device is pumped to and from the overlay's.

use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};

use ignite_net::Tap;
use rustix::event::{PollFd, PollFlags, poll};

use crate::namespace::Namespace;
use crate::swarm::GATEWAY;

pub struct Guest {
    pub address: Ipv4Addr,
    namespace: Namespace,
    device: File,
    running: Option<(Tap, UnixStream, JoinHandle<()>)>,
}

impl Guest {
    pub fn boot(address: Ipv4Addr, tap: Tap) -> Guest {
        let namespace = Namespace::new();
        let device = namespace.enter(open_device);
        let mac = tap.guest_mac().map(|byte| format!("{byte:02x}")).join(":");
        namespace.sh(&format!(
            "ip link set eth0 address {mac} mtu {} up
            ip address add {address}/32 dev eth0
            ip route add default via {GATEWAY} dev eth0 onlink",
            tap.mtu()
        ));
        let mut guest = Guest { address, namespace, device, running: None };
        guest.resume(tap);
        guest
    }

    pub fn pause(&mut self) -> Tap {
        let (tap, stop, pump) = self.running.take().unwrap();
        drop(stop);
        pump.join().unwrap();
        tap
    }

    pub fn resume(&mut self, tap: Tap) {
        let ends = [self.device.try_clone().unwrap(), tap.fd().unwrap().into()];
        ends.iter().for_each(enable_offloads);
        let (stop, stopped) = UnixStream::pair().unwrap();
        self.running = Some((tap, stop, thread::spawn(move || pump(&ends, &stopped))));
    }
}

impl Deref for Guest {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

fn pump(ends: &[File; 2], stopped: &UnixStream) {
    let mut frame = vec![0; 70_000];
    loop {
        let [a, b] = ends.each_ref().map(|end| PollFd::new(end, PollFlags::IN));
        let mut fds = [a, b, PollFd::new(stopped, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut fds, None)).unwrap();
        if !fds[2].revents().is_empty() {
            return;
        }
        for side in [0, 1].into_iter().filter(|&side| !fds[side].revents().is_empty()) {
            // The overlay has stopped, and taken the device away.
            let Ok(len) = (&ends[side]).read(&mut frame) else { return };
            let _ = (&ends[1 - side]).write(&frame[..len]);
        }
    }
}

fn open_device() -> File {
    let file = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    // SAFETY: an `ifreq` is valid when zeroed, and is what the request takes.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..4].copy_from_slice(&b"eth0".map(|byte| byte as libc::c_char));
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
        libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request)
    };
    assert_eq!(result, 0);
    file
}

fn enable_offloads(device: &File) {
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4);
    // SAFETY: the request takes its argument by value.
    assert_eq!(unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) }, 0);
}
