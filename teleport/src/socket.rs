//! The UDP socket beneath QUIC, set up for bulk: large buffers, and datagrams as large as the path.

use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use rustix::net::sockopt;

/// The most that one call can send over IPv4, as one datagram or as a batch.
pub(crate) const MAX_DATAGRAM: u16 = 65_507;
const ETHERNET_MTU: u32 = 1500;

/// Needs a Tokio runtime. With `offload`, the kernel is handed several datagrams at once.
pub(crate) fn open(
    addr: SocketAddr,
    buffer: usize,
    offload: bool,
) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    let socket = UdpSocket::bind(addr)?;
    let granted = enlarge_buffers(&socket, buffer)?;
    if granted < buffer {
        tracing::warn!(
            "UDP buffers of {granted} bytes may slow teleports; raise net.core.rmem_max and \
             net.core.wmem_max to {buffer}"
        );
    }
    Ok(Arc::new(Socket { inner: TokioRuntime.wrap_udp_socket(socket)?, offload }))
}

/// Returns the smaller of the two sizes that the kernel granted.
fn enlarge_buffers(socket: &UdpSocket, size: usize) -> io::Result<usize> {
    // Only a privileged process may pass the system's limit. Others are silently clamped to it.
    sockopt::set_socket_recv_buffer_size_force(socket, size)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(socket, size))?;
    sockopt::set_socket_send_buffer_size_force(socket, size)
        .or_else(|_| sockopt::set_socket_send_buffer_size(socket, size))?;
    // Linux reports double what it granted, to count its own overhead.
    let receive = sockopt::socket_recv_buffer_size(socket)?;
    Ok(receive.min(sockopt::socket_send_buffer_size(socket)?) / 2)
}

/// The largest datagram that the route to `peer` allows. QUIC then probes the path up to that.
pub(crate) fn largest_datagram(mut local: SocketAddr, peer: SocketAddr) -> u16 {
    local.set_port(0);
    // Connecting looks up the route and sends nothing.
    let mtu = UdpSocket::bind(local).and_then(|socket| {
        socket.connect(peer)?;
        Ok(if peer.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) }?)
    });
    let headers = if peer.is_ipv4() { 28 } else { 48 };
    mtu.unwrap_or(ETHERNET_MTU).saturating_sub(headers).min(MAX_DATAGRAM.into()) as u16
}

#[derive(Debug)]
struct Socket {
    inner: Arc<dyn AsyncUdpSocket>,
    offload: bool,
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Arc::clone(&self.inner).create_io_poller()
    }

    /// quinn batches ten datagrams whatever their size, and the kernel refuses a batch over 64 KiB.
    /// If a later part would block, quinn sends the whole again, and the peer drops the repeats.
    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let Some(segment) = transmit.segment_size else { return self.inner.try_send(transmit) };
        let part = (usize::from(MAX_DATAGRAM) / segment).max(1) * segment;
        transmit.contents.chunks(part).try_for_each(|contents| {
            let segment_size = (contents.len() > segment).then_some(segment);
            self.inner.try_send(&Transmit { contents, segment_size, ..*transmit })
        })
    }

    fn poll_recv(
        &self,
        cx: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.inner.poll_recv(cx, buffers, metas)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.inner.local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        if self.offload { self.inner.max_transmit_segments() } else { 1 }
    }

    /// This sizes quinn's buffers, in datagrams of the largest size. The kernel joins datagrams only
    /// up to that size, so one is enough, and the second covers the last few bytes of a full batch.
    fn max_receive_segments(&self) -> usize {
        2
    }

    fn may_fragment(&self) -> bool {
        self.inner.may_fragment()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buffers_are_read_back_and_the_route_sets_the_datagram() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        assert_eq!(enlarge_buffers(&socket, 100_000).unwrap(), 100_000);
        // No kernel grants this much.
        assert!(enlarge_buffers(&socket, i32::MAX as usize).unwrap() < i32::MAX as usize);
        let addr = socket.local_addr().unwrap();
        assert_eq!(largest_datagram(addr, addr), MAX_DATAGRAM);
    }
}
