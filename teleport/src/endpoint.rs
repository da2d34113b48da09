//! A node's QUIC endpoint for teleports, in both directions.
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
use tokio::runtime::{self, Handle, Runtime};

use crate::Error;
use crate::batch::MAX_DATAGRAM;
use crate::helpers::Helpers;
use crate::wire::{self, ALPN, Link, MAX_CONNECTIONS, MAX_LANES, VERSION};
use crate::{socket, window};

const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// QUIC takes the lesser of the two ends' limits, so the source's counts.
const MAX_SILENCE: Duration = Duration::from_secs(2 * 3600);
/// A lost packet at the end of a round is missed for about this long.
const MAX_ACK_DELAY: Duration = Duration::from_millis(2);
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
    pub(crate) quic: quinn::Endpoint,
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
        let crypto = QuicServerConfig::try_from(tls).map_err(bad_tls_config)?;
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
            let socket = socket::open(addr, 2 * window::MIN as usize, tuning.offload)?;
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

    pub(crate) fn route(
        &self,
        addr: SocketAddr,
        mut tls: rustls::ClientConfig,
        server_name: &str,
        silence: Duration,
    ) -> Result<Route, Error> {
        tls.alpn_protocols = vec![ALPN.to_vec()];
        let crypto = QuicClientConfig::try_from(tls).map_err(bad_tls_config)?;
        let mut config = quinn::ClientConfig::new(Arc::new(crypto));
        let largest = socket::largest_datagram(self.local_addr, addr);
        config.transport_config(transport(0, Some(largest), silence));
        Ok(Route { endpoint: self.clone(), addr, config, server_name: server_name.into() })
    }

    /// Calls `start` so that the tasks which quinn spawns in it land on the endpoint's threads.
    pub(crate) fn enter<T>(&self, start: impl FnOnce() -> T) -> T {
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
        let mut link = Link::new(connection, send, recv);
        wire::write_message(&mut link.send, &proto::Offer { version: VERSION, ..offer }).await?;
        link.await_stage(Stage::Accepted).await?;
        Ok(link)
    }
}

fn bad_tls_config(error: impl std::fmt::Display) -> Error {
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
        // Only the connection's windows can be widened later, so it is they that bind. A stalled lane
        // then holds up the others, but none waits for another to drain.
        .stream_receive_window(window::MAX.into())
        .receive_window(window::MIN.into())
        .send_window(window::MIN.into())
        .mtu_discovery_config(mtu)
        .ack_frequency_config(Some(acks))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(silence.min(MAX_SILENCE).try_into().ok());
    Arc::new(transport)
}
