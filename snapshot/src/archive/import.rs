//! Reads a stream into a history. Nothing changes until all of it has been staged and checked.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use ignite_proto::snapshot::frame::Part;
use ignite_proto::snapshot::{self as proto, Frame, Head, LayerPages};
use ignite_vmm::{Disk, NewDisk, PAGE, PageMap, PageSet};

use super::MAX_SNAPSHOTS;
use crate::folder::{Folder, ids_in, read_manifest, sync};
use crate::layer::Layer;
use crate::manifest::{Manifest, is_lineage};
use crate::record::{self, Reader};
use crate::{Error, History};

const WHAT: &str = "the export";
const HIBERNATED: &str = "hibernated";

/// What a stream held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Imported {
    pub snapshots: Vec<String>,
    pub is_hibernated: bool,
    /// The indexes of the disks that it replaced.
    pub disks: Vec<usize>,
}

fn damaged(cause: &str) -> Error {
    Error::damaged(WHAT, cause)
}

impl History {
    /// Adds what [`History::export`] or [`History::export_all`] wrote. A stream that is refused
    /// changes nothing, and one that is imported twice does no harm.
    ///
    /// If it carries a VM's own disks, they replace the writable ones among `disks`, as raw images.
    pub fn import(&self, source: impl Read, disks: &[Disk]) -> Result<Imported, Error> {
        self.try_import(source, disks).inspect_err(|_| self.sweep())
    }

    fn try_import(&self, source: impl Read, disks: &[Disk]) -> Result<Imported, Error> {
        let mut reader = Reader::new(record::EXPORT, source, WHAT)?;
        let _hold = self.folder.hold()?;
        let stage = self.folder.stage()?;
        let mut importer = Importer::new(&self.folder, stage.path(), disks)?;
        loop {
            match reader
                .next::<Frame>()?
                .part
                .ok_or_else(|| damaged("a part is of no known kind"))?
            {
                Part::Snapshot(record) => importer.snapshot(record)?,
                Part::Hibernated(record) => importer.hibernated(record)?,
                Part::LayerPages(pages) => importer.layer_pages(&pages)?,
                Part::Disk(disk) => importer.disk(&disk)?,
                Part::DiskPages(pages) => importer.disk_pages(pages.offset, &pages.data)?,
                Part::End(end) => return importer.commit(end.head),
            }
        }
    }
}

struct Importer<'a> {
    folder: &'a Folder,
    layers: &'a Path,
    manifests: PathBuf,
    targets: &'a [Disk],
    imported: Imported,
    latest: Option<Manifest>,
    /// The size of the region of each staged layer.
    sizes: BTreeMap<String, u64>,
    /// With their sizes, in the order of `imported.disks`.
    disks: Vec<(NewDisk, u64)>,
}

fn check_pages(offset: u64, data: &[u8], size: u64) -> Result<(), Error> {
    let len = data.len() as u64;
    let is_inside = offset.checked_add(len).is_some_and(|end| end <= size);
    let is_sound = is_inside && len > 0 && offset.is_multiple_of(PAGE) && len.is_multiple_of(PAGE);
    if is_sound { Ok(()) } else { Err(damaged("it has pages that are out of place")) }
}

impl<'a> Importer<'a> {
    fn new(folder: &'a Folder, stage: &'a Path, targets: &'a [Disk]) -> Result<Self, Error> {
        let manifests = stage.join("manifests");
        fs::create_dir(&manifests).map_err(Error::io("make room for the import"))?;
        let (imported, sizes, disks) = Default::default();
        Ok(Self { folder, layers: stage, manifests, targets, imported, latest: None, sizes, disks })
    }

    fn snapshot(&mut self, record: proto::Manifest) -> Result<(), Error> {
        let manifest = Manifest::check(record, WHAT)?;
        let (id, ids) = (manifest.record.id.clone(), &mut self.imported.snapshots);
        if ids.len() == MAX_SNAPSHOTS || ids.contains(&id) {
            return Err(damaged("it repeats a snapshot, or has too many"));
        }
        ids.push(id.clone());
        self.stage_manifest(&id, manifest)
    }

    fn hibernated(&mut self, record: proto::Manifest) -> Result<(), Error> {
        if std::mem::replace(&mut self.imported.is_hibernated, true) {
            return Err(damaged("it has two saved states"));
        }
        self.stage_manifest(HIBERNATED, Manifest::check(record, WHAT)?)
    }

    fn stage_manifest(&mut self, name: &str, manifest: Manifest) -> Result<(), Error> {
        self.folder.put_manifest(&self.manifests.join(name), self.latest.insert(manifest))
    }

    fn layer_pages(&mut self, pages: &LayerPages) -> Result<(), Error> {
        let mut regions = self.latest.iter().flat_map(Manifest::regions);
        let region = regions.find(|region| region.layers.contains(&pages.layer));
        let size = region.ok_or_else(|| damaged("it has pages of no snapshot"))?.map.size();
        check_pages(pages.offset, &pages.data, size)?;
        self.sizes.insert(pages.layer.clone(), size);
        Layer::extend(self.layers, &pages.layer, size)?.add(pages.offset, &pages.data)
    }

    fn disk(&mut self, &proto::Disk { index, size_bytes }: &proto::Disk) -> Result<(), Error> {
        let index = index as usize;
        let is_possible = PageMap::decode(&PageMap::empty(size_bytes).encode(), 0).is_some();
        if !is_possible || self.imported.disks.last().is_some_and(|&last| last >= index) {
            return Err(damaged("its disks are not possible"));
        }
        let target = self.targets.get(index).filter(|target| !target.read_only);
        let target = target.ok_or_else(|| {
            Error::Unfit(format!("the export carries a VM's disk {index}, which has no place here"))
        })?;
        let disk = NewDisk::raw(&target.path, size_bytes).map_err(Error::io("write a disk"))?;
        self.imported.disks.push(index);
        self.disks.push((disk, size_bytes));
        Ok(())
    }

    fn disk_pages(&self, offset: u64, data: &[u8]) -> Result<(), Error> {
        let (disk, size) = self.disks.last().ok_or_else(|| damaged("it has pages of no disk"))?;
        check_pages(offset, data, *size)?;
        disk.fill(offset, data).map_err(Error::io("write a disk"))
    }

    fn commit(self, head: Option<Head>) -> Result<Imported, Error> {
        let (folder, imported) = (self.folder, &self.imported);
        if head.as_ref().is_some_and(|head| !is_lineage(&head.lineage)) {
            return Err(damaged("an id is malformed"));
        }
        let has_vm = imported.is_hibernated || !imported.disks.is_empty();
        let writable = (0..self.targets.len()).filter(|&index| !self.targets[index].read_only);
        if has_vm && !writable.eq(imported.disks.iter().copied()) {
            return Err(Error::Unfit("the export lacks one of the VM's disks".into()));
        }
        let _layers = folder.own_layers()?;
        self.merge_layers()?;
        let saved = imported.is_hibernated.then_some(HIBERNATED);
        for name in imported.snapshots.iter().map(String::as_str).chain(saved) {
            let manifest = read_manifest(&self.manifests.join(name), WHAT)?;
            manifest.iter().try_for_each(|manifest| self.check_complete(manifest))?;
        }

        folder.adopt_layers(self.layers)?;
        let new = ids_in(&self.manifests)?.into_iter().filter(|id| !folder.has(id));
        new.map(|id| (self.manifests.join(&id), folder.snapshots.join(&id)))
            .try_for_each(|(from, to)| fs::rename(from, to))
            .and_then(|()| sync(&folder.snapshots))
            .map_err(Error::io("record the snapshots"))?;
        head.map_or(Ok(()), |head| folder.set_head(&head))?;
        if has_vm {
            // Saved state is there only while the disks are the ones that it was saved with.
            folder.remove(&folder.hibernated)?;
            let installed = self.disks.into_iter().try_for_each(|(disk, _)| disk.install());
            installed.map_err(Error::io("replace a disk"))?;
            if let Some(saved) = read_manifest(&self.manifests.join(HIBERNATED), WHAT)? {
                folder.put_manifest(&folder.hibernated, &saved)?;
            }
        }
        Ok(self.imported)
    }

    /// Where the history has other pages of a staged layer, the two become one file.
    fn merge_layers(&self) -> Result<(), Error> {
        for (name, &size) in self.sizes.iter().filter(|(n, _)| self.folder.layers.join(n).exists())
        {
            let ours = Layer::open(&self.folder.layers, name, size)?;
            let staged = Layer::extend(self.layers, name, size)?;
            let (had, mut new) = (ours.pages()?, staged.pages()?);
            new.subtract(&had);
            if new.is_empty() {
                fs::remove_file(self.layers.join(name)).map_err(Error::io("remove a layer"))?;
            } else {
                ours.visit(had.into_extents(), |offset, data| staged.overwrite(offset, data))?;
            }
        }
        Ok(())
    }

    fn check_complete(&self, manifest: &Manifest) -> Result<(), Error> {
        let lacking = || damaged("it lacks pages that this history does not have either");
        for region in manifest.regions() {
            let held = region.layers.iter().map(|name| {
                let home =
                    [self.layers, &self.folder.layers].into_iter().find(|f| f.join(name).exists());
                Layer::open(home.ok_or_else(lacking)?, name, region.map.size())?.pages()
            });
            let held = held.collect::<Result<Vec<PageSet>, _>>()?;
            for run in region.map.runs() {
                let (pages, extent) = (&held[run.file], run.extent);
                if !pages.contains(extent.offset)
                    || pages.stretch(extent.offset, extent.len).1 < extent.len
                {
                    return Err(lacking());
                }
            }
        }
        Ok(())
    }
}
