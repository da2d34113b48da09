//! How a machine's contents get out and in, for a teleport or a snapshot. Methods block, briefly and
//! for a bounded time, unless they say otherwise.

use std::fmt;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{DiskImage, Error, Extent, Layers};

pub enum Mobility {
    Paged(Arc<dyn Snapshottable>),
    Streamed(Arc<dyn Streamed>),
}

/// A range of bytes that make up part of a machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Region {
    /// All guest RAM, as one range with its address holes closed up.
    Ram,
    /// The writable disk at this index of [`crate::MachineConfig::disks`].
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

/// A machine whose memory and disks can be read, written and watched in place.
pub trait Paged: Send + Sync {
    /// RAM and each writable disk, with their sizes in bytes. This must not block.
    fn regions(&self) -> Vec<(Region, u64)>;

    /// Those of them that a teleport copies.
    fn travelling_regions(&self) -> Vec<(Region, u64)> {
        self.regions()
    }

    /// What [`Paged::admit`] needs to tell whether this machine's guest would fit.
    fn describe(&self) -> Result<Vec<u8>, Error>;

    /// Refuses a guest that could not be restored into this prepared machine, and says why.
    fn admit(&self, description: &[u8]) -> Result<(), Error>;

    /// Starts recording writes. The first [`Paged::take_dirty`] of each region then covers all
    /// that may differ from zero, so a failed attempt can forget no page.
    fn start_tracking(&self) -> Result<(), Error>;

    /// Idempotent.
    fn stop_tracking(&self) -> Result<(), Error>;

    /// What the guest or a device wrote since the last call, in ascending order.
    fn take_dirty(&self, region: Region) -> Result<Vec<Extent>, Error>;

    /// For RAM, this and [`Paged::write`] must not block.
    fn read(&self, region: Region, offset: u64, buffer: &mut [u8]) -> Result<(), Error>;

    /// Fills a prepared machine. A range outside the region is an error.
    fn write(&self, region: Region, offset: u64, data: &[u8]) -> Result<(), Error>;

    fn sync_disks(&self) -> Result<(), Error>;

    /// The versioned state of a paused machine's vCPUs and devices.
    fn save(&self) -> Result<Vec<u8>, Error>;

    /// Loads what [`Paged::save`] returned into a prepared machine, which stays paused.
    fn restore(&self, state: &[u8]) -> Result<(), Error>;

    /// A hash of a paused machine's RAM, then one of each disk that travels.
    fn fingerprints(&self) -> Result<Vec<u64>, Error>;
}

/// What snapshots need of a [`Paged`] machine, beyond what a teleport does.
pub trait Snapshottable: Paged {
    /// Starts a pass of [`Snapshottable::take_changes`], a second record of writes that has no bearing on
    /// [`Paged::take_dirty`], and that goes on for as long as the machine does.
    ///
    /// Returns whether the pass carries on from `baseline`. If not, it first covers all that may
    /// differ from zero. The machine then has no baseline, so a pass that fails forgets no page.
    fn begin_changes(&self, baseline: Option<&str>) -> Result<bool, Error>;

    /// What the guest or a device wrote since the last call, in ascending order.
    fn take_changes(&self, region: Region) -> Result<Vec<Extent>, Error>;

    /// Ends a pass, and names the contents as of its last [`Snapshottable::take_changes`].
    fn end_changes(&self, baseline: &str);

    /// Names the contents of a prepared machine, and records the changes from here on.
    fn set_baseline(&self, baseline: &str) -> Result<(), Error>;

    /// Fills a prepared machine's RAM, once. Pages are read as they are touched, and the files are
    /// never written. Nobody else may change them while the machine exists.
    fn map_ram(&self, layers: &Layers) -> Result<(), Error>;

    /// As [`Paged::restore`], but no time has passed for the guest, which must be told the date.
    fn restore_as_new(&self, state: &[u8]) -> Result<(), Error>;
}

/// A machine that copies itself, over *lanes*: two-way byte streams that the caller carries, each
/// to the lane at the same index of a prepared machine. Only bytes are carried, not
/// the closing of a lane.
pub trait Streamed: Send + Sync {
    /// What [`Streamed::open_arrival`] needs to tell whether this machine's guest would fit.
    fn describe(&self) -> Result<Vec<u8>, Error>;

    /// Nothing flows until [`Streamed::advance_departure`]. The machine throttles itself as
    /// needed, and pauses once it expects to send the rest within `max_blackout`.
    /// A pause from outside hastens that.
    fn open_departure(&self, max_blackout: Duration) -> Result<Vec<UnixStream>, Error>;

    /// Takes the next step, if one is due. Call it often, while the lanes are being carried.
    fn advance_departure(&self) -> Result<Departure, Error>;

    /// Ends a departure, finished or not. The machine can then resume, or depart again. Idempotent.
    fn abort_departure(&self) -> Result<(), Error>;

    /// Makes a prepared machine listen to its lanes.
    fn open_arrival(&self, description: &[u8]) -> Result<Vec<UnixStream>, Error>;

    /// Whether the whole guest has arrived. It stays paused.
    fn advance_arrival(&self) -> Result<bool, Error>;

    fn memory_bytes(&self) -> u64;

    /// Each writable disk, with its index. They hold still while the machine is paused.
    fn disks(&self) -> Result<Vec<(usize, DiskImage)>, Error>;

    /// Writes a paused machine's memory and devices. It must run again before the next save.
    fn save(&self, sink: &mut dyn Write) -> Result<(), Error>;

    /// Loads what [`Streamed::save`] wrote into a prepared machine, which stays paused.
    fn load(&self, description: &[u8], source: &mut dyn Read) -> Result<(), Error>;

    fn sync_disks(&self) -> Result<(), Error>;

    /// As [`Paged::fingerprints`].
    fn fingerprints(&self) -> Result<Vec<u64>, Error>;
}

/// How far a [`Streamed`] machine has got with leaving.
#[derive(Clone, Copy, Debug)]
pub struct Departure {
    /// Counts the passes over memory. It is 0 during the first pass over the disks.
    pub round: u32,
    pub bytes_left: u64,
    pub throttle_percent: u32,
    pub paused_at: Option<Instant>,
    /// Everything has been written to the lanes.
    pub sent: bool,
}
