//! What a teleport needs of a VM. Methods may block unless they say otherwise, and are called on a
//! blocking thread.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use crate::VmError;

/// Both methods are idempotent.
pub trait Guest: Send + Sync {
    /// Returns once no vCPU runs and no device request is in flight.
    fn pause(&self) -> Result<(), VmError>;

    fn resume(&self) -> Result<(), VmError>;
}

/// How a VM's contents get out and in.
#[derive(Clone)]
pub enum Contents {
    Paged(Arc<dyn Paged>),
    Streamed(Arc<dyn Streamed>),
}

impl Contents {
    pub(crate) fn fingerprints(&self) -> Result<Vec<u64>, VmError> {
        match self {
            Self::Paged(vm) => vm.fingerprints(),
            Self::Streamed(vm) => vm.fingerprints(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    Ram,
    /// The writable disk at this index among the VM's disks.
    Disk(usize),
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ram => f.write_str("RAM"),
            Self::Disk(index) => write!(f, "disk {index}"),
        }
    }
}

/// Whole 4 KiB pages of a [`Region`], in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub offset: u64,
    pub len: u64,
}

/// A VM whose memory and disks can be read, written and watched in place. A target's start as zero.
pub trait Paged: Send + Sync {
    /// RAM and each writable disk, with their sizes in bytes. This one must not block.
    fn regions(&self) -> Vec<(Region, u64)>;

    /// For the target's [`Paged::admit`].
    fn describe(&self) -> Result<Vec<u8>, VmError>;

    /// Refuses a guest that could not be restored here, and names what is missing.
    fn admit(&self, description: &[u8]) -> Result<(), VmError>;

    /// The first [`Paged::take_dirty`] of each region then covers all that may differ from zero.
    fn start_tracking(&self) -> Result<(), VmError>;

    /// Idempotent.
    fn stop_tracking(&self) -> Result<(), VmError>;

    /// What was written since the last call.
    fn take_dirty(&self, region: Region) -> Result<Vec<Extent>, VmError>;

    /// For RAM, this and [`Paged::write`] must not block.
    fn read(&self, region: Region, offset: u64, buffer: &mut [u8]) -> Result<(), VmError>;

    fn write(&self, region: Region, offset: u64, data: &[u8]) -> Result<(), VmError>;

    fn sync_disks(&self) -> Result<(), VmError>;

    /// The state of a paused VM's vCPUs and devices.
    fn save(&self) -> Result<Vec<u8>, VmError>;

    /// The VM stays paused.
    fn restore(&self, state: &[u8]) -> Result<(), VmError>;

    /// A hash of a paused VM's RAM, then one of each writable disk.
    fn fingerprints(&self) -> Result<Vec<u64>, VmError>;
}

/// A VM that copies itself over *lanes*: two-way byte streams, each joined to the target's lane of
/// the same index. Only bytes are carried, not the closing of a lane.
pub trait Streamed: Send + Sync {
    /// For the target's [`Streamed::open_arrival`].
    fn describe(&self) -> Result<Vec<u8>, VmError>;

    /// The VM throttles itself as needed, and pauses once it expects to send the rest within
    /// `max_blackout`.
    fn open_departure(&self, max_blackout: Duration) -> Result<Vec<UnixStream>, VmError>;

    /// Takes the next step, if one is due.
    fn advance_departure(&self) -> Result<Departure, VmError>;

    /// Ends a departure, finished or not, so that the VM can resume. Idempotent.
    fn abort_departure(&self) -> Result<(), VmError>;

    fn open_arrival(&self, description: &[u8]) -> Result<Vec<UnixStream>, VmError>;

    /// Whether the whole guest has arrived. It stays paused.
    fn advance_arrival(&self) -> Result<bool, VmError>;

    fn sync_disks(&self) -> Result<(), VmError>;

    /// As [`Paged::fingerprints`].
    fn fingerprints(&self) -> Result<Vec<u64>, VmError>;
}

/// How far a [`Streamed`] VM has got with leaving.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// Counts the passes over memory.
    pub round: u32,
    pub bytes_left: u64,
    pub throttle_percent: u32,
    pub paused_at: Option<Instant>,
    /// Everything has been written to the lanes.
    pub sent: bool,
}

/// A growing record that moves beside the VM, such as its log.
pub trait Companion: Send + Sync {
    /// The next piece, of at most 1 MiB. Empty when there is none for now.
    fn next_chunk(&self) -> io::Result<Vec<u8>>;

    /// Nothing may be appended once this returns. It is called just before the pause, or just
    /// after when a [`Streamed`] VM pauses itself, so it must not wait on the guest.
    fn freeze(&self);

    /// Follows [`Companion::freeze`] if the guest stays on the source.
    fn thaw(&self);
}

pub trait CompanionSink: Send + Sync {
    /// Receives each [`Companion::next_chunk`] whole and in order.
    fn append(&self, chunk: &[u8]) -> io::Result<()>;
}
