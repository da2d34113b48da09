//! The UDP socket beneath QUIC, set up for bulk: large buffers, and datagrams as large as the path.

use std::future::poll_fn;
use std::io::{self, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, Runtime, TokioRuntime, UdpPoller};
use rustix::net::sockopt;
use tokio::sync::Notify;

use crate::batch::{Batch, MAX_DATAGRAM};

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
    let inner = TokioRuntime.wrap_udp_socket(socket)?;
    let (batch, has_batch) = Default::default();
    let socket = Arc::new(Socket { inner, offload, batch, has_batch });
    tokio::spawn(socket.clone().flush_when_idle());
    Ok(socket)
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
    batch: Mutex<Batch>,
    has_batch: Notify,
}

impl Socket {
    fn batch(&self) -> MutexGuard<'_, Batch> {
        self.batch.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sends a batch that was left open, once the thread's other tasks have had their turn.
    async fn flush_when_idle(self: Arc<Self>) {
        let mut poller = Arc::clone(&self.inner).create_io_poller();
        loop {
            self.has_batch.notified().await;
            tokio::task::yield_now().await;
            while poll_fn(|cx| poller.as_mut().poll_writable(cx)).await.is_ok()
                && self.batch().flush(|whole| self.inner.try_send(whole)).is_err()
            {}
        }
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Arc::clone(&self.inner).create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let (mut batch, most) = (self.batch(), self.max_transmit_segments());
        batch.add(transmit, most, |whole| self.inner.try_send(whole))?;
        if !batch.is_empty() {
            self.has_batch.notify_one();
        }
        Ok(())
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
