//! Shows a machine to the teleport crate, which knows no engine.

use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::Duration;

use ignite_teleport::{
    Companion, CompanionSink, Contents, Departure, Extent, Guest, Paged, Region, Source, Streamed,
    Target, VmError,
};
use ignite_vmm::{self as vmm, Machine, Mobility};

pub fn source(machine: Arc<dyn Machine>, log: Arc<dyn Companion>) -> Source {
    let contents = contents(&*machine);
    Source::new(Arc::new(Adapter(machine)), contents, log)
}

/// The caller keeps `machine` alive, and resumes it if the handover goes through.
pub fn target(machine: Arc<dyn Machine>, log: Arc<dyn CompanionSink>) -> Target {
    Target::new(contents(&*machine), log)
}

fn contents(machine: &dyn Machine) -> Contents {
    match machine.mobility() {
        Mobility::Paged(paged) => Contents::Paged(Arc::new(Adapter(paged))),
        Mobility::Streamed(streamed) => Contents::Streamed(Arc::new(Adapter(streamed))),
    }
}

struct Adapter<T: ?Sized>(Arc<T>);

impl Guest for Adapter<dyn Machine> {
    fn pause(&self) -> Result<(), VmError> {
        Ok(self.0.pause()?)
    }

    fn resume(&self) -> Result<(), VmError> {
        Ok(self.0.resume()?)
    }
}

fn vmm_region(region: Region) -> vmm::Region {
    match region {
        Region::Ram => vmm::Region::Ram,
        Region::Disk(index) => vmm::Region::Disk(index),
    }
}

impl Paged for Adapter<dyn vmm::Paged> {
    fn regions(&self) -> Vec<(Region, u64)> {
        let convert = |(region, size)| match region {
            vmm::Region::Ram => (Region::Ram, size),
            vmm::Region::Disk(index) => (Region::Disk(index), size),
        };
        self.0.regions().into_iter().map(convert).collect()
    }

    fn describe(&self) -> Result<Vec<u8>, VmError> {
        Ok(self.0.describe()?)
    }

    fn admit(&self, description: &[u8]) -> Result<(), VmError> {
        Ok(self.0.admit(description)?)
    }

    fn start_tracking(&self) -> Result<(), VmError> {
        Ok(self.0.start_tracking()?)
    }

    fn stop_tracking(&self) -> Result<(), VmError> {
        Ok(self.0.stop_tracking()?)
    }

    fn take_dirty(&self, region: Region) -> Result<Vec<Extent>, VmError> {
        let dirty = self.0.take_dirty(vmm_region(region))?;
        Ok(dirty.into_iter().map(|vmm::Extent { offset, len }| Extent { offset, len }).collect())
    }

    fn read(&self, region: Region, offset: u64, buffer: &mut [u8]) -> Result<(), VmError> {
        Ok(self.0.read(vmm_region(region), offset, buffer)?)
    }

    fn write(&self, region: Region, offset: u64, data: &[u8]) -> Result<(), VmError> {
        Ok(self.0.write(vmm_region(region), offset, data)?)
    }

    fn sync_disks(&self) -> Result<(), VmError> {
        Ok(self.0.sync_disks()?)
    }

    fn save(&self) -> Result<Vec<u8>, VmError> {
        Ok(self.0.save()?)
    }

    fn restore(&self, state: &[u8]) -> Result<(), VmError> {
        Ok(self.0.restore(state)?)
    }

    fn fingerprints(&self) -> Result<Vec<u64>, VmError> {
        Ok(self.0.fingerprints()?)
    }
}

impl Streamed for Adapter<dyn vmm::Streamed> {
    fn describe(&self) -> Result<Vec<u8>, VmError> {
        Ok(self.0.describe()?)
    }

    fn open_departure(&self, max_blackout: Duration) -> Result<Vec<UnixStream>, VmError> {
        Ok(self.0.open_departure(max_blackout)?)
    }

    fn advance_departure(&self) -> Result<Departure, VmError> {
        let vmm::Departure { round, bytes_left, throttle_percent, paused_at, sent } =
            self.0.advance_departure()?;
        Ok(Departure { round, bytes_left, throttle_percent, paused_at, sent })
    }

    fn abort_departure(&self) -> Result<(), VmError> {
        Ok(self.0.abort_departure()?)
    }

    fn open_arrival(&self, description: &[u8]) -> Result<Vec<UnixStream>, VmError> {
        Ok(self.0.open_arrival(description)?)
    }

    fn advance_arrival(&self) -> Result<bool, VmError> {
        Ok(self.0.advance_arrival()?)
    }

    fn fingerprints(&self) -> Result<Vec<u64>, VmError> {
        Ok(self.0.fingerprints()?)
    }

    fn sync_disks(&self) -> Result<(), VmError> {
        Ok(self.0.sync_disks()?)
    }
}
