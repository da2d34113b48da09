//! Builds one region of a new snapshot: a new layer, over those of its parent.
//!
//! A page that a map has is in the maps of all its descendants, even once it is zero again. So every
//! layer is zero wherever a map that uses it has a gap, which [`Layers`] relies on.

use std::path::Path;

use ignite_vmm::{Extent, Layers, PAGE, PageMap, PageSet};

use crate::Error;
use crate::folder::Folder;
use crate::gc::bytes_in;
use crate::layer::{Layer, room};
use crate::manifest::{MAX_LAYERS, Region, new_id};

/// The most of a region's last pages that are kept in memory until its guest runs again.
const MAX_DEFERRED_BYTES: usize = 16 << 20;

pub struct Increment {
    parent: Region,
    parent_pages: Layers,
    layer: Layer,
    held: PageSet,
    buffer: Vec<u8>,
    deferred: Vec<(u64, Vec<u8>)>,
    deferred_bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum PageAction {
    Unchanged,
    Add,
    Overwrite,
}

impl Increment {
    /// A parent of another size is of no use, and is ignored.
    pub fn new(
        folder: &Folder,
        stage: &Path,
        size: u64,
        parent: Option<&Region>,
    ) -> Result<Self, Error> {
        let parent = parent.filter(|parent| parent.map.size() == size).cloned();
        let parent = parent.unwrap_or(Region { layers: Vec::new(), map: PageMap::empty(size) });
        let (layer, mut held) = (Layer::create(stage, &new_id()?, size)?, PageSet::default());
        // Taking over the smallest layer keeps their number bounded.
        let shares = parent.map.shares();
        let smallest = (0..shares.len()).min_by_key(|&file| shares[file]);
        if let Some(file) = smallest.filter(|_| shares.len() >= MAX_LAYERS) {
            held.extend(
                parent.map.runs().iter().filter(|run| run.file == file).map(|run| run.extent),
            );
            let old = Layer::open(&folder.layers, &parent.layers[file], size)?;
            old.visit(held.clone().into_extents(), |offset, data| layer.add(offset, data))?;
        }
        let parent_pages = folder.open_region(&parent)?;
        let (buffer, deferred, deferred_bytes) = Default::default();
        Ok(Self { parent, parent_pages, layer, held, buffer, deferred, deferred_bytes })
    }

    /// These extents, and all that the parent has: any of it may have become zero.
    pub fn with_parents(&self, extents: Vec<Extent>) -> Vec<Extent> {
        let mut pages = PageSet::default();
        pages.extend(extents.into_iter().chain(self.parent.map.extents()));
        pages.into_extents()
    }

    /// Stores those of these pages that differ from the parent's.
    pub fn store_changed(&mut self, offset: u64, data: &[u8]) -> Result<(), Error> {
        let old = room(&mut self.buffer, Extent { offset, len: data.len() as u64 });
        self.parent_pages.read(offset, old).map_err(Error::io("read the parent snapshot"))?;
        let pages = data.chunks(PAGE as usize).zip(old.chunks(PAGE as usize));
        let changed: Vec<_> = pages.map(|(new, old)| new != old).collect();
        self.store_where(offset, data, |page| changed[page])
    }

    /// For the last sight of these pages, while their guest waits. They are compared and stored by
    /// [`Increment::finish`], or if there are too many, stored now without reading the parent's.
    pub fn store_last(&mut self, offset: u64, data: &[u8]) -> Result<(), Error> {
        if self.deferred_bytes + data.len() > MAX_DEFERRED_BYTES {
            return self.store(offset, data);
        }
        self.deferred_bytes += data.len();
        self.deferred.push((offset, data.to_vec()));
        Ok(())
    }

    pub fn store(&mut self, offset: u64, data: &[u8]) -> Result<(), Error> {
        self.store_where(offset, data, |_| true)
    }

    fn store_where(
        &mut self,
        offset: u64,
        data: &[u8],
        is_changed: impl Fn(usize) -> bool,
    ) -> Result<(), Error> {
        let action = |page: usize| match self.held.contains(offset + page as u64 * PAGE) {
            true => PageAction::Overwrite,
            false if is_changed(page) => PageAction::Add,
            false => PageAction::Unchanged,
        };
        let (actions, mut done): (Vec<_>, _) =
            ((0..data.len() / PAGE as usize).map(action).collect(), 0);
        for alike in actions.chunk_by(PageAction::eq) {
            let (at, part) = (offset + done as u64, &data[done..][..alike.len() * PAGE as usize]);
            done += part.len();
            match alike[0] {
                PageAction::Unchanged => continue,
                PageAction::Add => self.layer.add(at, part)?,
                PageAction::Overwrite => self.layer.overwrite(at, part)?,
            }
            self.held.insert(at, part.len() as u64);
        }
        Ok(())
    }

    /// Returns the region, and how many bytes it adds. An empty layer is removed from `stage`.
    pub fn finish(mut self, stage: &Path) -> Result<(Region, u64), Error> {
        for (offset, data) in std::mem::take(&mut self.deferred) {
            self.store_changed(offset, &data)?;
        }
        let (held, mut names) = (self.held.into_extents(), self.parent.layers);
        if held.is_empty() {
            let removed = std::fs::remove_file(stage.join(self.layer.name()));
            removed.map_err(Error::io("remove an empty layer"))?;
        }
        let mut map = self.parent.map.overlaid(&held, names.len());
        names.push(self.layer.name().into());
        let layers = map.drop_unused_files().into_iter().map(|file| names[file].clone()).collect();
        Ok((Region { layers, map }, bytes_in(&held)))
    }
}
