//! The UDP socket under the tunnels. Runs of equal datagrams cross into and out of the kernel in
//! one call (UDP GSO and GRO) where the kernel and the route allow it.

use std::io::{self, IoSlice};
use std::mem::size_of;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;

use libc::c_int;
use socket2::{Domain, MsgHdr, SockAddr, Type};

use super::{OVERHEAD, Wire};
use crate::packet::MAX_LEN;

const BUFFER_LEN: usize = 8 << 20;
/// The kernel's limits on one send.
const MAX_RUN_LEN: usize = 65_507;
const MAX_RUN_COUNT: usize = 64;

/// A control message with one small value, laid out as `CMSG_SPACE` and `CMSG_DATA` would.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    value: [u8; 8],
}

pub struct Socket(socket2::Socket);

#[derive(Clone, Copy)]
pub struct Received {
    pub len: usize,
    /// The length of each datagram but the last.
    pub stride: usize,
    pub from: SocketAddr,
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Socket> {
        let kind = Type::DGRAM.nonblocking();
        let socket = Socket(socket2::Socket::new(Domain::for_address(address), kind, None)?);
        if address.is_ipv6() {
            socket.0.set_only_v6(false)?;
        }
        // Forcing passes the host's limit, but is not allowed in a user namespace.
        if socket.set(libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, BUFFER_LEN as c_int).is_err() {
            socket.0.set_recv_buffer_size(BUFFER_LEN)?;
        }
        if socket.set(libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, BUFFER_LEN as c_int).is_err() {
            socket.0.set_send_buffer_size(BUFFER_LEN)?;
        }
        // A narrow link on the way then costs speed, and is not a black hole.
        socket.set(libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)?;
        if let Err(error) = socket.set(libc::SOL_UDP, libc::UDP_GRO, 1) {
            tracing::debug!(%error, "receiving WireGuard datagrams one at a time");
        }
        socket.0.bind(&address.into())?;
        Ok(socket)
    }

    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<Received> {
        let mut vector =
            libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
        let mut control = Control::zeroed();
        // SAFETY: a `msghdr` is valid when zeroed. Every pointer put in it is to memory that
        // outlives the call and has the stated length, and the kernel initialises as much of the
        // address as it reports.
        let (len, from) = unsafe {
            SockAddr::try_init(|address, address_len| {
                let mut message: libc::msghdr = std::mem::zeroed();
                message.msg_name = address.cast();
                message.msg_namelen = *address_len;
                message.msg_iov = &raw mut vector;
                message.msg_iovlen = 1;
                message.msg_control = (&raw mut control).cast();
                message.msg_controllen = size_of::<Control>() as _;
                let len = libc::recvmsg(self.0.as_raw_fd(), &mut message, 0);
                *address_len = message.msg_namelen;
                usize::try_from(len).map_err(|_| io::Error::last_os_error())
            })
        }?;
        let [a, b, c, d, ..] = control.value;
        let stride = match (control.header.cmsg_level, control.header.cmsg_type) {
            (libc::SOL_UDP, libc::UDP_GRO) => u32::from_ne_bytes([a, b, c, d]) as usize,
            _ => len,
        };
        let from = from.as_socket().ok_or(io::ErrorKind::InvalidData)?;
        Ok(Received { len, stride: stride.max(1), from })
    }

    fn send_run(&self, run: &[u8], stride: usize, to: &SockAddr) -> io::Result<usize> {
        let mut control = Control::zeroed();
        control.header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
        control.header.cmsg_level = libc::SOL_UDP;
        control.header.cmsg_type = libc::UDP_SEGMENT;
        control.value[..2].copy_from_slice(&(stride as u16).to_ne_bytes());
        // SAFETY: `Control` has no padding, so all of its bytes are initialised.
        let control = unsafe {
            std::slice::from_raw_parts((&raw const control).cast::<u8>(), size_of::<Control>())
        };
        let buffers = [IoSlice::new(run)];
        self.0.sendmsg(&MsgHdr::new().with_addr(to).with_buffers(&buffers).with_control(control), 0)
    }

    fn set(&self, level: c_int, name: c_int, value: c_int) -> io::Result<()> {
        let len = size_of::<c_int>() as libc::socklen_t;
        // SAFETY: the pointer and length describe `value`, which the kernel only reads.
        let result = unsafe {
            libc::setsockopt(self.0.as_raw_fd(), level, name, (&raw const value).cast(), len)
        };
        if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Control {
    fn zeroed() -> Control {
        // SAFETY: it holds only integers.
        unsafe { std::mem::zeroed() }
    }
}

/// Gathers datagrams into runs. Whoever sends must [`Batch::flush`] before waiting.
pub struct Batch {
    socket: Arc<Socket>,
    buffer: Vec<u8>,
    len: usize,
    stride: usize,
    to: SocketAddr,
}

impl Batch {
    pub fn new(socket: Arc<Socket>) -> Batch {
        let buffer = vec![0; MAX_RUN_LEN + MAX_LEN + OVERHEAD];
        Batch { socket, buffer, len: 0, stride: 0, to: (Ipv4Addr::UNSPECIFIED, 0).into() }
    }

    /// What cannot be sent is lost, as on any link.
    pub fn flush(&mut self) {
        let run = &self.buffer[..std::mem::take(&mut self.len)];
        if run.is_empty() {
            return;
        }
        let to = SockAddr::from(self.to);
        if run.len() > self.stride {
            match self.socket.send_run(run, self.stride, &to) {
                // This route cannot take a run: its MTU is too small, or it has no checksum offload.
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => {}
                _ => return,
            }
        }
        for datagram in run.chunks(self.stride) {
            if let Err(error) = self.socket.0.send_to(datagram, &to) {
                return tracing::trace!(%error, to = %self.to, "cannot send to a peer");
            }
        }
    }
}

impl Wire for Batch {
    fn room(&mut self) -> &mut [u8] {
        &mut self.buffer[self.len..]
    }

    fn send(&mut self, len: usize, to: SocketAddr) {
        let start = self.len;
        if start > 0 && (to != self.to || len > self.stride) {
            self.flush();
            self.buffer.copy_within(start..start + len, 0);
        }
        if self.len == 0 {
            (self.stride, self.to) = (len, to);
        }
        self.len += len;
        // Only the last datagram of a run may be short.
        if len < self.stride || self.len + len > MAX_RUN_LEN.min(MAX_RUN_COUNT * len) {
            self.flush();
        }
    }
}
