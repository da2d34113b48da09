//! Copies a machine, as of one instant, into the store.

mod paged;
mod streamed;

use std::io;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use ignite_proto::snapshot as proto;
use ignite_vmm::{Machine, Mobility};

use crate::Error;
use crate::folder::Folder;
use crate::increment::Increment;
use crate::manifest::{Manifest, new_id};

const MAX_NOTE_BYTES: usize = 1 << 20;
const MAX_LABEL_BYTES: usize = 1024;

/// What becomes of the guest once its snapshot has succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Afterwards {
    Resume,
    /// On qemu it must run again before it can be saved again.
    StayPaused,
}

/// Runs while the guest is paused, and returns the note.
pub type Hook<'a> = Box<dyn FnOnce() -> io::Result<Vec<u8>> + 'a>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Disks too, with as much as possible copied before the pause.
    Snapshot,
    /// The guest pauses at once, and its disks are only synced.
    Hibernation,
}

/// Dropping it before [`Capture::settle`] lets the guest run on.
pub struct Capture<'a> {
    folder: &'a Folder,
    machine: &'a dyn Machine,
    hook: Option<Hook<'a>>,
    afterwards: Afterwards,
    /// Filled in along the way.
    record: proto::Manifest,
    paused_at: Option<Instant>,
    pause: Duration,
}

/// What an engine hands over.
struct Contents {
    engine: proto::manifest::Engine,
    memory_bytes: u64,
    memory: Increment,
    disks: Vec<(usize, Increment)>,
}

impl<'a> Capture<'a> {
    pub fn new(
        folder: &'a Folder,
        machine: &'a dyn Machine,
        label: &str,
        afterwards: Afterwards,
        hook: Hook<'a>,
    ) -> Result<Self, Error> {
        if label.len() > MAX_LABEL_BYTES {
            return Err(Error::Unfit(format!("a label has at most {MAX_LABEL_BYTES} bytes")));
        }
        let record = proto::Manifest {
            id: new_id()?,
            label: label.into(),
            mac: machine.mac().map(Vec::from).unwrap_or_default().into(),
            ..Default::default()
        };
        let (hook, pause) = (Some(hook), Duration::ZERO);
        Ok(Self { folder, machine, hook, afterwards, record, paused_at: None, pause })
    }

    /// Returns with the layers durably in the store, and their manifest still to be recorded.
    pub fn run(
        &mut self,
        stage: &Path,
        scope: Scope,
        parent: Option<&Manifest>,
    ) -> Result<Manifest, Error> {
        let contents = match self.machine.mobility() {
            Mobility::Paged(machine) => paged::copy(self, &*machine, stage, scope, parent),
            Mobility::Streamed(machine) => streamed::copy(self, &*machine, stage, scope, parent),
        }?;
        self.pause = self.paused_at.map(|at| at.elapsed()).unwrap_or_default();
        if self.afterwards == Afterwards::Resume {
            self.machine.resume()?;
            self.paused_at = None;
        }

        let mut record = std::mem::take(&mut self.record);
        let mut finish = |increment: Increment| {
            let (region, added) = increment.finish(stage)?;
            record.added_bytes += added;
            Ok::<_, Error>(region.encode())
        };
        record.memory = Some(finish(contents.memory)?);
        for (index, disk) in contents.disks {
            record.disks.insert(index as u32, finish(disk)?);
        }
        (record.engine, record.memory_bytes) = (Some(contents.engine), contents.memory_bytes);
        record.ancestors = parent.map(Manifest::lineage).unwrap_or_default();
        self.folder.adopt_layers(stage)?;
        Manifest::check(record, "the new snapshot")
    }

    /// Leaves the guest as it is. Returns for how long the copy kept it paused.
    pub fn settle(mut self) -> Duration {
        self.paused_at = None;
        self.pause
    }

    fn pause(&mut self) -> Result<(), Error> {
        self.paused_at = Some(Instant::now());
        self.machine.pause()?;
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.record.unix_time_ms = now.as_millis() as u64;
        let note = self.hook.take().map(|hook| hook()).transpose();
        let note = note.map_err(Error::io("describe the paused VM"))?.unwrap_or_default();
        if note.len() > MAX_NOTE_BYTES {
            return Err(Error::Unfit(format!("a note has at most {MAX_NOTE_BYTES} bytes")));
        }
        self.record.note = note.into();
        Ok(())
    }
}

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        if self.paused_at.is_some() {
            // This fails only for a machine that has ended, which its owner hears of.
            let _ = self.machine.resume();
        }
    }
}
