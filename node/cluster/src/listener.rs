//! Accepts TLS connections, and sorts them into Raft's, other nodes' and remote clients'.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, MaybeDone, maybe_done};
use ignite_node_common::system::now_ms;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;

use crate::Cluster;
use crate::dial::{ALPN_PEER, ALPN_RAFT, CONNECT_TIMEOUT};
use crate::identity::Remote;

/// What every gRPC library asks for.
const ALPN_CLIENT: &[u8] = b"h2";
const MAX_CLIENTS: usize = 1024;
const MAX_UNKNOWN_NODES: usize = 1024;

const MAX_HANDSHAKES: usize = 512;
/// Connections with no certificate that counts, which can only join or be told so.
const MAX_STRANGERS: usize = 128;
const STRANGER_LIFETIME: Duration = Duration::from_secs(30);

pub type Connections = ReceiverStream<io::Result<Connection>>;
pub type ConnectionSender = mpsc::Sender<io::Result<Connection>>;

pub struct Sorted {
    pub raft: Connections,
    pub peer: Connections,
}

#[derive(Clone)]
struct Sorter {
    tls: TlsAcceptor,
    cluster: Arc<Cluster>,
    strangers: Arc<Semaphore>,
    clients: Arc<Semaphore>,
    unknown_nodes: Arc<Semaphore>,
    raft: ConnectionSender,
    peer: ConnectionSender,
    api: ConnectionSender,
}

/// Accepts on `threads` until they stop, so that a busy node still lets Raft connect.
pub fn listen(
    tcp: std::net::TcpListener,
    cluster: Arc<Cluster>,
    api: ConnectionSender,
    threads: &Handle,
) -> ignite_node_common::error::Result<Sorted> {
    let mut tls = cluster.peers.tls.server()?;
    tls.alpn_protocols = [ALPN_RAFT, ALPN_PEER, ALPN_CLIENT].map(Vec::from).into();
    let ((raft, raft_incoming), (peer, peer_incoming)) = (mpsc::channel(16), mpsc::channel(16));
    let [strangers, clients, unknown_nodes] =
        [MAX_STRANGERS, MAX_CLIENTS, MAX_UNKNOWN_NODES].map(Semaphore::new).map(Arc::new);
    let sorter = Sorter {
        tls: Arc::new(tls).into(),
        cluster,
        strangers,
        clients,
        unknown_nodes,
        raft,
        peer,
        api,
    };
    tcp.set_nonblocking(true)?;
    let _entered = threads.enter();
    threads.spawn(accept(TcpListener::from_std(tcp)?, sorter));
    Ok(Sorted { raft: raft_incoming.into(), peer: peer_incoming.into() })
}

async fn accept(listener: TcpListener, sorter: Sorter) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Ok(permit) = handshakes.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((tcp, from)) => {
                let sorter = sorter.clone();
                tokio::spawn(async move {
                    if let Err(error) = sorter.sort(tcp, permit).await {
                        tracing::debug!("turned away a connection from {from}: {error}");
                    }
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Sorter {
    async fn sort(self, tcp: TcpStream, handshake: OwnedSemaphorePermit) -> io::Result<()> {
        tcp.set_nodelay(true)?;
        let tls = timeout(CONNECT_TIMEOUT, self.tls.accept(tcp)).await??;
        let session = tls.get_ref().1;
        let remote = Remote::of(session.peer_certificates().and_then(<[_]>::first));
        let protocol = session.alpn_protocol();
        let server = match (protocol, &remote) {
            (Some(ALPN_CLIENT), _) => &self.api,
            (_, Remote::Client(_)) => return Err(io::Error::other("a client is not a node")),
            (Some(ALPN_RAFT), Remote::Node(_)) => &self.raft,
            _ => &self.peer,
        };
        drop(handshake);
        let slot = self.slot_for(&remote, protocol == Some(ALPN_CLIENT)).await?;
        let _ = server.send(Ok(Connection { tls, remote, slot })).await;
        Ok(())
    }

    /// Each timer starts at the first read, so that it belongs to the runtime that serves it.
    async fn slot_for(&self, remote: &Remote, wants_api: bool) -> io::Result<Option<Slot>> {
        let seat =
            |seats: &Arc<Semaphore>| seats.clone().try_acquire_owned().map_err(io::Error::other);
        let briefly = |seat| Slot::new(seat, async { sleep(STRANGER_LIFETIME).await });
        let roster = self.cluster.peers.roster.clone();
        Ok(Some(match remote.clone() {
            Remote::Node(node) if !wants_api && roster.admits(&node) => return Ok(None),
            // It was removed, or this node has yet to hear that it joined.
            Remote::Node(node) if !wants_api => Slot::new(seat(&self.unknown_nodes)?, async move {
                sleep(STRANGER_LIFETIME).await;
                if roster.admits(&node) {
                    std::future::pending().await
                }
            }),
            Remote::Client(key) => {
                let is_known = self.cluster.state().admitted_client(&key, now_ms()).is_some();
                // The look-up of an unknown one may wait for a quorum.
                let waiting = (!is_known).then(|| seat(&self.strangers)).transpose()?;
                match waiting {
                    Some(seat) if self.cluster.find_client(&key).await.is_err() => briefly(seat),
                    _ => Slot::new(seat(&self.clients)?, until_revoked(self.cluster.clone(), key)),
                }
            }
            _ => briefly(seat(&self.strangers)?),
        }))
    }
}

/// Also resolves when the certificate expires, or the node leaves.
async fn until_revoked(cluster: Arc<Cluster>, key: Bytes) {
    let now = now_ms();
    let left = cluster.state().admitted_client(&key, now).map_or(0, |it| it.expires_at - now);
    let revoked = cluster.watch(|state| state.admitted_client(&key, now).is_none().then_some(()));
    let _ = timeout(Duration::from_millis(left as u64), revoked).await;
}

pub struct Connection {
    tls: TlsStream<TcpStream>,
    remote: Remote,
    /// A member's has no end.
    slot: Option<Slot>,
}

/// A place among a limited number of connections, and the moment at which it must be given up.
struct Slot {
    _seat: OwnedSemaphorePermit,
    end: MaybeDone<BoxFuture<'static, ()>>,
}

impl Slot {
    fn new(_seat: OwnedSemaphorePermit, end: impl Future<Output = ()> + Send + 'static) -> Self {
        Self { _seat, end: maybe_done(Box::pin(end)) }
    }
}

impl Connection {
    /// Checked for writes too, since a peer that never reads would keep us from reading.
    fn open(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut TlsStream<TcpStream>>> {
        if self.slot.as_mut().is_some_and(|slot| Pin::new(&mut slot.end).poll(cx).is_ready()) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Pin::new(&mut self.tls))
    }
}

impl Connected for Connection {
    type ConnectInfo = Remote;

    fn connect_info(&self) -> Remote {
        self.remote.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.open(cx)?.poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.open(cx)?.poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.open(cx)?.poll_shutdown(cx)
    }
}
