//! Connections to other nodes.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use ignite_node_common::error::{Context, Error, Result};
use ignite_proto::peer::admission_client::AdmissionClient;
use ignite_proto::peer::{health_client::HealthClient, peer_client::PeerClient};
use ignite_raft::{BoxError, Dialer};
use ignite_swarm::{NodeId, format_node_id};
use rustls::ClientConfig;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};

use crate::identity::{SERVER_NAME, Tls};
use crate::roster::Roster;
use crate::traces::PassOn;

/// Raft's connections are told apart in the handshake, and served on Raft's own threads.
pub const ALPN_RAFT: &[u8] = b"ignite-raft/1";
pub const ALPN_PEER: &[u8] = b"ignite-peer/1";

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
const PING_EVERY: Duration = Duration::from_secs(3);
const RAFT_PING_TIMEOUT: Duration = Duration::from_secs(10);
/// An answer may be queued behind megabytes of an image.
const PEER_PING_TIMEOUT: Duration = Duration::from_secs(30);

pub type PeerChannel = InterceptedService<Channel, PassOn>;

pub struct Peers {
    pub roster: Arc<Roster>,
    pub tls: Tls,
    channels: Mutex<HashMap<NodeId, (SocketAddr, Channel)>>,
}

impl Peers {
    pub fn new(roster: Arc<Roster>, tls: Tls) -> Self {
        Self { roster, tls, channels: Mutex::default() }
    }

    /// Where a member is, and TLS settings that accept no other node.
    pub fn locate(&self, id: NodeId) -> Result<(SocketAddr, ClientConfig)> {
        let unknown = || Error::unavailable(format!("{} is not a member", format_node_id(id)));
        let member = self.roster.member(id).ok_or_else(unknown)?;
        Ok((
            member.address.parse().map_err(|_| unknown())?,
            self.tls.client(vec![member.public_key])?,
        ))
    }

    /// The node-to-node API of a member, which may be this node. It connects on first use.
    pub fn client(&self, id: NodeId) -> Result<PeerClient<PeerChannel>> {
        Ok(PeerClient::with_interceptor(self.channel(id)?, PassOn))
    }

    pub fn admission(&self, id: NodeId) -> Result<AdmissionClient<Channel>> {
        self.channel(id).map(AdmissionClient::new)
    }

    pub(crate) fn health(&self, id: NodeId) -> Result<HealthClient<Channel>> {
        self.channel(id).map(HealthClient::new)
    }

    /// Connects to whichever member is at this address.
    pub async fn admission_at(&self, address: SocketAddr) -> Result<AdmissionClient<Channel>> {
        let keys = self.roster.to_message().members.into_iter().map(|member| member.public_key);
        connect(address, self.tls.client(keys.collect())?, ALPN_PEER)
            .await
            .map(AdmissionClient::new)
    }

    fn channel(&self, id: NodeId) -> Result<Channel> {
        let (address, tls) = self.locate(id)?;
        let mut channels = self.channels.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, channel)) = channels.get(&id).filter(|(known, _)| *known == address) {
            return Ok(channel.clone());
        }
        channels.retain(|id, _| self.roster.member(*id).is_some());
        let tls = connector(tls, ALPN_PEER);
        let open = tower::service_fn(move |_| open(address, tls.clone()));
        let channel = endpoint(ALPN_PEER).connect_with_connector_lazy(open);
        channels.insert(id, (address, channel.clone()));
        Ok(channel)
    }
}

impl Dialer for Peers {
    fn dial(&self, node: NodeId) -> BoxFuture<'static, Result<Channel, BoxError>> {
        let located = self.locate(node);
        Box::pin(async move {
            let (address, tls) = located?;
            Ok(connect(address, tls, ALPN_RAFT).await?)
        })
    }
}

pub async fn connect(address: SocketAddr, tls: ClientConfig, protocol: &[u8]) -> Result<Channel> {
    let tls = connector(tls, protocol);
    let open = tower::service_fn(move |_| open(address, tls.clone()));
    endpoint(protocol)
        .connect_with_connector(open)
        .await
        .context(format!("cannot connect to {address}"))
}

fn connector(mut tls: ClientConfig, protocol: &[u8]) -> TlsConnector {
    tls.alpn_protocols = vec![protocol.to_vec()];
    TlsConnector::from(Arc::new(tls))
}

fn endpoint(protocol: &[u8]) -> Endpoint {
    // The scheme is `http` because TLS is added beneath tonic.
    Endpoint::from_static("http://node.ignite")
        .http2_keep_alive_interval(PING_EVERY)
        .keep_alive_timeout(if protocol == ALPN_RAFT {
            RAFT_PING_TIMEOUT
        } else {
            PEER_PING_TIMEOUT
        })
        // Streams whose readers have stalled must not use up the window that all streams share.
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(1 << 30)
}

async fn open(
    address: SocketAddr,
    tls: TlsConnector,
) -> io::Result<TokioIo<tokio_rustls::client::TlsStream<TcpStream>>> {
    let handshake = async {
        let tcp = TcpStream::connect(address).await?;
        tcp.set_nodelay(true)?;
        tls.connect(SERVER_NAME.try_into().map_err(io::Error::other)?, tcp).await
    };
    match tokio::time::timeout(CONNECT_TIMEOUT, handshake).await {
        Ok(stream) => stream.map(TokioIo::new).map_err(plain_refusal),
        Err(_) => Err(io::Error::new(io::ErrorKind::TimedOut, "no answer in time")),
    }
}

/// rustls would show our verifier's reason in its debug form.
fn plain_refusal(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(reason))) => {
            io::Error::new(io::ErrorKind::PermissionDenied, reason.0.to_string())
        }
        _ => error,
    }
}
