//! A node's QUIC endpoint for teleports, in both directions, and the opening of a connection.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use ignite_proto::teleport::{self as proto, Stage};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{EndpointConfig, MtuDiscoveryConfig, TokioRuntime, TransportConfig, VarInt};
use rustix::net::sockopt;
use rustls::pki_types::CertificateDer;
use tokio::time::timeout;

use crate::wire::{self, ALPN, Link, MAX_LANES, MAX_SMALL, VERSION};
use crate::{Error, Receiver, Sender};

/// What may be in flight or unread. It bounds both memory and what is still queued at the pause.
const WINDOW: u32 = 4 << 20;
/// Room for two full windows, so that a reader's hiccup loses nothing.
const SOCKET_BUFFER: usize = 2 * WINDOW as usize;
/// quinn hands the kernel ten datagrams at once, which together must stay below 64 KiB.
const MAX_DATAGRAM: u16 = 6400;
const KEEP_ALIVE: Duration = Duration::from_secs(1);
const IDLE_TIMEOUT_MS: u32 = 8000;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(20);
/// Connection attempts that may wait for [`Endpoint::accept`].
const MAX_WAITING: usize = 256;

/// What the source proposes to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Offer {
    pub teleport_id: String,
    pub vm_id: String,
    pub engine: String,
}

#[derive(Clone)]
pub struct Endpoint {
    quic: quinn::Endpoint,
    local_addr: SocketAddr,
}

impl Endpoint {
    /// `tls` must ask clients for a certificate. Needs a Tokio runtime.
    pub fn bind(addr: SocketAddr, mut tls: rustls::ServerConfig) -> Result<Self, Error> {
        tls.alpn_protocols = vec![ALPN.to_vec()];
        let crypto = QuicServerConfig::try_from(tls).map_err(unfit_for_quic)?;
        let mut server = quinn::ServerConfig::with_crypto(Arc::new(crypto));
        server.transport_config(transport(1 + MAX_LANES)).max_incoming(MAX_WAITING);

        let open = || {
            let socket = UdpSocket::bind(addr)?;
            enlarge_buffers(&socket)?;
            let local_addr = socket.local_addr()?;
            let mut config = EndpointConfig::default();
            config.max_udp_payload_size(MAX_DATAGRAM).map_err(io::Error::other)?;
            let quic = quinn::Endpoint::new(config, Some(server), socket, Arc::new(TokioRuntime))?;
            Ok(Self { quic, local_addr })
        };
        open().map_err(|source| Error::Bind { addr, source })
    }

    pub fn local_addr(&self) -> SocketAddr {
        self.local_addr
    }

    /// Fails every teleport under way. The port is free once all their handles are dropped.
    pub fn close(&self) {
        self.quic.close(VarInt::default(), b"it is shutting down");
    }

    /// Returns once the target has accepted, for however long it takes to prepare.
    pub async fn offer(
        &self,
        addr: SocketAddr,
        mut tls: rustls::ClientConfig,
        server_name: &str,
        offer: Offer,
    ) -> Result<Sender, Error> {
        tls.alpn_protocols = vec![ALPN.to_vec()];
        let crypto = QuicClientConfig::try_from(tls).map_err(unfit_for_quic)?;
        let mut client = quinn::ClientConfig::new(Arc::new(crypto));
        client.transport_config(transport(0));

        let unreachable = |reason: String| Error::Connect { addr, reason };
        let connecting = self.quic.connect_with(client, addr, server_name);
        let connection = match connecting.map_err(|error| unreachable(error.to_string()))?.await {
            Ok(connection) => connection,
            Err(quinn::ConnectionError::TimedOut) => return Err(unreachable("no answer".into())),
            Err(error) => return Err(wire::closed(error)),
        };
        let (send, recv) = connection.open_bi().await.map_err(wire::closed)?;
        let mut link = Link { connection, send, recv };

        let Offer { teleport_id, vm_id, engine } = offer;
        let offer = proto::Offer { version: VERSION, teleport_id, vm_id, engine };
        wire::write_message(&mut link.send, &offer).await?;
        link.await_stage(Stage::Accepted).await?;
        Ok(Sender::new(link))
    }

    /// The next attempt to connect, or `None` once the endpoint is closed.
    pub async fn accept(&self) -> Option<Connecting> {
        loop {
            let incoming = self.quic.accept().await?;
            if incoming.remote_address_validated() {
                return Some(Connecting(incoming));
            }
            // Costs a round trip, and keeps forged addresses from costing us a handshake.
            let _ = incoming.retry();
        }
    }
}

/// A peer that has yet to prove who it is.
pub struct Connecting(quinn::Incoming);

impl Connecting {
    /// Completes TLS and reads the offer, within a time limit.
    pub async fn handshake(self) -> Result<Receiver, Error> {
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.read_offer());
        handshake.await.map_err(|_| Error::Timeout("the other node's offer"))?
    }

    async fn read_offer(self) -> Result<Receiver, Error> {
        let connection = self.0.await.map_err(wire::closed)?;
        let certificate = connection
            .peer_identity()
            .and_then(|identity| identity.downcast::<Vec<CertificateDer<'static>>>().ok())
            .and_then(|chain| chain.into_iter().next())
            .ok_or_else(|| Error::Protocol("it showed no certificate".into()))?;
        let (send, recv) = connection.accept_bi().await.map_err(wire::closed)?;
        let mut link = Link { connection, send, recv };
        match wire::read_message(&mut link.recv, MAX_SMALL).await.and_then(check_offer) {
            Ok(offer) => Ok(Receiver::new(link, certificate, offer)),
            Err(error) => {
                link.conclude(Stage::Refused, &error.to_string()).await;
                Err(error)
            }
        }
    }
}

fn check_offer(offer: proto::Offer) -> Result<Offer, Error> {
    let proto::Offer { version, teleport_id, vm_id, engine } = offer;
    if version != VERSION {
        return Err(Error::Config(format!(
            "the source speaks version {version} of the teleport protocol and the target \
             version {VERSION}; run the same release on both nodes"
        )));
    }
    if [&teleport_id, &vm_id, &engine].iter().any(|text| text.contains(char::is_control)) {
        return Err(Error::Protocol("its offer holds control characters".into()));
    }
    Ok(Offer { teleport_id, vm_id, engine })
}

fn unfit_for_quic(error: impl std::fmt::Display) -> Error {
    Error::Config(format!("the TLS settings do not suit QUIC: {error}"))
}

fn transport(peer_streams: u32) -> Arc<TransportConfig> {
    let mut mtu = MtuDiscoveryConfig::default();
    mtu.upper_bound(MAX_DATAGRAM);
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(peer_streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW.into())
        // Larger than a stream's, so that one stalled lane cannot block the others.
        .receive_window((4 * WINDOW).into())
        .send_window(WINDOW.into())
        .mtu_discovery_config(Some(mtu))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()));
    Arc::new(transport)
}

fn enlarge_buffers(socket: &UdpSocket) -> io::Result<()> {
    // Only a privileged process may pass the system's limit. Others are silently clamped to it.
    sockopt::set_socket_recv_buffer_size_force(socket, SOCKET_BUFFER)
        .or_else(|_| sockopt::set_socket_recv_buffer_size(socket, SOCKET_BUFFER))?;
    sockopt::set_socket_send_buffer_size_force(socket, SOCKET_BUFFER)
        .or_else(|_| sockopt::set_socket_send_buffer_size(socket, SOCKET_BUFFER))?;
    // Linux reports double what it granted, to count its own overhead.
    let receive = sockopt::socket_recv_buffer_size(socket)? / 2;
    let send = sockopt::socket_send_buffer_size(socket)? / 2;
    if receive.min(send) < SOCKET_BUFFER {
        tracing::warn!(
            receive,
            send,
            "small UDP buffers may slow teleports; \
             raise net.core.rmem_max and net.core.wmem_max to {SOCKET_BUFFER}"
        );
    }
    Ok(())
}
