//! Hears Linux guests. Each pings its gateway twenty times a second, and a packet socket in its node's
//! namespace sees that leave the guest, whatever has become of the daemon or the network. The size of
//! the ping says which workload it is.

use std::io::{ErrorKind, Read};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::sync::{Mutex, Weak};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::{Beat, Guest, lock, now};
use crate::lan;
use crate::swarm::Node;

const IP_AND_ICMP_HEADERS: u16 = 28;

/// The command of a guest that can be heard.
pub fn workload(tag: u16) -> Vec<String> {
    let gateway = "$(awk '/^nameserver/ { print $2; exit }' /etc/resolv.conf)";
    ["/bin/sh", "-c", &format!("exec ping -q -i 0.05 -s {tag} {gateway}")].map(String::from).into()
}

/// Its thread ends soon after `beats` is dropped.
pub fn listen(node: &Node, beats: Weak<Mutex<Vec<Beat>>>) -> Result<()> {
    let socket = lan::within(&node.netns, open).context("cannot open a packet socket")?;
    let host = node.index;
    thread::spawn(move || {
        loop {
            let mut packet = [0; IP_AND_ICMP_HEADERS as usize];
            let read = (&socket).read(&mut packet).map_err(|error| error.kind());
            let Some(beats) = beats.upgrade() else { return };
            match read {
                Ok(_) => lock(&beats).push(parse(&packet, host, stamp(&socket))),
                Err(ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(_) => return,
            }
        }
    });
    Ok(())
}

fn open() -> Result<Socket> {
    let protocol = Protocol::from(i32::from((libc::ETH_P_IP as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(protocol))?;
    let (load_byte, jump_if_equal, accept) = (0x30, 0x15, 0x06);
    // Echo requests only: IP's protocol is 1, and ICMP's type is 8.
    socket.attach_filter(&[
        SockFilter::new(load_byte, 0, 0, 9),
        SockFilter::new(jump_if_equal, 0, 3, 1),
        SockFilter::new(load_byte, 0, 0, 20),
        SockFilter::new(jump_if_equal, 0, 1, 8),
        SockFilter::new(accept, 0, 0, IP_AND_ICMP_HEADERS.into()),
        SockFilter::new(accept, 0, 0, 0),
    ])?;
    socket.set_read_timeout(Some(Duration::from_secs(1)))?;
    // Whatever came before the filter is not a beat.
    socket.set_nonblocking(true)?;
    while (&socket).read(&mut [0]).is_ok() {}
    socket.set_nonblocking(false)?;
    // Asking once turns the stamps on.
    stamp(&socket);
    Ok(socket)
}

/// When the last packet that was read had arrived.
fn stamp(socket: &Socket) -> Duration {
    const SIOCGSTAMP: libc::c_ulong = 0x8906;
    let mut time = libc::timeval { tv_sec: 0, tv_usec: 0 };
    // SAFETY: this request writes one `timeval`, and is given one.
    match unsafe { libc::ioctl(socket.as_raw_fd(), SIOCGSTAMP, &mut time) } {
        0 => Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000),
        _ => now(),
    }
}

fn parse(packet: &[u8; IP_AND_ICMP_HEADERS as usize], host: usize, at: Duration) -> Beat {
    let word = |at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
    let guest = Guest::At(Ipv4Addr::new(packet[12], packet[13], packet[14], packet[15]));
    Beat {
        at,
        host,
        guest,
        tag: word(2).saturating_sub(IP_AND_ICMP_HEADERS),
        number: word(26).into(),
    }
}
