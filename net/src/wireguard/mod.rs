//! A WireGuard session with every other node, kept fresh whether or not there is traffic.
//!
//! A session belongs to a public key, so it outlives any other change to its peer.

mod socket;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use boringtun::noise::handshake::parse_handshake_anon;
use boringtun::noise::rate_limiter::RateLimiter;
use boringtun::noise::{Packet as Message, Tunn, TunnResult};
use boringtun::x25519::{PublicKey, StaticSecret};
use ring::rand::SystemRandom;
pub use socket::{Batch, Received, Socket};

use crate::lock;
use crate::topology::{NodeId, Peer};

/// What WireGuard adds to a packet.
pub const OVERHEAD: usize = 32;

/// boringtun reads the clock only on a tick. Two of them must fit in the five seconds between its
/// keepalive and its giving up on an answer.
const TICK: Duration = Duration::from_secs(2);
/// A new peer may not have heard of us yet, so the first handshakes do not wait the usual 5 s.
const EAGER_TICK: Duration = Duration::from_millis(500);
const EAGER_HANDSHAKES: u8 = 4;
/// The two ends drop a session at slightly different moments, about 180 s after it began. Renewing
/// even an idle one well before then means that no packet is sent into that gap.
const RENEW_AFTER: Duration = Duration::from_secs(150);
/// A peer is silent once this many handshakes in a row have gone unanswered.
const SILENT_AFTER: u8 = 3;
/// The first byte of a handshake's first message.
const INITIATION: u8 = 1;
/// Past this many handshake messages a second, senders must prove their address. Each counts twice.
const HANDSHAKE_LIMIT: u64 = 2 * 500;

pub fn generate_key() -> [u8; 32] {
    let random = ring::rand::generate(&SystemRandom::new());
    random.expect("getrandom does not fail on the kernels that we run on").expose()
}

pub fn public_key(private_key: &[u8; 32]) -> [u8; 32] {
    PublicKey::from(&StaticSecret::from(*private_key)).to_bytes()
}

/// Where datagrams go.
pub trait Wire {
    /// Space for the next datagram, enough for the largest packet and [`OVERHEAD`].
    fn room(&mut self) -> &mut [u8];
    /// Sends the first `len` bytes of the room.
    fn send(&mut self, len: usize, to: SocketAddr);
}

pub struct Tunnels {
    secret: StaticSecret,
    public: PublicKey,
    limiter: Arc<RateLimiter>,
    next_index: AtomicU32,
    links: ArcSwap<Links>,
}

#[derive(Default)]
struct Links {
    by_node: HashMap<NodeId, Arc<Link>>,
    by_index: HashMap<u32, Arc<Link>>,
    by_key: HashMap<[u8; 32], Arc<Link>>,
}

pub struct Link {
    endpoint: SocketAddr,
    session: Arc<Session>,
}

struct Session {
    /// The upper 24 bits of the receiver index in the peer's messages.
    index: u32,
    tunnel: Mutex<Tunn>,
    eager_handshakes: AtomicU8,
    /// The handshakes begun since the peer last proved that it hears us, as if one preceded the first.
    unanswered: AtomicU8,
}

impl Tunnels {
    pub fn new(private_key: [u8; 32]) -> Tunnels {
        let secret = StaticSecret::from(private_key);
        let public = PublicKey::from(&secret);
        let limiter = Arc::new(RateLimiter::new(&public, HANDSHAKE_LIMIT));
        Tunnels {
            secret,
            public,
            limiter,
            next_index: AtomicU32::new(0),
            links: ArcSwap::default(),
        }
    }

    /// True if a peer is new, and so [`Tunnels::tick`] is due. Calls must not overlap.
    pub fn set_peers(&self, peers: &[Peer]) -> bool {
        let old = self.links.load();
        let mut new = Links::default();
        for peer in peers {
            let session = match old.by_key.get(&peer.public_key) {
                Some(link) => link.session.clone(),
                None => Arc::new(self.new_session(peer.public_key)),
            };
            let link = Arc::new(Link { endpoint: peer.endpoint, session });
            new.by_node.insert(peer.id, link.clone());
            new.by_index.insert(link.session.index, link.clone());
            new.by_key.insert(peer.public_key, link);
        }
        self.links.store(Arc::new(new));
        peers.iter().any(|peer| !old.by_key.contains_key(&peer.public_key))
    }

    pub fn link(&self, node: NodeId) -> Option<Arc<Link>> {
        self.links.load().by_node.get(&node).cloned()
    }

    /// Whether the peer has answered since our last handshake began.
    pub fn is_heard(&self, node: NodeId) -> bool {
        self.link(node).is_some_and(|link| link.session.unanswered.load(Relaxed) == 0)
    }

    pub fn is_silent(&self, node: NodeId) -> bool {
        self.link(node).is_some_and(|link| link.session.unanswered.load(Relaxed) > SILENT_AFTER)
    }

    /// Handles a datagram from anyone. If it held a peer's IPv4 packet, that is put in `plain`,
    /// which must be at least as long as any datagram.
    pub fn receive<'a>(
        &self,
        datagram: &[u8],
        from: SocketAddr,
        plain: &'a mut [u8],
        wire: &mut impl Wire,
    ) -> Option<&'a mut [u8]> {
        let links = self.links.load();
        let link = match Tunn::parse_incoming_packet(datagram).ok()? {
            Message::PacketData(data) => links.by_index.get(&(data.receiver_idx >> 8)),
            Message::PacketCookieReply(reply) => links.by_index.get(&(reply.receiver_idx >> 8)),
            Message::HandshakeResponse(response) => {
                self.limiter.reset_count();
                links.by_index.get(&(response.receiver_idx >> 8))
            }
            Message::HandshakeInit(init) => {
                // Finding out who sent it takes a key exchange, so the cheap checks come first.
                self.limiter.reset_count();
                if let Err(result) = self.limiter.verify_packet(Some(from.ip()), datagram, plain) {
                    reply(result, from, wire);
                    return None;
                }
                let sender = parse_handshake_anon(&self.secret, &self.public, &init).ok()?;
                links.by_key.get(&sender.peer_static_public)
            }
        }?;
        let result = lock(&link.session.tunnel).decapsulate(Some(from.ip()), datagram, plain);
        // A handshake that the peer begins shows only that we hear it.
        let is_answer =
            datagram.first() != Some(&INITIATION) && !matches!(result, TunnResult::Err(_));
        if is_answer && link.session.unanswered.load(Relaxed) != 0 {
            link.session.unanswered.store(0, Relaxed);
        }
        match result {
            TunnResult::WriteToTunnelV4(packet, _) => return Some(packet),
            TunnResult::WriteToTunnelV6(..) | TunnResult::Err(_) => {}
            TunnResult::WriteToNetwork(_) | TunnResult::Done => {
                reply(result, from, wire);
                link.send_queued(wire);
            }
        }
        None
    }

    /// Runs the timers, and says how long until the next call. `None` while there are no peers.
    pub fn tick(&self, wire: &mut impl Wire) -> Option<Duration> {
        self.links.load().by_key.values().map(|link| link.tick(wire)).min()
    }

    fn new_session(&self, key: [u8; 32]) -> Session {
        let index = self.next_index.fetch_add(1, Relaxed) & 0xff_ffff;
        let limiter = Some(self.limiter.clone());
        let tunnel = Tunn::new(self.secret.clone(), key.into(), None, None, index, limiter);
        Session {
            index,
            tunnel: Mutex::new(tunnel),
            eager_handshakes: EAGER_HANDSHAKES.into(),
            unanswered: 1.into(),
        }
    }
}

impl Link {
    /// Without a session, a few hundred packets wait for the handshake.
    pub fn send(&self, packet: &[u8], wire: &mut impl Wire) {
        self.step(wire, |tunnel, room| tunnel.encapsulate(packet, room));
    }

    fn tick(&self, wire: &mut impl Wire) -> Duration {
        self.step(wire, |tunnel, room| tunnel.update_timers(room));
        let age = self.age();
        let eager_left =
            if age.is_some() { 0 } else { self.session.eager_handshakes.load(Relaxed) };
        self.session.eager_handshakes.store(eager_left.saturating_sub(1), Relaxed);
        let is_eager = eager_left > 0;
        if age.is_none_or(|age| age >= RENEW_AFTER) {
            self.step(wire, |tunnel, room| tunnel.format_handshake_initiation(room, is_eager));
        }
        self.send_queued(wire);
        if is_eager { EAGER_TICK } else { TICK }
    }

    fn send_queued(&self, wire: &mut impl Wire) {
        if self.age().is_some() {
            while self.step(wire, |tunnel, room| tunnel.decapsulate(None, &[], room)) {}
        }
    }

    fn age(&self) -> Option<Duration> {
        lock(&self.session.tunnel).time_since_last_handshake()
    }

    /// Sends what `action` writes, with the lock released. False if it wrote nothing.
    fn step(
        &self,
        wire: &mut impl Wire,
        action: impl for<'a> FnOnce(&mut Tunn, &'a mut [u8]) -> TunnResult<'a>,
    ) -> bool {
        let result = action(&mut lock(&self.session.tunnel), wire.room());
        let TunnResult::WriteToNetwork(datagram) = result else { return false };
        let len = datagram.len();
        if datagram.first() == Some(&INITIATION) {
            let _ = self.session.unanswered.fetch_update(Relaxed, Relaxed, |it| it.checked_add(1));
        }
        wire.send(len, self.endpoint);
        true
    }
}

fn reply(result: TunnResult, to: SocketAddr, wire: &mut impl Wire) {
    if let TunnResult::WriteToNetwork(datagram) = result {
        wire.room()[..datagram.len()].copy_from_slice(datagram);
        wire.send(datagram.len(), to);
    }
}
