//! The two threads that move packets: one reads the TUN device, the other the UDP socket.
//! Both sleep until there is something to read.

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};

use crate::packet::{Coalescer, DEVICE_HEADER_LEN, MAX_LEN, Packet};
use crate::switch::{Origin, Switch, Verdict};
use crate::wireguard::{Batch, Socket, Tunnels};

/// Reads between flushes, so that a flood of dropped packets cannot hold back a gathered one.
const BURST: usize = 64;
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

    fn spawn(&mut self, name: &str, serve: fn(&Shared)) -> io::Result<()> {
        let shared = self.shared.clone();
        self.threads.push(thread::Builder::new().name(name.into()).spawn(move || serve(&shared))?);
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

impl Shared {
    fn serve_host(&self) {
        let mut frame = vec![0; DEVICE_HEADER_LEN + MAX_LEN];
        let mut batch = Batch::new(self.socket.clone());
        while !self.is_stopping.load(Relaxed) {
            let result = (0..BURST).try_for_each(|_| {
                let len = (&*self.tun).read(&mut frame)?;
                if let Some(packet) = frame.get_mut(..len).and_then(Packet::from_device) {
                    self.handle_packet(packet, Origin::Host, &mut batch);
                }
                Ok(())
            });
            batch.flush();
            self.wait_if_idle(result, self.tun.as_fd(), "the overlay's TUN device");
        }
    }

    fn serve_peers(&self) {
        let (mut run, mut plain) = (vec![0; MAX_LEN], vec![0; MAX_LEN]);
        let mut batch = Batch::new(self.socket.clone());
        let mut coalescer = Coalescer::default();
        while !self.is_stopping.load(Relaxed) {
            let result = (0..BURST).try_for_each(|_| {
                let received = self.socket.receive(&mut run)?;
                for datagram in run[..received.len].chunks(received.stride) {
                    let opened =
                        self.tunnels.receive(datagram, received.from, &mut plain, &mut batch);
                    if let Some(packet) = opened.and_then(Packet::parse) {
                        coalescer.push(packet, |p| self.handle_packet(p, Origin::Peer, &mut batch));
                    }
                }
                Ok(())
            });
            coalescer.flush(|packet| self.handle_packet(packet, Origin::Peer, &mut batch));
            batch.flush();
            self.wait_if_idle(result, self.socket.as_fd(), "the WireGuard socket");
        }
    }

    fn handle_packet(&self, mut packet: Packet, origin: Origin, batch: &mut Batch) {
        match self.switch.route(&mut packet, origin) {
            Verdict::Deliver => self.deliver(&packet.device_header(), packet.bytes()),
            Verdict::Send(node) => {
                if let Some(link) = self.tunnels.link(node) {
                    packet.segment(|segment| link.send(segment, batch));
                }
            }
            Verdict::Refuse => {
                if let Some(refusal) = packet.refusal() {
                    self.deliver(&[0; DEVICE_HEADER_LEN], &refusal);
                }
            }
            Verdict::Drop => {}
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
