//! A machine's RAM, disks and state, as a teleport or a snapshot sees them.

use std::io;
use std::sync::MutexGuard;

use super::dirty::{Reader, Since};
use super::machine::{Core, Stage};
use super::parts::Parts;
use super::persist::Clocks;
use super::virtio::DiskFile;
use super::{persist, profile, state};
use crate::{Error, Extent, Layers, Paged, Region, Snapshottable, lock};

impl Paged for Core {
    fn regions(&self) -> Vec<(Region, u64)> {
        let regions = self.with_parts(|parts| {
            let disks = writable_disks(parts).map(|(index, disk)| (Region::Disk(index), disk.size));
            Ok([(Region::Ram, parts.vm.ram.size)].into_iter().chain(disks).collect())
        });
        regions.unwrap_or_default()
    }

    fn travelling_regions(&self) -> Vec<(Region, u64)> {
        let shared = self.with_parts(|parts| Ok(parts.shared_disks.clone())).unwrap_or_default();
        let mut regions = self.regions();
        regions.retain(|(region, _)| !shared.iter().any(|index| *region == Region::Disk(*index)));
        regions
    }

    fn describe(&self) -> Result<Vec<u8>, Error> {
        self.with_parts(|parts| Ok(profile::describe(parts)))
    }

    fn admit(&self, description: &[u8]) -> Result<(), Error> {
        if *lock(&self.stage) != Stage::Empty {
            return Err(Error::Config("a VM that has a guest cannot take another".into()));
        }
        self.with_parts(|parts| profile::admit(parts, description))
    }

    fn start_tracking(&self) -> Result<(), Error> {
        // So that less is left for the pause.
        self.sync_shared_disks()?;
        self.track(Reader::Teleport, Since::Ever)
    }

    fn stop_tracking(&self) -> Result<(), Error> {
        self.with_parts(|parts| {
            writable_disks(parts).for_each(|(_, disk)| disk.stop_tracking(Reader::Teleport));
            parts.vm.stop_tracking(Reader::Teleport)
        })
    }

    fn take_dirty(&self, region: Region) -> Result<Vec<Extent>, Error> {
        self.take(Reader::Teleport, region)
    }

    fn read(&self, region: Region, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.with_parts(|parts| {
            match find_range(parts, region, offset, buffer.len())? {
                None => parts.vm.ram.read(offset, buffer).map_err(io::Error::other),
                Some(disk) => disk.read(offset, buffer),
            }
            .map_err(|error| Error::host(format!("read the VM's {}", describe(region)))(error))
        })
    }

    fn write(&self, region: Region, offset: u64, data: &[u8]) -> Result<(), Error> {
        if *lock(&self.stage) == Stage::Started {
            return Err(Error::Config("a VM that has run cannot be filled".into()));
        }
        self.with_parts(|parts| {
            match find_range(parts, region, offset, data.len())? {
                None => parts.vm.ram.write(offset, data).map_err(io::Error::other),
                Some(disk) => disk.write(offset, data),
            }
            .map_err(|error| Error::host(format!("write the VM's {}", describe(region)))(error))
        })
    }

    fn sync_disks(&self) -> Result<(), Error> {
        // Outside the lock, so that a slow disk does not hold up `destroy`.
        let disks = self.with_parts(|parts| Ok(parts.disks.clone()))?;
        disks.iter().try_for_each(|disk| disk.sync()).map_err(Error::host("sync the VM's disks"))
    }

    fn save(&self) -> Result<Vec<u8>, Error> {
        self.sync_shared_disks()?;
        let stage = lock(&self.stage);
        self.gate.check_alive()?;
        if *stage == Stage::Empty || self.gate.is_open() {
            return Err(Error::Config("only a paused guest can be saved".into()));
        }
        self.with_parts(persist::save)
    }

    fn restore(&self, state: &[u8]) -> Result<(), Error> {
        self.load(state, Clocks::CatchUp)
    }

    fn fingerprints(&self) -> Result<Vec<u64>, Error> {
        self.with_parts(|parts| {
            let ram = parts.vm.ram.fingerprint().map_err(io::Error::other);
            let disks =
                writable_disks(parts).filter(|(index, _)| !parts.shared_disks.contains(index));
            let disks = disks.map(|(_, disk)| disk.fingerprint());
            let all = [ram].into_iter().chain(disks).collect::<io::Result<_>>();
            all.map_err(Error::host("hash the VM's memory and disks"))
        })
    }
}

impl Snapshottable for Core {
    fn begin_changes(&self, baseline: Option<&str>) -> Result<bool, Error> {
        let known = lock(&self.baseline).take();
        if known.is_some() && known.as_deref() == baseline {
            return Ok(true);
        }
        self.track(Reader::Snapshot, Since::Ever).map(|()| false)
    }

    fn take_changes(&self, region: Region) -> Result<Vec<Extent>, Error> {
        self.take(Reader::Snapshot, region)
    }

    fn end_changes(&self, baseline: &str) {
        *lock(&self.baseline) = Some(baseline.to_owned());
    }

    fn set_baseline(&self, baseline: &str) -> Result<(), Error> {
        let _stage = self.while_empty()?;
        self.track(Reader::Snapshot, Since::Now).map(|()| self.end_changes(baseline))
    }

    fn restore_as_new(&self, state: &[u8]) -> Result<(), Error> {
        self.load(state, Clocks::StoodStill)
    }

    fn map_ram(&self, layers: &Layers) -> Result<(), Error> {
        let _stage = self.while_empty()?;
        self.with_parts(|parts| {
            let ram = &parts.vm.ram;
            state::check_same("bytes of memory", layers.map().size(), ram.size)?;
            if ram.backing.get().is_some() {
                return Err(Error::Config("the VM's memory is already mapped".into()));
            }
            let backing = ram.fill(layers).map_err(Error::host("map the VM's memory"))?;
            ram.backing.get_or_init(|| backing);
            Ok(())
        })
    }
}

impl Core {
    fn load(&self, state: &[u8], clocks: Clocks) -> Result<(), Error> {
        for disk in self.with_parts(|parts| Ok(parts.shared_disks()))? {
            disk.drop_cache().map_err(Error::host("refresh a shared disk"))?;
        }
        let mut stage = self.while_empty()?;
        self.with_parts(|parts| persist::restore(parts, state, clocks))?;
        *stage = Stage::Loaded;
        Ok(())
    }

    fn sync_shared_disks(&self) -> Result<(), Error> {
        let disks = self.with_parts(|parts| Ok(parts.shared_disks()))?;
        disks.iter().try_for_each(|disk| disk.sync()).map_err(Error::host("sync a shared disk"))
    }

    fn track(&self, reader: Reader, since: Since) -> Result<(), Error> {
        self.with_parts(|parts| {
            parts.vm.start_tracking(reader, since)?;
            writable_disks(parts).for_each(|(_, disk)| disk.start_tracking(reader, since));
            Ok(())
        })
    }

    fn take(&self, reader: Reader, region: Region) -> Result<Vec<Extent>, Error> {
        let dirty = self.with_parts(|parts| match find_disk(parts, region)? {
            None => parts.vm.take_dirty(reader),
            Some(disk) => disk.take_dirty(reader).map_err(Error::host("find the data on a disk")),
        })?;
        dirty.ok_or_else(|| Error::Config("the VM's writes are not being tracked".into()))
    }

    /// Keeps the machine from getting a guest until the guard is dropped.
    fn while_empty(&self) -> Result<MutexGuard<'_, Stage>, Error> {
        let stage = Some(lock(&self.stage)).filter(|stage| **stage == Stage::Empty);
        stage.ok_or_else(|| Error::Config("this VM already has a guest".into()))
    }
}

fn describe(region: Region) -> String {
    match region {
        Region::Ram => "memory".to_owned(),
        Region::Disk(index) => format!("disk {index}"),
    }
}

fn writable_disks(parts: &Parts) -> impl Iterator<Item = (usize, &DiskFile)> {
    parts.disks.iter().map(|disk| &**disk).enumerate().filter(|(_, disk)| !disk.read_only)
}

/// `None` stands for RAM.
fn find_disk(parts: &Parts, region: Region) -> Result<Option<&DiskFile>, Error> {
    let Region::Disk(wanted) = region else { return Ok(None) };
    match writable_disks(parts).find(|&(index, _)| index == wanted) {
        Some((_, disk)) => Ok(Some(disk)),
        None => Err(Error::Config(format!("the VM has no writable disk {wanted}"))),
    }
}

/// Like [`find_disk`], and checks that the region holds these bytes.
fn find_range(
    parts: &Parts,
    region: Region,
    offset: u64,
    len: usize,
) -> Result<Option<&DiskFile>, Error> {
    let disk = find_disk(parts, region)?;
    let size = disk.map_or(parts.vm.ram.size, |disk| disk.size);
    if offset.checked_add(len as u64).is_none_or(|end| end > size) {
        let region = describe(region);
        return Err(Error::Config(format!(
            "{len} bytes at {offset} are outside the VM's {region}"
        )));
    }
    Ok(disk)
}
