//! A tree of snapshots: looking at it, forking it and pruning it.

use std::collections::HashSet;
use std::path::Path;
use std::{fs, io};

use crate::folder::{Folder, sync};
use crate::{Error, Snapshot};

/// One VM's snapshots, in a folder that can be moved or deleted as a whole.
///
/// Any methods may overlap, except that the caller runs only one at a time of those that act on the
/// VM's machine or disks, and none of those during a teleport.
#[derive(Clone, Debug)]
pub struct History {
    pub(crate) folder: Folder,
}

impl History {
    /// Makes the folder if it is missing, and clears away what a crash left in it.
    pub fn open(folder: &Path) -> Result<Self, Error> {
        let history = Self { folder: Folder::open(folder)? };
        if fs::read_dir(&history.folder.staging).is_ok_and(|mut left| left.next().is_some()) {
            history.sweep();
        }
        Ok(history)
    }

    /// How many snapshots a folder has, if it is there. Unlike [`History::open`], it changes nothing.
    pub fn count(folder: &Path) -> usize {
        Folder::count(folder)
    }

    /// Oldest first, without those whose manifests are damaged.
    pub fn list(&self) -> Result<Vec<Snapshot>, Error> {
        let ids: HashSet<_> = self.ids()?.into_iter().collect();
        let all =
            self.folder.manifests()?.filter(|found| !matches!(found, Err(Error::Damaged { .. })));
        let all = all.map(|found| Ok(found?.summary(|id| ids.contains(id))));
        let mut all = all.collect::<Result<Vec<_>, Error>>()?;
        all.sort_by_key(|snapshot| snapshot.time);
        Ok(all)
    }

    /// Of every snapshot, even a damaged one.
    pub fn ids(&self) -> Result<Vec<String>, Error> {
        self.folder.ids()
    }

    pub fn get(&self, id: &str) -> Result<Snapshot, Error> {
        Ok(self.folder.manifest(id)?.summary(|id| self.folder.has(id)))
    }

    /// The snapshot that the VM descends from, which will be the next one's parent.
    pub fn head(&self) -> Result<Option<String>, Error> {
        Ok(self.folder.head()?.lineage.into_iter().find(|id| self.folder.has(id)))
    }

    /// Reads every page of a snapshot, and checks it.
    pub fn verify(&self, id: &str) -> Result<(), Error> {
        let _hold = self.folder.hold()?;
        let manifest = self.folder.manifest(id)?;
        manifest.regions().try_for_each(|region| self.folder.visit(region, |_, _| Ok(())))
    }

    /// Its children pass to its parent. This needs no free space.
    pub fn remove(&self, id: &str) -> Result<(), Error> {
        if !self.folder.has(id) || !self.folder.remove(&self.folder.snapshots.join(id))? {
            return Err(Error::NotFound(id.into()));
        }
        self.sweep_and_compact();
        Ok(())
    }

    /// Starts a history that holds this snapshot alone, in a folder on the same file system. The
    /// two share pages by hard links, and neither needs the other.
    pub fn fork(&self, id: &str, folder: &Path) -> Result<Self, Error> {
        let _hold = self.folder.hold()?;
        let (manifest, fork) = (self.folder.manifest(id)?, Self::open(folder)?);
        let _fork_hold = fork.folder.hold()?;
        match &fork.ids()?[..] {
            [] => {}
            [only] if only == id => return Ok(fork),
            _ => return Err(Error::Unfit(format!("{} already holds a history", folder.display()))),
        }
        let (from, to) = (&self.folder, &fork.folder);
        let link = || {
            for name in manifest.regions().flat_map(|region| &region.layers) {
                match fs::hard_link(from.layers.join(name), to.layers.join(name)) {
                    // Left by an attempt that was cut short.
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                        fs::remove_file(to.layers.join(name))?;
                        fs::hard_link(from.layers.join(name), to.layers.join(name))?;
                    }
                    linked => linked?,
                }
            }
            sync(&to.layers)?;
            fs::hard_link(from.snapshots.join(id), to.snapshots.join(id))?;
            sync(&to.snapshots)
        };
        link().map_err(Error::io(format!("link the snapshot into {}", folder.display())))?;
        Ok(fork)
    }
}
