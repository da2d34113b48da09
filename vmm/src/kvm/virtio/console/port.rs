//! One port of the console, joined to a socket on the host.
//!
//! It buffers nothing. It reads the socket only into buffers of the guest's, and completes a guest's
//! write only once the socket has taken it all, so each side waits for a slow other. With nothing
//! connected the guest's output is dropped, since Linux spins until a write completes.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use rustix::event::PollFlags;
use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};
use virtio_queue::QueueT;
use vm_memory::bitmap::Bitmap;

use crate::kvm::virtio::chain::{self, Chain, Piece, Vectors};
use crate::kvm::virtio::{Fault, Interest, Queues};
use crate::lock;

/// Of the guest's buffers, for one read of the socket.
const MAX_BATCH: usize = 128;
const WIDE_BUFFER: usize = 512 << 10;

/// The device's end of a port's current connection.
#[derive(Clone, Default)]
pub struct Channel(Arc<Mutex<Option<Arc<UnixStream>>>>);

impl Channel {
    /// Ends any earlier connection. The caller then wakes the device.
    pub fn connect(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        self.replace(Some(Arc::new(ours)));
        Ok(theirs)
    }

    /// Lets a whole read or write of a file pass at once, in either direction.
    pub fn widen(&self, theirs: &UnixStream) {
        for socket in lock(&self.0).as_deref().into_iter().chain([theirs]) {
            // Without the capability for this, the host's limit applies.
            let _ = set_socket_send_buffer_size_force(socket, WIDE_BUFFER)
                .or_else(|_| set_socket_send_buffer_size(socket, WIDE_BUFFER));
        }
    }

    pub(super) fn replace(&self, socket: Option<Arc<UnixStream>>) {
        if let Some(old) = std::mem::replace(&mut *lock(&self.0), socket) {
            // The worker may still be polling it. Failure means that it has ended already.
            let _ = old.shutdown(Shutdown::Both);
        }
    }
}

pub struct Port {
    pub channel: Channel,
    /// How much of the oldest buffer in the transmit queue the socket has taken.
    pub sent: u32,
    /// Its transmit queue is the next.
    receive_queue: usize,
    /// What the last step could not do without blocking.
    blocked: PollFlags,
    /// The last read filled all that it had, so the next is worth many buffers.
    is_streaming: bool,
    /// Of the chains in hand.
    pieces: Vec<Piece>,
}

impl Port {
    pub fn new(channel: Channel, receive_queue: usize) -> Self {
        Self {
            channel,
            sent: 0,
            receive_queue,
            blocked: PollFlags::empty(),
            is_streaming: false,
            pieces: Vec::new(),
        }
    }

    pub fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        let socket = lock(&self.channel.0).clone();
        self.blocked = PollFlags::empty();
        let received = match &socket {
            Some(socket) => self.receive(queues, socket)?,
            None => false,
        };
        Ok(self.transmit(queues, socket.as_deref())? || received)
    }

    pub fn interest(&self) -> Option<Interest> {
        let socket = lock(&self.channel.0).clone().filter(|_| !self.blocked.is_empty())?;
        Some((socket, self.blocked))
    }

    fn pop(&mut self, queues: &mut Queues<'_>, index: usize) -> Result<Option<Chain>, Fault> {
        let queue = &mut queues.queues[index];
        if !queue.ready() {
            return Ok(None);
        }
        chain::pop(queue, queues.memory, index == self.receive_queue, &mut self.pieces)
    }

    fn vectors_from<'a>(&self, queues: &Queues<'a>, start: usize) -> Result<Vectors<'a>, Fault> {
        let mut vectors = Vectors::with_capacity(self.pieces.len());
        for piece in chain::clip(&self.pieces, start, usize::MAX) {
            vectors.push_guest(piece.slice(queues.memory)?);
        }
        Ok(vectors)
    }

    fn receive(&mut self, queues: &mut Queues<'_>, socket: &UnixStream) -> Result<bool, Fault> {
        let mut chains = Vec::new();
        self.pieces.clear();
        while self.pieces.len() < if self.is_streaming { MAX_BATCH } else { 1 }
            && let Some(chain) = self.pop(queues, self.receive_queue)?
        {
            if chain.len == 0 {
                return Err(Fault::Driver("offered an empty buffer for input"));
            }
            chains.push(chain);
        }
        if chains.is_empty() {
            return Ok(false);
        }
        // If the other end has finished, only a new connection brings more.
        let outcome = self.vectors_from(queues, 0)?.read_from(socket.as_fd());
        self.blocked.set(PollFlags::IN, would_block(&outcome));
        let len = outcome.unwrap_or(0);
        self.is_streaming = len == chains.iter().map(|chain| chain.len).sum::<usize>();
        for piece in chain::clip(&self.pieces, 0, len) {
            piece.slice(queues.memory)?.bitmap().mark_dirty(0, piece.len);
        }
        let mut rest = len;
        for chain in chains {
            match rest.min(chain.len) {
                0 => queues.put_back(self.receive_queue),
                written => {
                    rest -= written;
                    queues.complete(self.receive_queue, chain.head, written)?;
                }
            }
        }
        Ok(len > 0)
    }

    fn transmit(
        &mut self,
        queues: &mut Queues<'_>,
        socket: Option<&UnixStream>,
    ) -> Result<bool, Fault> {
        let queue = self.receive_queue + 1;
        self.pieces.clear();
        let Some(chain) = self.pop(queues, queue)? else { return Ok(false) };
        let vectors = self.vectors_from(queues, self.sent as usize)?;
        match socket.map(|socket| vectors.write_to(socket.as_fd())) {
            Some(outcome) if would_block(&outcome) => {
                self.blocked |= PollFlags::OUT;
                queues.put_back(queue);
                return Ok(false);
            }
            Some(Ok(len)) if self.sent as usize + len < chain.len => {
                // A chain holds less than 4 GiB.
                self.sent += len as u32;
                queues.put_back(queue);
            }
            // Delivered, or nobody is listening.
            _ => {
                self.sent = 0;
                queues.complete(queue, chain.head, 0)?;
            }
        }
        Ok(true)
    }
}

fn would_block(outcome: &io::Result<usize>) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}
