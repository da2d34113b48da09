//! The two threads that move packets: one reads the TUN device, the other the UDP socket.
//! Both sleep until there is something to read, and each has a [`Crew`] for when there is too much.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use super::crew::{Crew, Work};
use crate::packet::{Coalescer, DEVICE_HEADER_LEN, MAX_LEN, Packet};
use crate::switch::{Origin, Switch, Verdict};
use crate::topology::NodeId;
use crate::wireguard::{Batch, Received, Socket, Tunnels};

/// Reads between flushes, so that a flood of dropped packets cannot hold back a gathered one.
const BURST: usize = 64;
/// For each reader. More could not be kept busy by one.
const MAX_HELPERS: usize = 7;
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

/// Dropping it ends the threads and waits for them.
pub struct Datapath {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    tun: Arc<File>,
    socket: Arc<Socket>,
    switch: Arc<Switch>,
    tunnels: Arc<Tunnels>,
    is_stopping: AtomicBool,
    /// Becomes readable once `is_stopping` is set.
    alarm: OwnedFd,
}

impl Datapath {
    pub fn start(
        tun: Arc<File>,
        socket: Arc<Socket>,
        switch: Arc<Switch>,
        tunnels: Arc<Tunnels>,
    ) -> io::Result<Datapath> {
        let alarm = eventfd(0, EventfdFlags::CLOEXEC)?;
        let shared = Shared { tun, socket, switch, tunnels, is_stopping: false.into(), alarm };
        let mut datapath = Datapath { shared: Arc::new(shared), threads: Vec::new() };
        datapath.spawn("overlay-host", Shared::serve_host)?;
        datapath.spawn("overlay-peers", Shared::serve_peers)?;
        Ok(datapath)
    }

    fn spawn(&mut self, name: &str, serve: fn(Arc<Shared>)) -> io::Result<()> {
        let shared = self.shared.clone();
        self.threads.push(thread::Builder::new().name(name.into()).spawn(move || serve(shared))?);
        Ok(())
    }
}

impl Drop for Datapath {
    fn drop(&mut self) {
        self.shared.is_stopping.store(true, Relaxed);
        // Adding to an eventfd fails only when its counter is full.
        let _ = rustix::io::write(&self.shared.alarm, &1u64.to_ne_bytes());
        for thread in self.threads.drain(..) {
            // A panic has been printed already.
            let _ = thread.join();
        }
    }
}

/// Encrypts packets, and sends them.
struct Sealer {
    shared: Arc<Shared>,
    batch: Batch,
}

impl Work for Sealer {
    /// A packet behind its device header, and where it goes.
    type Job = (Vec<u8>, NodeId);

    fn handle(&mut self, (mut frame, node): Self::Job) {
        if let Some(packet) = Packet::from_device(&mut frame) {
            self.shared.send(packet, node, &mut self.batch);
        }
    }

    fn flush(&mut self) {
        self.batch.flush();
    }
}

/// Decrypts runs of datagrams, and passes their packets on.
struct Opener {
    shared: Arc<Shared>,
    plain: Vec<u8>,
    coalescer: Coalescer,
    batch: Batch,
}

impl Opener {
    fn open(&mut self, run: &[u8], received: &Received) {
        let Opener { shared, plain, coalescer, batch } = self;
        for datagram in run.chunks(received.stride) {
            let opened = shared.tunnels.receive(datagram, received.from, plain, batch);
            if let Some(packet) = opened.and_then(Packet::parse) {
                coalescer.push(packet, |packet| shared.handle_from_peer(packet, batch));
            }
        }
    }
}

impl Work for Opener {
    type Job = (Vec<u8>, Received);

    fn handle(&mut self, (run, received): Self::Job) {
        self.open(&run, &received);
    }

    fn flush(&mut self) {
        self.coalescer.flush(|packet| self.shared.handle_from_peer(packet, &mut self.batch));
        self.batch.flush();
    }
}

fn max_helpers() -> usize {
    thread::available_parallelism().map_or(0, |cores| MAX_HELPERS.min(cores.get() - 1))
}

impl Shared {
    fn serve_host(self: Arc<Self>) {
        let (mut frame, shared) = (vec![0; DEVICE_HEADER_LEN + MAX_LEN], self.clone());
        let sealer =
            move || Sealer { shared: shared.clone(), batch: Batch::new(shared.socket.clone()) };
        let mut crew = Crew::new("overlay-seal", max_helpers(), sealer);
        while !self.is_stopping.load(Relaxed) {
            let result = (0..BURST).try_for_each(|_| {
                let len = (&*self.tun).read(&mut frame)?;
                if let Some(mut packet) = frame.get_mut(..len).and_then(Packet::from_device)
                    && let Some(node) = self.route(&mut packet, Origin::Host)
                {
                    let copy = || ([&packet.device_header(), packet.bytes()].concat(), node);
                    if !crew.delegate(node, len, copy) {
                        self.send(packet, node, &mut crew.work.batch);
                    }
                }
                Ok(())
            });
            crew.flush(result.is_err());
            self.wait_if_idle(result, self.tun.as_fd(), "the overlay's TUN device");
        }
    }

    fn serve_peers(self: Arc<Self>) {
        let (mut run, keys, shared) = (vec![0; MAX_LEN], RandomState::new(), self.clone());
        let opener = move || Opener {
            shared: shared.clone(),
            plain: vec![0; MAX_LEN],
            coalescer: Coalescer::default(),
            batch: Batch::new(shared.socket.clone()),
        };
        let mut crew = Crew::new("overlay-open", max_helpers(), opener);
        while !self.is_stopping.load(Relaxed) {
            let result = (0..BURST).try_for_each(|_| {
                let received = self.socket.receive(&mut run)?;
                let (run, key) = (&run[..received.len], keys.hash_one(received.from));
                if !crew.delegate(key, run.len(), || (run.to_vec(), received)) {
                    crew.work.open(run, &received);
                }
                Ok(())
            });
            crew.flush(result.is_err());
            self.wait_if_idle(result, self.socket.as_fd(), "the WireGuard socket");
        }
    }

    fn handle_from_peer(&self, mut packet: Packet, batch: &mut Batch) {
        if let Some(node) = self.route(&mut packet, Origin::Peer) {
            self.send(packet, node, batch);
        }
    }

    /// Deals with the packet, unless it is for another node.
    fn route(&self, packet: &mut Packet, origin: Origin) -> Option<NodeId> {
        match self.switch.route(packet, origin) {
            Verdict::Send(node) => return Some(node),
            Verdict::Deliver => self.deliver(&packet.device_header(), packet.bytes()),
            Verdict::Refuse => self.deliver(&[0; DEVICE_HEADER_LEN], &packet.refusal()?),
            Verdict::Drop => {}
        }
        None
    }

    fn send(&self, packet: Packet, node: NodeId, batch: &mut Batch) {
        if let Some(link) = self.tunnels.link(node) {
            packet.segment(|segment| link.send(segment, batch));
        }
    }

    fn deliver(&self, header: &[u8], packet: &[u8]) {
        let frame = [IoSlice::new(header), IoSlice::new(packet)];
        if let Err(error) = (&*self.tun).write_vectored(&frame) {
            tracing::trace!(%error, "the kernel refused a packet");
        }
    }

    fn wait_if_idle(&self, last_read: io::Result<()>, fd: BorrowedFd, name: &str) {
        match last_read {
            Ok(()) => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let mut fds =
                    [fd, self.alarm.as_fd()].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
                // Whatever ended the wait, the next read tells.
                let _ = poll(&mut fds, None);
            }
            Err(error) => {
                tracing::error!(%error, "cannot read from {name}");
                thread::sleep(PAUSE_AFTER_ERROR);
            }
        }
    }
}
