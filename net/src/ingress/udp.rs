//! A published UDP port: each client has a session, which keeps it with one backend.
//!
//! Nothing is queued. A datagram that cannot be sent at once is dropped, as a router would.

use std::collections::HashMap;
use std::io::{self, Read};
use std::net::SocketAddrV4;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use socket2::{SockRef, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::UdpSocket;
use tokio::task::{AbortHandle, Id, JoinSet};
use tokio::time::{Instant, sleep_until};

use super::balancer::{Backend, Balancer};
use super::datagram::{self, Path};
use super::limits::{Share, Slot};
use super::relay::BUFFER;
use super::sockets;

/// A datagram up to this size is kept until it is answered, to offer to another backend.
const MAX_KEPT_BYTES: usize = 2048;
const MAX_TRIES: usize = 8;

struct Sessions {
    listener: Weak<AsyncFd<Socket>>,
    balancer: Arc<Balancer>,
    share: Share,
    idle: Duration,
    by_path: HashMap<Path, Session>,
    tasks: JoinSet<(Path, End)>,
}

struct Session {
    link: Arc<Link>,
    /// The backends that have been offered `Activity::unanswered`.
    tried: Vec<SocketAddrV4>,
    task: AbortHandle,
    _slot: Slot,
}

/// What a session shares with the task that carries its replies.
struct Link {
    socket: UdpSocket,
    backend: Arc<Backend>,
    activity: Mutex<Activity>,
}

struct Activity {
    at: Instant,
    unanswered: Option<Vec<u8>>,
}

enum End {
    Idle,
    Gone,
    Refused,
}

pub async fn serve(socket: AsyncFd<Socket>, balancer: Arc<Balancer>, share: Share, idle: Duration) {
    // Sessions hold it weakly, so that the port is free as soon as this task ends.
    let socket = Arc::new(socket);
    let listener = Arc::downgrade(&socket);
    let (by_path, tasks) = Default::default();
    let mut sessions = Sessions { listener, balancer, share, idle, by_path, tasks };
    loop {
        tokio::select! {
            biased;
            Some(ended) = sessions.tasks.join_next_with_id() => {
                if let Ok((task, (path, end))) = ended {
                    sessions.handle_end(task, path, end);
                }
            }
            Ok(mut ready) = socket.readable() => BUFFER.with_borrow_mut(|buffer| {
                match ready.try_io(|socket| datagram::receive(socket.get_ref(), buffer)) {
                    Ok(Ok((length, path))) => sessions.handle_datagram(path, &buffer[..length]),
                    Ok(Err(error)) => tracing::debug!(%error, "cannot receive on a published port"),
                    Err(_would_block) => {}
                }
            }),
            else => return,
        }
        tokio::task::coop::consume_budget().await;
    }
}

impl Sessions {
    fn handle_datagram(&mut self, path: Path, payload: &[u8]) {
        if let Some(session) = self.by_path.get_mut(&path) {
            session.tried.clear();
            session.tried.push(session.link.backend.address);
            if session.link.send(payload) {
                return;
            }
        }
        self.by_path.remove(&path);
        self.open(path, payload, Vec::new());
    }

    fn handle_end(&mut self, task: Id, path: Path, end: End) {
        // The client may have a newer session by now.
        if self.by_path.get(&path).is_none_or(|session| session.task.id() != task) {
            return;
        }
        let Some(mut session) = self.by_path.remove(&path) else { return };
        // Only a refusal proves that the datagram was not acted on.
        let unanswered = session.link.activity().unanswered.take();
        if let (End::Refused, Some(payload)) = (end, unanswered) {
            let tried = std::mem::take(&mut session.tried);
            drop(session);
            self.open(path, &payload, tried);
        }
    }

    fn open(&mut self, path: Path, payload: &[u8], mut tried: Vec<SocketAddrV4>) {
        while tried.len() < MAX_TRIES
            && let Some(backend) = self.balancer.pick(&tried)
            && let Some(slot) = self.make_room()
        {
            tried.push(backend.address);
            let socket = match sockets::connect_udp(self.balancer.source, backend.address) {
                Ok(socket) => socket,
                Err(error) => {
                    tracing::debug!(backend = %backend.address, %error, "cannot reach a backend");
                    backend.note_failure();
                    continue;
                }
            };
            let activity = Mutex::new(Activity { at: Instant::now(), unanswered: None });
            let link = Arc::new(Link { socket, backend, activity });
            if link.send(payload) {
                let replies = link.clone().carry_replies(self.listener.clone(), path, self.idle);
                let task = self.tasks.spawn(async move { (path, replies.await) });
                self.by_path.insert(path, Session { link, tried, task, _slot: slot });
                return;
            }
        }
    }

    /// Most sessions are one question long since answered, so the quietest give way to new ones.
    /// An eighth go at a time, to spread the cost of finding them.
    fn make_room(&mut self) -> Option<Slot> {
        self.share.take().or_else(|| {
            let age = |(path, session): (&Path, &Session)| (session.link.activity().at, *path);
            let mut sessions: Vec<_> = self.by_path.iter().map(age).collect();
            sessions.sort_unstable_by_key(|(at, _)| *at);
            for (_, path) in &sessions[..sessions.len().div_ceil(8)] {
                self.by_path.remove(path);
            }
            self.share.take()
        })
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Link {
    fn activity(&self) -> MutexGuard<'_, Activity> {
        self.activity.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// False if the session must move to another backend.
    fn send(&self, payload: &[u8]) -> bool {
        if self.backend.gone.is_cancelled() {
            return false;
        }
        let unanswered = (payload.len() <= MAX_KEPT_BYTES).then(|| payload.to_vec());
        *self.activity() = Activity { at: Instant::now(), unanswered };
        !SockRef::from(&self.socket).send(payload).is_err_and(|error| self.is_refusal(&error))
    }

    /// Other errors, such as a full buffer or a smaller path MTU, concern one datagram only.
    fn is_refusal(&self, error: &io::Error) -> bool {
        use io::ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable};
        let refused =
            matches!(error.kind(), ConnectionRefused | HostUnreachable | NetworkUnreachable);
        if refused {
            self.backend.note_failure();
        }
        refused
    }

    async fn carry_replies(
        self: Arc<Self>,
        listener: Weak<AsyncFd<Socket>>,
        path: Path,
        idle: Duration,
    ) -> End {
        let carry_one = || {
            BUFFER.with_borrow_mut(|buffer| {
                let length = (&*SockRef::from(&self.socket)).read(buffer)?;
                *self.activity() = Activity { at: Instant::now(), unanswered: None };
                if let Some(listener) = listener.upgrade() {
                    let _ = datagram::reply(listener.get_ref(), &buffer[..length], path);
                }
                Ok(())
            })
        };
        let until_refused = async {
            loop {
                let outcome = self.socket.async_io(Interest::READABLE | Interest::ERROR, carry_one);
                if outcome.await.is_err_and(|error| self.is_refusal(&error)) {
                    return;
                }
            }
        };
        let until_idle = async {
            let expiry = || self.activity().at + idle;
            while expiry() > Instant::now() {
                sleep_until(expiry()).await;
            }
        };
        tokio::select! {
            () = until_refused => End::Refused,
            () = until_idle => End::Idle,
            () = self.backend.gone.cancelled() => End::Gone,
        }
    }
}
