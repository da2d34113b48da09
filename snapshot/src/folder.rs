//! The files of a history.
//!
//! Nothing is changed in place. A file is made under `staging`, synced, and renamed, and a manifest
//! only after its layers. So a crash leaves at worst files that nothing refers to.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use ignite_proto::snapshot::Head;
use ignite_vmm::Layers;
use prost::Message;
use tempfile::{NamedTempFile, TempDir};

use crate::Error;
use crate::layer::Layer;
use crate::manifest::{Manifest, Region, is_id, is_lineage};
use crate::record::{self, Magic, Reader, Writer};

const SNAPSHOTS: &str = "snapshots";

#[derive(Clone, Debug)]
pub struct Folder {
    root: PathBuf,
    pub snapshots: PathBuf,
    pub layers: PathBuf,
    pub staging: PathBuf,
    pub hibernated: PathBuf,
    head: PathBuf,
}

pub struct Lock(File);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread has forked holds a copy.
        let _ = self.0.unlock();
    }
}

impl Folder {
    pub fn count(root: &Path) -> usize {
        ids_in(&root.join(SNAPSHOTS)).map_or(0, |ids| ids.len())
    }

    pub fn open(root: &Path) -> Result<Self, Error> {
        let open = || {
            let root = std::path::absolute(root)?;
            let [snapshots, layers, staging, hibernated, head] =
                [SNAPSHOTS, "layers", "staging", "hibernated", "head"].map(|name| root.join(name));
            if [&snapshots, &layers, &staging].iter().any(|folder| !folder.is_dir()) {
                for folder in [&snapshots, &layers, &staging] {
                    // Snapshots hold the guest's secrets.
                    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
                }
                root.ancestors().take(2).try_for_each(sync)?;
            }
            io::Result::Ok(Self { root, snapshots, layers, staging, hibernated, head })
        };
        open().map_err(Error::io(format!("open the history {}", root.display())))
    }

    /// Keeps layers and staged files from being tidied away.
    pub fn hold(&self) -> Result<Lock, Error> {
        let lock = File::open(&self.root).and_then(|file| file.lock_shared().map(|()| Lock(file)));
        lock.map_err(Error::io("lock the history"))
    }

    /// `None` while anyone has a [`Folder::hold`].
    pub fn try_own(&self) -> Result<Option<Lock>, Error> {
        let file = File::open(&self.root).map_err(Error::io("lock the history"))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Lock(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(Error::io("lock the history")(error)),
        }
    }

    /// Keeps two imports from replacing the same layer.
    pub fn own_layers(&self) -> Result<Lock, Error> {
        let lock = File::open(&self.layers).and_then(|file| file.lock().map(|()| Lock(file)));
        lock.map_err(Error::io("lock the history"))
    }

    /// A place for new files. It outlives their move, so that a crash leaves a sign.
    pub fn stage(&self) -> Result<TempDir, Error> {
        TempDir::new_in(&self.staging).map_err(Error::io("make room for a snapshot"))
    }

    pub fn has(&self, id: &str) -> bool {
        is_id(id) && self.snapshots.join(id).exists()
    }

    pub fn ids(&self) -> Result<Vec<String>, Error> {
        ids_in(&self.snapshots)
    }

    pub fn manifest(&self, id: &str) -> Result<Manifest, Error> {
        let what = format!("the snapshot {id}");
        let found = if is_id(id) { read_manifest(&self.snapshots.join(id), &what)? } else { None };
        match found {
            None => Err(Error::NotFound(id.into())),
            Some(manifest) if manifest.record.id == id => Ok(manifest),
            Some(_) => Err(Error::damaged(what, "it has another's id")),
        }
    }

    /// One at a time, and without any that is removed meanwhile.
    pub fn manifests(&self) -> Result<impl Iterator<Item = Result<Manifest, Error>>, Error> {
        let all = self.ids()?.into_iter().map(|id| self.manifest(&id));
        Ok(all.filter(|manifest| !matches!(manifest, Err(Error::NotFound(_)))))
    }

    pub fn saved_state(&self) -> Result<Option<Manifest>, Error> {
        read_manifest(&self.hibernated, "the VM's saved state")
    }

    pub fn head(&self) -> Result<Head, Error> {
        let what = "the history's head";
        let head: Head = read(record::HEAD, &self.head, what)?.unwrap_or_default();
        Some(head)
            .filter(|head| is_lineage(&head.lineage))
            .ok_or_else(|| Error::damaged(what, "an id is malformed"))
    }

    pub fn set_head(&self, head: &Head) -> Result<(), Error> {
        self.write(record::HEAD, &self.head, head).map_err(Error::io("record the history's head"))
    }

    pub fn put_manifest(&self, path: &Path, manifest: &Manifest) -> Result<(), Error> {
        self.write(record::MANIFEST, path, &manifest.record)
            .map_err(Error::io("record the snapshot"))
    }

    fn write(&self, magic: Magic, path: &Path, message: &impl Message) -> io::Result<()> {
        let file = NamedTempFile::new_in(&self.staging)?;
        Writer::new(magic, file.as_file())?.put(message)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        path.parent().map_or(Ok(()), sync)
    }

    /// Durably. Returns whether it was there.
    pub fn remove(&self, path: &Path) -> Result<bool, Error> {
        let was_there = match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            removed => removed.map(|()| true),
        };
        // Even if it was not: an earlier call may have failed before its sync.
        let synced = was_there.and_then(|was| path.parent().map_or(Ok(()), sync).map(|()| was));
        synced.map_err(Error::io(format!("remove {}", path.display())))
    }

    /// Moves every layer in `stage` into the store, durably.
    pub fn adopt_layers(&self, stage: &Path) -> Result<(), Error> {
        let names = ids_in(stage)?;
        let adopt = || {
            for name in names {
                sync(&stage.join(&name))?;
                fs::rename(stage.join(&name), self.layers.join(&name))?;
            }
            sync(&self.layers)
        };
        adopt().map_err(Error::io("store the snapshot's pages"))
    }

    pub fn open_layers(&self, region: &Region) -> Result<Vec<Layer>, Error> {
        let open = |name: &String| Layer::open(&self.layers, name, region.map.size());
        region.layers.iter().map(open).collect()
    }

    /// For reading without checks, or for mapping.
    pub fn open_region(&self, region: &Region) -> Result<Layers, Error> {
        let files = self.open_layers(region)?.into_iter().map(|layer| layer.file).collect();
        Layers::new(region.map.clone(), files).map_err(Error::io("open the snapshot's pages"))
    }

    /// Hands all of a region's pages to `sink`, checked, in ascending order.
    pub fn visit(
        &self,
        region: &Region,
        mut sink: impl FnMut(u64, &[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let layers = self.open_layers(region)?;
        region.map.runs().iter().try_for_each(|run| layers[run.file].visit([run.extent], &mut sink))
    }
}

pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// The files in a folder that are named by an id, in order.
pub fn ids_in(folder: &Path) -> Result<Vec<String>, Error> {
    let names = fs::read_dir(folder).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()
    });
    let names = names.map_err(Error::io(format!("list {}", folder.display())))?;
    let names = names.into_iter().filter_map(|name| name.into_string().ok());
    let mut ids: Vec<_> = names.filter(|name| is_id(name)).collect();
    ids.sort();
    Ok(ids)
}

pub fn read_manifest(path: &Path, what: &str) -> Result<Option<Manifest>, Error> {
    read(record::MANIFEST, path, what)?.map(|record| Manifest::check(record, what)).transpose()
}

fn read<M: Message + Default>(magic: Magic, path: &Path, what: &str) -> Result<Option<M>, Error> {
    match File::open(path) {
        Ok(file) => Reader::new(magic, file, what)?.only().map(Some),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::io(format!("read {what}"))(error)),
    }
}
