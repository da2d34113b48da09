//! Receives and sends datagrams together with the local address that they use.
//!
//! Left to itself, a wildcard socket replies from whichever address the route prefers, and a
//! client that asked another discards the reply.

use std::io::{self, IoSlice};
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::{cmsghdr, in_pktinfo, in6_pktinfo};
use socket2::{MsgHdr, SockAddr, Socket};

/// The two ends of a client's exchange with a published port.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Path {
    client: SocketAddr,
    local: IpAddr,
}

/// One control message with room for either family's packet information.
#[repr(C)]
struct Control {
    header: cmsghdr,
    data: [u8; 24],
}

const IPV4_AT: usize = offset_of!(in_pktinfo, ipi_spec_dst);
const IPV6_AT: usize = offset_of!(in6_pktinfo, ipi6_addr);

impl Control {
    fn empty() -> Control {
        // SAFETY: it holds only integers, for which zero is valid.
        unsafe { std::mem::zeroed() }
    }

    fn sending_from(local: IpAddr) -> Control {
        let mut control = Control::empty();
        let (level, kind, length) = match local {
            IpAddr::V4(ip) => {
                control.data[IPV4_AT..][..4].copy_from_slice(&ip.octets());
                (libc::SOL_IP, libc::IP_PKTINFO, size_of::<in_pktinfo>())
            }
            IpAddr::V6(ip) => {
                control.data[IPV6_AT..][..16].copy_from_slice(&ip.octets());
                (libc::SOL_IPV6, libc::IPV6_PKTINFO, size_of::<in6_pktinfo>())
            }
        };
        control.header.cmsg_level = level;
        control.header.cmsg_type = kind;
        control.header.cmsg_len = (offset_of!(Control, data) + length) as _;
        control
    }

    fn local_address(&self) -> Option<IpAddr> {
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (libc::SOL_IP, libc::IP_PKTINFO) => {
                Some((*self.data[IPV4_AT..].first_chunk::<4>()?).into())
            }
            (libc::SOL_IPV6, libc::IPV6_PKTINFO) => {
                Some((*self.data[IPV6_AT..].first_chunk::<16>()?).into())
            }
            _ => None,
        }
    }

    fn as_bytes(&self) -> &[u8] {
        const { assert!(size_of::<Control>() == size_of::<cmsghdr>() + 24) };
        // SAFETY: `cmsghdr` has no implicit padding and, as asserted, nor has `Control`, so
        // every byte is initialised. The slice borrows `self`.
        unsafe { std::slice::from_raw_parts((&raw const *self).cast(), size_of::<Control>()) }
    }
}

/// The socket must have been asked for packet information, and for no other control message.
pub fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<(usize, Path)> {
    let mut control = Control::empty();
    let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    // SAFETY: a zeroed `msghdr` is valid. Each pointer put in it is to memory that outlives the
    // call and comes with its true length, and the kernel sets the length of the address it wrote.
    let (length, client) = unsafe {
        SockAddr::try_init(|address, address_length| {
            let mut message: libc::msghdr = std::mem::zeroed();
            message.msg_name = address.cast();
            message.msg_namelen = *address_length;
            message.msg_iov = &raw mut part;
            message.msg_iovlen = 1;
            message.msg_control = (&raw mut control).cast();
            message.msg_controllen = size_of::<Control>() as _;
            let length = libc::recvmsg(socket.as_raw_fd(), &raw mut message, 0);
            *address_length = message.msg_namelen;
            usize::try_from(length).map_err(|_| io::Error::last_os_error())
        })
    }?;
    match (client.as_socket(), control.local_address()) {
        (Some(client), Some(local)) => Ok((length, Path { client, local })),
        _ => Err(io::Error::other("a datagram came without its addresses")),
    }
}

pub fn reply(socket: &Socket, payload: &[u8], path: Path) -> io::Result<()> {
    let (client, parts) = (path.client.into(), [IoSlice::new(payload)]);
    let control = Control::sending_from(path.local);
    let message = MsgHdr::new().with_addr(&client).with_buffers(&parts);
    socket.sendmsg(&message.with_control(control.as_bytes()), 0).map(drop)
}
