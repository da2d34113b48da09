//! A virtio network card with one pair of queues (virtio 1.2, section 5.1), joined to a TAP.
//!
//! The device holds no frame. It reads the TAP only into the guest's buffers, so while the guest is
//! paused or has no room, frames wait in the TAP. Checksums and segmentation are left to whichever
//! kernel finally needs them.

pub(super) mod persist;
mod receive;
mod tap;

use std::io::{self, ErrorKind};
use std::sync::Arc;

use libc::{TUN_F_CSUM, TUN_F_TSO_ECN, TUN_F_TSO4, TUN_F_TSO6};
use rustix::event::PollFlags;
use virtio_bindings::virtio_ids::VIRTIO_ID_NET;
use virtio_bindings::virtio_net::*;
use virtio_queue::QueueT;

use self::receive::Room;
pub use self::tap::Link;
use self::tap::Tap;
use super::chain::{self, Piece, Vectors};
use super::{Device, DeviceState, Fault, Identity, Interest, Queues};
use crate::{Error, Nic};

const RECEIVE: usize = 0;
const TRANSMIT: usize = 1;
const HEADER_LEN: usize = 12;
/// The largest IPv6 packet, behind a tagged Ethernet header and ours.
const MAX_FRAME: usize = HEADER_LEN + 18 + 40 + 65_535;
/// In each direction. They share one interrupt, and a pause waits for them.
const FRAMES_PER_STEP: usize = 16;
const FEATURES: u64 = (1 << VIRTIO_NET_F_MAC)
    | (1 << VIRTIO_NET_F_MRG_RXBUF)
    | (1 << VIRTIO_NET_F_CSUM)
    | (1 << VIRTIO_NET_F_HOST_TSO4)
    | (1 << VIRTIO_NET_F_HOST_TSO6)
    | (1 << VIRTIO_NET_F_HOST_ECN)
    | (1 << VIRTIO_NET_F_GUEST_CSUM)
    | (1 << VIRTIO_NET_F_GUEST_TSO4)
    | (1 << VIRTIO_NET_F_GUEST_TSO6)
    | (1 << VIRTIO_NET_F_GUEST_ECN);

pub struct Net {
    link: Arc<dyn Link>,
    mac: [u8; 6],
    /// The driver's features that the link's offloads were last set for.
    agreed: u64,
    room: Room,
    /// The pieces of the frame being sent.
    outgoing: Vec<Piece>,
    /// What the last step could not do without blocking.
    blocked: PollFlags,
}

/// What came of trying to move one frame.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Moved,
    NeedsGuest,
    NeedsLink,
}

impl Net {
    pub fn open(nic: Nic) -> Result<Self, Error> {
        let tap = Tap::new(nic.tap).map_err(Error::host("set up the VM's TAP device"))?;
        Ok(Self::new(Arc::new(tap), nic.mac))
    }

    /// The link starts with no offloads.
    pub(super) fn new(link: Arc<dyn Link>, mac: [u8; 6]) -> Self {
        let (room, blocked) = (Room::default(), PollFlags::empty());
        Self { link, mac, agreed: 0, room, outgoing: Vec::new(), blocked }
    }

    fn agree(&mut self, features: u64) -> io::Result<()> {
        if offloads(features) != offloads(self.agreed) {
            self.link.set_offloads(offloads(features))?;
        }
        self.agreed = features & FEATURES;
        Ok(())
    }

    /// Moves at most one frame. The host's kernel checks its header.
    fn transmit(&mut self, queues: &mut Queues<'_>) -> Result<Progress, Fault> {
        let (queue, memory) = (&mut queues.queues[TRANSMIT], queues.memory);
        if !queue.ready() {
            return Ok(Progress::NeedsGuest);
        }
        self.outgoing.clear();
        let Some(chain) = chain::pop(queue, memory, false, &mut self.outgoing)? else {
            return Ok(Progress::NeedsGuest);
        };
        if (HEADER_LEN..=MAX_FRAME).contains(&chain.len) {
            let mut vectors = Vectors::with_capacity(chain.pieces);
            for piece in &self.outgoing {
                vectors.push_guest(piece.slice(memory)?);
            }
            // Any other failure loses the frame, as a wire would: it is malformed, or the link is
            // down.
            let sent = vectors.write_to(self.link.as_fd());
            if sent.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                queues.put_back(TRANSMIT);
                return Ok(Progress::NeedsLink);
            }
        }
        queues.complete(TRANSMIT, chain.head, 0)?;
        Ok(Progress::Moved)
    }
}

impl Device for Net {
    fn identity(&self) -> Identity {
        let config = self.mac.into();
        Identity { name: "network", id: VIRTIO_ID_NET, features: FEATURES, queues: 2, config }
    }

    fn step(&mut self, queues: &mut Queues<'_>) -> Result<bool, Fault> {
        self.agree(queues.features)?;
        // Sending comes first, since the host often has its answer ready by the time it returns.
        let sent = repeat(|| self.transmit(queues))?;
        let received = repeat(|| self.room.receive(queues, self.link.as_fd()))?;
        self.blocked.set(PollFlags::OUT, sent == Progress::NeedsLink);
        self.blocked.set(PollFlags::IN, received == Progress::NeedsLink);
        Ok(sent == Progress::Moved || received == Progress::Moved)
    }

    fn interests(&self) -> Vec<Interest> {
        Vec::from_iter(
            (!self.blocked.is_empty()).then(|| (Arc::clone(&self.link) as _, self.blocked)),
        )
    }

    fn reset(&mut self) {
        self.room = Room::default();
    }

    fn save(&self) -> DeviceState {
        persist::save(self)
    }

    fn restore(&mut self, saved: &DeviceState) -> Result<(), Error> {
        persist::restore(self, saved)
    }
}

/// Moves one step's frames in one direction, and returns what came of the last try.
fn repeat(mut move_one: impl FnMut() -> Result<Progress, Fault>) -> Result<Progress, Fault> {
    for _ in 0..FRAMES_PER_STEP {
        match move_one()? {
            Progress::Moved => {}
            stuck => return Ok(stuck),
        }
    }
    Ok(Progress::Moved)
}

fn has(features: u64, feature: u32) -> bool {
    features & (1 << feature) != 0
}

/// What the host may leave to a driver with these features. A TAP refuses an offload without those
/// that it builds on.
fn offloads(features: u64) -> u32 {
    let when = |feature, offload| if has(features, feature) { offload } else { 0 };
    let mut segments =
        when(VIRTIO_NET_F_GUEST_TSO4, TUN_F_TSO4) | when(VIRTIO_NET_F_GUEST_TSO6, TUN_F_TSO6);
    if segments != 0 {
        segments |= when(VIRTIO_NET_F_GUEST_ECN, TUN_F_TSO_ECN);
    }
    when(VIRTIO_NET_F_GUEST_CSUM, TUN_F_CSUM | segments)
}
