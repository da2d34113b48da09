//! A VM's writable disks on this node: its own, and the volumes that it has claimed.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use ignite_node_common::error::Result;
use ignite_node_common::files::{remove_tree, sync_dir};
use ignite_node_storage::space;
use ignite_node_storage::volumes::{Claim, Volumes};
use ignite_swarm::VmView;
use ignite_swarm::volume::is_disk;
use ignite_vmm::Disk;

/// The image is the first disk, and the guest's writes to it are on the second.
pub const SCRATCH_DISK: usize = 1;

#[derive(Default)]
pub struct Disks {
    /// In the guest's order, each with its size if it is the VM's own and no volume.
    writable: Vec<(PathBuf, Option<u64>)>,
    claims: Vec<Claim>,
}

impl Disks {
    /// The volumes of a VM that is arriving are empty files.
    pub async fn claim(
        volumes: &Volumes,
        dir: &Path,
        view: &VmView,
        is_arriving: bool,
    ) -> Result<Self> {
        let (spec, mut disks) = (view.spec(), Self::default());
        if !spec.no_agent {
            disks.writable.push((dir.join("disk"), Some(spec.disk_mib << 20)));
        }
        // A volume counts even while it is served, so that the VM's own disks keep their names.
        let mounts = spec.mounts.iter().filter(|mount| mount.anonymous || !mount.volume.is_empty());
        for (index, mount) in mounts.enumerate().filter(|(_, mount)| is_disk(mount)) {
            let claim = match &mount.volume {
                name if name.is_empty() => {
                    disks
                        .writable
                        .push((dir.join(format!("disk-{index}")), Some(mount.size_mb << 20)));
                    continue;
                }
                name if is_arriving => volumes.receive(name).await?,
                name => volumes.open(name).await?,
            };
            disks.writable.push((claim.path.clone(), None));
            disks.claims.push(claim);
        }
        Ok(disks)
    }

    /// Files that the caller answers for.
    pub fn unclaimed(paths: impl Iterator<Item = PathBuf>) -> Self {
        Self { writable: paths.map(|path| (path, None)).collect(), claims: Vec::new() }
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.writable.iter().map(|(path, _)| path.clone()).collect()
    }

    /// As a machine takes them. Where only the writable ones matter, `image` may be empty.
    pub fn after(&self, image: PathBuf) -> Vec<Disk> {
        let image = self.writable.first().map(|_| Disk { path: image, read_only: true });
        image
            .into_iter()
            .chain(self.paths().into_iter().map(|path| Disk { path, read_only: false }))
            .collect()
    }

    fn shared_paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.claims.iter().filter(|claim| claim.is_shared).map(|claim| &claim.path)
    }

    /// The indexes of those in the shared directory.
    pub fn shared(&self) -> Vec<usize> {
        self.shared_paths().filter_map(|path| self.index_of(path)).collect()
    }

    /// The files of the others.
    pub fn local_paths(&self) -> Vec<PathBuf> {
        self.paths().into_iter().filter(|path| self.shared_paths().all(|it| it != path)).collect()
    }

    /// For a move at rest, which leaves out the disks that it takes for read-only. Blocks.
    pub fn to_move(&self) -> io::Result<Vec<Disk>> {
        let mut disks = self.after(PathBuf::new());
        for index in self.shared() {
            File::open(&disks[index].path)?.sync_all()?;
            disks[index].read_only = true;
        }
        Ok(disks)
    }

    /// The indexes of the volumes, which must stay plain files.
    pub fn volumes(&self) -> Vec<usize> {
        (SCRATCH_DISK..)
            .zip(&self.writable)
            .filter(|(_, (_, own))| own.is_none())
            .map(|(index, _)| index)
            .collect()
    }

    /// The index of the disk whose file is at `path`.
    pub fn index_of(&self, path: &Path) -> Option<usize> {
        self.writable.iter().position(|(own, _)| own == path).map(|index| SCRATCH_DISK + index)
    }

    /// Formats those of its own that are missing, or with `are_blank` makes each one hole. Blocks.
    pub fn create(&self, are_blank: bool) -> Result<()> {
        let _span = ignite_trace::span("disks");
        for (path, size) in &self.writable {
            let (Some(size), Some(dir)) =
                (size.filter(|_| are_blank || !path.exists()), path.parent())
            else {
                continue;
            };
            space::check(dir)?;
            if are_blank {
                File::create(path)?.set_len(size)?;
            } else {
                ignite_vmm::scratch::create(path, size)?;
            }
            // What the guest syncs is durable only if the file can be found again.
            dir.ancestors().take(2).try_for_each(sync_dir)?;
        }
        Ok(())
    }
}

/// Removes a VM's own disks, with the links that a restored one has to its snapshot.
pub fn remove_own(vm_dir: &Path) -> io::Result<()> {
    let mut disks = vm_dir
        .read_dir()?
        .flatten()
        .filter(|it| it.file_name().as_encoded_bytes().starts_with(b"disk"));
    disks.try_for_each(|entry| remove_tree(&entry.path()))
}
