//! The files that differ between two snapshots, read from their disks on the host.
//!
//! A guest writes its disks as it likes. So the readers here check every offset, and charge all
//! their work to a [`Budget`].

mod budget;
mod erofs;
mod ext4;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod inode;
mod journal;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};

use self::budget::{Budget, Device};
use self::erofs::Erofs;
use self::ext4::Ext4;
use self::tree::{Node, Tree};
use crate::{Error, History};

const MAX_DEPTH: usize = 128;

/// Where a guest's files are.
#[derive(Clone, Copy, Debug)]
pub struct Layout<'a> {
    /// The EROFS root disk that both snapshots ran on.
    pub image: &'a Path,
    /// The index of the disk that holds overlayfs's upper folder.
    pub scratch: usize,
    /// The index and mount point of each volume.
    pub volumes: &'a [(usize, PathBuf)],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Added,
    Changed,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    pub kind: ChangeKind,
    /// As the guest sees it. It may hold any byte but NUL.
    pub path: PathBuf,
    pub is_dir: bool,
}

impl History {
    /// What happened to the guest's files from one snapshot to another, in the order of their
    /// paths. It sees only what the guest had written to its disks.
    ///
    /// A file has changed if its type, mode, owner, time of modification or contents have, and a
    /// folder if its mode or owner has.
    pub fn diff(&self, from: &str, to: &str, layout: Layout<'_>) -> Result<Vec<Change>, Error> {
        // A panic in a reader would be our bug, but one that a guest could set off.
        catch_unwind(AssertUnwindSafe(|| self.compare(from, to, layout)))
            .unwrap_or_else(|_| Err(budget::unreadable("it could not be understood")))
    }

    fn compare(&self, from: &str, to: &str, layout: Layout<'_>) -> Result<Vec<Change>, Error> {
        let (_hold, budget) = (self.folder.hold()?, Budget::default());
        let manifests = [self.folder.manifest(from)?, self.folder.manifest(to)?];
        let open = |index: usize| {
            let [from, to] = manifests.each_ref().map(|manifest| {
                let missing = || Error::Unfit(format!("the snapshot has no writable disk {index}"));
                let disk =
                    self.folder.open_region(manifest.disks.get(&index).ok_or_else(missing)?)?;
                Ext4::open(Device::new(&budget, move |offset, buffer| disk.read(offset, buffer)))
            });
            Ok::<_, Error>([from?, to?])
        };
        let image = File::open(layout.image).map_err(Error::io("open the VM's image"))?;
        let image =
            Erofs::open(Device::new(&budget, |at, buffer| image.read_exact_at(buffer, at)))?;
        let mounts: Vec<_> = layout.volumes.iter().map(|(_, mount)| &**mount).collect();

        let mut walk = Walk { budget: &budget, mounts: &mounts, changes: Vec::new() };
        let [from, to] = open(layout.scratch)?;
        walk.trees([&Tree::root(from, &image)?, &Tree::root(to, &image)?], Path::new("/"))?;
        for (index, mount) in layout.volumes {
            let [from, to] = open(*index)?;
            walk.trees([&Tree::volume(from)?, &Tree::volume(to)?], mount)?;
        }
        walk.changes.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(walk.changes)
    }
}

struct Walk<'a> {
    budget: &'a Budget,
    /// Each hides what its parent file system has there.
    mounts: &'a [&'a Path],
    changes: Vec<Change>,
}

impl Walk<'_> {
    fn trees(&mut self, trees: [&Tree<'_>; 2], path: &Path) -> Result<(), Error> {
        self.folders(trees, trees.map(|tree| tree.top), path, 0)
    }

    fn folders(
        &mut self,
        trees: [&Tree<'_>; 2],
        folders: [Option<Node>; 2],
        path: &Path,
        depth: usize,
    ) -> Result<(), Error> {
        if depth > MAX_DEPTH {
            return Err(Error::Unfit(format!("the VM has folders more than {MAX_DEPTH} deep")));
        }
        let (before, after) = (trees[0].list(folders[0])?, trees[1].list(folders[1])?);
        for name in before.keys().chain(after.keys()).collect::<BTreeSet<_>>() {
            let (nodes, path) = (
                [&before, &after].map(|l| l.get(name).copied()),
                path.join(OsStr::from_bytes(name)),
            );
            let is_untouched =
                matches!(nodes, [Some(Node::Lower(a)), Some(Node::Lower(b))] if a == b);
            if !is_untouched && !self.mounts.contains(&&*path) {
                self.nodes(trees, nodes, path, depth)?;
            }
        }
        Ok(())
    }

    fn nodes(
        &mut self,
        trees: [&Tree<'_>; 2],
        nodes: [Option<Node>; 2],
        path: PathBuf,
        depth: usize,
    ) -> Result<(), Error> {
        let stat = |side: usize| nodes[side].map(|node| trees[side].stat(node)).transpose();
        let stats = [stat(0)?, stat(1)?];
        let are_dirs = stats.map(|stat| stat.is_some_and(|stat| stat.is_dir()));
        let kind = match (nodes, stats) {
            ([Some(a), Some(b)], [Some(before), Some(after)]) => {
                let is_same = before.has_same_metadata(&after)
                    && (after.is_dir()
                        || before.is_untouched_in(&after)
                        || trees[0].has_same_contents(a, trees[1], b, after.size)?);
                (!is_same).then_some(ChangeKind::Changed)
            }
            ([None, _], _) => Some(ChangeKind::Added),
            _ => Some(ChangeKind::Removed),
        };
        if are_dirs.contains(&true) {
            let folders = [0, 1].map(|side| nodes[side].filter(|_| are_dirs[side]));
            self.folders(trees, folders, &path, depth + 1)?;
        }
        if let Some(kind) = kind {
            self.budget.keep(path.as_os_str().len())?;
            self.changes.push(Change {
                kind,
                path,
                is_dir: are_dirs[usize::from(nodes[1].is_some())],
            });
        }
        Ok(())
    }
}
