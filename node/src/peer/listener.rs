//! Accepts TLS connections, and sorts Raft's from the rest.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;

use crate::cluster::{ALPN_PEER, ALPN_RAFT, CONNECT_TIMEOUT};
use crate::identity::Caller;

const MAX_HANDSHAKES: usize = 512;
/// Connections with no certificate, which can only join.
const MAX_STRANGERS: usize = 128;
const STRANGER_LIFETIME: Duration = Duration::from_secs(30);

pub type Incoming = ReceiverStream<io::Result<Connection>>;

pub struct Connections {
    pub raft: Incoming,
    pub peer: Incoming,
}

#[derive(Clone)]
struct Sorter {
    tls: TlsAcceptor,
    strangers: Arc<Semaphore>,
    raft: mpsc::Sender<io::Result<Connection>>,
    peer: mpsc::Sender<io::Result<Connection>>,
}

/// Accepts on `threads` until they stop, so that a busy node still lets Raft connect.
pub fn listen(
    tcp: std::net::TcpListener,
    mut tls: rustls::ServerConfig,
    threads: &Handle,
) -> io::Result<Connections> {
    tls.alpn_protocols = vec![ALPN_RAFT.to_vec(), ALPN_PEER.to_vec()];
    let ((raft, raft_incoming), (peer, peer_incoming)) = (mpsc::channel(16), mpsc::channel(16));
    let strangers = Arc::new(Semaphore::new(MAX_STRANGERS));
    let sorter = Sorter { tls: Arc::new(tls).into(), strangers, raft, peer };
    tcp.set_nonblocking(true)?;
    let _entered = threads.enter();
    threads.spawn(accept(TcpListener::from_std(tcp)?, sorter));
    Ok(Connections { raft: raft_incoming.into(), peer: peer_incoming.into() })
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
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Sorter {
    async fn sort(self, tcp: TcpStream, handshake: OwnedSemaphorePermit) -> io::Result<()> {
        tcp.set_nodelay(true)?;
        let tls = tokio::time::timeout(CONNECT_TIMEOUT, self.tls.accept(tcp)).await??;
        drop(handshake);
        let session = tls.get_ref().1;
        let caller = session.peer_certificates().and_then(|chain| Caller::of(chain.first()?));
        let is_raft = session.alpn_protocol() == Some(ALPN_RAFT) && caller.is_some();
        let stranger = match caller {
            Some(_) => None,
            None => Some(Stranger {
                _seat: self.strangers.try_acquire_owned().map_err(io::Error::other)?,
                deadline: None,
            }),
        };
        let server = if is_raft { self.raft } else { self.peer };
        let _ = server.send(Ok(Connection { tls, caller, stranger })).await;
        Ok(())
    }
}

pub struct Connection {
    tls: TlsStream<TcpStream>,
    caller: Option<Caller>,
    stranger: Option<Stranger>,
}

struct Stranger {
    _seat: OwnedSemaphorePermit,
    /// Set at the first read, so that the timer belongs to the runtime that serves it.
    deadline: Option<Pin<Box<tokio::time::Sleep>>>,
}

impl Stranger {
    fn has_overstayed(&mut self, cx: &mut Context<'_>) -> bool {
        let start = || Box::pin(tokio::time::sleep(STRANGER_LIFETIME));
        self.deadline.get_or_insert_with(start).as_mut().poll(cx).is_ready()
    }
}

impl Connected for Connection {
    type ConnectInfo = Option<Caller>;

    fn connect_info(&self) -> Option<Caller> {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.stranger.as_mut().is_some_and(|stranger| stranger.has_overstayed(cx)) {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.tls).poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.tls).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tls).poll_shutdown(cx)
    }
}
