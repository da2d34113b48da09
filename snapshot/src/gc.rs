//! Frees the space that no manifest needs.
//!
//! A layer is only ever unlinked or replaced, never cut. So a running machine, a copy-on-write disk
//! or a fork keeps the file that it has.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;

use ignite_vmm::{Extent, PageSet};

use crate::folder::ids_in;
use crate::layer::Layer;
use crate::manifest::Manifest;
use crate::{Error, History};

/// The pages in use of each layer, by its name and its region's size.
#[derive(Default)]
pub struct Usage(pub HashMap<String, (u64, PageSet)>);

impl Usage {
    pub fn add(&mut self, manifest: &Manifest) {
        for region in manifest.regions() {
            let mut pages = vec![PageSet::default(); region.layers.len()];
            region.map.runs().iter().for_each(|run| pages[run.file].extend([run.extent]));
            for (name, pages) in region.layers.iter().zip(pages) {
                let new = || (region.map.size(), PageSet::default());
                self.0.entry(name.clone()).or_insert_with(new).1.add(&pages);
            }
        }
    }
}

pub fn bytes_in(extents: &[Extent]) -> u64 {
    extents.iter().map(|extent| extent.len).sum()
}

impl History {
    /// Removes whole files. While the history is busy it does nothing, and a later call catches up.
    pub(crate) fn sweep(&self) {
        log_failure(self.collect_garbage(false));
    }

    /// Also rewrites layers that are at least half unused.
    pub(crate) fn sweep_and_compact(&self) {
        log_failure(self.collect_garbage(true));
    }

    fn collect_garbage(&self, compacts: bool) -> Result<(), Error> {
        let Some(_owned) = self.folder.try_own()? else { return Ok(()) };
        let (folder, failed) = (&self.folder, || Error::io("remove an unused file"));
        for entry in fs::read_dir(&folder.staging).map_err(failed())? {
            let path = entry.map_err(failed())?.path();
            fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).map_err(failed())?;
        }
        // A manifest that cannot be read might need any layer, so it stops all this.
        let mut usage = Usage::default();
        for manifest in folder.manifests()?.chain(folder.saved_state().transpose()) {
            usage.add(&manifest?);
        }
        for name in ids_in(&folder.layers)?.iter().filter(|name| !usage.0.contains_key(*name)) {
            fs::remove_file(folder.layers.join(name)).map_err(failed())?;
        }
        let mut layers = usage.0.into_iter().filter(|_| compacts);
        layers.try_for_each(|(name, (size, used))| self.compact(&name, size, used))
    }

    fn compact(&self, name: &str, size: u64, used: PageSet) -> Result<(), Error> {
        let old = Layer::open(&self.folder.layers, name, size)?;
        let is_shared = old.file.metadata().map_err(Error::io("inspect a layer"))?.nlink() > 1;
        let used = used.into_extents();
        if is_shared || bytes_in(&used) * 2 > bytes_in(&old.pages()?.into_extents()) {
            return Ok(());
        }
        let stage = self.folder.stage()?;
        let new = Layer::create(stage.path(), name, size)?;
        old.visit(used, |offset, data| new.add(offset, data))?;
        self.folder.adopt_layers(stage.path())
    }
}

/// The operation that called for the tidying has already had its outcome.
fn log_failure(outcome: Result<(), Error>) {
    if let Err(error) = outcome {
        tracing::warn!("cannot free the space of old snapshots: {error}");
    }
}
