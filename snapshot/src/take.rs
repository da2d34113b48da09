//! Taking a snapshot.

use std::io;
use std::time::Duration;

use ignite_proto::snapshot::Head;
use ignite_vmm::{Machine, Mobility};

use crate::capture::{Afterwards, Capture, Hook, Scope};
use crate::manifest::Manifest;
use crate::{Error, History, Snapshot};

#[derive(Clone, Debug)]
pub struct Taken {
    pub snapshot: Snapshot,
    /// For how long the copy kept the guest paused.
    pub pause: Duration,
}

impl History {
    /// Stores the machine's RAM, devices and writable disks as of one instant, as a child of the
    /// head, and makes that the head.
    ///
    /// `at_pause` runs at that instant, and returns the snapshot's note, of at most 1 MiB. After a
    /// failure there is no snapshot, and a guest that was running still is.
    pub fn take(
        &self,
        machine: &dyn Machine,
        label: &str,
        afterwards: Afterwards,
        at_pause: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> Result<Taken, Error> {
        self.try_take(machine, label, afterwards, Box::new(at_pause)).inspect_err(|_| self.sweep())
    }

    fn try_take(
        &self,
        machine: &dyn Machine,
        label: &str,
        afterwards: Afterwards,
        hook: Hook<'_>,
    ) -> Result<Taken, Error> {
        let (folder, _hold) = (&self.folder, self.folder.hold()?);
        let (stage, parent) = (folder.stage()?, self.parent()?);
        let mut capture = Capture::new(folder, machine, label, afterwards, hook)?;
        let manifest = capture.run(stage.path(), Scope::Snapshot, parent.as_ref())?;
        let (id, lineage) = (&manifest.record.id, manifest.lineage());
        let path = folder.snapshots.join(id);
        folder
            .put_manifest(&path, &manifest)
            .and_then(|()| folder.set_head(&Head { lineage, is_restoring: false }))
            .inspect_err(|_| drop(folder.remove(&path)))?;
        if let Mobility::Paged(paged) = machine.mobility() {
            paged.end_changes(id);
        }
        Ok(Taken { snapshot: manifest.summary(|id| folder.has(id)), pause: capture.settle() })
    }

    /// The head's manifest, without those of its ancestors that are gone.
    pub(crate) fn parent(&self) -> Result<Option<Manifest>, Error> {
        for id in self.folder.head()?.lineage {
            match self.folder.manifest(&id) {
                Err(Error::NotFound(_)) => {}
                found => {
                    let mut parent = found?;
                    parent.record.ancestors.retain(|id| self.folder.has(id));
                    return Ok(Some(parent));
                }
            }
        }
        Ok(None)
    }
}
