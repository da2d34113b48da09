//! A virtio console with one port (virtio 1.2, section 5.3), joined to a socket on the host.
//!
//! The device buffers nothing. It reads the socket only into a buffer of the guest's, and completes
//! a guest's write only once the socket has taken it all, so each side waits for a slow other.
//! With nothing connected the guest's output is dropped, since Linux spins until a write completes.

pub(super) mod persist;

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use rustix::event::PollFlags;
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{RecvFlags, SendFlags, recv, send};
use virtio_bindings::virtio_ids::VIRTIO_ID_CONSOLE;

use super::{Device, DeviceState, Fault, Identity, Interest, Queues};
use crate::{Error, lock};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const MAX_STEP: usize = 32 << 10;

/// The device's end of the current connection.
#[derive(Clone, Default)]
pub struct Channel(Arc<Mutex<Option<Arc<UnixStream>>>>);

impl Channel {
    /// Ends any earlier connection. The caller then wakes the device.
    pub fn connect(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        self.replace(Some(Arc::new(ours)));
        Ok(theirs)
    }

    fn replace(&self, socket: Option<Arc<UnixStream>>) {
        if let Some(old) = std::mem::replace(&mut *lock(&self.0), socket) {
            // The worker may still be polling it. Failure means that it has ended already.
            let _ = old.shutdown(Shutdown::Both);
        }
    }
}

pub struct Console {
    channel: Channel,
    /// How much of the oldest buffer in the transmit queue the socket has taken.
    sent: u32,
    /// What the last step could not do without blocking.
    blocked: PollFlags,
    buffer: Vec<u8>,
}

impl Console {
    pub fn new(channel: Channel) -> Self {
        Self { channel, sent: 0, blocked: PollFlags::empty(), buffer: vec![0; MAX_STEP] }
    }

    fn receive(&mut self, queues: &mut Queues<'_>, socket: &UnixStream) -> Result<bool, Fault> {
        let Some(mut request) = queues.pop(RECEIVE)? else { return Ok(false) };
        let buffer = &mut self.buffer[..request.writer.available_bytes().min(MAX_STEP)];
        if buffer.is_empty() {
            return Err(Fault::Driver("offered an empty buffer for input"));
        }
        match retry_on_intr(|| recv(socket, &mut *buffer, RecvFlags::DONTWAIT)) {
            Ok((len @ 1.., _)) => {
                request.writer.write_all(&buffer[..len])?;
                queues.complete(RECEIVE, request.head, len)?;
                return Ok(true);
            }
            Err(Errno::AGAIN) => self.blocked |= PollFlags::IN,
            // The other end has finished. Only a new connection brings more.
            _ => {}
        }
        queues.put_back(RECEIVE);
        Ok(false)
    }

    fn transmit(
        &mut self,
        queues: &mut Queues<'_>,
        socket: Option<&UnixStream>,
    ) -> Result<bool, Fault> {
        let Some(mut request) = queues.pop(TRANSMIT)? else { return Ok(false) };
        let mut rest = request.reader.split_at(self.sent as usize)?;
        let left = rest.available_bytes();
        let buffer = &mut self.buffer[..left.min(MAX_STEP)];
        rest.read_exact(buffer)?;
        let flags = SendFlags::DONTWAIT | SendFlags::NOSIGNAL;
        match socket.map(|socket| retry_on_intr(|| send(socket, buffer, flags))) {
            Some(Err(Errno::AGAIN)) => {
                self.blocked |= PollFlags::OUT;
                queues.put_back(TRANSMIT);
                return Ok(false);
            }
            Some(Ok(len)) if len < left => {
                // A chain holds less than 4 GiB.
                self.sent += len as u32;
                queues.put_back(TRANSMIT);
            }
            // Delivered, or nobody is listening.
            _ => {
                self.sent = 0;
                queues.complete(TRANSMIT, request.head, 0)?;
            }
        }
        Ok(true)
    }
}

impl Device for Console {
    fn identity(&self) -> Identity {
        Identity { name: "channel", id: VIRTIO_ID_CONSOLE, features: 0, queues: 2, config: vec![] }
    }

    fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        let socket = lock(&self.channel.0).clone();
        self.blocked = PollFlags::empty();
        let received = match &socket {
            Some(socket) => self.receive(queues, socket)?,
            None => false,
        };
        Ok(self.transmit(queues, socket.as_deref())? || received)
    }

    fn interest(&self) -> Option<Interest> {
        let socket = lock(&self.channel.0).clone().filter(|_| !self.blocked.is_empty())?;
        Some((socket, self.blocked))
    }

    fn reset(&mut self) {
        self.sent = 0;
    }

    fn stop(&mut self) {
        self.channel.replace(None);
    }

    fn save(&self) -> DeviceState {
        persist::save(self)
    }

    fn restore(&mut self, saved: &DeviceState) -> Result<(), Error> {
        persist::restore(self, saved)
    }
}
