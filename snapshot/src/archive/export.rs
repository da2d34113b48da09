//! Writes snapshots to a stream.

use std::io::Write;

use ignite_proto::snapshot::frame::Part;
use ignite_proto::snapshot::{self as proto, DiskPages, End, Frame, Head, LayerPages};
use ignite_vmm::{Disk, DiskImage, Extent, PageSet};

use super::MAX_SNAPSHOTS;
use crate::folder::Folder;
use crate::gc::Usage;
use crate::layer::Layer;
use crate::manifest::Manifest;
use crate::record::{self, Writer};
use crate::{Error, History};

const WRITE: &str = "write the export";

impl History {
    /// Writes one snapshot, whole, apart from the pages of the snapshots in `known`, which the
    /// receiving history must have. An id there that this history lacks is ignored.
    pub fn export(&self, id: &str, known: &[String], sink: impl Write) -> Result<(), Error> {
        let _hold = self.folder.hold()?;
        let manifest = self.folder.manifest(id)?;
        let mut exporter = Exporter::new(&self.folder, known, sink)?;
        exporter.manifest(&manifest, Part::Snapshot)?;
        exporter.end(None)
    }

    /// Writes the head, and every snapshot that is not in `known`.
    ///
    /// With the `disks` of a VM that is not running, it adds the writable ones as they are now, and
    /// the VM's saved state if it is hibernated.
    pub fn export_all(
        &self,
        known: &[String],
        disks: Option<&[Disk]>,
        sink: impl Write,
    ) -> Result<(), Error> {
        let _hold = self.folder.hold()?;
        // Read first, so that the snapshot that it names is among those listed.
        let head = self.folder.head()?;
        let mut exporter = Exporter::new(&self.folder, known, sink)?;
        let is_known = |found: &Result<Manifest, _>| {
            found.as_ref().is_ok_and(|manifest| known.contains(&manifest.record.id))
        };
        for (count, manifest) in (1..).zip(self.folder.manifests()?.filter(|m| !is_known(m))) {
            if count > MAX_SNAPSHOTS {
                return Err(Error::Unfit(format!(
                    "an export holds at most {MAX_SNAPSHOTS} snapshots"
                )));
            }
            exporter.manifest(&manifest?, Part::Snapshot)?;
        }
        if let Some(disks) = disks {
            if let Some(saved) = self.folder.saved_state()? {
                exporter.manifest(&saved, Part::Hibernated)?;
            }
            let mut writable = (0..).zip(disks).filter(|(_, disk)| !disk.read_only);
            writable.try_for_each(|(index, disk)| exporter.disk(index, disk))?;
        }
        exporter.end(Some(head))
    }
}

struct Exporter<'a, W> {
    folder: &'a Folder,
    writer: Writer<W>,
    /// What the receiver had, or has been sent.
    received: Usage,
}

impl<'a, W: Write> Exporter<'a, W> {
    fn new(folder: &'a Folder, known: &[String], sink: W) -> Result<Self, Error> {
        let mut received = Usage::default();
        for manifest in known.iter().filter_map(|id| folder.manifest(id).ok()) {
            received.add(&manifest);
        }
        let writer = Writer::new(record::EXPORT, sink).map_err(Error::io(WRITE))?;
        Ok(Self { folder, writer, received })
    }

    fn put(&mut self, part: Part) -> Result<(), Error> {
        self.writer.put(&Frame { part: Some(part) }).map_err(Error::io(WRITE))
    }

    fn manifest(
        &mut self,
        manifest: &Manifest,
        role: fn(proto::Manifest) -> Part,
    ) -> Result<(), Error> {
        self.put(role(manifest.record.clone()))?;
        let mut needed = Usage::default();
        needed.add(manifest);
        for (name, (size, mut pages)) in needed.0 {
            pages.subtract(self.received.0.get(&name).map_or(&PageSet::default(), |had| &had.1));
            let layer = Layer::open(&self.folder.layers, &name, size)?;
            layer.visit(pages.into_extents(), |offset, data| {
                let (layer, data) = (name.clone(), data.to_vec().into());
                self.put(Part::LayerPages(LayerPages { layer, offset, data }))
            })?;
        }
        self.received.add(manifest);
        Ok(())
    }

    fn disk(&mut self, index: u32, disk: &Disk) -> Result<(), Error> {
        let failed = || Error::io(format!("read the disk {}", disk.path.display()));
        let image = DiskImage::open(&disk.path, true).map_err(failed())?;
        self.put(Part::Disk(proto::Disk { index, size_bytes: image.size() }))?;
        for Extent { offset, len } in
            image.data().map_err(failed())?.into_iter().flat_map(Extent::pieces)
        {
            let mut data = vec![0; len as usize];
            image.read(offset, &mut data).map_err(failed())?;
            self.put(Part::DiskPages(DiskPages { offset, data: data.into() }))?;
        }
        Ok(())
    }

    fn end(mut self, head: Option<Head>) -> Result<(), Error> {
        self.put(Part::End(End { head }))?;
        self.writer.flush().map_err(Error::io(WRITE))
    }
}
