//! Hibernation: memory and devices in the store, and the disks where they are.
//!
//! The saved state is a manifest outside the tree. It shares the pages that the head has too.

use std::io;
use std::sync::Arc;

use ignite_vmm::{Engine, Machine, MachineConfig};

use crate::capture::{Capture, Hook, Scope};
use crate::{Afterwards, Error, History, Snapshot};

impl History {
    /// Pauses the machine, syncs its disks, and durably saves the rest. The caller then destroys
    /// it. Before the disks are used in any other way, it must call [`History::discard_hibernated`].
    ///
    /// `at_pause` and failures are as in [`History::take`].
    pub fn hibernate(
        &self,
        machine: &dyn Machine,
        at_pause: impl FnOnce() -> io::Result<Vec<u8>>,
    ) -> Result<Snapshot, Error> {
        self.try_hibernate(machine, Box::new(at_pause)).inspect_err(|_| self.sweep())
    }

    fn try_hibernate(&self, machine: &dyn Machine, hook: Hook<'_>) -> Result<Snapshot, Error> {
        let (folder, _hold) = (&self.folder, self.folder.hold()?);
        let (stage, parent) = (folder.stage()?, self.parent()?);
        let mut capture = Capture::new(folder, machine, "", Afterwards::StayPaused, hook)?;
        let manifest = capture.run(stage.path(), Scope::Hibernation, parent.as_ref())?;
        if let Err(error) = folder.put_manifest(&folder.hibernated, &manifest) {
            // A guest may not run on while state that its disks would outdate might survive.
            if folder.remove(&folder.hibernated).is_err() {
                machine.destroy();
            }
            return Err(error);
        }
        capture.settle();
        Ok(manifest.summary(|id| folder.has(id)))
    }

    /// The saved state, if there is one that has not been used.
    pub fn hibernated(&self) -> Result<Option<Snapshot>, Error> {
        Ok(self.folder.saved_state()?.map(|saved| saved.summary(|id| self.folder.has(id))))
    }

    /// Returns the hibernated machine, paused, with its saved MAC address. By then the state is
    /// durably gone, so it can never meet a newer disk. If it cannot be loaded, it stays.
    pub fn wake(
        &self,
        engine: &dyn Engine,
        config: MachineConfig,
    ) -> Result<Arc<dyn Machine>, Error> {
        let hold = self.folder.hold()?;
        let saved = self.folder.saved_state()?.ok_or(Error::NotHibernated)?;
        let config = crate::restore::fit(&saved, engine, config)?;
        let machine = self.load(&saved, engine, config, None)?;
        drop(hold);
        if self.discard_hibernated()? { Ok(machine) } else { Err(Error::NotHibernated) }
    }

    /// Durably forgets the saved state, even a damaged one. Returns whether there was any.
    pub fn discard_hibernated(&self) -> Result<bool, Error> {
        let was_there = self.folder.remove(&self.folder.hibernated)?;
        if was_there {
            self.sweep();
        }
        Ok(was_there)
    }
}
