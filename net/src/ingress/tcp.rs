//! Accepts connections on a published port, and finds each a backend that answers.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout_at};

use super::balancer::{Backend, Balancer};
use super::counts::{COUNTS, count};
use super::limits::Share;
use super::relay::{Side, relay};
use super::workers::Workers;
use super::{proxy_header, sockets};

/// A dead node's backends are silent until the swarm notices, so the next is tried beside them.
const RACE_AFTER: Duration = Duration::from_millis(200);
const MAX_RACING: usize = 3;
/// With no room to race another, the oldest attempt gives way after this long.
const REPLACE_AFTER: Duration = Duration::from_secs(1);
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);
/// Keeps a lasting error, such as a lack of descriptors, from spinning.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub async fn serve(
    listener: AsyncFd<Socket>,
    balancer: Arc<Balancer>,
    share: Share,
    workers: Workers,
) {
    let accept = |socket: &Socket| socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC);
    loop {
        let (client, from) = match listener.async_io(Interest::READABLE, accept).await {
            Ok(accepted) => accepted,
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(error) => {
                tracing::debug!(%error, "cannot accept on a published port");
                sleep(PAUSE_AFTER_ERROR).await;
                continue;
            }
        };
        let (Some(slot), Some(from)) = (share.take(), from.as_socket()) else {
            let _ = client.set_linger(Some(Duration::ZERO));
            continue;
        };
        let balancer = balancer.clone();
        workers.spawn_connection(async move {
            if let Err(error) = handle_client(client, from, &balancer).await {
                tracing::trace!(client = %from, %error, "a published connection broke");
            }
            drop(slot);
        });
    }
}

async fn handle_client(client: Socket, from: SocketAddr, balancer: &Balancer) -> io::Result<()> {
    let client = Side::new(TcpStream::from_std(client.into())?);
    let (stream, backend) = connect(balancer).await.inspect_err(|_| count(&COUNTS.no_backend))?;
    let header = match backend.wants_proxy_header {
        true => proxy_header::encode(from, client.local_addr()?),
        false => Vec::new(),
    };
    relay(client, Side::new(stream), header, &backend.gone).await
}

async fn connect(balancer: &Balancer) -> io::Result<(TcpStream, Arc<Backend>)> {
    let deadline = Instant::now() + GIVE_UP_AFTER;
    let mut tried = Vec::new();
    // Oldest first.
    let mut racing = Vec::new();
    while Instant::now() < deadline {
        if let Some(backend) = balancer.pick(&tried) {
            tried.push(backend.address);
            if racing.len() == MAX_RACING {
                drop(racing.remove(0));
            }
            racing.push((backend.clone(), Box::pin(attempt(balancer, backend))));
        } else if racing.is_empty() {
            return Err(io::Error::other("no backend takes connections"));
        }

        let wait = if racing.len() < MAX_RACING { RACE_AFTER } else { REPLACE_AFTER };
        let first_to_finish = std::future::poll_fn(|cx| {
            for (index, (_, attempt)) in racing.iter_mut().enumerate() {
                if let Poll::Ready(outcome) = attempt.as_mut().poll(cx) {
                    return Poll::Ready((index, outcome));
                }
            }
            Poll::Pending
        });
        match timeout_at(deadline.min(Instant::now() + wait), first_to_finish).await {
            Ok((index, Ok(stream))) => return Ok((stream, racing.swap_remove(index).0)),
            Ok((index, Err(error))) => {
                let (backend, _) = racing.remove(index);
                tracing::debug!(backend = %backend.address, %error, "cannot connect to a backend");
                backend.note_failure();
            }
            Err(_) => racing.iter().for_each(|(backend, _)| backend.note_failure()),
        }
    }
    Err(io::ErrorKind::TimedOut.into())
}

async fn attempt(balancer: &Balancer, backend: Arc<Backend>) -> io::Result<TcpStream> {
    let connecting = sockets::connect_tcp(balancer.source, backend.address);
    let outcome = backend.gone.run_until_cancelled(connecting).await;
    outcome.unwrap_or_else(|| Err(io::ErrorKind::HostUnreachable.into()))
}
