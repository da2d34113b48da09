//! Knows which guests run where from what they emit, and not from what the nodes report.
//!
//! Each guest pings its gateway twenty times a second, and a packet socket in its node's namespace
//! sees that leave the guest, whatever has become of the daemon or the network. Two copies of one
//! guest count on from the same number. The size of the ping says which workload it is.

use std::collections::HashMap;
use std::io::{ErrorKind, Read};
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use crate::lan;
use crate::swarm::Node;

/// A ping's number has sixteen bits, and comes round again after nearly an hour.
const NUMBER_REMEMBERED: Duration = Duration::from_secs(1200);
const IP_AND_ICMP_HEADERS: u16 = 28;
/// Tags from here up are of workloads that must never have two guests running at once.
pub const FIRST_EXCLUSIVE_TAG: u16 = 200;
pub const PLAIN_TAG: u16 = 56;

/// The command of a guest that can be witnessed.
pub fn workload(tag: u16) -> Vec<String> {
    let gateway = "$(awk '/^nameserver/ { print $2; exit }' /etc/resolv.conf)";
    ["/bin/sh", "-c", &format!("exec ping -q -i 0.05 -s {tag} {gateway}")].map(String::from).into()
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Beat {
    /// Since the Unix epoch, by the kernel's stamp.
    pub at: Duration,
    pub host: usize,
    pub guest: Ipv4Addr,
    pub tag: u16,
    pub number: u16,
}

pub fn now() -> Duration {
    UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Its threads end soon after it is dropped.
pub struct Witness(Arc<Mutex<Vec<Beat>>>);

impl Witness {
    pub fn listen(nodes: &[Node]) -> Result<Self> {
        let beats = Arc::new(Mutex::new(Vec::new()));
        for node in nodes {
            let socket = lan::within(&node.netns, open).context("cannot open a packet socket")?;
            let (beats, host) = (Arc::downgrade(&beats), node.index);
            thread::spawn(move || {
                loop {
                    let mut packet = [0; IP_AND_ICMP_HEADERS as usize];
                    let read = (&socket).read(&mut packet);
                    let Some(beats) = beats.upgrade() else { return };
                    match read {
                        Ok(_) => lock(&beats).push(parse(&packet, host, stamp(&socket))),
                        Err(error)
                            if matches!(
                                error.kind(),
                                ErrorKind::WouldBlock | ErrorKind::Interrupted
                            ) => {}
                        Err(_) => return,
                    }
                }
            });
        }
        Ok(Self(beats))
    }

    pub fn count(&self) -> usize {
        lock(&self.0).len()
    }

    pub fn since(&self, time: Duration) -> Vec<Beat> {
        lock(&self.0).iter().copied().filter(|beat| beat.at >= time).collect()
    }

    pub fn violations(&self) -> Vec<String> {
        judge(self.since(Duration::ZERO))
    }
}

fn lock(beats: &Mutex<Vec<Beat>>) -> MutexGuard<'_, Vec<Beat>> {
    beats.lock().unwrap_or_else(PoisonError::into_inner)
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
    let guest = Ipv4Addr::new(packet[12], packet[13], packet[14], packet[15]);
    Beat { at, host, guest, tag: word(2).saturating_sub(IP_AND_ICMP_HEADERS), number: word(26) }
}

/// One line for each guest that ran when it must not have.
fn judge(mut beats: Vec<Beat>) -> Vec<String> {
    beats.sort_by_key(|beat| beat.at);
    let mut emitted = HashMap::new();
    // For each exclusive workload, its guests in the order in which they began.
    let mut successions = HashMap::<u16, Vec<Beat>>::new();
    let mut found = HashMap::new();
    for beat in beats {
        let Beat { at, guest, number, tag, host } = beat;
        if let Some(earlier) = emitted.insert((guest, number), beat)
            && at - earlier.at < NUMBER_REMEMBERED
        {
            let [first, second] = [earlier.host + 1, host + 1];
            found.entry(guest).or_insert(format!(
                "{guest} ran twice: it sent ping {number} from node{first}, and again from node{second}"
            ));
        }
        if tag >= FIRST_EXCLUSIVE_TAG {
            let guests = successions.entry(tag).or_default();
            match guests.iter().position(|first| first.guest == guest).map(|at| guests.get(at + 1)) {
                None => guests.push(beat),
                Some(None) => {}
                Some(Some(heir)) => drop(found.entry(guest).or_insert(format!(
                    "an exclusive replica ran twice: {guest} still ran on node{} {:?} after {} began",
                    host + 1,
                    at - heir.at,
                    heir.guest
                ))),
            }
        }
    }
    found.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is a host, a guest and a number, a millisecond after the last.
    fn verdict(tag: u16, beats: &[(usize, u8, u16)]) -> Vec<String> {
        let beat = |(millis, &(host, guest, number))| Beat {
            at: Duration::from_millis(millis),
            host,
            guest: [10, 0, 0, guest].into(),
            tag,
            number,
        };
        judge((0..).zip(beats).map(beat).collect())
    }

    #[test]
    fn a_move_is_fine_and_a_second_copy_is_not() {
        assert!(verdict(PLAIN_TAG, &[(0, 1, 1), (0, 1, 2), (1, 1, 3), (0, 1, 4)]).is_empty());
        let twice = verdict(PLAIN_TAG, &[(0, 1, 1), (1, 1, 2), (0, 1, 2)]);
        assert_eq!(twice, ["10.0.0.1 ran twice: it sent ping 2 from node2, and again from node1"]);
    }

    #[test]
    fn only_exclusive_guests_must_not_overlap() {
        let overlap = [(0, 1, 1), (1, 2, 1), (0, 1, 2)];
        assert!(verdict(PLAIN_TAG, &overlap).is_empty());
        assert!(verdict(FIRST_EXCLUSIVE_TAG, &overlap[..2]).is_empty());
        assert!(verdict(FIRST_EXCLUSIVE_TAG, &overlap)[0].contains("10.0.0.1 still ran on node1"));
    }
}
