//! Moving a QEMU machine: one lane for its migration stream, then one for each writable disk.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::departure::Outgoing;
use super::launch::WritableDisk;
use super::monitor::Qemu;
use super::{arrival, memory, saving};
use crate::{Departure, DiskImage, Error, MachineConfig, Streamed, fingerprint, lock};

/// Changes with the emulated hardware, and with the use of the lanes.
const VERSION: u32 = 1;
/// Two measurements of one TSC can differ by this much, in parts per million.
const SAME_RATE_PPM: u64 = 100;

/// What two machines must share for a guest to move between them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Description {
    version: u32,
    vcpus: u32,
    memory_mib: u64,
    disks: usize,
    writable_disks: Vec<(String, u64)>,
    mac: Option<[u8; 6]>,
    /// The host's, which is what an emulated guest reads.
    tsc_khz: u64,
    /// The guest has been on a host of another rate.
    #[serde(default)]
    has_changed_rate: bool,
    #[serde(default)]
    ports: usize,
}

impl Description {
    pub fn new(config: &MachineConfig, writable_disks: &[WritableDisk], tsc_khz: u64) -> Self {
        Self {
            version: VERSION,
            vcpus: config.vcpus,
            memory_mib: config.ram_mib(),
            disks: config.disks.len(),
            writable_disks: writable_disks.iter().map(|d| (d.node.clone(), d.size)).collect(),
            mac: config.nic.as_ref().map(|nic| nic.mac),
            tsc_khz,
            ports: config.ports,
            has_changed_rate: false,
        }
    }

    /// Says whether the guest's clocks will need correcting here.
    fn admit(&self, encoded: &[u8]) -> Result<bool, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let damaged = |error| format!("its description is damaged: {error}");
        let Versioned { version } = serde_json::from_slice(encoded).map_err(damaged)?;
        if version != VERSION {
            return Err(format!(
                "it is of version {version} and this node knows version {VERSION}; \
                 run the same release on both nodes"
            ));
        }
        let theirs: Self = serde_json::from_slice(encoded).map_err(damaged)?;
        if (theirs.vcpus, theirs.memory_mib) != (self.vcpus, self.memory_mib) {
            return Err(format!(
                "it has {} vCPUs and {} MiB, but {} vCPUs and {} MiB were prepared",
                theirs.vcpus, theirs.memory_mib, self.vcpus, self.memory_mib
            ));
        }
        if (theirs.disks, &theirs.writable_disks) != (self.disks, &self.writable_disks) {
            return Err("its disks differ in number or size from those prepared".into());
        }
        if theirs.ports != self.ports {
            return Err("it has other mounts served to it than were prepared".into());
        }
        if theirs.mac != self.mac {
            return Err("its network card differs from the one prepared".into());
        }
        let gap_ppm =
            theirs.tsc_khz.abs_diff(self.tsc_khz).saturating_mul(1_000_000) / self.tsc_khz;
        Ok(theirs.has_changed_rate || gap_ppm > SAME_RATE_PPM)
    }
}

pub(super) struct QemuStreams {
    qemu: Arc<Qemu>,
    description: Description,
    pub granted_mib: AtomicU64,
    has_changed_rate: AtomicBool,
    outgoing: Mutex<Option<Outgoing>>,
}

impl QemuStreams {
    pub fn new(qemu: Arc<Qemu>, description: Description, granted_mib: u64) -> Self {
        Self {
            qemu,
            description,
            granted_mib: granted_mib.into(),
            has_changed_rate: AtomicBool::default(),
            outgoing: Mutex::default(),
        }
    }

    pub fn mac(&self) -> Option<[u8; 6]> {
        self.description.mac
    }

    pub fn changed_tsc_khz(&self) -> Option<u64> {
        self.has_changed_rate.load(Ordering::Relaxed).then_some(self.description.tsc_khz)
    }

    fn admit(&self, description: &[u8]) -> Result<(), Error> {
        let has_changed_rate = self.description.admit(description).map_err(Error::Restore)?;
        self.has_changed_rate.store(has_changed_rate, Ordering::Relaxed);
        Ok(())
    }

    /// Lets go of a destroyed machine's lanes.
    pub fn close(&self) {
        *lock(&self.outgoing) = None;
    }
}

impl Streamed for QemuStreams {
    fn describe(&self) -> Result<Vec<u8>, Error> {
        let has_changed_rate = self.changed_tsc_khz().is_some();
        let description = Description { has_changed_rate, ..self.description.clone() };
        serde_json::to_vec(&description).map_err(Error::host("describe the VM"))
    }

    fn open_departure(&self, max_blackout: Duration) -> Result<Vec<UnixStream>, Error> {
        let mut outgoing = lock(&self.outgoing);
        if outgoing.is_some() {
            return Err(Error::Config("the VM is already being moved".into()));
        }
        let (opened, lanes) = Outgoing::open(&self.qemu, max_blackout)?;
        *outgoing = Some(opened);
        Ok(lanes)
    }

    fn advance_departure(&self) -> Result<Departure, Error> {
        match &mut *lock(&self.outgoing) {
            Some(outgoing) => outgoing.advance(&self.qemu),
            None => Err(Error::Config("the VM is not being moved".into())),
        }
    }

    fn abort_departure(&self) -> Result<(), Error> {
        let mut outgoing = lock(&self.outgoing);
        if let Some(outgoing) = &mut *outgoing {
            outgoing.abort(&self.qemu)?;
        }
        *outgoing = None;
        Ok(())
    }

    fn open_arrival(&self, description: &[u8]) -> Result<Vec<UnixStream>, Error> {
        self.admit(description)?;
        arrival::open(&self.qemu)
    }

    fn advance_arrival(&self) -> Result<bool, Error> {
        arrival::advance(&self.qemu)
    }

    fn memory_bytes(&self) -> u64 {
        self.description.memory_mib << 20
    }

    fn disks(&self) -> Result<Vec<(usize, DiskImage)>, Error> {
        let files = self.qemu.writable_files()?;
        let disks = self.qemu.writable_disks.iter().zip(&*files).map(|(disk, file)| {
            let image = file.try_clone().and_then(DiskImage::raw);
            Ok((disk.index, image.map_err(Error::host("open the VM's disk"))?))
        });
        disks.collect()
    }

    fn save(&self, sink: &mut dyn Write) -> Result<(), Error> {
        if lock(&self.outgoing).is_some() {
            return Err(Error::Config("the VM is being moved".into()));
        }
        saving::save(&self.qemu, sink)
    }

    fn load(&self, description: &[u8], source: &mut dyn Read) -> Result<(), Error> {
        self.admit(description)?;
        saving::load(&self.qemu, source)
    }

    fn sync_disks(&self) -> Result<(), Error> {
        self.qemu.sync_disks()
    }

    fn fingerprints(&self) -> Result<Vec<u64>, Error> {
        let ram = memory::fingerprint(&self.qemu, self.granted_mib.load(Ordering::SeqCst) << 20);
        let files = self.qemu.writable_files()?;
        let hash = |file| fingerprint::of_file(file).map_err(Error::host("hash the VM's disk"));
        let travelling = files.iter().zip(&self.qemu.writable_disks).filter(|it| !it.1.is_shared);
        [ram].into_iter().chain(travelling.map(|it| it.0).map(hash)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_machine_that_differs_is_refused_with_the_difference() {
        let ours = Description {
            version: VERSION,
            vcpus: 1,
            memory_mib: 128,
            disks: 2,
            writable_disks: vec![("disk1".into(), 4096)],
            mac: None,
            tsc_khz: 3_000_000,
            ports: 0,
            has_changed_rate: false,
        };
        let admit = |change: fn(&mut Description)| {
            let mut theirs = ours.clone();
            change(&mut theirs);
            ours.admit(&serde_json::to_vec(&theirs).unwrap())
        };
        assert_eq!(admit(|theirs| theirs.tsc_khz += 50), Ok(false));
        assert_eq!(admit(|theirs| theirs.tsc_khz = 2_500_000), Ok(true));
        assert_eq!(admit(|theirs| theirs.has_changed_rate = true), Ok(true));
        assert!(admit(|theirs| theirs.version += 1).unwrap_err().contains("version 2"));
        assert!(admit(|theirs| theirs.memory_mib = 64).unwrap_err().contains("64 MiB"));
        assert!(admit(|theirs| theirs.writable_disks[0].1 = 0).unwrap_err().contains("disks"));
        assert!(ours.admit(b"{").unwrap_err().contains("damaged"));
    }
}
