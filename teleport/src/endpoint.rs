//! A node's QUIC endpoint for teleports, in both directions, and the opening of a connection.
//!
//! It has threads of its own. With one, a page goes from guest RAM to the wire, or back, without
//! changing cores; and however many there are, a teleport delays nothing else in the node.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use ignite_proto::teleport::{self as proto, Stage};
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    AckFrequencyConfig, EndpointConfig, MtuDiscoveryConfig, TokioRuntime, TransportConfig, VarInt,
};
use rustls::pki_types::CertificateDer;
use tokio::runtime::{self, Handle, Runtime};
use tokio::time::timeout;

use crate::helpers::Helpers;
use crate::socket::{self, MAX_DATAGRAM};
use crate::wire::{self, ALPN, Link, MAX_LANES, MAX_SMALL, VERSION};
use crate::{Error, Receiver, Sender};

pub const MAX_CONNECTIONS: usize = 16;
/// What may be in flight or unread. It bounds both memory and what is still queued at the pause.
const WINDOW: u32 = 4 << 20;
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// QUIC takes the lesser of the two ends' limits, so the source's counts.
const MAX_SILENCE: Duration = Duration::from_secs(2 * 3600);
/// A lost packet at the end of a round is missed for about this long.
const MAX_ACK_DELAY: Duration = Duration::from_millis(2);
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

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// How many connections may share a first round, each with a thread. The lesser of the two
    /// nodes' numbers counts.
    pub connections: usize,
    /// Let the kernel or the network card cut up batches of datagrams.
    pub offload: bool,
}

impl Default for Tuning {
    /// Leaves three cores in four to the guests.
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { connections: (cores / 4).clamp(1, 4), offload: true }
    }
}

struct Threads(Option<Runtime>);

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

#[derive(Clone)]
pub struct Endpoint {
    quic: quinn::Endpoint,
    local_addr: SocketAddr,
    pub(crate) connections: usize,
    pub(crate) helpers: Helpers,
    pub(crate) runtime: Handle,
    _threads: Arc<Threads>,
}

/// The way to one target.
#[derive(Clone)]
pub(crate) struct Route {
    pub endpoint: Endpoint,
    addr: SocketAddr,
    config: quinn::ClientConfig,
    server_name: String,
}

impl Endpoint {
    /// `tls` must ask clients for a certificate.
    pub fn bind(
        addr: SocketAddr,
        mut tls: rustls::ServerConfig,
        tuning: Tuning,
    ) -> Result<Self, Error> {
        tls.alpn_protocols = vec![ALPN.to_vec()];
        let crypto = QuicServerConfig::try_from(tls).map_err(unfit_for_quic)?;
        let mut server = quinn::ServerConfig::with_crypto(Arc::new(crypto));
        server
            .transport_config(transport(1 + MAX_LANES, None, MAX_SILENCE))
            .max_incoming(MAX_WAITING);

        let connections = tuning.connections.clamp(1, MAX_CONNECTIONS);
        let open = || {
            let mut builder = runtime::Builder::new_multi_thread();
            let threads = builder.worker_threads(connections).thread_name("teleport").enable_all();
            let threads = threads.build()?;
            let (runtime, _threads) = (threads.handle().clone(), Arc::new(Threads(Some(threads))));
            let entered = runtime.enter();
            // Room for two full windows, so that a reader's hiccup loses nothing.
            let socket = socket::open(addr, 2 * WINDOW as usize, tuning.offload)?;
            let local_addr = socket.local_addr()?;
            let mut config = EndpointConfig::default();
            config.max_udp_payload_size(MAX_DATAGRAM).map_err(io::Error::other)?;
            let tokio = Arc::new(TokioRuntime);
            let quic =
                quinn::Endpoint::new_with_abstract_socket(config, Some(server), socket, tokio)?;
            drop(entered);
            let helpers = Helpers::default();
            Ok(Self { quic, local_addr, connections, helpers, runtime, _threads })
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

    /// Returns once the target has accepted, for however long it takes to prepare. Each end gives
    /// the other up after `silence`.
    pub async fn offer(
        &self,
        addr: SocketAddr,
        mut tls: rustls::ClientConfig,
        server_name: &str,
        offer: Offer,
        silence: Duration,
    ) -> Result<Sender, Error> {
        tls.alpn_protocols = vec![ALPN.to_vec()];
        let crypto = QuicClientConfig::try_from(tls).map_err(unfit_for_quic)?;
        let mut config = quinn::ClientConfig::new(Arc::new(crypto));
        let largest = socket::largest_datagram(self.local_addr, addr);
        config.transport_config(transport(0, Some(largest), silence));
        let route = Route { endpoint: self.clone(), addr, config, server_name: server_name.into() };

        let Offer { teleport_id, vm_id, engine } = offer;
        let offer = proto::Offer { teleport_id, vm_id, engine, ..Default::default() };
        Ok(Sender::new(route.connect(offer).await?, route))
    }

    /// The next attempt to connect, or `None` once the endpoint is closed.
    pub async fn accept(&self) -> Option<Connecting> {
        loop {
            let incoming = self.quic.accept().await?;
            if incoming.remote_address_validated() {
                return Some(Connecting { incoming, endpoint: self.clone() });
            }
            // Costs a round trip, and keeps forged addresses from costing us a handshake.
            let _ = incoming.retry();
        }
    }

    /// Calls `start` so that the tasks which quinn spawns in it land on the endpoint's threads.
    fn enter<T>(&self, start: impl FnOnce() -> T) -> T {
        let _entered = self.runtime.enter();
        start()
    }
}

impl Route {
    /// Returns once the target has accepted.
    pub async fn connect(&self, offer: proto::Offer) -> Result<Link, Error> {
        let Self { endpoint, addr, config, server_name } = self;
        let unreachable = |reason: String| Error::Connect { addr: *addr, reason };
        let connecting =
            endpoint.enter(|| endpoint.quic.connect_with(config.clone(), *addr, server_name));
        let connection = match connecting.map_err(|error| unreachable(error.to_string()))?.await {
            Ok(connection) => connection,
            Err(quinn::ConnectionError::TimedOut) => return Err(unreachable("no answer".into())),
            Err(error) => return Err(wire::closed(error)),
        };
        let (send, recv) = connection.open_bi().await.map_err(wire::closed)?;
        let mut link = Link { connection, send, recv };
        wire::write_message(&mut link.send, &proto::Offer { version: VERSION, ..offer }).await?;
        link.await_stage(Stage::Accepted).await?;
        Ok(link)
    }
}

/// A peer that has yet to prove who it is.
pub struct Connecting {
    incoming: quinn::Incoming,
    endpoint: Endpoint,
}

impl Connecting {
    /// Completes TLS and reads the offer, within a time limit. `None` is a further connection of a
    /// teleport that is under way, which has been passed to that.
    pub async fn handshake(self) -> Result<Option<Receiver>, Error> {
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.read_offer());
        handshake.await.map_err(|_| Error::Timeout("the other node's offer"))?
    }

    async fn read_offer(self) -> Result<Option<Receiver>, Error> {
        let Self { incoming, endpoint } = self;
        let connecting = endpoint.enter(|| incoming.accept()).map_err(wire::closed)?;
        let connection = connecting.await.map_err(wire::closed)?;
        let certificate = connection
            .peer_identity()
            .and_then(|identity| identity.downcast::<Vec<CertificateDer<'static>>>().ok())
            .and_then(|chain| chain.into_iter().next())
            .ok_or_else(|| Error::Protocol("it showed no certificate".into()))?;
        let (send, recv) = connection.accept_bi().await.map_err(wire::closed)?;
        let mut link = Link { connection, send, recv };
        let error = match wire::read_message(&mut link.recv, MAX_SMALL).await.and_then(check) {
            Ok(proto::Offer { teleport_id, vm_id, engine, helps, .. }) if helps.is_empty() => {
                let offer = Offer { teleport_id, vm_id, engine };
                return Ok(Some(Receiver::new(link, certificate, offer, endpoint)));
            }
            Ok(offer) => match endpoint.helpers.find(&offer.helps, &certificate) {
                Some(teleport) => return Ok(teleport.try_send(link).ok().and(None)),
                None => Error::Protocol("it came to help a teleport that is not its own".into()),
            },
            Err(error) => error,
        };
        link.conclude(Stage::Refused, &error.to_string()).await;
        Err(error)
    }
}

fn check(offer: proto::Offer) -> Result<proto::Offer, Error> {
    let proto::Offer { version, teleport_id, vm_id, engine, .. } = &offer;
    if *version != VERSION {
        return Err(Error::Config(format!(
            "the source speaks version {version} of the teleport protocol and the target \
             version {VERSION}; run the same release on both nodes"
        )));
    }
    if [teleport_id, vm_id, engine].iter().any(|text| text.contains(char::is_control)) {
        return Err(Error::Protocol("its offer holds control characters".into()));
    }
    Ok(offer)
}

fn unfit_for_quic(error: impl std::fmt::Display) -> Error {
    Error::Config(format!("the TLS settings do not suit QUIC: {error}"))
}

/// Only a source sends enough to gain from a `largest_datagram`.
fn transport(
    peer_streams: u32,
    largest_datagram: Option<u16>,
    silence: Duration,
) -> Arc<TransportConfig> {
    let mtu = largest_datagram.map(|size| MtuDiscoveryConfig::default().upper_bound(size).clone());
    let mut acks = AckFrequencyConfig::default();
    acks.max_ack_delay(Some(MAX_ACK_DELAY));
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(peer_streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(WINDOW.into())
        // Larger than a stream's, so that one stalled lane cannot block the others.
        .receive_window((4 * WINDOW).into())
        .send_window(WINDOW.into())
        .mtu_discovery_config(mtu)
        .ack_frequency_config(Some(acks))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(silence.min(MAX_SILENCE).try_into().ok());
    Arc::new(transport)
}
